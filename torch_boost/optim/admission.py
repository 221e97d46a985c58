"""Check the parameters that an optimizer is given, and put the constrained ones in their sets."""

from collections import Counter
from itertools import zip_longest

from torch import Tensor, nn

from .._support.distributed import is_sharded
from .._support.inputs import number
from .._support.messages import warn
from ..constraints import Box
from ..constraints.base import check_constraint
from ..constraints.builtin import BuiltIn
from .groups import (
    Group,
    as_rows,
    constrained_groups,
    is_boosted,
    is_constrained,
    looks_like_weights,
)
from .owners import Owner
from .projection import projected_if_outside
from .query import write
from .roster import Member, Roster

Pair = tuple[Group, Tensor]  # a parameter, after the settings that apply to it

_BELOW_ZERO = -1e-6  # a solver may put a bound of 0 a little lower
_LEAST_LR = -1e-8  # a schedule that ends at 0 may round to just below it
_KERNEL_DIMS = 4  # a tensor of this many dimensions is taken for a convolution's weight


def admit(roster: Roster, groups: list[Group], every: list[Group]) -> None:
    """Take in the parameters of new `groups`, all or none. `every` has the earlier ones too."""
    adopting = _adopting(roster, groups, every)
    new = [
        (group if param in adopting else roster.member(group, param).group, param)
        for group in groups
        for param in group["params"]
    ]
    for group, param in new:
        _check(group, param)
    constrained = [(group, param) for group, param in new if is_constrained(group)]
    _warn_of_mistakes(constrained)
    for _, param in constrained:
        roster.query.claim(param)
    starts = [param.detach() for _, param in constrained]
    points = [projected_if_outside(group, x) for (group, _), x in zip(constrained, starts)]

    # Nothing can fail from here on.
    roster.query.plan = None  # it was made without these parameters
    for (group, param), start, point in zip(constrained, starts, points):
        roster.last_sets[param] = group["constraint"]
        if param in adopting:
            adopting[param].constraint = group["constraint"]
        if point is not start:
            write(param, point)
    roster.owners.hand_over_sets(groups)  # so that a later replacement is seen as one


def check_again(roster: Roster, members: list[Member]) -> None:
    """Before each step, because the groups can be edited."""
    for member in members:
        _check(member.group, member.param)
        is_foreign = member.last_set is None and not isinstance(member.param, nn.Parameter)
        if is_foreign and not roster.last_sets.keys() <= {each.param for each in members}:
            raise ValueError(
                "a constrained parameter was replaced in param_groups by another tensor, as "
                "DeepSpeed does with its flat shards, so the model's own would not be kept in "
                "the set. Step it with an optimizer of its own, outside that engine"
            )
        if member.owner is not None:
            member.owner.begin_step()


def _adopting(roster: Roster, new: list[Group], every: list[Group]) -> dict[Tensor, Owner]:
    """The new owners that were given a set that no other owner was given, and so take it."""
    given = {
        param: group["constraint"]
        for group in constrained_groups(every + new)
        for param in group["params"]
        if roster.owners.of(param) is not None
    }
    sharers = Counter(id(constraint) for constraint in given.values())
    adopting = {}
    for member in roster.members(new):
        if member.owner is not None and sharers[id(given[member.param])] == 1:
            adopting[member.param] = member.owner
    return adopting


def _warn_of_mistakes(new: list[Pair]) -> None:
    """Warn of what is allowed for new constrained parameters, but seldom meant."""
    for (group, param), following in zip_longest(new, [param for _, param in new[1:]]):
        constraint, width = group["constraint"], as_rows(group, param).shape[-1]
        reaches_below_0 = constraint.extent(width).lowest < _BELOW_ZERO
        if reaches_below_0 and is_boosted(group):
            warn(
                "constraint reaches below 0, where boosting has no guarantee; shift x so that it "
                "starts at 0"
            )
        if isinstance(constraint, BuiltIn):
            constraint.warn_if_unspendable(width)
        is_column = group.get("dim", -1) == -1 and width == 1 and param.numel() > 1
        if is_column and not isinstance(constraint, Box):
            warn(
                f"the constraint applies along the last dim of a parameter of shape "
                f"{tuple(param.shape)}, so to each entry alone; pass dim=0 or dim=None"
            )
        has_bias = param.ndim > 1 and following is not None and following.shape == param.shape[:1]
        is_shaped_like_a_layer = has_bias or param.ndim >= _KERNEL_DIMS
        if is_shaped_like_a_layer and not reaches_below_0 and looks_like_weights([param]):
            warn(
                "params has what looks like a layer's weight and bias, which the constraint will "
                "project too. Pass only the selection's parameters; the rest go in "
                "AutoBoost(others=...)"
            )


def _check(group: Group, param: Tensor) -> None:
    """Refuse a constraint that cannot apply to the parameter."""
    if group.get("lr") is not None and number(group["lr"], "lr") < _LEAST_LR:
        number(group["lr"], "lr", at_least=0)  # raises, in the usual words
    if not is_constrained(group):
        return
    constraint, dim = check_constraint(group["constraint"]), group.get("dim", -1)
    if is_sharded(param):
        raise ValueError(
            "a constrained parameter is sharded (FSDP, DTensor or ZeRO), and a projection needs "
            "the whole vector. Keep it replicated with fully_shard's ignored_params, and call "
            "opt.attach(model) or pass the sharded weights as others=, so that its gradient is "
            "averaged over their ranks"
        )
    if not param.is_floating_point() or param.ndim == 0:
        raise ValueError(
            "a constrained parameter must be a floating-point tensor with at least one "
            f"dimension, got {param.dtype} of shape {tuple(param.shape)}"
        )
    if dim is not None and not (isinstance(dim, int) and -param.ndim <= dim < param.ndim):
        raise ValueError(
            f"dim must be None or a dimension of the parameter, whose shape is "
            f"{tuple(param.shape)}; got {dim!r}"
        )
    constraint.check_size(param.numel() if dim is None else param.shape[dim], "the parameter")
