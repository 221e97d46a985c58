"""What every objective offers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs import as_indices, as_mask, as_tensor, integer, number, to_numpy, without_autocast
from .._labels import Labels, aligned, first_labels, is_pandas, matching_order
from .._legacy import objective_attributes
from .combined import ReorderedState, SumState
from .state import CALL_COST, Differentiated, Evaluated, SubsetState
from .table import Table


class Objective(nn.Module):
    """A utility of x in [0, 1]ⁿ that equals a set function at 0/1 points.

    `f(x)` takes x of shape (..., n) and returns shape (...), in x's dtype. `f(x, batch)` is an
    unbiased estimate from the data rows in `batch`. Objectives add and scale: `f + 0.5 * g`.

    To write your own, call `super().__init__(n, ...)` and define `forward(x)`. To speed up
    `select`, also define `marginal_gains(subset, items)`, the gain of adding each of `items` to
    `subset` (both are arrays of positions), or `subset_state()`.

    Attributes:
        n: the number of candidates.
        monotone: more of any candidate never lowers the value.
        submodular: the set function has diminishing returns. This is taken on trust, and turns on
            lazy greedy and the bounds of `select`.
        rounding_keeps_value: f is multilinear, so rounding keeps f(x) in expectation.
        rows: the number of data rows that f sums over, or None if it takes no minibatches.
        item_labels: the candidates' names, if the data had any.
        is_proven: f is known to be DR-submodular, free of noise and able to take float64.
        is_concave, is_sampled: f is concave; f(x) is a random estimate except at 0/1 points.
    """

    submodular = is_proven = is_concave = is_sampled = False
    item_labels: Labels | None = None
    marginal_gains: Callable[[np.ndarray, np.ndarray], Any] | None = None

    def __init__(
        self,
        n: int,
        *,
        monotone: bool = True,
        submodular: bool = False,
        rounding_keeps_value: bool = False,
    ) -> None:
        super().__init__()
        self.n, self.submodular = integer(n, "n"), bool(submodular) or self.submodular
        self.monotone, self.rounding_keeps_value = bool(monotone), rounding_keeps_value
        self.rows: int | None = None

    def forward(self, x: Any, batch: Any = None) -> Tensor:
        x = as_tensor(x if isinstance(x, Tensor) else aligned(x, self.item_labels, "x", -1), "x")
        if x.shape[-1:] != (self.n,):
            raise ValueError(
                f"shape mismatch: x has shape {tuple(x.shape)}, but there are {self.n} candidates"
            )
        if batch is not None:
            if self.rows is None:
                raise ValueError(f"batch: {type(self).__name__} is not a sum over data rows")
            batch = as_indices(batch, "batch", self.rows)
            if batch.size == 0:
                raise ValueError("batch is empty")
        with without_autocast(x.device):  # a sum over many rows has no digits to spare
            return self._evaluate(x.float() if x.element_size() < 4 else x, batch).to(x.dtype)

    def value(self, indices: Any) -> float:
        """The set function's value for positions, a mask, or labels that are not integers."""
        return self._subset_value(read_items(self, indices, "indices"))

    def positions(self, labels: Any) -> np.ndarray:
        """The positions of the candidates with these node ids or index labels."""
        return find_labels(self, labels, "labels")

    def subset_state(self) -> SubsetState:
        """A new, empty subset for `select` to add to and remove from."""
        if self.rounding_keeps_value and self.marginal_gains is None:
            return Differentiated(self.n, self._subset_value, self._slopes, self.gradient_cost())
        return Evaluated(self.n, self._subset_value, self.marginal_gains, 2 * CALL_COST)

    def as_table(self) -> Table | None:
        """The set function as a `Table`, if it has that form, for which there is a tight bound."""
        return None

    def indicator(self, chosen: np.ndarray) -> Tensor:
        """The 0/1 point of a mask: in float64, or for a user's class like the data it holds."""
        if self.is_proven:
            return torch.from_numpy(chosen.astype(np.float64))
        held = [*self.parameters(), *self.buffers(), *vars(self).values()]
        floats = [v for v in held if isinstance(v, Tensor) and v.is_floating_point()]
        return torch.from_numpy(chosen).to(floats[0] if floats else torch.zeros(()))

    def gradient_cost(self) -> float:
        """Roughly the nanoseconds that a gradient takes. Effort is counted, so that runs repeat."""
        return 10 * CALL_COST + self.n

    def __add__(self, other: Any) -> "Objective":
        if isinstance(other, int) and other == 0:  # where the built-in sum starts
            return self
        if not isinstance(other, Objective):
            return NotImplemented
        order = matching_order(other.item_labels, self.item_labels, "the second objective")
        return Sum([self, other if order is None else Reordered(other, order)], [1.0, 1.0])

    def __mul__(self, factor: Any) -> "Objective":
        if isinstance(factor, Tensor) and factor.requires_grad:
            raise TypeError("a factor cannot receive gradients; write factor * f(x)")
        return Sum([self], [number(factor, "the factor on an objective", at_least=0)])

    __radd__ = __add__
    __rmul__ = __mul__

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(objective_attributes(state))

    def extra_repr(self) -> str:
        return f"n={self.n}"

    def _evaluate(self, x: Tensor, batch: np.ndarray | None) -> Tensor:
        raise NotImplementedError("an Objective must define forward(x)")

    def _subset_value(self, chosen: np.ndarray) -> float:
        with torch.no_grad():
            return float(self(self.indicator(chosen)))

    def _slopes(self, chosen: np.ndarray) -> np.ndarray:
        with torch.enable_grad():
            x = self.indicator(chosen).requires_grad_()
            return to_numpy(torch.autograd.grad(self(x), x, retain_graph=True)[0])


