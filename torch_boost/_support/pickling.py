"""What lets objects be pickled, and load again after their code has moved."""

import copy
import pickle
from collections.abc import Callable, Iterable
from typing import Any

import cloudpickle


def publish(module_name: str, exports: Iterable[object]) -> None:
    """Make pickles name the classes among `exports` by this module, and not by their own files."""
    for each in exports:
        if isinstance(each, type):
            each.__module__ = module_name


class Portable:
    """Holds a user's function, so that its owner can be pickled even when it is a lambda."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Portable":
        return Portable(copy.deepcopy(self.function, memo))

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.function)

    def __setstate__(self, state: bytes) -> None:
        self.function = pickle.loads(state)
