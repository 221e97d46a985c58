"""The progress bar of long work."""

import sys
import threading
from contextvars import ContextVar
from typing import Any

from numba.core import event
from tqdm.auto import tqdm

_STAGED: ContextVar["Stages | None"] = ContextVar("stages", default=None)


def tick() -> None:
    """Show that the stage under way, if there is one, is still at work."""
    if (stages := _STAGED.get()) is not None:
        stages.creep()


def begin_stage(name: str, until: float) -> None:
    """The stage will end at about this share of the whole work."""
    if (stages := _STAGED.get()) is not None:
        stages.begin(name, until)


class _Bar(tqdm):
    # tqdm's own lock is a multiprocessing one, and making it fixes the program's start method.
    _lock = threading.RLock()


class Progress(event.Listener):
    """A bar that also shows when a kernel is being compiled.

    Args:
        shown: None shows it only on a terminal, and only once the work has taken two seconds.
    """

    def __init__(self, title: str, total: float, shown: bool | None) -> None:
        hidden, delay = (None, 2) if shown is None else (not shown, 0)
        hidden = True if sys.stderr is None else hidden  # as in a windowed program
        self._bar = _Bar(total=total, desc=title, disable=hidden, delay=delay, miniters=0)
        self._title, self._depth = title, 0

    def __enter__(self) -> "Progress":
        event.register("numba:compile", self)
        return self

    def __exit__(self, kind: Any, *error: Any) -> None:
        event.unregister("numba:compile", self)
        self._bar.close()

    def update(self, count: int = 1, **shown: Any) -> None:
        if not self._bar.disable:
            if shown:
                self._bar.set_postfix(shown, refresh=False)
            self._bar.update(count)
        else:
            tick()

    def reach(self, position: float, **shown: Any) -> None:
        self.update(max(int(min(position, self._bar.total)) - self._bar.n, 0), **shown)

    def on_start(self, _: Any) -> None:
        self._show_compiling(1)

    def on_end(self, _: Any) -> None:
        self._show_compiling(-1)

    def _show_compiling(self, change: int) -> None:
        self._depth += change
        if not self._bar.disable:
            suffix = " (compiling, once per install)" if self._depth > 0 else ""
            self._bar.set_description(self._title + suffix, refresh=False)
            self._bar.update(0)


class Stages(Progress):
    """A bar for work whose inner loops call `tick`, and do not know how far they are."""

    def __init__(self, title: str, shown: bool | None) -> None:
        super().__init__(title, 100, shown)
        self._position = self._end = 0.0

    def __enter__(self) -> "Stages":
        self._token = _STAGED.set(self)
        super().__enter__()
        return self

    def __exit__(self, kind: Any, *error: Any) -> None:
        _STAGED.reset(self._token)
        self.reach(0 if kind else 100)
        super().__exit__(kind, *error)

    def begin(self, name: str, until: float) -> None:
        self._position, self._end = self._end, max(100 * until, self._end)
        self.reach(self._position, stage=name)

    def creep(self) -> None:
        self._position += (self._end - self._position) / 500
        if not self._bar.disable:
            self._bar.update(max(int(self._position) - self._bar.n, 0))
