"""Test a utility for the properties that the guarantees need."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.arrays import ArrayLike
from .._support.inputs import as_tensor, integer, seed_or_draw
from ..objectives import Objective
from ..objectives.base import require_one_problem
from ..surrogate import Utility
from .oracle import Oracle

_CORNER_EVERY = 3  # of the random pairs, so many have one that is a pair of subsets
_LEAST_LEVEL = 1e-3
# Slopes may differ by these roundings of their own size, and of the largest slope's.
_OWN_ROUNDINGS, _OTHERS_ROUNDINGS, _LEAST_SLACK = 64, 4, 1e-12


class _Probed(NamedTuple):
    """One side of all the pairs: the points, and a row of slopes for each."""

    points: list[Tensor]
    slopes: Tensor


@dataclass(frozen=True)
class Counterexample:
    """Coordinate `index` has a negative slope at `y`, or a larger one at `y` than at `x` ≤ y."""

    kind: str
    x: Tensor
    y: Tensor
    index: int
    slope_at_x: float
    slope_at_y: float

    def __str__(self) -> str:
        at_y = f"∂f/∂x[{self.index}] is {self.slope_at_y:.4g} at y = {self.y}"
        if self.kind == "monotonicity":
            return f"not monotone: {at_y}"
        return f"returns increase: {at_y}, but only {self.slope_at_x:.4g} at the lower x = {self.x}"


@dataclass(frozen=True)
class Report:
    """What sampling found. It can refute a property but not prove it.

    Attributes:
        gamma: the least ∂f(x)/∂f(y) seen for x ≤ y, so at least the true γ; None if not monotone.
        counterexample: the worst breach of monotonicity, or else of diminishing returns.
    """

    monotone: bool
    diminishing_returns: bool
    gamma: float | None
    counterexample: Counterexample | None

    def __str__(self) -> str:
        summary = f"monotone: {self.monotone}, diminishing returns: {self.diminishing_returns}"
        summary += "" if self.gamma is None else f", gamma: at most {self.gamma:.3g}"
        return summary + ("" if self.counterexample is None else f"\n{self.counterexample}")


@torch.inference_mode(False)
def check_objective(
    f: Utility,
    n: int | None = None,
    *,
    upper: ArrayLike = 1.0,
    samples: int = 200,
    seed: int | None = None,
) -> Report:
    """Test whether f is monotone and has diminishing returns. It can refute that, but not prove it.

    It compares f's gradients at random pairs of points x ≤ y. A `Multilinear` is tested on subsets,
    where it is exact. An objective's `marginal_gains` and `subset_state` are not tested.

    Args:
        f: a differentiable function from a tensor of shape (n,) to a scalar.
        n: the number of entries; by default an objective's own.
        upper: the points lie between 0 and this, which is a number or of shape (n,).
        samples: the number of pairs.
        seed: fixes the pairs.

    Returns:
        A report, which can be printed. `monotone` and `diminishing_returns` are booleans. `gamma`
        is the least ratio of the slopes at x and at y, so at least the true γ, or None if f is not
        monotone. `counterexample` is the worst breach, or None.

    Raises:
        ValueError: `n` is unknown, or f is noisy or has a gradient of NaN.

    Examples:
        >>> import torch_boost as tb
        >>> report = tb.check_objective(lambda x: x.sum() + x[0] * x[1], n=3, seed=0)
        >>> report.monotone, report.diminishing_returns, report.gamma
        (True, False, 0.5)
    """
    require_one_problem(f, "check_objective", "pass lambda x: f(x)[i], with n")
    if n is None and not hasattr(f, "n"):
        raise ValueError(
            "n is needed: f does not say how many coordinates it takes; pass the length of x as n"
        )
    size = integer(getattr(f, "n", None) if n is None else n, "n")
    top = as_tensor(upper, "upper")
    top = top.double() if top.is_cpu else top
    if top.shape not in ((), (size,)) or not ((top >= 0) & top.isfinite()).all():
        raise ValueError(f"upper must be finite and non-negative, one number or {size} of them")
    oracle = Oracle(f)
    top = oracle.in_own_precision(top.expand(size))
    only_corners = isinstance(f, Objective) and f.is_sampled
    oracle.detect_noise(top / 2)
    if oracle.is_noisy and not only_corners:
        raise ValueError("f is noisy, so its gradients cannot be compared; fix its data or seed")
    pairs = ordered_pairs(top, integer(samples, "samples"), seed_or_draw(seed), only_corners)
    return compare_gradients(oracle, pairs)


def ordered_pairs(
    top: Tensor, count: int, seed: int, only_corners: bool = False
) -> Iterator[tuple[Tensor, Tensor]]:
    """The two ends of the box, then pairs at all heights, both near each other and far apart."""
    generator = torch.Generator().manual_seed(seed)
    yield torch.zeros_like(top), top
    for index in range(count):
        # y has the mean `level`, and x is lower in a share `changed` of its entries.
        level, changed = torch.rand(2, generator=generator, device="cpu").tolist()
        heights, factors, coins = torch.rand(
            3, *top.shape, generator=generator, dtype=torch.float64, device="cpu"
        )
        if only_corners or index % _CORNER_EVERY == 0:
            y = (heights < level).double()
            x = y * (coins > changed)
        else:
            y = heights ** (1 / max(level, _LEAST_LEVEL) - 1)
            x = torch.where(coins < changed, y * factors, y)
        yield x.to(top) * top, y.to(top) * top


def compare_gradients(oracle: Oracle, pairs: Iterable[tuple[Tensor, Tensor]]) -> Report:
    """Look for negative slopes, and for slopes that grow from x to y, among pairs x ≤ y."""
    low, high = _probe(oracle, pairs)
    # Each coordinate's own scale, but no less than what cancellation in the others can leave.
    sizes = torch.cat([low.slopes, high.slopes]).nan_to_num(0, 0, 0).abs().amax(0)
    eps = torch.finfo(low.points[0].dtype).eps
    slack = max(_OWN_ROUNDINGS * eps, _LEAST_SLACK) * sizes + _OTHERS_ROUNDINGS * eps * sizes.max()

    growth = high.slopes - low.slopes
    falls = _worst("monotonicity", -high.slopes - slack, low, high)
    falls = falls or _worst("monotonicity", -low.slopes - slack, low, low)
    grows = _worst("diminishing returns", growth - slack, low, high)
    ratios = (low.slopes.clamp_min(0) / high.slopes)[growth > slack]
    gamma = float(ratios.min()) if len(ratios) else 1.0
    return Report(falls is None, grows is None, None if falls else gamma, falls or grows)


def _probe(oracle: Oracle, pairs: Iterable[tuple[Tensor, Tensor]]) -> tuple[_Probed, _Probed]:
    points = [point for pair in pairs for point in pair]  # x and y in turn
    slopes = (
        torch.stack([oracle.probe(point).gradient.flatten() for point in points]).cpu().double()
    )
    for point, slope in zip(points, slopes):
        if slope.isnan().any():
            raise ValueError(f"the gradient of f is NaN at {point}")
    return _Probed(points[::2], slopes[::2]), _Probed(points[1::2], slopes[1::2])


def _worst(kind: str, excess: Tensor, x: _Probed, y: _Probed) -> Counterexample | None:
    """The pair and coordinate with the largest `excess`, if that is positive."""
    excess = excess.nan_to_num(0)
    pair, index = divmod(int(excess.argmax()), excess.shape[1])
    if excess[pair, index] <= 0:
        return None
    slope_at_x, slope_at_y = float(x.slopes[pair, index]), float(y.slopes[pair, index])
    return Counterexample(kind, x.points[pair], y.points[pair], index, slope_at_x, slope_at_y)
