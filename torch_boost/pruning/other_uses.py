"""What a cut could break that a pass over the first batch in eval mode does not show."""

import os
from collections.abc import Collection
from contextlib import suppress
from functools import partial

from torch import Tensor, nn

from .._support.messages import warn
from .attributes import head_counts
from .checking import as_fault, at_fault, every_other_unit, inexact
from .copies import working_copy
from .counting import count_multiplications
from .cutting import cut
from .groups import Found, Group
from .layers import indices, is_channel_norm, named_tensors
from .outputs import Outputs
from .running import Runner
from .starting import Start

_WRAPPED = ("base_layer", "original_module")  # where PEFT's wrappers hold what they adapt
_MOST_NAMED = 5  # layers, in a warning


def safe_for_other_uses(start: Start, runner: Runner, found: Found) -> Found:
    """Less the groups that the model writes into, that adapters hold, or that training needs."""
    modules = start.template.named_modules()
    adapters = [name for name, each in modules if any(hasattr(each, key) for key in _WRAPPED)]
    reasons = {group.name: _why_whole(group, start.written, adapters) for group in found.groups}
    found = found.without({name: reason for name, reason in reasons.items() if reason})
    neurons = [group for group in found.groups if group.size == 1]
    reasons_of_heads = at_fault(neurons, partial(_heads_fault, start.template))
    if reasons_of_heads:  # the heads beside them may have passed only by being cut alike
        found = found.without(reasons_of_heads)
        found = found.without(
            inexact(start.template, runner, found.groups, every_other_unit(found.groups))
        )
    try:
        expected = runner.outputs(_in_training(working_copy(start.template)), 0)
    except Exception:  # it may need targets; `warn_of_idle_weights` is what is left to do
        return found
    return found.without(
        at_fault(found.groups, partial(_in_training_fault, start.template, runner, expected))
    )


def failing_on_later_batches(
    template: nn.Module, runner: Runner, groups: list[Group]
) -> dict[str, str]:
    """The groups that another way through the model is joined to, as by an optional input.

    Each batch is tried on a cut with hardly any units, which is quick.
    """
    faults: dict[str, str] = {}
    fewest = {group.name: indices(min(group.units - 1, 2)) for group in groups}
    tiny = cut(template, groups, fewest)
    for number in range(1, len(runner.batches)):
        if _raising(tiny, runner, number) is not None:
            runner.outputs(working_copy(template), number)  # a bad batch is no fault of a cut's
            faults |= at_fault(groups, partial(_later_fault, template, runner, number))
            groups = [group for group in groups if group.name not in faults]
            tiny = cut(template, groups, fewest)
    return faults


def _later_fault(
    template: nn.Module, runner: Runner, number: int, groups: list[Group]
) -> str | None:
    return _raising(cut(template, groups, every_other_unit(groups)), runner, number)


def _raising(model: nn.Module, runner: Runner, number: int) -> str | None:
    try:
        runner.outputs(model, number)
    except Exception as error:
        return f"on batches[{number}], {as_fault(error)}"
    return None


def warn_of_idle_weights(
    template: nn.Module, runner: Runner, used: Collection[str], were_cut: list[Group]
) -> None:
    """No pass shows what they are joined to, as for a head of a second task, or a cache."""
    unused = {key: tensor for key, tensor in named_tensors(template).items() if key not in used}
    idle = [key for key, t in unused.items() if any(_may_join(key, t, b) for b in were_cut)]
    if idle:
        with suppress(Exception):  # it may need targets
            used = count_multiplications(_in_training(working_copy(template)), runner).used
            idle = [key for key in idle if key not in used]
    if idle:
        warn(
            f"the first batch does not use {idle[:_MOST_NAMED]}, whose width is that of some "
            "pruned channels. If they are joined to it, they no longer fit; pass a run= that uses "
            "them"
        )


def _may_join(key: str, tensor: Tensor, group: Group) -> bool:
    """It has one of the group's widths, and lies in the module that holds all of the group."""
    holder = os.path.commonprefix([part.module.split(".")[:-1] for part in group.slices])
    widths = {group.units, *(len(part.units) for part in group.slices)}
    is_inside = key.split(".")[: len(holder)] == list(holder)
    is_a_matrix = tensor.is_floating_point() and tensor.ndim > 1
    return is_inside and is_a_matrix and not widths.isdisjoint(tensor.shape)


def _why_whole(group: Group, written: Collection[str], adapters: list[str]) -> str | None:
    members = {part.module for part in group.slices}
    changed = [key for key in sorted(written) if key.rpartition(".")[0] in members]
    if changed:
        return f"the model's own eval() or forward pass changes {changed[0]}"
    holders = [name for name in adapters for each in members if each.startswith(f"{name}.")]
    return f"{holders[0]} has an adapter; merge it first" if holders else None


def _heads_fault(template: nn.Module, groups: list[Group]) -> str | None:
    """Units of one input are no heads, but shapes alone may not show that."""
    if head_counts(cut(template, groups, every_other_unit(groups))) == head_counts(template):
        return None
    return "its units would be taken for heads, as the module that holds it counts some"


def _in_training(trainee: nn.Module) -> nn.Module:
    """For a working copy. A batch norm would refuse a lone example."""
    trainee.train()
    for module in filter(is_channel_norm, trainee.modules()):
        module.eval()
    return trainee


def _in_training_fault(
    template: nn.Module, runner: Runner, expected: Outputs, groups: list[Group]
) -> str | None:
    try:
        found = runner.outputs(_in_training(cut(template, groups, every_other_unit(groups))), 0)
    except Exception as error:
        return f"in training mode, {as_fault(error)}"
    for path, tensor in found.floats.items():  # their number and lengths may be random
        if tensor.shape[1:] != expected.floats.get(path, tensor).shape[1:]:
            return f"in training mode, the cut changes the shape of {path}"
    return None
