"""Maximize a utility over a convex set, from start to finish."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .._support.arrays import ArrayLike
from .._support.inputs import as_tensor, integer, number, seed_or_draw
from .._support.labels import aligned, first_labels, labels_of
from .._support.messages import Progress
from ..constraints.base import Constraint, check_constraint, projected
from ..objectives import Objective
from ..objectives.base import require_one_problem
from ..surrogate import Utility, check_gamma
from . import frank_wolfe
from .bounds import gradient_bound
from .oracle import OfflineJob, Oracle
from .projected import Options, boost_and_refine, plain_ascent
from .scaling import Scaling, scaling_for
from .starts import Starts


def _default_method(
    job: OfflineJob, *, lr: float = 1.0, adaptive: bool = True, samples: int = 1
) -> Iterator[Tensor]:
    options = Options(number(lr, "lr", at_least=0), adaptive, integer(samples, "samples"))
    return boost_and_refine(job, options) if job.oracle.is_noisy else Starts(job, options).run()


_FROM_ZERO: dict[str, Callable[..., Iterator[Tensor]]] = {
    "cg": frank_wolfe.continuous_greedy,
    "scg": frank_wolfe.stochastic_continuous_greedy,
    "scg++": frank_wolfe.stochastic_continuous_greedy_pp,
}
_METHODS: dict[str, Callable[..., Iterator[Tensor]]] = {
    "boosted": _default_method,
    "ga": plain_ascent,
    **_FROM_ZERO,
    "fw": frank_wolfe.frank_wolfe,
    "nonoblivious-fw": frank_wolfe.nonoblivious_frank_wolfe,
}
_VALUE_SAMPLES = 32  # for the value of a noisy f
_INNER_LEVEL = 0.37  # of a point at which noise should show; any that is not special would do
_ROUNDINGS, _LEAST_SLACK = 64, 1e-8  # by which a value may exceed its bound, as x may the set


@dataclass(frozen=True)
class Result:
    """What `maximize` found.

    Attributes:
        x: a feasible point. It is the best that was seen, unless f is noisy.
        value: f(x); for a noisy f, a mean of fresh samples.
        upper_bound: no feasible point is worth more. It can be far above the optimum. It is None if
            f is noisy or not monotone, or if its returns can grow, as those of `ExplainedVariance`
            can.
        history: a value for each step. For the default method it is the best so far, and for a
            noisy f a sample.
        calls: the gradients and Hessian-vector products taken up to each step.
        noisy: whether repeated calls of f at one point differed.

    Examples:
        >>> import torch, torch_boost as tb
        >>> result = tb.maximize(tb.Modular([1, 3]), tb.Budget(1), torch.zeros(2), seed=0)
        >>> result.x, result.value, result.noisy
        (tensor([0., 1.]), 3.0, False)
    """

    x: Tensor
    value: float
    upper_bound: float | None
    history: list[float] = field(repr=False)
    calls: list[int] = field(repr=False)
    noisy: bool = False

    @property
    def gradient_calls(self) -> int:
        """The method's gradients and Hessian-vector products, without those for the bound."""
        return self.calls[-1]


