"""The masks that tell a batch's real items from its padding."""

import torch
from torch import Tensor

from .._support.arrays import ArrayLike, to_numpy
from .._support.inputs import as_tensor, refuse
from .._support.messages import warn
from .._support.shapes import Argument, require_one_batch, sizes
from .._support.torch_modes import is_free_to_read, outside_inference_mode


def read_mask(mask: ArrayLike, name: str, data: Argument, axis: int) -> Tensor | None:
    """Booleans for that axis of `data`, from booleans or from 0 and 1. It is a copy."""
    if mask is None:
        return None
    with outside_inference_mode():
        marks = mask if isinstance(mask, Tensor) else as_tensor(mask, name)
        shape, length = sizes(marks), data.shape[axis]
        if shape[-1:] != (length,):
            raise ValueError(
                f"shape mismatch: {name} has shape {shape}, but {data.name} has shape "
                f"{data.shape}, so it needs {length} entries in its last dimension"
            )
        own = Argument(name, shape, 1)
        require_one_batch(data, own)
        adds_to_a_batch = len(data.leading()) > 0 and len(own.leading()) > len(data.leading())
        if adds_to_a_batch and not torch.compiler.is_compiling():
            warn(
                f"{name} has shape {shape}, with more leading dimensions than {data.name}, of "
                f"shape {data.shape}, so every example may meet every mask; squeeze it"
            )
        if marks.dtype != torch.bool and is_free_to_read(marks):
            values = to_numpy(marks)
            is_other = (values != 0) & (values != 1)
            refuse(is_other, name, "a value other than 0 and 1", "; mark the real items with 1")
        return marks != 0


def zero_padding(data: Tensor, mask: Tensor | None, axis: int = -1) -> Tensor:
    """`data` with 0 in the padding, whatever was there, along its last axis or the one before."""
    if mask is None:
        return data
    mask = mask.to(data.device)
    return torch.where(mask if axis == -1 else mask.unsqueeze(-1), data, 0)


def real_pairs(data: Tensor, served_mask: Tensor | None, mask: Tensor | None) -> Tensor | None:
    """A mask that broadcasts to the matrices `data`, from those of their rows and columns."""
    rows = None if served_mask is None else served_mask.to(data.device).unsqueeze(-1)
    columns = None if mask is None else mask.to(data.device).unsqueeze(-2)
    if rows is None or columns is None:
        return columns if rows is None else rows
    return rows & columns
