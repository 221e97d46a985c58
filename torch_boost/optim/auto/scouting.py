"""The scout's rounds: where they take their gradient, and what their answers change."""

from collections.abc import Sequence

from torch import Tensor

from ..draws import Draws
from ..feedback import Question, ScoutQuery
from ..projection import anchor_of, projected_update
from ..query import RoundPlan, Target
from ..roster import Member, Update, Updates, boosted
from .iterate import horizon_of
from .moves import stepped
from .scout import ROUNDS_TO_WIN, Contest, Role, Turn
from .stages import Stage, stage_of

SCOUT_CARRY = 0.8  # the scout has a tenth of the rounds, and must forget sooner


def with_scout(members: list[Member], draws: Draws, round: int) -> list[Member]:
    """Those that have a scout in that round. It needs time to win, and stops at the horizon."""

    def has_scout(member: Member) -> bool:
        if stage_of(member, draws.round) is Stage.SOFT:
            return False  # its contest compares fractional points, which misleads for such an f
        horizon = horizon_of(member, round)
        # By rounds, as an owner's count of batches changes between `train()` and `step()`.
        return horizon is None or max(round, ROUNDS_TO_WIN) < horizon.steps

    return [member for member in boosted(members) if has_scout(member)]


def plan(members: list[Member], draws: Draws, turn: Turn) -> RoundPlan:
    scouts, heading = with_scout(members, draws, draws.round), None
    if turn.role is Role.PROBE:
        heading = {member.param: _rival(member, draws) - member.iterate() for member in scouts}
    targets = {member.param: _target(member, draws, turn) for member in scouts}
    return RoundPlan(targets, Question(scout_query=ScoutQuery(draws.round, heading)))


def _target(member: Member, draws: Draws, turn: Turn) -> Target:
    if turn.role is Role.PROBE:  # a random point between the iterate and its rival
        share = draws.spread("probe", turn.earlier)
        return Target(share, anchor=_rival(member, draws).to(member.param))
    z = draws.shrink_at(draws.spread("scout", turn.earlier))
    shrinking = Target(z, anchor_of(member.group, member.param, draws.monotone))
    shrunk_scout = shrinking.of(_scout(member).to(member.param))
    return Target(0.0, anchor=shrunk_scout)  # the anchor itself, wherever the iterate is


def hear(
    members: list[Member],
    draws: Draws,
    answers: Sequence[ScoutQuery],
    contest: Contest,
    updates: Updates,
) -> Contest:
    """Add what the scout's rounds have brought to `updates`; return the contest after them."""
    scouts = with_scout(members, draws, draws.round)
    moving = [member for member in scouts if float(member.group["lr"]) > 0]
    leads = []
    for answer in answers:
        if answer.heading is None:
            _step(moving, answer.grads, updates)
        elif answer.heading and answer.round > contest.won_at:
            leads.append(_lead(members, answer.grads, answer.heading))
    after = contest.after(leads, draws.round)
    if after.wins > contest.wins:
        _jump(moving, draws, updates)
    return after


def _step(scouts: list[Member], grads: dict[Tensor, Tensor], updates: Updates) -> None:
    for member in scouts:
        group, param = member.group, member.param
        if param not in grads:
            continue
        x, entries = _staged(member, updates)
        scout = entries.get("scout") or {"point": _scout(member)}
        y, lr = scout["point"].to(param.device), float(group["lr"])
        y, scout = stepped(group, y, grads[param], scout, lr=lr, carry=SCOUT_CARRY)
        updates[param] = Update(x, entries | {"scout": scout | {"point": y}})


def _jump(scouts: list[Member], draws: Draws, updates: Updates) -> None:
    """Move x to the scout. The rule starts afresh there, so its entries are not kept."""
    for member in scouts:
        entries = _staged(member, updates).entries
        if "scout" in entries and not entries.get("is_subset"):
            # Projected, because the set may have changed since the scout's last step.
            x = projected_update(member, _rival(member, draws)).point
            kept = entries.keys() & {"scout", "evidence", "multilinear"}
            updates[member.param] = Update(x, {name: entries[name] for name in sorted(kept)})


def _staged(member: Member, updates: Updates) -> Update:
    """The parameter's update in this round so far."""
    return updates.get(member.param, Update(None, member.entries))


def _lead(
    members: list[Member], grads: dict[Tensor, Tensor], heading: dict[Tensor, Tensor]
) -> float:
    """⟨∇f, y − x⟩ at a probe's point, where `heading` is y − x."""
    terms = []
    for member in members:
        param = member.param
        if param in grads and param in heading:
            way = heading[param].to(param.device)
            slope = (grads[param].detach().to_dense().to(way) * way).sum()
            terms.append(slope if member.group["maximize"] else -slope)
    return float(sum(term.to(terms[0].device) for term in terms))


def _scout(member: Member) -> Tensor:
    """The scout's point, y. It starts where the iterate is on the scout's first round."""
    scout = member.entries.get("scout")
    return member.iterate().clone() if scout is None else scout["point"].to(member.param.device)


def _rival(member: Member, draws: Draws) -> Tensor:
    """The point that carries the scout's guarantee: itself, or halfway to the anchor."""
    scout = _scout(member)
    if draws.monotone:
        return scout
    return Target(1 / 2, anchor_of(member.group, scout, monotone=False)).of(scout)
