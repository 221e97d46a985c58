"""The rows of a feature matrix, checked once and then read a block at a time."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._inputs import as_checked_csr, as_csr, as_floats, is_sparse
from .._labels import is_pandas
from .._progress import tick
from .distances import Space, fingerprints, from_numpy, take
from .tags import Tags

Array = np.ndarray
_BLOCK = 2**22  # entries
_WIDEST = 4096


@dataclass
class Picks:
    """Some rows: their positions, their values as given, and their tags."""

    positions: Array
    raw: Array
    tags: Tags

    @classmethod
    def join(cls, parts: list["Picks"]) -> "Picks":
        parts = [part for part in parts if len(part)] or parts[:1]  # an empty one has any dtype
        positions, raw = (np.concatenate([vars(p)[k] for p in parts]) for k in ("positions", "raw"))
        return cls(positions, raw, Tags.join([part.tags for part in parts]))

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, at: Array) -> "Picks":
        return Picks(self.positions[at], self.raw[at], self.tags[at])


class Source:
    """An array in memory or on disk, a tensor or a sparse matrix, which is never copied whole.

    Attributes:
        positions: each row's, in the matrix, the stream or among all shards.
        floors: each row's distance to the rows that are held already; inf if there are none.
    """

    def __init__(
        self,
        X: Any,
        tags: Tags,
        metric: str,
        space: Space | None = None,
        start: int = 0,
        name: str = "X",
    ) -> None:
        self.matrix, self.tags, self._start = as_matrix(X), tags, start
        self.n, self.width = self.matrix.shape
        self.device = self.matrix.device if isinstance(self.matrix, Tensor) else torch.device("cpu")
        self.positions, self.floors = start + np.arange(self.n), np.full(self.n, np.inf)
        self._is_whole = True
        largest, self._fingerprints, samples = 0.0, np.empty(self.n, np.int64), []
        every = self.n // 255 + 1
        for span in self.spans():
            block = self._read(span)
            largest = max(largest, _largest_entry(block, span.start, name))
            self._fingerprints[span] = fingerprints(_as_tensor(block))
            samples.append(_on_host(block[-span.start % every :: every]).copy())
        sample = np.concatenate(samples) if samples else np.zeros((1, self.width), np.float32)
        self._sample, self._largest = sample, largest
        self.space = self.fitted(space or Space.around(metric, sample))

    def fitted(self, space: Space) -> Space:
        """`space`, in double precision if these rows need that."""
        return space.fitted(self._sample, self._largest)

    def part(self, at: Array, tags: Tags | None = None) -> "Source":
        """The rows at these sorted places, which share the matrix."""
        part = copy.copy(self)
        changed = {name: vars(self)[name][at] for name in ("positions", "floors", "_fingerprints")}
        is_whole = self._is_whole and len(at) == self.n
        vars(part).update(changed, n=len(at), tags=tags or self.tags[at], _is_whole=is_whole)
        return part

    def distinct(self) -> "Source":
        """One row for each set of copies, with their weight."""
        return self.part(*self.tags.merged(self._fingerprints))

    def spans(self, scale: int = 1) -> Iterator[slice]:
        step = max(scale * _BLOCK // self.width, 1)
        return (slice(first, min(first + step, self.n)) for first in range(0, self.n, step))

    def points(self, at: Array | slice) -> Tensor:
        return self.space.place(self._read(at))

    def all_points(self) -> Tensor:
        points = self.points(slice(0, 0))
        points = points.new_empty(self.n, points.shape[1])
        for span in self.spans():
            points[span] = self.points(span)
        return points

    def placed(self, raw: Array) -> Tensor:
        """Rows from anywhere, as points beside this source's."""
        points = self.space.place(raw)
        return points.to(self.points(slice(0, 0)).dtype).to(self.device)

    def picks(self, at: Array) -> Picks:
        return Picks(self.positions[at], _on_host(self._read(at)), self.tags[at])

    def _read(self, at: Array | slice) -> Array | Tensor:
        tick()
        is_direct = self._is_whole and isinstance(at, slice)
        return read_rows(self.matrix, at if is_direct else self.positions[at] - self._start, True)


def as_matrix(X: Any) -> Any:
    """X as it is, if its rows can be read a block at a time."""
    if is_pandas(X) and hasattr(X, "sparse"):
        X = X.sparse.to_coo()
    if is_sparse(X):
        return as_csr(X)
    if isinstance(X, Tensor) and not X.is_complex():
        return X.detach()
    is_array = isinstance(getattr(X, "dtype", None), np.dtype) and X.dtype.kind in "biuf"
    is_readable = (
        is_array and not is_pandas(X) and hasattr(X, "__getitem__") and not np.ma.isMaskedArray(X)
    )
    return X if is_readable else as_floats(X, "X")


def read_rows(matrix: Any, at: Array | slice, dense: bool = False) -> Any:
    """Rows of an array, a tensor, a CSR matrix, or an array on disk such as h5py's or zarr's."""
    if isinstance(matrix, Tensor):
        return take(matrix, at)
    if sp.issparse(matrix):
        return matrix[at].toarray() if dense else matrix[at]
    if isinstance(at, slice) or isinstance(matrix, np.ndarray):
        return np.asarray(matrix[at])
    # Those read a range quickly, and a list of rows slowly or not at all.
    rows = np.empty((len(at), *matrix.shape[1:]), matrix.dtype)
    blocks = at // max(_BLOCK // max(rows[:1].size, 1), 1)
    for block in np.unique(blocks):
        wanted = at[is_here := blocks == block]
        first = int(wanted.min())
        rows[is_here] = np.asarray(matrix[first : int(wanted.max()) + 1])[wanted - first]
    return rows


def _on_host(rows: Array | Tensor) -> Array:
    return as_floats(rows, "X") if isinstance(rows, Tensor) else rows


def _as_tensor(rows: Array | Tensor) -> Tensor:
    """In a float dtype that tells all the values apart."""
    if isinstance(rows, Tensor):
        return rows if rows.dtype == torch.float64 else rows.float()
    return from_numpy(rows)


def _largest_entry(block: Array | Tensor, start: int, name: str) -> float:
    if not np.isfinite(largest := max(float(block.max()), -float(block.min()))):
        row, column = np.argwhere(~np.isfinite(_on_host(block)))[0]
        raise ValueError(f"{name} has NaN or inf at row {start + row}, column {column}")
    return largest


def is_too_wide(X: Any) -> bool:
    """Whether X is sparse, and its rows could not be made dense."""
    return is_sparse(X) and X.shape[1] > _WIDEST and X.shape[0] * X.shape[1] > 8 * _BLOCK


def narrowed(X: Any, metric: str, seed: int) -> Any:
    """X without its empty columns, or if still too wide, as its leading singular directions."""
    from sklearn.decomposition import TruncatedSVD
    from sklearn.preprocessing import normalize

    matrix = as_checked_csr(X, "X")
    matrix = normalize(matrix) if metric == "cosine" else matrix
    matrix = matrix[:, np.unique(matrix.indices)] if matrix.nnz else matrix[:, :1]
    if matrix.shape[1] <= _WIDEST or metric == "jaccard":
        return matrix
    return TruncatedSVD(min(256, X.shape[0]), random_state=seed).fit_transform(matrix)
