"""The subset state of explained variance, where each item is a group of columns."""

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import borrowing, reduction
from ..state import CALL_COST, SwapPricing
from .regression import Regression
from .span import PRODUCT_WORK, Span, add_multiple, dot

_LOOP_WORK = 0.5  # nanoseconds for a product in a short loop
_BLOCK_WORK = 4  # nanoseconds for each entry of the blocks


class GroupSubset(SwapPricing):
    """`groups` has each item's columns.

    For each group it keeps a *block*: the covariances of its columns' parts outside the span.
    """

    marginals: Array

    def __init__(self, regression: Regression, groups: list[Array]) -> None:
        self.span, self._groups = Span(regression), groups
        sizes = np.array([len(group) for group in groups])
        # The groups' columns lie end to end, and so do their blocks.
        self._columns, self._starts = np.concatenate(groups), np.r_[0, sizes.cumsum()]
        self._first_blocks = np.concatenate([_block(regression, group) for group in groups])
        self._blocks = self._first_blocks.copy()
        self._members: list[int] = []  # in the order of their columns in the span
        self.marginals = np.empty(len(groups))
        products = sizes**2 @ (sizes + len(self.span.covariances))
        self._gains_work = CALL_COST + _LOOP_WORK * products + _BLOCK_WORK * len(self._blocks)
        self._finish()

    def add(self, item: int) -> None:
        self._members.append(item)
        self._add_columns(item)
        self._finish()

    def remove(self, item: int) -> None:
        self._members.remove(item)
        for column in self._groups[item][::-1].tolist():
            self._shift(self._blocks, 1.0, self.span.remove(column))
        self._finish()

    def recompute(self) -> None:
        self.span.clear()
        self._blocks[:] = self._first_blocks
        for item in self._members:
            self._add_columns(item)
        self._finish()

    def pricing_work(self, size: int) -> float:
        k = self.span.size
        count, width = self.span.covariances.shape
        for_each_column = PRODUCT_WORK * width * (k + count) + _LOOP_WORK * len(self._blocks)
        return size * self._gains_work + k * for_each_column

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        span = self.span
        lengths = np.linalg.norm(self._directions, axis=1, keepdims=True)
        along = (self._directions / lengths) @ span.factor[: span.size]
        fitted = self._parts / lengths
        owners = np.repeat(self._members, np.diff(self._starts)[self._members])
        for member, gains in zip(members.tolist(), overlaps):
            # The columns and the targets get back their parts along the member's directions.
            lost, blocks = owners == member, self._blocks.copy()
            for row in along[lost]:
                self._shift(blocks, 1.0, row)
            self._write_gains(blocks, span.covariances + np.dot(fitted[lost].T, along[lost]), gains)
        overlaps -= self.marginals

    def _add_columns(self, item: int) -> None:
        for column in self._groups[item].tolist():
            self._shift(self._blocks, -1.0, self.span.add(column))

    def _shift(self, blocks: Array, sign: float, along: Array) -> None:
        _add_products(self._starts, along[self._columns], sign, blocks)

    def _write_gains(self, blocks: Array, covariances: Array, gains: Array) -> None:
        """This overwrites `blocks`."""
        by_column = np.ascontiguousarray(covariances.T[self._columns])
        _eliminate(self._starts, blocks, by_column, self.span.least_ridge, gains)

    def _finish(self) -> None:
        span, k = self.span, self.span.size
        self._write_gains(self._blocks.copy(), span.covariances, self.marginals)
        # Without a member the span loses some directions, which in Q are its columns of the root.
        # The targets' parts along those, times their lengths, are its weights.
        self._directions, self._parts = span.root[:k, :k].T.copy(), span.weights[:k].copy()
        members = np.array(self._members, np.int64)
        _orthogonalize(self._starts, members, self._directions, self._parts, self.marginals)
        span.work += self._gains_work + _LOOP_WORK * k**3 / max(len(members), 1)
        self.value, self.work = span.explained, span.work


def _block(regression: Regression, columns: Array) -> Array:
    block = regression.gram_block(columns)
    np.fill_diagonal(block, 1 + regression.least_ridge)
    return block.ravel()


@borrowing
def _add_products(starts: Array, along: Array, sign: float, blocks: Array) -> None:
    """Add to each block the outer product of its group's entries of `along`."""
    entry = 0
    for group in range(len(starts) - 1):
        own = along[starts[group] : starts[group + 1]]
        for a in range(len(own)):
            add_multiple(blocks[entry : entry + len(own)], sign * own[a], own)
            entry += len(own)


@reduction
def _eliminate(
    starts: Array, blocks: Array, covariances: Array, least_ridge: float, gains: Array
) -> None:
    """A group gains what its columns do in turn, each with the earlier ones taken out of it."""
    corner = 0
    for group in range(len(gains)):
        first, size = starts[group], starts[group + 1] - starts[group]
        gains[group] = 0.0
        for a in range(size):
            row, own = blocks[corner + a * size :], covariances[first + a]
            variance = max(row[a], least_ridge)
            gains[group] += dot(own, own) / variance
            for b in range(a + 1, size):
                later_row = blocks[corner + b * size :]
                add_multiple(later_row[b:size], -row[b] / variance, row[b:size])
                add_multiple(covariances[first + b], -row[b] / variance, own)
        corner += size * size


@reduction
def _orthogonalize(
    starts: Array, members: Array, directions: Array, parts: Array, losses: Array
) -> None:
    """Gram-Schmidt within each member, which loses the targets' parts along its directions."""
    first = 0
    for group in members:
        end = first + starts[group + 1] - starts[group]
        losses[group] = 0.0
        for a in range(first, end):
            square = dot(directions[a], directions[a])
            losses[group] += dot(parts[a], parts[a]) / square
            for b in range(a + 1, end):
                share = dot(directions[a], directions[b]) / square
                add_multiple(directions[b], -share, directions[a])
                add_multiple(parts[b], -share, parts[a])
        first = end
