"""The rows of a feature matrix, checked once and then read a block at a time."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, Matrix, first_true, spans, take
from .._support.distributed import Ranks
from .._support.inputs import as_checked_csr, as_csr, as_floats, is_sparse
from .._support.labels import is_pandas
from .._support.messages import tick
from .space import Space, fingerprints, from_numpy
from .tags import Tags

_BLOCK = 2**22  # entries that are read at a time
_SAMPLE_ROWS = 255  # about so many show where the rows lie, and which precision they need
# A sparse matrix with more columns than this, and more than a few blocks, is not made dense.
_WIDEST, _MOST_DENSE_BLOCKS = 4096, 8
_DIRECTIONS = 256  # that are kept of it


@dataclass
class Picks:
    """Some rows: their positions, their values as given, and their tags."""

    positions: Array
    raw: Array
    tags: Tags

    @classmethod
    def join(cls, parts: list["Picks"]) -> "Picks":
        parts = [part for part in parts if len(part)] or parts[:1]  # an empty one has any dtype
        return cls(
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.raw for part in parts]),
            Tags.join([part.tags for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, at: Array) -> "Picks":
        return Picks(self.positions[at], self.raw[at], self.tags[at])


class Source:
    """An array in memory or on disk, a tensor or a sparse matrix, which is never copied whole.

    Attributes:
        positions: each row's, in the matrix, the stream or among all shards.
        held_distances: from each row to the nearest that is held already; inf if there is none.
        fingerprints: a hash of each row, which its copies share.
        is_whole: whether these are all rows of `matrix`, and not a part of them.
    """

    def __init__(
        self,
        X: ArrayLike,
        tags: Tags,
        metric: str,
        space: Space | None = None,
        start: int = 0,
        name: str = "X",
    ) -> None:
        self.matrix = readable(X)
        self.n, self.width = self.matrix.shape
        self.device = self.matrix.device if isinstance(self.matrix, Tensor) else torch.device("cpu")
        self.tags = tags
        self.positions = start + np.arange(self.n)
        self.held_distances = np.full(self.n, np.inf)
        self.is_whole = True
        self._start = start
        self._scan(name)
        self.space = self.fitted(space or Space.around(metric, self._sample))

    def _scan(self, name: str) -> None:
        """In one pass: refuse NaN, hash each row, and keep a sample and the largest entry."""
        self.fingerprints = np.empty(self.n, np.int64)
        self._largest = 0.0
        every, samples = self.n // _SAMPLE_ROWS + 1, []
        for span in self.spans():
            block = self._read(span)
            self._largest = max(self._largest, _largest_entry(block, span.start, name))
            self.fingerprints[span] = fingerprints(_for_hashing(block))
            first = -span.start % every  # the block's first row at a multiple of `every`
            samples.append(_as_array(block[first::every]).copy())
        self._sample = np.concatenate(samples) if samples else np.zeros((1, self.width), np.float32)

    def fitted(self, space: Space) -> Space:
        """`space`, in double precision if these rows need that."""
        return space.fitted(self._sample, self._largest)

    def part(self, at: Array, tags: Tags | None = None) -> "Source":
        """The rows at these sorted places, which share the matrix."""
        part = copy.copy(self)
        part.n = len(at)
        part.tags = tags or self.tags[at]
        part.positions = self.positions[at]
        part.held_distances = self.held_distances[at]
        part.fingerprints = self.fingerprints[at]
        part.is_whole = self.is_whole and len(at) == self.n
        return part

    def without_classes(self, at: Array) -> "Source":
        """Like `part`, as rows that any pick of class 0 can serve."""
        return self.part(at, replace(self.tags[at], classes=np.zeros(len(at), np.int64)))

    def distinct(self) -> "Source":
        """One row for each set of copies, with their weight."""
        return self.part(*self.tags.merged(self.fingerprints))

    def spans(self, blocks: int = 1) -> Iterator[slice]:
        """The rows, so many blocks at a time."""
        return spans(self.n, max(blocks * _BLOCK // self.width, 1))

    def points(self, at: Array | slice) -> Tensor:
        return self.space.place(self._read(at))

    def all_points(self) -> Tensor:
        no_points = self.points(slice(0, 0))
        points = no_points.new_empty(self.n, no_points.shape[1])
        for span in self.spans():
            points[span] = self.points(span)
        return points

    def as_points(self, raw: Array) -> Tensor:
        """Rows from anywhere, as points with the dtype and device of this source's."""
        return self.alike(self.space.place(raw))

    def alike(self, points: Tensor) -> Tensor:
        return points.to(self.points(slice(0, 0)).dtype).to(self.device)

    def picks(self, at: Array) -> Picks:
        return Picks(self.positions[at], _as_array(self._read(at)), self.tags[at])

    def fetch(self, positions: Array, ranks: Ranks) -> Picks:
        """The rows at these positions in order of position, whichever rank holds them."""
        own = self.picks(np.flatnonzero(np.isin(self.positions, positions)))
        return Picks.join(ranks.gather(own))

    def _read(self, at: Array | slice) -> Array | Tensor:
        tick()
        is_direct = self.is_whole and isinstance(at, slice)
        in_matrix = at if is_direct else self.positions[at] - self._start
        return read_rows(self.matrix, in_matrix, dense=True)


