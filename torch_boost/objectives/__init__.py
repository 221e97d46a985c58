"""Utilities over x in [0, 1]ⁿ. Matrices are (things served) × (candidates)."""

from .base import Objective
from .coverage import Coverage
from .facility_location import FacilityLocation
from .feature_based import FeatureBased
from .graph_cut import GraphCut
from .influence import Influence
from .log_determinant import LogDeterminant
from .modular import Modular
from .multilinear import Multilinear
from .quadratic import Quadratic
from .saturated_coverage import SaturatedCoverage
from .state import SubsetState
from .trap import Trap
from .variance import ExplainedVariance

__all__ = [
    "Coverage",
    "ExplainedVariance",
    "FacilityLocation",
    "FeatureBased",
    "GraphCut",
    "Influence",
    "LogDeterminant",
    "Modular",
    "Multilinear",
    "Objective",
    "Quadratic",
    "SaturatedCoverage",
    "SubsetState",
    "Trap",
]
