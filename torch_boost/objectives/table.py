"""The form that facility location, coverage and their sums with modular terms share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import _legacy
from .._support.arrays import INT32_LIMIT, Array, Matrix, Sparse, spans

_SORTED_AT_A_TIME = 2**21  # entries, which bounds the memory for padding
_CHECKED_AT_A_TIME = 2**16  # entries, so that the first fraction ends a check


class Columns(NamedTuple):
    """Column j has `values[starts[j]:starts[j + 1]]`, in the same slice of `rows`."""

    starts: Array
    rows: Array
    values: Array


@dataclass(eq=False)
class Table:
    """f(S) = Σᵢ weightsᵢ·(max(bᵢ, max_{j∈S} Tᵢⱼ) − bᵢ) + Σ_{j∈S} linearⱼ.

    bᵢ, in `base_levels`, is what row i has when nothing is chosen. Row i of T has
    `values[starts[i]:starts[i + 1]]`. In a sparse table they are in the columns `items[...]`,
    sorted from largest to smallest. A dense table has no `items` and whole rows.
    """

    starts: Array
    items: Array
    values: Array
    weights: Array
    base_levels: Array
    linear: Array

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_legacy.table_attributes(state))

    @classmethod
    def dense(cls, matrix: Array) -> "Table":
        m, n = matrix.shape
        values = np.require(matrix, np.promote_types(matrix.dtype, np.float32), ["C", "W"]).ravel()
        starts, items = np.arange(m + 1, dtype=np.int64) * n, np.zeros(0, np.uint32)
        return cls(starts, items, values, np.ones(m), np.zeros(m), np.zeros(n))

    @classmethod
    def sparse(cls, matrix: Sparse) -> "Table":
        """From a CSR matrix without repeated entries."""
        m, n = matrix.shape
        starts = matrix.indptr.astype(np.int64)
        items, values = matrix.indices.astype(np.uint32), matrix.data.astype(np.float64)
        if len(values) and values.min() < values.max():
            _sort_rows(starts, items, values)
        return cls(starts, items, values, np.ones(m), np.zeros(m), np.zeros(n))

    @classmethod
    def modular(cls, scores: Array) -> "Table":
        return replace(cls.dense(np.zeros((0, len(scores)))), linear=scores)

    @classmethod
    def stack(cls, tables: list["Table"]) -> "Table":
        """The table of a sum."""
        linear = np.sum([table.linear for table in tables], axis=0)
        tables = [table for table in tables if len(table.weights)] or tables[:1]
        if len(tables) == 1:
            return replace(tables[0], linear=linear)
        if not all(table.is_dense for table in tables):
            tables = [
                table.above(table.base_levels) if table.is_dense else table for table in tables
            ]
        starts = np.r_[0, np.concatenate([np.diff(table.starts) for table in tables]).cumsum()]
        names = ("items", "values", "weights", "base_levels")
        joined = {name: np.concatenate([vars(table)[name] for table in tables]) for name in names}
        return cls(starts=starts, linear=linear, **joined)

    @property
    def is_dense(self) -> bool:
        return len(self.items) < len(self.values)

    @property
    def matrix(self) -> Matrix:
        """T, sharing the table's memory."""
        shape = len(self.weights), len(self.linear)
        if self.is_dense:
            return self.values.reshape(shape)
        # With 32-bit starts SciPy shares the columns in place of widening them.
        starts = self.starts.astype(np.int32) if len(self.items) < INT32_LIMIT else self.starts
        return sp.csr_array((self.values, self.items.view(np.int32), starts), shape)

    @cached_property
    def columns(self) -> Columns:
        """Those of a sparse table; empty for a dense one."""
        if self.is_dense:
            return Columns(self.starts[:0], self.items, self.values[:0])
        by_column = sp.csc_array(self.matrix)
        rows = by_column.indices.astype(np.int32, copy=False).view(np.uint32)
        return Columns(by_column.indptr.astype(np.int64), rows, by_column.data)

    @cached_property
    def is_whole(self) -> bool:
        """Whether every subset's value is a whole number."""
        blocks = (self.values[span] for span in spans(len(self.values), _CHECKED_AT_A_TIME))
        parts = self.weights, self.base_levels, self.linear, *blocks
        return all((part == np.rint(part)).all() for part in parts)

    def state_value(self, subset: Array) -> float:
        """f of a dense table plus Σ weights·b, which is what `Serving` calls its value."""
        best = np.maximum(self.matrix[:, subset].max(axis=1, initial=-np.inf), self.base_levels)
        return float((self.weights * best).sum() + self.linear[subset].sum())

    def scaled(self, factors: float | Array) -> "Table":
        """Multiply by one number, or the rows by one each."""
        linear = self.linear if np.ndim(factors) else self.linear * factors
        return replace(self, weights=self.weights * factors, linear=linear)

    def of_items(self, items: Array) -> "Table":
        """The table of these items alone, in this order."""
        part = self.matrix[:, items]
        table = Table.dense(part) if self.is_dense else Table.sparse(part)
        return replace(
            table, weights=self.weights, base_levels=self.base_levels, linear=self.linear[items]
        )

    def above(self, base_levels: Array) -> "Table":
        """A sparse table of a dense one's entries above higher `base_levels`."""
        matrix, n = self.matrix, len(self.linear)
        kept = np.flatnonzero(matrix > base_levels[:, None])
        starts = np.searchsorted(kept, self.starts)
        items = kept - np.repeat(self.starts[:-1], np.diff(starts))
        table = Table.sparse(
            sp.csr_array((self.values[kept], items, starts), (len(base_levels), n))
        )
        return replace(table, weights=self.weights, base_levels=base_levels, linear=self.linear)


def _sort_rows(starts: Array, items: Array, values: Array) -> None:
    """Rows whose lengths are within a factor of √2 are padded to one length and sorted together."""
    lengths = np.diff(starts)
    bands = np.ceil(2 * np.log2(np.maximum(lengths, 1)))
    for band in np.unique(bands[bands > 0]):
        rows = np.flatnonzero(bands == band)
        steps = np.arange(lengths[rows].max())
        blocks = min(len(rows), 1 + len(rows) * len(steps) // _SORTED_AT_A_TIME)
        for block in np.array_split(rows, blocks):
            entries = starts[block, None] + steps
            is_real = steps < lengths[block, None]
            keys = np.where(is_real, -values.take(entries, mode="clip"), np.inf)
            source = (starts[block, None] + keys.argsort(axis=1))[is_real]
            target = entries[is_real]
            items[target], values[target] = items[source], values[source]
