"""Boosted projected gradient ascent."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._support.arrays import LEAST_SQUARE, MOST_SQUARE, quotient
from ..constraints import Constraint
from .draws import Draws
from .feedback import Feedback
from .groups import Group, as_rows, from_rows, is_constrained
from .own_groups import OwnGroups
from .paper import PaperOptimizer
from .projection import Squares, StoredDuals, projected_update, row_squares
from .roster import Member, Update, Updates

# A gradient's part along a tight constraint's normal cannot move x, so it is left out of the sum,
# all but this share. Keeping a share keeps the regret bound when the constraint loosens again.
_NORMAL_SHARE = 1e-3


class BoostedAscent(OwnGroups, PaperOptimizer):
    """The paper's boosted gradient ascent: x ← project(x + η·w·∇f(z·x)).

    z is random in (0, 1] and w is a constant, so that the steps ascend the surrogate of f. The
    paper's theorems are about this method. `AutoBoost` usually ends higher, as the surrogate's peak
    lies well below f's. `train`, `eval`, `step`, `attach` and checkpoints work as they do there.

    Args:
        params: tensors of shape (..., n), or groups of them. A group may set `constraint`, `lr`,
            `adaptive`, `boost`, `dim` and `maximize`. Parameters are projected when they are added.
        constraint: the feasible set.
        lr: the step size η, or with `adaptive` a factor on it.
        dim: the dimension along which the constraint applies; None is the whole tensor.
        gamma: f's weak DR-submodularity, in (0, 1].
        adaptive: makes η = `lr` · diameter / √Σ‖g‖² for each row, mostly without the part of the
            gradient g that presses on a tight budget.
        boost: False gives plain projected gradient ascent.
        samples: gradients to average in a step, with their z spread over its range. More than 1
            needs a closure.
        monotone: False selects the surrogate for a non-monotone f. Read the answer from
            `solution()`.
        maximize: True if you call `backward()` on the utility, and not on a loss.
        seed: fixes the draws of z. By default it comes from torch's global generator.
        tau: makes `solution()` a random past iterate, as in the paper's theorem, with the weight 1
            + ln τ on the last. It costs one more copy of x.

    Raises:
        ValueError: a boosted group has no constraint, a parameter does not fit its constraint, or a
            setting is out of range.

    Examples:
        >>> import torch, torch_boost as tb
        >>> x = torch.nn.Parameter(torch.zeros(3))
        >>> opt = tb.BoostedAscent([x], tb.Budget(1), seed=0)
        >>> for _ in range(20):
        ...     opt.train()
        ...     opt.zero_grad()
        ...     (-x @ torch.tensor([1.0, 3.0, 2.0])).backward()
        ...     opt.step()
        >>> x.detach()
        tensor([0., 1., 0.])
    """

    kind = "BoostedAscent"

    def __init__(
        self,
        params: ParamsT,
        constraint: Constraint | None = None,
        lr: float | Tensor = 1.0,
        *,
        dim: int | None = -1,
        gamma: float = 1.0,
        adaptive: bool = True,
        boost: bool = True,
        samples: int = 1,
        monotone: bool = True,
        maximize: bool = False,
        seed: int | None = None,
        tau: float | None = None,
    ) -> None:
        self._start(Draws.start(gamma, monotone, samples, seed), tau)
        switches = {"adaptive": bool(adaptive), "boost": bool(boost), "maximize": bool(maximize)}
        self._start_groups(params, constraint, lr, dim=dim, **switches)

    def _ascend(self, members: list[Member], feedback: Feedback) -> Updates:
        """Unconstrained parameters are stepped too."""
        free_groups = [group for group in self.param_groups if not is_constrained(group)]
        return {
            member.param: _step(member, feedback)
            for member in members + self.roster.all_members(free_groups)
            if member.param in feedback.grads and float(member.group["lr"]) > 0
        }

    def _complete(self, group: Group) -> None:
        super()._complete(group)
        if group["constraint"] is None and group["boost"]:
            raise ValueError(
                "a boosted group has no constraint: pass one, such as Budget(k) or Box(). "
                "For a network's ordinary weights, use AutoBoost(others=...) or Boosted"
            )


def _step(member: Member, feedback: Feedback) -> Update:
    group, x = member.group, member.iterate()
    grad = feedback.grads[member.param].detach().to_dense().to(x)
    weight = feedback.weights.get(member.param, 1.0) * (1 if group["maximize"] else -1)
    if group["adaptive"]:
        return _adaptive_step(member, x, grad, weight, feedback.delay)
    return projected_update(member, torch.add(x, grad, alpha=float(group["lr"]) * weight))


def _adaptive_step(member: Member, x: Tensor, grad: Tensor, weight: float, delay: float) -> Update:
    """AdaGrad-norm for each row: η = lr·diameter / norm, where norm = √Σ‖weight·g‖²."""
    group, before = member.group, member.entries
    constraint, rows = group["constraint"], as_rows(group, x)
    g = as_rows(group, grad).reshape(-1, rows.shape[-1] if rows.ndim else 1)
    # Late feedback costs `delay` times the regret, hence the paper's 1/√(Σ delays).
    scale = abs(weight) * math.sqrt(delay)
    norm = scale * _lengths(constraint, g, before.get("duals"))
    if "norm" in before:
        norm = norm.hypot(before["norm"].to(norm))

    diameter = 1.0 if constraint is None else constraint.extent(g.shape[1]).length
    stride = torch.full_like(norm, float(group["lr"]) * weight * diameter)
    rates = quotient(stride, norm).to(x).nan_to_num()
    y = rows.reshape(g.shape).addcmul(g, rates[:, None])
    point, entries = projected_update(member, from_rows(group, y.reshape(rows.shape), x))

    if "norm" not in before:  # only now is it known what the first gradient pressed on
        norm = scale * _lengths(constraint, g, entries.get("duals"))
    return Update(point, entries | {"norm": norm})


def _lengths(constraint: Constraint | None, g: Tensor, duals: StoredDuals) -> Tensor:
    """Each row's length, mostly without its part that presses on what `duals` show tight."""
    if g.is_cpu:  # where looking at the range costs no read from a device
        squares = row_squares(constraint, g, duals)
        if all(LEAST_SQUARE <= whole <= MOST_SQUARE for whole in squares.whole.tolist()):
            return _free_length(squares)
    # Squares leave the dtype's range long before the entries do.
    size = g.abs().amax(1).clamp_min(torch.finfo(g.dtype).tiny)
    return _free_length(row_squares(constraint, g / size[:, None], duals)) * size


def _free_length(squares: Squares) -> Tensor:
    return (squares.whole - squares.normal).maximum(_NORMAL_SHARE * squares.whole).sqrt()
