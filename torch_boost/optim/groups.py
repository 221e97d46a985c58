"""Parameter groups: their settings, and their parameters as rows for the constraint."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from .._support.distributed import is_sharded

Group = dict[str, Any]
T = TypeVar("T")


def params_of(groups: list[Group]) -> list[Tensor]:
    return [param for group in groups for param in group["params"]]


def constrained_groups(groups: list[Group]) -> list[Group]:
    return [group for group in groups if is_constrained(group)]


def constrained_params(groups: list[Group]) -> list[Tensor]:
    return params_of(constrained_groups(groups))


def by_index(groups: list[Group], values: dict[Tensor, T]) -> dict[int, T]:
    return {i: values[param] for i, param in enumerate(params_of(groups)) if param in values}


def by_param(groups: list[Group], values: dict[int, T]) -> dict[Tensor, T]:
    params = params_of(groups)
    return {params[index]: value for index, value in values.items()}


def is_constrained(group: Group) -> bool:
    return group.get("constraint") is not None


def is_boosted(group: Group) -> bool:
    return is_constrained(group) and group.get("boost", True)


def is_frozen(param: Tensor) -> bool:
    """A plain tensor without requires_grad is not frozen: its `.grad` may be set by hand."""
    return isinstance(param, torch.nn.Parameter) and not param.requires_grad


def as_rows(group: Group, tensor: Tensor) -> Tensor:
    """`tensor` with the group's `dim` last, or flattened if that is None."""
    dim = group.get("dim", -1)
    if dim == -1 or not is_constrained(group):
        return tensor
    return tensor.reshape(-1) if dim is None else tensor.movedim(dim, -1)


def from_rows(group: Group, rows: Tensor, original: Tensor) -> Tensor:
    """The reverse of `as_rows(group, original)`."""
    dim = group.get("dim", -1)
    if dim == -1 or not is_constrained(group):
        return rows
    return rows.reshape(original.shape) if dim is None else rows.movedim(-1, dim)


def looks_like_weights(params: list[Tensor]) -> bool:
    """Whether some parameter has both signs and several dimensions, as a layer's weight has."""
    return any(p.ndim > 1 and not is_sharded(p) and (p < 0).any() and (p > 0).any() for p in params)
