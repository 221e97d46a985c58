"""What every objective offers."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._legacy import objective_attributes
from .._support.arrays import Array, ArrayLike, is_half, to_numpy
from .._support.indexing import entries_at
from .._support.inputs import (
    as_indices,
    as_mask,
    as_positions,
    as_tensor,
    fixed_number,
    integer,
)
from .._support.labels import Labels, aligned, first_labels, handed_out, matching_order
from .._support.shapes import Argument, require_one_batch, sizes
from .._support.torch_modes import is_eager, without_autocast
from .combined import ReorderedState, SumState
from .state import CALL_COST, Differentiated, Evaluated, SubsetState
from .table import Table

_GRADIENT_CALLS = 10  # a gradient's fixed cost is about that of so many calls
GRADIENT_COST = _GRADIENT_CALLS * CALL_COST
Minibatch: TypeAlias = Array | Tensor | None  # rows' positions; a tensor if they cannot be read


class Objective(nn.Module):
    """A utility as a torch module: a function of x in [0, 1]ⁿ that is a set function at 0/1 points.

    Objectives add and scale, as in `f + 0.5 * g`. To write your own, call
    `super().__init__(n, ...)` and define `forward(x)`. To speed up `select`, also define
    `subset_state()`, or `marginal_gains(subset, items)`: the gain of adding each of `items` to
    `subset`, where both are arrays of positions.

    Args:
        n: the number of items.
        monotone: more of any item never lowers the value.
        submodular: the set function has diminishing returns. This is taken on trust. It turns on
            lazy greedy and, if f is monotone, the upper bound of `select`.
        rounding_keeps_value: f is a multilinear extension, so random rounding keeps f(x) in
            expectation.

    Attributes:
        rows: the number of data rows that f sums over, or None if it takes no minibatches.
        item_labels: the items' names, if the data had any.

    Examples:
        >>> import torch, torch_boost as tb
        >>> class Root(tb.Objective):
        ...     def forward(self, x):
        ...         return (x.sum(-1) + 1).sqrt()
        >>> Root(5, submodular=True).value([0, 2, 4])
        2.0

    A problem for each example:
        The data of most built-in objectives may have leading dimensions, written `...` in their
        shapes. Those broadcast between all arguments and x, and each example gets the value and
        gradients that it would get alone. Such a batch must be dense. `select`, `maximize`,
        `check_objective` and `value` take one problem, and refuse a batch.

        `mask` is true or 1 for the real items, like an `attention_mask` and unlike torch's
        `key_padding_mask`. The padding's data and x are ignored, even if they are NaN, and get a
        gradient of 0. `served_mask` does the same for the rows of the matrix.

    Data that is trained:
        Gradients reach data that requires grad, and the objective follows it as it is trained, also
        by a fused optimizer. For that it keeps a copy to compare with. A matrix, `weights`, `h` or
        `scores` that is an `nn.Parameter` belongs to the objective; no other data is in its
        `state_dict()`.

        `from_features`, `given` and `query` derive a new matrix once, so with those, build the
        objective in each pass. `alpha`, `eta` and `noise` are constants.
    """

    submodular = is_proven = gains_can_grow = is_concave = is_sampled = False
    item_labels: Labels | None = None
    batched_arguments: tuple[Argument, ...] = ()
    marginal_gains: Callable[[Array, Array], ArrayLike] | None = None

    def __init__(
        self,
        n: int,
        *,
        monotone: bool = True,
        submodular: bool = False,
        rounding_keeps_value: bool = False,
    ) -> None:
        super().__init__()
        self.n = n if torch.compiler.is_compiling() else integer(n, "n")  # there it may vary
        self.monotone = bool(monotone)
        self.submodular = bool(submodular) or self.submodular  # a subclass may state it
        self.rounding_keeps_value = rounding_keeps_value
        self.rows: int | None = None

    def forward(self, x: ArrayLike, batch: ArrayLike = None) -> Tensor:
        """`f(x)`: the value at a point, with a gradient.

        Args:
            x: of shape (..., n), with entries from 0 to 1.
            batch: the positions of some data rows, or a mask of them. The value is then an unbiased
                estimate from those rows.

        Returns:
            A tensor of shape (...), in x's dtype.

        Raises:
            ValueError: x has the wrong shape, or f is no sum over rows and gets a `batch`.
        """
        x = as_tensor(x if isinstance(x, Tensor) else aligned(x, self.item_labels, "x", -1), "x")
        self._check_shape(sizes(x))
        if batch is not None:
            batch = self._read_minibatch(batch)
        point = self._without_padding(x.float() if is_half(x) else x)
        with without_autocast(x.device):  # a sum over many rows has no digits to spare
            return self._evaluate(point, batch).to(x.dtype)

    def value(self, indices: ArrayLike) -> float:
        """The value of a subset, given as positions, a mask, or labels that are not integers."""
        require_one_problem(self, "value", "call the objective on rows of 0 and 1")
        return self._subset_value(read_items(self, indices, "indices"))

    def positions(self, labels: ArrayLike) -> Array:
        """The positions of the items with these node ids or index labels."""
        return handed_out(find_labels(self, labels, "labels"))

    def subset_state(self) -> SubsetState:
        """A new, empty `SubsetState`, for `select` to add to and remove from.

        The default one calls `forward`, or `marginal_gains` if there is one.
        """
        if self.rounding_keeps_value and self.marginal_gains is None:
            return Differentiated(self.n, self._subset_value, self._slopes, self.gradient_cost())
        return Evaluated(self.n, self._subset_value, self.marginal_gains, 2 * CALL_COST)

    def as_table(self) -> Table | None:
        """The set function as a `Table`, if it has that form, for which there is a tight bound."""
        return None

    def bound_for_size(self, size: int, work: float) -> float:
        """No `size` items are worth more. It may take `work` nanoseconds to find a good bound."""
        return math.inf

    def indicator(self, chosen: Array) -> Tensor:
        """The 0/1 point of a mask: in float64, or for a user's class like the data it holds."""
        if self.is_proven:
            return torch.from_numpy(chosen.astype(np.float64))
        held = [*self.parameters(), *self.buffers(), *vars(self).values()]
        floats = [v for v in held if isinstance(v, Tensor) and v.is_floating_point()]
        return torch.from_numpy(chosen).to(floats[0] if floats else torch.zeros(()))

    def padded_items(self) -> Array:
        """For one problem: true for the candidates that are only padding."""
        return np.zeros(self.n, bool)

    def gradient_cost(self) -> float:
        """Roughly the nanoseconds that a gradient takes. Effort is counted, so that runs repeat."""
        return GRADIENT_COST + self.n

    def __add__(self, other: object) -> "Objective":
        if isinstance(other, int) and other == 0:  # where the built-in sum starts
            return self
        if not isinstance(other, Objective):
            return NotImplemented
        order = matching_order(other.item_labels, self.item_labels, "the second objective")
        return Sum([self, other if order is None else Reordered(other, order)], [1.0, 1.0])

    def __mul__(self, factor: float | Tensor) -> "Objective":
        if isinstance(factor, Tensor) and factor.requires_grad:
            raise TypeError("a factor cannot receive gradients; write factor * f(x)")
        return Sum([self], [fixed_number(factor, "the factor on an objective", at_least=0)])

    __radd__ = __add__
    __rmul__ = __mul__

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(objective_attributes(state))

    def extra_repr(self) -> str:
        return f"n={self.n}"

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        batched = self.batched_arguments
        if shape[-1:] != (self.n,):
            data = f", as {batched[0].name} has shape {batched[0].shape}" if batched else ""
            raise ValueError(
                f"shape mismatch: x has shape {shape}, but there are {self.n} items{data}"
            )
        if batched:
            require_one_batch(*batched, Argument("x", shape, 1))

    def _read_minibatch(self, batch: ArrayLike) -> Minibatch:
        if self.rows is None:
            raise ValueError(
                f"batch: {type(self).__name__} is not a sum over data rows; call it with x alone"
            )
        if torch.compiler.is_dynamo_compiling() and isinstance(batch, (list, np.ndarray)):
            batch = torch.as_tensor(batch)
        if isinstance(batch, Tensor) and not self._may_read(batch):
            return _unread_positions(batch)
        positions = as_indices(batch, "batch", self.rows)
        if positions.size == 0:
            raise ValueError("batch is empty")
        return positions

    def _may_read(self, tensor: Tensor) -> bool:
        """Whether to look at its values. A batch is part of a model, which waits for no device."""
        return is_eager() and (tensor.is_cpu or not self.batched_arguments)

    def _without_padding(self, per_item: Tensor) -> Tensor:
        """With 0 for the candidates that are padding."""
        return per_item

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        raise NotImplementedError("an Objective must define forward(x)")

    def _subset_value(self, chosen: Array) -> float:
        with torch.no_grad():
            return float(self(self.indicator(chosen)))

    def _slopes(self, chosen: Array) -> Array:
        with torch.enable_grad():
            x = self.indicator(chosen).requires_grad_()
            return to_numpy(torch.autograd.grad(self(x), x, retain_graph=True)[0])


