"""Least squares on subsets of the columns, from the rows or from Gram matrices.

Z is X, centred, with each column scaled so that ZᵀZ + the ridges has ones on its diagonal. So the
columns' units do not matter. Y is the targets, centred.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Array, Sparse
from ..._support.inputs import refuse

# ZᵀZ is rounded, so wherever it is inverted this is added to its diagonal. Constant and collinear
# columns then need no cases of their own.
_LEAST_RIDGE = 1e-12
_MOST_ROUNDING = 1e-3  # relative; a Gram matrix that is further off is wrong
_RIDGE_MARGIN = 10  # the least ridge is this many times one that has proved enough
_NOT_A_GRAM = (
    "xx is not positive semidefinite. Sum up the products in float64, and leave the centring to "
    "count, x_sum and y_sum"
)
_LEAST_SINGULAR_VALUE = 1e-7  # of Z; a direction with less is taken for rounding
_CONSTANT_BELOW = 1e-15  # a column's deviation over its mean; that is its last digit
_SUM_ROUNDINGS = 16  # that a user's sum of squares may have gathered
_STREAMED_WORK, _SPARSE_WORK = 0.25, 1.5  # nanoseconds for an entry, in a product with a vector


class Units(NamedTuple):
    """Z = (X − x_mean)·scales. A constant column has the scale 0, and the ridge 1."""

    x_mean: Array
    y_mean: Array
    scales: Array
    ridges: Array

    @classmethod
    def of(
        cls, x_mean: Array, y_mean: Array, squares: Array, noise: Array, ridge: float
    ) -> "Units":
        """A column is constant if its centred sum of `squares` is no more than its `noise`."""
        refuse(~np.isfinite(squares), "X", "a column whose sum of squares is not finite")
        varies = squares > noise
        diagonal = np.where(varies, squares + ridge, 1)
        ridges = np.where(varies, ridge / diagonal, 1)
        return cls(x_mean, y_mean, varies / np.sqrt(diagonal), ridges)

    @classmethod
    def of_products(
        cls, xx: Array, x_mean: Array, y_mean: Array, count: int, precision: float, ridge: float
    ) -> "Units":
        """From XᵀX, once it is centred. That leaves a constant column its rounding errors."""
        squares, of_means = xx.diagonal(), count * x_mean**2
        if squares.min() < -_MOST_ROUNDING * (squares + of_means).max():
            raise ValueError(_NOT_A_GRAM)
        noise = max(_SUM_ROUNDINGS * precision, _LEAST_RIDGE) * of_means
        return cls.of(x_mean, y_mean, squares, noise, ridge)


class Fit(NamedTuple):
    weights: Array  # for Z's columns: (columns) × (targets)
    explained: float


class Regression(ABC):
    """What the search and the final fit ask of the data.

    Attributes:
        total: ‖Y‖², or None if that is unknown.
        least_ridge: what the diagonal of ZᵀZ needs, for that to be safely positive definite.
        row_work: the nanoseconds that one of `gram_rows` takes.
    """

    units: Units
    total: float | None
    least_ridge: float = _LEAST_RIDGE
    row_work: float = 0.0

    @abstractmethod
    def gram_rows(self, columns: Array | int) -> Array:
        """These rows of ZᵀZ, or that one."""

    @abstractmethod
    def gram_block(self, columns: Array) -> Array:
        """ZᵀZ among these columns."""

    @abstractmethod
    def covariances(self) -> Array:
        """YᵀZ. Its rows may be rotated, which changes no explained variance."""

    @abstractmethod
    def fit(self, columns: Array) -> Fit:
        """Of several fits that are equally good, the one with the shortest weights."""

    def target_gram(self) -> Array | None:
        """YᵀY or YYᵀ, where the search needs it anyway."""
        return None

    def with_gram(self) -> "Regression":
        """The same from ZᵀZ, unless that would be larger than X."""
        return self


class FromGrams(Regression):
    """From the centred products `xx` and `xy`. They are one array if the targets are X."""

    def __init__(self, units: Units, xx: Array, xy: Array, total: float | None) -> None:
        self.units, self.total = units, total
        self._gram = xx * np.outer(units.scales, units.scales)
        self._xy, self._are_targets_x = xy, xy is xx

    def allow_for_rounding(self) -> None:
        """Raise the least ridge for products that were rounded more coarsely, as in float32."""
        refuse(abs(self._gram - self._gram.T) > _MOST_ROUNDING, "xx", "an asymmetric entry")
        self._gram = (self._gram + self._gram.T) / 2
        while not _is_definite(self._gram, self.units.ridges + self.least_ridge / _RIDGE_MARGIN):
            self.least_ridge *= _RIDGE_MARGIN
            if self.least_ridge > _MOST_ROUNDING:
                raise ValueError(_NOT_A_GRAM)

    def gram_rows(self, columns: Array | int) -> Array:
        return self._gram[columns]

    def gram_block(self, columns: Array) -> Array:
        return self._gram[np.ix_(columns, columns)]

    def covariances(self) -> Array:
        return np.ascontiguousarray(self._xy.T) * self.units.scales

    def fit(self, columns: Array) -> Fit:
        block = self.gram_block(columns) + np.diag(self.units.ridges[columns])
        variances, directions = np.linalg.eigh(block)
        is_real = variances > self.least_ridge
        whitening = directions[:, is_real] / np.sqrt(variances[is_real])
        fitted = (whitening.T * self.units.scales[columns]) @ self._xy[columns]
        return Fit(whitening @ fitted, float(np.vdot(fitted, fitted)))

    def target_gram(self) -> Array | None:
        return self._xy if self._are_targets_x else None


class FromRows(Regression):
    """For a dense X, whose Gram matrix is not formed. `y` is None if the targets are X."""

    total: float

    def __init__(self, X: Array, y: Array | None, intercept: bool, ridge: float) -> None:
        self._X, x_mean = _centred(X, intercept)
        self.targets, y_mean = (self._X, x_mean) if y is None else _centred(y, intercept)
        squares = np.einsum("ij,ij->j", self._X, self._X)
        self._measure(x_mean, y_mean, squares, ridge)
        self.row_work, self._has_room_for_gram = _STREAMED_WORK * X.size, len(X) >= X.shape[1]

    def gram_rows(self, columns: Array | int) -> Array:
        rows = self._times_z(self._z(np.atleast_1d(columns)).T)
        return rows if np.ndim(columns) else rows[0]

    def gram_block(self, columns: Array) -> Array:
        z = self._z(columns)
        return z.T @ z

    def covariances(self) -> Array:
        targets, gram = self.targets, self.target_gram()
        if gram is not None:  # as few targets as there are rows can have the same YYᵀ
            variances, directions = np.linalg.eigh(gram)
            targets = directions * np.sqrt(variances.clip(0))
        return self._times_z(targets.T)

    def fit(self, columns: Array) -> Fit:
        """By the singular values of Z, which keep twice the digits of ZᵀZ."""
        # In these units every ridge is 1, or if there is none, the least singular value is.
        stretch = self.units.ridges[columns].clip(_LEAST_SINGULAR_VALUE**2) ** -0.5
        left, sizes, right = np.linalg.svd(self._z(columns) * stretch, full_matrices=False)
        shares = sizes**2 / (sizes**2 + 1) if self._has_ridge else sizes > 1
        along = left.T @ self.targets
        inverses = shares / np.where(shares > 0, sizes, 1)
        weights = (stretch[:, None] * right.T * inverses) @ along
        return Fit(weights, float(shares @ np.einsum("ij,ij->i", along, along)))

    def target_gram(self) -> Array | None:
        return self._among_rows if self.targets.shape[1] > len(self.targets) else None

    def with_gram(self) -> Regression:
        return self._grams if self._has_room_for_gram else self

    @cached_property
    def _grams(self) -> FromGrams:
        xx = self._X.T @ self._X
        xy = xx if self.targets is self._X else self._X.T @ self.targets
        return FromGrams(self.units, xx, xy, self.total)

    @cached_property
    def _among_rows(self) -> Array:
        return self.targets @ self.targets.T

    def _measure(self, x_mean: Array, y_mean: Array, squares: Array, ridge: float) -> None:
        with np.errstate(over="ignore"):
            noise = len(self.targets) * (_CONSTANT_BELOW * x_mean) ** 2
        self.units = Units.of(x_mean, y_mean, squares, noise, ridge)
        self.total = float(np.einsum("ij,ij->", self.targets, self.targets))
        self._has_ridge = ridge > 0
        if not math.isfinite(self.total):
            raise ValueError("y has a sum of squares that is not finite")

    def _z(self, columns: Array) -> Array:
        return self._X[:, columns] * self.units.scales[columns]

    def _times_z(self, vectors: Array) -> Array:
        products = vectors @ self._X
        products *= self.units.scales
        return products


class FromSparseRows(FromRows):
    """X is never centred as a whole, which would make it dense."""

    def __init__(self, X: Sparse, y: Array, intercept: bool, ridge: float) -> None:
        count, width = X.shape
        self._by_column = X.tocsc()
        self.targets, y_mean = _centred(y, intercept)
        zeros, x_mean = count - np.diff(self._by_column.indptr), np.zeros(width)
        if intercept:
            x_mean = X.sum(axis=0) / count
            # What that sum's rounding has left would make a constant column seem to vary.
            left = np.bincount(X.indices, X.data - x_mean[X.indices], width) - zeros * x_mean
            x_mean += left / count
        stored = np.bincount(X.indices, (X.data - x_mean[X.indices]) ** 2, width)
        self._measure(x_mean, y_mean, stored + zeros * x_mean**2, ridge)
        self.row_work, self._has_room_for_gram = _SPARSE_WORK * (X.nnz + count + width), False

    def _z(self, columns: Array) -> Array:
        centred = self._by_column[:, columns].toarray() - self.units.x_mean[columns]
        return centred * self.units.scales[columns]

    def _times_z(self, vectors: Array) -> Array:
        of_means = np.outer(vectors.sum(axis=1), self.units.x_mean)
        return np.ascontiguousarray(vectors @ self._by_column - of_means) * self.units.scales


def _centred(matrix: Array, intercept: bool) -> tuple[Array, Array]:
    """The matrix in float64, less its columns' means; and those, or 0 without an intercept."""
    if not intercept:
        return np.asarray(matrix, np.float64), np.zeros(matrix.shape[1])
    # Taking a row off first is exact for a constant column, and keeps the digits under an offset.
    centred = np.subtract(matrix, matrix[0], dtype=np.float64)
    rest = centred.mean(axis=0)
    centred -= rest
    return centred, matrix[0] + rest


def _is_definite(gram: Array, added: Array) -> bool:
    try:
        np.linalg.cholesky(gram + np.diag(added))
    except np.linalg.LinAlgError:
        return False
    return True
