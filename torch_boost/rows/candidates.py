"""Choose among a few thousand candidates by `select`, on their similarities to a sample."""

import numpy as np
import scipy.sparse as sp
import torch

from .._support.arrays import TINY, Array, Sparse, spans
from .._support.distributed import ALONE
from ..discrete.selection import select
from ..distances.metrics import rbf_scale
from ..distances.pairwise import distance_matrix
from ..objectives.facility_location import FacilityLocation
from ..objectives.matrix import Adopted
from .sample import Task
from .search import EXACT_UP_TO, Index

_SERVERS_KEPT = 6  # a sparse row keeps enough candidates to hold about this many picks
# A sparse matrix pays if it keeps less than this share of a large dense one.
_SPARSE_SHARE, _SPARSE_FROM = 1 / 8, 2**22
_USUAL_TOP = 0.95  # a quantile of the rows' farthest kept candidates
_BLOCK_ROWS = 1024  # converted at a time, so that the matrix is not copied
# A dense row's ceiling is at most so many times its usual distance, which a few columns show. Next
# to an outlier, it is still a share of the largest.
_USUAL_COLUMNS, _TIMES_USUAL, _SHARE_OF_LARGEST = 15, 1e3, 1e-4


def choose_by_select(task: Task, effort: float, seed: int) -> Array:
    """The places of the candidates that serve the sample best."""
    rows, columns = len(task.served), len(task.candidates)
    kept = _SERVERS_KEPT * columns // task.picks + 2
    is_sparse = kept < _SPARSE_SHARE * columns and rows * columns > _SPARSE_FROM
    if is_sparse and task.metric != "rbf":
        similarity = _sparse_similarity(task, kept)
    else:
        similarity = _dense_similarity(task)
    objective = FacilityLocation(similarity, task.served.tags.weights)
    constraint = task.limits.on(task.candidates.tags)
    return select(objective, constraint, effort=effort, seed=seed, progress=False).indices


def _sparse_similarity(task: Task, kept: int) -> Sparse:
    served, candidates = task.served, task.candidates
    index = Index(candidates.points, candidates.tags.classes, task.metric, EXACT_UP_TO)
    places, distances = index.search(served.points, served.tags.classes, kept)
    tops = np.where(distances < np.inf, distances, 0).max(axis=1).astype(np.float64)
    # Among near copies a row's own farthest candidate is no measure of what it has to lose.
    tops = np.minimum(np.maximum(tops, np.quantile(tops, _USUAL_TOP)), served.held_distances)
    values = (tops[:, None] - distances).clip(0).ravel()
    starts = np.arange(len(served) + 1) * kept
    return sp.csr_array((values, places.clip(0).ravel(), starts), (len(served), len(candidates)))


def _dense_similarity(task: Task) -> Adopted:
    served, candidates = task.served, task.candidates
    matrix = distance_matrix(served.points, candidates.points, task.metric)
    has_classes = candidates.tags.classes.any() or served.tags.classes.any()
    scale = None
    if task.metric == "rbf":
        scale = rbf_scale([(served.points, served.tags.weights + TINY)], ALONE)
    for span in spans(len(matrix), _BLOCK_ROWS):
        block, held = matrix[span], served.held_distances[span, None]
        if scale is None:
            ceilings = np.minimum(_ceilings(block), held).astype(block.dtype)
            np.subtract(ceilings, block, out=block)
        else:
            block[:] = np.exp(-block / scale) - np.exp(-held / scale)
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
