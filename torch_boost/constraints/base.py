"""What a feasible set must state, and what follows from that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, to_numpy
from .._support.inputs import as_tensor, integer, number
from .._support.labels import Labels
from .._support.shapes import sizes
from .spending import Spending

T = TypeVar("T")
_EXACT_BOX_UP_TO = 1_000  # coordinates; a bounding box takes two calls of `linear_max` for each
_RANDOM_DIRECTIONS = 4  # along which a larger set is measured
_ROUNDINGS = 4  # by which a projection may move a point of the set
_OUTSIDE = 1e-7  # a smaller distance to the set may be the rounding of a float32 projection
_FAR = 1e12  # a point this far away projects to about the extreme point in its direction
_NEAR = 1e-3 * _FAR  # a projection that is not much nearer shows that the set is unbounded
# The search for the least point halves its height to 1e-6, testing each by some projections.
_HALVINGS, _ALTERNATIONS, _HEIGHT_TOLERANCE = 20, 50, 1e-6


class ProjectionError(RuntimeError):
    """No solver found a projection that passed the checks.

    The usual cause is a constraint whose numbers span many orders of magnitude. Rescale it.
    """


class Extent(NamedTuple):
    """The least and greatest entry of a set's points, and about the longest distance within it."""

    lowest: float
    highest: float
    length: float


