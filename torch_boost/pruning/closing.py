"""From masks on the inputs of layers to a smaller model, for `LayerGates`."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .._support.messages import warn
from .checking import inexact
from .copies import in_eval_mode, replace, working_copy
from .counting import count_multiplications
from .cutting import cut_tensors
from .groups import Found
from .layers import CONVOLUTIONS, channel_dim, indices, input_dim, is_cuttable, own_tensors
from .other_uses import safe_for_other_uses, warn_of_idle_weights
from .outputs import outputs_are_close
from .resizing import resize
from .running import Runner
from .starting import start_work
from .tracing import trace

_NO_GROUP = "what feeds it also feeds something else, or is no layer"


def cut_closed(model: nn.Module, runner: Runner, is_open: Mapping[str, Tensor]) -> None:
    """Make `model` give what it would if each named layer had only its open inputs.

    The closed inputs' weights become 0. Then each unit that has no open input is cut, if it can be.
    """
    start = start_work(model, runner)
    start.warn_of_nan("batch")
    names = {module: name for name, module in model.named_modules()}  # one for each module
    closing = {
        names[model.get_submodule(name)]: mask for name, mask in is_open.items() if not mask.all()
    }
    groups, whole = trace(start.template, runner, shared=False)
    found = Found([group for group in groups if group.name in closing], whole)
    kept = {}
    for group in found.groups:
        units = closing[group.name].view(group.units, group.size).any(1).nonzero()[:, 0]
        kept[group.name] = units if len(units) else indices(1)  # torch has no empty layer
    found = found.without(inexact(start.template, runner, found.groups, kept))
    found = safe_for_other_uses(start, runner, found)

    for name, mask in closing.items():
        _zero_closed(model.get_submodule(name), name, mask)
    if not start.gives_nan:  # at full size, to round alike
        _require_equal_to_masks(model, start.template, runner, closing)
    resize(model, cut_tensors(model, found.groups, kept))
    were_cut = [group for group in found.groups if len(kept[group.name]) < group.units]
    used = count_multiplications(working_copy(start.template), runner).used
    warn_of_idle_weights(start.template, runner, used, were_cut)
    uncut = [name for name in closing if name in found.whole or name not in kept]
    if uncut:
        why = "; ".join(f"{name}: {found.whole.get(name, _NO_GROUP)}" for name in uncut)
        warn(f"these layers keep their size, with weights of 0 for their closed inputs. {why}")


def _require_equal_to_masks(
    zeroed: nn.Module, template: nn.Module, runner: Runner, is_open: Mapping[str, Tensor]
) -> None:
    def mask(name: str, inputs: Tensor) -> Tensor:
        later_dims = [1] * (-1 - channel_dim(template.get_submodule(name)))
        return inputs.where(is_open[name].to(inputs.device).view(-1, *later_dims), 0)

    expected = runner.outputs(working_copy(template), 0, is_open, mask)
    if not outputs_are_close(runner.outputs(in_eval_mode(zeroed), 0), expected):
        raise ValueError(
            f"the cut model differs from the masked one. In one of {list(is_open)}, weights of 0 "
            "do not close an input, as when a layer standardizes its weights or adds to them; "
            "leave that layer out of layers"
        )


def _zero_closed(layer: Any, name: str, is_open: Tensor) -> None:
    weight = own_tensors(layer).get("weight")
    is_known = is_cuttable(layer) or isinstance(layer, CONVOLUTIONS)
    if not is_known or weight is None or not weight.is_floating_point():
        raise ValueError(
            f"{name} cannot be cut: it is quantized, wrapped or has computed weights; merge or "
            "dequantize it first"
        )
    if input_dim(layer) == 0:
        mask = is_open[:, None]
    else:  # each group of a convolution's outputs has inputs of its own
        groups = getattr(layer, "groups", 1)
        mask = is_open.view(groups, -1).repeat_interleave(len(weight) // groups, 0)
    mask = mask.view(*mask.shape, *[1] * (weight.ndim - 2))
    replace(layer, "weight", weight.where(mask.to(weight.device), 0))
