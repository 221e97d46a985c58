"""Timing, memory and Markdown tables, shared by the benchmarks."""

import argparse
import ctypes
import gc
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def repeated(work: Callable[[], T], count: int = 5) -> tuple[T, float]:
    """The result, and the median time of `count` runs after a first."""
    return work(), statistics.median(timed(work)[1] for _ in range(count))


def median_time(work: Callable[[Any], Any], inputs: Sequence[Any], seconds: float = 1.0) -> float:
    """The median time of a call, cycling through `inputs` after one call to warm up."""
    work(inputs[0])
    times: list[float] = []
    deadline = time.perf_counter() + seconds
    while len(times) < 3 or time.perf_counter() < deadline:
        item = inputs[(len(times) + 1) % len(inputs)]
        start = time.perf_counter()
        work(item)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def memory_mb(field: str) -> float:
    """A line of Linux's /proc/self/status, such as VmRSS, or VmHWM for its peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def peak_mb(work: Callable[[], Any]) -> float:
    """How far resident memory rises during `work`. Needs Linux with glibc."""
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's peak
    before = memory_mb("VmRSS")
    work()
    return max(0.0, memory_mb("VmHWM") - before)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def mean_and_error(values: Any) -> str:
    """The mean, and its standard error."""
    error = statistics.pstdev(map(float, values)) / len(values) ** 0.5
    return f"{statistics.fmean(values):.3f} ± {error:.3f}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def run_parts(description: str | None, parts: Sequence[Callable[[Path], None]]) -> None:
    """Run the parts that the command line names, or all, on its data folder."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    arguments = parser.parse_args()
    for name in arguments.parts:
        by_name[name](arguments.data)
