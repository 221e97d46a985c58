"""What a constraint has room for, kept current as items are added and removed."""

import numpy as np

from .._support.arrays import Array
from .._support.jit import borrowing, helper
from ..objectives.state import CALL_COST
from .problem import SubsetProblem

NO_ITEM = -1
# In nanoseconds: asking a set about a subset; and the compiled scans, for a call and for an item.
_ASKING_WORK = 10 * CALL_COST
_ADDITION_WORK, _GAIN_WORK = 2500, 0.8
_REMOVAL_WORK, _LOSS_WORK = 5000, 10


class Slack:
    """For any constraint, by asking it about one subset at a time.

    Attributes:
        is_broken: the subset is infeasible.
        work: as for a `SubsetState`.
    """

    def __init__(self, problem: SubsetProblem, chosen: Array) -> None:
        self.problem, self.chosen, self.work = problem, chosen, 0.0
        self.recompute()

    def recompute(self) -> None:
        self._violation = self._violation_after(NO_ITEM)
        self.is_broken = self._violation > 0

    def flipped(self, item: int) -> None:
        """Follow a change of `chosen`."""
        self.recompute()

    def best_addition(self, gains: Array, priority: Array, is_open: Array, least: float) -> int:
        """The open item of greatest gain·priority that fits and gains more than `least`, if any.

        A broken subset takes only items that mend it, whatever they gain.
        """
        items = np.flatnonzero(is_open & ((gains > least) | self.is_broken))
        for item in items[np.argsort(-gains[items] * priority[items], kind="stable")].tolist():
            change = self._violation_after(item) - self._violation
            if change < 0 or (change == 0 and not self.is_broken):
                return item
        return NO_ITEM

    def best_removal(self, items: Array, losses: Array, noise: float) -> int:
        """The item that loses least for the violation that it removes, or does harm, if any."""
        best, best_score = NO_ITEM, np.inf
        for item, loss in zip(items.tolist(), losses.tolist()):
            if self.is_broken or loss < -noise:
                score = _removal_score(loss, self._violation - self._violation_after(item), noise)
                if score < best_score:
                    best, best_score = item, score
        return best

    def _violation_after(self, item: int) -> float:
        self.work += _ASKING_WORK
        return self.problem.violation(self.chosen ^ (np.arange(self.problem.n) == item))


class LinearSlack(Slack):
    """The same, compiled, from the loads of a linear constraint's rows."""

    def __init__(self, problem: SubsetProblem, chosen: Array) -> None:
        usage, count = problem.usage, len(problem.limits)
        self._left = problem.limits.copy()
        rows = usage.indices.astype(np.uint32)
        # The last four arguments of each kernel below.
        self._arrays = usage.indptr.astype(np.int64), rows, usage.data, self._left
        # A row that every free item uses shows at once when nothing more can fit.
        is_free, least = problem.free[problem.owners], np.full(count, np.inf)
        np.minimum.at(least, rows[is_free], usage.data[is_free])
        users = np.bincount(rows[is_free], minlength=count)
        is_shared = (users == problem.free.sum()) & (least > 0)
        self._shared_rows = np.flatnonzero(is_shared).astype(np.int64)
        self._least_usage = least[is_shared]
        super().__init__(problem, chosen)

    def recompute(self) -> None:
        self._left[:] = self.problem.limits - self.problem.loads(self.chosen)
        self._broken_rows = int((self._left < 0).sum())
        self.is_broken = self._broken_rows > 0

    def flipped(self, item: int) -> None:
        self._broken_rows += _shift_loads(item, self.chosen, *self._arrays)
        self.is_broken = self._broken_rows > 0

    def best_addition(self, gains: Array, priority: Array, is_open: Array, least: float) -> int:
        self.work += _ADDITION_WORK + _GAIN_WORK * len(gains)
        return _best_addition(
            gains,
            priority,
            is_open,
            least,
            self.is_broken,
            self._shared_rows,
            self._least_usage,
            *self._arrays,
        )

    def best_removal(self, items: Array, losses: Array, noise: float) -> int:
        self.work += _REMOVAL_WORK + _LOSS_WORK * len(items)
        return _best_removal(items, losses, noise, *self._arrays)


@helper
def _removal_score(loss: float, relief: float, noise: float) -> float:
    """Less is better. It is inf for a removal that neither relieves the subset nor gains."""
    if relief > 0 or (relief == 0 and loss < -noise):
        return loss / relief if loss > 0 else loss
    return np.inf


@helper
def _change(item: int, sign: float, starts: Array, rows: Array, usage: Array, left: Array) -> float:
    """How much adding (+1) or removing (−1) the item would raise the violation."""
    change = 0.0
    for entry in range(starts[item], starts[item + 1]):
        over = -left[rows[entry]]
        after = over + sign * usage[entry]
        change += (after if after > 0 else 0.0) - (over if over > 0 else 0.0)
    return change


@borrowing
def _shift_loads(
    item: int, chosen: Array, starts: Array, rows: Array, usage: Array, left: Array
) -> int:
    """Returns the change in the number of broken rows."""
    change = 0
    for entry in range(starts[item], starts[item + 1]):
        change -= left[rows[entry]] < 0
        left[rows[entry]] -= usage[entry] if chosen[item] else -usage[entry]
        change += left[rows[entry]] < 0
    return change


@borrowing
def _best_addition(
    gains: Array,
    priority: Array,
    is_open: Array,
    least: float,
    is_broken: bool,
    shared_rows: Array,
    least_usage: Array,
    starts: Array,
    rows: Array,
    usage: Array,
    left: Array,
) -> int:
    for index in range(len(shared_rows)):
        if least_usage[index] > left[shared_rows[index]]:
            return NO_ITEM
    best, best_score = NO_ITEM, -np.inf
    for item in range(len(gains)):
        score = gains[item] * priority[item]
        if score > best_score and is_open[item] and (is_broken or gains[item] > least):
            change = _change(item, 1.0, starts, rows, usage, left)
            if change < 0 or (change == 0 and not is_broken):
                best, best_score = item, score
    return best


@borrowing
def _best_removal(
    items: Array, losses: Array, noise: float, starts: Array, rows: Array, usage: Array, left: Array
) -> int:
    best, best_score = NO_ITEM, np.inf
    for index in range(len(items)):
        relief = -_change(items[index], -1.0, starts, rows, usage, left)
        score = _removal_score(losses[index], relief, noise)
        if score < best_score:
            best, best_score = items[index], score
    return best
