"""What a selector is asked for, checked once, and the one rule for which method does that."""

import enum
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._support.arrays import ArrayLike
from .._support.inputs import integer, number
from ..distances.metrics import METRICS
from ..objectives.base import Objective
from .limits import Limits
from .precomputed import PRECOMPUTED
from .tags import Tags

_BY_DISTANCE = ("facility_location", "k_center")
_OBJECTIVES = (*_BY_DISTANCE, "feature_based")
_WHOLE_MATRIX_UP_TO = 4_000  # rows, whose whole matrix of similarities takes 128 MB


class Feed(enum.Enum):
    """How the rows come."""

    MATRIX = "fit"
    STREAM = "partial_fit"
    SHARDS = "fit_shards"


class Method(enum.Enum):
    EXACT = "`select` on the objective of all rows"
    K_CENTER = "farthest-first"
    SAMPLED = "a choice for a sample, which passes over all rows refine"
    SUMMARISED = "a choice for the summary of a stream"
    SHARDED = "a choice that the ranks share, which passes over all rows refine"


@dataclass
class Job:
    """The fields are the selector's arguments, with the rows' tags and the limits on them."""

    objective: str | Callable[[ArrayLike], Objective]
    metric: str
    neighbors: int | str | None
    effort: float
    progress: bool | None
    seed: int
    feed: Feed
    tags: Tags
    limits: Limits

    def __post_init__(self) -> None:
        number(self.effort, "effort", at_least=0)
        if not callable(self.objective) and self.objective not in _OBJECTIVES:
            raise ValueError(
                f"objective must be one of {_OBJECTIVES} or a function, got {self.objective!r}"
            )
        if self.objective in _BY_DISTANCE and self.metric not in (*METRICS, *PRECOMPUTED):
            raise ValueError(f"metric must be one of {METRICS + PRECOMPUTED}, got {self.metric!r}")
        if self.has_features and self.neighbors not in (None, "auto"):
            self.neighbors = integer(self.neighbors, "neighbors")

    @property
    def has_features(self) -> bool:
        return uses_features(self.objective, self.metric)

    @property
    def has_pairs(self) -> bool:
        """Whether X holds the distances or similarities that the objective needs."""
        return self.objective in _BY_DISTANCE and self.metric in PRECOMPUTED

    @property
    def neighbor_count(self) -> int | None:
        """`neighbors` where that is a number; None for "auto" too."""
        return self.neighbors if isinstance(self.neighbors, int) else None

    @property
    def method(self) -> Method:
        if self.objective == "k_center":
            return Method.K_CENTER
        if self.feed is Feed.STREAM:
            return Method.SUMMARISED
        if self.feed is Feed.SHARDS:
            return Method.SHARDED
        return Method.EXACT if self._is_exact() else Method.SAMPLED

    def _is_exact(self) -> bool:
        if not self.has_features or self.neighbors is None:
            return True
        if self.neighbors == "auto":
            return len(self.tags.weights) <= _WHOLE_MATRIX_UP_TO
        # A search over all rows would not find a rare class's neighbours within that class.
        return not self.tags.classes.any()

    def rng(self, *salt: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *salt])


def uses_features(objective: object, metric: str) -> bool:
    """Whether the objective is one of distances between the rows of X."""
    return objective in _BY_DISTANCE and metric in METRICS
