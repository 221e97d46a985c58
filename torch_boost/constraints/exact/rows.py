"""The products with a polytope's matrix that Newton's method needs, dense or sparse.

The dense ones are compiled loops: at these sizes BLAS loses more by competing with torch for
threads than it gains.
"""

import numpy as np
import scipy.sparse as sp

from ..._support.arrays import Array, Sparse
from ..._support.jit import reduction

_UPDATE_COST = 6  # updating the Gram matrix for a column costs as much as building it from so many


class DenseRows:
    def __init__(self, matrix: Array) -> None:
        self.matrix = np.ascontiguousarray(matrix)

    def times(self, x: Array) -> Array:
        return dense_times(self.matrix, x)

    def combine(self, weights: Array) -> Array:
        return dense_combine(self.matrix, weights)

    def gram(self, rows: Array, free: Array) -> Array:
        return dense_gram(self.matrix, rows, free)


class SparseRows:
    def __init__(self, matrix: Sparse) -> None:
        self.columns = sp.csr_array(matrix.T)

    def times(self, x: Array) -> Array:
        return self.columns.T @ x

    def combine(self, weights: Array) -> Array:
        return self.columns @ weights

    def gram(self, rows: Array, free: Array) -> Sparse:
        block = self.columns[free][:, rows]
        return block.T @ block


@reduction
def dense_times(matrix: Array, x: Array) -> Array:
    loads = np.empty(len(matrix))
    for i in range(len(matrix)):
        load = 0.0
        for j in range(len(x)):
            load += matrix[i, j] * x[j]
        loads[i] = load
    return loads


@reduction
def dense_combine(matrix: Array, weights: Array) -> Array:
    total = np.zeros(matrix.shape[1])
    for i in range(len(matrix)):
        weight = weights[i]
        if weight != 0:
            for j in range(len(total)):
                total[j] += weight * matrix[i, j]
    return total


@reduction
def dense_gram(matrix: Array, rows: Array, free: Array) -> Array:
    """The products of these rows with each other, over the columns `free`."""
    size = len(rows) + len(rows) % 2
    block, gram = np.zeros((size, len(free))), np.empty((size, size))
    for i in range(len(rows)):
        source, target = matrix[rows[i]], block[i]
        for j in range(len(free)):
            target[j] = source[np.uint64(free[j])]
    for i in range(0, size, 2):  # two by two, which halves the loads
        for k in range(0, i + 1, 2):
            p00 = p01 = p10 = p11 = 0.0
            for j in range(len(free)):
                p00 += block[i, j] * block[k, j]
                p01 += block[i, j] * block[k + 1, j]
                p10 += block[i + 1, j] * block[k, j]
                p11 += block[i + 1, j] * block[k + 1, j]
            gram[i, k] = gram[k, i] = p00
            gram[i, k + 1] = gram[k + 1, i] = p01
            gram[i + 1, k] = gram[k, i + 1] = p10
            gram[i + 1, k + 1] = gram[k + 1, i + 1] = p11
    return gram[: len(rows), : len(rows)].copy()


@reduction
def recount(matrix: Array, counted: Array, free: Array, gram: Array) -> bool:
    """Move all rows' `gram` from the columns `counted` to `free`, unless too many differ."""
    signs = np.zeros(matrix.shape[1])  # +1 for a column that joins, and −1 for one that leaves
    for j in counted:
        signs[j] -= 1
    for j in free:
        signs[j] += 1
    changes = 0
    for sign in signs:
        changes += sign != 0
    if _UPDATE_COST * changes > len(free):
        return False
    for j in range(len(signs)):
        if signs[j] != 0:
            _add_outer_product(matrix, j, signs[j], gram)
    return True


@reduction
def _add_outer_product(matrix: Array, j: int, sign: float, gram: Array) -> None:
    column = np.empty(len(matrix))
    for i in range(len(column)):
        column[i] = matrix[i, j]
    for i in range(len(column)):
        factor = sign * column[i]
        for k in range(len(column)):
            gram[i, k] += factor * column[k]
