"""One matrix: read it into a source, send that through one method, and return one result."""

import numpy as np

from .._support.arrays import Array, ArrayLike
from .._support.distributed import ALONE
from .._support.inputs import count_rows, shape_of
from .._support.labels import aligned, labels_of
from .._support.memory import require_memory
from .._support.messages import Stages, begin_stage
from .exact import select_exactly
from .job import Job, Method
from .neighbors import require_room
from .passes import select_in_passes
from .precomputed import as_distances
from .result import Outcome, serve
from .sampled import sample_size
from .source import Source, is_too_wide
from .tags import Tags

_K_CENTER_BYTES = 6.0  # for each entry of X: its float32 copy, and the blocks at work


def fit(job: Job, X: ArrayLike, include: Array, given: ArrayLike) -> Outcome:
    """`include` are positions in X, and `given` is None or rows like those of X."""
    n, width = shape_of(X, "X")
    left = job.limits.after(job.tags[include])
    if left.is_exceeded:
        raise ValueError(
            "include has more rows than the budget or a quota allows; raise that, or pass those "
            "rows as given="
        )
    picks = left.expected_count(job.tags)
    if job.method is Method.EXACT:
        source = _read(job, X, given) if job.has_features else None
        return select_exactly(job, X, source, include, given)
    if job.has_pairs or not is_too_wide(X):  # which would stay sparse
        _refuse_before_reading(job.method, n, width, picks)
    with Stages("select", job.progress):
        return select_in_passes(job, _read(job, X, given), include, job.rng(), ALONE)


def _refuse_before_reading(method: Method, n: int, width: int, picks: int) -> None:
    """Raise MemoryError for work that cannot fit."""
    if method is Method.K_CENTER:
        size = _K_CENTER_BYTES * n * width
        require_memory(size, "k-center on X", "use partial_fit or fit_shards")
    else:
        require_room(sample_size(picks, n), width, picks)


def checked_given(given: ArrayLike, X: ArrayLike) -> ArrayLike:
    """`given` with its columns in the order of X's; None if it has no rows."""
    if given is None or count_rows(given) == 0:
        return None
    own_width, width = shape_of(given, "given").width, shape_of(X, "X").width
    if own_width != width:
        raise ValueError(f"shape mismatch: given has {own_width} columns, not {width}")
    return aligned(given, labels_of(X, -1), "given", axis=-1)


def _read(job: Job, X: ArrayLike, given: ArrayLike) -> Source:
    begin_stage("reading", until=0.03)
    if job.has_pairs:
        return _read_pairs(job, X, given)
    source = Source(X, job.tags, job.metric, stays_sparse=is_too_wide(X))
    if given is not None:
        tags = Tags.plain(shape_of(given, "given").rows)
        held = Source(
            given, tags, job.metric, source.space, name="given", stays_sparse=source.stays_sparse
        )
        source.space = held.space  # the same, unless the held rows need a wider dtype
        rows = source.without_classes(np.arange(source.n))  # a held row serves every class
        centres = source.alike(held.all_points())
        source.held_distances = serve(rows, centres, tags.classes, held.n, exactly=True).distances
    return source


def _read_pairs(job: Job, X: ArrayLike, given: ArrayLike) -> Source:
    """Each row holds its distances, and ends with its own position."""
    distances, held = as_distances(X, given, job.metric)
    source = Source(np.c_[distances, np.arange(len(distances))], job.tags, "precomputed")
    source.held_distances = held
    return source


def predict(Z: ArrayLike, rows: ArrayLike, metric: str) -> Array:
    """The place among `rows` of the one nearest to each row of Z."""
    tags, stays_sparse = Tags.plain(count_rows(rows)), is_too_wide(Z) or is_too_wide(rows)
    picks = Source(rows, tags, metric, stays_sparse=stays_sparse)
    own_tags = Tags.plain(shape_of(Z, "X", empty=True).rows)
    source = Source(Z, own_tags, metric, picks.space, stays_sparse=stays_sparse)
    picks.space = source.space  # the same, unless Z needs a wider dtype
    return serve(source, source.alike(picks.all_points()), tags.classes).places
