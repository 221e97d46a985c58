"""Sets of the form A·x ≤ rhs (or = rhs, row by row) within bounds."""

from abc import abstractmethod

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array, ArrayLike
from .._support.inputs import as_array, refuse
from .._support.labels import Labels, aligned
from .._support.messages import warn
from .._support.precision import DOUBLE, rounding_error
from .builtin import BuiltIn
from .form import LinearForm, least_squares
from .interfaces import Expression, Linear, Statement

_SUM_ROUNDINGS = 16  # allowed in a row's sum, besides one for each of its terms
_NEAR = 1e-9  # relative to the largest entry; `polish` takes what is this near a bound as on it
_LONGEST_POLISH = 1e3  # times that distance; a longer move would be more than a polish
_SINGLE_SUM = 1e-6  # relative; the error of a total that was summed in float32
_LARGER_BOUNDS = (
    "upper is 1 by default in every set, and in each part of a & b; for amounts, pass upper=None "
    "or the ceilings"
)
_ONE_ENTRY = "It applies along the last dimension, whose size is 1; if that is a slip, squeeze it"
_POLISHES = 2  # the first may push entries onto their bounds


def read_bounds(lower: ArrayLike, upper: ArrayLike, labels: Labels | None) -> tuple[Array, Array]:
    """Return the bounds as arrays of one shape, () or (n,). None is no bound."""
    lower, upper = aligned(lower, labels, "lower"), aligned(upper, labels, "upper")
    low = as_array(-np.inf if lower is None else lower, "lower", infinite=True)
    high = as_array(np.inf if upper is None else upper, "upper", infinite=True)
    if max(low.ndim, high.ndim) > 1 or (low.ndim == high.ndim and low.shape != high.shape):
        raise ValueError(
            "lower and upper must be numbers or vectors of one length, "
            f"got shapes {low.shape} and {high.shape}"
        )
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    default = "; upper is 1 by default, and None is no bound" if (high == 1).all() else ""
    refuse(crossed, "upper", "a value below lower", f", so the set is empty{default}")
    return low + np.zeros(crossed.shape), high + np.zeros(crossed.shape)


class LinearConstraint(BuiltIn, Linear):
    def linear_system(self, n: int) -> tuple[LinearForm, Array]:
        return self._form(n), self.rhs()

    @abstractmethod
    def _build_form(self, n: int) -> LinearForm: ...

    def _form(self, n: int) -> LinearForm:
        return self._cached(("form", n), lambda: self._build_form(n))

    def warn_if_unspendable(self, n: int) -> None:
        self._cached(("spendable", n), lambda: self._warn_of_idle_parts(n))

    def rows_of_each_part(self) -> list[int]:
        """For each of the sets that the user built, in order. Only `a & b` has several."""
        return [len(self.rhs())]

    def _warn_of_idle_parts(self, n: int) -> None:
        """All of a part's limits must be idle: one quota among many may well exceed its group."""
        ends = np.cumsum(self.rows_of_each_part())
        advice = _LARGER_BOUNDS if n > 1 else f"{_ONE_ENTRY}. {_LARGER_BOUNDS}"
        for most, limits in zip(np.split(self._most_spent(n), ends), np.split(self.rhs(), ends)):
            if len(limits) and (most < limits - _SINGLE_SUM * abs(limits)).all():
                warn(
                    f"the constraint's limit of {limits[0]:g} can never be reached: within their "
                    f"upper bounds, its entries spend at most {most[0]:g}. {advice}"
                )

    def _most_spent(self, n: int) -> Array:
        """Of each row, within the bounds alone."""
        form = self._form(n)
        entries = sp.coo_array(form.matrix, copy=True)
        entries.eliminate_zeros()
        costliest = np.where(entries.data > 0, form.upper[entries.col], form.lower[entries.col])
        return np.bincount(entries.row, entries.data * costliest, len(form.equal))

    def statement(self, x: Expression, rhs: "Expression | Array") -> Statement:
        import cvxpy as cp

        form = self._form(x.shape[0])
        stated = []
        for bound, sign in ((form.lower, -1), (form.upper, 1)):
            where = np.flatnonzero(np.isfinite(bound))
            if where.size:
                stated.append(sign * x[where] <= sign * bound[where])
        for is_equality in (False, True):
            rows = np.flatnonzero(form.equal == is_equality)
            if rows.size:
                slack = cp.multiply(1 / form.norms[rows], rhs[rows]) - form.unit[rows] @ x
                stated.append(slack == 0 if is_equality else slack >= 0)
        return stated

    def violation(self, x: Array, rhs: Array, eps: float) -> float:
        form = self._form(len(x))
        outside = np.maximum(form.lower - x, x - form.upper) - eps * np.abs(x)
        used = np.flatnonzero(x)
        entries, amounts = form.matrix[:, used], np.abs(x[used])
        sizes = abs(entries)
        rounding = (eps + (_SUM_ROUNDINGS + len(x)) * np.finfo(np.float64).eps) * (sizes @ amounts)
        matrix_precision, rhs_precision = form.precision
        if max(matrix_precision, rhs_precision) > DOUBLE:
            errors = sizes.copy()
            values = errors if isinstance(sizes, np.ndarray) else errors.data
            values[:] = rounding_error(values, matrix_precision)
            rounding += errors @ amounts + rounding_error(rhs, rhs_precision)
        # A row of tiny numbers is judged at its own scale, not at 1.
        scale = np.maximum(np.abs(rhs), sizes.sum(axis=1))
        excess = form.excess(entries @ x[used] - rhs) - rounding
        relative = excess / np.where(scale > 0, scale.clip(max=1), 1)
        return float(relative.max(initial=outside.max()))

    def _check_mask(self, masked: Array, rhs: Array) -> None:
        form = self._form(masked.shape[1])
        excluded = masked & ((form.lower > 0) | (form.upper < 0))
        refuse(excluded, "y", "-inf", ", which masks the entry to 0, outside its bounds")

    def polish(self, x: Array, rhs: Array, masked: Array) -> Array:
        form, near = self._form(len(x)), _NEAR * np.abs(x).max()
        target = rhs / form.norms
        x = np.where(x - form.lower <= near, form.lower, x)
        x = np.where(masked, 0.0, np.where(form.upper - x <= near, form.upper, x))
        for _ in range(_POLISHES):
            residual = form.unit @ x - target
            tight = form.equal | (residual >= -near)
            free = (x > form.lower) & (x < form.upper) & ~masked
            if tight.any() and free.any():
                move = least_squares(form.unit[tight][:, free], residual[tight])
                if np.abs(move).max() <= _LONGEST_POLISH * near:
                    x[free] = np.clip(x[free] - move, form.lower[free], form.upper[free])
        return x