def _unread_positions(batch: Tensor) -> Tensor:
    """A minibatch's rows, checked as far as that needs none of its values."""
    if batch.ndim != 1 or batch.is_floating_point():
        raise TypeError("batch must be a vector of integers, or a boolean mask")
    if batch.dtype == torch.bool:
        return batch.nonzero()[:, 0]
    if sizes(batch) == (0,):
        raise ValueError("batch is empty")
    return batch.long()


def require_one_problem(objective: object, what: str, advice: str) -> None:
    if isinstance(objective, Objective) and objective.batched_arguments:
        name, shape, _ = objective.batched_arguments[0]
        raise ValueError(
            f"{what} takes one problem, but the objective holds a batch of them, as {name} has "
            f"shape {shape}; build an objective from each example's data, or {advice}"
        )


def find_labels(objective: Objective, labels: ArrayLike, name: str) -> Array:
    return (objective.item_labels or Labels(np.arange(objective.n))).find(labels, name)


def read_positions(objective: Objective, items: ArrayLike, name: str) -> Array:
    """From positions, a mask, or labels that are not integers; in the order given."""
    return as_positions(items, name, objective.n, objective.item_labels, "f.positions(labels)")


def read_items(objective: Objective, items: ArrayLike, name: str) -> Array:
    """The same, as a mask over the candidates."""
    return as_mask(read_positions(objective, items, name), name, objective.n)


