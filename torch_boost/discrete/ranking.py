"""Put a subset in the order in which greedy would take its items."""

import contextlib
import math

import numpy as np

from .._support.arrays import Array
from ..constraints import Box
from ..objectives.serving import Serving
from ..objectives.state import OutOfEvaluations
from .pipeline import Pipeline
from .problem import SubsetProblem
from .working_subset import WorkingSubset


def rank(pipeline: Pipeline, subset: Array) -> tuple[Array, Array]:
    """The items and their gains. Those that `max_evaluations` leaves unknown are NaN."""
    members = np.flatnonzero(subset)
    # Under counts, greedy's own order had no other aim than the gain.
    is_greedys = sorted(item for item, _ in pipeline.order) == members.tolist()
    if not len(members):
        order = []
    elif is_greedys and pipeline.problem.only_counts:
        order = pipeline.order
    else:
        order = _greedy_order(pipeline, subset)
        unranked = np.setdiff1d(members, [item for item, _ in order])
        order += [(item, math.nan) for item in unranked]
    items = np.array([item for item, _ in order], np.int64)
    return items, np.array([gain for _, gain in order], float)


def _greedy_order(pipeline: Pipeline, subset: Array) -> list[tuple[int, float]]:
    """Run greedy among the subset's items alone, for as long as the evaluations last."""
    if pipeline.table is None:
        items, state = np.arange(len(subset)), pipeline.state
        for item in np.flatnonzero(pipeline.whole.working.chosen).tolist():
            state.remove(item)
        state.recompute()
    else:
        items = np.flatnonzero(subset)
        state = Serving(pipeline.table.of_items(items))
    problem = SubsetProblem(Box(), len(items), banned=~subset[items])
    working = WorkingSubset(state, problem, pipeline.objective.submodular)
    with contextlib.suppress(OutOfEvaluations):
        working.fill(np.ones(len(items)), -math.inf, tick=lambda: None)
    return [(items[place], gain) for place, gain in working.trail]