def readable(X: ArrayLike) -> ArrayLike:
    """X as it is, if its rows can be read a block at a time."""
    if is_pandas(X) and hasattr(X, "sparse"):
        X = X.sparse.to_coo()
    if is_sparse(X):
        return as_csr(X)
    if isinstance(X, Tensor) and not X.is_complex():
        return X.detach()
    is_array = isinstance(getattr(X, "dtype", None), np.dtype) and X.dtype.kind in "biuf"
    needs_checks = is_pandas(X) or np.ma.isMaskedArray(X)
    return X if is_array and hasattr(X, "__getitem__") and not needs_checks else as_floats(X, "X")


def read_rows(matrix: ArrayLike, at: Array | slice, dense: bool = False) -> ArrayLike:
    """Rows of an array, a tensor, a CSR matrix, or an array on disk such as h5py's or zarr's."""
    if isinstance(matrix, Tensor):
        return take(matrix, at)
    if sp.issparse(matrix):
        return matrix[at].toarray() if dense else matrix[at]
    if isinstance(at, slice) or isinstance(matrix, np.ndarray):
        return np.asarray(matrix[at])
    # Arrays on disk read a range quickly, and a list of rows slowly or not at all.
    rows = np.empty((len(at), *matrix.shape[1:]), matrix.dtype)
    blocks = at // max(_BLOCK // max(rows[:1].size, 1), 1)
    for block in np.unique(blocks):
        is_here = blocks == block
        wanted = at[is_here]
        first = int(wanted.min())
        rows[is_here] = np.asarray(matrix[first : int(wanted.max()) + 1])[wanted - first]
    return rows


def _as_array(rows: Array | Tensor) -> Array:
    return as_floats(rows, "X") if isinstance(rows, Tensor) else rows


def _for_hashing(rows: Array | Tensor) -> Tensor:
    """In a float dtype that tells all the values apart."""
    if isinstance(rows, Tensor):
        return rows if rows.dtype == torch.float64 else rows.float()
    return from_numpy(rows)


def _largest_entry(block: Array | Tensor, start: int, name: str) -> float:
    largest = max(float(block.max()), -float(block.min()))
    if not np.isfinite(largest):
        row, column = first_true(~np.isfinite(_as_array(block)))
        raise ValueError(f"{name} has NaN or inf at row {start + row}, column {column}")
    return largest


def is_too_wide(X: ArrayLike) -> bool:
    """Whether X is sparse, and its rows could not be made dense."""
    if not is_sparse(X):
        return False
    return X.shape[1] > _WIDEST and math.prod(X.shape) > _MOST_DENSE_BLOCKS * _BLOCK


def narrowed(X: ArrayLike, metric: str, seed: int) -> Matrix:
    """X without its empty columns, or if still too wide, as its leading singular directions."""
    from sklearn.decomposition import TruncatedSVD
    from sklearn.preprocessing import normalize

    matrix = as_checked_csr(X, "X")
    matrix = normalize(matrix) if metric == "cosine" else matrix
    matrix = matrix[:, np.unique(matrix.indices)] if matrix.nnz else matrix[:, :1]
    if matrix.shape[1] <= _WIDEST or metric == "jaccard":
        return matrix
    return TruncatedSVD(min(_DIRECTIONS, X.shape[0]), random_state=seed).fit_transform(matrix)
