"""Compiled projection onto a budget: x = clip(y − τ·w, 0, u), with τ found by Newton's method.

The spend Σ w·x is piecewise linear and falling in τ, so Newton's method ends exactly once it is on
the right piece; a bracket keeps it safe. Sums are in float64 whatever the input. Where `weights`
is None they are all 1 and every upper bound is `cap`.

The search for τ is one piece of code that runs two ways. For a single row it runs as Python, so
that only the passes over the row have to be compiled. For many rows or groups all of it is.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import borrowing, helper, kernel, reduction

# An array, or None where the module's docstring says so. Numba compiles each case by itself and
# drops the other branch, which a type checker cannot follow.
ArrayOrNone: TypeAlias = Any

_EPS = float(np.finfo(np.float64).eps)
_MAX = float(np.finfo(np.float64).max)
_SOLVED, _OUT_OF_DIGITS, _FAILED = 0, 1, 2  # how a search for the shift ends
_BLOCK = 512  # entries that are summed in any order; the blocks' sums are compensated
_EXTRA_ROUNDINGS = 4  # in a spend, besides one for each term of a block
_LONG = 16_384  # entries; from here on, saving a pass is worth some extra work
_SAMPLE_STRIDE = 61  # a prime, so that periodic data is still sampled evenly
_SINGLE_BYTES, _SINGLE_TOLERANCE = 4, 2.0**-25  # a float32, and half of its rounding error
_FULL_TOLERANCE = 1e-12  # relative; by which entries at their bounds may miss an equality
_MOST_TRIALS = 4400  # enough to gallop and bisect across all of float64
_MOST_SUBTRACTIONS = 40  # each gains 53 bits, and float64 spans about 2,100
_FIRST_GALLOP = 0.5
_SLOW_PROGRESS = 0.75  # a Newton step that leaves more of the gap gives way to bisection


@reduction
def _spend_on(
    y: Array,
    weights: ArrayOrNone,
    upper: ArrayOrNone,
    cap: float,
    shift: float,
    start: int,
    stop: int,
) -> tuple[float, float]:
    spend = slope = 0.0
    for j in range(np.uint64(start), np.uint64(stop)):  # unsigned, so no check for negative j
        w = 1.0 if weights is None else weights[j]
        u = cap if weights is None else upper[j]
        v = y[j] - shift * w
        clipped = 0.0 if v < 0 else v
        clipped = u if clipped > u else clipped
        spend += w * clipped
        slope += w * w if clipped == v else 0.0
    return spend, slope


@borrowing
def _spend(
    y: Array, weights: ArrayOrNone, upper: ArrayOrNone, cap: float, shift: float
) -> tuple[float, float]:
    """The spend at `shift`, and minus its slope. NaN in y gives NaN."""
    # The terms share the low bits of the shift, so the errors of one long sum would not cancel.
    spend = slope = lost = 0.0
    for start in range(0, len(y), _BLOCK):
        part, rate = _spend_on(y, weights, upper, cap, shift, start, min(start + _BLOCK, len(y)))
        lost += part - ((spend + part) - spend)
        spend, slope = spend + part, slope + rate
    return (spend + lost if spend < np.inf else spend), slope


@borrowing
def _room(y: Array, weights: ArrayOrNone, upper: ArrayOrNone, cap: float) -> float:
    """The most that the entries which are not masked can spend."""
    room = 0.0
    for j in range(len(y)):
        w = 1.0 if weights is None else weights[j]
        if y[j] > -np.inf and w > 0:
            room += cap if weights is None else w * upper[j]
    return room


@helper
def _tolerance(y: Array, total: float) -> float:
    """By how much the spend may miss `total`."""
    if y.itemsize == _SINGLE_BYTES and len(y) >= _LONG:  # saves a pass that float32 could not show
        return _SINGLE_TOLERANCE * total
    return (_EXTRA_ROUNDINGS + min(len(y), _BLOCK)) * _EPS * total  # what summing a block can lose


@helper
def _find_shift(
    y: Array,
    weights: ArrayOrNone,
    upper: ArrayOrNone,
    cap: float,
    total: float,
    least_shift: float,
    shift: float,
) -> tuple[float, int]:
    """Search from `shift` for the τ that spends `total`; `least_shift` if that spends less."""
    if total == 0:
        return _MAX, _SOLVED
    tolerance = _tolerance(y, total)
    low, high = -np.inf, np.inf  # the bracket around τ
    gallop, previous_gap = _FIRST_GALLOP, np.inf
    shift = max(shift, least_shift)
    for _ in range(_MOST_TRIALS):
        spend, slope = _spend(y, weights, upper, cap, shift)
        gap = spend - total
        if abs(gap) <= tolerance or (gap < 0 and shift == least_shift):
            return shift, _SOLVED
        if math.isnan(gap):
            break
        low, high = (shift, high) if gap > 0 else (low, shift)

        following = shift + gap / slope if slope > 0 else np.inf  # Newton's step
        if following == shift:
            return shift, _OUT_OF_DIGITS
        if low > -np.inf and high < np.inf:
            is_useful = low < following < high and abs(gap) <= _SLOW_PROGRESS * previous_gap
            following = following if is_useful else low / 2 + high / 2
            if not low < following < high:
                return shift, _OUT_OF_DIGITS
        elif not abs(following) < np.inf:  # the spend is flat here, so gallop to where it is not
            wants_more = gap < 0 and least_shift == -np.inf
            if wants_more and _room(y, weights, upper, cap) <= spend * (1 + _FULL_TOLERANCE):
                return shift, _SOLVED if gap > -_FULL_TOLERANCE * total else _FAILED
            gallop = max(gallop, abs(shift))
            following = min(max(shift + (gallop if gap > 0 else -gallop), -_MAX), _MAX)
            gallop *= 2
        shift, previous_gap = max(following, least_shift), abs(gap)
    return shift, _FAILED


@borrowing
def _write(
    y: Array, x: Array, weights: ArrayOrNone, upper: ArrayOrNone, cap: float, shift: float
) -> bool:
    """Write the clipped point; False if y has NaN or +inf."""
    invalid = False
    for j in range(len(y)):
        u = cap if weights is None else upper[j]
        v = y[j] - (shift if weights is None else shift * weights[j])
        v = v if v > 0 else 0.0
        x[j] = u if v > u else v
        invalid |= not y[j] < np.inf
    return not invalid


@borrowing
def _subtract(y: Array, weights: ArrayOrNone, shift: float) -> None:
    for j in range(len(y)):
        y[j] -= shift if weights is None else shift * weights[j]


def _project(
    y: Array,
    x: Array,
    weights: ArrayOrNone,
    upper: ArrayOrNone,
    cap: float,
    total: float,
    equal: bool,
    shift: float,
) -> float:
    """Project one budget into `x` and return its shift, or NaN on failure."""
    least_shift = -np.inf if equal else 0.0
    start = shift if abs(shift) < _MAX else 0.0
    shift, status = _find_shift(y, weights, upper, cap, total, least_shift, start)
    if status == _SOLVED:
        return shift if _write(y, x, weights, upper, cap, shift) else np.nan
    # The shift is too large to be held as exactly as x needs: subtract it and solve for the rest.
    rest, part = y.astype(np.float64), shift
    for _ in range(_MOST_SUBTRACTIONS):
        if status != _OUT_OF_DIGITS:
            break
        _subtract(rest, weights, part)
        least_shift -= part
        part, status = _find_shift(rest, weights, upper, cap, total, least_shift, 0.0)
        shift += part
    return shift if status == _SOLVED and _write(rest, x, weights, upper, cap, part) else np.nan


_compiled_project = kernel(_project)


def _guess_shift(
    y: Array, weights: ArrayOrNone, upper: ArrayOrNone, cap: float, total: float, equal: bool
) -> float:
    """Solve on a sample, which saves most of a cold start's passes over a long vector."""
    sample = (
        None if part is None else part[::_SAMPLE_STRIDE].copy() for part in (y, weights, upper)
    )
    least_shift = -np.inf if equal else 0.0
    shift, _ = _find_shift(*sample, cap, total / _SAMPLE_STRIDE, least_shift, 0.0)
    return shift


