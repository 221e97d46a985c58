"""A subset that an objective keeps track of while `select` adds and removes items."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from .._support.arrays import Array
from .._support.inputs import as_array

CALL_COST = 20_000  # nanoseconds for a Python call that runs a few array operations
BATCHES = 100  # where gains come in batches, one has at least this part of the items
_LEAST_BATCH = 16  # of a user's `marginal_gains`
_REMEMBERED = 2**16  # values, which is some MB
_ITEMS_PER_VALUE = 1000  # a key of so many bits takes as much memory as a value's entry


class SubsetState(ABC):
    """A subset S and its value, which `select` changes one item at a time.

    For the most speed, return your own from `Objective.subset_state`. It starts as the empty set.
    Define `add`, `remove`, and either `marginals` or `gains`.

    Attributes:
        value: f(S), less the constant `offset`. Keep it current.
        marginals: f(S + j) − f(S − j) for every j, of shape (n,), if you keep them current.
            Otherwise None, and the search asks for `gains`, lazily if the objective is submodular.
        batch: how many `gains` are worth asking for at a time.
        work: optional. Add the nanoseconds that each call takes, so that `effort` means the same as
            for the built-in objectives. It is counted and not timed, so that runs repeat.

    Examples:
        >>> import torch_boost as tb
        >>> state = tb.Coverage([[1, 1], [0, 1]]).subset_state()
        >>> state.add(0)
        >>> print(state.value, state.marginals)
        1.0 [1. 1.]
    """

    value: float = 0.0
    offset: float = 0.0
    marginals: Array | None = None
    batch: int = 1
    work: float = 0.0

    @abstractmethod
    def add(self, item: int) -> None:
        """Put the item at this position into S."""

    @abstractmethod
    def remove(self, item: int) -> None:
        """Take the item at this position out of S."""

    def gains(self, items: Array) -> Array:
        """f(S + j) − f(S − j) for these items, which may be in S or not."""
        if self.marginals is None:
            raise NotImplementedError("a SubsetState must keep `marginals` or define `gains`")
        return self.marginals[items]

    def recompute(self) -> None:  # noqa: B027
        """Clear the rounding errors that the updates have gathered."""

    def limit_evaluations(self, most: float) -> None:  # noqa: B027
        """Raise `OutOfEvaluations` rather than call a user's function more often than this."""


class SwapPricing(SubsetState):
    """A state that can price all swaps of a member for another item at once, for tabu search.

    A swap changes the value by the item's marginal, less the member's, plus their *overlap*.
    """

    @abstractmethod
    def pricing_work(self, size: int) -> float:
        """The nanoseconds that `write_overlaps` takes for `size` members; inf if it is no use."""

    @abstractmethod
    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        """For each of `members` and each item outside S: what more it gains without the member."""


class OutOfEvaluations(Exception):
    """The search has to stop, and keep what it has."""


class Evaluated(SubsetState):
    """For an objective that offers only values, and perhaps the gains of adding items.

    Args:
        function: maps a mask to its value.
        adding: maps a subset's indices and some other items to their gains.
        cost: of a call, in nanoseconds.
    """

    def __init__(
        self,
        n: int,
        function: Callable[[Array], float],
        adding: Callable[[Array, Array], Sequence[float]] | None = None,
        cost: float = CALL_COST,
    ) -> None:
        self._function, self._adding, self._cost = function, adding, cost
        self._chosen = np.zeros(n, bool)
        self._key = 0  # the subset, with a bit for each item
        self._known: dict[int, float] = {}  # values, by key
        self._calls, self._most_calls = 0, math.inf
        self.batch = 1 if adding is None else max(_LEAST_BATCH, n // BATCHES)

    @property
    def value(self) -> float:  # type: ignore[override]
        return self._after_flipping(None)

    def add(self, item: int) -> None:
        self._chosen[item] ^= True
        self._key ^= 1 << int(item)

    remove = add

    def gains(self, items: Array) -> Array:
        is_in = self._chosen[items]
        if self._adding is None:
            changes = np.array([self._after_flipping(j) for j in items.tolist()]) - self.value
            return np.where(is_in, -changes, changes)
        gains, subset = np.empty(len(items)), np.flatnonzero(self._chosen)
        if not is_in.all():
            gains[~is_in] = self._ask(subset, items[~is_in])
        for at in np.flatnonzero(is_in):
            gains[at : at + 1] = self._ask(subset[subset != items[at]], items[at : at + 1])
        return gains

    def limit_evaluations(self, most: float) -> None:
        self._most_calls = most

    def _count(self) -> None:
        if self._calls >= self._most_calls:
            raise OutOfEvaluations
        self._calls += 1
        self.work += self._cost

    def _ask(self, subset: Array, items: Array) -> Array:
        assert self._adding is not None
        self._count()
        gains = as_array(self._adding(subset, items), "the answer of marginal_gains")
        if gains.shape != items.shape:
            raise ValueError(f"marginal_gains gave shape {gains.shape} for {len(items)} items")
        return gains

    def _after_flipping(self, item: int | None) -> float:
        """The value with `item` added or removed, or for None as it is."""
        key = self._key if item is None else self._key ^ (1 << item)
        if key not in self._known:
            self._count()
            subset = self._chosen.copy()
            if item is not None:
                subset[item] ^= True
            if len(self._known) * (1 + len(subset) // _ITEMS_PER_VALUE) >= _REMEMBERED:
                self._known = {k: v for k, v in self._known.items() if k == self._key}
            self._known[key] = self._function(subset)
        return self._known[key]


class Differentiated(Evaluated):
    """For a multilinear objective, whose gradient at a subset holds all its marginals."""

    def __init__(
        self,
        n: int,
        function: Callable[[Array], float],
        gradient: Callable[[Array], Array],
        cost: float,
    ) -> None:
        super().__init__(n, function, cost=cost)
        self.batch = n
        self._gradient = gradient
        self._slopes = np.zeros(n)
        self._slopes_key: int | None = None  # the subset that they are for

    def gains(self, items: Array) -> Array:
        if self._slopes_key != self._key:
            self._count()
            self._slopes = self._gradient(self._chosen.copy())
            self._slopes_key = self._key
        return self._slopes[items]
