"""The subset state of explained variance, where each item is a group of very many columns.

`groups.py` takes the columns in one at a time, and keeps every marginal current. Here a whole group
is one step of Cholesky's method, in matrix products, and is taken only when a value is asked for.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..._support.arrays import Array
from ..state import CALL_COST, SubsetState
from .regression import Regression
from .span import PRODUCT_WORK


class _Remainder(NamedTuple):
    """The independent columns of a group, as far as they lie outside the span."""

    columns: Array
    root: Array  # the lower triangle whose square is their Gram matrix
    fitted: Array  # the targets along the directions that they would add

    @property
    def explained(self) -> float:
        return float(np.vdot(self.fitted, self.fitted))


class WideGroupSubset(SubsetState):
    """`groups` has each item's columns. The factor and the fit are those of `span.py`."""

    def __init__(self, regression: Regression, groups: list[Array]) -> None:
        self._regression, self._groups = regression, groups
        self._covariances = regression.covariances().T
        self._members: list[int] = []
        self._spanned: list[int] = []  # the item that each row of the next two belongs to
        self._factor = np.empty((0, len(self._covariances)))
        self._fitted = np.empty((0, self._covariances.shape[1]))
        self._known: dict[frozenset[int], float] = {frozenset(): 0.0}
        self.batch = len(groups)

    @property
    def value(self) -> float:  # type: ignore[override]
        return self._value_of(self._members)

    def add(self, item: int) -> None:
        self._members.append(item)

    def remove(self, item: int) -> None:
        self._members.remove(item)

    def gains(self, items: Array) -> Array:
        gains = []
        for item in items.tolist():
            others = [member for member in self._members if member != item]
            gains.append(self._value_of([*others, item]) - self._value_of(others))
        return np.array(gains)

    def _value_of(self, items: list[int]) -> float:
        key = frozenset(items)
        self.work += CALL_COST
        if key not in self._known:
            self._span(items[:-1])
            spanned = float(np.vdot(self._fitted, self._fitted))
            self._known[key] = spanned + self._remainder(items[-1]).explained
        return self._known[key]

    def _span(self, items: list[int]) -> None:
        """Keep the rows up to the first of another item, and add those that are missing."""
        kept = np.logical_and.accumulate(np.isin(self._spanned, items)).sum()
        del self._spanned[kept:]
        self._factor, self._fitted = self._factor[:kept], self._fitted[:kept]
        for item in items:
            if item not in self._spanned:
                self._extend(item)

    def _extend(self, item: int) -> None:
        columns, root, fitted = self._remainder(item)
        if not len(columns):
            return
        outside = self._regression.gram_rows(columns) - self._factor[:, columns].T @ self._factor
        self._factor = np.vstack([self._factor, solve_triangular(root, outside, lower=True)])
        self._fitted = np.vstack([self._fitted, fitted])
        self._spanned += [item] * len(columns)
        self.work += PRODUCT_WORK * len(columns) * self._factor.size

    def _remainder(self, item: int) -> _Remainder:
        columns, least = self._groups[item], self._regression.least_ridge
        inside, block = self._factor[:, columns], self._regression.gram_block(columns)
        np.fill_diagonal(block, 1)
        root, pivots, rank, _ = lapack.dpstrf(block - inside.T @ inside, tol=least, lower=True)
        rank = rank if root[0, 0] ** 2 > least else 0  # LAPACK takes any first pivot above 0
        order, root = pivots[:rank] - 1, root[:rank, :rank]
        covariances = self._covariances[columns] - inside.T @ self._fitted
        self.work += PRODUCT_WORK * block.size * (len(inside) + len(block))
        fitted = solve_triangular(root, covariances[order], lower=True)
        return _Remainder(columns[order], root, fitted)
