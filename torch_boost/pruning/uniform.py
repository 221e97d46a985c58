"""Equal widths for groups that are alike, and the fields of a Hugging Face config that set them."""

import copy
import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import nn

from .configs import is_config
from .cutting import cut
from .groups import Group
from .layers import indices

_UNSET_WIDTHS = ("n_inner",)  # GPT-2's is None for four times its hidden size
_NO_FIELD = "uniform=True, and no field of the config sets just its width"


class Field(NamedTuple):
    """A number in the config of the submodule `host`, by its path of attributes."""

    host: str
    path: tuple[str, ...]

    def set(self, config: Any, width: int) -> None:
        setattr(functools.reduce(getattr, self.path[:-1], config), self.path[-1], width)


class Alike(NamedTuple):
    """The names of groups that keep one width, and the field that states it, if there is one."""

    names: list[str]
    field: Field | None = None


def sort_alike(model: nn.Module, groups: list[Group]) -> tuple[list[Alike], dict[str, str]]:
    """The sets of them, and why each group that is in none must stay whole."""
    found: list[Alike] = []
    whole: dict[str, str] = {}
    for host in _hosts(model):
        inside = [group for group in groups if not host or group.name.startswith(f"{host}.")]
        found += _set_by_fields(model, host, inside)
        whole |= {group.name: _NO_FIELD for group in inside}

    by_shape = defaultdict(list)
    for group in groups:
        if group.name not in whole:
            by_shape[group.units, group.size].append(group.name)
    found += map(Alike, by_shape.values())
    placed = {name for alike in found for name in alike.names}
    return found, {name: reason for name, reason in whole.items() if name not in placed}


def _hosts(module: nn.Module, name: str = "") -> Iterator[str]:
    """The names of the outermost Hugging Face models."""
    if hasattr(module, "save_pretrained") and is_config(getattr(module, "config", None)):
        yield name
    else:
        for own_name, child in module.named_children():
            yield from _hosts(child, f"{name}.{own_name}".lstrip("."))


def _set_by_fields(model: nn.Module, host: str, groups: list[Group]) -> Iterator[Alike]:
    """A field serves if setting it to 1 builds the very shapes that cutting some groups gives."""
    module: Any = model.get_submodule(host)
    neurons = [group for group in groups if group.size == 1]
    built, full = _built_shapes(module, module.config), _shapes(module)
    for path in _paths(module.config, {group.units for group in neurons}):
        field, config = Field(host, path), copy.deepcopy(module.config)
        field.set(config, 1)
        changes = _built_shapes(module, config).items() - built.items()
        changed = {f"{host}.{key}".lstrip(".") for key, _ in changes}
        members = [group for group in neurons if _weights_of(group) <= changed]
        small = cut(model, members, {group.name: indices(1) for group in members})
        if members and _shapes(small.get_submodule(host)).items() - full.items() == changes:
            yield Alike([group.name for group in members], field)


def _weights_of(group: Group) -> set[str]:
    return {part.key for part in group.slices if part.tensor == "weight"}


def _paths(config: Any, widths: set[int]) -> Iterator[tuple[str, ...]]:
    """The fields that may hold one of these widths, also in the configs within."""
    for name, value in vars(config).items():
        if is_config(value):
            yield from ((name, *path) for path in _paths(value, widths))
        elif name in _UNSET_WIDTHS or (type(value) is int and value in widths):
            yield (name,)


def _built_shapes(module: nn.Module, config: Any) -> dict[str, torch.Size]:
    """Those of a new model of the same class, or none if that refuses the config."""
    try:
        with torch.device("meta"):
            return _shapes(type(module)(copy.deepcopy(config)))
    except Exception:
        return {}


def _shapes(module: nn.Module) -> dict[str, torch.Size]:
    return {key: param.shape for key, param in module.named_parameters(remove_duplicate=False)}
