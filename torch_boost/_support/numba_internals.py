"""A safer cache than Numba's own, built on its internals. `jit` does without it if it fails."""

import contextlib
import functools
import hashlib
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.cpu import CPUTargetOptions

_NAME_DIGITS = 12  # of a hash in hexadecimal; enough to tell one function's kernels apart


def known_options(options: dict[str, bool]) -> dict[str, bool]:
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def cache_on_disk(compiled: Any) -> None:
    # If Numba renamed one of these, ours would be passed over, and a stale kernel could be loaded.
    if hasattr(FunctionCache, "_index_key") and hasattr(IndexDataCacheFile, "save"):
        compiled._cache = _Cache(compiled.py_func)  # noqa: SLF001


@functools.cache
def _digest_of_kernels() -> str:
    """A hash of every file with kernels, or with their shared constants, as they are inlined."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source = path.read_bytes()
        if b".jit import" in source or path.name in ("arrays.py", "jit.py"):
            digest.update(source)
    return digest.hexdigest()


class _Files(IndexDataCacheFile):
    """Numba numbers its files, so two processes can give one name to different kernels."""

    def save(self, key: object, data: object) -> None:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        name = self._data_name(int(digest[:_NAME_DIGITS], 16))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


class _Cache(FunctionCache):
    """Numba's own looks only at the age of a kernel's file, and raises when it is damaged."""

    def __init__(self, function: object) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Files

    def _index_key(self, *args: object, **kwargs: object) -> object:
        return super()._index_key(*args, **kwargs), _digest_of_kernels()

    def load_overload(self, *args: object, **kwargs: object) -> object:
        try:
            return super().load_overload(*args, **kwargs)
        except Exception:
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *args: object, **kwargs: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*args, **kwargs)
