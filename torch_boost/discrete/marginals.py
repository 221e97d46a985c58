"""The marginals of a subset, computed only when they could matter."""

import numpy as np

from .._support.arrays import Array
from ..objectives import SubsetState

_UNKNOWN_AT_A_TIME = 16  # single evaluations of unknown gains; few, as they may run out


class Marginals:
    """For a state that keeps its own marginals current."""

    def __init__(self, state: SubsetState) -> None:
        self.state = state

    def bounds(self) -> Array:
        """For each item outside the subset, its gain or something more."""
        assert self.state.marginals is not None
        return self.state.marginals

    def exact(self, item: int) -> float:
        return self.bounds().item(item)

    def tighten(self, item: int, priority: Array, is_open: Array) -> bool:
        """Make the item's bound exact, with others that rank near it; False if it was already."""
        return False

    def flipped(self, item: int, change: float | None, is_added: bool) -> None:
        """The state's value has moved by `change`, if that is known."""


class LazyMarginals(Marginals):
    """For a submodular objective an old gain bounds the present one. Otherwise nothing does."""

    def __init__(self, state: SubsetState, n: int, submodular: bool, monotone: bool) -> None:
        super().__init__(state)
        self._submodular, self._monotone = submodular, monotone
        self._bounds, self._is_exact = np.full(n, np.inf), np.zeros(n, bool)
        self._alone = np.full(n, np.inf)  # the gains of single items
        self._size = 0  # of the subset

    def bounds(self) -> Array:
        return self._bounds

    def exact(self, item: int) -> float:
        if not self._is_exact[item]:
            self._ask(np.array([item]))
        return self._bounds.item(item)

    def tighten(self, item: int, priority: Array, is_open: Array) -> bool:
        if self._is_exact[item]:
            return False
        self._ask(self._batch_with(item, priority, is_open))
        return True

    def _batch_with(self, item: int, priority: Array, is_open: Array) -> Array:
        """The item, and those whose gains are likely to be needed next."""
        is_unknown, size = self._bounds[item] == np.inf, self.state.batch
        if size == 1 and not is_unknown:
            return np.array([item])
        inexact = np.flatnonzero(is_open & ~self._is_exact)
        if size == 1:
            unknown = inexact[self._bounds[inexact] == np.inf]
            return np.union1d(unknown[:_UNKNOWN_AT_A_TIME], [item])
        if is_unknown or len(inexact) <= size:
            return inexact
        scores = self._bounds[inexact] * priority[inexact]
        scores[scores > self._bounds[item] * priority[item]] = -np.inf  # those do not fit
        return np.append(inexact[np.argpartition(scores, -size)[-size:]], item)

    def flipped(self, item: int, change: float | None, is_added: bool) -> None:
        self._size += 1 if is_added else -1
        self._is_exact[:] = False
        if not self._submodular:
            self._bounds[:] = np.inf
        elif not is_added:
            # Without the item, another can gain at most what the item did on top of its own.
            slack = -change if change is not None and self._monotone else np.inf
            np.minimum(self._bounds + slack, self._alone, out=self._bounds)
        if change is None:
            self._bounds[item] = np.inf
        else:
            self._bounds[item] = change if is_added else -change
            self._is_exact[item] = True

    def _ask(self, items: Array) -> None:
        gains = np.asarray(self.state.gains(items), np.float64)
        if not np.isfinite(gains).all():
            raise ValueError(
                "objective is not finite (NaN or inf) on some subset; it must have a value on "
                "every one, including the empty one"
            )
        self._bounds[items], self._is_exact[items] = gains, True
        if self._size == 0:
            self._alone[items] = gains
