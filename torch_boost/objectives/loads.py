"""Σᵢ wᵢ·φ(loadᵢ), where a row's load is the sum of its chosen entries: on points and on subsets."""

import enum
import math

import numpy as np
from torch import Tensor

from .._support.arrays import Array, Sparse
from .._support.jit import borrowing, helper
from .base import Minibatch
from .matrix import MatrixObjective
from .sparse_rows import Entries, times
from .state import BATCHES, SubsetState

_ENTRIES_AT_A_TIME = 3_000  # a batch of gains should outweigh the call that asks for it
_CALL_WORK, _ENTRY_WORK = 3_000, 6  # nanoseconds


class ConcaveOverModular(MatrixObjective):
    """f(x) = Σᵢ wᵢ · φᵢ((matrix·x)ᵢ), which is concave, so rounding loses some value."""

    is_concave = True

    def _curve(self, loads: Tensor, rows: Tensor | Entries) -> Tensor:
        """φ of the loads of these rows."""
        raise NotImplementedError

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        rows = self._select(batch, x)
        return self._total(self._curve(times(rows, x), rows), batch)


class Curve(enum.IntEnum):
    SQRT = 0
    LOG1P = 1
    CAPPED = 2  # min(load, level)
    HIT = 3  # 1 − exp(−load)


class Loads(SubsetState):
    """The subset state. Each gain takes a pass over its item's column."""

    def __init__(
        self, matrix: Sparse, weights: Array, curve: Curve, levels: Array | None = None
    ) -> None:
        m, n = matrix.shape
        columns = matrix.tocsc()
        self._weights = weights
        self._chosen = np.zeros(n, bool)
        self._loads = np.zeros(m)
        self._counts = np.zeros(m, np.int64)  # of each row's chosen entries
        self._curved = np.zeros(m)  # φ of each load
        self._arrays = (  # the last arguments of the kernel `_visit`
            columns.indptr.astype(np.int64),
            columns.indices.astype(np.uint32),
            columns.data,
            weights,
            np.zeros(m) if levels is None else levels,
            int(curve),
            self._chosen,
            self._loads,
            self._counts,
            self._curved,
        )
        self._cost = _ENTRY_WORK * columns.nnz / n
        worth_a_call = int(_ENTRIES_AT_A_TIME * n / max(columns.nnz, 1))
        self.batch = max(n // BATCHES, worth_a_call, 2)

    @property
    def value(self) -> float:  # type: ignore[override]
        return float(self._weights @ self._curved)

    def gains(self, items: Array) -> Array:
        return self._visit(items.astype(np.int64, copy=False), flip=False)

    def add(self, item: int) -> None:
        self._visit(np.array([item], np.int64), flip=True)

    remove = add

    def recompute(self) -> None:
        members = np.flatnonzero(self._chosen).astype(np.int64)
        for array in (self._chosen, self._loads, self._counts, self._curved):
            array[:] = 0
        self._visit(members, flip=True)

    def _visit(self, items: Array, flip: bool) -> Array:
        marginals = np.empty(len(items))
        _visit(items, flip, marginals, *self._arrays)
        self.work += _CALL_WORK + self._cost * len(items)
        return marginals


@helper
def _curve(curve: int, load: float, level: float) -> float:
    if curve == Curve.SQRT.value:
        return math.sqrt(load)
    if curve == Curve.LOG1P.value:
        return math.log1p(load)
    return min(load, level) if curve == Curve.CAPPED.value else -math.expm1(-load)


@borrowing
def _visit(
    items: Array,
    flip: bool,
    marginals: Array,
    starts: Array,
    rows: Array,
    values: Array,
    weights: Array,
    levels: Array,
    curve: int,
    chosen: Array,
    loads: Array,
    counts: Array,
    curved: Array,
) -> None:
    """Write the marginals of `items`, and with `flip` also add or remove each."""
    for index in range(len(items)):
        item, change = items[index], 0.0
        sign = -1 if chosen[item] else 1
        for entry in range(starts[item], starts[item + 1]):
            row = rows[entry]
            is_emptied = counts[row] + sign == 0  # its load is then exactly 0, whatever was rounded
            load = 0.0 if is_emptied else max(loads[row] + sign * values[entry], 0.0)
            after = _curve(curve, load, levels[row])
            change += weights[row] * (after - curved[row])
            if flip:
                loads[row], curved[row] = load, after
                counts[row] += sign
        marginals[index] = sign * change
        chosen[item] ^= flip
