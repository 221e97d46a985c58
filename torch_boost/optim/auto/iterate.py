"""What a round does to one parameter's iterate: a step by a rule, and at its horizon the ending."""

from ..._support.inputs import integer
from ..._support.messages import warn
from ...constraints.builtin import BuiltIn
from ..groups import as_rows
from ..projection import is_inside, projected_if_outside
from ..roster import Member, Update
from .ending import warn_if_no_item_fits
from .horizon import Horizon
from .moves import rounded, stepped, stepped_on_samples, unless_empty
from .stages import NOTHING, Heard, Stage, stage_of, with_evidence

CARRY = 0.99  # the share of the pressure that the rule applies again
DELAY_POWER = 0.25  # less than the paper's square root, because the pace answers an overshoot too
_TINY_LR = 0.02  # a factor below this is probably a network's absolute rate


def advance(member: Member, heard: Heard, round: int) -> Update | None:
    """Move x, and from its horizon on keep it a subset. None leaves the parameter alone."""
    horizon = horizon_of(member, round)
    if horizon is not None and horizon.is_reached:
        return _end_on_subset(member, heard, horizon, round)
    moved = _move(member, heard, horizon, round)
    return None if moved is None else Update(moved.point, moved.entries | {"is_subset": False})


def horizon_of(member: Member, round: int) -> Horizon | None:
    """By `subset_by`, or else by the parameter's owner."""
    if member.group.get("subset_by") is not None:
        return Horizon(round, integer(member.group["subset_by"], "subset_by"))
    if member.owner is None:
        return None
    progress = member.owner.progress()
    return Horizon(progress.done, progress.steps, progress.stride_factor)


def _move(member: Member, heard: Heard, horizon: Horizon | None, round: int) -> Update | None:
    """Step x on its gradient, or without one keep it in a set that may have changed."""
    group, entries = member.group, member.entries
    groups_lr = float(group["lr"])
    if horizon is not None:
        _warn_of_tiny_lr(groups_lr, horizon)
    lr = groups_lr / heard.delay**DELAY_POWER
    if lr > 0 and heard.answers:
        return _step_on_samples(member, heard, lr, horizon, round)
    if lr > 0 and heard.grad is not None:
        x, grad = member.iterate(), heard.grad
        return Update(*stepped(group, x, grad, entries, lr=lr, carry=CARRY, horizon=horizon))
    if _set_may_have_changed(member):
        return Update(projected_if_outside(group, member.iterate()), entries)
    return None


def _step_on_samples(
    member: Member, heard: Heard, lr: float, horizon: Horizon | None, round: int
) -> Update:
    """Soft samples have their own rule. Otherwise the sum of all that came is used."""
    group, x, entries = member.group, member.iterate(), member.entries
    if stage_of(member, round) is Stage.SOFT:
        moved = stepped_on_samples(
            group, x, heard.answers, entries, lr=lr, carry=CARRY, horizon=horizon
        )
        return Update(*moved)
    entries = with_evidence(group, entries, heard.answers)
    x, entries = stepped(group, x, heard.total(), entries, lr=lr, carry=CARRY, horizon=horizon)
    if entries["step"] == 1 and group["doubt"]:
        x = unless_empty(group, x)  # no sample near it would show what items gain together
    return Update(x, entries)


def _end_on_subset(member: Member, heard: Heard, horizon: Horizon, round: int) -> Update | None:
    """Take a last step and round x. A subset then stays as it is, unless its set changes."""
    was_subset = member.entries.get("is_subset", False)
    if was_subset and _is_still_in_users_set(member):
        return None
    moved = _move(member, NOTHING if was_subset else heard, horizon, round)
    if moved is None and was_subset:
        return None
    x, entries = moved or (member.iterate(), member.entries)
    entries = entries | {"is_subset": True}
    if x is None or not x.numel():
        return Update(x, entries)
    if member.owner is not None:
        # A projection into a new set would rank the items of a subset by their costs alone.
        x = member.owner.subset_from(member.iterate() if was_subset else x).to(x)
    else:
        if not was_subset and not entries.get("step") and float(member.group["lr"]) > 0:
            warn(
                f"no gradient has reached x by step subset_by={horizon.steps}, so its subset owes "
                "nothing to f; make that several times the feedback's delay"
            )
        x = rounded(member.group, x, entries)
    if not was_subset:
        warn_if_no_item_fits(as_rows(member.group, x), member.group["constraint"])
    return Update(x, entries)


def _set_may_have_changed(member: Member) -> bool:
    """It may have been replaced, or be learnable, or be a user's own."""
    constraint = member.group["constraint"]
    is_fixed = isinstance(constraint, BuiltIn) and not constraint.is_learnable
    return not is_fixed or member.last_set is not constraint


def _is_still_in_users_set(member: Member) -> bool:
    """A user's set cannot say whether it has changed, and is too slow to round in each step."""
    constraint = member.group["constraint"]
    is_same = not isinstance(constraint, BuiltIn) and member.last_set is constraint
    if not is_same or member.owner is not None:
        return False
    return is_inside(constraint, as_rows(member.group, member.iterate()))


def _warn_of_tiny_lr(lr: float, horizon: Horizon) -> None:
    """Only in the second quarter of the steps: after a warm-up, and before a decay."""
    if 0 < lr < _TINY_LR and 1 / 4 < horizon.done / horizon.steps < 1 / 2:
        warn(
            "AutoBoost's lr is a factor on its own steps, and is so far below 1 that the choice "
            "hardly moves; leave it at 1, and give an absolute rate, such as Adam's or a "
            "scheduler's, only to a network's groups"
        )
