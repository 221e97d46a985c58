"""Giving a model smaller tensors. A cut and `load_pruned` both end here, so they agree."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor, nn

from .attributes import Change, counts_of, scale, update_containers
from .copies import replace
from .layers import CONVOLUTIONS, input_dim, is_cuttable, is_rider, own_tensors

# The attributes that follow a layer's inputs and its outputs, and a rider's channels.
_OF_INPUTS = ("in_features", "in_channels", "nx")
_OF_OUTPUTS = ("out_features", "out_channels", "nf")
_OF_RIDERS = ("num_features", "num_channels", "num_groups", "num_parameters")


class Changes(NamedTuple):
    """For each module that has a width, in the model's order."""

    inputs: dict[nn.Module, Change]
    outputs: dict[nn.Module, Change]


def resize(model: nn.Module, tensors: Mapping[str, Tensor]) -> Changes:
    """Put in these tensors, by their `state_dict` keys, and update the attributes that count."""
    sized = [each for each in model.modules() if is_cuttable(each) or is_rider(each)]
    before = {module: _widths(module) for module in sized}
    group_sizes = {each: _group_size(each) for each in sized if isinstance(each, CONVOLUTIONS)}
    for key, tensor in tensors.items():
        owner, _, name = key.rpartition(".")
        replace(model.get_submodule(owner), name, tensor)
    for layer, size in group_sizes.items():  # a last group may have been cut as a plain layer
        layer.groups = max(len(layer.weight) // size, 1)

    changes, last = Changes({}, {}), Change(0, 0)
    for module, old in before.items():
        inputs, outputs = map(Change, old, _widths(module))
        if not outputs.old:  # a norm with no tensor follows the layer before it
            if last.old in counts_of(module, ("num_features", "num_channels")):
                scale(module, _OF_RIDERS, last.share)
            continue
        changes.inputs[module], changes.outputs[module] = inputs, outputs
        if is_cuttable(module) or module in group_sizes:
            last = outputs
            scale(module, _OF_INPUTS, inputs.share)
            scale(module, _OF_OUTPUTS, outputs.share)
        else:
            scale(module, _OF_RIDERS, outputs.share)
    update_containers(model, *changes)
    return changes


def _group_size(convolution: Any) -> int:
    return len(convolution.weight) // convolution.groups


def _widths(module: Any) -> tuple[int, int]:
    """The inputs and outputs, as the tensors have them. A module without any has none."""
    if is_cuttable(module) or isinstance(module, CONVOLUTIONS):
        first, second = module.weight.shape[:2]
        second *= module.groups if isinstance(module, CONVOLUTIONS) else 1
        return (first, second) if input_dim(module) == 0 else (second, first)
    width = max((len(t) for t in own_tensors(module).values() if t.ndim), default=0)
    return width, width
