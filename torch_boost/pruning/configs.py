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
    for host in filter(_decodes, model.modules()):
        inside: list[Any] = [module for module in host.modules() if module in heads]
        cached = {each.layer_idx: each for each in inside if _has_a_cache(each)}
        if cached:
            _take_own_configs(model)
            groups = {i: getattr(each, "num_key_value_groups", 1) for i, each in cached.items()}
            _set_heads(host, {i: heads[each] // groups[i] for i, each in cached.items()})


def _decodes(module: Any) -> bool:
    """Whether it is a decoder that stands alone, in a release that has configs for each layer."""
    config: Any = getattr(module, "config", None)
    is_known = hasattr(module, "generate") and hasattr(type(config), "per_layer_config")
    return is_known and not config.is_encoder_decoder


def _has_a_cache(attention: nn.Module) -> bool:
    """A vision tower's attention has no number."""
    is_numbered = type(getattr(attention, "layer_idx", None)) is int
    return is_numbered and not getattr(attention, "is_cross_attention", False)


def _set_heads(host: Any, by_layer: Mapping[int, int]) -> None:
    config = host.config.get_text_config(decoder=True)
    stated = {int(key): own for key, own in config.to_dict().get("per_layer_config", {}).items()}
    for index, layer in enumerate(config.per_layer_config):  # it wants the field for all or none
        old = getattr(layer, _FIELD, None) or layer.num_attention_heads
        stated[index] = stated.get(index, {}) | {_FIELD: by_layer.get(index, old)}
    config.allow_global_per_layer_attribute_access = True
    config.per_layer_config = stated


def _take_own_configs(model: nn.Module) -> None:
    """A model keeps the very config that it was built from, and so may another model."""
    memo: dict[int, Any] = {}
    for module in model.modules():
        for name, value in list(vars(module).items()):
            if is_config(value):
                setattr(module, name, copy.deepcopy(value, memo))
