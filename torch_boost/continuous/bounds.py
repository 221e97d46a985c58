"""Upper bounds on a monotone, weakly DR-submodular utility, from its gradients."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, like, to_numpy
from .._support.messages import warn
from ..constraints import Constraint
from ..objectives import Objective
from .diagnostics import compare_gradients, ordered_pairs
from .oracle import Oracle

_SHRINKS = (0.0, 0.3, 0.5, 0.7, 0.85, 1.0)  # the points p, as factors on x
_CONCAVE_SHRINKS = _SHRINKS[-2:]  # near its peak, a concave f's own tangent is the best bound
_SPOT_CHECKS = 12  # random pairs of points, on which a user's f must keep the assumptions
_BOX_TOLERANCE = 1e-9
_GAMMA_TOLERANCE = 1e-6
_ROUNDINGS = 16  # added to a bound, so that it stays one


def gradient_bound(oracle: Oracle, constraint: Constraint, x: Tensor, gamma: float) -> float | None:
    """The least of OPT ≤ f(p) + max ⟨∇f(p)∘(1 − p/u), y⟩ / γ over points p on the way to `x`.

    Here u is the top of the box around the set. None if an assumption is seen to fail.
    """
    f, n = oracle.f, x.shape[-1]
    if isinstance(f, Objective) and f.gains_can_grow:
        return None
    lower, upper = constraint.bounding_box(n)
    if lower.min() < -_BOX_TOLERANCE:
        return None
    is_proven = isinstance(f, Objective) and f.is_proven and upper.max() <= 1 + _BOX_TOLERANCE
    if is_proven:
        x = x.double() if x.is_cpu else x
        gamma = 1.0
    is_concave = isinstance(f, Objective) and is_proven and f.is_concave
    points = [x * shrink for shrink in (_CONCAVE_SHRINKS if is_concave else _SHRINKS)]
    top = like(torch.from_numpy(upper.copy()), x).expand_as(x)
    if not is_proven and not _passes_spot_checks(oracle, points, top, gamma):
        return None

    def support(rows: Array) -> float:
        return sum(constraint.support_bound(row) for row in rows)

    bounds = []
    for point in points:
        value, slope = oracle.probe(point)
        g, p = (to_numpy(tensor).reshape(-1, n) for tensor in (slope, point))
        if np.isfinite(g).all() and np.isfinite(value):
            gain = support(g * (1 - p / np.where(upper > 0, upper, 1)).clip(0)) / gamma
            if is_concave:
                gain = min(gain, support(g) - (g * p).sum())
            rounding = _ROUNDINGS * torch.finfo(x.dtype).eps * (abs(value) + abs(gain))
            bounds.append(float(value + gain + rounding))
    return min(bounds, default=None)


def _passes_spot_checks(oracle: Oracle, points: list[Tensor], top: Tensor, gamma: float) -> bool:
    """First on the way to x, where most that fail do; then at random."""
    rounds = pairwise(points), ordered_pairs(top, _SPOT_CHECKS, seed=0)
    return all(_passes_on(pairs, oracle, gamma) for pairs in rounds)


def _passes_on(pairs: Iterable[tuple[Tensor, Tensor]], oracle: Oracle, gamma: float) -> bool:
    try:
        report = compare_gradients(oracle, pairs)
    except (ValueError, RuntimeError):  # f is not defined on the whole box, as the bound needs
        return False
    if report.gamma is not None and report.gamma >= gamma * (1 - _GAMMA_TOLERANCE):
        return True
    if report.gamma is None:
        warn("f is not monotone, so there is no upper bound and no guarantee; pass monotone=False")
    else:
        warn(
            f"f has gamma ≤ {report.gamma:.3g}: its returns can grow, as on an S-shaped curve or "
            "where amounts help each other, so there is no upper bound and no guarantee. The "
            "answer is feasible, and more steps search further. If you did not expect this, "
            "check_objective shows where they grow"
        )
    return False
