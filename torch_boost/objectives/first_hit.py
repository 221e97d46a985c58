"""What facility location and coverage share: each row takes the first of its entries that fires.

An entry fires with chance q and is then worth s. In facility location q = x and s is the
similarity; in coverage q is x times the probability and s = 1. `evaluate_in_torch` is the formula,
and `first_hit_cpu.py` its compiled twin.
"""

from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, has_values, like, to_numpy
from .._support.handles import Handle
from .._support.inputs import as_floats
from .._support.shapes import sizes
from .._support.torch_modes import is_eager, is_free_to_read, may_call_operators
from .base import Minibatch
from .first_hit_cpu import ByKernel, Evaluation, expect, run_as_operator
from .matrix import MatrixObjective, rows_of
from .ordering import descending_order, is_ragged, padded_order, with_a_zero
from .serving import Serving
from .sparse_rows import Entries
from .state import SubsetState
from .table import Table

_DENSE_FROM = 0.3  # the share of entries that are not 0, from which whole rows are quicker
_SAMPLE_ROWS = 64  # on which that share is measured
# On the CPU, the formula takes so many at a time. Larger temporaries would each need fresh pages.
_BLOCK_ENTRIES = 2**21


class FirstHit(MatrixObjective):
    _entries_are_chances: bool
    _handle: Handle | None = None  # by which `torch.compile` reaches the kernel, for fixed data
    _longest_row = 0  # of `_entries`

    def __init__(self, matrix: ArrayLike, weights: ArrayLike = None, **masks: ArrayLike) -> None:
        super().__init__(matrix, weights, rounding_keeps_value=True, **masks)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_handle": None}

    def _derive_from_data(self) -> None:
        super()._derive_from_data()
        is_fixed = is_eager() and not any(self._can_change(tensor) for tensor in self._data())
        self._handle = Handle(self) if is_fixed else None
        if self._entries is not None and has_values(self._entries.rows):
            self._longest_row = self._entries.longest_row()

    def as_table(self) -> Table | None:
        table = self._unweighted_table()
        return table if self.weights is None else table.scaled(self._row_weights())

    def subset_state(self) -> SubsetState:
        return Serving(self._unweighted_table().scaled(self._row_weights()))

    def _unweighted_table(self) -> Table:
        """Dense or sparse by the entries, so that the answer does not depend on their format."""

        def build() -> Table:
            self._check()
            matrix = self._csr() if self.matrix.is_sparse else self._as_array()
            sample = matrix[:: max(matrix.shape[0] // _SAMPLE_ROWS, 1)]
            if (sample != 0).sum() < _DENSE_FROM * sample.shape[0] * self.n:
                return self._sorted()
            return Table.dense(as_floats(matrix, self._name))

        return self._cached("table", build)

    def _sorted(self) -> Table:
        def build() -> Table:
            if self.matrix.is_sparse:
                return Table.sparse(self._csr())
            self._check()
            return Table.dense(self._as_array()).above(np.zeros(len(self.matrix)))

        return self._cached("sorted", build)

    def _as_array(self) -> Array:
        return as_floats(self._real_matrix(), self._name)

    def _subset_value(self, chosen: Array) -> float:
        self._check()
        if not chosen.any():
            return 0.0
        if self._entries_are_chances or self.matrix.is_sparse:
            return float(
                self.run(chosen[None].astype(np.float64), None, with_gradient=False).values[0]
            )
        served = to_numpy(self._real_matrix()[:, np.flatnonzero(chosen)].amax(1))
        return float((self._row_weights() * served).sum())

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        if self.batched_arguments or not x.is_cpu:
            return self.evaluate_in_torch(x, batch)
        needs_grad = x.requires_grad and torch.is_grad_enabled()
        if may_call_operators() and self._handle is not None:
            rows = None if batch is None else torch.as_tensor(batch)
            return run_as_operator(x, rows, self._handle.key, needs_grad)[0]
        if not is_eager() or self._data_needs_grad():
            return self.evaluate_in_torch(x, batch)
        return ByKernel.apply(x, self, batch, needs_grad)

    def _data_needs_grad(self) -> bool:
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self._data())

    def evaluate_in_torch(self, x: Tensor, batch: Minibatch) -> Tensor:
        """For any batch, device or tool, and differentiable in the data and to any order."""
        entries, columns = self._in_order(batch)
        if not is_free_to_read(x) or entries.numel() <= _BLOCK_ENTRIES:
            return self._total(self._per_row(x, entries, columns), batch)
        height = max(_BLOCK_ENTRIES * entries.shape[-2] // entries.numel(), 1)
        orders = repeat(None) if columns is None else columns.split(height, -2)
        blocks = [self._per_row(x, *block) for block in zip(entries.split(height, -2), orders)]
        return self._total(torch.cat(blocks, -1), batch)

    def _per_row(self, x: Tensor, entries: Tensor, columns: Tensor | None) -> Tensor:
        entries = like(entries, x)
        chances = x.unsqueeze(-2) if columns is None else _at_columns(x, columns.to(x.device))
        if self._entries_are_chances:
            return 1 - (1 - entries * chances).prod(-1)
        return _expected_first(entries * chances, chances)

    def _in_order(self, batch: Minibatch) -> tuple[Tensor, Tensor | None]:
        """These rows' entries, largest first where that matters, and their columns."""
        entries = self._as_entries()
        if entries is not None:
            return self._sparse_in_order(entries, batch)
        matrix = self._real_matrix()
        rows = rows_of(matrix, batch)
        if self._entries_are_chances:
            return rows, None
        if is_eager() and self._keeps_its_order(batch):
            order = rows_of(self._cached("order", lambda: descending_order(matrix)), batch)
        else:
            order = descending_order(rows)
        return rows.gather(-1, order), order

    def _keeps_its_order(self, batch: Minibatch) -> bool:
        """Whether caching the order pays.

        If the data is trained, the cache has to compare all of it with a copy on each pass.
        """
        is_trained = any(tensor.requires_grad for tensor in self._data())
        is_cheap_to_compare = batch is None and self.matrix.is_cpu and not self.batched_arguments
        return is_cheap_to_compare or not is_trained

    def _sparse_in_order(self, entries: Entries, batch: Minibatch) -> tuple[Tensor, Tensor]:
        def of_all_rows() -> tuple[Tensor, Tensor]:
            width = entries.longest_row() if self._entries is None else self._longest_row
            return padded_order(entries, width)

        if batch is not None and is_eager() and self._cached("ragged", lambda: is_ragged(entries)):
            entries = entries.take(batch)  # so that only these are padded
            places, columns = padded_order(entries, entries.longest_row())
        else:
            places, columns = self._cached("padded", of_all_rows) if is_eager() else of_all_rows()
            places, columns = rows_of(places, batch), rows_of(columns, batch)
        return with_a_zero(entries.values)[places], columns

    def run(self, points: Array, batch: Array | None, with_gradient: bool) -> Evaluation:
        """The values of the rows of `points`, and their gradients or zeros, by the kernel."""
        rows = np.arange(len(self.matrix)) if batch is None else batch
        weights = self._row_weights()[rows] * (len(self.matrix) / len(rows))
        table = self._sorted()
        found = Evaluation(np.zeros(len(points)), np.zeros(points.shape))
        expect(
            table.starts,
            table.items,
            table.values,
            rows,
            weights,
            np.ascontiguousarray(points),
            self._entries_are_chances,
            with_gradient,
            np.empty(self.n),
            found.values,
            found.gradients,
        )
        return found


def _at_columns(x: Tensor, columns: Tensor) -> Tensor:
    """x[columns] for each problem, where the leading dimensions of both broadcast."""
    flat = columns.flatten(-2)
    leading = torch.broadcast_tensors(x[..., :1], flat[..., :1])[0].shape[:-1]
    found = x.expand(*leading, -1).gather(-1, flat.expand(*leading, -1))
    return found.reshape(leading + columns.shape[-2:])


def _expected_first(worths: Tensor, chances: Tensor) -> Tensor:
    """Σⱼ worthsⱼ · Π_{k<j} (1 − chancesₖ) along the last dimension, by merging neighbours into one.

    `cumprod` says the same, but is slower, and under torch's tools its gradient takes time in n².
    """
    length, power_of_two = sizes(worths)[-1], 1
    while 2 * power_of_two <= length:
        power_of_two *= 2
    if length > power_of_two:  # merge just enough pairs to leave so many
        parts = [2 * (length - power_of_two), 2 * power_of_two - length]
        worths, last_worths = worths.split(parts, -1)
        chances, last_chances = chances.split(parts, -1)
        worths, chances = _merge_pairs(worths, chances)
        worths = torch.cat([worths, last_worths], -1)
        chances = torch.cat([chances, last_chances], -1)
    for _ in range(power_of_two.bit_length() - 1):
        worths, chances = _merge_pairs(worths, chances)
    return worths.squeeze(-1)


def _merge_pairs(worths: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
    """Two entries act as one: the first, and the second unless the first fires."""
    first_worth, second_worth = worths.unflatten(-1, (-1, 2)).unbind(-1)
    first, second = chances.unflatten(-1, (-1, 2)).unbind(-1)
    misses = 1 - first
    return torch.addcmul(first_worth, misses, second_worth), torch.addcmul(first, misses, second)
