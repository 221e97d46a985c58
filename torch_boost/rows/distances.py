"""Where rows are placed, and the distances between them by matrix products on their device.

A distance is squared for the Euclidean kinds: "euclidean", "rbf" and, between unit rows, "cosine".
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._inputs import quotient, wide_dtype, without_autocast
from .._progress import tick
from ..objectives.distances import ZERO_ROW_HEIGHT, loses_digits

Array = np.ndarray
_BLOCK = 2**21  # entries, so that a block stays in the cache
_SINGLE_RANGE = 1e12  # sums of squares of such entries, and of their inverses, fit a float32


@dataclass
class Space:
    """Rows are centred, or for cosines put on the unit sphere, in the dtype of `centre`."""

    metric: str
    centre: Array

    @classmethod
    def around(cls, metric: str, sample: Array) -> "Space":
        # Single precision halves the time, which matters only with many columns.
        is_double = sample.dtype == np.float64 and sample.shape[1] <= 32
        centre = np.median(sample.astype(np.float64), axis=0)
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
        dtype = centre.dtype if rows.is_cpu or centre.itemsize == 4 else wide_dtype(rows.device)
        if self.metric == "jaccard":
            return (rows != 0).to(dtype)
        rows = rows.to(torch.promote_types(rows.dtype, dtype))
        if self.metric == "precomputed":
            return rows.to(dtype)
        if self.metric != "cosine":
            return (rows - centre.to(dtype).to(rows.device)).to(dtype)
        rows = quotient(rows, rows.abs().amax(1, keepdim=True))
        lengths = rows.norm(dim=1, keepdim=True)
        return torch.cat([quotient(rows, lengths), ZERO_ROW_HEIGHT * (lengths == 0)], 1).to(dtype)


def from_numpy(raw: Array) -> Tensor:
    dtype = np.float32 if np.can_cast(raw.dtype, np.float32) else np.float64
    return torch.from_numpy(np.require(raw, dtype, ["C", "W"]))


def host(values: Tensor) -> Array:
    return values.cpu().numpy()


def beside(values: Array, points: Tensor) -> Tensor:
    """An array as a tensor that can index `points`, or be combined with them."""
    tensor = torch.from_numpy(np.ascontiguousarray(values))
    return (tensor.to(points.dtype) if tensor.is_floating_point() else tensor).to(points.device)


def take(points: Tensor, at: Array | slice) -> Tensor:
    return points[at] if isinstance(at, slice) else points.index_select(0, beside(at, points))


def squares(points: Tensor) -> Tensor:
    return points.square().sum(1)


def blocks(
    points: Tensor, targets: Tensor, metric: str = "euclidean"
) -> Iterator[tuple[slice, Tensor, Tensor | float]]:
    """For a few points at a time: a matrix, and what each of its rows lacks to be the distances.

    With "precomputed", a point is its row of distances, followed by its own position.
    """
    step, lengths = max(_BLOCK // max(len(targets), 1), 64), squares(targets)
    for first in range(0, len(points), step):
        tick()
        block, rest = points[first : first + step], 0.0
        with without_autocast(points.device):
            if metric == "manhattan":
                found = torch.cdist(block, targets, p=1)
            elif metric == "precomputed":
                found = block[:, targets[:, -1].long()]
            elif metric == "jaccard":
                shared = block @ targets.T
                either = (squares(block)[:, None] + lengths).sub_(shared)
                found = shared.neg_().add_(either).div_(either.clamp_min_(1e-30))
            else:
                found, rest = torch.addmm(lengths, block, targets.T, alpha=-2), squares(block)  # type: ignore[assignment]
        yield slice(first, first + len(block)), found, rest


def between(points: Tensor, targets: Tensor, metric: str) -> Array:
    """The whole matrix of distances."""
    matrix = np.empty((len(points), len(targets)), f"f{points.element_size()}")
    for at, found, rest in blocks(points, targets, metric):
        matrix[at] = host(found.T.add_(rest).T.clamp_min_(0))
    return matrix


def nearest(
    points: Tensor, targets: Tensor, count: int = 1, metric: str = "euclidean"
) -> tuple[Array, Array]:
    """Each point's `count` nearest targets, in no order, and their distances."""
    count = min(count, len(targets))
    owners = np.empty((len(points), count), np.int32)
    least = np.empty(owners.shape, f"f{points.element_size()}")
    for at, found, rest in blocks(points, targets, metric):
        if count == 1 and found.is_cpu:  # NumPy's is several times as fast
            places = torch.from_numpy(found.numpy().argmin(1))[:, None]
        else:
            places = found.topk(count, largest=False, sorted=False).indices
        owners[at], least[at] = host(places), host(found.gather(1, places).T.add_(rest).T)
    return owners, least.clip(0, out=least)


def paired(points: Tensor, targets: Tensor, metric: str) -> Array:
    """Each point's distance to the target in its own row, free of a product's cancellation."""
    if metric == "precomputed":
        return host(points.gather(1, targets[:, -1:].long())[:, 0])
    gaps = (points - targets).abs_().sum(1) if metric == "manhattan" else squares(points - targets)
    if metric == "jaccard":
        gaps = quotient(gaps, gaps + (points * targets).sum(1))
    return host(gaps)


def fingerprints(points: Tensor) -> Array:
    """A 64-bit hash of each row."""
    bits = (points + 0.0).contiguous().view(torch.int32).long()  # adding 0 turns −0 into 0
    factors = np.random.default_rng(0).integers(2**62, size=bits.shape[1]) | 1
    return host(bits.bitwise_xor_(bits >> 16).mul_(beside(factors, points)).sum(1))
