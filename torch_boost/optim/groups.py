"""Parameter groups: their settings, and their parameters as rows for the constraint."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from .._support.distributed import is_sharded
from .._support.inputs import number
from .._support.messages import warn
from ..constraints import Box
from ..constraints.base import check_constraint

Group = dict[str, Any]
Member = tuple[Group, Tensor]  # a parameter, after the settings that apply to it

_BELOW_ZERO = -1e-6  # a solver may put a bound of 0 a little lower
_LEAST_LR = -1e-8  # a schedule that ends at 0 may round to just below it
_KERNEL_DIMS = 4  # a tensor of this many dimensions is taken for a convolution's weight


def members(groups: list[Group]) -> Iterator[Member]:
    return ((group, param) for group in groups for param in group["params"])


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


def warn_of_mistakes(new: list[Member]) -> None:
    """Warn of what is allowed for new constrained parameters, but seldom meant."""
    for (group, param), following in zip_longest(new, [param for _, param in new[1:]]):
        constraint, width = group["constraint"], as_rows(group, param).shape[-1]
        reaches_below_0 = constraint.extent(width).lowest < _BELOW_ZERO
        if reaches_below_0 and is_boosted(group):
            warn("constraint reaches below 0, where boosting has no guarantee")
        is_column = group.get("dim", -1) == -1 and width == 1 and param.numel() > 1
        if is_column and not isinstance(constraint, Box):
            warn(
                f"the constraint applies along the last dim of a parameter of shape "
                f"{tuple(param.shape)}, so to each entry alone; pass dim=0 or dim=None"
            )
        has_bias = param.ndim > 1 and following is not None and following.shape == param.shape[:1]
        is_shaped_like_a_layer = has_bias or param.ndim >= _KERNEL_DIMS
        if is_shaped_like_a_layer and not reaches_below_0 and looks_like_weights([param]):
            warn(
                "params has what looks like a layer's weight and bias, which the constraint will "
                "project too. Pass only the selection's parameters; the rest go in "
                "AutoBoost(others=...)"
            )


def check_member(group: Group, param: Tensor) -> None:
    """Refuse a constraint that cannot apply to the parameter."""
    if group.get("lr") is not None and number(group["lr"], "lr") < _LEAST_LR:
        number(group["lr"], "lr", at_least=0)  # raises, in the usual words
    if not is_constrained(group):
        return
    constraint, dim = check_constraint(group["constraint"]), group.get("dim", -1)
    if is_sharded(param):
        raise ValueError(
            "a constrained parameter is sharded (FSDP, DTensor or ZeRO), and a projection needs "
            "the whole vector. Keep it replicated with fully_shard's ignored_params, and call "
            "opt.attach(model) or pass the sharded weights as others=, so that its gradient is "
            "averaged over their ranks"
        )
    if not param.is_floating_point() or param.ndim == 0:
        raise ValueError(
            "a constrained parameter must be a floating-point tensor with at least one "
            f"dimension, got {param.dtype} of shape {tuple(param.shape)}"
        )
    if dim is not None and not (isinstance(dim, int) and -param.ndim <= dim < param.ndim):
        raise ValueError(
            f"dim must be None or a dimension of the parameter, whose shape is "
            f"{tuple(param.shape)}; got {dim!r}"
        )
    constraint.check_size(param.numel() if dim is None else param.shape[dim], "the parameter")
