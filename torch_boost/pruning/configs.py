"""Telling a Hugging Face config of the heads that are left, as `generate` sizes caches by it."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import nn

_FIELD = "num_key_value_heads"


def is_config(value: Any) -> bool:
    return hasattr(value, "to_diff_dict")


def record_heads(model: nn.Module, heads: Mapping[Any, int]) -> None:
    """They go into `per_layer_config`. The other fields go on describing the full model."""
    if not any(hasattr(module, "generate") for module in model.modules()):
        return
    cached = {module: count for module, count in heads.items() if _has_a_cache(module)}
    if cached:
        _take_own_configs(model)
    for module, count in cached.items():
        config = module.config
        layers = {
            int(key): own for key, own in config.to_dict().get("per_layer_config", {}).items()
        }
        for index, layer in enumerate(
            config.per_layer_config
        ):  # it wants the field for all or none
            stated = getattr(layer, _FIELD, None) or layer.num_attention_heads
            layers[index] = layers.get(index, {}) | {_FIELD: stated}
        layers[module.layer_idx][_FIELD] = count // getattr(module, "num_key_value_groups", 1)
        config.allow_global_per_layer_attribute_access = True
        config.per_layer_config = layers


def _has_a_cache(module: Any) -> bool:
    """Whether it is the self-attention of a decoder that stands alone."""
    config, index = getattr(module, "config", None), getattr(module, "layer_idx", None)
    if not hasattr(type(config), "per_layer_config") or type(index) is not int:
        return False
    is_paired = getattr(config, "is_encoder_decoder", False) or getattr(
        module, "is_cross_attention", False
    )
    return not is_paired and index < getattr(config, "num_hidden_layers", 0)


def _take_own_configs(model: nn.Module) -> None:
    """A model keeps the very config that it was built from, and so may another model."""
    memo: dict[int, Any] = {}
    for module in model.modules():
        for name, value in list(vars(module).items()):
            if is_config(value):
                setattr(module, name, copy.deepcopy(value, memo))
