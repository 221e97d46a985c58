"""From masks on the inputs of layers to a smaller model, for `LayerGates`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._support.messages import warn
from .copies import light_copy, release, replace
from .cutting import cut, inexact
from .layers import CONVOLUTIONS, input_dim, is_cuttable, own_tensors
from .running import Runner
from .tracing import trace

_NO_BLOCK = "what feeds it also feeds something else, or is no layer"


def cut_closed(model: nn.Module, runner: Runner, is_open: Mapping[str, Tensor]) -> nn.Module:
    """A new model that gives what `model` would if each named layer had only its open inputs.

    The closed inputs' weights become 0. Then each unit that has no open input is cut, if it can be.
    """
    masked = light_copy(model)
    names = {module: name for name, module in masked.named_modules()}  # one for each module
    closing = {
        names[masked.get_submodule(name)]: mask for name, mask in is_open.items() if not mask.all()
    }
    found = trace(masked, runner)
    blocks = [block for block in found.blocks if block.name in closing]
    kept = {}
    for block in blocks:
        units = closing[block.name].view(block.units, block.size).any(1).nonzero()[:, 0]
        kept[block.name] = units if len(units) else torch.tensor([0])  # torch has no empty layer
    reasons = found.whole | inexact(masked, runner, blocks, kept)
    blocks = [block for block in blocks if block.name not in reasons]

    for name, mask in closing.items():
        _zero_closed(masked.get_submodule(name), name, mask)
    whole = [name for name in closing if name in reasons or name not in kept]
    if whole:
        why = "; ".join(f"{name}: {reasons.get(name, _NO_BLOCK)}" for name in whole)
        warn(f"these layers keep their size, with weights of 0 for their closed inputs. {why}")
    return release(cut(masked, blocks, kept), model)


def _zero_closed(layer: Any, name: str, is_open: Tensor) -> None:
    weight = own_tensors(layer).get("weight")
    is_known = is_cuttable(layer) or isinstance(layer, CONVOLUTIONS)
    if not is_known or weight is None or not weight.is_floating_point():
        raise ValueError(f"{name} cannot be cut: it is quantized, wrapped or has computed weights")
    if input_dim(layer) == 0:
        mask = is_open[:, None]
    else:  # each group of a convolution's outputs has inputs of its own
        groups = getattr(layer, "groups", 1)
        mask = is_open.view(groups, -1).repeat_interleave(len(weight) // groups, 0)
    mask = mask.view(*mask.shape, *[1] * (weight.ndim - 2))
    replace(layer, "weight", weight.where(mask.to(weight.device), 0))
