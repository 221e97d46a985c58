"""Put a subset in the order in which greedy would take its items."""

import contextlib
import math

import numpy as np

from ..constraints import Box
from ..objectives.serving import Serving
from ..objectives.state import OutOfEvaluations
from .pipeline import Pipeline
from .problem import SubsetProblem
from .working_subset import WorkingSubset

Array = np.ndarray


def rank(pipeline: Pipeline, subset: Array) -> tuple[Array, Array]:
    """The items and their gains. Those that `max_evaluations` leaves unknown are NaN."""
    members, objective, order = np.flatnonzero(subset), pipeline.objective, pipeline.order
    # Under counts, greedy's own order had no other aim than the gain.
    is_greedys = pipeline.problem.only_counts and sorted(j for j, _ in order) == members.tolist()
    if not is_greedys and len(members):
        if pipeline.table is None:
            state, names, banned = pipeline.state, np.arange(objective.n), ~subset
            for item in np.flatnonzero(pipeline.whole.working.chosen).tolist():
                state.remove(item)
            state.recompute()
        else:
            state, names, banned = Serving(pipeline.table.of_items(members)), members, None
        working = WorkingSubset(
            state, SubsetProblem(Box(), len(names), None, banned), objective.submodular
        )
        with contextlib.suppress(OutOfEvaluations):
            working.fill(np.ones(len(names)), -math.inf, lambda: None)
        order = [(names[item], gain) for item, gain in working.trail]
        order += [(item, math.nan) for item in np.setdiff1d(members, [j for j, _ in order])]
    order = order if len(members) else []
    return np.array([j for j, _ in order], np.int64), np.array([gain for _, gain in order], float)
