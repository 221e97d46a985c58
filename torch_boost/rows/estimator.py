"""Subset selection as a scikit-learn estimator. Importing this module imports scikit-learn."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .. import _legacy
from .._support.arrays import INT32_LIMIT, Array, ArrayLike
from .._support.distributed import GroupRanks, ProcessGroup
from .._support.inputs import (
    as_mask,
    as_positions,
    count_rows,
    is_sparse,
    number,
    shape_of,
)
from .._support.labels import Labels, aligned, labels_of
from .._support.messages import Stages, warn
from .._support.pickling import publish
from ..distances.metrics import METRICS
from ..objectives.base import Objective
from .containers import as_rows, take_alike, take_as_matrix
from .fit import checked_given, fit, predict
from .job import Feed, Job, Method, uses_features
from .limits import DefaultBudget, Limits
from .passes import select_in_passes
from .precomputed import (
    DISTANCE,
    PRECOMPUTED,
    SIMILARITY,
    column_order,
    guessed_kind,
    nearest_columns,
    squared_up,
)
from .result import Outcome
from .shards import read_shard, require_same_job
from .source import Source
from .stream import Stream, Summary
from .tags import Classes, RowArguments, Tags, read_tags

_AUTO, _DEFAULT_BUDGET = "auto", DefaultBudget(10)
_FITTED = (
    "indices_",
    "rows_",
    "weights_",
    "labels_",
    "error_",
    "value_",
    "upper_bound_",
    "approximate_",
    "radius_",
    "radius_bound_",
)


def _is_not_a_sampler_step(_: object) -> bool:
    """imbalanced-learn's `Pipeline` refuses a sampler in which it finds `transform` too."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") in (__name__, available_if.__module__):
        frame = frame.f_back
    if frame is None or frame.f_globals.get("__name__") != "imblearn.pipeline":
        return True
    return frame.f_code.co_name not in ("_validate_steps", "_fit")


