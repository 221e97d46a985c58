"""What the optimizers share: feasible iterates and a round, without its update rule."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, MutableMapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _legacy
from .._support import distributed
from .._support.arrays import is_half, like
from .._support.distributed import ProcessGroup
from .._support.inputs import number
from .._support.messages import warn
from .._support.torch_private import untraced
from ..constraints.base import Constraint, projected
from . import checkpoint
from .attach import Attachment
from .checkpoint import Checkpointing, Saved
from .draws import Draws
from .feedback import Closure, Feedback, Loss, Question
from .gate_index import GateIndex, TrainableGate, counted_once
from .gradients import OldGradients, average, refuse_non_finite, sums_are_finite, warn_of_wrong_sign
from .groups import (
    Group,
    Member,
    as_rows,
    check_member,
    from_rows,
    is_boosted,
    is_constrained,
    is_frozen,
    members,
    warn_of_mistakes,
)
from .precision import widened
from .projection import is_inside, project_rows
from .query import QueryPoint, Target, write
from .replicas import unreduced_groups

Entries = dict[str, Any]  # what an optimizer keeps for one parameter
States = MutableMapping[Tensor, Entries]


class Update(NamedTuple):
    """What a parameter will hold once the step is committed. Without a `point` it stays."""

    point: Tensor | None
    entries: Entries


Updates = dict[Tensor, Update]


@dataclass
class Run:
    tau: float | None  # with it, `solution()` is the paper's random iterate
    sign_checks: int = 3  # the coming rounds in which a backward sign is still looked for


class ProjectedOptimizer(Checkpointing):
    """Takes a round's gradients at the query point, checks them, and hands them to `apply`.

    Trainers call its methods on proxies that forward attribute reads but not writes. So all that
    changes lives in objects that are mutated, never rebound.

    Attributes:
        memory: each parameter's entries. It is `state`, except where that belongs to a torch
            optimizer too.
        last_sets: the set that each constrained parameter was last put in.
    """

    visits_iterate = False  # whether most rounds take their gradient at the iterate or a sample
    needs_closure = False

    def _start(self, draws: Draws, tau: float | None) -> None:
        self.draws = draws
        self.query = QueryPoint()
        self.gates = GateIndex()
        self.run = Run(None if tau is None else number(tau, "tau", at_least=1))
        self.memory: dict[Tensor, Entries] = defaultdict(dict)
        self.last_sets: dict[Tensor, Constraint] = {}
        self._old_gradients = OldGradients()

    def _start_groups(
        self, params: ParamsT, constraint: Constraint | None, lr: float | Tensor, **settings: object
    ) -> None:
        """For an optimizer with a rule of its own."""
        checked_lr = number(lr, "lr", at_least=0)
        defaults = {
            "constraint": constraint,
            "lr": lr if isinstance(lr, Tensor) else checked_lr,  # a tensor may be changed in place
            "weight_decay": 0,  # loggers read it from every optimizer's groups
            **settings,
        }
        self._is_built = False
        super().__init__(params, defaults)
        self._admit(self.param_groups)
        self._is_built = True

    @property  # type: ignore[override]
    def state(self) -> States:
        return self.memory

    @state.setter
    def state(self, state: States) -> None:
        entries = dict(state)
        self.state.clear()
        self.state.update(entries)

    # What users call.

    @untraced
    def train(self) -> None:
        """Put this step's query point in the boosted parameters. Idempotent."""
        self.query.shift(self.targets())

    @untraced
    def eval(self) -> None:
        """Put the iterate back in the parameters. Idempotent."""
        self.query.restore()

    def attach(self, module: torch.nn.Module) -> Attachment:
        """Hook `module` so that training passes see the query point and all others the iterate.

        Its buffers and its `state_dict()` then belong to the iterate. Returns a handle with
        `remove()`.
        """
        for param in self.constrained():
            self.query.claim(param)
        return Attachment(self, module)

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self.query.gradient_watch.forget()

    @untraced
    def step(self, closure: Closure | None = None) -> Loss:
        """Take one step and return the closure's loss. The parameters then hold the iterate."""
        loss, feedback = self.collect(closure)
        if feedback is not None:
            self.apply(feedback)
        return loss

    def solution(self) -> list[Tensor]:
        """Copies of the parameters at the point that carries the guarantee.

        That is the iterate x, or with `tau` the paper's weighted random choice among all iterates.
        With `monotone=False` the point moves to (x + a)/2, where a = argmin ‖x‖∞ over the set.
        """
        use_past = self._draws_a_past_iterate()
        points = []
        for group, param in self.members():
            point, sample = self.query.iterate(param), self._entries(param).get("sample")
            if use_past and sample is not None:
                point = sample.to(param)
            if not self.draws.monotone and is_boosted(group):
                anchor = self._anchor(group, param)
                point = point / 2 if anchor is None else (point + anchor) / 2
            points.append(point.clone())
        return points

    def _draws_a_past_iterate(self) -> bool:
        """Each past iterate has the weight 1, and the present one 1 + ln τ."""
        if self.run.tau is None:
            return False
        past = self.draws.round - 1
        return self.draws.uniform("out") * (past + 1 + math.log(self.run.tau)) < past

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            self._complete(self.param_groups[-1])
            if self._is_built:
                self._admit(self.param_groups[-1:])
        except BaseException:
            self.param_groups.pop()
            raise

    def __setstate__(self, state: Saved) -> None:
        if state:  # a wrapper passes none, only to have torch set up its hooks
            state = _legacy.optimizer_attributes(state)
        super().__setstate__(state)

    def before_scaled_step(self) -> None:
        """A skipped step must leave the iterate in the parameters too."""
        self.query.restore()
        for gate in self.own_gates():
            gate.release_gradient()

    # The parts of a round. `DelayedFeedback` puts them together in its own order.

    def members(self, groups: list[Group] | None = None) -> list[Member]:
        """Each parameter, with the settings that apply to it."""
        pairs = members(self.param_groups if groups is None else groups)
        return [(self.gates.settings(group, param), param) for group, param in pairs]

    def constrained(self) -> list[Tensor]:
        return [param for _, param in members(self._constrained_groups())]

    def own_gates(self) -> list[TrainableGate]:
        return self.gates.among(self.last_sets)

    def targets(self, stratum: int | None = None) -> dict[Tensor, Target]:
        """The parameters to shift in this round, and where to."""
        factor, shifted = self.draws.shrink(stratum), self._boosted()
        return {param: Target(factor, self._anchor(group, param)) for group, param in shifted}

    def _question(self, shifted: Collection[Tensor]) -> Question:
        """What this round's gradients are for. Those of `shifted` are from the query point."""
        return Question(dict.fromkeys(shifted, self.draws.weight))

    @property
    def round(self) -> int:
        return self.draws.round

    def withdraw(self) -> None:
        self.query.restore()

    def pose(self) -> Question:
        try:
            self.train()
            points = {param: param.detach().clone() for param in self._params()}
            return replace(self._question(self.query.shifts), query=points)
        finally:
            self.query.restore()

    def answer(
        self, round: int, question: Question, given: dict[Tensor, Tensor] | Closure
    ) -> Feedback:
        grads = self.query.gradients_at(question.query, given) if callable(given) else given
        self._check_gradients(grads, [])
        return question.answered(round, grads, self.constrained())

    def collect(self, closure: Closure | None) -> tuple[Loss, Feedback | None]:
        """Return the loss and the checked gradients at the query point, then unshift."""
        if closure is None and self._absorb_dry_run():
            return None, None
        try:
            if closure is None:
                if self.draws.samples > 1:
                    raise ValueError(
                        f"samples={self.draws.samples} needs a closure: call step(closure)"
                    )
                return None, self._read_gradients(None)
            closure = counted_once(closure, self.own_gates())
            with self._old_gradients.attempt(self._params()) as carried, torch.enable_grad():
                loss = self._evaluate(closure, carried)
                return loss, self._read_gradients(closure)
        finally:
            self.query.restore()

    def _check_gradients(self, grads: dict[Tensor, Tensor], ranks: list[ProcessGroup]) -> None:
        """Refuse NaN and inf, and in the first rounds warn of a sign that looks backwards."""
        if not sums_are_finite(grads.values()):
            refuse_non_finite(checkpoint.by_index(self.param_groups, grads), ranks)
        elif ranks:
            refuse_non_finite({}, ranks)  # another rank may have found some
        if grads and self.run.sign_checks > 0 and self.draws.monotone:
            ascents = [
                grads[param] if group.get("maximize") else -grads[param]
                for group, param in self._boosted()
                if param in grads
            ]
            has_warned = warn_of_wrong_sign(ascents)
            self.run.sign_checks = 0 if has_warned else self.run.sign_checks - 1

    def _update(self, feedback: Feedback) -> None:
        """Update the unshifted parameters, or raise and change nothing."""
        raise NotImplementedError

    def apply(self, feedback: Feedback) -> None:
        """Run the round's update, and only if it succeeds move on to the next z."""
        self.query.restore()
        if not feedback.ends_round:
            self._update(feedback)
            return
        sample, params = {}, self._params()
        # Reservoir sampling: the t-th iterate replaces the kept one with probability 1/t.
        if self.run.tau is not None and self.draws.uniform("keep") * self.draws.round < 1:
            sample = {param: param.detach().clone() for param in params}
        self._update(feedback)
        for param, point in sample.items():
            self.memory[param] = self._entries(param) | {"sample": point}
        self.query.end_round()
        self._old_gradients.mark(params)
        for gate in self.own_gates():
            gate.end_step()
        self.draws.round += 1

    def _absorb_dry_run(self) -> bool:
        """`torch.distributed.checkpoint` steps once at lr 0 on zero gradients, to create state.

        That is no round, and needs no query point. Returns whether this step is such a one.
        """
        if self.query.queried or any(group.get("lr", 1) != 0 for group in self.param_groups):
            return False
        grads = {param: param.grad for param in self._params() if param.grad is not None}
        if not grads or any(distributed.local_part(g).to_dense().any() for g in grads.values()):
            return False
        self._initialise(Feedback(self.round, grads))
        return True

    def _initialise(self, feedback: Feedback) -> None:
        """Let a torch optimizer that this one drives create its state."""

    def _evaluate(self, closure: Closure, carried: dict[Tensor, Tensor]) -> Loss:
        """Run the closure at this round's query point, or at each of them; return its loss."""
        if self.draws.samples == 1:
            self.train()
            return closure()
        sample = partial(self._sample, closure)
        return average(sample, self.draws.samples, self._params(), carried)

    def _sample(self, closure: Closure, stratum: int) -> Loss:
        with self.query.pinned(self.targets(stratum)):
            loss = closure()
            self._require_query_point()
        return loss

    def _needs_query_point(self, group: Group, param: Tensor) -> bool:
        return is_boosted(group)

    def _require_query_point(self) -> None:
        for group, param in members(self.param_groups):
            has_gradient = param.grad is not None and not is_frozen(param)
            is_checked = has_gradient and self._needs_query_point(group, param)
            if is_checked and not self.query.gradient_is_at_query(param):
                (index,) = checkpoint.by_index(self.param_groups, {param: None})
                raise RuntimeError(
                    f"the gradient of parameter {index} was not taken at the query point. "
                    "Call opt.train() before the forward pass, or pass a closure to "
                    "opt.step(closure), or call opt.attach(module) once and keep the module out "
                    "of eval mode. Under Lightning, add torch_boost.lightning.BoostCallback"
                )

    def _read_gradients(self, closure: Closure | None) -> Feedback:
        self._check_members()
        self._require_query_point()
        grads = {p: p.grad for p in self._params() if p.grad is not None and not is_frozen(p)}
        ranks = unreduced_groups(self.last_sets, self.param_groups, self.gates, self.query.modules)
        if ranks:
            for param in filter(grads.__contains__, self.constrained()):
                grads[param] = distributed.mean(grads[param].to_dense(), ranks)
        self._check_gradients(grads, ranks)

        question = self._question([*filter(self.query.gradient_is_at_query, grads)])
        return replace(question.answered(self.round, grads, self.constrained()), closure=closure)

    # The parameters and their sets.

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _constrained_groups(self) -> list[Group]:
        return [group for group in self.param_groups if is_constrained(group)]

    def _boosted(self) -> list[Member]:
        boosted = self.members([group for group in self.param_groups if is_boosted(group)])
        return [(group, param) for group, param in boosted if not is_frozen(param)]

    def _complete(self, group: Group) -> None:
        """Check a new group's settings, and fill in those that follow from its gates."""
        gates = [self.gates.owner(param) for param in group["params"]]
        gates_sets = [gate.constraint for gate in gates if gate is not None]
        if group["constraint"] is None and gates and len(gates_sets) == len(gates):
            group["constraint"] = gates_sets[0]
        if group.get("weight_decay"):
            warn(f"weight_decay is ignored by {type(self).__name__}; add a penalty to the loss")

    def _admit(self, groups: list[Group]) -> None:
        """Check new groups and project their parameters, all or none."""
        adopted = self.gates.adopted(groups, self.param_groups)
        new = [
            (group if param in adopted else self.gates.with_gates_set(group, param), param)
            for group, param in members(groups)
        ]
        for group, param in new:
            check_member(group, param)
        constrained = [(group, param) for group, param in new if is_constrained(group)]
        warn_of_mistakes(constrained)
        for _, param in constrained:
            self.query.claim(param)
        starts = [param.detach() for _, param in constrained]
        points = [self._projected_if_outside(g, x) for (g, _), x in zip(constrained, starts)]

        # Nothing can fail from here on.
        for (group, param), start, point in zip(constrained, starts, points):
            self.last_sets[param] = group["constraint"]
            if param in adopted:
                adopted[param].constraint = group["constraint"]
            if point is not start:
                write(param, point)
        self.members(groups)  # so that a later replacement of a group's set is seen as one

    def _check_members(self) -> None:
        """Check the groups again, because they can be edited between steps."""
        own = self.members(self._constrained_groups())
        for group, param in own:
            check_member(group, param)
            is_foreign = param not in self.last_sets and not isinstance(param, torch.nn.Parameter)
            if is_foreign and not self.last_sets.keys() <= {param for _, param in own}:
                raise ValueError(
                    "a constrained parameter was replaced in param_groups by another tensor, as "
                    "DeepSpeed does with its flat shards, so the model's own would not be kept in "
                    "the set. Step it with an optimizer of its own, outside that engine"
                )
            self.gates.warn_if_idle(param)

    def _anchor(self, group: Group, model: Tensor) -> Tensor | None:
        """The point that a parameter shrinks towards; None for 0."""
        if self.draws.monotone:
            return None
        rows = as_rows(group, model.detach())
        point = group["constraint"].least_point(rows.shape[-1])
        if not point.any():
            return None
        return from_rows(group, like(torch.from_numpy(point), model).expand(rows.shape), model)

    def _entries(self, param: Tensor) -> Entries:
        return self.memory.get(param, {})

    def _precise(self, param: Tensor) -> Tensor:
        """The iterate, in at least float32."""
        return widened(self.query.iterate(param), self._entries(param).get("master"))

    def _projected_if_outside(self, group: Group, x: Tensor) -> Tensor:
        """A feasible `x` is returned itself, so that it stays bit for bit."""
        constraint, rows = group["constraint"], as_rows(group, x)
        if is_inside(constraint, rows):
            return x
        if not x.isfinite().all():
            raise ValueError("a constrained parameter holds NaN or inf")
        return from_rows(group, projected(constraint, rows), x)

    def _project(self, group: Group, param: Tensor, y: Tensor) -> Update:
        """The update that takes the parameter to the projection of `y`."""
        entries = self._entries(param)
        if not is_constrained(group):
            return Update(y, dict(entries))
        x, duals = project_rows(group["constraint"], as_rows(group, y), entries.get("duals"))
        return Update(from_rows(group, x, y), entries | {"duals": duals})

    def _commit(self, updates: Updates) -> None:
        for param, (point, entries) in updates.items():
            self.memory[param] = entries
            if point is not None:
                write(param, point)
                if is_half(param):
                    self.memory[param] = entries | {"master": point}

    # The parts of a checkpoint.

    def records(self) -> dict[str, Any]:
        """The dataclasses that a checkpoint holds, by name."""
        return {"draws": self.draws, "run": self.run}

    def save(self) -> Saved:
        return checkpoint.save_run(self, checkpoint.save_groups(self.param_groups))

    def prepare_load(self, state: Saved) -> Callable[[], None]:
        return checkpoint.prepare_run(self, state, self._load_groups)

    def _load_groups(self, state: Saved) -> None:
        checkpoint.load_groups(self.param_groups, state["param_groups"])