def find_labels(objective: Objective, labels: Any, name: str) -> np.ndarray:
    return (objective.item_labels or Labels(np.arange(objective.n))).find(labels, name)


def read_items(objective: Objective, items: Any, name: str) -> np.ndarray:
    """A mask over the candidates, from positions, a mask, or labels that are not integers."""
    labels = objective.item_labels
    if is_pandas(items) and items.ndim == 1 and items.dtype.kind == "b":
        items = aligned(items, labels, name).to_numpy(bool)
    try:
        return as_mask(items, name, objective.n)
    except TypeError:
        if labels is None:
            raise
        return np.isin(np.arange(objective.n), labels.find(items, name))


class Composite(Objective):
    """An objective that is built from others, and has the traits that they all have."""

    def __init__(self, n: int, terms: list[Objective], used: list[Objective] | None = None) -> None:
        super().__init__(n)
        for trait in ("monotone", "rounding_keeps_value"):
            setattr(self, trait, all(getattr(t, trait) for t in (terms if used is None else used)))
        for trait in ("submodular", "is_proven", "is_concave"):
            setattr(self, trait, all(getattr(term, trait) for term in terms))
        self.is_sampled = any(term.is_sampled for term in terms)
        self.terms: Any = nn.ModuleList(terms)
        rows = {term.rows for term in terms} - {None}
        self.rows = rows.pop() if len(rows) == 1 else None

    def indicator(self, chosen: np.ndarray) -> Tensor:
        return min((term.indicator(chosen) for term in self.terms), key=Tensor.element_size)

    def gradient_cost(self) -> float:
        return sum(term.gradient_cost() for term in self.terms)

    @staticmethod
    def _call(term: Objective, x: Tensor, batch: np.ndarray | None) -> Tensor:
        return term(x) if batch is None or term.rows is None else term(x, batch)


class Sum(Composite):
    """A non-negative combination of objectives."""

    def __init__(self, terms: list[Objective], factors: list[float]) -> None:
        if len({term.n for term in terms}) > 1:
            sizes = " and ".join(str(term.n) for term in terms)
            raise ValueError(f"shape mismatch: cannot add objectives of {sizes} candidates")
        super().__init__(terms[0].n, terms, [t for t, factor in zip(terms, factors) if factor])
        self.factors, self.item_labels = factors, first_labels(*(t.item_labels for t in terms))

    def subset_state(self) -> SubsetState:
        return SumState([term.subset_state() for term in self.terms], self.factors)

    def as_table(self) -> Table | None:
        tables = [term.as_table() for term in self.terms]
        if any(table is None for table in tables):
            return None
        return Table.stack([table.scaled(factor) for table, factor in zip(tables, self.factors)])

    def _evaluate(self, x: Tensor, batch: np.ndarray | None) -> Tensor:
        pairs = zip(self.terms, self.factors)
        return torch.stack([factor * self._call(term, x, batch) for term, factor in pairs]).sum(0)

    def _subset_value(self, chosen: np.ndarray) -> float:
        return sum(factor * term.value(chosen) for term, factor in zip(self.terms, self.factors))


class Reordered(Composite):
    """An objective whose item j is the item `order[j]` of another."""

    def __init__(self, whole: Objective, order: np.ndarray) -> None:
        super().__init__(whole.n, [whole])
        self.order = order

    def subset_state(self) -> SubsetState:
        return ReorderedState(self.terms[0].subset_state(), self.order)

    def as_table(self) -> Table | None:
        table = self.terms[0].as_table()
        return None if table is None else table.of_items(self.order)

    def _evaluate(self, x: Tensor, batch: np.ndarray | None) -> Tensor:
        return self._call(self.terms[0], x[..., np.argsort(self.order)], batch)
