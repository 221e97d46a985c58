"""What facility location and coverage share: each row takes the first of its entries that fires.

An entry fires with chance q and is then worth s. With P the chance that no earlier entry fired
and T the expected worth of the later ones, the derivative in q is P·(s − T). Nothing is divided,
so it is exact at 0 and 1. In facility location q = x and s is the similarity; in coverage q is x
times the probability and s = 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, like, to_numpy
from .._support.inputs import as_floats
from .._support.jit import borrowing
from .._support.memory import require_memory
from .._support.torch_private import untraced
from .matrix import MatrixObjective
from .serving import Serving
from .state import SubsetState
from .table import Table

_DENSE_FROM = 0.3  # the share of entries that are not 0, from which whole rows are quicker
_SAMPLE_ROWS = 64  # on which that share is measured
_PADDING_ALLOWED, _PADDING_FACTOR = 2**20, 8  # entries, and times the sparse matrix's own
_BYTES_PER_PADDED_ENTRY = 64  # with autograd's intermediate results
_NEGLIGIBLE = 1e-17  # a chance that float64 cannot add to 1


class Evaluation(NamedTuple):
    values: Array
    gradients: Array


class FirstHit(MatrixObjective):
    _entries_are_chances: bool

    def __init__(self, matrix: ArrayLike, weights: ArrayLike = None) -> None:
        super().__init__(matrix, weights, rounding_keeps_value=True)

    def as_table(self) -> Table | None:
        table = self._unweighted_table()
        return table if self.weights is None else table.scaled(self._row_weights())

    def subset_state(self) -> SubsetState:
        return Serving(self._unweighted_table().scaled(self._row_weights()))

    def _unweighted_table(self) -> Table:
        """Dense or sparse by the entries, so that the answer does not depend on their format."""

        def build() -> Table:
            self._check()
            matrix = self._csr() if self.matrix.is_sparse else as_floats(self.matrix, self._name)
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
            return Table.dense(as_floats(self.matrix, self._name)).above(np.zeros(len(self.matrix)))

        return self._cached("sorted", build)

    def _subset_value(self, chosen: Array) -> float:
        self._check()
        if not chosen.any():
            return 0.0
        if self._entries_are_chances or self.matrix.is_sparse:
            return float(
                self.run(chosen[None].astype(np.float64), None, with_gradient=False).values[0]
            )
        served = to_numpy(self.matrix[:, np.flatnonzero(chosen)].amax(1))
        return float((self._row_weights() * served).sum())

    @untraced
    def _evaluate(self, x: Tensor, batch: Array | None) -> Tensor:
        data_needs_grad = torch.is_grad_enabled() and any(t.requires_grad for t in self._data())
        if data_needs_grad or not x.is_cpu:
            return self.evaluate_in_torch(x, batch)
        return _Compiled.apply(x, self, batch, x.requires_grad and torch.is_grad_enabled())

    def evaluate_in_torch(self, x: Tensor, batch: Array | None) -> Tensor:
        """Slower, but on any device, and differentiable in the data and to any order."""
        entries, columns = self._in_order(batch)
        entries = like(entries, x)
        chances = x.unsqueeze(-2) if columns is None else x[..., columns.to(x.device)]
        if self._entries_are_chances:
            return self._total(1 - (1 - entries * chances).prod(-1), batch)
        misses = torch.cat([torch.ones_like(chances[..., :1]), 1 - chances[..., :-1]], -1)
        return self._total((entries * chances * misses.cumprod(-1)).sum(-1), batch)

    def _in_order(self, batch: Array | None) -> tuple[Tensor, Tensor | None]:
        """These rows' entries, largest first where that matters, and their columns."""
        matrix = self.matrix
        rows = slice(None) if batch is None else torch.from_numpy(batch).to(matrix.device)
        if matrix.is_sparse:
            return self._sparse_in_order(rows)
        if self._entries_are_chances:
            return matrix[rows], None
        if batch is not None and matrix.requires_grad and matrix.is_leaf:
            order = _order(matrix[rows])  # it is being trained, so the whole order would not last
        else:
            order = self._cached("order", lambda: _order(matrix))[rows]
        return matrix[rows].gather(1, order), order

    def _sparse_in_order(self, rows: slice | Tensor) -> tuple[Tensor, Tensor]:
        matrix = self.matrix
        if isinstance(rows, Tensor) and self._cached("is ragged", lambda: _is_ragged(matrix)):
            matrix = matrix.index_select(0, rows)  # so that only the batch's rows are padded
            places, columns = _padded_order(matrix)
        else:
            all_places, all_columns = self._cached("padded", lambda: _padded_order(matrix))
            places, columns = all_places[rows], all_columns[rows]
        values = matrix.coalesce().values()
        return torch.cat([values, values.new_zeros(1)])[places], columns

    def run(self, points: Array, batch: Array | None, with_gradient: bool) -> Evaluation:
        """The values of the rows of `points`, and their gradients or zeros, by the kernel."""
        rows = np.arange(len(self.matrix)) if batch is None else batch
        weights = self._row_weights()[rows] * (len(self.matrix) / len(rows))
        table = self._sorted()
        found = Evaluation(np.zeros(len(points)), np.zeros(points.shape))
        _expect(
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


def _is_ragged(matrix: Tensor) -> bool:
    """Whether a few long rows would make the padded matrix far larger than the sparse one."""
    rows = matrix.detach().coalesce().indices()[0]
    padded_size = len(matrix) * int(torch.bincount(rows, minlength=1).max())
    return padded_size > _PADDING_ALLOWED + _PADDING_FACTOR * len(rows)


@torch.inference_mode(False)
def _order(matrix: Tensor) -> Tensor:
    return matrix.detach().argsort(dim=1, descending=True, stable=True)


@torch.inference_mode(False)
def _padded_order(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Where each sparse row's entries are stored, largest first, and their columns.

    Short rows are filled up with the place after the last entry.
    """
    matrix = matrix.detach().coalesce()
    rows, columns = matrix.indices()
    lengths = torch.bincount(rows, minlength=len(matrix))
    shape = len(matrix), max(1, int(lengths.max()))
    size = _BYTES_PER_PADDED_ENTRY * math.prod(shape)
    require_memory(size, "differentiating this matrix", "use minibatches")
    stored = torch.arange(len(rows)).to(rows)
    within_row = stored - (lengths.cumsum(0) - lengths)[rows]
    unsorted = rows.new_full(shape, len(rows)).index_put((rows, within_row), stored)
    values = torch.cat([matrix.values(), matrix.values().new_zeros(1)])
    places = unsorted.gather(1, _order(values[unsorted]))
    return places, torch.cat([columns, columns.new_zeros(1)])[places]


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, objective: FirstHit, batch: Array | None, needs_grad: bool
    ) -> Tensor:
        values, gradients = objective.run(to_numpy(x).reshape(-1, objective.n), batch, needs_grad)
        ctx.objective, ctx.batch = objective, batch
        ctx.save_for_backward(x, torch.from_numpy(gradients).reshape(x.shape).to(x))
        return torch.from_numpy(values).reshape(x.shape[:-1]).to(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, gradients = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is wanted
            value = ctx.objective.evaluate_in_torch(x, ctx.batch)
            return *torch.autograd.grad(value, x, grad, create_graph=True), None, None, None
        return grad.unsqueeze(-1) * gradients, None, None, None


@borrowing
def _expect(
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
