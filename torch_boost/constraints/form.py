"""Linear rows within bounds, and how exactly their numbers are known."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array, Matrix
from .._support.precision import DOUBLE

_DENSE_ENTRIES = 250_000  # up to here a dense least-squares solve is the quicker
_LSMR_TOLERANCE, _LSMR_PASSES = 1e-15, 20  # about the rounding of float64
_RANK_TOLERANCE = 1e-11  # rows that are this close to dependent count as dependent
_WIDE_RANGE = 1e3  # sizes that differ by more than this factor defeat the solvers' tolerances
_ROW_TOLERANCE = 1e-8  # relative to a row's limit and the entries in use


class LinearForm:
    """The left-hand sides and the bounds of a polytope, as `Linear.linear_system` returns them.

    Args:
        matrix: a NumPy array or a SciPy CSR array, of shape (m, n).
        equal: booleans of shape (m,); true where a row is an equality, and not an upper limit.
        lower: the least value of each entry, of shape (n,).
        upper: the greatest, likewise.
        precision: the relative rounding of the dtypes in which the matrix and the right-hand sides
            were given.

    Examples:
        >>> import numpy as np
        >>> from torch_boost.constraints import LinearForm
        >>> sum_of_three = LinearForm(np.ones((1, 3)), np.array([False]), np.zeros(3), np.ones(3))
    """

    precision = (DOUBLE, DOUBLE)
    is_uneven = False  # the solvers' own tolerances cannot be trusted

    def __init__(
        self,
        matrix: Matrix,
        equal: Array,
        lower: Array,
        upper: Array,
        precision: tuple[float, float] = precision,
    ) -> None:
        self.matrix, self.equal, self.lower, self.upper = matrix, equal, lower, upper
        self.precision = precision

    @cached_property
    def norms(self) -> Array:
        """What each row is divided by for the solvers."""
        norms = np.sqrt((self.matrix * self.matrix).sum(axis=1))
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def unit(self) -> Matrix:
        """The matrix with unit rows: solvers lose the small rows of a badly scaled one."""
        return sp.diags_array(1 / self.norms) @ self.matrix

    @cached_property
    def is_tangled(self) -> bool:
        """An equality shares entries with other rows, so that few single moves stay feasible."""
        if not self.equal.any() or len(self.equal) == 1:
            return False
        is_used = sp.csr_array(self.matrix != 0)
        return bool(((is_used.sum(axis=0) > 1) & (is_used[self.equal].sum(axis=0) > 0)).any())

    def reach(self, rhs: Array) -> Array:
        """Each coordinate's rough size where that is far from 1, and otherwise 1."""
        lower = np.where(np.isfinite(self.lower), self.lower, 0)
        upper = self.implied_upper(rhs, lower) if np.isfinite(self.lower).all() else self.upper
        sizes = np.maximum(abs(lower), abs(upper))
        is_known = (sizes > 0) & np.isfinite(sizes)
        is_far = (sizes < 1 / _WIDE_RANGE) | (sizes > _WIDE_RANGE)
        return np.where(is_known & is_far, sizes, 1.0)

    def discount_outliers(self, rhs: Array) -> None:
        """Keep a huge cost, whose coordinate can hardly leave 0, from setting its row's norm."""
        reach = self.reach(rhs)
        self.is_uneven = bool(reach.max() > _WIDE_RANGE * reach.min())
        if self.is_uneven:
            usable = self.matrix @ sp.diags_array((reach / min(reach.max(), 1)).clip(max=1))
            self.norms = LinearForm(usable, self.equal, self.lower, self.upper).norms

    def excess(self, residual: Array) -> Array:
        """By how much each row is broken, given matrix·x − rhs."""
        return np.where(self.equal, np.abs(residual), residual)

    def holds(self, x: Array, rhs: Array) -> bool:
        """Whether a solver's answer keeps each row, judged by its limit and the entries in use."""
        slack = _ROW_TOLERANCE * (np.abs(rhs) + abs(self.matrix) @ np.abs(x))
        return bool((self.excess(self.matrix @ x - rhs) <= slack).all())

    def implied_upper(self, rhs: Array, lower: Array) -> Array:
        """`upper`, lowered by each row without a negative entry to what the others leave."""
        entries = sp.coo_array(self.matrix)
        has_negative = np.bincount(entries.row, entries.data < 0, len(rhs)) > 0
        is_limiting = (entries.data != 0) & ~has_negative[entries.row]
        rows, columns = entries.row[is_limiting], entries.col[is_limiting]
        slack = np.maximum(rhs - self.matrix @ lower, 0)
        upper = self.upper.copy()
        np.minimum.at(upper, columns, lower[columns] + slack[rows] / entries.data[is_limiting])
        return upper


def least_squares(matrix: Matrix, target: Array) -> Array:
    """The least-norm minimizer of ‖matrix·v − target‖."""
    if not isinstance(matrix, np.ndarray):
        if np.prod(matrix.shape) > _DENSE_ENTRIES:
            tolerances = {"atol": _LSMR_TOLERANCE, "btol": _LSMR_TOLERANCE}
            most = _LSMR_PASSES * min(matrix.shape)
            return sp.linalg.lsmr(matrix, target, maxiter=most, **tolerances)[0]
        matrix = matrix.toarray()
    return np.linalg.lstsq(matrix, target, rcond=_RANK_TOLERANCE)[0]