class Constraint(ABC):
    """A bounded convex set of feasible points, applied along the last dimension of a tensor.

    To write your own, define `project` and `linear_max`. The other methods follow from those two,
    and may be overridden where there is a faster way. `WarmStart`, `Linear` and `CvxpyStatement`
    add optional abilities.

    Attributes:
        dimension: the length n of the set's points, or None if it fits any.

    Examples:
        >>> import torch, torch_boost as tb
        >>> class Cube(tb.Constraint):
        ...     def project(self, y):
        ...         return y.clamp(0, 1)
        ...
        ...     def linear_max(self, g):
        ...         return (g > 0).to(g.dtype)
        >>> Cube().contains([0.5, 2.0]), Cube().diameter(4)
        (False, 2.0)

    The built-in sets:
        Their arguments may be lists, NumPy, pandas, torch or SciPy sparse. An empty or unbounded
        set raises ValueError as soon as its size is known. A limit that the upper bounds keep x
        from ever reaching gets a warning, except in `select`.

    Intersections:
        `a & b` is the intersection of any two built-in sets. It is solved like a `Polytope`, or
        like a `ConvexSet` if a part is one, so give bounds to a `Budget` itself where you can.

        - Each part keeps its bounds, and must be bounded by itself. For amounts, give every part an
          `upper` that is large enough, as in
          `Budget(100, upper=None) & Budget(30, weights=[1, 1, 0], upper=100)`.
        - Labelled parts are aligned, in the order of the first. A part without labels is taken to
          be in that order.
        - A limit that requires grad is shared, and not copied. Limits keep their keywords in
          `project`, and one that is taken gets a number: `total`, `total_2`.
        - An empty intersection raises ValueError, which names the bounds or totals that clash if it
          can. A part with a projection of your own raises TypeError.

    What your own set is passed:
        The optimizers measure a set once, and pass it tensors on the parameters' device. `select`
        and `maximize` pass CPU tensors, in float64 or, if that fails, in float32. Where
        `linear_max` gives NaN, as g / ‖g‖ does for g = 0, the projection of a far point along g
        stands in.
    """

    dimension: int | None = None
    _knows_its_box = False  # without 2n calls of `linear_max`

    @abstractmethod
    def project(self, y: ArrayLike) -> Tensor:
        """The feasible point that is nearest to each row of `y`, of shape (..., n)."""

    @abstractmethod
    def linear_max(self, g: ArrayLike) -> Tensor:
        """A feasible point that maximizes ⟨g, x⟩, for each row of `g`, of shape (..., n)."""

    def contains(self, x: ArrayLike, atol: float = 1e-6) -> bool:
        """Whether every row of `x` is feasible, within `atol` plus the rounding of its dtype.

        The built-in sets judge a limit whose numbers are all below 1 at its own scale.
        """
        x, atol = self.check_points(x, "x").detach(), number(atol, "atol", at_least=0)
        if not x.isfinite().all():
            return False
        slack = atol + _ROUNDINGS * torch.finfo(x.dtype).eps * x.abs().amax(-1, keepdim=True)
        return bool(((projected(self, x) - x).abs() <= slack).all())

    def total_violation(self, x: Array) -> float:
        """0 for a point of the set, and more the further outside it is."""
        distance = np.abs(to_numpy(projected(self, torch.from_numpy(x.copy()))) - x)
        return float(distance.sum()) if distance.max() > _OUTSIDE else 0.0

    def diameter(self, n: int | None = None) -> float:
        """An upper bound on the distance between two points of the set in `n` dimensions.

        With r the width of each coordinate's range and l its lower end, the bound is
        √min(‖r‖², 2·max ⟨r, x − l⟩). It is √(2k) for a budget k ≤ n/2, which is exact.
        """
        if n is None and self.dimension is None:
            raise ValueError(
                f"n is needed: this {type(self).__name__} fits vectors of any length; pass the "
                "number of items"
            )
        size = integer(self.dimension if n is None else n, "n")
        self.check_size(size, "n")
        self.forget_warm_start()
        lower, upper = self.bounding_box(size)
        width = upper - lower
        reach = self.support_bound(width) - width @ lower
        return math.sqrt(max(0, min(width @ width, 2 * reach)))

    def extent(self, n: int) -> Extent:
        """What scales an optimizer's step. For large n it is judged from a few extreme points."""

        def measure() -> Extent:
            if self._has_cheap_box(n):
                lower, upper = self.bounding_box(n)
                return Extent(float(lower.min()), float(upper.max()), self.diameter(n))
            at_random = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, n))
            directions = [np.ones(n), np.eye(1, n)[0], *at_random]
            ends = np.array([[self.maximizer(g), self.maximizer(-g)] for g in directions])
            length = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).max()
            return Extent(float(ends.min()), float(ends.max()), float(length))

        return self._derived(("extent", n), measure)

    def even_share(self, n: int) -> float:
        """The mean entry of the set's fullest point, over the highest entry: k/n for a budget k."""

        def measure() -> float:
            highest = self.extent(n).highest
            return float(self.maximizer(np.ones(n)).mean()) / highest if highest > 0 else 1.0

        return self._derived(("even share", n), measure)

    def spending_like(self, rows: Tensor) -> Spending:
        """What an optimizer draws its random subsets by, for points like these."""
        key = "spending", rows.shape[-1], rows.dtype, rows.device
        return self._derived(key, lambda: self._build_spending(rows))

    def _build_spending(self, rows: Tensor) -> Spending:
        """One group, in which the items cost the same."""
        n = rows.shape[-1]
        if self._has_cheap_box(n):
            return Spending.of(self.bounding_box(n), None, None, rows)
        lowest, highest, _ = self.extent(n)
        return Spending.of((np.full(n, lowest), np.full(n, highest)), None, None, rows)

    def _has_cheap_box(self, n: int) -> bool:
        return self._knows_its_box or n <= _EXACT_BOX_UP_TO

    def maximizer(self, g: Array) -> Array:
        """`linear_max` for one float64 NumPy vector."""
        return np.array(to_numpy(extreme_point(self, torch.from_numpy(np.array(g)))))

    def support_bound(self, g: Array) -> float:
        """An upper bound on max ⟨g, x⟩ that is tight up to the solver's tolerance."""
        return float(g @ self.maximizer(g)) if g.any() else 0.0

    def bounding_box(self, n: int) -> tuple[Array, Array]:
        """The least and the greatest value of each entry, or a finite box around those.

        By default it takes 2n calls of `linear_max`.
        """
        lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
        self._solve_for_missing(lower, -1)
        self._solve_for_missing(upper, 1)
        if not np.isfinite([lower, upper]).all():
            raise ValueError(f"{type(self).__name__}.linear_max gave NaN or inf; is it bounded?")
        return lower, upper

    def least_point(self, n: int) -> Array:
        """argmin ‖x‖∞ over the set, towards which the non-monotone surrogate shrinks."""

        def find() -> Array:
            return np.zeros(n) if self.contains(np.zeros(n), atol=0) else self._find_least_point(n)

        return self._derived(("least point", n), find)

    def aligned_to(self, labels: Labels | None) -> "Constraint":
        """The same set with its coordinates in the order of `labels`, if it has labels too."""
        return self

    def forget_warm_start(self) -> None:  # noqa: B027
        """Make the next `linear_max` independent of earlier ones, for reproducible runs."""

    def check_size(self, n: int, name: str) -> None:
        """Raise unless the set has points of length `n`."""
        if self.dimension not in (None, n):
            raise ValueError(
                f"shape mismatch: {name} has size {n} in its last dimension, "
                f"but this {type(self).__name__} has size {self.dimension}"
            )

    def check_points(self, value: ArrayLike, name: str) -> Tensor:
        """Return `value` as a tensor whose rows have the set's length, or raise."""
        points = as_tensor(value, name)
        shape = sizes(points)
        if not shape or shape[-1] == 0:
            raise ValueError(f"{name} needs a last dimension of at least 1, got shape {shape}")
        self.check_size(shape[-1], name)
        return points

    def _find_least_point(self, n: int) -> Array:
        """Bisect on the height of a box, which alternating projections test for a common point."""
        best = projected(self, torch.zeros(n, dtype=torch.float64, device="cpu"))
        low = 0.0
        for _ in range(_HALVINGS):
            height = (low + float(best.abs().max())) / 2
            x = best
            for _ in range(_ALTERNATIONS):
                x = projected(self, x.clamp(-height, height))
            if x.abs().max() > height * (1 + _HEIGHT_TOLERANCE):
                low = height
            best = min(best, x, key=lambda point: float(point.abs().max()))
        return to_numpy(best)

    def _solve_for_missing(self, bound: Array, sign: int) -> None:
        """Replace the infinite entries of the upper (+1) or lower (−1) bound by true ones."""
        self.forget_warm_start()
        for j in np.flatnonzero(np.isinf(bound)):
            bound[j] = self.maximizer(sign * (np.arange(len(bound)) == j).astype(float))[j]

    def _fingerprint(self) -> bytes:
        """Changes when the set does."""
        return b""

    def _derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """The result of `build`, kept under `key` until the set changes."""
        cache, fingerprint = vars(self).setdefault("_cache", {}), self._fingerprint()
        built_for, result = cache.get(key, (None, None))
        if built_for != fingerprint:
            result = build()
            cache[key] = fingerprint, result
        return result


