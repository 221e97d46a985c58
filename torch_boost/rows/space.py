"""Where rows are placed, as the points between which `distances` measures."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, on_host, to_device_of, wide_dtype
from .._support.inputs import SEEDS
from ..distances.metrics import unit_rows, with_zero_rows_apart
from ..distances.pairwise import loses_digits

_SINGLE_RANGE = 1e12  # sums of squares of such entries, and of their inverses, fit a float32
_FEW_COLUMNS = 32  # single precision halves the time, which matters only with more


@dataclass
class Space:
    """Rows are centred, or for cosines put on the unit sphere, in the dtype of `centre`."""

    metric: str
    centre: Array

    @classmethod
    def around(cls, metric: str, sample: Array) -> "Space":
        centre = np.median(sample.astype(np.float64), axis=0)
        is_double = sample.dtype == np.float64 and sample.shape[1] <= _FEW_COLUMNS
        is_double |= metric == "precomputed" or np.abs(centre).max() > _SINGLE_RANGE
        return cls(metric, centre if is_double else centre.astype(np.float32))

    def fitted(self, sample: Array, largest: float) -> "Space":
        """This space, in double precision if rows like these, with entries up to that, need it."""
        if self.centre.dtype == np.float64 or largest == 0 or self.metric == "jaccard":
            return self
        wide = Space(self.metric, self.centre.astype(np.float64))
        is_in_range = 1 / _SINGLE_RANGE < largest < _SINGLE_RANGE
        return self if is_in_range and not loses_digits(wide.place(sample), torch.float32) else wide

    @property
    def has_means(self) -> bool:
        """Whether the row nearest a cluster's mean is its best representative."""
        return self.metric in ("euclidean", "cosine")

    def place(self, raw: Array | Tensor) -> Tensor:
        rows = raw if isinstance(raw, Tensor) else from_numpy(raw)
        centre = torch.from_numpy(self.centre)
        dtype = wide_dtype(rows.device) if centre.dtype == torch.float64 else centre.dtype
        if self.metric == "jaccard":
            return (rows != 0).to(dtype)
        rows = rows.to(torch.promote_types(rows.dtype, dtype))
        if self.metric == "precomputed":
            return rows.to(dtype)
        if self.metric == "cosine":
            return with_zero_rows_apart(unit_rows(rows)).to(dtype)
        return (rows - centre.to(dtype).to(rows.device)).to(dtype)


def from_numpy(raw: Array) -> Tensor:
    """In float32 if that holds every value of the dtype, and otherwise in float64."""
    dtype = np.float32 if np.can_cast(raw.dtype, np.float32) else np.float64
    return torch.from_numpy(np.require(raw, dtype, ["C", "W"]))


def fingerprints(points: Tensor) -> Array:
    """A 64-bit hash of each row."""
    words = (points + 0.0).contiguous().view(torch.int32).long()  # adding 0 turns −0 into 0
    words ^= words >> 16  # round numbers differ only in their high bits
    odd_factors = np.random.default_rng(0).integers(SEEDS, size=words.shape[1]) | 1
    return on_host(words.mul_(to_device_of(odd_factors, points)).sum(1))
