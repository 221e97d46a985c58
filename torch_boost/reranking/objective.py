"""What `rerank` maximizes: its constants, and relevance and novelty for one list in NumPy."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._support.arrays import LEAST_SQUARE, MOST_SQUARE, Array
from .._support.inputs import refuse

NOISE = 0.1  # the kernel is the cosine over this, so that a near copy adds little
COPY = 0.99  # above this cosine to a pick, a result is its copy
MASK_GAP = 500  # a drop of this many times the size of the scores above it starts the masks
LEAST_RELEVANCE = 1e-6  # the weight that it keeps at diversity=1, to break ties
# A gain is at most 1, so these put copies after all other results, and masked ones after those.
COPY_PENALTY, MASKED = 2.0, -4.0

# The most variance that a pick leaves its copy, with a margin for rounding.
_COPYS_VARIANCE = 1.01 + 1 / NOISE - (COPY / NOISE) ** 2 / (1 + 1 / NOISE)
# One product for the whole kernel is quicker if many of not too many results are picked.
_WHOLE_KERNEL_SHARE, _WHOLE_KERNEL_PICKS, _WHOLE_KERNEL_RESULTS = 1 / 12, 32, 4096
_FIRST_FACTOR_ROWS = 128  # it doubles when it is full


def relevance_of(scores: Array) -> tuple[Array, bool]:
    """From 0 to 1, and whether some scores are masks, such as −1e9, which do not set that scale."""
    values = scores.astype(np.float64)
    high, low = float(values.max()), float(values.min())
    if not high < np.inf:
        refuse(~(values < np.inf), "scores", "NaN or +inf")
    if high - low <= MASK_GAP * max(abs(high), 1) < np.inf:
        return (values - low) / (high - low or 1), False
    relevance = np.where(values > -np.inf, MASKED, -np.inf)
    if high > -np.inf:
        low = _least_real(np.unique(values[values > -np.inf])[::-1])
        relevance[values >= low] = (values[values >= low] - low) / (high - low or 1)
    return relevance, True


def _least_real(ranked: Array) -> float:
    """Of distinct scores from the best down, the last before the cliff that leads to the masks."""
    sizes = np.maximum(np.abs(ranked[:-1]), max(abs(ranked[0]), 1))
    is_cliff = np.r_[-np.diff(ranked / MASK_GAP) > sizes, True]
    if len(ranked) > 1:
        # One best score may stand far above real ones. Masks differ from those by lying together.
        last = ranked[1 + is_cliff[1:].argmax()]
        is_cliff[0] &= ranked[0] / MASK_GAP - ranked[1] / MASK_GAP > ranked[1] - last
    return float(ranked[is_cliff.argmax()])


class Directions(NamedTuple):
    """Rows, and one over their lengths or 0. Dividing them all would cost more than few picks."""

    vectors: Array
    inverse_lengths: Array

    @classmethod
    def of(cls, vectors: Array) -> "Directions":
        """The rows are rescaled only where their squares would leave the dtype's range."""
        if vectors.dtype == np.float16:
            vectors = vectors.astype(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.vecdot(vectors, vectors)
        if squares.min() > LEAST_SQUARE and squares.max() < MOST_SQUARE:
            return cls(vectors, squares**-0.5)
        refuse(~np.isfinite(vectors), "embeddings", "NaN or inf")
        sizes = np.abs(vectors).max(axis=1, keepdims=True, initial=0)
        vectors = vectors / np.where(sizes > 0, sizes, 1)
        return cls(vectors, np.vecdot(vectors, vectors).clip(1) ** -0.5 * (sizes[:, 0] > 0))


class Novelty(Protocol):
    """What each result would add to the picks so far, from 0 to a `weight` that it was given."""

    def gains(self) -> Array: ...
    def add(self, item: int) -> None: ...
    def is_copy(self, item: int, picks: list[int]) -> bool: ...


class _LogDet:
    """The gain in log det(I + cosines / noise), from a Cholesky factor with a row for each pick."""

    def __init__(self, directions: Directions, expected_picks: int, weight: float) -> None:
        vectors, inverse = directions
        self._vectors, self._inverse = vectors, inverse
        n, dtype = len(vectors), vectors.dtype
        self._factor = np.empty((min(expected_picks, _FIRST_FACTOR_ROWS), n), dtype)
        self._size = 0
        self._variances = (1 + (inverse > 0) / NOISE).astype(dtype)
        self._gains = np.empty(n, dtype)
        self._unit = weight / math.log1p(1 / NOISE)
        self._kernel = None
        has_many_picks = expected_picks > max(_WHOLE_KERNEL_SHARE * n, _WHOLE_KERNEL_PICKS)
        if has_many_picks and n <= _WHOLE_KERNEL_RESULTS:
            scaled = vectors * (inverse * NOISE**-0.5)[:, None]
            self._kernel = scaled @ scaled.T

    def gains(self) -> Array:
        gains = np.log(self._variances, out=self._gains)
        gains *= self._unit
        return gains

    def add(self, item: int) -> None:
        if self._size == len(self._factor):
            self._factor = np.concatenate([self._factor, self._factor])
        earlier, row = self._factor[: self._size], self._factor[self._size]
        vectors, variances = self._vectors, self._variances
        if self._kernel is None:
            np.dot(vectors, vectors[item] * (self._inverse.item(item) / NOISE), out=row)
            row *= self._inverse
        else:
            row[:] = self._kernel[item]
        row -= np.dot(earlier[:, item], earlier)
        row *= variances.item(item) ** -0.5
        variances -= row * row
        np.maximum(variances, 1.0, out=variances)
        self._size += 1

    def is_copy(self, item: int, picks: list[int]) -> bool:
        if self._variances.item(item) > _COPYS_VARIANCE or not picks:
            return False
        vectors, inverse = self._vectors, self._inverse
        return (vectors[picks] @ vectors[item] * inverse[picks]).max() * inverse[item] > COPY


class _Coverage:
    """The gain in Σᵢ max_{j∈S} cosineᵢⱼ."""

    def __init__(self, directions: Directions, expected_picks: int, weight: float) -> None:
        units = directions.vectors * directions.inverse_lengths[:, None]
        self._cosines = units @ units.T
        np.maximum(self._cosines, 0, out=self._cosines)
        self._served = np.zeros(len(units), units.dtype)  # each result's best cosine to a pick
        self._gains = self._cosines.sum(0).astype(np.float64)
        self._unit = weight / (self._gains.max() or 1)
        self._ones = np.ones(len(units), units.dtype)  # a product with them is a quicker sum

    def gains(self) -> Array:
        return self._gains * self._unit

    def add(self, item: int) -> None:
        """Only the results that the pick serves better change any gain."""
        (rows,) = (self._cosines[item] > self._served).nonzero()
        before, after = self._served[rows], self._cosines[item, rows]
        block = self._cosines.take(rows, 0)
        np.maximum(block, before[:, None], out=block)
        np.minimum(block, after[:, None], out=block)
        self._gains -= self._ones[: len(rows)] @ block - before.sum()
        self._served[rows] = after

    def is_copy(self, item: int, picks: list[int]) -> bool:
        return self._served.item(item) > COPY


METHODS: dict[str, Callable[[Directions, int, float], Novelty]] = {
    "log_det": _LogDet,
    "coverage": _Coverage,
}
