"""The default optimizer: ascent on f, with the paper's boosted iterate as a scout."""

from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from ..._support.inputs import integer
from ..._support.torch_private import untraced
from ...constraints import Constraint
from .. import checkpoint
from ..base import Proposal
from ..checkpoint import Saved
from ..draws import Draws
from ..feedback import Feedback
from ..groups import Group, constrained_params, is_constrained, params_of
from ..own_groups import OwnGroups, States
from ..query import RoundPlan, Target
from ..roster import Member, Updates, boosted
from ..wrapping import check_plain, needs_closure
from . import others as driven
from . import scouting, stages
from .iterate import advance
from .scout import ITERATES_TURN, Contest, Role, Turn, turn_of
from .stages import Heard


class AutoBoost(OwnGroups):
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

    kind = "AutoBoost"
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
        self.others = None if others is None else check_plain(others, "others")
        self._contest = Contest()
        self._start(Draws.start(gamma, monotone, samples=1, seed=seed), tau=None)
        settings = {"boost": None, "doubt": True, "maximize": bool(maximize)}
        self._start_groups(
            params,
            constraint,
            lr,
            dim=dim,
            subset_by=subset_by,
            multilinear=multilinear,
            **settings,
        )
        if stages.samplers(self.roster.members(self.param_groups)):
            self.run.sign_checks = 1  # later samples may hold so much that every item harms
        if others is not None:
            self.kind = f"AutoBoost({type(others).__name__})"
            self.needs_closure = needs_closure(others)
            self.run.sign_checks = 0  # a network's loss need not fall as its gates open
            self._follow_others()

    @property
    def scouting(self) -> bool:
        """Whether the coming step is the scout's, so that its loss is not the iterate's."""
        return self._is_scouts(self.round)

    @property
    def scouted(self) -> bool:
        """Whether the last step was the scout's."""
        return self._is_scouts(self.round - 1)

    @property
    def scout_wins(self) -> int:
        """How often the parameters have jumped to the scout."""
        return self._contest.wins

    @untraced
    def train(self) -> None:
        """Put this step's query point in the parameters, and `others` in training mode."""
        super().train()
        driven.set_mode(self.others, "train")

    @untraced
    def eval(self) -> None:
        """Put the iterate back in the parameters, and `others` in evaluation mode."""
        super().eval()
        driven.set_mode(self.others, "eval")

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

    def _propose(self, members: list[Member], feedback: Feedback) -> Proposal:
        if self.others is None:
            return self._propose_own(members, feedback)
        self._follow_others()
        rated = [replace(m, group=m.group | {"lr": self._lr(m.group)}) for m in members]
        proposal = self._propose_own(rated, feedback)
        if feedback.grads:
            with self.roster.owners.repeating(self.needs_closure):
                driven.step(self.others, feedback, self.needs_closure)
        return proposal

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
            update = None if member.is_frozen else advance(member, heard, self.round)
            if update is not None:
                updates[param] = update
        if not feedback.scout_queries:
            return Proposal(updates)
        contest = scouting.hear(members, self.draws, feedback.scout_queries, self._contest, updates)
        return Proposal(updates, {"contest": contest})

    def _lr(self, group: Group) -> float:
        """The group's `lr`, unless a schedule has put the rate of `others` in its place."""
        if self.others is not None and driven.has_their_rate(self.others, group):
            return group["given_lr"]
        return float(group["lr"])

    # The groups, which `others` shares.

    def _constrained_groups(self) -> list[Group]:
        return [group for group in self.param_groups if is_constrained(group)]

    def _state(self) -> States:
        if self.others is None or not self._is_built:
            return self.roster.memory
        constrained = constrained_params(self.param_groups)
        return driven.JointState(self.roster.memory, constrained, self.others)

    def add_param_group(self, param_group: Group) -> None:
        """A group with `"constraint": None` goes to `others`, as do a layer's weights."""
        if self.others is not None and self._is_built and driven.wants(param_group):
            self.others.add_param_group({k: v for k, v in param_group.items() if k != "constraint"})
        else:
            super().add_param_group(param_group)
        if self._is_built:
            self._follow_others()

    def _complete(self, group: Group) -> None:
        super()._complete(group)
        if group["constraint"] is None:
            raise ValueError(
                "a group has no constraint: pass one, such as Budget(k) or Box(). "
                "A network's ordinary weights go to an optimizer of their own, passed as others="
            )
        if group["subset_by"] is not None:
            group["subset_by"] = integer(group["subset_by"], "subset_by")
        stages.check_setting(group)
        if group["boost"] is None:
            is_owned = any(map(self.roster.owners.of, group["params"]))
            group["boost"] = self.others is None and not is_owned
        if self.others is not None:
            driven.refuse_shared(self.others, [group])
            group["given_lr"] = float(group["lr"])

    def _follow_others(self) -> None:
        """Take up the present groups of `others`, whose `load_state_dict` replaces them."""
        if self.others is not None:
            self.param_groups[:] = self._constrained_groups() + self.others.param_groups

    def _create_state(self, feedback: Feedback) -> None:
        if self.others is not None and not self.needs_closure:
            driven.step(self.others, feedback, with_closure=False)

    def _records(self) -> dict[str, Any]:
        return super()._records() | {"contest": self._contest}

    def _save_groups(self) -> Saved:
        self._follow_others()
        state = checkpoint.save_groups(self._constrained_groups())
        if self.others is not None:
            state = driven.save_after(self.others, state)
        return state

    def _load_groups(self, state: Saved) -> None:
        own, saved = self._constrained_groups(), state["param_groups"]
        if self.others is not None:
            driven.load(self.others, state["state"], saved[len(own) :])
        checkpoint.load_groups(own, saved[: len(own)])
        self._follow_others()
