"""Few rows, or an objective of the user's: one `select` on the objective of all of them."""

from typing import Any

import numpy as np

from .._distributed import OneRank
from .._inputs import as_matrix, as_tensor
from ..discrete import select
from ..objectives import FacilityLocation, FeatureBased, Objective
from ..objectives.graphs import square
from .job import Job
from .result import Result, assess
from .source import Picks, Source

Array = np.ndarray


def select_exactly(job: Job, X: Any, source: Source | None, include: Array, given: Any) -> Result:
    """`source` holds X where that has features; `given` are rows like those of X."""
    tags, objective = job.tags, _objective(job, X, given)
    if objective.n != len(tags.weights):
        raise ValueError(
            f"the objective has {objective.n} candidates for {len(tags.weights)} rows of X"
        )
    options: dict[str, Any] = {"seed": job.seed, "effort": job.effort, "progress": job.progress}
    found = select(
        objective, job.limits.on(tags), include=include if len(include) else None, **options
    )
    at = found.indices
    if source is not None:
        result = assess(source.picks(at), source, OneRank())
    else:
        result = Result(Picks(at, np.zeros((len(at), 0)), tags[at]), None, None, None, 0.0, None)
        if isinstance(objective, FacilityLocation):
            result.served, result.labels = objective.rows_served(at), objective.servers(at)
    result.value, result.upper_bound = found.value, found.upper_bound
    result.is_approximate = source is not None and job.neighbors not in (None, "auto")
    return result


def _objective(job: Job, X: Any, given: Any) -> Objective:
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
        neighbors: Any = None if job.neighbors == "auto" else job.neighbors
        options: dict[str, Any] = {"metric": job.metric, "weights": weights, "given": given}
        objective = FacilityLocation.from_features(X, neighbors=neighbors, **options)
    if job.tags.classes.any() and objective.rows == objective.n:
        objective.keep_within(job.tags.classes)
    return objective
