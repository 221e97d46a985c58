"""How the CPU kernels are compiled: on first use, and cached on disk.

Only `numba_internals` relies on what Numba does not promise. If that fails, because a newer Numba
has changed, the kernels are compiled plainly and anew in each process.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
import numba.extending

Kernel = Callable[..., Any]


def _hints(**options: bool) -> dict[str, bool]:
    """Options that only save time, as far as this Numba knows them."""
    with contextlib.suppress(Exception):
        from .numba_internals import known_options

        return known_options(options)
    return {}


def _compile(function: Kernel, **options: object) -> Kernel:
    if numba.config.DISABLE_JIT:
        return function
    compiled = numba.njit(function, error_model="numpy", **options, **_hints(no_cfunc_wrapper=True))
    with contextlib.suppress(Exception):  # also when no cache folder can be written
        from .numba_internals import cache_on_disk

        cache_on_disk(compiled)
    return compiled


def kernel(function: Kernel) -> Kernel:
    """Compile with strict floating point."""
    return _compile(function, **_hints(_nrt=True))


def reduction(function: Kernel) -> Kernel:
    """Compile with sums that may be reordered, so they vectorise. NaN and inf stay exact."""
    return _compile(function, fastmath={"reassoc", "nsz"})


def borrowing(function: Kernel) -> Kernel:
    """Compile a kernel that allocates nothing. It compiles sooner, and counts no references."""
    return _compile(function, **_hints(_nrt=False))


def helper(function: Kernel) -> Kernel:
    """Like `borrowing`, where a kernel calls it. Where Python calls it, it runs as Python."""
    hints = _hints(_nrt=False, forceinline=True)
    return numba.extending.register_jitable(error_model="numpy", **hints)(function)
