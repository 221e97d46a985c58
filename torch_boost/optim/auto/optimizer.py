"""The default optimizer: ascent on f, with the paper's boosted iterate as a scout."""

from collections.abc import Collection, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from ..._support.inputs import integer
from ..._support.torch_private import untraced
from ...constraints import Constraint
from ...constraints.builtin import BuiltIn
from .. import checkpoint
from ..base import ProjectedOptimizer, States, Update, Updates
from ..checkpoint import Saved
from ..draws import Draws
from ..feedback import Feedback, Question, SampleQuery, ScoutQuery
from ..groups import Group, Member, as_rows, is_frozen, members
from ..projection import is_inside
from ..query import Target
from ..wrapping import check_plain, needs_closure
from . import others as driven
from . import stages
from .horizon import Horizon
from .moves import rounded, stepped, stepped_on_samples, unless_empty
from .scout import ITERATES_TURN, ROUNDS_TO_WIN, Contest, Role, Turn, turn_of
from .stages import NOTHING, Draw, Heard, Stage

CARRY = 0.99  # the share of the pressure that the rule applies again
SCOUT_CARRY = 0.8  # the scout has a tenth of the rounds, and must forget sooner
DELAY_POWER = 0.25  # less than the paper's square root, because the pace answers an overshoot too


