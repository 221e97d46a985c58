"""How the CPU kernels are compiled: on first use, and cached on disk."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import CPUDispatcher

Kernel = Callable[..., Any]
_NAME_DIGITS = 12  # of a hash in hexadecimal; enough to tell one function's kernels apart


@functools.cache
def _digest_of_kernels() -> str:
    """A hash of every file with kernels, or with their shared constants, as they are inlined."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source = path.read_bytes()
        if b".jit import" in source or path.name == "arrays.py":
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

    def __init__(self, function: Kernel) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Files

    def _index_key(self, signature: object, codegen: object) -> object:
        return super()._index_key(signature, codegen), _digest_of_kernels()

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class _Kernel(CPUDispatcher):
    def enable_caching(self) -> None:
        with contextlib.suppress(RuntimeError, OSError):  # no writable cache folder
            self._cache = _Cache(self.py_func)


def _compile(function: Kernel, **options: object) -> Kernel:
    if numba.config.DISABLE_JIT:
        return function
    options.update(nopython=True, error_model="numpy", no_cfunc_wrapper=True)
    compiled = _Kernel(function, targetoptions=options)
    compiled.enable_caching()
    return compiled


def kernel(function: Kernel) -> Kernel:
    """Compile with strict floating point."""
    return _compile(function, _nrt=True)


def reduction(function: Kernel) -> Kernel:
    """Compile with sums that may be reordered, so they vectorise. NaN and inf stay exact."""
    return _compile(function, fastmath={"reassoc", "nsz"})


def borrowing(function: Kernel) -> Kernel:
    """Compile a kernel that allocates nothing. It compiles sooner, and counts no references."""
    return _compile(function, _nrt=False)


def helper(function: Kernel) -> Kernel:
    """Like `borrowing`, for what only kernels call: no entry from Python has to be compiled."""
    options = {"_nrt": False, "error_model": "numpy", "forceinline": True}
    return numba.extending.register_jitable(**options)(function)
