"""Refuse work that cannot fit in memory before anything is allocated."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_ALWAYS_FITS = 2**26  # bytes; below this, reading the limit would cost more than the work
_GB = 2**30


def require_memory(size: float, what: str, advice: str) -> None:
    """Raise MemoryError if `size` bytes exceed the machine's memory, or its container's."""
    if size <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if size > limit:
        raise MemoryError(
            f"{what} needs about {size / _GB:.3g} GB of memory, "
            f"and there is {limit / _GB:.3g} GB; {advice}"
        )


def memory_limit(root: Path = Path("/")) -> int:
    """The least of the physical memory and the limits of all enclosing cgroups, in bytes."""
    import psutil

    return min([psutil.virtual_memory().total, *_cgroup_limits(root)])


def _cgroup_limits(root: Path) -> Iterator[int]:
    memberships = ["0::/", "1:memory:/"]  # a container sees its own group as the top
    with contextlib.suppress(OSError):
        memberships += (root / "proc/self/cgroup").read_text().splitlines()
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # cgroups version 2
            folder, name = "", "memory.max"
        elif "memory" in controllers.split(","):
            folder, name = "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / folder / level / name).read_text())
