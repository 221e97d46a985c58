"""Notice a budget that is larger than all that the upper bounds let x spend."""

import numpy as np
import scipy.sparse as sp

from .._support.messages import warn
from .base import Constraint
from .interfaces import Linear

_ROUNDING = 1e-6  # relative; a total may have been summed in float32


def warn_if_unspendable(constraint: Constraint, n: int) -> None:
    """Only if that holds of every limit: one quota among many may well be larger than its group."""
    if not isinstance(constraint, Linear):
        return
    form, limits = constraint.linear_system(n)
    if not len(limits) or form.equal.any():
        return
    entries = sp.coo_array(form.matrix, copy=True)
    entries.eliminate_zeros()
    costliest = np.where(entries.data > 0, form.upper[entries.col], form.lower[entries.col])
    most = np.bincount(entries.row, entries.data * costliest, len(limits))
    if (most < limits - _ROUNDING * abs(limits)).all():
        warn(
            f"the constraint's limit of {limits[0]:g} can never be reached: within their upper "
            f"bounds, its entries spend at most {most[0]:g}. upper is 1 by default; for amounts, "
            "pass upper=None or the ceilings"
        )