@torch.inference_mode(False)
def maximize(
    f: Utility,
    constraint: Constraint,
    x0: ArrayLike,
    *,
    method: str = "boosted",
    steps: int = 200,
    gamma: float = 1.0,
    seed: int | None = None,
    progress: bool | None = None,
    monotone: bool | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Result:
    """Find the amounts x that maximize a differentiable function under a constraint.

    Args:
        f: maps a tensor shaped like `x0` to a scalar tensor.
        constraint: the feasible set.
        x0: the start, which is projected and not changed. f's slope there must be finite. At later
            points an infinite one, as of √x at 0, is taken just inside the bounds.
        method: "boosted" runs projected gradient ascent from several starts, whatever units x is
            in. The paper's baselines are "ga", "cg", "scg", "scg++", "fw" and "nonoblivious-fw".
            "cg", "scg" and "scg++" start from 0, and take only the shape, dtype and device of `x0`.
        steps: about the number of gradients. More steps give the default method more starts.
        gamma: how nearly f has diminishing returns, in (0, 1]. As x grows, no slope rises by more
            than a factor of 1/`gamma`. The guarantee and the upper bound rest on it.
        seed: fixes the method's own draws, not those inside `f`.
        progress: as for `select`.
        monotone: by default an objective's own attribute, and True for a plain function.
        time_limit: seconds after which no further step is begun.
        **options: the method's own. "boosted" and "ga" take `lr`, `adaptive` and `samples`; "cg"
            and "scg" take `samples`; "scg++" takes `first_samples` and `samples`; "fw" takes `lr`;
            "nonoblivious-fw" takes `lr` and `points`.

    Raises:
        ValueError: f returns NaN or no scalar, or its gradient at `x0` is not finite.
        TypeError: `f` is not callable, or the method does not take an option.

    Examples:
        >>> import torch, torch_boost as tb
        >>> def sales(spend):
        ...     return (torch.tensor([1.0, 2.0]) * spend.log1p()).sum()
        >>> result = tb.maximize(sales, tb.Budget(7, upper=None), torch.zeros(2), seed=0)
        >>> result.x.round(decimals=2)
        tensor([2., 5.])

    Calls outside the constraint:
        The search stays within each entry's bounds, but also spends more than the budget; where f
        fails there, its slope counts as 0. It also spends less than an exact total. The upper
        bound's points run down to 0, below any lower bounds, and `monotone=False` leaves those out.

    The upper bound:
        For a plain function, the bound assumes that f is monotone with the stated `gamma`. It is
        withheld, with a warning, if a few spot checks refute that. `check_objective` tests more
        thoroughly.
    """
    run = _method(method, options)
    require_one_problem(f, "maximize", "pass lambda x: f(x).sum(), with a row of x0 for each")
    limit = None if time_limit is None else number(time_limit, "time_limit", at_least=0)
    labels = first_labels(f.item_labels if isinstance(f, Objective) else None, labels_of(x0, -1))
    oracle = Oracle(f, limit)
    start = as_tensor(aligned(x0, labels, "x0", -1), "x0").detach()
    constraint = check_constraint(constraint).aligned_to(labels)
    constraint.check_points(start, "x0")
    if not start.isfinite().all():
        raise ValueError("x0 holds NaN or inf; start from a finite point, such as zeros")
    constraint.forget_warm_start()
    nearest = projected(constraint, start)
    if not isinstance(x0, Tensor):
        nearest = oracle.in_own_precision(nearest)
    job = OfflineJob(
        oracle,
        constraint,
        nearest,
        integer(steps, "steps"),
        check_gamma(gamma),
        bool(getattr(f, "monotone", True) if monotone is None else monotone),
        seed_or_draw(seed),
        Scaling(constraint),
    )
    # Not at the start itself: at 0, say, a noisy f often gives the same value every time.
    inner = projected(constraint, torch.full_like(nearest, _INNER_LEVEL))
    oracle.detect_noise((job.x0 + inner) / 2)
    # The paper's methods, and a fixed step size, are in the user's own units.
    if method == "boosted" and options.get("adaptive", True):
        job = _without_units(job, start)

    x, history, calls = _follow(job, run(job, **options), method in _FROM_ZERO, progress)
    if job.scaling.constraint is not constraint and not constraint.contains(x, atol=0):
        x = projected(constraint, x)  # a solver's tolerance grows with the units
    if not oracle.is_noisy:
        oracle.detect_noise(x)
    if oracle.is_noisy:
        return Result(x, oracle.mean_value(x, _VALUE_SAMPLES), None, history, calls, noisy=True)
    value = oracle.value(x)
    return Result(x, value, _upper_bound(job, x, value), history, calls)


def _without_units(job: OfflineJob, start: Tensor) -> OfflineJob:
    """Even the feasible point that is nearest to `start` depends on the units."""
    scaling = scaling_for(job.constraint, job.x0, job.oracle.is_noisy)
    if scaling.constraint is job.constraint:
        return job
    nearest = scaling.point(projected(scaling.constraint, scaling.measure(start)))
    return replace(job, x0=nearest, scaling=scaling)


def _upper_bound(job: OfflineJob, x: Tensor, value: float) -> float | None:
    if not (job.monotone and getattr(job.oracle.f, "monotone", True)):
        return None
    bound = gradient_bound(job.oracle, job.constraint, x, job.gamma)
    slack = max(_ROUNDINGS * torch.finfo(x.dtype).eps, _LEAST_SLACK) * abs(value)
    if bound is not None and bound >= value - slack:
        return max(bound, value)
    return None  # a bound that is clearly below the value refutes the assumptions


def _method(name: str, options: Iterable[str]) -> Callable[..., Iterator[Tensor]]:
    if name not in _METHODS:
        raise ValueError(f"method must be one of {[*_METHODS]}, got {name!r}")
    known = [*inspect.signature(_METHODS[name]).parameters][1:]
    for option in options:
        if option not in known:
            raise TypeError(f"method {name!r} takes no option {option!r}; it takes {known}")
    return _METHODS[name]


def _follow(
    job: OfflineJob, iterates: Iterator[Tensor], from_zero: bool, progress: bool | None
) -> tuple[Tensor, list[float], list[int]]:
    """Record a run. A method that starts from 0 is feasible only at its end, so it ends itself."""
    oracle = job.oracle
    history, calls = [], []
    best, best_value = job.x0, oracle.value(job.x0)
    with Progress("maximize", job.steps, progress) as bar:
        for x in iterates:
            is_known = x is best and not oracle.is_noisy
            history.append(best_value if is_known else oracle.value(x))
            calls.append(oracle.calls)
            if math.isnan(history[-1]):
                raise ValueError(
                    f"f returned NaN at step {len(history)}; look for a log, root or division at 0"
                )
            # A tie goes to the later point, whose gain a huge value may have rounded away.
            if from_zero or oracle.is_noisy or history[-1] >= best_value:
                best, best_value = x, history[-1]
            bar.update(value=best_value)
            if oracle.is_out_of_time and not from_zero:
                break
    return best, history, calls
