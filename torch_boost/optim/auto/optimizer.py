"""The default optimizer: ascent on f, with the paper's boosted iterate as a scout."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from ..._inputs import integer
from ..._jit import untraced
from ...constraints import Constraint
from ...constraints.builtin import BuiltIn
from .. import checkpoint
from ..base import ProjectedOptimizer, Updates
from ..draws import Draws
from ..feedback import Feedback, ScoutQuery
from ..groups import Group, is_frozen
from ..query import Target
from ..wrapping import check_plain, needs_closure
from . import others as driven
from .horizon import Horizon
from .moves import rounded, stepped
from .scout import ROUNDS_TO_WIN, Contest, Role, role_of

CARRY, SCOUT_CARRY = 0.99, 0.8  # the scout has a tenth of the rounds, and must forget sooner


class AutoBoost(ProjectedOptimizer):
    """Ascend f under a constraint, with no tuning, and leave poor local maxima.

    The parameters hold x, which ascends f on 17 rounds in 20. On two more a second point, the
    scout, ascends the surrogate, and one round compares the two. x jumps to the scout when that
    is clearly better. Call `train()` before the forward pass, pass a closure to `step`, or
    `attach` the module once.

    Args:
        params: parameters or groups. A group may set `constraint`, `lr`, `dim`, `maximize`,
            `subset_by`, `boost` to turn the scout on or off, and `doubt=False` so that a horizon
            never holds x back, as a warm start needs. Parameters are projected when they are added.
        constraint: the feasible set. A gate's parameter has its gate's by default.
        lr: a factor on the steps, whose length does not depend on the scale of f.
        subset_by: the step by which x is a subset; it then stays as it is. A gate's `steps` is its
            default.
        others: a torch optimizer for unconstrained weights. Its groups follow ours in
            `param_groups`. With it, as for gates, the scout is off by default.
        dim: the dimension along which the constraint applies; None is the whole tensor.
        gamma: f's weak DR-submodularity, in (0, 1].
        monotone: False gives the scout the surrogate for non-monotone f.
        maximize: `.grad` is the gradient of the utility, not of a loss.
        seed: fixes the scout's draws; by default it comes from torch's global generator.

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
        others: Optimizer | None = None,
        dim: int | None = -1,
        gamma: float = 1.0,
        monotone: bool = True,
        maximize: bool = False,
        seed: int | None = None,
    ) -> None:
        self.others = others if others is None else check_plain(others, "others")
        self._contest = Contest()
        self._start(Draws.start(gamma, monotone, 1, seed), None)
        settings = {"boost": None, "doubt": True, "maximize": bool(maximize)}
        self._start_groups(params, constraint, lr, dim=dim, subset_by=subset_by, **settings)
        if others is not None:
            self.kind = f"AutoBoost({type(others).__name__})"
            self.needs_closure = needs_closure(others)
            self.run.sign_checks = 0  # a network's loss need not fall as its gates open
            self._follow_others()

    @property
    def scouting(self) -> bool:
        """Whether the coming step is the scout's, so that its loss is not the iterate's."""
        return self._role(self.draws.round)[0] is not Role.CLIMB

    @property
    def scouted(self) -> bool:
        """Whether the last step was the scout's."""
        return self._role(self.draws.round - 1)[0] is not Role.CLIMB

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

    def _role(self, round: int) -> tuple[Role, int]:
        role = role_of(round, self.draws.seed)
        return role if role[0] is Role.CLIMB or self._scouts(round) else (Role.CLIMB, 0)

    def _scouts(self, round: int) -> list[tuple[Group, Tensor]]:
        """The parameters that have a scout. It needs time to win, and stops at the horizon."""

        def has_time(group: Group, param: Tensor) -> bool:
            horizon = self._horizon(group, param, round)
            # By rounds, as a gate's count of batches changes between `train()` and `step()`.
            return horizon is None or max(round, ROUNDS_TO_WIN) < horizon.steps

        return [pair for pair in self._boosted() if has_time(*pair)]

    def _horizon(self, group: Group, param: Tensor, round: int) -> Horizon | None:
        if group.get("subset_by") is not None:
            return Horizon(round, integer(group["subset_by"], "subset_by"))
        gate = self.gates.owner(param)
        return gate and Horizon(gate.batches, gate.steps, gate.haste)  # type: ignore[return-value]

    def targets(self, stratum: int | None = None) -> dict[Tensor, Target]:
        targets = {param: Target(1.0) for _, param in self._boosted()}
        if targets:
            self.draws.shared_seed()
        role, count = self._role(self.draws.round)
        for group, param in () if role is Role.CLIMB else self._scouts(self.draws.round):
            if role is Role.PROBE:
                rival = self._rival(group, param).to(param)
                targets[param] = Target(self.draws.spread("probe", count), rival)
            else:
                shrink = self.draws.shrink_at(self.draws.spread("scout", count))
                point = Target(shrink, self._anchor(group, param))
                targets[param] = Target(0.0, point.of(self._scout(param).to(param)))
        return targets

    def scout_query(self) -> ScoutQuery | None:
        round = self.draws.round
        if (role := self._role(round)[0]) is not Role.PROBE:
            return ScoutQuery(round) if role is Role.SCOUT else None
        heading = {p: self._rival(g, p) - self._precise(p) for g, p in self._scouts(round)}
        return ScoutQuery(round, heading)

    def weight(self) -> float:
        return 1.0  # the rule ignores a constant factor

    # The update.

    def apply(self, feedback: Feedback) -> None:
        self._follow_others()
        own, updates = self.members(self._constrained_groups()), Updates()
        # Gradients and estimates from before a jump are about a point that has been left.
        grads = feedback.grads if feedback.since > self._contest.won_at else {}
        for group, param in own:
            if not is_frozen(param):
                updates |= self._advance(group, param, grads.get(param), feedback.delay)
        contest = self._hear_scout(feedback.scout_queries, updates)
        if self.others is not None and feedback.grads:
            driven.step(self.others, feedback, self.needs_closure)
        self._commit(updates)
        self.placed.update({param: g["constraint"] for g, param in own if param in updates})
        vars(self._contest).update(vars(contest))

    def apply_nothing(self) -> None:
        self.apply(Feedback({}, {}, self.draws.round))

    def _advance(self, group: Group, param: Tensor, grad: Tensor | None, delay: float) -> Updates:
        """Step x, keep it in a set that may have changed, and round it at its horizon."""
        x, entries, constraint = self._precise(param), self._entries(param), group["constraint"]
        horizon, factor = self._horizon(group, param, self.draws.round), self._factor(group)
        is_due = horizon is not None and horizon.is_reached
        is_settled = is_due and entries.get("is_subset", False)
        is_fixed = isinstance(constraint, BuiltIn) and not constraint.is_learnable
        if (gate := self.gates.owner(param)) is not None:
            self.gates.warn_of_tiny_factor(gate, factor)
        if grad is not None and factor > 0 and not is_settled:
            # The pace answers an overshoot, so this is less than the paper's root of the delay.
            x, entries = stepped(group, x, grad, entries, factor / delay**0.25, CARRY, horizon)
        elif not (is_fixed and self.placed.get(param) is constraint):
            x = x if (moved := self._feasible(group, x)) is None else moved
        elif is_settled or not is_due:
            return {}
        if is_due and x.numel():
            x = rounded(group, x, entries, fill=gate is not None)
        return {param: (x, entries | {"is_subset": is_due})}

    def _factor(self, group: Group) -> float:
        """The group's `lr`, unless a schedule has put the rate of `others` in its place."""
        lr, theirs = float(group["lr"]), self.others.param_groups if self.others else ()
        is_theirs = lr > 0 and any(float(other.get("lr") or 0) == lr for other in theirs)
        return group.get("given_lr", 1.0) if is_theirs else lr

    def _hear_scout(self, answers: list[ScoutQuery], updates: Updates) -> Contest:
        """Add what the scout's rounds have brought to `updates`; return the contest after them."""
        if not answers:
            return self._contest
        scouts = [(g, p) for g, p in self._scouts(self.draws.round) if self._factor(g) > 0]
        for answer in (answer for answer in answers if answer.heading is None):
            for group, param in (pair for pair in scouts if pair[1] in answer.grads):
                x, entries = updates.get(param, (None, self._entries(param)))
                scout = entries.get("scout") or {"point": self._scout(param)}
                point, grad = scout["point"].to(param.device), answer.grads[param]
                point, scout = stepped(group, point, grad, scout, self._factor(group), SCOUT_CARRY)
                updates[param] = x, entries | {"scout": scout | {"point": point}}
        probes = [a for a in answers if a.heading and a.round > self._contest.won_at]
        contest = self._contest.after([*map(self._lead, probes)], self.draws.round)
        for group, param in scouts if contest.wins > self._contest.wins else ():
            entries = updates.get(param, (None, self._entries(param)))[1]
            if "scout" in entries and not entries.get("is_subset"):
                # Projected, because the set may have changed since the scout's last step.
                x, _ = self._project(group, param, self._rival(group, param))
                updates[param] = x, {"scout": entries["scout"]}
        return contest

    def _lead(self, probe: ScoutQuery) -> float:
        """⟨∇f, y − x⟩ at the probe's point."""
        terms, heading = [], probe.heading or {}
        for group, param in self.members(self._constrained_groups()):
            if param in probe.grads and param in heading:
                way = heading[param].to(param.device)
                slope = (probe.grads[param].detach().to_dense().to(way) * way).sum()
                terms.append(slope if group["maximize"] else -slope)
        return float(sum(term.to(terms[0].device) for term in terms))

    def _scout(self, param: Tensor) -> Tensor:
        """It starts where the iterate is on its first round."""
        scout = self._entries(param).get("scout")
        return self._precise(param).clone() if scout is None else scout["point"].to(param.device)

    def _rival(self, group: Group, param: Tensor) -> Tensor:
        """The point that carries the scout's guarantee."""
        scout = self._scout(param)
        return scout if self.draws.monotone else Target(0.5, self._anchor(group, scout)).of(scout)

    # The groups, which `others` shares.

    @property
    def state(self) -> Any:  # type: ignore[override]
        if self.others is None or not self._is_built:
            return self.memory
        return driven.JointState(self.memory, self.constrained(), self.others)

    @state.setter
    def state(self, state: Any) -> None:
        ProjectedOptimizer.state.fset(self, state)  # type: ignore[attr-defined]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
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
        if group["boost"] is None:
            has_gate = any(map(self.gates.owner, group["params"]))
            group["boost"] = self.others is None and not has_gate
        if self.others is not None:
            driven.refuse_shared(self.others, [group])
            group["given_lr"] = float(group["lr"])

    def _follow_others(self) -> None:
        """`load_state_dict` replaces an optimizer's groups."""
        if self.others is not None:
            self.param_groups[:] = self._constrained_groups() + self.others.param_groups

    def _initialise(self, feedback: Feedback) -> None:
        if self.others is not None and not self.needs_closure:
            driven.step(self.others, feedback, False)

    def records(self) -> dict[str, Any]:
        return super().records() | {"contest": self._contest}

    def save(self) -> dict[str, Any]:
        self._follow_others()
        state = checkpoint.save_groups(self._constrained_groups())
        return checkpoint.save_run(
            self, state if self.others is None else driven.save_after(self.others, state)
        )

    def _load_groups(self, state: dict[str, Any]) -> None:
        own, saved = self._constrained_groups(), state["param_groups"]
        if self.others is not None:
            driven.load(self.others, state["state"], saved[len(own) :])
        checkpoint.load_groups(own, saved[: len(own)])
        self._follow_others()
