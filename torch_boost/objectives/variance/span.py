"""A least-squares fit whose columns are added and removed one at a time.

Q is an orthonormal basis of the members' columns of Z, in the order in which they came. It is never
formed. Adding a column is a step of Cholesky's method, and removing one is a sweep of rotations.
Both are stable, where updating an inverse of ZᵀZ would not survive a collinear member.
"""

import math

import numpy as np

from ..._support.arrays import Array
from ..._support.jit import borrowing, helper
from .regression import Regression

_FIRST_ROOM = 24  # for members; it doubles when it is full
_ROWS_WORTH_A_GRAM = 1 / 16  # this share of the rows of ZᵀZ, one at a time, costs as much as all
_REMEMBERED_ENTRIES = 2**24  # of ZᵀZ, as a search returns to the same columns
_NOTHING_LEFT = 1e-20  # of what is explained; a squared covariance that the least ridge may leave
_CALL_WORK, _ENTRY_WORK = 4_000, 0.4  # in nanoseconds
PRODUCT_WORK = 0.05  # nanoseconds for each product within a matrix product


class Span:
    """The arrays for members have room for more than the first `size`.

    Attributes:
        explained: ‖QᵀY‖².
        variances: for each column, the square of its part outside the span.
        covariances: (targets) × (columns), between the parts outside the span.
        squares: the sum of each column's squared covariances.
        members: their columns.
        factor: QᵀZ. Its members' columns form an upper triangle.
        root: the transposed inverse of that triangle, so Q = Z_S·rootᵀ.
        fitted: QᵀY.
        weights: the fit, (members) × (targets).
    """

    def __init__(self, regression: Regression) -> None:
        self.regression, self.least_ridge = regression, regression.least_ridge
        self.work = 0.0
        self._gram_rows: dict[int, Array] = {}
        self._first_covariances = regression.covariances()
        self.covariances = np.empty_like(self._first_covariances)
        count, width = self.covariances.shape
        self.variances, self.squares = np.empty(width), np.empty(width)
        self.members, self.root = np.empty(0, np.int64), np.empty((0, 0))
        self.factor = np.empty((0, width))
        self.fitted, self.weights = np.empty((0, count)), np.empty((0, count))
        self.clear()

    def clear(self) -> None:
        self.size, self.explained = 0, 0.0
        self.variances[:] = 1 + self.least_ridge
        self.covariances[:] = self._first_covariances
        np.einsum("ij,ij->j", self.covariances, self.covariances, out=self.squares)

    def add(self, column: int) -> Array:
        """Returns the row that `factor` has gained."""
        k = self.size
        if k == len(self.members):
            self._grow(max(2 * k, _FIRST_ROOM))
        self.members[k], self.weights[k] = column, 0.0
        self.factor[k] = self._gram_row(column)
        _append(k, self.least_ridge, self.covariances, *self._of_members())
        self.size += 1
        return self._account_for(k, 1.0)

    def remove(self, column: int) -> Array:
        """Returns the row that `factor` has lost."""
        self.size -= 1
        _move_to_end(column, self.size, self.weights, *self._of_members())
        return self._account_for(self.size, -1.0)

    def is_large_and_complete(self) -> bool:
        """Whether no column covaries with what is left of the targets, so that none can gain."""
        return self.size > _FIRST_ROOM and self.squares.max() <= _NOTHING_LEFT * self.explained

    def _of_members(self) -> tuple[Array, Array, Array, Array]:
        return self.members, self.factor, self.root, self.fitted

    def _account_for(self, last: int, sign: float) -> Array:
        """Q's last direction has come (sign 1), or goes (−1)."""
        row = self.factor[last]
        self.explained += sign * _project_out(
            sign,
            row,
            self.root[last, : last + 1],
            self.fitted[last],
            self.variances,
            self.covariances,
            self.squares,
            self.weights,
        )
        count, width = self.covariances.shape
        self.work += _CALL_WORK + _ENTRY_WORK * (last + count) * (last + width)
        return row

    def _gram_row(self, column: int) -> Array:
        if column not in self._gram_rows:
            count, width = len(self._gram_rows), len(self.variances)
            if count > _ROWS_WORTH_A_GRAM * width:
                self.regression = self.regression.with_gram()
            if count * width > _REMEMBERED_ENTRIES:
                self._gram_rows.clear()
            self._gram_rows[column] = self.regression.gram_rows(column)
            self.work += self.regression.row_work
        return self._gram_rows[column]

    def _grow(self, room: int) -> None:
        count, width = self.covariances.shape
        self.members = np.resize(self.members, room)
        self.factor = _enlarged(self.factor, room, width)
        self.root = _enlarged(self.root, room, room)
        self.fitted = _enlarged(self.fitted, room, count)
        self.weights = _enlarged(self.weights, room, count)


