"""Explained variance at a fractional x, in torch. Z and Y are as in `regression.py`.

A column pays the further ridge softness·(1 − x)/x, times its entry on the diagonal. That is nothing
at x = 1, and shuts the column out at x = 0. Only the columns with x ≠ 0 enter the linear system.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

# At a softness of 1, f is linear in x for uncorrelated columns. Less makes it more concave, so that
# an ascent weighs more columns before it settles, but peaks further from any subset. Many targets
# spread x over many columns as it is. Both values were chosen on the benchmark's problems.
_SOFTNESS_FOR_ONE, _SOFTNESS_FOR_MANY = 0.2, 0.5
# A gradient of the system among the rows divides by a ridge twice, which must leave some digits.
_LEAST_RIDGE_AMONG_ROWS = 1e-6


class Relaxed(ABC):
    """`squares` is the diagonal of ZᵀZ."""

    def __init__(
        self, squares: Tensor, ridges: Tensor, least_ridge: float, target_count: int
    ) -> None:
        softness = _SOFTNESS_FOR_ONE if target_count == 1 else _SOFTNESS_FOR_MANY
        self._soft_ridges = softness * (squares + ridges)
        self._ridges, self._least_ridge = ridges, least_ridge

    def value(self, x: Tensor) -> Tensor:
        """`x` has one entry for each column."""
        used = x.nonzero()[:, 0]
        explained, left = self._fit(used, x[used])
        # A column at 0 adds nothing, but it has a slope.
        slopes = left / (self._soft_ridges + self._least_ridge)
        return explained + torch.where(x == 0, x * slopes, 0).sum()

    @abstractmethod
    def _fit(self, used: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """What is explained, and for every column its squared covariances with the residuals."""

    def _ridges_times_shares(self, used: Tensor, shares: Tensor, least_ridge: float) -> Tensor:
        """Unlike the ridges themselves, these stay finite as a share falls to 0."""
        return (1 - shares) * self._soft_ridges[used] + shares * self._ridges[used] + least_ridge

    def _weights(self, used: Tensor, shares: Tensor, gram: Tensor, cross: Tensor) -> Tensor:
        """Solve the normal equations of the used columns, each multiplied by its share."""
        ridges = self._ridges_times_shares(used, shares, self._least_ridge)
        return torch.linalg.solve(shares[:, None] * gram + ridges.diag(), shares[:, None] * cross)


class RelaxedGrams(Relaxed):
    def __init__(self, gram: Tensor, cross: Tensor, ridges: Tensor, least_ridge: float) -> None:
        super().__init__(gram.diagonal(), ridges, least_ridge, cross.shape[1])
        self._gram, self._cross = gram, cross

    def _fit(self, used: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        gram_rows, cross = self._gram[used], self._cross[used]
        weights = self._weights(used, shares, gram_rows[:, used], cross)
        return (weights * cross).sum(), (self._cross - gram_rows.T @ weights).square().sum(1)


class RelaxedRows(Relaxed):
    """No system is larger than the number of rows."""

    def __init__(self, z: Tensor, targets: Tensor, ridges: Tensor, least_ridge: float) -> None:
        super().__init__(z.square().sum(0), ridges, least_ridge, targets.shape[1])
        self._z, self._targets = z, targets

    def _fit(self, used: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        count = len(self._z)
        if len(used) > count:
            order = shares.argsort(descending=True, stable=True)
            return self._fit_in_two_parts(used[order], shares[order], count)
        z = self._z[:, used]
        cross = z.T @ self._targets
        weights = self._weights(used, shares, z.T @ z, cross)
        return (weights * cross).sum(), self._squared_covariances(self._targets - z @ weights)

    def _fit_in_two_parts(self, used: Tensor, shares: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """All but the first `count` columns act as correlated noise on the rows, in their fit."""
        first, rest = self._z[:, used[:count]], self._z[:, used[count:]]
        ridges = self._ridges_times_shares(used[count:], shares[count:], _LEAST_RIDGE_AMONG_ROWS)
        identity = torch.eye(count, dtype=rest.dtype, device=rest.device)
        root = torch.linalg.cholesky_ex(identity + (rest * (shares[count:] / ridges)) @ rest.T).L
        z, y = (torch.linalg.solve_triangular(root, v, upper=False) for v in (first, self._targets))
        weights = self._weights(used[:count], shares[:count], z.T @ z, z.T @ y)
        residuals = torch.linalg.solve_triangular(root.T, y - z @ weights, upper=True)
        explained = (self._targets * (self._targets - residuals)).sum()
        return explained, self._squared_covariances(residuals)

    def _squared_covariances(self, residuals: Tensor) -> Tensor:
        if residuals.shape[1] <= len(residuals):
            return (residuals.T @ self._z).square().sum(0)
        return ((residuals @ residuals.T @ self._z) * self._z).sum(0)  # no columns × targets
