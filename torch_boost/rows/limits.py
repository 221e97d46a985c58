"""A budget and quotas, as a constraint on whichever rows are candidates."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array, ArrayLike
from .._support.distributed import Ranks
from .._support.inputs import integer, number
from .._support.jit import borrowing, helper
from .._support.labels import is_dict
from .._support.messages import warn
from .._support.precision import DOUBLE, most_meant, precision_of
from ..constraints import Budget, Constraint, Partition, Polytope
from .tags import Tags

_QUOTA_ROUNDING = 1e-9  # so that a quota that should be 3 is not rounded down to 2
_SUM_ROUNDING = 1e-13  # so that ten costs of 0.1, taken one by one, fit a budget of 1
_OVERSPENT = 1e-12  # relative; a budget that is exceeded by less is just spent
# `expected_count` takes this quantile of the costs for a pick's, and stays within these limits.
_USUAL_COST = 0.25
_EXTREME_COST, _MOST_PICKS = 1e30, 2**40


class Room(NamedTuple):
    """What is left of the limits, in arrays that `spend` counts down. inf is no limit."""

    total: Array  # with one entry
    quotas: Array


@helper
def fits(room: Room, cost: float, row_class: int) -> bool:
    return cost <= room.total[0] and room.quotas[row_class] >= 1


@helper
def spend(room: Room, cost: float, row_class: int) -> None:
    room.total[0] -= cost
    room.quotas[row_class] -= 1


class Accepted(NamedTuple):
    """The offers that were taken: the places of this rank's own, and the tags of all ranks'."""

    own: Array
    tags: Tags


class DefaultBudget(int):
    """The default number of rows, which gives way to a `fraction` or to quotas."""


@dataclass
class Limits:
    """`quotas` has an entry for each class. Every cost is 1, unless `has_costs`."""

    total: float | None
    quotas: Array | None
    has_costs: bool

    @classmethod
    def read(
        cls,
        budget: float | None,
        per_class: ArrayLike,
        sizes: dict[Hashable, float],
        has_costs: bool,
    ) -> "Limits":
        """`sizes` has the number of rows of each class, in the order of the classes' numbers."""
        has_quotas = per_class is not None and not isinstance(per_class, str)
        if isinstance(budget, DefaultBudget) and has_quotas and not has_costs:
            budget = None
        if budget is None and (per_class is None or has_costs):
            raise ValueError("budget is needed, unless per_class alone limits the subset")
        total = None if budget is None else _read_total(budget, has_costs)
        if per_class is None:
            return cls(total, None, has_costs)
        if not sizes:
            return cls(total, np.zeros(0), has_costs)
        if has_quotas:
            return cls(total, _read_quotas(per_class, sizes), has_costs)
        if per_class != "proportional" or total is None or has_costs:
            raise ValueError(
                "per_class must be a number, a dict or 'proportional', which needs a budget in rows"
            )
        return cls(None, _apportion(np.array([*sizes.values()], np.int64), int(total)), False)

    @classmethod
    def of_count(cls, count: int) -> "Limits":
        return cls(count, quotas=None, has_costs=False)

    def after(self, taken: Tags) -> "Limits":
        """What is left once these rows are picked. It is negative where they do not fit."""
        total, quotas = self.total, self.quotas
        if total is not None:
            left = total - math.fsum(taken.costs)
            total = 0.0 if -_OVERSPENT * total <= left < 0 else left
        if quotas is not None:
            quotas = quotas - np.bincount(taken.classes, minlength=len(quotas))
        return Limits(total, quotas, self.has_costs)

    def times(self, factor: int) -> "Limits":
        total = None if self.total is None else factor * self.total
        quotas = None if self.quotas is None else factor * self.quotas
        return Limits(total, quotas, self.has_costs)

    def room(self) -> Room:
        total = np.inf if self.total is None else self.total * (1 + _SUM_ROUNDING)
        quotas = [np.inf] if self.quotas is None else self.quotas
        return Room(np.array([total]), np.array(quotas, np.float64))

    @property
    def is_exceeded(self) -> bool:
        room = self.room()
        return min(room.total.min(), room.quotas.min()) < 0

    def shares(self) -> Array:
        """Each class's share of the picks, if its quota says so."""
        return np.ones(1) if self.quotas is None else self.quotas / max(self.quotas.sum(), 1)

    def admits(self, tags: Tags) -> Array:
        """Whether each row would fit by itself."""
        total, quotas = self.room()
        return (tags.costs <= total) & (tags.costs < np.inf) & (quotas[tags.classes] >= 1)

    def in_order(self, tags: Tags, most: float = np.inf) -> Array:
        """The positions of up to `most` rows, taken in order while they fit."""
        is_taken = np.zeros(len(tags.costs), bool)
        _take_in_order(tags.classes, tags.costs, self.room(), float(most), is_taken)
        return np.flatnonzero(is_taken)

    def accept(self, offers: Tags, gains: Array, ranks: Ranks, most: float = np.inf) -> Accepted:
        """Pool the rows that all ranks offer, and take up to `most` by gain while they fit."""
        all_offers, all_gains = zip(*ranks.gather((offers, gains)))
        tags = Tags.join(all_offers)
        order = np.argsort(-np.concatenate(all_gains), kind="stable")
        taken = order[self.in_order(tags[order], most)]
        own = taken - ranks.own_start([len(each) for each in all_gains])
        return Accepted(own[(own >= 0) & (own < len(gains))], tags[taken])

    def on(self, tags: Tags) -> Constraint:
        """As a constraint on the rows with these tags."""
        if self.quotas is None:
            return Budget(self.total, weights=tags.costs if self.has_costs else None)
        if self.total is None:
            return Partition(tags.classes, self.quotas)
        n = len(tags.classes)
        members = sp.csr_array((np.ones(n), (tags.classes, np.arange(n))), (len(self.quotas), n))
        rows = sp.vstack([members, sp.csr_array(tags.costs[None])])
        return Polytope(rows, np.r_[self.quotas, self.total])

    def expected_count(self, tags: Tags) -> int:
        """About how many rows a good subset has; with costs, it is made of the cheaper ones."""
        count = np.inf if self.quotas is None else self.quotas.sum()
        if self.total is not None:
            is_priced = self.has_costs and len(tags.costs)
            usual = np.quantile(tags.costs.clip(max=_EXTREME_COST), _USUAL_COST) if is_priced else 1
            count = min(count, self.total / max(usual, 1 / _EXTREME_COST))
        return int(np.clip(count, 1, _MOST_PICKS))