def _enlarged(matrix: Array, height: int, width: int) -> Array:
    larger = np.zeros((height, width))
    larger[: len(matrix), : matrix.shape[1]] = matrix
    return larger


@borrowing
def _append(
    k: int,
    least_ridge: float,
    covariances: Array,
    members: Array,
    factor: Array,
    root: Array,
    fitted: Array,
) -> None:
    """Write the rows k for the member k. That of `factor` comes in as its row of ZᵀZ."""
    column, new_factor, new_root = members[k], factor[k], root[k]
    new_factor[column] = 1 + least_ridge
    for place in range(k):
        root[k, place] = root[place, k] = 0.0
    root[k, k] = 1.0

    # Take out the column's part along each earlier direction.
    for place in range(k):
        add_multiple(new_factor, -factor[place, column], factor[place])
        add_multiple(new_root[: place + 1], -factor[place, column], root[place])

    # Scale what is left to length 1.
    length = math.sqrt(max(new_factor[column], least_ridge))
    for j in range(len(new_factor)):
        new_factor[j] /= length
    new_factor[column] = length
    for place in range(k):
        new_factor[members[place]] = 0.0
    for place in range(k + 1):
        new_root[place] /= length
    for target in range(len(covariances)):
        fitted[k, target] = covariances[target, column] / length


@borrowing
def _move_to_end(
    column: int,
    last: int,
    weights: Array,
    members: Array,
    factor: Array,
    root: Array,
    fitted: Array,
) -> None:
    """Let each later member pass this one, and turn Q so that the triangle stays one."""
    first = 0
    while members[first] != column:
        first += 1
    for place in range(first, last):
        later = members[place + 1]
        members[place], members[place + 1] = later, column
        length = math.hypot(factor[place, later], factor[place + 1, later])
        cos, sin = factor[place, later] / length, factor[place + 1, later] / length
        _rotate(factor[place], factor[place + 1], cos, sin)
        _rotate(root[place, : place + 2], root[place + 1, : place + 2], cos, sin)
        _rotate(fitted[place], fitted[place + 1], cos, sin)
        _swap(weights[place], weights[place + 1])
    for place in range(first, last + 1):
        _move_first_to_end(root[place, first : last + 1])


@borrowing
def _project_out(
    sign: float,
    factor_row: Array,
    root_row: Array,
    fitted_row: Array,
    variances: Array,
    covariances: Array,
    squares: Array,
    weights: Array,
) -> float:
    """Take a direction out of all that is left, or put it back. Returns what it explains."""
    for j in range(len(variances)):
        variances[j] -= sign * factor_row[j] ** 2
        squares[j] = 0.0
    explained = 0.0
    for target in range(len(covariances)):
        explained += fitted_row[target] ** 2
        along, left = sign * fitted_row[target], covariances[target]
        for j in range(len(left)):
            left[j] -= along * factor_row[j]
            squares[j] += left[j] ** 2
    for place in range(len(root_row)):
        add_multiple(weights[place], sign * root_row[place], fitted_row)
    return explained


@helper
def add_multiple(vector: Array, times: float, other: Array) -> None:
    for j in range(len(vector)):
        vector[j] += times * other[j]


@helper
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@helper
def _swap(first: Array, second: Array) -> None:
    for j in range(len(first)):
        first[j], second[j] = second[j], first[j]


@helper
def _move_first_to_end(vector: Array) -> None:
    first = vector[0]
    for j in range(len(vector) - 1):
        vector[j] = vector[j + 1]
    vector[-1] = first


@helper
def _rotate(first: Array, second: Array, cos: float, sin: float) -> None:
    for j in range(len(first)):
        first[j], second[j] = cos * first[j] + sin * second[j], cos * second[j] - sin * first[j]
