"""The paper's round, which `BoostedAscent` and `Boosted` share: each gradient is taken at z·x."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._support.arrays import working_dtype
from .base import ProjectedOptimizer, Proposal
from .feedback import Closure, Feedback, Loss, Question
from .gradients import require_query_point
from .groups import is_boosted, params_of
from .projection import anchor_of
from .query import RoundPlan, Target
from .roster import Member, Update, Updates, boosted


class PaperOptimizer(ProjectedOptimizer):
    """With `samples` it averages over several z, and with `tau` it keeps a random past iterate."""

    def solution(self) -> list[Tensor]:
        """Copies of the parameters at the point that carries the guarantee.

        That is the iterate x, or with `tau` the paper's weighted random choice among all iterates.
        With `monotone=False` the point moves to (x + a)/2, where a = argmin ‖x‖∞ over the set.
        """
        use_past, points = self._draws_a_past_iterate(), []
        for member in self.roster.all_members(self.param_groups):
            point, sample = self.query.iterate(member.param), member.entries.get("sample")
            if use_past and sample is not None:
                point = sample.to(member.param)
            if not self.draws.monotone and is_boosted(member.group):
                anchor = anchor_of(member.group, member.param, monotone=False)
                point = point / 2 if anchor is None else (point + anchor) / 2
            points.append(point.clone())
        return points

    def _draws_a_past_iterate(self) -> bool:
        """Each past iterate has the weight 1, and the present one 1 + ln τ."""
        if self.run.tau is None:
            return False
        past = self.draws.round - 1
        return self.draws.uniform("out") * (past + 1 + math.log(self.run.tau)) < past

    # The query point, and the gradient there.

    def _plan(self, members: list[Member]) -> RoundPlan:
        shifted, monotone = boosted(members), self.draws.monotone
        # No draw without need, as the first may be a collective call.
        z = self.draws.shrink(self.query.stratum) if shifted else 1.0
        targets = {m.param: Target(z, anchor_of(m.group, m.param, monotone)) for m in shifted}
        return RoundPlan(targets, Question(weights=dict.fromkeys(targets, self.draws.weight)))

    def _evaluate(self, closure: Closure, carried: dict[Tensor, Tensor]) -> Loss:
        if self.draws.samples == 1:
            return super()._evaluate(closure, carried)
        sample = partial(self._sample, closure)
        return _average(sample, self.draws.samples, params_of(self.param_groups), carried)

    def _sample(self, closure: Closure, stratum: int) -> Loss:
        with self.query.pinned(stratum), self.roster.owners.repeating(stratum > 0):
            self._shift()
            loss = closure()
            members = self.roster.members(self.param_groups)
            require_query_point(self.param_groups, members, targets=())
        return loss

    def _read(self, members: list[Member], closure: Closure | None) -> Feedback:
        if closure is None and self.draws.samples > 1:
            raise ValueError(f"samples={self.draws.samples} needs a closure: call step(closure)")
        return super()._read(members, closure)

    # The update.

    def _ascend(self, members: list[Member], feedback: Feedback) -> Updates:
        """The rule's step, projected."""
        raise NotImplementedError

    def _propose(self, members: list[Member], feedback: Feedback) -> Proposal:
        kept = self._iterate_to_keep() if feedback.ends_round else {}
        updates = self._ascend(members, feedback) if feedback.has_arrived else {}
        for param, sample in kept.items():
            unmoved = Update(None, self.roster.memory.get(param, {}))
            point, entries = updates.get(param, unmoved)
            updates[param] = Update(point, entries | {"sample": sample})
        return Proposal(updates)

    def _iterate_to_keep(self) -> dict[Tensor, Tensor]:
        """Reservoir sampling: the t-th iterate replaces the kept one with probability 1/t."""
        if self.run.tau is None or self.draws.uniform("keep") * self.draws.round >= 1:
            return {}
        return {param: param.detach().clone() for param in params_of(self.param_groups)}


def _average(
    sample: Callable[[int], Loss], count: int, params: list[Tensor], carried: dict[Tensor, Tensor]
) -> Loss:
    """Leave the mean gradient of `count` samples in `.grad`; return the mean loss.

    Each sample starts from `carried`, the batches that a trainer ran outside the closure.
    """
    losses = []
    totals: dict[Tensor, Tensor] = {}
    for stratum in range(count):
        for param in params:
            param.grad = carried[param].clone() if param in carried else None
        losses.append(sample(stratum))
        for param in params:
            if param.grad is not None:
                share = param.grad.detach().to(working_dtype(param)) / count
                totals[param] = totals[param] + share if param in totals else share
    for param, total in totals.items():
        param.grad = total.to(param.dtype)
    if all(isinstance(loss, Tensor | int | float) for loss in losses):
        with torch.no_grad():
            return sum(losses) / count
    return losses[-1]
