"""Few rows, or an objective of the user's: one `select` on the objective of all of them."""

from dataclasses import replace

import numpy as np

from .._support.arrays import Array, ArrayLike
from .._support.distributed import ALONE
from .._support.inputs import as_matrix, as_tensor
from ..discrete import select
from ..objectives import FacilityLocation, FeatureBased, Objective
from ..objectives.graphs import square
from .job import Job
from .result import Outcome, assess
from .source import Picks, Source


def select_exactly(
    job: Job, X: ArrayLike, source: Source | None, include: Array, given: ArrayLike
) -> Outcome:
    """`source` holds X where that has features; `given` are rows like those of X."""
    tags, objective = job.tags, _objective(job, X, given)
    if objective.n != len(tags.weights):
        raise ValueError(
            f"the objective has {objective.n} candidates for {len(tags.weights)} rows of X"
        )
    found = select(
        objective,
        job.limits.on(tags),
        seed=job.seed,
        include=include if len(include) else None,
        effort=job.effort,
        progress=job.progress,
    )
    at = found.indices
    if source is not None:
        result = assess(source.picks(at), source, ALONE)
        is_approximate = job.neighbors not in (None, "auto")
        return replace(
            result, value=found.value, upper_bound=found.upper_bound, is_approximate=is_approximate
        )
    served = labels = None
    if isinstance(objective, FacilityLocation):
        served, labels = objective.rows_served(at), objective.servers(at)
    picks = Picks(at, np.zeros((len(at), 0)), tags[at])
    return Outcome(
        picks, served, labels, None, found.value, found.upper_bound, is_approximate=False
    )


def _objective(job: Job, X: ArrayLike, given: ArrayLike) -> Objective:
    weights = None if (job.tags.weights == 1).all() else job.tags.weights
    if job.objective != "facility_location":
        for name, value in (("sample_weight", weights), ("given", given)):
            if value is not None:
                raise ValueError(f"{name} needs objective='facility_location' or 'k_center'")
        return job.objective(X) if callable(job.objective) else FeatureBased(as_matrix(X, "X").T)
    if job.metric == "precomputed":
        held = None if given is None else as_tensor(given, "given").T
        objective = FacilityLocation(square(X, "X"), weights, given=held)
    else:
        objective = FacilityLocation.from_features(
            X, neighbors=job.neighbor_count, metric=job.metric, weights=weights, given=given
        )
    if job.tags.classes.any() and objective.rows == objective.n:
        objective.keep_within(job.tags.classes)
    return objective
