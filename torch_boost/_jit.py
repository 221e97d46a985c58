"""How the CPU kernels are compiled: on first use, and cached on disk."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
import torch
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import CPUDispatcher

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _digest_of_kernels() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(s for s in sources if b"_jit import" in s)).hexdigest()


class _Files(IndexDataCacheFile):
    """Numba numbers its files, so two processes can give one name to different kernels."""

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:12], 16))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


class _Cache(FunctionCache):
    """Numba's own looks only at the age of a kernel's file, and raises when it is damaged."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Files

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _digest_of_kernels()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


class _Kernel(CPUDispatcher):
    def enable_caching(self) -> None:
        with contextlib.suppress(RuntimeError, OSError):  # no writable cache folder
            self._cache = _Cache(self.py_func)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return function
    options.update(nopython=True, error_model="numpy", no_cfunc_wrapper=True)
    compiled = _Kernel(function, targetoptions=options)
    compiled.enable_caching()
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with strict floating point."""
    return _compile(function, _nrt=True)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile with sums that may be reordered, so they vectorise. NaN and inf stay exact."""
    return _compile(function, fastmath={"reassoc", "nsz"})


def borrowing(function: Callable[..., Any]) -> Any:
    """Compile a kernel that allocates nothing. It compiles sooner, and counts no references."""
    return _compile(function, _nrt=False)


def helper(function: Callable[..., Any]) -> Any:
    """Like `borrowing`, for what only kernels call: no entry from Python has to be compiled."""
    return numba.extending.register_jitable(_nrt=False, error_model="numpy", forceinline=True)(
        function
    )


def untraced(function: F) -> F:
    """Keep `torch.compile` out of `function`, without importing the compiler, which is slow."""
    hidden = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (hidden if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(F, call)
