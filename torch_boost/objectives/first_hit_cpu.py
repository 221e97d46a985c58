"""The compiled twin of `first_hit.py`'s formula, for one fixed matrix on the CPU.

With P the chance that no earlier entry fired and T the expected worth of the later ones, the
derivative in an entry's chance is P·(s − T). Nothing is divided, so it is exact at 0 and 1.
"""

import numpy as np

from .._support.arrays import Array
from .._support.jit import borrowing

_NEGLIGIBLE = 1e-17  # a chance that float64 cannot add to 1


@borrowing
def expect(
    starts: Array,
    items: Array,
    entries: Array,
    rows: Array,
    weights: Array,
    points: Array,
    entries_are_chances: bool,
    with_gradient: bool,
    before: Array,
    values: Array,
    gradients: Array,
) -> None:
    """Add the weighted rows' values and gradients for each point. `before` is room for P."""
    one = np.uint64(1)  # indices are unsigned, so that Numba does not check for negative ones
    for index in range(len(points)):
        x, gradient = points[index], gradients[index]
        for k in range(len(rows)):
            first, last = np.uint64(starts[rows[k]]), np.uint64(starts[rows[k] + 1])
            # Forwards, for the value and each entry's P.
            missed, missed_but_one, value = 1.0, 1.0, 0.0
            for e in range(first, last):
                before[e - first] = missed
                chance = x[items[e]] * entries[e] if entries_are_chances else x[items[e]]
                if chance != 0:
                    value += missed * chance * (1.0 if entries_are_chances else entries[e])
                    missed_but_one = max(missed_but_one * abs(1 - chance), abs(missed))
                    missed *= 1 - chance
                    if missed_but_one < _NEGLIGIBLE:  # later entries no longer reach any derivative
                        last = e + one
                        break
            values[index] += weights[k] * value
            if not with_gradient:
                continue
            # Backwards, for each entry's T and so its derivative.
            later = 0.0
            for back in range(one, last - first + one):
                at = last - back
                rate, worth = (entries[at], 1.0) if entries_are_chances else (1.0, entries[at])
                gradient[items[at]] += weights[k] * before[at - first] * rate * (worth - later)
                if x[items[at]] != 0:
                    later += x[items[at]] * rate * (worth - later)
