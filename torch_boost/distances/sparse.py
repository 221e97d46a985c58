"""Distances between the rows of CSR matrices, which only their common columns take work for."""

import numpy as np

from .._support.arrays import Array, Sparse
from .._support.jit import borrowing


def sizes(rows: Sparse, metric: str) -> Array:
    """Each row's Manhattan distance from 0 under that metric, and otherwise its squared one."""
    return (abs(rows) if metric == "manhattan" else rows.power(2)).sum(1)


def less_overlaps(points: Sparse, by_column: Sparse, target_sizes: Array, metric: str) -> Array:
    """The distances from the points to the targets, less each point's own size.

    `by_column` is the transpose of the targets.
    """
    ranking = np.empty((points.shape[0], len(target_sizes)))
    both = [(matrix.indptr, matrix.indices, matrix.data) for matrix in (points, by_column)]
    _less_overlaps(*both, target_sizes, metric == "manhattan", ranking)
    return ranking


@borrowing
def _less_overlaps(
    points: tuple[Array, Array, Array],
    by_column: tuple[Array, Array, Array],
    target_sizes: Array,
    is_manhattan: bool,
    ranking: Array,
) -> None:
    starts, columns, values = points
    column_starts, targets, target_values = by_column
    for i in range(len(ranking)):
        row = ranking[i]
        for j in range(len(row)):
            row[j] = target_sizes[j]
        for entry in range(starts[i], starts[i + 1]):
            a, column = values[entry], columns[entry]
            for other in range(column_starts[column], column_starts[column + 1]):
                b = target_values[other]
                row[targets[other]] -= abs(a) + abs(b) - abs(a - b) if is_manhattan else 2 * a * b
