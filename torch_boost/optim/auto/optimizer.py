"""The default optimizer: ascent on f, with the paper's boosted iterate as a scout."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from ..._support.inputs import integer
from ...constraints import Constraint
from ..base import Proposal
from ..combining import Combining
from ..draws import Draws
from ..feedback import Feedback
from ..groups import Group, params_of
from ..query import RoundPlan, Target
from ..roster import Member, Updates, boosted
from . import scouting, stages
from .iterate import advance
from .scout import ITERATES_TURN, Contest, Role, Turn, turn_of
from .stages import Heard


class AutoBoost(Combining):
    """Ascend f under a constraint, with no tuning, and leave poor local maxima.

    The parameters hold x, which ascends f on 17 rounds in 20. On two more a second point, the
    scout, ascends the surrogate, and one round compares the two. x jumps to the scout when that
    is clearly better. With `subset_by`, an f that is not multilinear gets random subsets near x
    instead, and no scout. Call `train()` before the forward pass, pass a closure to `step`, or
    `attach` the module once.

    Args:
        params: parameters or groups. A group may set `constraint`, `lr`, `dim`, `maximize`,
            `subset_by`, `multilinear`, `boost` to turn the scout on or off, and `doubt=False` so
            that a horizon never holds x back, as a warm start needs. Parameters are projected when
            they are added.
        constraint: the feasible set. A gate's parameter has its gate's by default.
        lr: a factor on the steps, whose length does not depend on the scale of f.
        subset_by: the step by which x is a subset; it then stays as it is. A gate's `steps` is its
            default.
        multilinear: with `subset_by`, whether f is linear in each entry by itself. True takes the
            gradients at x, and False at random subsets. None finds out in the first steps; but with
            `others`, `"boost": False` or a horizon of at most 20 it means True.
        others: a torch optimizer for unconstrained weights. Its groups follow ours in
            `param_groups`. With it, as for gates, the scout is off by default.
        dim: the dimension along which the constraint applies; None is the whole tensor.
        gamma: f's weak DR-submodularity, in (0, 1].
        monotone: False gives the scout the surrogate for non-monotone f.
        maximize: `.grad` is the gradient of the utility, not of a loss.
        seed: fixes the random draws; by default it comes from torch's global generator.

    >>> import torch, torch_boost as tb
    >>> x = torch.nn.Parameter(torch.zeros(3))
    >>> opt = AutoBoost([x], tb.Budget(1), seed=0)
    >>> for _ in range(50):
    ...     opt.train()
    ...     opt.zero_grad()
    ...     (-x @ torch.tensor([1.0, 3.0, 2.0])).backward()
    ...     opt.step()
    >>> x.detach()
    tensor([0., 1., 0.])
    """

    visits_iterate = True

    def __init__(
        self,
        params: ParamsT,
        constraint: Constraint | None = None,
        lr: float | Tensor = 1.0,
        *,
        subset_by: int | None = None,
        multilinear: bool | None = None,
        others: Optimizer | None = None,
        dim: int | None = -1,
        gamma: float = 1.0,
        monotone: bool = True,
        maximize: bool = False,
        seed: int | None = None,
    ) -> None:
        self.kind = "AutoBoost"
        self._contest = Contest()
        self._start(Draws.start(gamma, monotone, samples=1, seed=seed), tau=None)
        self._start_with(
            others,
            params,
            constraint,
            lr,
            dim=dim,
            subset_by=subset_by,
            multilinear=multilinear,
            boost=None,
            doubt=True,
            maximize=bool(maximize),
        )
        if stages.samplers(self.roster.members(self.param_groups)):
            # Later samples may hold so much that every item harms.
            self.run.sign_checks = min(self.run.sign_checks, 1)

    @property
    def scouting(self) -> bool:
        """Whether the coming step is the scout's, so that its loss is not the iterate's."""
        return self._is_scouts(self.draws.round)

    @property
    def scouted(self) -> bool:
        """Whether the last step was the scout's."""
        return self._is_scouts(self.draws.round - 1)

    @property
    def scout_wins(self) -> int:
        """How often the parameters have jumped to the scout."""
        return self._contest.wins

    def solution(self) -> list[Tensor]:
        """Copies of the parameters at the iterate."""
        return [self.query.iterate(param).clone() for param in params_of(self.param_groups)]

    # Where a round takes its gradient.

    def _is_scouts(self, round: int) -> bool:
        return self._turn(self.roster.members(self.param_groups), round).role is not Role.CLIMB

    def _turn(self, members: list[Member], round: int) -> Turn:
        """The scout's rounds go to the iterate when no parameter has a scout."""
        turn = turn_of(round, self.draws.seed)
        if turn.role is Role.CLIMB or scouting.with_scout(members, self.draws, round):
            return turn
        return ITERATES_TURN

    def _plan(self, members: list[Member]) -> RoundPlan:
        """Its question has no weights, as the rule ignores a constant factor."""
        samplers = stages.samplers(members)
        at_iterate = {member.param: Target(1.0) for member in boosted(members) + samplers}
        if at_iterate:
            self.draws.shared_seed()  # all ranks must agree on whose round this is
        turn = self._turn(members, self.draws.round)
        if turn.role is Role.CLIMB:
            targets, question = stages.plan(samplers, self.draws, earlier=self.query.plan)
        else:
            targets, question = scouting.plan(members, self.draws, turn)
        return RoundPlan(at_iterate | targets, question)

    # The update.

    def _propose_own(self, members: list[Member], feedback: Feedback) -> Proposal:
        # Gradients and estimates from before a jump are about a point that has been left.
        won_at = self._contest.won_at
        grads = feedback.grads if feedback.since > won_at else {}
        sampled = [asked for asked in feedback.sample_queries if asked.round > won_at]
        updates: Updates = {}
        for member in members:
            param = member.param
            answers = [stages.answer_for(param, asked) for asked in sampled if param in asked.grads]
            heard = Heard(grads.get(param), answers, feedback.delay)
            update = None if member.is_frozen else advance(member, heard, self.draws.round)
            if update is not None:
                updates[param] = update
        if not feedback.scout_queries:
            return Proposal(updates)
        contest = scouting.hear(members, self.draws, feedback.scout_queries, self._contest, updates)
        return Proposal(updates, {"contest": contest})

    # Its settings and its records.

    def _complete(self, group: Group) -> None:
        super()._complete(group)
        if group["subset_by"] is not None:
            group["subset_by"] = integer(group["subset_by"], "subset_by")
        stages.check_setting(group)
        if group["boost"] is None:
            is_owned = any(map(self.roster.owners.of, group["params"]))
            group["boost"] = self.others is None and not is_owned

    def _records(self) -> dict[str, Any]:
        return super()._records() | {"contest": self._contest}
