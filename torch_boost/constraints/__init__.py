"""Convex sets that can be projected onto and maximized over."""

from .._support.pickling import publish as _publish
from . import intersection as _intersection  # noqa: F401  # gives the sets their &
from .base import Constraint, ProjectionError
from .box import Box
from .budget import Budget
from .convex import ConvexSet
from .form import LinearForm
from .interfaces import CvxpyStatement, Linear, WarmStart
from .layer import ProjectionLayer
from .partition import Partition
from .polytope import Polytope

__all__ = [
    "Box",
    "Budget",
    "Constraint",
    "ConvexSet",
    "CvxpyStatement",
    "Linear",
    "LinearForm",
    "Partition",
    "Polytope",
    "ProjectionError",
    "ProjectionLayer",
    "WarmStart",
]


_publish(__name__, map(globals().get, __all__))
