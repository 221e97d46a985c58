"""Few rows, or an objective of the user's: one `select` on the objective of all of them."""

from dataclasses import replace

import numpy as np

from .._support.arrays import Array, ArrayLike, Matrix
from .._support.distributed import ALONE
from .._support.inputs import as_data, as_matrix
from ..discrete import Selection, select
from ..objectives import FacilityLocation, FeatureBased, Objective
from ..objectives.data import Adopted, read_data
from .job import Job
from .precomputed import DISTANCE, as_similarities, read_distances, to_held
from .result import Outcome, assess
from .source import Picks, Source


def select_exactly(
    job: Job, X: ArrayLike, source: Source | None, include: Array, given: ArrayLike
) -> Outcome:
    """`source` holds X where that has features; `given` are rows like those of X."""
    if job.has_pairs and job.metric == DISTANCE:
        return _on_distances(job, read_distances(X, "X"), include, given)
    objective = _objective(job, X, given)
    found = _select(job, objective, include)
    if source is None:
        return _outcome(job, objective, found)
    result = assess(source.picks(found.indices), source, ALONE)
    is_approximate = job.neighbors not in (None, "auto")
    return replace(
        result, value=found.value, upper_bound=found.upper_bound, is_approximate=is_approximate
    )


def _on_distances(job: Job, distances: Matrix, include: Array, given: ArrayLike) -> Outcome:
    weights = job.tags.weights
    to_pick = to_held(given, len(weights))
    objective = _on_similarities(job, *as_similarities(distances, to_pick))
    result = _outcome(job, objective, _select(job, objective, include))
    assert result.labels is not None
    served = np.flatnonzero(result.labels >= 0)
    if len(served):
        to_pick[served] = distances[served, result.picks.positions[result.labels[served]]]
    return replace(result, error=float(weights[weights > 0] @ to_pick[weights > 0]))


def _select(job: Job, objective: Objective, include: Array) -> Selection:
    n = len(job.tags.weights)
    if objective.n != n:
        raise ValueError(f"the objective has {objective.n} items for {n} rows of X")
    return select(
        objective,
        job.limits.on(job.tags),
        seed=job.seed,
        include=np.isin(np.arange(n), include) if len(include) else None,
        effort=job.effort,
        progress=job.progress,
    )


def _outcome(job: Job, objective: Objective, found: Selection) -> Outcome:
    """What the objective alone can say, without features."""
    at, served, labels = found.indices, None, None
    if isinstance(objective, FacilityLocation):
        served, labels = objective.rows_served(at), objective.servers(at)
    picks = Picks(at, np.zeros((len(at), 0)), job.tags[at])
    return Outcome(
        picks, served, labels, None, found.value, found.upper_bound, is_approximate=False
    )


def _objective(job: Job, X: ArrayLike, given: ArrayLike) -> Objective:
    if job.objective != "facility_location":
        for name, value in (("sample_weight", _weights(job)), ("given", given)):
            if value is not None:
                raise ValueError(f"{name} needs objective='facility_location' or 'k_center'")
        return job.objective(X) if callable(job.objective) else FeatureBased(as_matrix(X, "X").T)
    if job.has_pairs:
        return _on_similarities(job, X, None if given is None else as_data(given, "given").T)
    objective = FacilityLocation.from_features(
        X, neighbors=job.neighbor_count, metric=job.metric, weights=_weights(job), given=given
    )
    return _within_classes(objective, job)


def _on_similarities(job: Job, matrix: ArrayLike, held: ArrayLike) -> FacilityLocation:
    """The selector has settled what the matrix holds, so the objective must not guess again."""
    similarity = Adopted(read_data(matrix, "X"))
    return _within_classes(FacilityLocation(similarity, _weights(job), given=held), job)


def _weights(job: Job) -> Array | None:
    return None if (job.tags.weights == 1).all() else job.tags.weights


def _within_classes(objective: FacilityLocation, job: Job) -> FacilityLocation:
    if job.tags.classes.any():
        objective.keep_within(job.tags.classes)
    return objective
