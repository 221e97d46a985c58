"""Where rows are placed, as the points between which `distances` measures.

Placing loses no digits, and depends on the rows' values but not on their dtype.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import (
    Array,
    Matrix,
    Points,
    as_torch,
    on_host,
    to_device_of,
    wide_dtype,
    working_dtype,
)
from .._support.inputs import SEEDS, as_data
from ..distances.metrics import unit_rows, with_zero_rows_apart

_SINGLE_RANGE = 1e12  # sums of squares of such entries, and of their inverses, fit a float32


class Ranges(NamedTuple):
    """The least and the greatest entry of each column, and whether float32 holds all entries."""

    low: Array
    high: Array
    is_single: bool

    @classmethod
    def of(cls, rows: Tensor) -> "Ranges":
        low, high = (on_host(side).astype(np.float64) for side in (rows.amin(0), rows.amax(0)))
        return cls(low, high, rows.dtype == torch.float32 or bool((rows.float() == rows).all()))

    @classmethod
    def join(cls, parts: list["Ranges"]) -> "Ranges":
        lows, highs, are_single = zip(*parts)
        return cls(np.min(lows, axis=0), np.max(highs, axis=0), all(are_single))

    @property
    def largest(self) -> float:
        return float(np.maximum(-self.low, self.high).max())


@dataclass
class Space:
    """Rows lose the offset `centre`, or for cosines go on the unit sphere, in that one's dtype."""

    metric: str
    centre: Array

    @classmethod
    def around(cls, metric: str, ranges: Ranges) -> "Space":
        """A column that is further from 0 than it is wide moves up to 0, which is exact."""
        offsets = np.clip(0, ranges.low, ranges.high)
        is_far = np.abs(offsets) > ranges.high - ranges.low
        centre = np.where(is_far & (metric not in ("cosine", "jaccard")), offsets, 0)
        wide = cls(metric, centre)
        return cls(metric, centre.astype(np.float32)) if wide._single_holds(ranges) else wide

    def fitted(self, ranges: Ranges) -> "Space":
        """This space, in double precision if further rows with those ranges need it."""
        if self._single_holds(ranges):
            return self
        return Space(self.metric, self.centre.astype(np.float64))

    def _single_holds(self, ranges: Ranges) -> bool:
        """Whether float32 is as exact for the placed rows as their own values are."""
        if self.metric == "jaccard":
            return True
        is_in_range = ranges.largest == 0 or 1 / _SINGLE_RANGE < ranges.largest < _SINGLE_RANGE
        no_entry_grows = np.array_equal(
            self.centre, self.centre.clip(ranges.high.clip(max=0), ranges.low.clip(0))
        )
        return ranges.is_single and is_in_range and no_entry_grows

    @property
    def has_means(self) -> bool:
        """Whether the row nearest a cluster's mean is its best representative."""
        return self.metric in ("euclidean", "cosine")

    def place(self, raw: Matrix | Tensor) -> Points:
        if sp.issparse(raw):
            return _place_sparse(raw, self.metric)
        rows = as_exact_tensor(raw)
        if self.metric == "precomputed":
            return rows
        centre = torch.from_numpy(self.centre)
        dtype = wide_dtype(rows.device) if centre.dtype == torch.float64 else centre.dtype
        if self.metric == "jaccard":
            return (rows != 0).to(dtype)
        if self.metric == "cosine":
            return with_zero_rows_apart(unit_rows(rows.to(dtype)))
        rows = rows.to(torch.promote_types(rows.dtype, dtype))
        return (rows - centre.to(dtype).to(rows.device)).to(dtype)


def _place_sparse(rows: Points, metric: str) -> Points:
    """They stay where they are, as an offset would fill them."""
    from sklearn.preprocessing import normalize

    if metric == "jaccard":
        return (rows != 0) * 1.0
    if metric == "cosine":
        return with_zero_rows_apart(sp.csr_array(normalize(rows)) if rows.shape[0] else rows)
    return rows


def as_exact_tensor(raw: Array | Tensor) -> Tensor:
    """In float32 if that holds every value of the dtype, and otherwise in float64."""
    if isinstance(raw, Tensor):
        rows = as_data(raw, "X")
        return rows.to(working_dtype(rows))
    dtype = np.float32 if np.can_cast(raw.dtype, np.float32) else np.float64
    return as_torch(raw.astype(dtype, copy=False))


def fingerprints(points: Points) -> Array:
    """A 64-bit hash of each row."""
    rng = np.random.default_rng(0)
    if not isinstance(points, Tensor):
        of_entries = fingerprints(as_torch(points.data[:, None]))
        odd_factors = rng.integers(SEEDS, size=points.shape[1]) | 1
        totals = np.r_[0, (of_entries * odd_factors[points.indices]).cumsum()]
        return np.diff(totals[points.indptr])
    words = (points + 0.0).contiguous().view(torch.int32).long()  # adding 0 turns −0 into 0
    words ^= words >> 16  # round numbers differ only in their high bits
    odd_factors = rng.integers(SEEDS, size=words.shape[1]) | 1
    return on_host(words.mul_(to_device_of(odd_factors, points)).sum(1))
