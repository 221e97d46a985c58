"""Projection onto quotas within one budget, as for one option in each group within a total cost.

For a price λ, the nearest point that keeps the quotas is the projection of y − λ·costs onto them.
Its spend falls as λ rises, so one search finds the price that meets the budget.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._support.arrays import Array
from ..form import LinearForm
from .budgets import Groups
from .budgets_cpu import project_partition

_GALLOPS, _GALLOP_FACTOR = 30, 4  # towards a price on the other side of the answer
_FIRST_GALLOP = 0.1  # of the last price
_PRICE_TOLERANCE = 1e-14  # relative
_LARGEST_SHIFT = 1e100  # a quota of 0 has a huge one, whose products must stay finite


class _Trial(NamedTuple):
    price: float
    excess: float  # over the budget
    x: Array
    shifts: Array


class PricedQuotas:
    """Rows, right-hand sides and duals are those of the form's `unit` matrix."""

    def __init__(self, form: LinearForm, budget_row: int, quotas: Groups) -> None:
        self.budget_row, self.quotas = budget_row, quotas
        self.costs = sp.csr_array(form.unit)[[budget_row]].toarray()[0]
        self.is_exact = bool(form.equal[budget_row])
        self.quota_norms = np.delete(form.norms, budget_row)

    @classmethod
    def find_in(cls, form: LinearForm) -> "PricedQuotas | None":
        """If all rows but the fullest are those of a `Partition`."""
        rows = sp.csr_array(form.matrix)
        if rows.shape[0] < 2 or form.lower.any() or (form.upper != 1).any():
            return None
        budget_row = int((rows != 0).sum(axis=1).argmax())
        others = np.delete(np.arange(rows.shape[0]), budget_row)
        members, equal = rows[others].tocsc(), form.equal[others]
        members.eliminate_zeros()
        is_partition = (np.diff(members.indptr) == 1).all() and (members.data == 1).all()
        if not is_partition or equal.any() != equal.all():
            return None
        labels = members.indices.astype(np.int64)
        return cls(form, budget_row, Groups(len(others), labels, None, 1.0, bool(equal[0])))

    def solve(self, y: Array, target: Array, warm: Array | None) -> tuple[Array, Array] | None:
        """The projection and its duals, or None if no price was found."""
        limits = (np.delete(target, self.budget_row) * self.quota_norms)[None]
        trials: list[_Trial] = []
        if (limits < 0).any():
            return None

        def excess_at(price: float) -> float:
            x = np.empty((1, len(y)))
            shifts = trials[-1].shifts.copy() if trials else np.zeros(limits.shape)
            point, quotas = (y - price * self.costs)[None], self.quotas
            if not project_partition(point, x, limits, shifts, quotas.equal, *quotas.members):
                raise ValueError("the quotas cannot be filled")
            trials.append(_Trial(price, x[0] @ self.costs - target[self.budget_row], x[0], shifts))
            return trials[-1].excess

        try:
            self._search(excess_at, 0.0 if warm is None else float(warm[self.budget_row]))
        except (ValueError, RuntimeError):
            return None
        x, last = _on_the_budget(trials), trials[-1]
        shifts = last.shifts[0].clip(max=_LARGEST_SHIFT)
        return x, np.insert(shifts * self.quota_norms, self.budget_row, last.price)

    def _search(self, excess_at: Callable[[float], float], price: float) -> None:
        """The last price that it tries is the answer. It raises if there is none."""
        from scipy.optimize import brentq

        least = -np.inf if self.is_exact else 0.0
        price, stride = max(price, least), _FIRST_GALLOP * abs(price) or 1.0
        excess = excess_at(price)
        for _ in range(_GALLOPS):
            if excess == 0 or (excess < 0 and price == least):
                return
            following = max(price + np.sign(excess) * stride, least)
            following_excess = excess_at(following)
            if following_excess * excess < 0:
                excess_at(brentq(excess_at, price, following, xtol=_PRICE_TOLERANCE * stride))
                return
            price, excess, stride = following, following_excess, stride * _GALLOP_FACTOR
        raise ValueError("no price meets the budget")


def _on_the_budget(trials: list[_Trial]) -> Array:
    """The last trial's point. If that misses a tight budget, a mix with one from the other side."""
    last = trials[-1]
    opposite = [trial for trial in trials if trial.excess * last.excess < 0]
    if not opposite:
        return last.x
    other = min(opposite, key=lambda trial: abs(trial.price - last.price))
    return last.x + (other.x - last.x) * last.excess / (last.excess - other.excess)
