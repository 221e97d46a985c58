"""Keep out of a fit the members that come once it has nothing left to explain."""

import math

import numpy as np

from ..._support.arrays import Array
from ..state import SwapPricing
from .columns import ColumnSubset
from .groups import GroupSubset


class WithSpares(SwapPricing):
    """An update takes time in the number of members. *Spares* wait outside, and take none.

    They exist only while the fit is complete, so the value is always right. A member's marginal
    then overstates its loss, as a spare could stand in for it.
    """

    marginals: Array

    def __init__(self, fit: ColumnSubset | GroupSubset) -> None:
        self._fit = fit
        self._spares: set[int] = set()
        self._is_fitted = np.zeros(len(fit.marginals), bool)
        self._finish()

    def add(self, item: int) -> None:
        if self._is_complete:
            self._spares.add(item)
        else:
            self._take(item)

    def remove(self, item: int) -> None:
        if item in self._spares:
            self._spares.remove(item)
            return
        self._fit.remove(item)
        self._is_fitted[item] = False
        self._finish()
        while self._spares and not self._is_complete:
            best = max(self._spares, key=self.marginals.item)
            self._spares.remove(best)
            self._take(best)

    def recompute(self) -> None:
        self._fit.recompute()
        self._finish()

    def pricing_work(self, size: int) -> float:
        return math.inf if self._spares else self._fit.pricing_work(size)

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        if not self._is_complete:
            self._fit.write_overlaps(members, overlaps)
        else:  # no swap can gain
            overlaps[:] = 0

    def _take(self, item: int) -> None:
        self._fit.add(item)
        self._is_fitted[item] = True
        self._finish()

    def _finish(self) -> None:
        fit = self._fit
        self._is_complete = fit.span.is_large_and_complete()
        self.marginals = fit.marginals * self._is_fitted if self._is_complete else fit.marginals
        self.value, self.work = fit.value, fit.work
