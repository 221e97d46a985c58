"""Cutting units out of a model."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from .copies import light_copy
from .resizing import resize
from .tracing import LayerBlock

Kept = Mapping[str, Tensor]  # by block, its sorted units


def cut(model: nn.Module, blocks: list[LayerBlock], kept: Kept) -> nn.Module:
    """A light copy with only the kept units of these blocks."""
    small = light_copy(model)
    resize(small, cut_tensors(small, blocks, kept))
    return small


def cut_tensors(model: nn.Module, blocks: list[LayerBlock], kept: Kept) -> dict[str, Tensor]:
    """By key, what is left of each tensor that the blocks cut, in memory of its own."""
    tensors = {}
    for block in blocks:
        for part in block.slices:
            if part.key not in tensors:  # a layer may end one block and begin the next
                tensors[part.key] = getattr(model.get_submodule(part.module), part.tensor).detach()
            old = tensors[part.key]
            staying = torch.isin(part.units, kept[block.name]).nonzero()[:, 0]
            tensors[part.key] = old.index_select(part.dim, staying.to(old.device))
    return tensors
