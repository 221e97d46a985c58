"""Feature matrices, and the distances between their rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._inputs import (
    as_csr,
    as_tensor,
    is_sparse,
    like,
    quotient,
    refuse,
    refuse_entries,
    shape_of,
    to_numpy,
    without_autocast,
    working_dtype,
)
from .._labels import aligned, labels_of

# A zero row has no direction. This, in one more column, puts it at distance 2 from all unit rows.
ZERO_ROW_HEIGHT = 3**0.5
_DENSIFY_UP_TO = 2**25
_SAMPLE = 64
_SEARCH_BLOCK = 2**25  # pairs between two returns to Python, where Ctrl-C is heard


def read_features(metric: str, **matrices: Any) -> dict[str, Any]:
    """Tensors with the first one's columns, or CSR matrices if tensors would be too large.

    They are float64 on the CPU. For cosines, rows have length 1.
    """
    if isinstance(held := matrices.get("given"), list | tuple) and not held:
        del matrices["given"]
    given = {name: matrix for name, matrix in matrices.items() if matrix is not None}
    first = next(iter(given.values()))
    shape = shape_of(first, next(iter(given)))
    stay_sparse = is_sparse(first) and shape[0] * shape[1] > _DENSIFY_UP_TO
    points: dict[str, Any] = {}
    for name, matrix in given.items():
        if (width := shape_of(matrix, name, empty=name == "given")[1]) != shape[1]:
            raise ValueError(f"shape mismatch: {name} has {width} columns, not {shape[1]}")
        matrix = aligned(matrix, labels_of(first, -1), name, axis=-1)
        points[name] = (
            _read_sparse(matrix, name, metric) if stay_sparse else _read(matrix, name, metric)
        )
    if not stay_sparse:
        model = next(iter(points.values()))
        points = {name: like(rows, model) for name, rows in points.items()}
    return points


def _read(matrix: Any, name: str, metric: str) -> Tensor:
    points = as_tensor(matrix, name)
    points = points.double() if points.is_cpu else points.to(working_dtype(points))
    if not points.detach().sum().isfinite():
        refuse(~np.isfinite(to_numpy(points)), name, "NaN or inf")
    if metric != "cosine":
        return points
    lengths = points.norm(dim=1, keepdim=True)
    return points / torch.where(lengths > 0, lengths, 1)


def _read_sparse(matrix: Any, name: str, metric: str) -> Any:
    from sklearn.preprocessing import normalize

    points = as_csr(matrix if is_sparse(matrix) else as_tensor(matrix, name))
    refuse_entries(points, ~np.isfinite(points.data), name, "NaN or inf")
    return sp.csr_array(normalize(points)) if metric == "cosine" and points.shape[0] else points


def for_distances(points: dict[str, Any], metric: str) -> dict[str, Any]:
    """The same rows, placed so that their Euclidean or Manhattan distances are the metric's."""
    first = next(iter(points.values()))
    if metric == "jaccard":
        return {
            name: (rows != 0) * 1.0 if sp.issparse(rows) else (rows != 0).to(rows)
            for name, rows in points.items()
        }
    if metric == "cosine":
        return {name: _with_zero_rows_apart(rows) for name, rows in points.items()}
    if not isinstance(first, Tensor):
        return points
    # An offset would cost the squared distances their digits, and an outlier would move a mean.
    centre = first[:: max(len(first) // 64, 1)].detach().cpu().median(dim=0).values.to(first)
    return {name: rows - centre for name, rows in points.items()}


def _with_zero_rows_apart(rows: Any) -> Any:
    if isinstance(rows, Tensor):
        return torch.cat([rows, ZERO_ROW_HEIGHT * (rows == 0).all(1, keepdim=True).to(rows)], dim=1)
    return sp.hstack([rows, ZERO_ROW_HEIGHT * (np.diff(rows.indptr) == 0)[:, None]], format="csr")


def loses_digits(points: Tensor, dtype: torch.dtype) -> bool:
    """Whether ‖a‖² + ‖b‖² − 2⟨a, b⟩ in `dtype` would blur the distances between neighbours.

    It does where a part of the rows lies far from the origin, as behind a code for "missing".
    """
    if len(points) < 2:
        return False
    sample = points[:: len(points) // _SAMPLE + 1].detach().cpu().double()
    gaps = _by_differences(sample, sample)
    nearest = gaps.masked_fill_(gaps == 0, torch.inf).amin(1)
    is_blurred = nearest.square() < 30 * torch.finfo(dtype).eps * sample.square().sum(1)
    return bool(is_blurred.sum() > 0.05 * len(sample))


def _by_differences(first: Tensor, second: Tensor) -> Tensor:
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def all_distances(served: Any, candidates: Any, metric: str) -> Tensor:
    """Manhattan or Jaccard distances, or else squared Euclidean ones."""
    if metric == "jaccard":
        differing = all_distances(served, candidates, "euclidean")
        own, other = (torch.as_tensor(rows.sum(1)).to(differing) for rows in (served, candidates))
        return quotient(2 * differing, own[:, None] + other + differing)
    if not isinstance(served, Tensor):
        from sklearn.metrics import pairwise_distances

        pair = (sp.csr_matrix(rows) for rows in (served, candidates))
        found = pairwise_distances(
            *pair, metric="manhattan" if metric == "manhattan" else "euclidean"
        )
        return torch.from_numpy(found if metric == "manhattan" else found**2)
    if metric == "manhattan":
        return torch.cdist(served, candidates, p=1)
    keeps_graph = served.requires_grad or candidates.requires_grad
    if not keeps_graph and loses_digits(served, served.dtype):
        return _by_differences(served, candidates).square_()
    with without_autocast(served.device):
        squared = torch.addmm(candidates.square().sum(1), served, candidates.T, alpha=-2)
    squared += served.square().sum(1, keepdim=True)
    if served is candidates:
        squared.diagonal().zero_()
    return squared.clamp_min_(0)


def nearest(served: Any, candidates: Any, count: int, metric: str) -> tuple[Tensor, np.ndarray]:
    """Each served row's `count` least distances, and their candidates. A row is its own nearest."""
    from sklearn.neighbors import NearestNeighbors

    if metric == "jaccard":
        step = max(2**22 // candidates.shape[0], 1)
        blocks = (served[first : first + step] for first in range(0, served.shape[0], step))
        tops = [all_distances(b, candidates, metric).topk(count, largest=False) for b in blocks]
        return torch.cat([top[0] for top in tops]), torch.cat(
            [top[1] for top in tops]
        ).cpu().numpy()
    power, is_own = 1 if metric == "manhattan" else 2, served is candidates
    data, queries = (to_numpy(m) if isinstance(m, Tensor) else m for m in (candidates, served))
    m = queries.shape[0]
    search = NearestNeighbors(n_neighbors=count, p=power, n_jobs=torch.get_num_threads()).fit(data)
    step = max(_SEARCH_BLOCK // data.shape[0], 1024)
    found = [search.kneighbors(queries[first : first + step]) for first in range(0, m, step)]
    distances, columns = map(np.concatenate, zip(*found))
    if is_own:  # its copies may have crowded a row out, and rounding may have moved it
        is_self = columns == np.arange(m)[:, None]
        is_self[~is_self.any(axis=1), -1] = True
        distances[is_self], columns[is_self] = 0, np.arange(m)
    powers = torch.from_numpy(distances**power)
    if not isinstance(served, Tensor):
        return powers, columns
    at = torch.from_numpy(columns).to(served.device)
    return _Gaps.apply(served, candidates, at, like(powers, served), power), columns


class _Gaps(torch.autograd.Function):
    """Gives known distances their gradient a neighbour at a time, so nothing is n × k × d."""

    @staticmethod
    def forward(
        ctx: Any, served: Tensor, candidates: Tensor, columns: Tensor, known: Tensor, power: int
    ) -> Tensor:
        ctx.save_for_backward(served, candidates, columns)
        ctx.power = power
        return known.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        served, candidates, columns = ctx.saved_tensors
        for_served, for_candidates = torch.zeros_like(served), torch.zeros_like(candidates)
        for column, weight in zip(columns.T, grad.T):
            gap = served - candidates[column]
            slope = weight[:, None] * (gap.sign() if ctx.power == 1 else 2 * gap)
            for_served = for_served + slope
            for_candidates = for_candidates.index_add(0, column, slope, alpha=-1)
        return for_served, for_candidates, None, None, None
