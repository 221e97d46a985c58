"""A copy of a checkpoint's own entry, in a form that `torch.distributed.checkpoint` keeps.

That tool keeps only `state` and `param_groups`, and takes containers apart. So the copy always has
the same two parts: an outline, as bytes, and one vector with the values of the tensors.
"""

import io
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .. import _legacy
from .._support.arrays import working_dtype
from .._support.torch_private import tree_leaves, tree_map_only

Entry: TypeAlias = dict[str, Any]
Copy: TypeAlias = tuple[bytes, Tensor]


def packed(entry: Entry, param: Tensor) -> tuple[Entry, Copy]:
    """The entry and its copy. They share the vector, so that `torch.save` writes it once.

    The vector takes the tensors that have the device and the working dtype of `param`.
    """
    # It is never empty, as the tool reads the device from it.
    pieces = [torch.zeros(1, dtype=working_dtype(param), device=param.device)]

    def shape_or_values(tensor: Tensor) -> torch.Size | Tensor:
        is_plain = type(tensor) is Tensor and tensor.layout == torch.strided
        if not is_plain or (tensor.dtype, tensor.device) != (pieces[0].dtype, param.device):
            return tensor
        pieces.append(tensor.detach().flatten())
        return tensor.shape

    outline = tree_map_only(Tensor, shape_or_values, entry)
    values, file = torch.cat(pieces), io.BytesIO()
    torch.save(tree_map_only(Tensor, Tensor.cpu, outline, _is_shape), file)
    return _filled(outline, values), (file.getvalue(), values)


def unpacked(copy: tuple[Any, ...]) -> Entry:
    outline, *values = copy
    if _legacy.is_plain_entry(copy):
        return outline
    return _filled(torch.load(io.BytesIO(outline)), *values)


def _filled(outline: Entry, values: Tensor) -> Entry:
    """`outline` with the next piece of `values` in the place of each shape."""
    shapes = filter(_is_shape, tree_leaves(outline, is_leaf=_is_shape))
    pieces = iter(values[1:].split([shape.numel() for shape in shapes]))
    return tree_map_only(torch.Size, lambda shape: next(pieces).view(shape), outline, _is_shape)


def _is_shape(value: object) -> bool:
    return isinstance(value, torch.Size)
