"""The subset state of explained variance, where each item is one column."""

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import borrowing, reduction
from ..state import CALL_COST, SwapPricing
from .regression import Regression
from .span import PRODUCT_WORK, Span, dot

_SWAP_WORK = 3  # nanoseconds to price one swap


class ColumnSubset(SwapPricing):
    marginals: Array

    def __init__(self, regression: Regression) -> None:
        self.span = Span(regression)
        self.marginals = np.empty(len(self.span.variances))
        self._finish()

    def add(self, item: int) -> None:
        self.span.add(item)
        self._finish()

    def remove(self, item: int) -> None:
        self.span.remove(item)
        self._finish()

    def recompute(self) -> None:
        span = self.span
        members = span.members[: span.size].tolist()
        span.clear()
        for column in members:
            span.add(column)
        self._finish()

    def pricing_work(self, size: int) -> float:
        count, width = self.span.covariances.shape
        return CALL_COST + size * width * (_SWAP_WORK + PRODUCT_WORK * (self.span.size + count))

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        span, k = self.span, self.span.size
        places = (span.members[:k] == members[:, None]).argmax(axis=1)
        # Without a member the span loses one direction, which in Q is its column of the root.
        directions = span.root[:k, places].T
        lengths = np.sqrt(np.einsum("ij,ij->i", directions, directions))[:, None]
        along = (directions / lengths) @ span.factor[:k]
        np.dot(span.weights[places] / lengths, span.covariances, out=overlaps)
        outside = span.variances, span.squares, span.least_ridge
        _finish_overlaps(members, along, *outside, self.marginals, overlaps)

    def _finish(self) -> None:
        span = self.span
        inside = span.members[: span.size], span.root, span.weights
        _write_marginals(*inside, span.variances, span.squares, span.least_ridge, self.marginals)
        self.value, self.work = span.explained, span.work


@reduction
def _write_marginals(
    members: Array,
    root: Array,
    weights: Array,
    variances: Array,
    squares: Array,
    least_ridge: float,
    marginals: Array,
) -> None:
    for j in range(len(marginals)):
        marginals[j] = squares[j] / max(variances[j], least_ridge)
    inverse_diagonal = np.zeros(len(members))  # of the members' Gram matrix
    for row in range(len(members)):
        for place in range(row + 1):
            inverse_diagonal[place] += root[row, place] ** 2
    for place in range(len(members)):
        marginals[members[place]] = dot(weights[place], weights[place]) / inverse_diagonal[place]


@borrowing
def _finish_overlaps(
    members: Array,
    along: Array,
    variances: Array,
    squares: Array,
    least_ridge: float,
    marginals: Array,
    overlaps: Array,
) -> None:
    """Each column gets back its part `along` a member's direction, as the targets get theirs.

    `overlaps` comes in as the products of the targets' part with the column's covariances.
    """
    for place in range(len(members)):
        loss, parts, row = marginals[members[place]], along[place], overlaps[place]
        for j in range(len(marginals)):
            square = squares[j] + 2 * parts[j] * row[j] + parts[j] ** 2 * loss
            row[j] = square / (max(variances[j], least_ridge) + parts[j] ** 2) - marginals[j]
