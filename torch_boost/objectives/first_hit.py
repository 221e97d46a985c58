"""What facility location and coverage share: each row takes the first of its entries that fires.

An entry fires with chance q and is then worth s. With P the chance that no earlier entry fired
and T the expected worth of the later ones, the derivative in q is P·(s − T). Nothing is divided,
so it is exact at 0 and 1. In facility location q = x and s is the similarity; in coverage q is x
times the probability and s = 1.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs import as_floats, like, to_numpy
from .._jit import borrowing, untraced
from .._memory import require_memory
from .matrix import MatrixObjective
from .serving import Serving
from .state import SubsetState
from .table import Table

Array = np.ndarray
_DENSE_FROM = 0.3  # the share of entries that are not 0


class FirstHit(MatrixObjective):
    _entries_are_chances: bool

    def __init__(self, matrix: Any, weights: Any = None) -> None:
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
            sample = matrix[:: max(matrix.shape[0] // 64, 1)]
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
            return float(self.run(chosen[None].astype(np.float64), None, False)[0][0])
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
        rows: Any = slice(None) if batch is None else torch.from_numpy(batch).to(matrix.device)
        if matrix.is_sparse:
            if batch is not None and self._cached("is ragged", lambda: _is_ragged(matrix)):
                matrix, rows = matrix.index_select(0, rows), slice(None)
                places, columns = _padded_order(matrix)
            else:
                places, columns = self._cached("padded", lambda: _padded_order(matrix))
            values = matrix.coalesce().values()
            return torch.cat([values, values.new_zeros(1)])[places[rows]], columns[rows]
        if self._entries_are_chances:
            return matrix[rows], None
        if batch is not None and matrix.requires_grad and matrix.is_leaf:
            order = _order(matrix[rows])  # it is being trained, so the whole order would not last
        else:
            order = self._cached("order", lambda: _order(matrix))[rows]
        return matrix[rows].gather(1, order), order

    def run(self, points: Array, batch: Array | None, with_gradient: bool) -> tuple[Array, Array]:
        """The values of the rows of `points`, and their gradients or zeros, by the kernel."""
        rows = np.arange(len(self.matrix)) if batch is None else batch
        weights = self._row_weights()[rows] * (len(self.matrix) / len(rows))
        table, values, gradients = self._sorted(), np.zeros(len(points)), np.zeros(points.shape)
        data = table.starts, table.items, table.values, rows, weights
        options = self._entries_are_chances, with_gradient
        _expect(*data, np.ascontiguousarray(points), *options, np.empty(self.n), values, gradients)
        return values, gradients


def _is_ragged(matrix: Tensor) -> bool:
    """Whether a few long rows would make the padded matrix far larger than the sparse one."""
    rows = matrix.detach().coalesce().indices()[0]
    return len(matrix) * int(torch.bincount(rows, minlength=1).max()) > 2**20 + 8 * len(rows)


@torch.inference_mode(False)
def _order(matrix: Tensor) -> Tensor:
    return matrix.detach().argsort(dim=1, descending=True, stable=True)


@torch.inference_mode(False)
def _padded_order(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Where each sparse row's entries are stored, largest first, and their columns.

    Short rows are filled up with the place after the last entry.
    """
    matrix = matrix.detach().coalesce()
    (rows, columns), values = matrix.indices(), matrix.values()
    lengths, stored = torch.bincount(rows, minlength=len(matrix)), torch.arange(len(rows)).to(rows)
    shape = len(matrix), max(1, int(lengths.max()))
    require_memory(64 * shape[0] * shape[1], "differentiating this matrix", "use minibatches")
    slots = rows, stored - (lengths.cumsum(0) - lengths)[rows]
    places = rows.new_full(shape, len(rows)).index_put(slots, stored)
    places = places.gather(1, _order(torch.cat([values, values.new_zeros(1)])[places]))
    return places, torch.cat([columns, columns.new_zeros(1)])[places]


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, objective: FirstHit, batch: Any, needs_grad: bool) -> Tensor:
        values, gradients = objective.run(to_numpy(x).reshape(-1, objective.n), batch, needs_grad)
        ctx.objective, ctx.batch = objective, batch
        ctx.save_for_backward(x, torch.from_numpy(gradients).reshape(x.shape).to(x))
        return torch.from_numpy(values).reshape(x.shape[:-1]).to(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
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
    for index in range(len(points)):
        x, gradient = points[index], gradients[index]
        for k in range(len(rows)):
            first, last = np.uint64(starts[rows[k]]), np.uint64(starts[rows[k] + 1])
            missed, missed_but_one, value = 1.0, 1.0, 0.0
            for e in range(first, last):
                before[e - first] = missed
                chance = x[items[e]] * entries[e] if entries_are_chances else x[items[e]]
                if chance != 0:
                    value += missed * chance * (1.0 if entries_are_chances else entries[e])
                    missed_but_one = max(missed_but_one * abs(1 - chance), abs(missed))
                    missed *= 1 - chance
                    if missed_but_one < 1e-17:  # later entries no longer reach any derivative
                        last = e + np.uint64(1)
                        break
            values[index] += weights[k] * value
            if not with_gradient:
                continue
            later = 0.0
            for back in range(np.uint64(1), last - first + np.uint64(1)):
                at = last - back
                rate, worth = (entries[at], 1.0) if entries_are_chances else (1.0, entries[at])
                gradient[items[at]] += weights[k] * before[at - first] * rate * (worth - later)
                if x[items[at]] != 0:
                    later += x[items[at]] * rate * (worth - later)