def _read_total(budget: float, has_costs: bool) -> float:
    if not has_costs:
        integer(budget, "budget, a number of rows (for a share, use fraction),", at_least=0)
    total, precision = number(budget, "budget", at_least=0), precision_of(budget)
    return most_meant(total, precision) if precision > DOUBLE else total


def _read_quotas(per_class: ArrayLike, sizes: dict[Hashable, float]) -> Array:
    """A `Partition` with one item for each class reads every form that `per_class` can have."""
    if is_dict(per_class):  # JSON has turned its keys into strings if it was logged
        logged = {name: per_class[str(name)] for name in sizes if str(name) in per_class}
        per_class = logged | dict(per_class)
    form, limits = Partition(np.fromiter(sizes, object), per_class).linear_system(len(sizes))
    quotas = form.matrix.T @ limits
    if ((quotas > 0) & (quotas < 1)).any():
        warn(
            "per_class is a number of rows, not a share, so a value below 1 admits none; for a "
            "share, pass fraction with per_class='proportional'"
        )
    return np.floor(quotas + _QUOTA_ROUNDING)


def _apportion(counts: Array, total: int) -> Array:
    """Whole shares of `total` in proportion to `counts`, and at least 1 where that can be."""
    if 0 < total < len(counts):
        warn(
            f"a budget of {total} rows leaves some of the {len(counts)} classes without a row; "
            "raise it to cover them all"
        )
    exact = counts * total / counts.sum()
    least = 1 if total >= len(counts) else 0
    shares = np.floor(exact).astype(np.int64).clip(least)
    missing = max(total - shares.sum(), 0)
    shares[np.argsort(shares - exact, kind="stable")[:missing]] += 1  # the largest remainders
    for _ in range(shares.sum() - total):  # what the small classes got beyond their shares
        shares[np.where(shares > 1, shares - exact, -np.inf).argmax()] -= 1
    return shares


@borrowing
def _take_in_order(classes: Array, costs: Array, room: Room, most: float, is_taken: Array) -> None:
    count = 0
    for j in range(len(costs)):
        if count + 1 <= most and fits(room, costs[j], classes[j]):
            spend(room, costs[j], classes[j])
            is_taken[j] = True
            count += 1
