"""The progress bar of long work."""

import sys
import threading
from typing import Any

from numba.core import event
from tqdm.auto import tqdm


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
