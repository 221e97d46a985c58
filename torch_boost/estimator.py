"""Subset selection as a scikit-learn estimator. Importing this module imports scikit-learn."""

import importlib
import inspect
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import get_config
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from . import _legacy
from ._distributed import Ranks
from ._inputs import as_csr, as_floats, as_mask, is_sparse, number, shape_of
from ._labels import Labels, aligned, is_pandas, labels_of
from ._progress import Stages
from ._tables import holds_vectors, is_foreign, rows_at, unpacked
from ._warn import warn
from .objectives.similarity import METRICS
from .rows.fit import fit, predict
from .rows.job import Job
from .rows.limits import DefaultBudget, Limits
from .rows.result import Result
from .rows.shards import read_shard, select_sharded
from .rows.source import Source, read_rows
from .rows.stream import Stream, Summary
from .rows.tags import Classes, Tags, read_tags

_legacy.register_selector_names()
_DEFAULT_BUDGET = DefaultBudget(10)
_FITTED = (
    *("indices_", "rows_", "weights_", "labels_", "error_", "value_", "upper_bound_"),
    *("approximate_", "radius_", "radius_bound_"),
)


def _is_not_a_sampler_step(_: Any) -> bool:
    """imbalanced-learn's `Pipeline` refuses a sampler in which it finds `transform` too."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__") in (__name__, available_if.__module__):
        frame = frame.f_back
    asker = frame and (frame.f_globals.get("__name__"), frame.f_code.co_name)
    return asker not in (("imblearn.pipeline", "_validate_steps"), ("imblearn.pipeline", "_fit"))


class SubsetSelector(
    OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """Choose representative rows of X.

    Args:
        budget: how many rows, or with `costs` their total cost. None leaves only `per_class`, as
            does the default beside a number or dict there.
        fraction: in place of `budget`, a share of the rows or of their total cost.
        per_class: the most rows from each class of y: a number, a dict by label, or
            "proportional" to split the budget as the classes are split. A pick then serves only
            its own class.
        objective: "facility_location" for the least total distance, "k_center" for a small largest
            distance, "feature_based" (for non-negative X), or a function from X to an `Objective`.
        metric: for the first two: "euclidean", "cosine", "rbf", "manhattan", "jaccard", or
            "precomputed" when X is a similarity matrix.
        neighbors: how many nearest rows may represent each row; None is all. "auto" is all up to
            4,000 rows, and beyond that finds its own way.
        effort, progress: as for `select`.
        random_state: as in scikit-learn.

    Attributes:
        indices_, rows_: the positions of the chosen rows, sorted, and the rows as an array.
        weights_: the total `sample_weight` of the rows that each serves; None for other objectives.
        labels_: for each row, the place in `indices_` of the pick that serves it, or −1.
        error_: the weighted sum of each row's distance to its pick; squared, except for
            "manhattan" and "jaccard". None without features, and an estimate for a stream.
        radius_, radius_bound_: for k-center, the largest distance to a pick, and a lower bound on
            that of any choice.
        value_, upper_bound_: as in `Selection`.
        approximate_: False if those two are of the full objective, and True if they are of an
            approximation: with `neighbors`, beyond 4,000 rows, for a stream or for shards.
        pairs_: after `fit_shards`, each chosen row's rank and its position there.

    >>> SubsetSelector(2, random_state=0).fit([[0], [1], [2], [10], [11], [12]]).indices_
    array([1, 4])
    """

    n_samples_fit_: int
    n_features_in_: int
    progress: bool | None = None
    fraction: float | None = None
    _stream: Stream | None = None
    _row_labels: Labels | None = None
    _column_labels: Labels | None = None

    def __init__(
        self,
        budget: float | None = _DEFAULT_BUDGET,
        *,
        fraction: float | None = None,
        per_class: Any = None,
        objective: Any = "facility_location",
        metric: str = "euclidean",
        neighbors: int | str | None = "auto",
        effort: float = 1.0,
        random_state: Any = None,
        progress: bool | None = None,
    ) -> None:
        self.budget = budget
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
        X: Any,
        y: Any = None,
        costs: Any = None,
        sample_weight: Any = None,
        *,
        include: Any = None,
        given: Any = None,
    ) -> "SubsetSelector":
        """Choose rows of X: an array in memory or on disk, a tensor, a table or a sparse matrix.

        Args:
            include: positions or a mask of rows that must be picked. They count in the budget.
            given: rows from elsewhere that are held already. They serve rows, and do not count.
        """
        rows = _as_rows(X)
        n = shape_of(rows, "X")[0]
        tags, classes = read_tags(X, n, y, costs, sample_weight, self.per_class is not None)
        if not tags.weights.any():
            raise ValueError("sample_weight is zero for every row")
        limits = self._limits(classes, n, None if costs is None else tags.finite_cost())
        wanted = np.flatnonzero([] if include is None else as_mask(include, "include", n))
        result = fit(self._job(tags, limits), rows, wanted, _as_rows(given))
        result.picks.raw = _take(rows, result.picks.positions)
        self._start_over(rows, n)
        self._report(result)
        self._row_labels = labels_of(X)
        return self

    def partial_fit(
        self, X: Any, y: Any = None, costs: Any = None, sample_weight: Any = None
    ) -> "SubsetSelector":
        """Take in the next chunk of a stream, in memory that does not grow with it.

        `indices_` count rows over the whole stream. The choice is made when it is next read.
        """
        self._require_features("partial_fit")
        stream, rows = self._stream, _as_rows(X)
        n, width = shape_of(rows, "X", empty=True)
        if stream is not None and width != self.n_features_in_:
            raise ValueError(f"X has {width} features, but the stream has {self.n_features_in_}")
        if n == 0:
            return self
        if stream is not None and stream.limits.has_costs != (costs is not None):
            raise ValueError("costs must come with every chunk of a stream, or with none")
        tags, own = read_tags(X, n, y, costs, sample_weight, self.per_class is not None)
        classes = stream.classes.with_more(own.sizes) if stream else own
        classes.renumber(tags, own)
        start, cost = (self.n_samples_fit_, stream.cost) if stream else (0, 0.0)
        cost += tags.finite_cost()
        limits = self._limits(classes, start + n, None if costs is None else cost)
        job = self._job(tags, limits, stream.seed if stream else None)
        rows = aligned(rows, self._column_labels, "X", axis=-1) if stream else rows
        source = Source(rows, tags, self.metric, stream.summary.space if stream else None, start)
        summary = stream.summary if stream else Summary.of(source, np.arange(0), job)
        with Stages("partial_fit", self.progress):
            summary = summary.extended(source, job, job.rng(start))
        if stream is None:
            if hasattr(self, "n_samples_fit_"):
                warn("partial_fit starts a new stream, without the rows that were given to fit")
            self._start_over(rows, 0)
        for name in _FITTED:
            self.__dict__.pop(name, None)
        self._stream = Stream(summary, classes, limits, job.seed, cost)
        self.n_samples_fit_ = start + n
        return self

    def fit_shards(
        self,
        X: Any,
        y: Any = None,
        costs: Any = None,
        sample_weight: Any = None,
        *,
        group: Any = None,
    ) -> "SubsetSelector":
        """Choose from the rows of all ranks of a `torch.distributed` group. Each must call this.

        X is this rank's shard, which may have no rows. All ranks get the same answer, in which
        `indices_` count through the shards in order of rank. An error on one rank is raised on all.
        """
        ranks = Ranks(group)
        with ranks.together(), Stages("select", self.progress if ranks.rank == 0 else False):
            self._require_features("fit_shards")
            X = _as_rows(X)
            settings = repr(
                (
                    self.budget,
                    self.fraction,
                    self.per_class,
                    self.objective,
                    self.metric,
                    self.effort,
                )
            )
            columns = y, costs, sample_weight, self.per_class is not None
            source, classes, cost, starts = read_shard(X, columns, self.metric, settings, ranks)
            limits, seed = (
                self._limits(classes, int(starts[-1]), cost),
                ranks.from_first(self._seed()),
            )
            result = select_sharded(source, self._job(source.tags, limits, seed), ranks)
        self._start_over(X if source.n else source.matrix, int(starts[-1]))
        self._report(result)
        owners = np.searchsorted(starts, self.indices_, side="right") - 1
        self.pairs_ = np.c_[owners, self.indices_ - starts[owners]]
        return self

    @available_if(_is_not_a_sampler_step)
    def transform(self, X: Any) -> Any:
        """The chosen rows of X, or of anything aligned with it, such as y, in the same type."""
        check_is_fitted(self)
        rows = X.shape[0] if hasattr(X, "shape") else len(X)
        if rows != self.n_samples_fit_:
            raise ValueError(f"X has {rows} rows, but the subset is of {self.n_samples_fit_}")
        X = aligned(X, self._row_labels, "X")
        if isinstance(X, list | tuple):
            return self._as_requested([X[index] for index in self.indices_])
        if is_foreign(X):
            return self._as_requested(rows_at(X, self.indices_))
        if is_pandas(X):
            return self._as_requested(X.iloc[self.indices_])
        if hasattr(X, "chunks"):  # on disk
            return self._as_requested(read_rows(X, self.indices_))
        return self._as_requested((X.tocsr() if sp.issparse(X) else X)[self.indices_])

    @available_if(_is_not_a_sampler_step)
    def fit_transform(
        self, X: Any, y: Any = None, costs: Any = None, sample_weight: Any = None, **held: Any
    ) -> Any:
        return self.fit(X, y, costs, sample_weight, **held).transform(X)

    def fit_resample(self, X: Any, y: Any, **options: Any) -> tuple[Any, Any]:
        """The chosen rows of X and of y, as a sampler of imbalanced-learn returns them."""
        self.fit(X, y, **options)
        return self.transform(X), None if y is None else self.transform(y)

    def predict(self, X: Any) -> np.ndarray:
        """For each row of X, the place in `indices_` of its nearest pick, whatever its class."""
        check_is_fitted(self)
        rows = aligned(_as_rows(X), self._column_labels, "X", axis=-1)
        if (width := shape_of(rows, "X", empty=True)[1]) != self.n_features_in_:
            raise ValueError(f"X has {width} features, but the subset has {self.n_features_in_}")
        if getattr(self, "rows_", None) is None or not len(self.indices_):
            raise ValueError("the selector holds no rows to compare with; fit it again")
        return predict(rows, self.rows_, self.indices_, self.metric)

    def fit_predict(self, X: Any, y: Any = None, **options: Any) -> np.ndarray | None:
        return self.fit(X, y, **options).labels_

    def set_output(self, *, transform: str | None = None) -> "SubsetSelector":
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
        tags.input_tags.sparse, tags.input_tags.pairwise = True, self.metric == "precomputed"
        tags.input_tags.positive_only = self.objective == "feature_based"
        tags.target_tags.required = self.per_class is not None
        return tags

    def __getattr__(self, name: str) -> Any:
        is_lacking = name.startswith("radius_") and self.objective != "k_center"
        if name not in _FITTED or is_lacking or (stream := self._stream) is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        job = self._job(stream.summary.rows.tags, stream.limits, stream.seed)
        with Stages("select", self.progress):
            self._report(stream.summary.result(job))
        return self.__dict__[name]

    def _report(self, result: Result) -> None:
        self.indices_, self.rows_ = result.picks.positions, result.picks.raw
        self.weights_, self.labels_, self.error_ = result.served, result.labels, result.error
        self.value_, self.upper_bound_ = result.value, result.upper_bound
        self.approximate_ = result.is_approximate
        if self.objective == "k_center":
            self.radius_, self.radius_bound_ = result.radius, result.radius_bound

    def _job(self, tags: Tags, limits: Limits, seed: int | None = None) -> Job:
        settings = self.objective, self.metric, self.neighbors, self.effort, self.progress
        return Job(*settings, self._seed() if seed is None else seed, tags, limits)

    def _require_features(self, method: str) -> None:
        if self.objective not in ("facility_location", "k_center") or self.metric not in METRICS:
            raise ValueError(
                f"{method} needs objective='facility_location' or 'k_center', "
                f"and a metric in {METRICS}"
            )

    def _limits(self, classes: Classes, rows: int, cost: float | None) -> Limits:
        """`cost` is that of all rows, if they have costs."""
        budget = self.budget
        if self.fraction is not None:
            if not (budget is None or isinstance(budget, DefaultBudget)):
                raise ValueError("budget and fraction are both given; pass only one")
            if not 0 < (share := number(self.fraction, "fraction")) <= 1:
                raise ValueError(f"fraction must be in (0, 1], got {self.fraction}")
            budget = max(round(share * rows), 1) if cost is None else share * cost
        return Limits.read(budget, self.per_class, classes.sizes, cost is not None)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    def _start_over(self, X: Any, rows: int) -> None:
        for name in (*_FITTED, "pairs_", "feature_names_in_", "_stream", "_row_labels"):
            self.__dict__.pop(name, None)
        self.n_samples_fit_, self.n_features_in_ = rows, shape_of(X, "X", empty=True)[1]
        self._column_labels = labels = labels_of(X, -1)
        columns = [] if labels is None else labels.values.tolist()
        if columns and all(isinstance(name, str) for name in columns):
            self.feature_names_in_ = np.array(columns, object)

    def _as_requested(self, rows: Any) -> Any:
        own = getattr(self, "_sklearn_output_config", {})
        library = own.get("transform", get_config()["transform_output"])
        if library == "default" or type(rows).__module__.startswith(library):
            return rows
        if tuple(getattr(rows, "shape", None) or np.shape(rows))[1:] != (
            self.n_features_in_,
        ):  # such as y
            return rows
        if is_sparse(rows):
            raise ValueError(f"{library} output does not take sparse data; set transform='default'")
        names = list(self.get_feature_names_out())
        frame = importlib.import_module(library).DataFrame
        if library == "pandas":
            return frame(np.asarray(rows), index=self.indices_, columns=names)
        return frame(np.asarray(rows), schema=names, orient="row")


def _as_rows(X: Any) -> Any:
    return unpacked(X, "X") if holds_vectors(X) else X


def _take(X: Any, at: np.ndarray) -> Any:
    if is_sparse(X):
        return as_csr(X)[at]
    if isinstance(X, Tensor):
        return as_floats(read_rows(X, at), "X")
    if is_pandas(X) or is_foreign(X):
        rows = X.iloc[at].to_numpy() if is_pandas(X) else unpacked(rows_at(X, at), "X")
    else:
        rows = read_rows(X if hasattr(X, "chunks") else np.asarray(X), at)
    is_boxed = rows.dtype == object and all(isinstance(cell, Real) for cell in rows.flat)
    return rows.astype(np.float64) if is_boxed else rows
