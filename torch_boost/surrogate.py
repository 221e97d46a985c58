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
    """Draw the factor z by which a query point is shrunk: z = log(1 + u·(e^γ − 1)) / γ.

    Args:
        u: uniform on [0, 1]; a number, array or tensor.
        gamma: f's weak DR-submodularity, in (0, 1].

    Examples:
        >>> from torch_boost import surrogate
        >>> round(surrogate.quantile(0.5), 4)
        0.6201
    """
    scaled = u * math.expm1(check_gamma(gamma))
    if isinstance(scaled, float):
        return math.log1p(scaled) / gamma
    if isinstance(scaled, Tensor):
        return scaled.log1p() / gamma
    return np.log1p(scaled) / gamma


def nonmonotone_quantile(u: Uniform) -> Uniform:
    """Draw z for a non-monotone f. Its density is (1 − z/2)⁻³ / 3 on [0, 1].

    Args:
        u: uniform on [0, 1]; a number, array or tensor.

    Examples:
        >>> from torch_boost import surrogate
        >>> round(surrogate.nonmonotone_quantile(0.5), 4)
        0.7351
    """
    return 2 * (1 - (1 + 3 * u) ** -0.5)


def ratio(gamma: float = 1.0) -> float:
    """The share of the optimum that a stationary point of F is worth: 1 − e^−γ.

    Args:
        gamma: f's weak DR-submodularity, in (0, 1].

    Examples:
        >>> from torch_boost import surrogate
        >>> round(surrogate.ratio(), 4)
        0.6321
    """
    return -math.expm1(-check_gamma(gamma))


def weight(gamma: float = 1.0) -> float:
    """The factor that makes ∇f(z·x) unbiased for ∇F(x): (1 − e^−γ) / γ.

    Args:
        gamma: f's weak DR-submodularity, in (0, 1].

    Examples:
        >>> from torch_boost import surrogate
        >>> round(surrogate.weight(0.5), 4)
        0.7869
    """
    return ratio(gamma) / gamma


def quadrature(gamma: float, points: int) -> list[tuple[float, float]]:
    """Gauss-Legendre (node, weight) pairs for ∫₀¹ exp(γ(z − 1)) h(z) dz."""
    nodes, weights = np.polynomial.legendre.leggauss(integer(points, "points"))
    nodes = (nodes + 1) / 2
    weights = weights / 2 * np.exp(check_gamma(gamma) * (nodes - 1))
    return list(zip(nodes.tolist(), weights.tolist()))


def value(f: Utility, x: ArrayLike, gamma: float = 1.0, *, points: int = 32) -> Tensor:
    """F(x) = ∫₀¹ exp(γ(z − 1)) (f(z·x) − f(0)) / z dz, by quadrature; differentiable in x.

    Args:
        f: the utility.
        x: a point of shape (n,), or a batch of them if f takes one.
        gamma: f's weak DR-submodularity, in (0, 1].
        points: the number of quadrature nodes.

    Examples:
        >>> import torch
        >>> from torch_boost import surrogate
        >>> round(float(surrogate.value(torch.sum, [1.0, 1.0])), 4)
        1.2642
    """
    x = as_tensor(x, "x")
    at_zero = f(torch.zeros_like(x))
    return torch.stack([w / z * (f(z * x) - at_zero) for z, w in quadrature(gamma, points)]).sum(0)


def gradient(f: Utility, x: ArrayLike, gamma: float = 1.0, *, points: int = 32) -> Tensor:
    """∇F(x), by quadrature. It has the shape of x.

    Args:
        f: the utility.
        x: a point of shape (n,), or a batch of them if f takes one.
        gamma: f's weak DR-submodularity, in (0, 1].
        points: the number of quadrature nodes.

    Examples:
        >>> import torch
        >>> from torch_boost import surrogate
        >>> surrogate.gradient(torch.sum, torch.ones(2))
        tensor([0.6321, 0.6321])
    """
    x = as_tensor(x, "x").detach()
    total = torch.zeros_like(x)
    with torch.enable_grad():
        for z, w in quadrature(gamma, points):
            query = (z * x).requires_grad_()
            total += w * torch.autograd.grad(f(query).sum(), query)[0]
    return total


def smoothness(lipschitz: float, gamma: float = 1.0) -> float:
    """L_γ = L·(γ + e^−γ − 1) / γ², the Lipschitz constant of ∇F.

    Args:
        lipschitz: L, the Lipschitz constant of ∇f.
        gamma: f's weak DR-submodularity, in (0, 1].

    Examples:
        >>> from torch_boost import surrogate
        >>> round(surrogate.smoothness(1), 4)
        0.3679
    """
    gamma = check_gamma(gamma)
    factor = (gamma - ratio(gamma)) / gamma**2 if gamma > _SERIES_BELOW else 1 / 2 - gamma / 6
    return number(lipschitz, "lipschitz", at_least=0) * factor


def noise(sigma: float, lipschitz: float, radius: float, gamma: float = 1.0) -> float:
    """σ_γ, which bounds the deviation of the estimate of ∇F.

    σ_γ² = 2(1 − e^−γ)²σ²/γ² + 2L²r²(1 − e^−2γ)/(3γ).

    Args:
        sigma: σ, the deviation of the noise in f's gradients.
        lipschitz: L, the Lipschitz constant of ∇f.
        radius: r, the largest norm of a point of f's domain.
        gamma: f's weak DR-submodularity, in (0, 1].

    Examples:
        >>> from torch_boost import surrogate
        >>> round(surrogate.noise(1, 0, 0), 4)
        0.894
    """
    from_oracle = 2 * (weight(gamma) * number(sigma, "sigma", at_least=0)) ** 2
    spread = number(lipschitz, "lipschitz", at_least=0) * number(radius, "radius", at_least=0)
    return math.sqrt(from_oracle - 2 * spread**2 * math.expm1(-2 * gamma) / (3 * gamma))


def tau(lipschitz: float, radius: float, c: float = 1.0, gamma: float = 1.0) -> float:
    """τ = max(1/γ, L·r²/c), for which F ≤ (1 + ln τ)(f + c).

    Args:
        lipschitz: L, the Lipschitz constant of ∇f.
        radius: r, the largest norm of a point of f's domain.
        c: any positive constant.
        gamma: f's weak DR-submodularity, in (0, 1].

    Examples:
        >>> from torch_boost import surrogate
        >>> surrogate.tau(2, 3)
        18.0
    """
    curve = number(lipschitz, "lipschitz", at_least=0) * number(radius, "radius", at_least=0) ** 2
    return max(1 / check_gamma(gamma), curve / number(c, "c", positive=True))
