"""`load_pruned`, and what it asks of a state."""

import itertools
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor, nn

from .attributes import Change
from .copies import own_copy
from .files import read_state, under_own_keys
from .layers import CONVOLUTIONS, is_cuttable, is_rider, own_tensors
from .resizing import Changes, resize

M = TypeVar("M", bound=nn.Module)


def load_pruned(model: M, state_dict: Mapping[str, Any] | str | os.PathLike[str]) -> M:
    """Resize a full model to the `state_dict` of a pruned one, load that, and return the model.

    Args:
        model: built as the full model was. It is changed in place, and keeps its dtype and device.
        state_dict: a dict of tensors, a file from `torch.save` or safetensors, or a folder from
            `save_pretrained`, which may be sharded and have renamed keys. Of tied weights, one is
            enough.

    Raises:
        ValueError: the state does not fit the model, which is then as it was. That includes layers
            whose widths do not meet. It is known for neighbours in an `nn.Sequential`, and
            elsewhere when no other layer was cut that could match.
        FileNotFoundError: the path holds no weights.

    Examples:
        >>> import torch_boost as tb
        >>> from torch import nn
        >>> def build(width):
        ...     return nn.Sequential(nn.Linear(3, width), nn.ReLU(), nn.Linear(width, 2))
        >>> tb.load_pruned(build(8), build(5).state_dict())[2]
        Linear(in_features=5, out_features=2, bias=True)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    given: Any = state_dict
    if isinstance(state_dict, str | os.PathLike):
        given = read_state(Path(state_dict))
    if not isinstance(given, Mapping):
        raise TypeError(
            f"state_dict must be a dict of tensors, or a path to one, got {type(given).__name__}"
        )
    own = model.state_dict(keep_vars=True)
    if given.keys() != own.keys() and _renames_on_saving(model):
        given = under_own_keys(model, given, own)
    state = _with_tied_weights(given, own)
    tensors = {key: tensor for key, tensor in own.items() if isinstance(tensor, Tensor)}
    smaller = [
        key for key, tensor in tensors.items() if _is_smaller(key, state[key], tensor, model)
    ]

    # First on a copy, as the model's own code for loading may still refuse.
    for each in (own_copy(model, model), model):
        changes = resize(each, {key: own[key].new_empty(state[key].shape) for key in smaller})
        for name in sorted({key.rpartition(".")[0] for key in smaller}):
            _require_one_width(name, each.get_submodule(name), changes)
        _require_layers_to_meet(each, changes)
        versioned = each.state_dict()  # it knows each module's version, which a plain dict does not
        versioned.update(state)
        each.load_state_dict(versioned)
    return model


def _renames_on_saving(model: nn.Module) -> bool:
    """transformers does from its version 5, which has this module."""
    has_rules = "transformers.core_model_loading" in sys.modules
    return has_rules and isinstance(model, sys.modules["transformers"].PreTrainedModel)


def _with_tied_weights(state_dict: Mapping[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A value for each of the model's keys. safetensors saves only one name of a tied weight."""
    unknown = [key for key in state_dict if key not in own]
    if unknown:
        raise ValueError(
            f"state_dict has {unknown[0]!r}, which model lacks; build the model as the full one "
            "was built"
        )
    by_tensor = {id(own[key]): value for key, value in state_dict.items()}
    missing = [key for key, tensor in own.items() if id(tensor) not in by_tensor]
    if missing:
        raise ValueError(
            f"state_dict lacks {missing[0]!r}, which model has; build the model as the full one "
            "was built"
        )
    return {key: by_tensor[id(tensor)] for key, tensor in own.items()}


def _is_smaller(key: str, given: Any, own: Tensor, model: nn.Module) -> bool:
    """Raises if no cut of `own` has the given shape."""
    if not isinstance(given, Tensor):
        raise TypeError(f"state_dict[{key!r}] must be a tensor, got {type(given).__name__}")
    if own.is_meta:
        raise ValueError(f"model's {key} is on the meta device; build the model on a real one")
    if given.shape == own.shape:
        return False
    module = model.get_submodule(key.rpartition(".")[0])
    cut_dims = 2 if _is_a_layer(module) else 1 if is_rider(module) else 0
    is_within = all(0 < new <= old for new, old in zip(given.shape, own.shape))
    if given.ndim != own.ndim or not is_within or given.shape[cut_dims:] != own.shape[cut_dims:]:
        raise ValueError(
            f"state_dict[{key!r}] has the shape {tuple(given.shape)}, which is no cut of model's "
            f"{tuple(own.shape)}; build the model as the full one was built"
        )
    return True


def _is_a_layer(module: nn.Module) -> bool:
    return is_cuttable(module) or isinstance(module, CONVOLUTIONS)


def _require_one_width(name: str, module: nn.Module, changes: Changes) -> None:
    for key, tensor in own_tensors(module).items():
        if tensor.ndim == 1 and len(tensor) != changes.outputs[module].new:
            raise ValueError(f"state_dict's {name}.{key} does not fit that module's other tensors")


def _require_layers_to_meet(model: nn.Module, changes: Changes) -> None:
    """A cut takes channels from the outputs of some layers, and from the inputs of others."""
    names = {module: name for name, module in model.named_modules()}
    for first, second in _neighbours(model, changes):
        made, read = changes.outputs[first], changes.inputs[second]
        if made.old == read.old and made != read:
            raise ValueError(
                f"state_dict's layers do not meet: {names[first]} has {made.new} outputs, and "
                f"{names[second]} has {read.new} inputs"
            )
    layers = [module for module in changes.inputs if is_cuttable(module)]
    for side, which, other_side in zip(changes, changes._fields, reversed(changes)):
        others = {other_side[layer] for layer in layers}
        for layer in layers:
            change = side[layer]
            if change.share != 1 and not _is_matched(change, others, is_read=which == "inputs"):
                raise ValueError(
                    f"state_dict's layers do not meet: {names[layer]} has {change.new} of its "
                    f"{change.old} {which}, and no layer was cut to match"
                )


def _is_matched(change: Change, others: set[Change], is_read: bool) -> bool:
    """By a cut of the same share on the other side, or by what may be a concatenation."""
    cuts = [other for other in others if other.share != 1]
    if any(other.share == change.share for other in cuts):
        return True
    if any(other.old == change.old for other in others):  # then the parts must be the narrower
        if is_read:
            return any(other.old < change.old for other in cuts)
        return any(other.old > change.old for other in cuts)
    return bool(cuts)


def _neighbours(model: nn.Module, changes: Changes) -> Iterator[tuple[nn.Module, nn.Module]]:
    """Without a batch, only an `nn.Sequential` shows what feeds what."""
    for module in model.modules():
        if isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward:
            steps = [each for each in module if each in changes.inputs or _has_weights(each)]
            for first, second in itertools.pairwise(steps):
                if first in changes.inputs and second in changes.inputs:
                    yield first, second


def _has_weights(module: nn.Module) -> bool:
    return next(module.parameters(), None) is not None
