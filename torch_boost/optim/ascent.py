"""Boosted projected gradient ascent."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._inputs import quotient
from ..constraints import Constraint
from .base import Entries, ProjectedOptimizer
from .draws import Draws
from .feedback import Feedback
from .groups import Group, as_rows, from_rows
from .projection import squared_lengths

# A gradient's part along a tight constraint's normal cannot move x, so it is left out of the sum,
# all but this share. Keeping a share keeps the regret bound when the constraint loosens again.
_NORMAL_SHARE = 1e-3


class BoostedAscent(ProjectedOptimizer):
    """x ← project(x + η·w·∇f(z·x)), with z drawn so that this ascends the surrogate of f.

    Gradients must be taken at z·x: call `train()` before the forward pass, pass a closure to
    `step`, or `attach` the module once.

    Args:
        params: parameters or groups. A group may set `constraint`, `lr`, `adaptive`, `boost`,
            `dim` and `maximize`. Parameters are projected when they are added.
        constraint: the feasible set.
        lr: η itself, or with `adaptive` a factor on about diameter / √Σ‖g‖².
        dim: the dimension along which the constraint applies; None is the whole tensor.
        gamma: f's weak DR-submodularity, in (0, 1].
        boost: False gives plain projected gradient ascent.
        samples: gradients to average in a step, at stratified z; more than 1 needs a closure.
        monotone: False selects the surrogate for non-monotone f; read the answer from `solution()`.
        maximize: `.grad` is the gradient of the utility, not of a loss.
        seed: fixes the draws of z; by default it comes from torch's global generator.
        tau: makes `solution()` the paper's random iterate, in which the last has weight 1 + ln τ.

    >>> import torch_boost as tb
    >>> x = torch.nn.Parameter(torch.zeros(3))
    >>> opt = BoostedAscent([x], tb.Budget(1), seed=0)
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

    def apply(self, feedback: Feedback) -> None:
        moving = [(g, p) for g, p in self.members() if p in feedback.grads and float(g["lr"]) > 0]
        self._commit({param: self._ascend(group, param, feedback) for group, param in moving})

    def _ascend(self, group: Group, param: Tensor, feedback: Feedback) -> tuple[Tensor, Entries]:
        constraint, before, x = group["constraint"], self._entries(param), self._precise(param)
        grad, lr = feedback.grads[param].detach().to_dense().to(x), float(group["lr"])
        weight = feedback.weights[param] * (1 if group["maximize"] else -1)
        if not group["adaptive"]:
            return self._project(group, param, torch.add(x, grad, alpha=lr * weight))
        # AdaGrad-norm for each row. Late feedback costs `delay` times the regret, hence the
        # paper's 1/√(Σ delays).
        rows, scale = as_rows(group, x), abs(weight) * math.sqrt(feedback.delay)
        slopes = as_rows(group, grad).reshape(-1, rows.shape[-1] if rows.ndim else 1)
        norm = scale * _lengths(constraint, slopes, before.get("duals"))
        norm = norm.hypot(before["norm"].to(norm)) if "norm" in before else norm
        length = 1.0 if constraint is None else constraint.extent(slopes.shape[1]).length
        rates = quotient(torch.full_like(norm, lr * weight * length), norm).to(x)
        moved = rows.reshape(slopes.shape).addcmul(slopes, rates.nan_to_num()[:, None])
        point, entries = self._project(group, param, from_rows(group, moved.reshape(rows.shape), x))
        if "norm" not in before:  # only now is it known what the first gradient pressed on
            norm = scale * _lengths(constraint, slopes, entries.get("duals"))
        return point, entries | {"norm": norm}

    def _complete(self, group: Group) -> None:
        super()._complete(group)
        if group["constraint"] is None and group["boost"]:
            raise ValueError(
                "a boosted group has no constraint: pass one, such as Budget(k) or Box(). "
                "For a network's ordinary weights, use AutoBoost(others=...) or Boosted"
            )


def _lengths(constraint: Constraint | None, g: Tensor, duals: Any) -> Tensor:
    """Each row's length, mostly without its part that presses on what `duals` show tight."""
    size: Any = 1.0
    squares = squared_lengths(constraint, g, duals) if g.is_cpu else None
    if squares is None or not all(1e-30 <= whole <= 1e30 for whole in squares[0].tolist()):
        # Squares leave the dtype's range long before the entries do.
        size = g.abs().amax(1).clamp_min(torch.finfo(g.dtype).tiny)
        squares = squared_lengths(constraint, g / size[:, None], duals)
    whole, normal = squares
    return (whole - normal).maximum(_NORMAL_SHARE * whole).sqrt() * size
