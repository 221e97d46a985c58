"""Cutting units out of a model."""

from collections.abc import Mapping

from torch import Tensor, nn

from .copies import own_copy
from .groups import Group, Kept, stays
from .resizing import resize


def cut(
    model: nn.Module, groups: list[Group], kept: Kept, fitted: Mapping[str, Tensor] | None = None
) -> nn.Module:
    """An own copy with only the kept units of these groups."""
    tensors = cut_tensors(model, groups, kept, fitted)
    small = own_copy(model, model, blank=tensors)
    resize(small, tensors)
    return small


def cut_tensors(
    model: nn.Module, groups: list[Group], kept: Kept, fitted: Mapping[str, Tensor] | None = None
) -> dict[str, Tensor]:
    """By key, what is left of each tensor that the groups cut.

    `fitted` has tensors to take in place of the model's. Their inputs are cut already.
    """
    masks: dict[tuple[str, int], Tensor] = {}
    for group in groups:
        for part in group.slices:
            place = part.key, part.dim
            masks[place] = stays(part.units, kept[group.name]) & masks.get(place, True)
    tensors = dict(fitted or {})
    for (key, dim), mask in masks.items():
        owner, _, name = key.rpartition(".")
        old = tensors[key] if key in tensors else getattr(model.get_submodule(owner), name).detach()
        if old.shape[dim] == len(mask):
            tensors[key] = old.index_select(dim, mask.nonzero()[:, 0].to(old.device))
    return tensors