def project_budget(
    y: Array,
    x: Array,
    limits: Array,
    shifts: Array,
    equal: bool,
    weights: ArrayOrNone,
    upper: ArrayOrNone,
    cap: float,
) -> bool:
    """Project each row of `y` into `x`. `shifts` holds warm starts (or NaN) and is updated."""
    if y.shape[1] >= _LONG:
        for row in np.flatnonzero(np.isnan(shifts)).tolist():
            total = limits.item(row % len(limits))
            shifts[row] = _guess_shift(y[row], weights, upper, cap, total, equal)
    if len(y) == 1:
        shift = _project(y[0], x[0], weights, upper, cap, limits.item(), equal, shifts.item())
        shifts[0, 0] = shift
        return not math.isnan(shift)
    row = 0
    while True:  # a rare row has a kernel of its own, which compiles only if one is met
        row = _project_rows(row, y, x, limits, shifts, equal, weights, upper, cap)
        if row == len(y):
            return True
        total, start = limits[row % len(limits), 0], shifts[row, 0]
        shifts[row] = _compiled_project(y[row], x[row], weights, upper, cap, total, equal, start)
        if np.isnan(shifts[row, 0]):
            return False
        row += 1


@borrowing
def _project_rows(
    first: int,
    y: Array,
    x: Array,
    limits: Array,
    shifts: Array,
    equal: bool,
    weights: ArrayOrNone,
    upper: ArrayOrNone,
    cap: float,
) -> int:
    """Project the rows from `first` on. Return the first that needs `_project`, or their number."""
    least_shift = -np.inf if equal else 0.0
    for row in range(first, len(y)):
        total = limits[row % len(limits), 0]
        start = shifts[row, 0] if abs(shifts[row, 0]) < _MAX else 0.0
        shift, status = _find_shift(y[row], weights, upper, cap, total, least_shift, start)
        if status != _SOLVED or not _write(y[row], x[row], weights, upper, cap, shift):
            return row
        shifts[row, 0] = shift
    return len(y)