class Composite(Objective):
    """An objective that is built from others, and has the traits that they all have.

    Args:
        used: the terms that have any effect on the value, if not all do.
    """

    def __init__(self, n: int, terms: list[Objective], used: list[Objective] | None = None) -> None:
        super().__init__(n)
        used = terms if used is None else used
        self.monotone = all(term.monotone for term in used)
        self.rounding_keeps_value = all(term.rounding_keeps_value for term in used)
        self.submodular = all(term.submodular for term in terms)
        self.is_proven = all(term.is_proven for term in terms)
        self.gains_can_grow = any(term.gains_can_grow for term in terms)
        self.is_concave = all(term.is_concave for term in terms)
        self.is_sampled = any(term.is_sampled for term in terms)
        self.terms = cast(Sequence[Objective], nn.ModuleList(terms))
        rows = [term.rows for term in terms if term.rows is not None]
        self.rows = rows[0] if rows and all(count == rows[0] for count in rows) else None
        self.batched_arguments = tuple(data for term in terms for data in term.batched_arguments)
        require_one_batch(*self.batched_arguments)

    def indicator(self, chosen: Array) -> Tensor:
        return min((term.indicator(chosen) for term in self.terms), key=Tensor.element_size)

    def gradient_cost(self) -> float:
        return sum(term.gradient_cost() for term in self.terms)

    @staticmethod
    def _call(term: Objective, x: Tensor, batch: Minibatch) -> Tensor:
        return term(x) if batch is None or term.rows is None else term(x, batch)


class Sum(Composite):
    """A non-negative combination of objectives."""

    def __init__(self, terms: list[Objective], factors: list[float]) -> None:
        if any(term.n != terms[0].n for term in terms):
            counts = " and ".join(str(term.n) for term in terms)
            raise ValueError(f"shape mismatch: cannot add objectives of {counts} items")
        super().__init__(terms[0].n, terms, [t for t, factor in zip(terms, factors) if factor])
        self.factors = factors
        self.item_labels = first_labels(*(term.item_labels for term in terms))

    def subset_state(self) -> SubsetState:
        return SumState([term.subset_state() for term in self.terms], self.factors)

    def as_table(self) -> Table | None:
        tables = []
        for term, factor in zip(self.terms, self.factors):
            table = term.as_table()
            if table is None:
                return None
            tables.append(table.scaled(factor))
        return Table.stack(tables)

    def padded_items(self) -> Array:
        return np.all([term.padded_items() for term in self.terms], axis=0)

    def bound_for_size(self, size: int, work: float) -> float:
        pairs = zip(self.terms, self.factors)
        return sum(factor * term.bound_for_size(size, work) for term, factor in pairs if factor)

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        pairs = zip(self.terms, self.factors)
        values = [factor * self._call(term, x, batch) for term, factor in pairs]
        return torch.stack(torch.broadcast_tensors(*values)).sum(0)

    def _subset_value(self, chosen: Array) -> float:
        return sum(factor * term.value(chosen) for term, factor in zip(self.terms, self.factors))


class Reordered(Composite):
    """An objective whose item j is the item `order[j]` of another."""

    def __init__(self, whole: Objective, order: Array) -> None:
        super().__init__(whole.n, [whole])
        self.order = order

    def subset_state(self) -> SubsetState:
        return ReorderedState(self.terms[0].subset_state(), self.order)

    def as_table(self) -> Table | None:
        table = self.terms[0].as_table()
        return None if table is None else table.of_items(self.order)

    def padded_items(self) -> Array:
        return self.terms[0].padded_items()[self.order]

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        places = torch.as_tensor(np.argsort(self.order), device=x.device)
        return self._call(self.terms[0], entries_at(x, places), batch)
