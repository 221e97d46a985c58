"""The layers that `LayerGates` can mask, and where their inputs lie."""

import difflib
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..pruning.layers import LayerKind, channel_dim, input_width, kind_of

_MOST_SUGGESTED = 20  # layers, in an error message
_WITHIN_ADAPTER = ".base_layer"  # where PEFT's adapters hold the layer that they wrap


class LayerInputs(NamedTuple):
    """The number of a layer's inputs, and the dimension of a tensor along which they lie."""

    width: int
    dim: int


def _base_of(layer: Any) -> Any:
    """The layer within any adapters, which may claim to be of another kind."""
    while isinstance(getattr(layer, "base_layer", None), nn.Module):
        layer = layer.base_layer
    return layer


def inputs_of(layer: Any) -> LayerInputs | None:
    """None for a layer that cannot be gated."""
    layer = _base_of(layer)
    if not isinstance(getattr(layer, "weight", None), Tensor) or nn.parameter.is_lazy(layer.weight):
        return None
    return LayerInputs(input_width(layer), channel_dim(layer)) if kind_of(layer) else None


def count_weights(layer: Any) -> int:
    layer = _base_of(layer)
    is_linear = kind_of(layer) is LayerKind.LINEAR  # a quantized one may pack its weight
    return layer.in_features * layer.out_features if is_linear else layer.weight.numel()


def device_for_gates(layer: Any, model: nn.Module) -> torch.device:
    """The layer's, unless Accelerate has offloaded its weights and left meta tensors there."""
    weight = _base_of(layer).weight
    is_offloaded = weight.is_meta and any(hasattr(part, "_hf_hook") for part in model.modules())
    return torch.device("cpu") if is_offloaded else weight.device


def with_adapters(name: str) -> str:
    """For a layer within an adapter, the adapter's name, as that reads the same inputs."""
    while name.endswith(_WITHIN_ADAPTER):
        name = name.removesuffix(_WITHIN_ADAPTER)
    return name


def layer_at(model: nn.Module, name: str) -> nn.Module | None:
    """The module whose inputs are masked for this name, if the model has one."""
    try:
        return model.get_submodule(with_adapters(name))
    except AttributeError:
        return None


def find_layers(model: nn.Module, layers: Iterable[str]) -> dict[str, Any]:
    """The layers of these names, each of which must be one that can be gated."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    names = [layers] if isinstance(layers, str) else list(layers)
    modules = dict(model.named_modules(remove_duplicate=False))
    # That class reads its projection's weight, and never calls it.
    unhookable = {m.out_proj for m in modules.values() if isinstance(m, nn.MultiheadAttention)}
    fitting = [
        name for name, m in modules.items() if inputs_of(m) and _base_of(m) not in unhookable
    ]
    if not names:
        raise ValueError(f"layers is empty; {_suggestion('', fitting)}")
    for name in names:
        if name not in fitting:
            cause = _why_not(name, modules)
            raise ValueError(f"layers has {name!r}, {cause}; {_suggestion(name, fitting)}")
    if isinstance(layers, set | frozenset):  # whose own order differs between runs and ranks
        names.sort(key=fitting.index)
    found = {name: layer_at(model, name) for name in names}
    if len(set(found.values())) < len(names):
        raise ValueError("layers names one layer twice")
    return found


def nesting_encoders(model: nn.Module, layers: Iterable[nn.Module]) -> list[nn.TransformerEncoder]:
    """Those that would hand these layers a padded batch as a nested tensor."""
    wanted = set(layers)
    encoders = [module for module in model.modules() if isinstance(module, nn.TransformerEncoder)]
    nesting = [encoder for encoder in encoders if getattr(encoder, "use_nested_tensor", False)]
    return [encoder for encoder in nesting if not wanted.isdisjoint(encoder.modules())]


def _why_not(name: str, modules: dict[str, nn.Module]) -> str:
    if name in modules:
        return f"a {type(modules[name]).__name__} whose inputs cannot be gated"
    return "which is no layer of the model"


def _suggestion(name: str, fitting: list[str]) -> str:
    if len(fitting) <= _MOST_SUGGESTED:
        return f"these would fit: {fitting}"
    nearest = difflib.get_close_matches(name, fitting, _MOST_SUGGESTED, cutoff=0)
    return f"these would fit: {nearest} and {len(fitting) - len(nearest)} more"
