"""Choose among a few thousand candidates by `select`, on their similarities to a sample."""

import numpy as np
import torch

from .._support.arrays import TINY, Array, spans
from .._support.distributed import ALONE
from ..discrete.selection import select
from ..distances.metrics import rbf_scale
from ..distances.pairwise import distance_matrix
from ..objectives.data import Adopted
from ..objectives.facility_location import FacilityLocation
from .sample import Task

SMALL_MATRIX = 4_000**2  # entries, which take 128 MB; a larger one is held in float32
_BLOCK_ROWS = 1024  # converted at a time, so that the matrix is not copied
# A row's ceiling is at most so many times its usual distance, which a few columns show. Next to an
# outlier, it is still a share of the largest.
_USUAL_COLUMNS, _TIMES_USUAL, _SHARE_OF_LARGEST = 15, 1e3, 1e-4


def choose_by_select(task: Task, effort: float, seed: int) -> Array:
    """The places of the candidates that serve the sample best."""
    objective = FacilityLocation(_similarity(task), task.served.tags.weights)
    constraint = task.limits.on(task.candidates.tags)
    return select(objective, constraint, effort=effort, seed=seed, progress=False).indices


def _similarity(task: Task) -> Adopted:
    served, candidates = task.served, task.candidates
    is_small = len(served) * len(candidates) <= SMALL_MATRIX
    matrix = np.empty((len(served), len(candidates)), np.float64 if is_small else np.float32)
    has_classes = candidates.tags.classes.any() or served.tags.classes.any()
    scale = None
    if task.metric == "rbf":
        scale = rbf_scale([(served.points, served.tags.weights + TINY)], ALONE)
    for span in spans(len(matrix), _BLOCK_ROWS):
        distances = distance_matrix(served.points[span], candidates.points, task.metric)
        block, held = matrix[span], served.held_distances[span, None]
        if scale is None:
            np.subtract(np.minimum(_ceilings(distances), held), distances, out=block)
        else:
            block[:] = np.exp(-distances / scale) - np.exp(-held / scale)
        block.clip(0, out=block)
        if has_classes:
            block *= served.tags.classes[span, None] == candidates.tags.classes
    return Adopted(torch.from_numpy(matrix))


def _ceilings(distances: Array) -> Array:
    """Each row's largest distance, unless that of a far outlier would round the near ones away."""
    some_columns = distances[:, :: max(distances.shape[1] // _USUAL_COLUMNS, 1)]
    usual = np.median(some_columns, axis=1, keepdims=True)
    largest = distances.max(axis=1, keepdims=True)
    return np.minimum(largest, np.maximum(_TIMES_USUAL * usual, _SHARE_OF_LARGEST * largest))
