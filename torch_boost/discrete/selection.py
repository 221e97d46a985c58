"""Choose a subset."""

import math
import time
from dataclasses import dataclass

import numpy as np
import torch

from .._support.arrays import Array, ArrayLike
from .._support.inputs import as_mask, as_positions, integer, number, seed_or_draw
from .._support.labels import handed_out
from .._support.messages import PERCENT, Progress
from .._support.torch_modes import eager_only
from ..constraints.base import Constraint, check_constraint
from ..objectives.base import Objective, find_labels, require_one_problem
from .pipeline import Pipeline
from .problem import SubsetProblem
from .ranking import rank


@dataclass(frozen=True, repr=False)
class Selection:
    """What `select` found.

    Attributes:
        indices: the positions of the chosen items, sorted.
        value: the objective's value for that subset.
        upper_bound: no feasible subset is worth more. It is None for your own function unless that
            is declared `submodular=True`, and for a non-monotone objective other than facility
            location or 0/1 coverage plus a `Modular`. It is loose for probabilistic coverage, and
            for `LogDeterminant` when all items are strongly correlated.
        ranking: `indices`, in the order in which greedy would take them.
        gains: what each item of `ranking` adds to those before it.
        item_labels: the names of `indices`, if the objective had names.

    Examples:
        >>> import torch_boost as tb
        >>> found = tb.select(tb.Modular([2, 1, 5]), tb.Budget(2))
        >>> found.indices, found.ranking, found.gains
        (array([0, 2]), array([2, 0]), array([5., 2.]))
    """

    indices: Array
    value: float
    upper_bound: float | None
    ranking: Array | None = None
    gains: Array | None = None
    item_labels: Array | None = None

    @property
    def labels(self) -> Array:
        """The node ids or index labels of `indices`; the positions if the data had none."""
        return self.indices if self.item_labels is None else self.item_labels

    def __repr__(self) -> str:
        labels = "" if self.item_labels is None else f"labels={self.item_labels!r}, "
        numbers = f"value={self.value}, upper_bound={self.upper_bound}"
        return f"Selection(indices={self.indices!r}, {labels}{numbers})"


@eager_only
@torch.inference_mode(False)
def select(
    objective: Objective,
    constraint: Constraint,
    *,
    seed: int | None = None,
    include: ArrayLike = None,
    exclude: ArrayLike = None,
    include_labels: ArrayLike = None,
    exclude_labels: ArrayLike = None,
    effort: float = 1.0,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> Selection:
    """Choose the subset that maximizes an objective under a constraint.

    It starts from greedy's subsets, by gain and by gain per cost, so it is never worse than they
    are. For a monotone objective, any room that is left is filled with items that add nothing; a
    built-in one takes those worth most alone.

    Args:
        objective: an `Objective` that holds one problem.
        constraint: the subset is a 0/1 point of it. That is judged at the precision that the costs
            came in, so ten float32 costs of 0.1 fit a budget of 1. Whole numbers are summed
            exactly.
        seed: fixes the answer, unless `time_limit` or an integer program's own limit cuts the
            search short. By default it comes from torch's global generator.
        include: items that must be in: positions, a boolean mask, or labels that are not integers.
            The upper bound respects them.
        exclude: items that must be out, likewise.
        include_labels: like `include`, by node id or index label of any type.
        exclude_labels: like `exclude`, by node id or index label of any type.
        effort: scales the work; 0 is greedy alone. At 1, a hundred items take milliseconds, a
            thousand up to a second, and larger problems up to about ten times what greedy does.
        time_limit: seconds after which the search stops. Greedy always runs.
        max_evaluations: the most calls of your own function. If that cuts greedy short, the rest is
            filled in from the last gains seen, and unknown `gains` are NaN.
        progress: show a bar. By default it appears on a terminal, after two seconds.

    Raises:
        TypeError: `objective` is no `Objective`. Wrap a Python set function in `Multilinear`.
        ValueError: no feasible subset was found, the sizes differ, or the objective holds a batch.

    Examples:
        >>> import torch_boost as tb
        >>> covers = [[1, 0, 1], [1, 0, 1], [1, 0, 0], [0, 1, 1], [0, 1, 1], [0, 1, 0]]
        >>> tb.select(tb.Coverage(covers), tb.Budget(2))  # greedy takes column 2, and ends at 5
        Selection(indices=array([0, 1]), value=6.0, upper_bound=6.0)
    """
    if not isinstance(objective, Objective):
        raise TypeError(
            f"objective must be an Objective, got {type(objective).__name__}; wrap a matrix in "
            "FacilityLocation or Coverage, and a set function in Multilinear"
        )
    require_one_problem(objective, "select", "run AutoBoost with subset_by on a row for each")
    effort, labels = number(effort, "effort", at_least=0), objective.item_labels
    seconds = math.inf if time_limit is None else number(time_limit, "time_limit", at_least=0)
    deadline = time.monotonic() + seconds
    calls = math.inf if max_evaluations is None else integer(max_evaluations, "max_evaluations")
    wanted = _read_items(objective, include, include_labels, "include")
    banned = _read_items(objective, exclude, exclude_labels, "exclude")
    banned |= objective.padded_items() & ~wanted
    problem = SubsetProblem(
        check_constraint(constraint).aligned_to(labels), objective.n, wanted, banned
    )
    problem.warn_if_no_item_fits()
    with Progress("select", PERCENT, progress) as bar:
        pipeline = Pipeline(objective, problem, effort, seed_or_draw(seed), calls)
        pipeline.deadline = deadline
        pipeline.report = lambda share: bar.reach(min(PERCENT * share, PERCENT - 1))
        pipeline.run()
        subset, value, bound = pipeline.finish()
        ranking, gains = rank(pipeline, subset)
        bar.reach(PERCENT)
    indices = np.flatnonzero(subset)
    names = None if labels is None else labels.values[indices]
    return Selection(handed_out(indices), value, bound, handed_out(ranking), gains, names)


def _read_items(objective: Objective, items: ArrayLike, by_label: ArrayLike, name: str) -> Array:
    n, mask = objective.n, np.zeros(objective.n, bool)
    if items is not None:
        positions = as_positions(items, name, n, objective.item_labels, f"{name}_labels")
        mask = as_mask(positions, name, n)
    if by_label is not None:
        mask[find_labels(objective, by_label, f"{name}_labels")] = True
    return mask