def project_partition(
    y: Array,
    x: Array,
    limits: Array,
    shifts: Array,
    equal: bool,
    labels: Array,
    places: Array,
    starts: Array,
) -> bool:
    """Like `project_budget`. Sorted to `places`, group g lies from starts[g] to starts[g + 1]."""
    row = 0
    while True:
        row = _project_grouped_rows(row, y, x, limits, shifts, equal, labels, places, starts)
        if row == len(y):
            return True
        totals = limits[row % len(limits)]
        if not _project_each_group(y[row], x[row], totals, shifts[row], equal, places, starts):
            return False
        row += 1


@kernel
def _project_grouped_rows(
    first: int,
    y: Array,
    x: Array,
    limits: Array,
    shifts: Array,
    equal: bool,
    labels: Array,
    places: Array,
    starts: Array,
) -> int:
    """Like `_project_rows`, for `project_partition`."""
    least_shift = -np.inf if equal else 0.0
    for row in range(first, len(y)):
        row_shifts, totals = shifts[row], limits[row % len(limits)]
        source = y[row]
        by_group = x[row]  # the sorted copy of y is held where the answer will go
        for j in range(len(source)):
            by_group[places[j]] = source[j]
        shift, all_solved = 0.0, True
        for group in range(len(row_shifts)):
            neighbors_shift = shift if shift < _MAX else 0.0  # a fair start, if there is no other
            start = row_shifts[group] if abs(row_shifts[group]) < _MAX else neighbors_shift
            part = by_group[starts[group] : starts[group + 1]]
            shift, status = _find_shift(part, None, None, 1.0, totals[group], least_shift, start)
            row_shifts[group] = shift
            all_solved &= status == _SOLVED
        if not all_solved or not _write_groups(source, x[row], labels, row_shifts):
            return row
    return len(y)


@kernel
def _project_each_group(
    y: Array, x: Array, totals: Array, shifts: Array, equal: bool, places: Array, starts: Array
) -> bool:
    """Project a row that has huge shifts. False if it has no answer."""
    values, projected = np.empty_like(y), np.empty_like(y)
    for j in range(len(y)):
        values[places[j]] = y[j]
    for group in range(len(shifts)):
        span = slice(starts[group], starts[group + 1])
        shifts[group] = _compiled_project(
            values[span], projected[span], None, None, 1.0, totals[group], equal, shifts[group]
        )
        if np.isnan(shifts[group]):
            return False
    for j in range(len(y)):
        x[j] = projected[places[j]]
    return True


@kernel
def _write_groups(y: Array, x: Array, labels: Array, shifts: Array) -> bool:
    """Like `_write`, with the shift of each entry's group."""
    # Two loops, because only the second can be vectorised.
    invalid, nearby = False, np.empty(_BLOCK)
    for start in range(0, len(y), _BLOCK):
        size, first = np.uint64(min(_BLOCK, len(y) - start)), np.uint64(start)
        for j in range(size):
            nearby[j] = shifts[labels[first + j]]
        for j in range(size):
            v = y[first + j] - nearby[j]
            v = v if v > 0 else 0.0
            x[first + j] = 1.0 if v > 1 else v
            invalid |= not y[first + j] < np.inf
    return not invalid


@borrowing
def fill(
    x: Array,
    order: Array,
    g: Array,
    labels: Array,
    weights: Array,
    upper: Array,
    left: Array,
    equal: bool,
) -> None:
    """Spend what is `left` in each group on its coordinates that have a cost, in this order."""
    spent_groups = 0
    for j in order:
        group = labels[j]
        if weights[j] > 0 and left[group] > 0 and (equal or g[j] > 0):
            x[j] = min(upper[j], left[group] / weights[j])
            left[group] = left[group] - weights[j] * x[j] if x[j] == upper[j] else 0.0
            spent_groups += left[group] <= 0
            if spent_groups == len(left):
                break


@reduction
def squares(
    g: Array, labels: ArrayOrNone, weights: ArrayOrNone, shifts: Array, equal: bool, lengths: Array
) -> Array:
    """Each row's squared length, and that of its part normal to the tight groups."""
    result = np.zeros((len(g), 2))
    for row in range(len(g)):
        values, sums = g[row], np.zeros(len(lengths))
        total = 0.0
        single = 0.0  # the sum of a lone group, which is quicker outside the array
        for j in range(len(values)):
            value = np.float64(values[j])
            total += value * value
            term = value if weights is None else value * weights[j]
            if labels is None:
                single += term
            else:
                sums[labels[j]] += term
        sums[0] += single
        result[row, 0] = total
        for group in range(len(sums)):
            if (equal or shifts[row, group] > 0) and lengths[group] > 0:
                result[row, 1] += sums[group] ** 2 / lengths[group]
    return result
