"""Online ascent when a round's gradient arrives in a later round."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.optim import Optimizer

from ... import _legacy
from ..._support import distributed
from ..._support.arrays import ArrayLike
from ..._support.distributed import ProcessGroup
from ..._support.inputs import integer
from ..._support.messages import warn
from ..._support.pickling import Portable
from ..._support.torch_private import untraced
from ..attach import Attachment
from ..base import ProjectedOptimizer
from ..boosted import Boosted
from ..checkpoint import KEY, Checkpointing, Commit, Saved
from ..feedback import Closure, Feedback, Loss
from ..groups import Group, params_of
from ..wrapping import Wrapping
from .ledger import FeedbackSum, Ledger, read_gradients
from .rounds import Rounds


@dataclass
class DelayLimits:
    max_pending: int
    delay: int | Portable = 1


@dataclass
class Replicas:
    """The processes that share this run, looked up when feedback is first deferred."""

    group: ProcessGroup = None
    is_known: bool = False
    has_deferred: bool = False


@dataclass(frozen=True)
class Ticket:
    """What `DelayedFeedback.defer` returns.

    Attributes:
        round: the round's number, for `deliver` or `discard`.
        query: a copy of each parameter at the point where the gradient is wanted.

    Examples:
        >>> import torch, torch_boost as tb
        >>> x = torch.nn.Parameter(torch.zeros(3))
        >>> tb.DelayedFeedback(tb.AutoBoost([x], tb.Budget(1))).defer()
        Ticket(round=1, query=[tensor([0., 0., 0.])])
    """

    round: int
    query: list[Tensor]


class DelayedFeedback(Wrapping, Checkpointing):
    """Wrap an optimizer, so that it learns from gradients that arrive late and out of order.

    Each `step()` or `defer()` is one *round*, counted from 1. Round s's gradient with delay d is
    applied at the end of round s + d − 1. All that arrives in a round is summed and applied with
    one projection. `train`, `eval`, `attach`, `zero_grad`, `solution` and checkpoints work as on
    the wrapped optimizer.

    Args:
        optimizer: an `AutoBoost`, `BoostedAscent` or `Boosted`. Any other runs unboosted.
        delay: d, as an int or a function of the round. 1 is no delay.
        max_pending: the longest delay, and the most rounds whose feedback may be awaited at once.
            Memory grows with those, and never with the rounds played.
        process_group: the ranks whose delivered feedback is averaged. By default they are those of
            the DDP wrapper around the parameters. Pass it if there is none, or if that is a copy or
            was made before `torch_boost` was imported.

    Raises:
        ValueError: a delay is below 1 or above `max_pending`, or too many rounds are pending.
        TypeError: `optimizer` evaluates its closure again, as L-BFGS does.

    Examples:
        >>> import torch, torch_boost as tb
        >>> x = torch.nn.Parameter(torch.zeros(3))
        >>> opt = tb.DelayedFeedback(tb.AutoBoost([x], tb.Budget(1), seed=0))
        >>> ticket = opt.defer()
        >>> opt.pending
        [1]
        >>> opt.deliver(ticket.round, -torch.tensor([0.0, 1.0, 0.0]))
        >>> opt.flush()
        >>> x.argmax().item()
        1

    Around AutoBoost:
        That suits choosing items. For amounts, whose best values lie between their bounds, wrap
        `BoostedAscent`: under a delay, `AutoBoost` can swing about them without settling.

        Late feedback goes to x or to the scout, whichever asked for it. Once x has jumped to the
        scout, feedback about the point that it left is dropped. A random mask is kept until its
        gradient has been applied, and the test for a multilinear f counts only gradients that have
        arrived.

    Under DDP:
        Each rank delivers its own gradient, at any time. A round is applied once all ranks have
        delivered or discarded it, as the mean over the ranks. So the end of every round, and
        `flush()`, is a collective call.
    """

    optimizer: ProjectedOptimizer
    inner: ProjectedOptimizer

    def __init__(
        self,
        optimizer: Optimizer,
        delay: int | Callable[[int], int] = 1,
        *,
        max_pending: int = 10_000,
        process_group: ProcessGroup = None,
    ) -> None:
        self._limits = DelayLimits(integer(max_pending, "max_pending"))
        self._limits.delay = Portable(delay) if callable(delay) else self._check_delay(delay)
        if not isinstance(optimizer, ProjectedOptimizer):
            optimizer = Boosted(optimizer, seed=0)  # with no constraint, it only passes steps on
        if optimizer.needs_closure:
            raise TypeError(
                "optimizer evaluates its closure again, which delayed feedback cannot do; use "
                "AutoBoost or BoostedAscent"
            )
        self.kind = f"DelayedFeedback({optimizer.kind})"
        self._ledger = Ledger()
        self._wrap(optimizer)
        self._ranks = Replicas(process_group, is_known=process_group is not None)
        if not callable(delay):
            _warn_of_missed_horizons(self.param_groups, self.round, int(delay))

    def __getstate__(self) -> Saved:
        with self._lock:
            self._run_queued()
            state = super().__getstate__()
            # A snapshot, as another thread may deliver while the pickle is written.
            state["_ledger"] = Ledger(**{k: dict(v) for k, v in vars(self._ledger).items()})
        local = ("_lock", "_queued", "_trainer", "_ranks")  # they belong to this process
        return {name: value for name, value in state.items() if name not in local}

    def __setstate__(self, state: Saved) -> None:
        super().__setstate__(_legacy.optimizer_attributes(state))
        self._lock, self._ranks = threading.RLock(), Replicas()
        self._queued: dict[int, Closure] = {}  # closures that other threads have delivered
        # The thread that plays the rounds. It is in a list, as attributes are never rebound.
        self._trainer = [threading.get_ident()]

    @property
    def round(self) -> int:
        """The number of the round that the next `step()` or `defer()` ends."""
        return self._rounds.current_round()

    @property
    def _rounds(self) -> Rounds:
        return self.inner

    @property
    def pending(self) -> list[int]:
        """The rounds whose feedback has not arrived, in order."""
        with self._lock:
            scheduled = [
                played for part in self._ledger.scheduled.values() for played in part.rounds
            ]
            return sorted([*scheduled, *self._ledger.outstanding.keys() - self._queued.keys()])

    @untraced
    def step(self, closure: Closure | None = None, delay: int | None = None) -> Loss:
        """End a round whose gradient is known already, but counts only after a delay.

        Args:
            closure: as for `AutoBoost.step`.
            delay: replaces the optimizer's `delay` for this round.
        """
        try:
            if delay is None:
                usual = self._limits.delay
                delay = usual(self.round) if callable(usual) else usual
            arrival = self.round + self._check_delay(delay) - 1
            loss, feedback = self._rounds.collect(closure)
        finally:
            self._rounds.withdraw()
        if feedback is None:
            return None
        with self._lock:
            part = self._ledger.due(arrival) + FeedbackSum.of(feedback)
            if arrival == self.round:
                self._end_round(part, feedback)
            else:
                self._check_room()
                self._end_round(self._ledger.due(self.round))
                self._ledger.scheduled[arrival] = part
        return loss

    def defer(self) -> Ticket:
        """End a round with its feedback outstanding, and apply what has arrived.

        The round has one query point, whatever `samples` is. Its `Ticket` says where.
        """
        with self._lock:
            try:
                self._check_room()
                question = self._rounds.pose()
            finally:
                self._rounds.withdraw()
            ticket = Ticket(self.round, [point.clone() for point in question.query.values()])
            self._end_round(self._ledger.due(self.round))
            self._ledger.outstanding[ticket.round] = question
            self._ranks.has_deferred = True
        return ticket

    def deliver(self, round: int, feedback: ArrayLike | Closure) -> None:
        """Hand in a deferred round's feedback. It is applied when the current round ends.

        Any thread may call this. A closure from another thread has to borrow the parameters, so it
        runs in the training thread at the next round's end, flush or checkpoint. If it raises, the
        error appears there and its round is pending again.

        Args:
            round: the ticket's `round`.
            feedback: the gradient at the ticket's `query`, with the sign that `.grad` would have:
                one for each parameter, or the only one's. Or a closure that calls `backward()`,
                which is run at the query point.

        Raises:
            ValueError: the round is not pending, or a gradient has the wrong shape. Nothing is
                lost.
        """
        with self._lock:
            round = self._check_outstanding(round)
            if not callable(feedback):
                params = list(self._ledger.outstanding[round].query)
                self._accept(round, read_gradients(feedback, params))
            elif threading.get_ident() == self._trainer[0]:
                self._accept(round, feedback)
            else:
                self._queued[round] = feedback

    def discard(self, round: int) -> None:
        """Stop waiting for a deferred round."""
        with self._lock:
            del self._ledger.outstanding[self._check_outstanding(round)]

    def flush(self) -> None:
        """Apply all feedback at hand, in order of arrival, without playing a round.

        Deferred rounds that have not been delivered stay pending.
        """
        with self._lock:
            self._rounds.withdraw()
            self._run_queued()
            delivered = self._settled()
            for arrival in sorted({self.round, *self._ledger.scheduled}):
                total = _total(self._ledger.due(arrival), delivered)
                self._rounds.apply(replace(total.arriving(arrival), ends_round=False))
                self._ledger.strike_off(arrival, delivered)
                delivered = {}

    # These go to the wrapped optimizer as they are.

    def train(self) -> None:
        self.inner.train()

    def eval(self) -> None:
        self.inner.eval()

    def attach(self, module: torch.nn.Module) -> Attachment:
        return self.inner.attach(module)

    def solution(self) -> list[Tensor]:
        return self.inner.solution()

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.inner.zero_grad(set_to_none)

    def add_param_group(self, param_group: Group) -> None:
        self.inner.add_param_group(param_group)

    def before_scaled_step(self) -> None:
        self.inner.before_scaled_step()

    # The ledger.

    def _check_delay(self, delay: int) -> int:
        limit = self._limits.max_pending
        if integer(delay, "delay") > limit:
            raise ValueError(
                f"delay is {delay}, which exceeds max_pending={limit}; raise max_pending"
            )
        return int(delay)

    def _check_room(self) -> None:
        ledger, limit = self._ledger, self._limits.max_pending
        if len(ledger.outstanding) <= len(self._queued):
            return  # known delays alone cannot exceed the limit
        arriving = len(ledger.due(self.round).rounds) + len(self._queued)
        if ledger.count_scheduled() + len(ledger.outstanding) - arriving >= limit:
            raise ValueError(
                f"max_pending={limit} rounds are pending already; "
                "deliver or discard some, or raise max_pending"
            )

    def _check_outstanding(self, round: int) -> int:
        round = integer(round, "round")
        if round >= self.round:
            raise ValueError(
                f"round {round} is unknown: it has not been played; pass the round of a ticket "
                "from defer()"
            )
        if round not in self._ledger.outstanding or round in self._queued:
            raise ValueError(
                f"round {round} is not awaiting feedback: it was already delivered or discarded, "
                "or was not deferred; opt.pending lists those that are"
            )
        return round

    def _accept(self, round: int, given: dict[Tensor, Tensor] | Closure) -> None:
        feedback = self._rounds.answer(round, self._ledger.outstanding[round], given)
        self._ledger.delivered[round] = FeedbackSum.of(feedback)
        del self._ledger.outstanding[round]

    def _run_queued(self) -> None:
        for round in sorted(self._queued):
            self._accept(round, self._queued.pop(round))  # if it raises, it is outstanding again

    def _end_round(self, due: FeedbackSum, fresh: Feedback | None = None) -> None:
        """Apply `due` and all that was delivered. `fresh` is this round's own part of `due`."""
        self._trainer[0] = threading.get_ident()
        self._run_queued()
        round, delivered = self.round, self._settled()
        total = _total(due, delivered)
        if fresh is not None and len(total.rounds) == 1:
            # Alone, it goes in as it is, so that no delay is the bare optimizer bit for bit.
            self._rounds.apply(fresh)
        else:
            self._rounds.apply(total.arriving(round))
        self._ledger.strike_off(round, delivered)
        self._note_step()

    def _settled(self) -> dict[int, FeedbackSum]:
        """The delivered rounds that are ready to apply. Across ranks this is a collective call."""
        ledger, ranks = self._ledger, self._ranks
        ranks.has_deferred |= bool(ledger.outstanding or ledger.delivered)
        if not ranks.has_deferred or not distributed.has_other_ranks():
            return dict(ledger.delivered)
        if not ranks.is_known:
            params = params_of(self.param_groups)
            ranks.group, ranks.is_known = distributed.ddp_group(params), True
            if ranks.group is None:
                warn(
                    "no DDP wrapper holds these parameters, so each rank applies only the feedback "
                    "that is delivered to it; pass process_group= to average it across ranks"
                )
        if ranks.group is None:
            return dict(ledger.delivered)
        return ledger.settled_everywhere(self.param_groups, ranks.group)

    # Checkpoints.

    def save(self) -> Saved:
        with self._lock:
            self._run_queued()
            state = self.inner.save()
            state[KEY]["ledger"] = self._ledger.save(self.param_groups)
        limits = vars(self._limits).items()
        state[KEY]["limits"] = {name: limit for name, limit in limits if not callable(limit)}
        return state

    def prepare_load(self, state: Saved) -> Commit:
        ledger, limits = Ledger.load(self.param_groups, state[KEY]["ledger"]), state[KEY]["limits"]
        commit_wrapped = self.inner.prepare_load(state)

        def commit() -> None:
            with self._lock:
                commit_wrapped()
                vars(self._ledger).update(vars(ledger))
                vars(self._limits).update(limits)
                self._queued.clear()

        return commit


def _total(due: FeedbackSum, delivered: dict[int, FeedbackSum]) -> FeedbackSum:
    """In order of the rounds played, so that the sum does not depend on the threads' timing."""
    return sum((delivered[played] for played in sorted(delivered)), due)


def _warn_of_missed_horizons(groups: list[Group], round: int, delay: int) -> None:
    """Other delays are not known beforehand; `AutoBoost` warns of them at the horizon."""
    for group in groups:
        horizon = group.get("subset_by")
        if horizon is not None and delay > 1 and round <= horizon < round + delay:
            warn(
                f"with delay={delay}, no feedback can arrive before step subset_by={horizon}; make "
                "that several times the delay"
            )
