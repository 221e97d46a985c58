"""The Lagrangian bound on a `Table`.

For any prices u at or above the base levels, a feasible subset's state has a value of at most
Σᵢ wᵢ·uᵢ + max_y Σⱼ yⱼ·(linearⱼ + Σᵢ wᵢ·(Tᵢⱼ − uᵢ)₊), where y ranges over the relaxed set.
Subgradient steps on u approach the linear program's bound.
"""

import math
from collections.abc import Callable

import numpy as np

from .._support.arrays import TINY, Array
from .._support.jit import borrowing
from ..objectives.serving import DENSE_ENTRY_WORK
from ..objectives.table import Table
from .problem import SubsetProblem

_PATIENCE, _SHRINK = 10, 0.6  # after so many steps without a better bound, the steps shrink so
_DEFLECTION = 0.6  # the share of the last direction that is kept, against zigzag
_NEWEST_SHARE = 0.05  # of a maximizer in the running mean
_SUM_ROUNDING = 1e-14  # relative to the sizes of a proof's terms
# In nanoseconds: a step, and for each item and row in it; a sparse row, and each of its entries.
_STEP_WORK, _ITEM_WORK, _ROW_WORK = 12_000, 8, 10
_SPARSE_ROW_WORK, _SPARSE_ENTRY_WORK = 10, 1.1


class DualBound:
    """`average` is a running mean of the maximizers y, which nears the LP's own solution."""

    def __init__(self, table: Table, problem: SubsetProblem, prices: Array) -> None:
        self.table, self.problem = table, problem
        self.work = 0.0
        self.prices = np.maximum(prices, table.base_levels)
        self.best_prices = self.prices
        self.estimate = math.inf  # the bound at the best prices, up to a solver's tolerance
        self.pace = 1.0
        self.stalled = 0  # steps since the bound improved or the pace fell
        self.average = np.zeros(problem.n)
        self._direction = np.zeros(len(prices))
        self._served = np.zeros(len(prices))

    def improve(self, steps: int, best_value: float, is_over: Callable[[], bool]) -> None:
        """Take Polyak steps towards `best_value`, the worth of a known subset."""
        for _ in range(steps):
            surplus = self._surplus(self.prices)
            y = self.problem.maximizer(surplus)
            bound = float(self.table.weights @ self.prices) + float(surplus @ y)
            share = 1.0 if self.estimate == math.inf else _NEWEST_SHARE
            self._note(bound)
            gap = self.pace * max(bound - best_value, 0.0)
            self._step(y, gap, share)
            if gap == 0 or is_over():
                return

    def proof(self) -> float:
        """The bound at the best prices, free of any solver's tolerance."""
        terms = self.table.weights * self.best_prices
        added = self.problem.support(self._surplus(self.best_prices))
        return float(terms.sum() + added + _SUM_ROUNDING * (np.abs(terms).sum() + abs(added)))

    def promising(self, best_value: float) -> Array:
        """Under a cardinality limit, the free items that a better subset could hold."""
        problem, surplus = self.problem, self._surplus(self.best_prices)
        taken = (problem.maximizer(surplus) > 0) & problem.free
        if problem.cardinality is None or not taken.any():
            return problem.free
        return problem.free & (surplus >= surplus[taken].min() - (self.estimate - best_value))

    def _note(self, bound: float) -> None:
        """Keep the best bound, and slow down when there has been no better one for a while."""
        self.stalled += 1
        if bound < self.estimate:
            self.estimate, self.best_prices = bound, self.prices
            self.stalled = 0
        elif self.stalled > _PATIENCE:
            self.pace *= _SHRINK
            self.stalled = 0

    def _step(self, y: Array, gap: float, share: float) -> None:
        table, prices = self.table, self.prices
        _tally(y, share, self.average, table.values, *table.columns, prices, self._served)
        self.prices = np.empty(len(prices))  # the old ones may be `best_prices`
        _move_prices(
            gap,
            table.weights,
            table.base_levels,
            prices,
            self._served,
            self._direction,
            self.prices,
        )
        self.work += (
            _STEP_WORK + _ITEM_WORK * len(y) + _ROW_WORK * len(prices) + self.problem.solve_cost
        )

    def _surplus(self, prices: Array) -> Array:
        """Each item's worth above the prices."""
        table, surplus = self.table, self.table.linear.copy()
        self.work += _add_surplus(
            table.starts, table.items, table.values, table.weights, prices, surplus
        )
        return surplus


@borrowing
def _add_surplus(
    starts: Array, items: Array, values: Array, weights: Array, prices: Array, surplus: Array
) -> float:
    """Returns the work."""
    work = 0.0
    for row in range(len(prices)):
        entry = np.uint64(starts[row])
        stop = np.uint64(starts[row + 1])
        price = prices[row]
        weight = weights[row]
        if len(items) < len(values):
            for j in range(stop - entry):
                excess = values[entry + j] - price
                surplus[j] += weight * (excess if excess > 0 else 0.0)
            work += DENSE_ENTRY_WORK * len(surplus)
            continue
        while entry < stop and values[entry] > price:
            surplus[items[entry]] += weight * (values[entry] - price)
            entry += np.uint64(1)
        work += _SPARSE_ROW_WORK + _SPARSE_ENTRY_WORK * (entry - np.uint64(starts[row]))
    return work


@borrowing
def _tally(
    y: Array,
    share: float,
    average: Array,
    dense: Array,
    starts: Array,
    rows: Array,
    values: Array,
    prices: Array,
    served: Array,
) -> None:
    """Take y into the `average`, and count in `served` how often it beats each row's price."""
    is_dense = len(starts) == 0
    for j in range(len(y)):
        average[j] += share * (y[j] - average[j])
        if y[j] > 0 and is_dense:
            for row in range(len(prices)):
                served[row] += y[j] * (dense[row * len(y) + j] > prices[row])
        elif y[j] > 0:
            for entry in range(starts[j], starts[j + 1]):
                served[rows[entry]] += y[j] * (values[entry] > prices[rows[entry]])


@borrowing
def _move_prices(
    gap: float,
    weights: Array,
    base_levels: Array,
    prices: Array,
    served: Array,
    direction: Array,
    new_prices: Array,
) -> None:
    """Raise the price of a row that is served more than once, and lower it for one left out."""
    square = TINY
    for row in range(len(prices)):
        is_stuck = weights[row] == 0 or (served[row] < 1 and prices[row] <= base_levels[row])
        excess = 0.0 if is_stuck else served[row] - 1
        direction[row] = excess + _DEFLECTION * direction[row]
        square += direction[row] * direction[row]
        served[row] = 0.0
    for row in range(len(prices)):
        rise = direction[row] / square * gap / weights[row] if weights[row] > 0 else 0.0
        price = prices[row] + rise
        new_prices[row] = price if price > base_levels[row] else base_levels[row]
