"""What a cut could break that one pass in eval mode does not show."""

import os
from collections.abc import Collection
from contextlib import suppress
from functools import partial

from torch import Tensor, nn

from .._support.messages import warn
from .attributes import head_counts
from .checking import as_fault, at_fault, every_other_unit, inexact
from .copies import own_copy
from .counting import count_multiplications
from .cutting import Kept, cut
from .layers import is_channel_norm, named_tensors
from .outputs import Outputs
from .running import Runner
from .starting import Start
from .tracing import Found, LayerBlock

_WRAPPED = ("base_layer", "original_module")  # where PEFT's wrappers hold what they adapt
_MOST_NAMED = 5  # layers, in a warning


def safe_for_other_uses(start: Start, runner: Runner, found: Found) -> Found:
    """Less the blocks that the model writes into, that adapters hold, or that training needs."""
    modules = start.full.named_modules()
    adapters = [name for name, each in modules if any(hasattr(each, key) for key in _WRAPPED)]
    reasons = {block.name: _why_whole(block, start.written, adapters) for block in found.blocks}
    found = found.without({name: reason for name, reason in reasons.items() if reason})
    neurons = [block for block in found.blocks if block.size == 1]
    reasons_of_heads = at_fault(neurons, partial(_heads_fault, start.full))
    if reasons_of_heads:  # the heads beside them may have passed only by being cut alike
        found = found.without(reasons_of_heads)
        found = found.without(
            inexact(start.full, runner, found.blocks, every_other_unit(found.blocks))
        )
    try:
        expected = runner.outputs(_in_training(start.full), 0)
    except Exception:  # it may need targets; `warn_of_idle_weights` is what is left to do
        return found
    return found.without(
        at_fault(found.blocks, partial(_in_training_fault, start.full, runner, expected))
    )


def warn_of_idle_weights(
    full: nn.Module, runner: Runner, blocks: list[LayerBlock], kept: Kept
) -> None:
    """No pass shows what they are joined to, as for a head of a second task, or a cache."""
    were_cut = [block for block in blocks if len(kept[block.name]) < block.units]
    used = count_multiplications(full, runner).used
    unused = {key: tensor for key, tensor in named_tensors(full).items() if key not in used}
    idle = [key for key, t in unused.items() if any(_may_join(key, t, b) for b in were_cut)]
    if idle:
        with suppress(Exception):  # it may need targets
            used = count_multiplications(_in_training(full), runner).used
            idle = [key for key in idle if key not in used]
    if idle:
        warn(
            f"the first batch does not use {idle[:_MOST_NAMED]}, whose width is that of a block "
            "that was cut. If they are joined to it, they no longer fit; pass a run= that uses them"
        )


def _may_join(key: str, tensor: Tensor, block: LayerBlock) -> bool:
    """It has one of the block's widths, and lies in the module that holds all of the block."""
    holder = os.path.commonprefix([part.module.split(".")[:-1] for part in block.slices])
    widths = {block.units, *(len(part.units) for part in block.slices)}
    is_inside = key.split(".")[: len(holder)] == list(holder)
    is_a_matrix = tensor.is_floating_point() and tensor.ndim > 1
    return is_inside and is_a_matrix and not widths.isdisjoint(tensor.shape)


def _why_whole(block: LayerBlock, written: Collection[str], adapters: list[str]) -> str | None:
    members = {part.module for part in block.slices}
    changed = [key for key in sorted(written) if key.rpartition(".")[0] in members]
    if changed:
        return f"the model's own eval() or forward pass changes {changed[0]}"
    holders = [name for name in adapters for each in members if each.startswith(f"{name}.")]
    return f"{holders[0]} has an adapter; merge it first" if holders else None


def _heads_fault(full: nn.Module, blocks: list[LayerBlock]) -> str | None:
    """Units of one input are no heads, but shapes alone may not show that."""
    if head_counts(cut(full, blocks, every_other_unit(blocks))) == head_counts(full):
        return None
    return "its units would be taken for heads, as the module that holds it counts some"


def _in_training(model: nn.Module) -> nn.Module:
    """An own copy, as training may write into weights. A batch norm would refuse a lone example."""
    trainee = own_copy(model, model)
    trainee.train()
    for module in filter(is_channel_norm, trainee.modules()):
        module.eval()
    return trainee


def _in_training_fault(
    full: nn.Module, runner: Runner, expected: Outputs, blocks: list[LayerBlock]
) -> str | None:
    try:
        found = runner.outputs(_in_training(cut(full, blocks, every_other_unit(blocks))), 0)
    except Exception as error:
        return f"in training mode, {as_fault(error)}"
    for path, tensor in found.floats.items():  # their number and lengths may be random
        if tensor.shape[1:] != expected.floats.get(path, tensor).shape[1:]:
            return f"in training mode, the cut changes the shape of {path}"
    return None
