"""Projection onto several knapsacks, by projecting exactly onto one at a time.

This is coordinate ascent on the duals. It is slow, but blind to how the entries are scaled.
"""

import numpy as np

from ..._support.arrays import Array, Matrix
from .budgets_cpu import project_budget

# Beyond these, the general QP is the better way.
_SOLVES, _MOST_ENTRIES = 20_000, 10**7
_LARGEST_DUAL = 1e100  # a limit of 0 has a huge one, whose products must stay finite
_TOLERANCE = 1e-9  # relative to each row's limit


def project_row_by_row(
    matrix: Matrix, equal: Array, y: Array, b: Array, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """The projection and its duals; None for a negative entry, or without convergence."""
    if np.prod(matrix.shape) > _MOST_ENTRIES or matrix.min() < 0 or not np.isfinite(lower).all():
        return None
    rows = np.ascontiguousarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
    limits = b - rows @ lower
    width = upper - lower
    duals = np.zeros(len(b))
    x = np.zeros((1, len(y)))
    for _ in range(_SOLVES // len(b)):
        for i, row in enumerate(rows):
            shift, limit = np.array([[duals[i]]]), np.array([[limits[i]]])
            duals[i] = 0
            moved_by_others = (y - lower - duals @ rows)[None]
            if not project_budget(
                moved_by_others, x, limit, shift, bool(equal[i]), row, width, 0.0
            ):
                return None
            duals[i] = min(shift.item(), _LARGEST_DUAL)
        residual = (rows @ x[0] - limits) / np.where(limits > 0, limits, 1)
        if np.where(equal | (duals > 0), np.abs(residual), residual).max() <= _TOLERANCE:
            return lower + x[0], duals
    return None
