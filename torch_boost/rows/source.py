"""The rows of a feature matrix, checked once and then read a block at a time."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from .._support.arrays import (
    Array,
    ArrayLike,
    Matrix,
    Points,
    Sparse,
    first_true,
    spans,
    stacked,
    take,
    to_numpy,
)
from .._support.distributed import Ranks
from .._support.inputs import as_checked_csr, as_csr, as_floats, is_sparse
from .._support.labels import is_pandas
from .._support.messages import tick
from ..distances.metrics import entries_per_row, from_origin
from ..distances.pairwise import paired
from .space import Ranges, Space, as_exact_tensor, fingerprints
from .tags import Tags

_BLOCK = 2**20  # entries that are read at a time; they stay in the processor's cache
_SAMPLE_ROWS = 255  # about so many show where the middle of the rows is
_WIDEST = 4096  # columns; the rows of a wider sparse matrix are not made dense


@dataclass
class Picks:
    """Some rows: their positions, their values as given, and their tags."""

    positions: Array
    raw: Matrix
    tags: Tags

    @classmethod
    def join(cls, parts: list["Picks"]) -> "Picks":
        parts = [part for part in parts if len(part)] or parts[:1]  # an empty one has any dtype
        return cls(
            np.concatenate([part.positions for part in parts]),
            stacked([part.raw for part in parts]),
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
        stays_sparse: whether the points are sparse; otherwise they are tensors.
        entries_per_row: how many a point holds in memory.
    """

    def __init__(
        self,
        X: ArrayLike,
        tags: Tags,
        metric: str,
        space: Space | None = None,
        start: int = 0,
        name: str = "X",
        stays_sparse: bool = False,
    ) -> None:
        self.matrix = _as_checked_csr(X, name) if stays_sparse else readable(X, name)
        self.stays_sparse = stays_sparse
        self.n, self.width = self.matrix.shape
        self.entries_per_row = entries_per_row(self.matrix) if stays_sparse else self.width
        self.device = self.matrix.device if isinstance(self.matrix, Tensor) else torch.device("cpu")
        self.tags = tags
        self.positions = start + np.arange(self.n)
        self.held_distances = np.full(self.n, np.inf)
        self.is_whole = True
        self._start = start
        self.space = Space(metric, np.zeros(0))  # which moves nothing
        if stays_sparse:
            self.fingerprints = fingerprints(self.matrix)
        elif metric == "precomputed":
            self.fingerprints = self.positions
        else:
            self._scan(name)
            self.space = space.fitted(self.ranges) if space else Space.around(metric, self.ranges)

    def _scan(self, name: str) -> None:
        """In one pass: refuse NaN, hash each row, and find the ranges and the middle of all."""
        self.fingerprints = np.empty(self.n, np.int64)
        every, samples, all_ranges = self.n // _SAMPLE_ROWS + 1, [], []
        for span in self.spans():
            block = as_exact_tensor(self._read(span))
            all_ranges.append(_checked_ranges(block, span.start, name))
            self.fingerprints[span] = fingerprints(block)
            first = -span.start % every  # the block's first row at a multiple of `every`
            samples.append(to_numpy(block[first::every]).copy())
        zeros = np.zeros((1, self.width))
        self.ranges = Ranges.join(all_ranges or [Ranges.of(torch.from_numpy(zeros))])
        self._middle = np.median(np.concatenate(samples or [zeros]), axis=0, keepdims=True)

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
        return spans(self.n, max(blocks * _BLOCK // self.entries_per_row, 1))

    def points(self, at: Array | slice) -> Points:
        return self.space.place(self._read(at))

    def all_points(self) -> Points:
        if self.stays_sparse:
            return self.points(slice(0, self.n))
        no_points = self.points(slice(0, 0))
        points = no_points.new_empty(self.n, no_points.shape[1])
        for span in self.spans():
            points[span] = self.points(span)
        return points

    def from_middle(self) -> Array:
        """Each row's squared distance from the middle of all, which for sparse rows is 0."""
        if self.stays_sparse:
            return from_origin(self.all_points())
        middle = self.as_points(self._middle)
        return np.concatenate([paired(self.points(span), middle) for span in self.spans()])

    def as_points(self, raw: Matrix) -> Points:
        """Rows from anywhere, as points with the dtype and device of this source's."""
        return self.alike(self.space.place(raw))

    def alike(self, points: Points) -> Points:
        if self.stays_sparse:
            return points
        return points.to(self.points(slice(0, 0)).dtype).to(self.device)

    def picks(self, at: Array) -> Picks:
        return Picks(self.positions[at], _as_array(self._read(at)), self.tags[at])

    def fetch(self, positions: Array, ranks: Ranks) -> Picks:
        """The rows at these positions in order of position, whichever rank holds them."""
        own = self.picks(np.flatnonzero(np.isin(self.positions, positions)))
        return Picks.join(ranks.gather(own))

    def _read(self, at: Array | slice) -> Matrix | Tensor:
        tick()
        is_direct = self.is_whole and isinstance(at, slice)
        in_matrix = at if is_direct else self.positions[at] - self._start
        return read_rows(self.matrix, in_matrix, dense=not self.stays_sparse)


def readable(X: ArrayLike, name: str = "X") -> ArrayLike:
    """X as it is, if its rows can be read a block at a time."""
    if _is_sparse_table(X):
        X = X.sparse.to_coo()
    if is_sparse(X):
        return as_csr(X)
    if isinstance(X, Tensor) and not X.is_complex():
        return X.detach()
    is_array = isinstance(getattr(X, "dtype", None), np.dtype) and X.dtype.kind in "biuf"
    needs_checks = is_pandas(X) or np.ma.isMaskedArray(X)
    return X if is_array and hasattr(X, "__getitem__") and not needs_checks else as_floats(X, name)


def _is_sparse_table(X: ArrayLike) -> bool:
    return is_pandas(X) and hasattr(X, "sparse")


def _as_checked_csr(X: ArrayLike, name: str) -> Sparse:
    matrix = readable(X, name)
    return as_checked_csr(matrix if sp.issparse(matrix) else as_floats(matrix, name), name)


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


def _as_array(rows: Matrix | Tensor) -> Matrix:
    return as_floats(rows, "X") if isinstance(rows, Tensor) else rows


def _checked_ranges(block: Tensor, start: int, name: str) -> Ranges:
    ranges = Ranges.of(block)
    if not np.isfinite(ranges.largest):
        row, column = first_true(~np.isfinite(to_numpy(block)))
        raise ValueError(f"{name} has NaN or inf at row {start + row}, column {column}")
    return ranges


def is_too_wide(X: ArrayLike) -> bool:
    """Whether X is sparse, and its rows should stay so."""
    return (is_sparse(X) or _is_sparse_table(X)) and X.shape[-1] > _WIDEST
