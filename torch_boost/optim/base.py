"""A round, from the query point to the written step. Each optimizer supplies the rule."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _legacy
from .._support.inputs import number
from .._support.torch_private import untraced
from . import checkpoint, gradients
from .admission import check_again
from .attach import Attachment
from .checkpoint import Checkpointing, Commit, Saved
from .draws import Draws
from .feedback import Closure, Feedback, Loss, Question
from .gradients import OldGradients
from .groups import constrained_params, is_boosted, params_of
from .query import QueryPoint, RoundPlan
from .roster import Member, Roster, Updates
from .sign import warn_of_wrong_sign


@dataclass
class Run:
    tau: float | None  # with it, `solution()` is the paper's random iterate
    sign_checks: int = 3  # the coming rounds in which a backward sign is still looked for


class Proposal(NamedTuple):
    """All that a step will change. Until it is written, a failure needs no undoing."""

    updates: Updates
    records: dict[str, Any] | None = None  # new values for some of the optimizer's `_records`


class ProjectedOptimizer(Checkpointing):
    """Trainers call its methods on proxies that forward attribute reads but not writes.

    So all that changes lives in objects that are mutated, never rebound.
    """

    visits_iterate = False  # whether most rounds take their gradient at or near the iterate
    needs_closure = False

    def _start(self, draws: Draws, tau: float | None) -> None:
        self.draws = draws
        self.query = QueryPoint()
        self.roster = Roster(self.query)
        self.run = Run(None if tau is None else number(tau, "tau", at_least=1))
        self._old_gradients = OldGradients()

    # A round, and its parts in order.

    @untraced
    def step(self, closure: Closure | None = None) -> Loss:
        """Take one step, after which the parameters hold x. It does not clear the gradients.

        Args:
            closure: clears the gradients, computes the loss and calls `backward()`. It runs at the
                query point, so it needs no `train()`.

        Returns:
            What the closure returned, or None.

        Raises:
            RuntimeError: the backward pass was not at the query point.
            ValueError: a gradient is not finite. The usual source is `sqrt` or `log` at 0.
            ProjectionError: no solver found the projection.

        After an error:
            The parameters and the state are as they were before the step, also if the closure
            raised. But unconstrained weights are copied only if a projection could fail after their
            step, so an interrupt inside their optimizer's update can leave them stepped.

        The sign of the gradient:
            A sign that looks backwards in the first steps gives one warning. Entries that an
            equality or a lower limit holds up are not judged, as minimizing a cost makes sense
            there.
        """
        if closure is None and self._absorb_dry_run():
            return None
        with self._at_query_point(closure) as loss:  # choose the query point
            self.roster.owners.hand_over_sets(self.param_groups)
            members = self.roster.members(self.param_groups)
            feedback = self._read(members, closure)  # read the gradient
        proposal = self._propose(members, feedback)  # apply the rule, and project
        self._write(members, proposal)
        return loss

    @contextmanager
    def _at_query_point(self, closure: Closure | None) -> Iterator[Loss]:
        """Run the closure there. Without one, the user has called `train()` and `backward()`."""
        try:
            if closure is None:
                yield None
                return
            attempt = self._old_gradients.attempt(params_of(self.param_groups))
            with attempt as carried, torch.enable_grad():
                yield self._evaluate(closure, carried)
        finally:
            self.query.restore()

    def _shift(self) -> None:
        """Choose the query point, and put it in the parameters."""
        # That point may depend on the set.
        self.roster.owners.hand_over_sets([*filter(is_boosted, self.param_groups)])
        if self.query.is_visiting:  # they hold an earlier round's point, and not the iterate
            return
        self.query.plan = self._plan(self.roster.members(self.param_groups))
        self.query.shift(self.query.plan.targets)

    def _evaluate(self, closure: Closure, carried: dict[Tensor, Tensor]) -> Loss:
        """`carried` has copies of the gradients that this round had before the closure."""
        self.train()
        return closure()

    def _read(self, members: list[Member], closure: Closure | None) -> Feedback:
        check_again(self.roster, members)
        targets, question = self.query.plan or self._plan(members)  # some need no `train()`
        gradients.require_query_point(self.param_groups, members, targets)
        grads = gradients.checked_gradients(self.param_groups, self.roster)
        self._check_sign(members, grads)
        return question.answered(self.draws.round, grads, [each.param for each in members], closure)

    def _check_sign(self, members: list[Member], grads: dict[Tensor, Tensor]) -> None:
        if self.run.sign_checks > 0 and grads and self.draws.monotone:
            has_warned = warn_of_wrong_sign(members, grads)
            self.run.sign_checks = 0 if has_warned else self.run.sign_checks - 1

    def _write(self, members: list[Member], proposal: Proposal, ends_round: bool = True) -> None:
        self.roster.write(members, proposal.updates)
        for name, record in (proposal.records or {}).items():
            vars(self._records()[name]).update(vars(record))
        self.query.plan = None
        if ends_round:
            self.query.end_round()
            self._old_gradients.mark(params_of(self.param_groups))
            self.roster.owners.end_step(is_taken=True)
            self.draws.round += 1

    def _absorb_dry_run(self) -> bool:
        """Whether this step is only meant to create state. That is no round, and has no query."""
        grads = {} if self.query.queried else gradients.dry_run_gradients(self.param_groups)
        if grads:
            self._create_state(Feedback(self.draws.round, grads))
        return bool(grads)

    # What each optimizer supplies.

    def _plan(self, members: list[Member]) -> RoundPlan:
        """This round's query point and question. It gives the same when it is asked again."""
        raise NotImplementedError

    def _propose(self, members: list[Member], feedback: Feedback) -> Proposal:
        """Step by the rule and project, or raise and change nothing."""
        raise NotImplementedError

    def _create_state(self, feedback: Feedback) -> None:
        """Let a torch optimizer that this one drives do so."""

    def _records(self) -> dict[str, Any]:
        """The dataclasses that a checkpoint holds, by name."""
        return {"draws": self.draws, "run": self.run}

    def _save_groups(self) -> Saved:
        """Torch's part of a checkpoint."""
        raise NotImplementedError

    def _load_groups(self, state: Saved) -> None:
        raise NotImplementedError

    def solution(self) -> list[Tensor]:
        raise NotImplementedError

    # What else users and trainers call.

    @untraced
    def train(self) -> None:
        """Put this step's query point in the boosted parameters. Idempotent."""
        self._shift()

    @untraced
    def eval(self) -> None:
        """Put the iterate back in the parameters. Idempotent."""
        self.query.restore()

    def attach(self, module: torch.nn.Module) -> Attachment:
        """Hook `module`, so that the training loop needs no call of `train()`.

        A forward pass in training mode with grad enabled then sees the query point. Any other pass,
        `model.eval()` and `state_dict()` see x.

        Args:
            module: the outermost module. A loss term that reads the parameters before its `forward`
                still needs `train()` first.

        Returns:
            A handle, whose `remove()` takes the hooks off.

        Batch norm:
            The buffers of an attached module never learn at a point that is shrunk towards 0. Under
            `AutoBoost` the scout's passes leave them alone; they do learn at random masks, which
            are like the final subset. Under `BoostedAscent` and `Boosted`, a module whose buffers
            change gets a second forward pass at x, without gradients. Buffers of more than 2²⁰
            entries count as data, and are not guarded.

            `train()` or a closure alone cannot guard them. Attach the module as well, or finish
            with `torch.optim.swa_utils.update_bn(loader, model)`.
        """
        for param in constrained_params(self.param_groups):
            self.query.claim(param)
        return Attachment(self, module)

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        self.query.gradient_watch.forget()

    def before_scaled_step(self) -> None:
        """A step that is skipped must leave the iterate in the parameters too."""
        self.query.restore()
        self.roster.owners.end_step(is_taken=False)

    # The same round in two halves, as `delayed.rounds.Rounds` describes them.

    def current_round(self) -> int:
        return self.draws.round

    def collect(self, closure: Closure | None) -> tuple[Loss, Feedback | None]:
        if closure is None and self._absorb_dry_run():
            return None, None
        with self._at_query_point(closure) as loss:
            self.roster.owners.hand_over_sets(self.param_groups)
            return loss, self._read(self.roster.members(self.param_groups), closure)

    def pose(self) -> Question:
        self.train()
        assert self.query.plan is not None
        points = {param: param.detach().clone() for param in params_of(self.param_groups)}
        return replace(self.query.plan.question, query=points)

    def answer(
        self, round: int, question: Question, given: dict[Tensor, Tensor] | Closure
    ) -> Feedback:
        grads = self.query.gradients_at(question.query, given) if callable(given) else given
        gradients.require_finite(self.param_groups, grads, ranks=[])
        members = self.roster.members(self.param_groups)
        self._check_sign(members, grads)
        return question.answered(round, grads, [each.param for each in members])

    def apply(self, feedback: Feedback) -> None:
        self.query.restore()
        self.roster.owners.hand_over_sets(self.param_groups)
        members = self.roster.members(self.param_groups)
        self._write(members, self._propose(members, feedback), feedback.ends_round)

    def withdraw(self) -> None:
        self.query.restore()

    # Checkpoints and pickles.

    def save(self) -> Saved:
        torch_part = self._save_groups()
        return checkpoint.save_run(self.param_groups, self.roster, self._records(), torch_part)

    def prepare_load(self, state: Saved) -> Commit:
        run = checkpoint.SavedRun(self.param_groups, self.roster, self._records(), state)

        def commit() -> None:
            self._load_groups(run.torch_part)
            run.install(self._shift)

        return commit

    def __setstate__(self, state: Saved) -> None:
        super().__setstate__(_legacy.optimizer_attributes(state))
