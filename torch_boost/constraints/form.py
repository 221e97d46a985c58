"""Linear rows within bounds, and how exactly their numbers are known."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

_DENSE_ENTRIES = 250_000
_DOUBLE = 2.0**-53
_SUMMATION = 1e-12  # what adding up float64 fractions may lose, relative to their sizes


class LinearForm:
    """matrix·x ≤ rhs, or = rhs in the rows of the mask `equal`, with lower ≤ x ≤ upper.

    Args:
        matrix: a NumPy array or a SciPy CSR array.
        precision: the relative rounding of the dtypes in which the matrix and rhs were given.
    """

    precision = (_DOUBLE, _DOUBLE)
    is_uneven = False  # the solvers' own tolerances cannot be trusted

    def __init__(
        self,
        matrix: Any,
        equal: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        precision: tuple[float, float] = precision,
    ) -> None:
        self.matrix, self.equal, self.lower, self.upper = matrix, equal, lower, upper
        self.precision = precision

    @cached_property
    def norms(self) -> np.ndarray:
        """What each row is divided by for the solvers."""
        norms = np.sqrt((self.matrix * self.matrix).sum(axis=1))
        return np.where(norms > 0, norms, 1.0)

    @cached_property
    def unit(self) -> Any:
        """The matrix with unit rows: solvers lose the small rows of a badly scaled one."""
        return sp.diags_array(1 / self.norms) @ self.matrix

    def reach(self, rhs: np.ndarray) -> np.ndarray:
        """Each coordinate's rough size where that is far from 1, and otherwise 1."""
        lower = np.where(np.isfinite(self.lower), self.lower, 0)
        upper = self.implied_upper(rhs, lower) if np.isfinite(self.lower).all() else self.upper
        sizes = np.maximum(abs(lower), abs(upper))
        is_far = (sizes > 0) & np.isfinite(sizes) & ((sizes < 1e-3) | (sizes > 1e3))
        return np.where(is_far, sizes, 1.0)

    def discount_outliers(self, rhs: np.ndarray) -> None:
        """Keep a huge cost, whose coordinate can hardly leave 0, from setting its row's norm."""
        reach = self.reach(rhs)
        self.is_uneven = bool(reach.max() > 1e3 * reach.min())
        if self.is_uneven:
            usable = self.matrix @ sp.diags_array((reach / min(reach.max(), 1)).clip(max=1))
            self.norms = LinearForm(usable, self.equal, self.lower, self.upper).norms

    def excess(self, residual: np.ndarray) -> np.ndarray:
        """By how much each row is broken, given matrix·x − rhs."""
        return np.where(self.equal, np.abs(residual), residual)

    def holds(self, x: np.ndarray, rhs: np.ndarray) -> bool:
        """Whether a solver's answer keeps each row, judged by its limit and the entries in use."""
        slack = 1e-8 * (np.abs(rhs) + abs(self.matrix) @ np.abs(x))
        return bool((self.excess(self.matrix @ x - rhs) <= slack).all())

    def implied_upper(self, rhs: np.ndarray, lower: np.ndarray) -> np.ndarray:
        """`upper`, lowered by each row without a negative entry to what the others leave."""
        entries, upper = sp.coo_array(self.matrix), self.upper.copy()
        rows, columns, values = (
            part[entries.data != 0] for part in (*entries.coords, entries.data)
        )
        keep = np.bincount(rows, values < 0, len(rhs))[rows] == 0
        slack, columns = np.maximum(rhs - self.matrix @ lower, 0), columns[keep]
        np.minimum.at(upper, columns, lower[columns] + slack[rows[keep]] / values[keep])
        return upper


def rounding_error(values: np.ndarray, precision: float) -> np.ndarray:
    """How far each number may be from the one that was meant. 3 and 0.5 are exact; 0.1 is not."""
    sizes = np.abs(values)
    is_exact = (16 * values == np.round(16 * values)) & (sizes * precision <= 1)
    return np.where(is_exact, 0, sizes * max(precision, _SUMMATION))


def least_squares(matrix: Any, target: np.ndarray) -> np.ndarray:
    """The least-norm minimizer of ‖matrix·v − target‖."""
    if sp.issparse(matrix):
        if np.prod(matrix.shape) > _DENSE_ENTRIES:
            return sp.linalg.lsmr(
                matrix, target, atol=1e-15, btol=1e-15, maxiter=20 * min(matrix.shape)
            )[0]
        matrix = matrix.toarray()
    return np.linalg.lstsq(matrix, target, rcond=1e-11)[0]
