"""Submodular maximization under constraints, as a PyTorch optimizer."""

from typing import TYPE_CHECKING, Any

from . import baselines, surrogate
from ._legacy import register_old_names as _register_old_names
from ._support.pickling import publish as _publish
from .constraints import (
    Box,
    Budget,
    Constraint,
    ConvexSet,
    Partition,
    Polytope,
    ProjectionError,
    ProjectionLayer,
)
from .continuous import Result, check_objective, maximize
from .discrete import Selection, round_to_subset, select
from .gates import Gate, LayerGates
from .objectives import (
    Coverage,
    ExplainedVariance,
    FacilityLocation,
    FeatureBased,
    GraphCut,
    Influence,
    LogDeterminant,
    Modular,
    Multilinear,
    Objective,
    Quadratic,
    SaturatedCoverage,
    SubsetState,
    Trap,
)
from .optim import AutoBoost, Boosted, BoostedAscent, DelayedFeedback, OfflineLR, Ticket, online_lr
from .pruning import Pruned, load_pruned, prune
from .reranking import rerank
from .rows import WeightedSubset

if TYPE_CHECKING:
    from .rows.estimator import SubsetSelector

__version__ = "0.13.1"
__all__ = [
    "AutoBoost",
    "Boosted",
    "BoostedAscent",
    "Box",
    "Budget",
    "Constraint",
    "ConvexSet",
    "Coverage",
    "DelayedFeedback",
    "ExplainedVariance",
    "FacilityLocation",
    "FeatureBased",
    "Gate",
    "GraphCut",
    "Influence",
    "LayerGates",
    "LogDeterminant",
    "Modular",
    "Multilinear",
    "Objective",
    "OfflineLR",
    "Partition",
    "Polytope",
    "ProjectionError",
    "ProjectionLayer",
    "Pruned",
    "Quadratic",
    "Result",
    "SaturatedCoverage",
    "Selection",
    "SubsetSelector",
    "SubsetState",
    "Ticket",
    "Trap",
    "WeightedSubset",
    "baselines",
    "check_objective",
    "load_pruned",
    "maximize",
    "online_lr",
    "prune",
    "rerank",
    "round_to_subset",
    "select",
    "surrogate",
]

_publish(__name__, map(globals().get, __all__))
_register_old_names()


def __getattr__(name: str) -> Any:
    if name == "SubsetSelector":  # on demand, because it imports scikit-learn
        from .rows.estimator import SubsetSelector

        return SubsetSelector
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