class AutoBoost(ProjectedOptimizer):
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
        self._samples: dict[Tensor, Draw] = {}  # this round's, which are drawn once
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
        if self._samplers():
            self.run.sign_checks = 1  # later samples may hold so much that every item harms
        if others is not None:
            self.kind = f"AutoBoost({type(others).__name__})"
            self.needs_closure = needs_closure(others)
            self.run.sign_checks = 0  # a network's loss need not fall as its gates open
            self._follow_others()

    def __getstate__(self) -> Saved:
        return {name: value for name, value in super().__getstate__().items() if name != "_samples"}

    def __setstate__(self, state: Saved) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_samples", {})

    @property
    def scouting(self) -> bool:
        """Whether the coming step is the scout's, so that its loss is not the iterate's."""
        return self._turn(self.draws.round).role is not Role.CLIMB

    @property
    def scouted(self) -> bool:
        """Whether the last step was the scout's."""
        return self._turn(self.draws.round - 1).role is not Role.CLIMB

    @property
    def scout_wins(self) -> int:
        """How often the parameters have jumped to the scout."""
        return self._contest.wins

    @untraced
    def train(self) -> None:
        """Put this step's query point in the parameters, and `others` in training mode."""
        self.query.shift(self.targets())
        driven.set_mode(self.others, "train")

    @untraced
    def eval(self) -> None:
        """Put the iterate back in the parameters, and `others` in evaluation mode."""
        self.query.restore()
        driven.set_mode(self.others, "eval")

    def solution(self) -> list[Tensor]:
        """Copies of the parameters at the iterate."""
        return [self.query.iterate(param).clone() for param in self._params()]

    # Where a round takes its gradient.

    def _turn(self, round: int) -> Turn:
        """The scout's rounds go to the iterate when no parameter has a scout."""
        turn = turn_of(round, self.draws.seed)
        return turn if turn.role is Role.CLIMB or self._scouts(round) else ITERATES_TURN

    def _scouts(self, round: int) -> list[Member]:
        """The parameters that have a scout. It needs time to win, and stops at the horizon."""

        def has_scout(group: Group, param: Tensor) -> bool:
            if self._stage(group, param) is Stage.SOFT:
                return False  # its contest compares fractional points, which misleads for such an f
            horizon = self._horizon(group, param, round)
            # By rounds, as a gate's count of batches changes between `train()` and `step()`.
            return horizon is None or max(round, ROUNDS_TO_WIN) < horizon.steps

        return [(group, param) for group, param in self._boosted() if has_scout(group, param)]

    def _horizon(self, group: Group, param: Tensor, round: int) -> Horizon | None:
        if group.get("subset_by") is not None:
            return Horizon(round, integer(group["subset_by"], "subset_by"))
        gate = self.gates.owner(param)
        return None if gate is None else Horizon(gate.batches, gate.steps, gate.stride_factor)

    def targets(self, stratum: int | None = None) -> dict[Tensor, Target]:
        targets = {param: Target(1.0) for _, param in self._boosted() + self._samplers()}
        if targets:
            self.draws.shared_seed()  # all ranks must agree on whose round this is
        turn = self._turn(self.draws.round)
        if turn.role is Role.CLIMB:
            for param, sample in self._drawn().items():
                targets[param] = Target(0.0, anchor=sample.point.to(param), is_sample=True)
        else:
            for group, param in self._scouts(self.draws.round):
                targets[param] = self._scouts_target(group, param, turn)
        return targets

    def _scouts_target(self, group: Group, param: Tensor, turn: Turn) -> Target:
        if turn.role is Role.PROBE:  # a random point between the iterate and its rival
            share = self.draws.spread("probe", turn.earlier)
            return Target(share, anchor=self._rival(group, param).to(param))
        z = self.draws.shrink_at(self.draws.spread("scout", turn.earlier))
        shrunk_scout = Target(z, self._anchor(group, param)).of(self._scout(param).to(param))
        return Target(0.0, anchor=shrunk_scout)  # the anchor itself, wherever the iterate is

    def _question(self, shifted: Collection[Tensor]) -> Question:
        """It has no weights, as the rule ignores a constant factor."""
        return Question({}, self._scout_query(), self._sample_query())

    def _scout_query(self) -> ScoutQuery | None:
        round = self.draws.round
        role = self._turn(round).role
        if role is Role.CLIMB:
            return None
        if role is Role.SCOUT:
            return ScoutQuery(round)
        heading = {
            param: self._rival(group, param) - self._precise(param)
            for group, param in self._scouts(round)
        }
        return ScoutQuery(round, heading)

    def _sample_query(self) -> SampleQuery | None:
        drawn = {} if self.scouting else self._drawn()
        if not drawn:
            return None
        shares = {param: sample.shares for param, sample in drawn.items()}
        chances = {param: s.chances for param, s in drawn.items() if s.chances is not None}
        return SampleQuery(self.draws.round, shares, chances)

    def _may_sample(self, group: Group, param: Tensor) -> bool:
        """A gate draws masks of its own."""
        return stages.may_sample(group) and self.gates.owner(param) is None

    def _samplers(self) -> list[Member]:
        return [
            (group, param)
            for group, param in members(self._constrained_groups())
            if self._may_sample(group, param) and param.numel() and not is_frozen(param)
        ]

    def _stage(self, group: Group, param: Tensor) -> Stage:
        if not self._may_sample(group, param):
            return Stage.ITERATE
        return stages.stage_of(group, self._entries(param), self.draws.round)

    def _drawn(self) -> dict[Tensor, Draw]:
        """The samples of a round that is not the scout's."""
        if not self._samples:
            drawn, round = {}, self.draws.round
            for index, (group, param) in enumerate(self._samplers()):
                stage, steps = self._stage(group, param), integer(group["subset_by"], "subset_by")
                if stage is not Stage.ITERATE and round <= steps:
                    x, uniform = self._precise(param), self.draws.uniform(f"sample{index}")
                    drawn[param] = stages.draw(group, x, stage, round / steps, uniform)
            self._samples.update(drawn)
        return self._samples

    def _needs_query_point(self, group: Group, param: Tensor) -> bool:
        return super()._needs_query_point(group, param) or self._may_sample(group, param)

    # The update.

    def _update(self, feedback: Feedback) -> None:
        self._follow_others()
        own = self.members(self._constrained_groups())
        # Gradients and estimates from before a jump are about a point that has been left.
        grads = feedback.grads if feedback.since > self._contest.won_at else {}
        sampled = [asked for asked in feedback.sample_queries if asked.round > self._contest.won_at]
        updates: Updates = {}
        for group, param in own:
            heard = Heard.of(param, grads, sampled, feedback.delay)
            update = self._advance(group, param, heard)
            if update is not None:
                updates[param] = update
        contest = self._hear_scout(feedback.scout_queries, updates)
        if self.others is not None and feedback.grads:
            driven.step(self.others, feedback, self.needs_closure)

        # Nothing can fail from here on.
        self._commit(updates)
        self._samples.clear()
        for group, param in own:
            if param in updates:
                self.last_sets[param] = group["constraint"]
        vars(self._contest).update(vars(contest))

    def _advance(self, group: Group, param: Tensor, heard: Heard) -> Update | None:
        """Move x, and from its horizon on keep it a subset. None leaves the parameter alone."""
        if is_frozen(param):
            return None
        horizon = self._horizon(group, param, self.draws.round)
        if horizon is not None and horizon.is_reached:
            return self._end_on_subset(group, param, heard, horizon)
        moved = self._move(group, param, heard, horizon)
        return None if moved is None else Update(moved.point, moved.entries | {"is_subset": False})

    def _end_on_subset(
        self, group: Group, param: Tensor, heard: Heard, horizon: Horizon
    ) -> Update | None:
        """Take a last step and round x. A subset then stays as it is, unless its set changes."""
        was_subset = self._entries(param).get("is_subset", False)
        if was_subset and self._is_still_in_users_set(group, param):
            return None
        moved = self._move(group, param, NOTHING if was_subset else heard, horizon)
        if moved is None and was_subset:
            return None
        x, entries = moved or (self._precise(param), self._entries(param))
        gate = self.gates.owner(param)
        if x is not None and gate is not None:
            # A projection into a new set would rank a finished gate's units by their costs alone.
            x = gate.choice_from(self._precise(param) if was_subset else x).to(x)
        elif x is not None and x.numel():
            x = rounded(group, x, entries)
        return Update(x, entries | {"is_subset": True})

    def _move(
        self, group: Group, param: Tensor, heard: Heard, horizon: Horizon | None
    ) -> Update | None:
        """Step x on its gradient, or without one keep it in a set that may have changed."""
        lr = self._lr(group)
        self.gates.warn_of_tiny_lr(param, lr)
        grad = heard.total()
        if grad is not None and lr > 0:
            return self._step(group, param, heard, grad, lr / heard.delay**DELAY_POWER, horizon)
        if self._set_may_have_changed(group["constraint"], param):
            x = self._projected_if_outside(group, self._precise(param))
            return Update(x, self._entries(param))
        return None

    def _step(
        self,
        group: Group,
        param: Tensor,
        heard: Heard,
        grad: Tensor,
        lr: float,
        horizon: Horizon | None,
    ) -> Update:
        """Soft samples have their own rule. Otherwise `grad`, the sum of all that came, is used."""
        x, entries = self._precise(param), self._entries(param)
        if heard.answers and self._stage(group, param) is Stage.SOFT:
            moved = stepped_on_samples(
                group, x, heard.answers, entries, lr=lr, carry=CARRY, horizon=horizon
            )
            return Update(*moved)
        entries = stages.with_evidence(group, entries, heard.answers)
        x, entries = stepped(group, x, grad, entries, lr=lr, carry=CARRY, horizon=horizon)
        if heard.answers and entries["step"] == 1 and group["doubt"]:
            x = unless_empty(group, x)  # no sample near it would show what items gain together
        return Update(x, entries)

    def _set_may_have_changed(self, constraint: Constraint, param: Tensor) -> bool:
        """It may have been replaced, or be learnable, or be a user's own."""
        is_fixed = isinstance(constraint, BuiltIn) and not constraint.is_learnable
        return not is_fixed or self.last_sets.get(param) is not constraint

    def _is_still_in_users_set(self, group: Group, param: Tensor) -> bool:
        """A user's set cannot say whether it has changed, and is too slow to round in each step."""
        constraint = group["constraint"]
        is_same = not isinstance(constraint, BuiltIn) and self.last_sets.get(param) is constraint
        if not is_same or self.gates.owner(param) is not None:
            return False
        return is_inside(constraint, as_rows(group, self._precise(param)))

    def _lr(self, group: Group) -> float:
        """The group's `lr`, unless a schedule has put the rate of `others` in its place."""
        if self.others is not None and driven.has_their_rate(self.others, group):
            return group["given_lr"]
        return float(group["lr"])

    # The scout.

    def _hear_scout(self, answers: Sequence[ScoutQuery], updates: Updates) -> Contest:
        """Add what the scout's rounds have brought to `updates`; return the contest after them."""
        if not answers:
            return self._contest
        round = self.draws.round
        scouts = [(group, param) for group, param in self._scouts(round) if self._lr(group) > 0]
        leads = []
        for answer in answers:
            if answer.heading is None:
                self._step_scouts(scouts, answer.grads, updates)
            elif answer.heading and answer.round > self._contest.won_at:
                leads.append(self._lead(answer.grads, answer.heading))
        contest = self._contest.after(leads, round)
        if contest.wins > self._contest.wins:
            self._jump_to_scouts(scouts, updates)
        return contest

    def _step_scouts(
        self, scouts: list[Member], grads: dict[Tensor, Tensor], updates: Updates
    ) -> None:
        for group, param in scouts:
            if param not in grads:
                continue
            x, entries = self._staged(param, updates)
            scout = entries.get("scout") or {"point": self._scout(param)}
            y = scout["point"].to(param.device)
            y, scout = stepped(group, y, grads[param], scout, lr=self._lr(group), carry=SCOUT_CARRY)
            updates[param] = Update(x, entries | {"scout": scout | {"point": y}})

    def _jump_to_scouts(self, scouts: list[Member], updates: Updates) -> None:
        """The rule starts afresh at the new point, so its entries are not kept."""
        for group, param in scouts:
            entries = self._staged(param, updates).entries
            if "scout" in entries and not entries.get("is_subset"):
                # Projected, because the set may have changed since the scout's last step.
                x = self._project(group, param, self._rival(group, param)).point
                kept = entries.keys() & {"scout", "evidence", "multilinear"}
                updates[param] = Update(x, {name: entries[name] for name in sorted(kept)})

    def _staged(self, param: Tensor, updates: Updates) -> Update:
        """The parameter's update in this round so far."""
        return updates.get(param, Update(None, self._entries(param)))

    def _lead(self, grads: dict[Tensor, Tensor], heading: dict[Tensor, Tensor]) -> float:
        """⟨∇f, y − x⟩ at a probe's point, where `heading` is y − x."""
        terms = []
        for group, param in self.members(self._constrained_groups()):
            if param in grads and param in heading:
                way = heading[param].to(param.device)
                slope = (grads[param].detach().to_dense().to(way) * way).sum()
                terms.append(slope if group["maximize"] else -slope)
        return float(sum(term.to(terms[0].device) for term in terms))

    def _scout(self, param: Tensor) -> Tensor:
        """The scout's point, y. It starts where the iterate is on the scout's first round."""
        scout = self._entries(param).get("scout")
        return self._precise(param).clone() if scout is None else scout["point"].to(param.device)

    def _rival(self, group: Group, param: Tensor) -> Tensor:
        """The point that carries the scout's guarantee: itself, or halfway to the anchor."""
        scout = self._scout(param)
        if self.draws.monotone:
            return scout
        return Target(1 / 2, self._anchor(group, scout)).of(scout)

    # The groups, which `others` shares.

    @property  # type: ignore[override]
    def state(self) -> States:
        if self.others is None or not self._is_built:
            return self.memory
        return driven.JointState(self.memory, self.constrained(), self.others)

    @state.setter
    def state(self, state: States) -> None:
        ProjectedOptimizer.state.fset(self, state)  # type: ignore[attr-defined]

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
            has_gate = any(map(self.gates.owner, group["params"]))
            group["boost"] = self.others is None and not has_gate
        if self.others is not None:
            driven.refuse_shared(self.others, [group])
            group["given_lr"] = float(group["lr"])

    def _follow_others(self) -> None:
        """Take up the present groups of `others`, whose `load_state_dict` replaces them."""
        if self.others is not None:
            self.param_groups[:] = self._constrained_groups() + self.others.param_groups

    def _initialise(self, feedback: Feedback) -> None:
        if self.others is not None and not self.needs_closure:
            driven.step(self.others, feedback, with_closure=False)

    def records(self) -> dict[str, Any]:
        return super().records() | {"contest": self._contest}

    def save(self) -> Saved:
        self._follow_others()
        state = checkpoint.save_groups(self._constrained_groups())
        if self.others is not None:
            state = driven.save_after(self.others, state)
        return checkpoint.save_run(self, state)

    def _load_groups(self, state: Saved) -> None:
        own, saved = self._constrained_groups(), state["param_groups"]
        if self.others is not None:
            driven.load(self.others, state["state"], saved[len(own) :])
        checkpoint.load_groups(own, saved[: len(own)])
        self._samples.clear()
        self._follow_others()
