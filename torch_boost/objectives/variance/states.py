"""The subset states of explained variance, whose items are single columns or groups of them."""

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import borrowing, helper, kernel, reduction
from ..state import CALL_COST, SubsetState, SwapPricing
from .regression import Regression
from .span import Span, add_multiple

# In nanoseconds: a product within a matrix product, one in a short loop, and a quotient.
_PRODUCT_WORK, _LOOP_WORK, _QUOTIENT_WORK = 0.05, 1.0, 1.5


class ColumnSubset(SwapPricing):
    marginals: Array

    def __init__(self, regression: Regression) -> None:
        self._span = Span(regression)
        self.marginals = np.empty(len(self._span.variances))
        self._finish()

    def add(self, item: int) -> None:
        self._span.add(item)
        self._finish()

    def remove(self, item: int) -> None:
        self._span.remove(item)
        self._finish()

    def recompute(self) -> None:
        span = self._span
        members = span.members[: span.size].tolist()
        span.clear()
        for column in members:
            span.add(column)
        self._finish()

    def pricing_work(self, size: int) -> float:
        count, width = self._span.covariances.shape
        return CALL_COST + size * width * (_QUOTIENT_WORK + _PRODUCT_WORK * (size + count))

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        span, k = self._span, self._span.size
        places = (span.members[:k] == members[:, None]).argmax(axis=1)
        # Without a member the span loses one direction, which is its column of the root.
        directions = span.root[:k, places].T
        lengths = np.sqrt(np.einsum("ij,ij->i", directions, directions))[:, None]
        along = (directions / lengths) @ span.factor[:k]
        np.matmul(span.weights[places] / lengths, span.covariances, out=overlaps)
        _finish_overlaps(
            members, along, span.variances, span.squares, span.floor, self.marginals, overlaps
        )

    def _finish(self) -> None:
        span = self._span
        members = span.members[: span.size]
        _write_marginals(
            members,
            span.root,
            span.weights,
            span.variances,
            span.squares,
            span.floor,
            self.marginals,
        )
        self.value, self.work = span.explained, span.work


class GroupSubset(SubsetState):
    """`groups` has each item's columns.

    For each group it keeps a block: the covariances of its columns' parts outside the span.
    """

    marginals: Array

    def __init__(self, regression: Regression, groups: list[Array]) -> None:
        self._span, self._groups = Span(regression), groups
        sizes = np.array([len(group) for group in groups])
        self._columns, self._starts = np.concatenate(groups), np.r_[0, sizes.cumsum()]
        # The blocks lie end to end. Each entry belongs to a pair of columns.
        self._firsts = np.concatenate([np.repeat(group, len(group)) for group in groups])
        self._seconds = np.concatenate([np.tile(group, len(group)) for group in groups])
        self._whole = np.concatenate([regression.gram_block(group).ravel() for group in groups])
        self._whole[self._firsts == self._seconds] = 1 + regression.floor
        self._blocks = self._whole.copy()
        self._members: list[int] = []  # in the order of their columns in the span
        count = len(self._span.covariances)
        self._gains_work = CALL_COST + _LOOP_WORK * float(sizes**2 @ (sizes + count))
        self.marginals = np.empty(len(groups))
        self._finish()

    def add(self, item: int) -> None:
        self._members.append(item)
        self._add_columns(item)
        self._finish()

    def remove(self, item: int) -> None:
        self._members.remove(item)
        for column in self._groups[item][::-1].tolist():
            row = self._span.remove(column)
            self._blocks += row[self._firsts] * row[self._seconds]
        self._finish()

    def recompute(self) -> None:
        self._span.clear()
        self._blocks[:] = self._whole
        for item in self._members:
            self._add_columns(item)
        self._finish()

    def _add_columns(self, item: int) -> None:
        for column in self._groups[item].tolist():
            row = self._span.add(column)
            self._blocks -= row[self._firsts] * row[self._seconds]

    def _finish(self) -> None:
        span, k = self._span, self._span.size
        _write_group_gains(
            self._starts, self._columns, self._blocks, span.covariances, span.floor, self.marginals
        )
        members = np.array(self._members, np.int64)
        directions, weights = span.root[:k, :k].T.copy(), span.weights[:k].copy()
        _write_group_losses(self._starts, members, directions, weights, self.marginals)
        span.work += self._gains_work
        self.value, self.work = span.explained, span.work


@reduction
def _write_marginals(
    members: Array,
    root: Array,
    weights: Array,
    variances: Array,
    squares: Array,
    floor: float,
    marginals: Array,
) -> None:
    for j in range(len(marginals)):
        marginals[j] = squares[j] / max(variances[j], floor)
    for place in range(len(members)):
        size = length = 0.0
        for target in range(weights.shape[1]):
            size += weights[place, target] ** 2
        for row in range(place, len(members)):
            length += root[row, place] ** 2
        marginals[members[place]] = size / length


@borrowing
def _finish_overlaps(
    members: Array,
    along: Array,
    variances: Array,
    squares: Array,
    floor: float,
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
            row[j] = square / (max(variances[j], floor) + parts[j] ** 2) - marginals[j]


@kernel
def _write_group_gains(
    starts: Array, columns: Array, blocks: Array, covariances: Array, floor: float, marginals: Array
) -> None:
    """A group gains what its columns do in turn, each with the earlier ones taken out of it."""
    remaining = blocks.copy()
    left = np.empty((len(columns), len(covariances)))
    for target in range(len(covariances)):
        for place in range(len(columns)):
            left[place, target] = covariances[target, columns[place]]
    corner = 0
    for group in range(len(marginals)):
        first, size = starts[group], starts[group + 1] - starts[group]
        marginals[group] = 0.0
        for a in range(size):
            row = corner + a * size
            variance = max(remaining[row + a], floor)
            marginals[group] += _dot(left[first + a], left[first + a]) / variance
            for b in range(a + 1, size):
                share = remaining[row + b] / variance
                add_multiple(left[first + b], -share, left[first + a])
                for c in range(b, size):
                    remaining[corner + b * size + c] -= share * remaining[row + c]
        corner += size * size


@borrowing
def _write_group_losses(
    starts: Array, members: Array, directions: Array, weights: Array, marginals: Array
) -> None:
    """A member loses the targets' part along its columns' `directions`, once they are orthogonal.

    That part is the weights, over the directions' lengths. Both arrays are overwritten.
    """
    first = 0
    for group in members:
        end = first + starts[group + 1] - starts[group]
        marginals[group] = 0.0
        for a in range(first, end):
            square = _dot(directions[a], directions[a])
            marginals[group] += _dot(weights[a], weights[a]) / square
            for b in range(a + 1, end):
                share = _dot(directions[a], directions[b]) / square
                add_multiple(directions[b], -share, directions[a])
                add_multiple(weights[b], -share, weights[a])
        first = end


@helper
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total
