"""Giving a model smaller tensors. A cut and `load_pruned` both end here, so they agree."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any, TypeVar

from torch import Tensor, nn

from .copies import light_copy, replace
from .layers import CONVOLUTIONS, input_dim, is_cuttable, is_rider, own_tensors

M = TypeVar("M", bound=nn.Module)

# The attributes that follow a module's inputs, and its outputs.
_OF_INPUTS = ("in_features", "in_channels", "nx")
_OF_OUTPUTS = ("out_features", "out_channels", "nf")
_OF_RIDERS = ("num_features", "num_channels", "num_groups", "num_parameters")
_OF_GROUPED = ("in_channels", "out_channels", "groups")
# An attention module is one that counts its heads. These follow the outputs of its first layer.
_HEADS = (
    *("num_heads", "num_attention_heads", "n_heads", "n_head", "nhead", "heads"),
    *("num_key_value_heads", "num_kv_heads", "n_kv_heads"),
)
_OF_HEADS = ("all_head_size", "split_size", "inner_dim", "attn_dim", "embed_dim")


def load_pruned(model: M, state_dict: Mapping[str, Any]) -> M:
    """Resize a model to the `state_dict` of a pruned one, load that, and return the model.

    Args:
        model: built as the full model was. It is changed in place, and keeps its dtype and device.
        state_dict: of tied weights, one is enough.

    >>> def build(width):
    ...     return nn.Sequential(nn.Linear(3, width), nn.ReLU(), nn.Linear(width, 2))
    >>> load_pruned(build(8), build(5).state_dict())[2]
    Linear(in_features=5, out_features=2, bias=True)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if not isinstance(state_dict, Mapping):
        raise TypeError(f"state_dict must be a dict of tensors, got {type(state_dict).__name__}")
    own = model.state_dict(keep_vars=True)
    state = _with_tied_weights(state_dict, own)
    smaller = {}
    for key, tensor in own.items():
        if isinstance(tensor, Tensor) and _is_smaller(key, state[key], tensor, model):
            smaller[key] = tensor.new_empty(state[key].shape)
    trial = light_copy(model)  # so that a failure leaves `model` as it was
    resize(trial, smaller)
    for key in smaller:
        _require_one_width(trial, key.rpartition(".")[0])
    resize(model, smaller)
    model.load_state_dict(state)
    return model


def resize(model: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    """Put in these tensors, by their `state_dict` keys, and update the attributes that count."""
    before = {module: _widths(module) for module in model.modules()}
    for key, tensor in tensors.items():
        owner, _, name = key.rpartition(".")
        replace(model.get_submodule(owner), name, tensor)

    shares: dict[nn.Module, Fraction] = {}  # of each layer's outputs that are left
    last_width, last_share = 0, Fraction(1)
    for module, (inputs, outputs) in before.items():
        new_inputs, new_outputs = _widths(module)
        if is_cuttable(module):
            shares[module] = Fraction(new_outputs, outputs)
            last_width, last_share = outputs, shares[module]
            _scale(module, _OF_INPUTS, Fraction(new_inputs, inputs))
            _scale(module, _OF_OUTPUTS, shares[module])
        elif is_rider(module) and outputs:
            names = _OF_GROUPED if isinstance(module, CONVOLUTIONS) else _OF_RIDERS
            _scale(module, names, Fraction(new_outputs, outputs))
        elif is_rider(module) and last_width in _counts(module, ("num_features", "num_channels")):
            _scale(module, _OF_RIDERS, last_share)  # with no tensor, it follows the layer before it

    for module in before:
        layers = [child for child in module.children() if child in shares]
        if layers and _counts(module, _HEADS):
            _scale(module, _HEADS + _OF_HEADS, shares[layers[0]])


def _widths(module: Any) -> tuple[int, int]:
    """The inputs and outputs, as the tensors have them. A module without any has none."""
    if is_cuttable(module):
        shape, dim = module.weight.shape, input_dim(module)
        return shape[dim], shape[1 - dim]
    width = max((len(t) for t in own_tensors(module).values() if t.ndim), default=0)
    return width, width


def _counts(module: nn.Module, names: Iterable[str]) -> list[int]:
    return [vars(module)[name] for name in names if type(vars(module).get(name)) is int]


def _scale(module: nn.Module, names: Iterable[str], share: Fraction) -> None:
    for name in names:
        count = vars(module).get(name)
        if type(count) is int:
            if (count * share).denominator != 1:
                kind = type(module).__name__
                raise ValueError(f"a {kind} cannot keep {share} of its {name}, which is {count}")
            setattr(module, name, int(count * share))


def _with_tied_weights(state_dict: Mapping[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A value for each of the model's keys. safetensors saves only one name of a tied weight."""
    unknown = [key for key in state_dict if key not in own]
    if unknown:
        raise ValueError(f"state_dict has {unknown[0]!r}, which model lacks")
    by_tensor = {id(own[key]): value for key, value in state_dict.items()}
    missing = [key for key, tensor in own.items() if id(tensor) not in by_tensor]
    if missing:
        raise ValueError(f"state_dict lacks {missing[0]!r}, which model has")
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
    cut_dims = 2 if is_cuttable(module) else 1 if is_rider(module) else 0
    is_within = all(0 < new <= old for new, old in zip(given.shape, own.shape))
    if given.ndim != own.ndim or not is_within or given.shape[cut_dims:] != own.shape[cut_dims:]:
        raise ValueError(
            f"state_dict[{key!r}] has the shape {tuple(given.shape)}, which is no cut of model's "
            f"{tuple(own.shape)}; build the model as the full one was built"
        )
    return True


def _require_one_width(model: nn.Module, name: str) -> None:
    module = model.get_submodule(name)
    _, outputs = _widths(module)
    for key, tensor in own_tensors(module).items():
        if tensor.ndim == 1 and len(tensor) != outputs:
            raise ValueError(f"state_dict's {name}.{key} does not fit that module's other tensors")
