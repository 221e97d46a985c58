"""What a selector is asked for, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs import integer, number
from ..objectives.similarity import METRICS
from .limits import Limits
from .tags import Tags

_OBJECTIVES = ("facility_location", "k_center", "feature_based")
FEW_PICKS = 200  # up to here `select` among k-means' rows is worth its time


@dataclass
class Job:
    """The fields are the selector's arguments, with the rows' tags and the limits on them."""

    objective: Any
    metric: str
    neighbors: int | str | None
    effort: float
    progress: bool | None
    seed: int
    tags: Tags
    limits: Limits

    def __post_init__(self) -> None:
        number(self.effort, "effort", at_least=0)
        if not callable(self.objective) and self.objective not in _OBJECTIVES:
            raise ValueError(
                f"objective must be one of {_OBJECTIVES} or a function, got {self.objective!r}"
            )
        if self.objective in _OBJECTIVES[:2] and self.metric not in (*METRICS, "precomputed"):
            raise ValueError(f"metric must be 'precomputed' or in {METRICS}, got {self.metric!r}")
        if self.has_features and self.neighbors not in (None, "auto"):
            self.neighbors = integer(self.neighbors, "neighbors")

    @property
    def has_features(self) -> bool:
        return self.objective in _OBJECTIVES[:2] and self.metric in METRICS

    @property
    def is_k_center(self) -> bool:
        return self.objective == "k_center"

    def rng(self, *salt: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *salt])
