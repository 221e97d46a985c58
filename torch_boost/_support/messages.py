"""What the package tells the user while it works: warnings, and progress bars."""

import inspect
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

from numba.core import event
from tqdm.auto import tqdm

PERCENT = 100
_QUIET_SECONDS = 2  # shorter work shows no bar, unless one is asked for
_CREEP = 500  # a tick covers one part in this many of what is left of the stage
# The warning filters are global, so two threads that swap them would restore each other's.
_FILTERS = threading.RLock()
_STAGES: ContextVar["Stages | None"] = ContextVar("stages", default=None)


def warn(message: str) -> None:
    """Warn at the user's line: the first on the stack that is neither ours nor torch's."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch_boost", "torch"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect a library's warnings in place of showing them."""
    with _FILTERS, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def tick() -> None:
    """Show that the stage under way, if there is one, is still at work."""
    stages = _STAGES.get()
    if stages is not None:
        stages.creep()


def begin_stage(name: str, until: float) -> None:
    """Name the next stage, which will end at about the share `until` of the whole work."""
    stages = _STAGES.get()
    if stages is not None:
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
        hidden = None if shown is None else not shown  # tqdm's None is "unless on a terminal"
        if sys.stderr is None:  # as in a windowed program
            hidden = True
        delay = _QUIET_SECONDS if shown is None else 0
        self._bar = _Bar(total=total, desc=title, disable=hidden, delay=delay, miniters=0)
        self._title = title
        self._compilations = 0  # those under way; they nest

    def __enter__(self) -> Self:
        event.register("numba:compile", self)
        return self

    def __exit__(self, error_type: object, *error: object) -> None:
        event.unregister("numba:compile", self)
        self._bar.close()

    def update(self, count: int = 1, **shown: object) -> None:
        if self._bar.disable:
            tick()
            return
        if shown:
            self._bar.set_postfix(shown, refresh=False)
        self._bar.update(count)

    def reach(self, position: float, **shown: object) -> None:
        """Move the bar to `position`, but never back or beyond its end."""
        target = int(min(position, self._bar.total))
        self.update(max(target - self._bar.n, 0), **shown)

    def on_start(self, _: event.Event) -> None:
        self._compilations += 1
        self._show_title()

    def on_end(self, _: event.Event) -> None:
        self._compilations -= 1
        self._show_title()

    def _show_title(self) -> None:
        if not self._bar.disable:
            suffix = " (compiling, once per install)" if self._compilations > 0 else ""
            self._bar.set_description(self._title + suffix, refresh=False)
            self._bar.update(0)


class Stages(Progress):
    """A bar for work whose inner loops call `tick`, and do not know how far they are."""

    def __init__(self, title: str, shown: bool | None) -> None:
        super().__init__(title, PERCENT, shown)
        self._bar.smoothing = 0  # the time left goes by the mean rate, as the steps are uneven
        self._position = self._end = 0.0

    def __enter__(self) -> Self:
        self._token = _STAGES.set(self)
        return super().__enter__()

    def __exit__(self, error_type: object, *error: object) -> None:
        _STAGES.reset(self._token)
        self.reach(0 if error_type else PERCENT)
        super().__exit__(error_type, *error)

    def begin(self, name: str, until: float) -> None:
        self._position = self._end
        self._end = max(PERCENT * until, self._end)
        self.reach(self._position, stage=name)

    def creep(self) -> None:
        self._position += (self._end - self._position) / _CREEP
        if not self._bar.disable:
            self._bar.update(max(int(self._position) - self._bar.n, 0))