def projected(constraint: Constraint, y: Tensor) -> Tensor:
    """`project`, with an answer like `y` whatever a user's set returns, and with no gradient."""
    return _ask(constraint.project, y)


def extreme_point(constraint: Constraint, g: Tensor) -> Tensor:
    """`linear_max`, with an answer like `g`.

    A user's formula such as g / ‖g‖ may give NaN. The projection of a far point then stands in.
    """
    point = _ask(constraint.linear_max, g)
    if not point.isnan().any():
        return point
    size = g.abs().amax(-1, keepdim=True)
    nearest = projected(constraint, g / torch.where(size > 0, size, 1) * _FAR)
    nearest = torch.where(nearest.abs() < _NEAR, nearest, torch.inf)
    return torch.where(point.isnan().any(-1, keepdim=True), nearest, point)


def _ask(method: Callable[[Tensor], ArrayLike], points: Tensor) -> Tensor:
    """Call a set's own method, in single precision if its data demands that."""
    try:
        answer = method(points)
    except ProjectionError:
        raise
    except RuntimeError:
        answer = method(points.float())
    return as_tensor(answer, "the set's answer").detach().to(points)


def check_constraint(constraint: object) -> Constraint:
    """Return `constraint`, or raise if it is not a `Constraint`."""
    if not isinstance(constraint, Constraint):
        raise TypeError(
            "constraint must be a Box, Budget, Partition, Polytope, ConvexSet or another "
            f"Constraint, got {constraint!r}"
        )
    return constraint
