"""What a cut could break that one pass in eval mode does not show."""

from collections.abc import Collection
from functools import partial

from torch import nn

from .._support.messages import warn
from .attributes import head_counts
from .checking import as_fault, at_fault, every_other_unit
from .copies import own_copy
from .counting import count_multiplications
from .cutting import Kept, cut
from .layers import is_channel_norm, is_cuttable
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
    found = found.without(at_fault(neurons, partial(_heads_fault, start.full)))
    try:
        expected = runner.outputs(_in_training(start.full), 0)
    except Exception:  # it may need targets; `warn_of_idle_layers` is what is left to do
        return found
    return found.without(
        at_fault(found.blocks, partial(_in_training_fault, start.full, runner, expected))
    )


def warn_of_idle_layers(
    full: nn.Module, runner: Runner, blocks: list[LayerBlock], kept: Kept
) -> None:
    """No pass shows what feeds a layer that does not run, such as a head for a second task."""
    were_cut = [block for block in blocks if len(kept[block.name]) < block.units]
    widths = {len(part.units) for block in were_cut for part in block.slices}
    used = count_multiplications(full, runner).by_weight
    idle = [
        name
        for name, layer in full.named_modules()
        if is_cuttable(layer)
        and widths & set(layer.weight.shape[:2])
        and _is_idle(name, full, used)
    ]
    if idle:
        try:
            used = count_multiplications(_in_training(full), runner).by_weight
        except Exception:
            used = {}
    idle = [name for name in idle if _is_idle(name, full, used)]
    if idle:
        warn(
            f"the first batch does not run {idle[:_MOST_NAMED]}, whose width is that of a block "
            "that was cut. If they are joined to it, they no longer fit; pass a run= that runs them"
        )


def _is_idle(name: str, model: nn.Module, used: Collection[str]) -> bool:
    """A tied weight is counted under one of its names."""
    own = set(model.get_submodule(name).parameters())
    return not any(param in own for key, param in model.named_parameters() if key in used)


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
