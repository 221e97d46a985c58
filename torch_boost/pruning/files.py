"""Reading a saved state: a file, or a folder that Hugging Face's `save_pretrained` wrote."""

import copy
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

# In the order in which `from_pretrained` looks for them.
_WEIGHTS = ("model.safetensors", "pytorch_model.bin", "diffusion_pytorch_model.safetensors")
_INDEX = ".index.json"


def read_state(path: Path) -> Any:
    if path.is_dir():
        files = [path / f"{name}{ending}" for name in _WEIGHTS for ending in ("", _INDEX)]
        present = [file for file in files if file.is_file()]
        if not present:
            raise FileNotFoundError(f"state_dict is the folder {path}, which has no {_WEIGHTS[0]}")
        return read_state(present[0])
    if not path.is_file():
        raise FileNotFoundError(f"state_dict is the path {path}, which does not exist")
    if path.name.endswith(_INDEX):
        shards = sorted(set(json.loads(path.read_text(encoding="utf-8"))["weight_map"].values()))
        return {key: t for shard in shards for key, t in read_state(path.parent / shard).items()}
    try:
        return _read_file(path)
    except Exception as error:
        error.add_note(f"state_dict is the file {path}, which must hold a dict of tensors.")
        raise


def under_own_keys(model: Any, state: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Undo `save_pretrained`, which renames or splits some tensors, and leaves out others."""
    from transformers import core_model_loading as loading
    from transformers.conversion_mapping import get_model_conversion_mapping

    rules = get_model_conversion_mapping(model)
    renamings = [rule for rule in rules if isinstance(rule, loading.WeightRenaming)]
    converters = [rule for rule in rules if isinstance(rule, loading.WeightConverter)]
    by_pattern = {pattern: rule for rule in converters for pattern in rule.source_patterns}
    unsaved = getattr(model, "_keys_to_ignore_on_save", None) or ()
    renamed = {key: own[key] for key in unsaved if key in own}
    joining: dict[str, Any] = {}  # by the tensor that it makes, a rule with that tensor's parts
    for key in sorted(state, key=loading.dot_natural_key):
        name, pattern = loading.rename_source_key(key, renamings, converters)
        if name not in own:
            renamed[key] = state[key]
        elif pattern is None:
            renamed[name] = state[key]
        else:
            joining.setdefault(name, copy.deepcopy(by_pattern[pattern]))
            joining[name].add_tensor(name, key, pattern, state[key])
    for name, rule in joining.items():
        for key, value in rule.convert(name, model=model, config=model.config).items():
            renamed[key] = value[0] if isinstance(value, list) else value
    return renamed


def _read_file(path: Path) -> Any:
    if path.suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    return torch.load(path, map_location="cpu", weights_only=True)
