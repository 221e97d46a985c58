"""Optional abilities of a `Constraint`. A set has one by inheriting from its class too."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, to_numpy
from .form import LinearForm

if TYPE_CHECKING:  # cvxpy is slow to import, so that waits until a set needs it
    import cvxpy as cp

Duals = Array | None
Expression: TypeAlias = "cp.Expression"
Statement: TypeAlias = "list[cp.Constraint]"


class WarmStart(ABC):
    """A projection that is faster when it starts from the last one's duals."""

    @abstractmethod
    def project_warm(self, y: Tensor, duals: Duals) -> tuple[Tensor, Duals]:
        """Project a CPU tensor. The duals have a row for each of its rows.

        The optimizer hands them back at its next step, scaled as that step's length has changed.
        """

    def normal_squares(self, g: Tensor, duals: Duals) -> Array:
        """Each row's squared length, and that of its part normal to what `duals` show tight."""
        return squares_with_nothing_tight(g)


class Linear(ABC):
    """A set of linear rows, on which `select` has its fast search and its tight bounds."""

    @abstractmethod
    def linear_system(self, n: int) -> tuple[LinearForm, Array]:
        """The rows and bounds for points of length `n`, and the rows' right-hand sides."""


class CvxpyStatement(ABC):
    """A set that cvxpy can state, which tightens the bounds of `select`."""

    @abstractmethod
    def cvxpy_constraints(self, x: Expression) -> Statement:
        """The set as constraints on the cvxpy vector `x`."""


class OnDevice(ABC):
    """The built-in sets that an optimizer can use off the CPU, with no value read back.

    Each method takes a matrix of finite rows, and checks nothing.
    """

    @abstractmethod
    def project_on_device(self, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The projection and its duals."""

    @abstractmethod
    def linear_max_on_device(self, g: Tensor) -> Tensor: ...

    @abstractmethod
    def whole_items_on_device(self, vertex: Tensor, preference: Tensor) -> tuple[Tensor, bool]:
        """For a set from 0 to 1: a subset near each vertex, and whether all of them are feasible.

        That answer is read back, but only where an equality could make it no.
        """

    def normal_squares_on_device(self, g: Tensor, duals: Tensor) -> Tensor:
        """The squared length of each row's part that is normal to what `duals` show tight."""
        return g.new_zeros(len(g))


def squares_with_nothing_tight(g: Tensor) -> Array:
    """In the form of `WarmStart.normal_squares`: each row's squared length, and 0."""
    squares = np.zeros((len(g), 2))
    squares[:, 0] = torch.dot(g[0], g[0]).item() if len(g) == 1 else to_numpy((g * g).sum(1))
    return squares
