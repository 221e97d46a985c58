"""The non-oblivious surrogate F of a utility f, and the constants of its analysis.

    ∇F(x) = ∫₀¹ exp(γ(z − 1)) ∇f(z·x) dz = weight(γ) · E[∇f(Z·x)]

From Zhang, Deng, Chen, Hu and Yang, "Stochastic Continuous Submodular Maximization: Boosting via
Non-oblivious Function", ICML 2022.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ._support.arrays import Array, ArrayLike
from ._support.inputs import as_tensor, integer, number

__all__ = [
    "gradient",
    "noise",
    "nonmonotone_quantile",
    "quantile",
    "ratio",
    "smoothness",
    "tau",
    "value",
    "weight",
]

Utility = Callable[[Tensor], Tensor]
Uniform = TypeVar("Uniform", float, Array, Tensor)
NONMONOTONE_WEIGHT = 3 / 8  # what `weight` is to the monotone surrogate
_SERIES_BELOW = 1e-5  # for a smaller γ, the closed form of L_γ cancels to nothing


def check_gamma(gamma: float) -> float:
    if not 0 < number(gamma, "gamma") <= 1:
        raise ValueError(f"gamma must be in (0, 1], got {gamma}")
    return float(gamma)


def quantile(u: Uniform, gamma: float = 1.0) -> Uniform:
    """Map uniform `u` (a number, array or tensor) to z = log(1 + u·(e^γ − 1)) / γ.

    >>> round(quantile(0.5), 4)
    0.6201
    """
    scaled = u * math.expm1(check_gamma(gamma))
    if isinstance(scaled, float):
        return math.log1p(scaled) / gamma
    if isinstance(scaled, Tensor):
        return scaled.log1p() / gamma
    return np.log1p(scaled) / gamma


def nonmonotone_quantile(u: Uniform) -> Uniform:
    """Map uniform `u` to the non-monotone z, whose density is (1 − z/2)⁻³ / 3 on [0, 1]."""
    return 2 * (1 - (1 + 3 * u) ** -0.5)


def ratio(gamma: float = 1.0) -> float:
    """The share of the optimum that a stationary point of F is worth: 1 − e^−γ."""
    return -math.expm1(-check_gamma(gamma))


def weight(gamma: float = 1.0) -> float:
    """The factor that makes ∇f(Z·x) unbiased for ∇F(x): (1 − e^−γ) / γ."""
    return ratio(gamma) / gamma


def quadrature(gamma: float, points: int) -> list[tuple[float, float]]:
    """Gauss-Legendre (node, weight) pairs for ∫₀¹ exp(γ(z − 1)) h(z) dz."""
    nodes, weights = np.polynomial.legendre.leggauss(integer(points, "points"))
    nodes = (nodes + 1) / 2
    weights = weights / 2 * np.exp(check_gamma(gamma) * (nodes - 1))
    return list(zip(nodes.tolist(), weights.tolist()))


def value(f: Utility, x: ArrayLike, gamma: float = 1.0, *, points: int = 32) -> Tensor:
    """F(x) = ∫₀¹ exp(γ(z − 1)) (f(z·x) − f(0)) / z dz, by quadrature; differentiable in x.

    >>> round(float(value(torch.sum, [1.0, 1.0])), 4)
    1.2642
    """
    x = as_tensor(x, "x")
    at_zero = f(torch.zeros_like(x))
    return torch.stack([w / z * (f(z * x) - at_zero) for z, w in quadrature(gamma, points)]).sum(0)


def gradient(f: Utility, x: ArrayLike, gamma: float = 1.0, *, points: int = 32) -> Tensor:
    """∇F(x), by quadrature. As for `value`, x may be a batch of points if f takes one."""
    x = as_tensor(x, "x").detach()
    total = torch.zeros_like(x)
    with torch.enable_grad():
        for z, w in quadrature(gamma, points):
            query = (z * x).requires_grad_()
            total += w * torch.autograd.grad(f(query).sum(), query)[0]
    return total


def smoothness(lipschitz: float, gamma: float = 1.0) -> float:
    """L_γ = L·(γ + e^−γ − 1) / γ², where ∇f is L-Lipschitz."""
    gamma = check_gamma(gamma)
    factor = (gamma - ratio(gamma)) / gamma**2 if gamma > _SERIES_BELOW else 1 / 2 - gamma / 6
    return number(lipschitz, "lipschitz", at_least=0) * factor


def noise(sigma: float, lipschitz: float, radius: float, gamma: float = 1.0) -> float:
    """σ_γ, which bounds the deviation of the estimate of ∇F.

    σ_γ² = 2(1 − e^−γ)²σ²/γ² + 2L²r²(1 − e^−2γ)/(3γ), where σ is the deviation of the gradient
    oracle and r the largest norm of a point of the domain.
    """
    from_oracle = 2 * (weight(gamma) * number(sigma, "sigma", at_least=0)) ** 2
    spread = number(lipschitz, "lipschitz", at_least=0) * number(radius, "radius", at_least=0)
    return math.sqrt(from_oracle - 2 * spread**2 * math.expm1(-2 * gamma) / (3 * gamma))


def tau(lipschitz: float, radius: float, c: float = 1.0, gamma: float = 1.0) -> float:
    """τ = max(1/γ, L·r²/c), for which F ≤ (1 + ln τ)(f + c)."""
    curve = number(lipschitz, "lipschitz", at_least=0) * number(radius, "radius", at_least=0) ** 2
    return max(1 / check_gamma(gamma), curve / number(c, "c", positive=True))
