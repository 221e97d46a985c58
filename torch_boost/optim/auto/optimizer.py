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
    """Maximize a utility f under a constraint, with no learning rate to tune.

    Each parameter is an x with an entry for each item. A step moves x along the gradient and
    projects it back into the constraint. With `subset_by`, x ends as a subset, with every entry 0
    or 1.

    The optimizer chooses the *query point*, at which each gradient is taken. So call `train()`
    before the forward pass, or pass a closure to `step`, or `attach` the model once.

    Args:
        params: tensors of shape (..., n), or groups of them. Each row is a problem of its own. A
            parameter outside its constraint is projected when it is added.
        constraint: the feasible set, such as `Budget(k)`. A gate brings its own.
        lr: a factor on the steps, whose length does not depend on the scale of f. It is not Adam's
            rate: at 0.001, x hardly moves. With `subset_by`, a factor below 0.02 gets a warning.
        subset_by: the step by which x is a subset. x then stays as it is. A gate's `steps` is its
            default. Without it x may stay fractional, which suits amounts and drifting streams.
        multilinear: with `subset_by`, whether f is linear in each entry while the others stay
            fixed. True takes gradients at x, and False at random masks near x. None tests f, which
            mostly takes 10 or 20 steps. But it means True with `others` or `"boost": False`, and if
            `subset_by` is 20 or less.
        others: a torch optimizer for the unconstrained weights, which is stepped too.
        dim: the dimension along which the constraint applies; None is the whole tensor.
        gamma: how nearly f has diminishing returns, in (0, 1]. As x grows, no slope rises by more
            than a factor of 1/`gamma`. Leave it unless you know.
        monotone: pass False if more of an item can lower f. That selects another surrogate.
        maximize: True if you call `backward()` on the utility, and not on a loss.
        seed: fixes the random draws. By default it comes from torch's global generator.

    Raises:
        ValueError: a group has no constraint, a parameter does not fit its constraint, or a setting
            is out of range.

    Examples:
        >>> import torch, torch_boost as tb
        >>> x = torch.nn.Parameter(torch.zeros(3))
        >>> opt = tb.AutoBoost([x], tb.Budget(1), subset_by=50, seed=0)
        >>> for _ in range(50):
        ...     opt.train()
        ...     opt.zero_grad()
        ...     (-x @ torch.tensor([1.0, 3.0, 2.0])).backward()
        ...     opt.step()
        >>> x.detach()
        tensor([0., 1., 0.])

    Settings of a group:
        A parameter group may have its own `constraint`, `lr`, `dim`, `maximize`, `subset_by` and
        `multilinear`. Its `constraint` may be replaced between steps, as when a budget shrinks. Two
        settings exist only there:

        - `"doubt": False` is for a warm start. Otherwise `subset_by` spreads x out at first, so
          that it does not settle too early.
        - `"boost"` turns the *scout* on or off. That is a second iterate, which ascends the
          surrogate on 3 steps in 20, and replaces x when it is clearly better. It is off by default
          for gates and with `others`, where it does not pay. If it is on, `others` skips its steps.
          A checkpoint keeps the setting that it was saved with.

    Ending on a subset:
        - Every step counts towards `subset_by`, also the scout's and deferred ones.
        - An item that seems to do harm is left out. For exactly k items, give the constraint
          `equal=True`.
        - Under a knapsack, fractional items are dropped and the next that fit take their room. That
          can lose much if the budget holds only a few.
        - If no feasible subset is found, x ends on a vertex of the feasible set, with a warning. It
          also ends on a vertex if the entries do not run from 0 to 1, as in `Budget(3, upper=0.5)`.

    Random masks:
        - A mask is not feasible. Each entry keeps its bounds, and most are near 0 or 1. Those of
          the test vary in size and may be nearly empty, so f needs a finite gradient there. Later
          ones spend about as much of a budget or quota as x does; under other constraints, only
          their sum follows that of x.
        - Give them 50 steps at the least, and several hundred if you can. In fewer they can spoil a
          warm start, even with `"doubt": False`.
        - With `others` or `"boost": False`, a loop without random masks needs no `train()`. Gates
          draw masks of their own.
        - The test can miss a curve in f that is slight beside the noise, as with batches of a dozen
          rows, or that bends up for some items and down for others. It often takes a multilinear f
          for another if only one or two items are chosen, or if items raise each other's gains. Its
          verdict is `opt.state[x]["multilinear"]`, once it has one.
        - If you know which kind f is, say so. A wrong True can leave you with a random subset. A
          wrong False costs about 5% of greedy's lead over that, or more with few items.
        - A gain that is convex in an entry, less a penalty for each item, ends with too few items
          or the wrong ones. Use a count with `equal=True` in place of the penalty.

    With a network:
        - The groups of `others` follow ours in `param_groups`, and its state is in `state` and in
          the checkpoint. So a trainer or scheduler sees one optimizer.
        - If a constrained group's `lr` is set to that of one of `others`' groups, it is taken for
          the network's rate and ignored, with a warning if that was done by hand. It holds if a
          scheduler scales the group's own factor, or if `others` was built with that rate. So
          beside `SGD(lr=0.1)`, give a factor of exactly 0.1 when you build the group.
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
        """Whether the coming step is the scout's, so that its loss is not that of x."""
        return self._is_scouts(self.draws.round)

    @property
    def scouted(self) -> bool:
        """Whether the last step was the scout's. Leave its loss out of your curves."""
        return self._is_scouts(self.draws.round - 1)

    @property
    def scout_wins(self) -> int:
        """How often the parameters have jumped to the scout."""
        return self._contest.wins

    def solution(self) -> list[Tensor]:
        """Copies of the parameters at x, even while they hold a query point."""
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