class SubsetSelector(
    OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """Choose a coreset: a few rows of X that represent the rest, as a scikit-learn estimator.

    Args:
        budget: how many rows, or with `costs` their total cost. None leaves only `per_class`.
            "auto" is 10, unless there is a `fraction`, or a number or dict in `per_class`.
        fraction: in place of `budget`, a share of the rows or of their total cost.
        per_class: the most rows from each class of y: a number, a dict by label, or "proportional".
            That splits the budget as the classes are split, with at least one for each if it
            allows. A chosen row then represents only its own class.
        objective: "facility_location" for the least total distance, "k_center" for a small largest
            distance, "feature_based" for a non-negative X, or a function from X to an `Objective`.
        metric: for the first two objectives: "euclidean", "cosine", "rbf", "manhattan", "jaccard"
            on the non-zero columns, "precomputed_distance", "precomputed_similarity" or
            "precomputed".
        neighbors: how many nearest rows may represent each row; they are exact unless there are
            classes. None is all, which takes an n × n matrix. "auto" is all up to 4,000 rows, and
            beyond that uses a sample and a neighbour graph.
        effort: as for `select`.
        random_state: as in scikit-learn.
        progress: as for `select`.

    Attributes:
        indices_: the positions of the k chosen rows, sorted. Duplicates of a chosen row are chosen
            last.
        rows_: those rows, of shape (k, d).
        labels_: for each row, the place in `indices_` of the one that represents it. It is −1 if
            its class has none, or if a `given` row represents it.
        weights_: how many rows each represents, or their total `sample_weight`. A row with the
            label −1 adds to none, and under `per_class` a class's weights add up to its own. It is
            None for objectives without distances.
        error_: the weighted sum of each row's distance to its representative. Distances are
            squared, except under "manhattan", "jaccard" and a precomputed metric. Under "cosine",
            rows are first scaled to a length of 1. It is None without distances.
        radius_: for k-center, the largest such distance: not squared, and 1 − cos for "cosine".
        radius_bound_: no choice has a smaller radius. It is half of `radius_`, or a quarter for
            "cosine". It is None with costs, with a precomputed matrix, or if a class gets no row.
        value_: as in `Selection`; for k-center, minus `radius_`.
        upper_bound_: as in `Selection`; for k-center, minus `radius_bound_`.
        approximate_: True if those two are not of the full objective: with `neighbors`, beyond
            4,000 rows, for a stream or for shards. Compare such runs by `error_`.
        pairs_: after `fit_shards`, each chosen row's rank and its position there.

    Examples:
        >>> import torch_boost as tb
        >>> selector = tb.SubsetSelector(2, random_state=0).fit([[0], [1], [2], [10], [11], [12]])
        >>> selector.indices_, selector.weights_
        (array([1, 4]), array([3., 3.]))

    Precomputed matrices:
        X is then square. `given`, and the argument of `predict`, have a column for each of its
        rows.

        - Under "precomputed_distance", a gap in a sparse matrix is infinitely far. `predict` gives
          −1 to a row with no entry for any chosen one.
        - Under "precomputed_similarity", a gap is 0. For k-center, a distance is the largest entry
          less this one.
        - "precomputed" guesses from 32 rows. A diagonal that is not near 0 means similarities, and
          so does a graph of zeros and ones. For k-center, a diagonal near 0 means distances if the
          entries keep the triangle inequality, as they are or as squares. Anything else gets a
          warning, and is read as distances for k-center and as similarities otherwise.

    In scikit-learn:
        It passes `check_estimator`, but for the checks that expect `transform` to return a row for
        each row or to inspect its values, or `predict` to number the chosen rows alike after a
        shuffle. With metadata routing, what `set_fit_request` asks for also reaches it in
        imbalanced-learn's pipeline.
    """

    n_samples_fit_: int
    n_features_in_: int
    # A selector that is not fitted lacks these.
    _stream: Stream | None = None
    _row_labels: Labels | None = None
    _column_labels: Labels | None = None
    _precomputed_kind: str | None = None

    def __init__(
        self,
        budget: float | str | None = _AUTO,
        *,
        fraction: float | None = None,
        per_class: ArrayLike = None,
        objective: str | Callable[[ArrayLike], Objective] = "facility_location",
        metric: str = "euclidean",
        neighbors: int | str | None = "auto",
        effort: float = 1.0,
        random_state: int | np.random.RandomState | None = None,
        progress: bool | None = None,
    ) -> None:
        self.budget = _DEFAULT_BUDGET if _is_default(budget) else budget
        self.fraction = fraction
        self.per_class = per_class
        self.objective = objective
        self.metric = metric
        self.neighbors = neighbors
        self.effort = effort
        self.random_state = random_state
        self.progress = progress

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        costs: ArrayLike = None,
        sample_weight: ArrayLike = None,
        *,
        include: ArrayLike = None,
        given: ArrayLike = None,
    ) -> Self:
        """Choose rows of X.

        Args:
            X: of shape (n, d): an array, a memory map, an h5py or zarr array, a tensor, a sparse
                matrix, a table of pandas, polars or Arrow, or one column of vectors.
            y: each row's class, for `per_class`.
            costs: each row's cost, of shape (n,).
            sample_weight: each row's importance, of shape (n,).
            include: rows that must be chosen: positions, a mask, or labels that are not integers.
                They count in the budget.
            given: rows from elsewhere that are held already, of shape (any, d). They represent rows
                of any class, and do not count.

        Raises:
            ValueError: X has NaN or inf, the lengths differ, or the selector's arguments do not go
                together.
            MemoryError: the work cannot fit. That is known before a row is read.
        """
        rows = as_rows(X)
        n = shape_of(rows, "X").rows
        tags, classes = read_tags(X, n, self._row_arguments(y, costs, sample_weight))
        if not tags.weights.any():
            raise ValueError("sample_weight is zero for every row")
        limits = self._limits(classes, n, None if costs is None else tags.finite_cost())
        wanted = _read_include(include, n, labels_of(X))
        job = self._job(Feed.MATRIX, tags, limits)
        matrix, held = rows, checked_given(as_rows(given), rows)
        if job.has_pairs:
            matrix, held = squared_up(rows, held)
            if job.metric == "precomputed":
                job.metric = guessed_kind(matrix, job.method is Method.K_CENTER)
        result = fit(job, matrix, wanted, held)
        result.picks.raw = take_as_matrix(rows, result.picks.positions)
        self._start_over(rows, n)
        self._report(result)
        self._row_labels = labels_of(X)
        self._precomputed_kind = job.metric if job.has_pairs else None
        return self

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        costs: ArrayLike = None,
        sample_weight: ArrayLike = None,
    ) -> Self:
        """Take in the next chunk of a stream, and keep only a summary of it.

        The arguments are as for `fit`. The choice is made when an attribute is next read, and a
        selector that is pickled in mid-stream continues. With `fraction`, the summary grows with
        the stream.

        `indices_` count rows over the whole stream, `rows_` needs no second pass, and `labels_` is
        None. `error_` and `weights_` treat each small cluster of the summary as one point. For
        squared distances that makes `error_` an upper bound, and `radius_` is one too.
        """
        self._require_features("partial_fit")
        before, rows = self._stream, as_rows(X)
        n, width = shape_of(rows, "X", empty=True)
        if before is not None and width != self.n_features_in_:
            raise ValueError(f"X has {width} features, but the stream has {self.n_features_in_}")
        if n == 0:
            return self
        if before is not None and before.limits.has_costs != (costs is not None):
            raise ValueError("costs must come with every chunk of a stream, or with none")
        tags, classes = read_tags(X, n, self._row_arguments(y, costs, sample_weight))
        if before is None:
            stream = self._started_stream(rows, tags, classes, has_costs=costs is not None)
            if hasattr(self, "n_samples_fit_"):
                warn(
                    "partial_fit starts a new stream, without the rows that were given to fit; to "
                    "keep them, pass them to partial_fit too"
                )
            self._start_over(rows, 0)
        else:
            stream = self._continued_stream(before, rows, tags, classes)
        self._forget(*_FITTED)
        self._stream = stream
        self.n_samples_fit_ += n
        return self

    def fit_shards(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        costs: ArrayLike = None,
        sample_weight: ArrayLike = None,
        *,
        group: ProcessGroup = None,
    ) -> Self:
        """Choose from the rows of all ranks of a `torch.distributed` group. Each must call this.

        X is this rank's shard, which may have no rows, and `group` is by default the whole world.
        The other arguments are as for `fit`.

        All ranks get the same answer, and `labels_` for their own rows. `indices_` count through
        the shards in order of rank. An exception on one rank is raised on all. A process that dies
        is noticed at the group's timeout.
        """
        ranks = GroupRanks(group)
        with ranks.together(), Stages("select", self.progress if ranks.rank == 0 else False):
            self._require_features("fit_shards")
            rows = as_rows(X)
            arguments = self._row_arguments(y, costs, sample_weight)
            source, classes, cost, starts = read_shard(rows, arguments, self.metric, ranks)
            all_rows = int(starts[-1])
            limits = self._limits(classes, all_rows, cost)
            job = self._job(Feed.SHARDS, source.tags, limits, ranks.from_first(self._seed()))
            require_same_job(job, ranks)
            result = select_in_passes(job, source, np.arange(0), job.rng(ranks.rank), ranks)
        self._start_over(rows if source.n else source.matrix, all_rows)
        self._report(result)
        owners = np.searchsorted(starts, self.indices_, side="right") - 1
        self.pairs_ = np.c_[owners, self.indices_ - starts[owners]]
        return self

    @available_if(_is_not_a_sampler_step)
    def transform(self, X: ArrayLike) -> ArrayLike:
        """The chosen rows of X, or of anything aligned with it, such as y, in the same type."""
        check_is_fitted(self)
        if count_rows(X) != self.n_samples_fit_:
            raise ValueError(
                f"X has {count_rows(X)} rows, but the subset is of {self.n_samples_fit_}; "
                "transform takes the rows that were fitted, and predict takes new ones"
            )
        X = aligned(X, self._row_labels, "X")
        return self._as_requested(take_alike(X, self.indices_))

    @available_if(_is_not_a_sampler_step)
    def fit_transform(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        costs: ArrayLike = None,
        sample_weight: ArrayLike = None,
        **held: ArrayLike,
    ) -> ArrayLike:
        return self.fit(X, y, costs, sample_weight, **held).transform(X)

    def fit_resample(
        self, X: ArrayLike, y: ArrayLike, **options: ArrayLike
    ) -> tuple[ArrayLike, ArrayLike]:
        """The chosen rows of X and of y, as a sampler of imbalanced-learn returns them."""
        self.fit(X, y, **options)
        return self.transform(X), None if y is None else self.transform(y)

    def predict(self, X: ArrayLike) -> Array:
        """For each row of X, the place in `indices_` of the nearest chosen row, of any class.

        A table's columns are matched by name.
        """
        check_is_fitted(self)
        rows = aligned(as_rows(X), self._column_labels, "X", axis=-1)
        width = shape_of(rows, "X", empty=True).width
        if width != self.n_features_in_:
            raise ValueError(
                f"X has {width} features, but SubsetSelector is expecting {self.n_features_in_} "
                "features as input"
            )
        if getattr(self, "rows_", None) is None or not len(self.indices_):
            raise ValueError("the selector holds no rows to compare with; fit it again")
        if self.metric not in PRECOMPUTED:
            return predict(rows, self.rows_, self.metric)
        order = column_order(self._column_labels, self._row_labels)
        columns = self.indices_ if order is None else order[self.indices_]
        holds_distances = (self._precomputed_kind or self.metric) == DISTANCE
        return nearest_columns(rows, columns, DISTANCE if holds_distances else SIMILARITY)

    def fit_predict(self, X: ArrayLike, y: ArrayLike = None, **options: ArrayLike) -> Array | None:
        return self.fit(X, y, **options).labels_

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The default budget is given as "auto", since a logged 10 would not give way."""
        params = super().get_params(deep)
        return params | {"budget": _AUTO} if _is_default(params.get("budget")) else params

    def get_metadata_routing(self) -> Any:
        """What `set_fit_request` asks for also reaches `fit_resample`."""
        requests = super().get_metadata_routing()
        requests.fit_resample = requests.fit
        return requests

    def set_output(self, *, transform: str | None = None) -> Self:
        """As in scikit-learn, whose own wrapper expects as many rows out as in."""
        if transform not in (None, "default", "pandas", "polars"):
            raise ValueError(
                f"transform must be 'default', 'pandas' or 'polars', got {transform!r}"
            )
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.metric in PRECOMPUTED
        tags.input_tags.positive_only = self.objective == "feature_based"
        tags.target_tags.required = self.per_class is not None
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_legacy.selector_attributes(state))

    def __getattr__(self, name: str) -> Any:
        """A stream makes its choice when a fitted attribute is first read."""
        stream = self._stream
        is_for_other_objective = name.startswith("radius_") and self.objective != "k_center"
        if stream is None or name not in _FITTED or is_for_other_objective:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        job = self._job(Feed.STREAM, stream.summary.rows.tags, stream.limits, stream.seed)
        with Stages("select", self.progress):
            self._report(stream.summary.result(job))
        return self.__dict__[name]

    def _report(self, result: Outcome) -> None:
        self.indices_, self.rows_ = result.picks.positions, result.picks.raw
        self.weights_, self.labels_ = result.served, result.labels
        self.error_ = result.error
        self.value_, self.upper_bound_ = result.value, result.upper_bound
        self.approximate_ = result.is_approximate
        if self.objective == "k_center":
            self.radius_, self.radius_bound_ = result.radius, result.radius_bound

    def _row_arguments(self, y: ArrayLike, costs: ArrayLike, weights: ArrayLike) -> RowArguments:
        return RowArguments(y, costs, weights, needs_y=self.per_class is not None)

    def _job(self, feed: Feed, tags: Tags, limits: Limits, seed: int | None = None) -> Job:
        seed = self._seed() if seed is None else seed
        return Job(
            self.objective,
            self.metric,
            self.neighbors,
            self.effort,
            self.progress,
            seed,
            feed,
            tags,
            limits,
        )

    def _started_stream(
        self, rows: ArrayLike, tags: Tags, classes: Classes, has_costs: bool
    ) -> Stream:
        cost = tags.finite_cost()
        limits = self._limits(classes, len(tags.costs), cost if has_costs else None)
        job = self._job(Feed.STREAM, tags, limits)
        source = Source(rows, tags, self.metric)
        with Stages("partial_fit", self.progress):
            summary = Summary.empty(source, job).extended(source, job, job.rng(0))
        return Stream(summary, classes, job.limits, job.seed, cost)

    def _continued_stream(
        self, before: Stream, rows: ArrayLike, tags: Tags, own: Classes
    ) -> Stream:
        classes = before.classes.with_more(own.sizes)
        classes.renumber(tags, own)
        start, cost = self.n_samples_fit_, before.cost + tags.finite_cost()
        all_rows = start + len(tags.costs)
        limits = self._limits(classes, all_rows, cost if before.limits.has_costs else None)
        job = self._job(Feed.STREAM, tags, limits, before.seed)
        rows = aligned(rows, self._column_labels, "X", axis=-1)
        source = Source(rows, tags, self.metric, before.summary.space, start)
        with Stages("partial_fit", self.progress):
            summary = before.summary.extended(source, job, job.rng(start))
        return Stream(summary, classes, limits, job.seed, cost)

    def _require_features(self, method: str) -> None:
        if not uses_features(self.objective, self.metric):
            raise ValueError(
                f"{method} needs objective='facility_location' or 'k_center', "
                f"and a metric in {METRICS}"
            )

    def _limits(self, classes: Classes, rows: int, cost: float | None) -> Limits:
        """`cost` is that of all rows, if they have costs."""
        budget: Any = _DEFAULT_BUDGET if _is_default(self.budget) else self.budget
        if self.fraction is not None:
            if not (budget is None or isinstance(budget, DefaultBudget)):
                raise ValueError("budget and fraction are both given; pass only one")
            share = number(self.fraction, "fraction")
            if not 0 < share <= 1:
                raise ValueError(f"fraction must be in (0, 1], got {self.fraction}")
            budget = max(round(share * rows), 1) if cost is None else share * cost
        return Limits.read(budget, self.per_class, classes.sizes, cost is not None)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(INT32_LIMIT))

    def _forget(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    def _start_over(self, X: ArrayLike, rows: int) -> None:
        self._forget(*_FITTED, "pairs_", "feature_names_in_", "_stream", "_row_labels")
        self.n_samples_fit_ = rows
        self.n_features_in_ = shape_of(X, "X", empty=True).width
        self._column_labels = labels_of(X, -1)
        columns = [] if self._column_labels is None else self._column_labels.values.tolist()
        if columns and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, object)

    def _as_requested(self, rows: ArrayLike) -> ArrayLike:
        """In the kind of table that `set_output` or scikit-learn's configuration asks for."""
        own = getattr(self, "_sklearn_output_config", {})
        library = own.get("transform", get_config()["transform_output"])
        if library == "default" or type(rows).__module__.startswith(library):
            return rows
        shape = tuple(getattr(rows, "shape", None) or np.shape(rows))
        if shape[1:] != (self.n_features_in_,):  # such as y
            return rows
        if is_sparse(rows):
            raise ValueError(f"{library} output does not take sparse data; set transform='default'")
        names = list(self.get_feature_names_out())
        frame = importlib.import_module(library).DataFrame
        if library == "pandas":
            return frame(np.asarray(rows), index=self.indices_, columns=names)
        return frame(np.asarray(rows), schema=names, orient="row")


publish("torch_boost", [SubsetSelector])


def _is_default(budget: object) -> bool:
    return isinstance(budget, DefaultBudget) or (isinstance(budget, str) and budget == _AUTO)


def _read_include(include: ArrayLike, n: int, labels: Labels | None) -> Array:
    if include is None:
        return np.arange(0)
    positions = as_positions(include, "include", n, labels, "X.index.isin(...)")
    return np.flatnonzero(as_mask(positions, "include", n))
