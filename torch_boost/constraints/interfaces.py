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
    """For a `Constraint` whose solver is faster when it starts from its last dual variables.

    Inherit from this too, and define `project_warm`. The optimizers keep the dual variables between
    steps and in their checkpoints.

    Examples:
        >>> import torch, torch_boost as tb
        >>> x, duals = tb.Budget(1).project_warm(torch.tensor([0.9, 0.5]), None)
        >>> tb.Budget(1).project_warm(torch.tensor([0.9, 0.6]), duals)[0]
        tensor([0.6500, 0.3500])
    """

    @abstractmethod
    def project_warm(self, y: Tensor, duals: Duals) -> tuple[Tensor, Duals]:
        """Project a CPU tensor, and return it with the new dual variables.

        Args:
            y: of shape (..., n).
            duals: None at first. Later it is the array that the last call returned, with a row for
                each row of `y`, scaled as the step's length has changed.
        """

    def normal_squares(self, g: Tensor, duals: Duals) -> Array:
        """Each row's squared length, and that of its part normal to what `duals` show tight."""
        return squares_with_nothing_tight(g)


class Linear(ABC):
    """For a `Constraint` that is a polytope. Inherit from this too, and define `linear_system`.

    `select` then has its fast search, and upper bounds that respect 0 ≤ x ≤ 1 too. Otherwise it
    projects each subset that it tries.

    Examples:
        >>> import torch_boost as tb
        >>> form, limits = tb.Polytope([[1, 2]], [2]).linear_system(2)
        >>> form.matrix, limits
        (array([[1., 2.]]), array([2.]))
    """

    @abstractmethod
    def linear_system(self, n: int) -> tuple[LinearForm, Array]:
        """The `LinearForm` for points of length `n`, and its right-hand sides, of shape (m,)."""


class CvxpyStatement(ABC):
    """For a `Constraint` that is not linear, but that cvxpy can state.

    Inherit from this too, and define `cvxpy_constraints`. The upper bounds of `select` then respect
    0 ≤ x ≤ 1 too.

    Examples:
        >>> import cvxpy as cp, torch_boost as tb
        >>> x = cp.Variable(3)
        >>> problem = cp.Problem(cp.Maximize(cp.sum(x)), tb.Budget(2).cvxpy_constraints(x))
        >>> round(problem.solve())
        2
    """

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
