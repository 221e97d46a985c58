"""Copies of a model. No code of the model's ever runs on the given one, or on its memory.

The *template* is the model in eval mode. It shares the given weights, and is never run either.
What runs is a *working copy* of it, with memory of its own, and there is one at a time. Or it is a
*light copy* of that, which shares its weights, so that it costs little and starts from the same
state. No code in this folder writes into a weight. It gives the copy a new tensor in its place.
"""

import copy
from collections.abc import Collection
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .contents import tensors_in
from .rebinding import rebind

T = TypeVar("T")


class _Unshared(nn.Parameter):
    """A weight that the model itself writes into. Each light copy gets its own."""


def own_copy(holder: T, model: nn.Module, blank: Collection[str] = ()) -> T:
    """A copy of `holder`, which is or holds `model`, that is tied to nothing of it.

    Args:
        blank: the names of parameters that will be replaced, and so need no memory.
    """
    memo = _computed_tensors(model)
    for name, param in model.named_parameters(remove_duplicate=False):
        if name in blank and type(param) is nn.Parameter:
            memo[id(param)] = nn.Parameter(blank_like(param), param.requires_grad)
    made = _copy(holder, memo)
    for new, old in zip(memo[id(model)].parameters(), model.parameters()):
        new.requires_grad_(old.requires_grad)  # a scripted module's copy forgets it
    return made


def working_copy(model: nn.Module) -> nn.Module:
    """An own copy, to be run."""
    return own_copy(model, model)


def in_eval_mode(model: nn.Module, written: Collection[str] = ()) -> nn.Module:
    """An own copy in eval mode, whose weights ask for no gradient."""
    memo = _computed_tensors(model)
    for name, param in model.named_parameters():
        if name in written and type(param) is nn.Parameter:
            memo[id(param)] = _Unshared(param.detach().clone(), False)
    copied = _copy(model, memo)
    copied.eval()  # some classes return nothing from it
    return copied.requires_grad_(False)


def template_of(model: nn.Module, written: Collection[str]) -> nn.Module:
    """It shares all plain weights with `model`, but those that its eval() or a pass changes."""
    template, given = in_eval_mode(model, written), dict(model.named_parameters())
    for name, param in template.named_parameters():
        if type(param) is nn.Parameter and name in given:
            param.data = given[name].detach()
    return template


def light_copy(working: nn.Module) -> nn.Module:
    shared = (param for param in working.parameters() if type(param) is nn.Parameter)
    return _copy(working, {id(param): nn.Parameter(param.detach(), False) for param in shared})


def replace(module: nn.Module, name: str, values: Tensor) -> None:
    """Put `values` in the place of a parameter or a buffer."""
    old = getattr(module, name)
    if isinstance(old, nn.Parameter):
        values = nn.Parameter(values, old.requires_grad)
    setattr(module, name, values)


def blank_like(tensor: Tensor) -> Tensor:
    """Zeros that take no memory."""
    return tensor.new_zeros(()).expand(tensor.shape)


def _computed_tensors(model: nn.Module) -> dict[int, Any]:
    """`deepcopy` refuses a tensor that has a history, such as the weight under weight_norm."""
    held = tensors_in([vars(module) for module in model.modules()])
    return {id(tensor): tensor.detach().clone() for tensor in held if not tensor.is_leaf}


@torch.no_grad()
def _copy(holder: T, memo: dict[int, Any]) -> T:
    try:
        made = copy.deepcopy(holder, memo)
    except Exception as error:
        error.add_note("This was raised by copy.deepcopy(model), as the work is done on a copy.")
        raise
    rebind(memo)
    return made
