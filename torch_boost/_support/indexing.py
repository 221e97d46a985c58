"""Indexing that torch's default compiler gets right, for formulas that may be compiled.

On several CPU threads it can write out of bounds for `index_add`, which is also the gradient of
`index_select` and of `tensor[positions]`: https://github.com/pytorch/pytorch/pull/191861. It leaves
`scatter_add`, the gradient of `gather`, to torch's own kernel.
"""

import torch
from torch import Tensor


def entries_at(data: Tensor, positions: Tensor, axis: int = -1) -> Tensor:
    """`data.index_select(axis, positions)`, for the last axis or the one before."""
    if not torch.compiler.is_compiling():  # eagerly, this is quicker
        return data.index_select(data.ndim + axis, positions)
    shape = list(data.shape)
    shape[axis] = -1
    along_axis = positions if axis == -1 else positions.unsqueeze(-1)
    return data.gather(axis, along_axis.expand(shape))


def sum_by_label(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Along the last axis, the sum of the values that have each label from 0 to count − 1."""
    zeros = values.new_zeros(*values.shape[:-1], count)
    return zeros.scatter_add(-1, labels.expand_as(values), values)


def one_of_each_row(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix[..., i, columns[i]] for each row i."""
    return matrix.gather(-1, columns.unsqueeze(-1).expand_as(matrix[..., :1])).squeeze(-1)


def diagonal_of(matrix: Tensor) -> Tensor:
    """A copy: a compiled backward pass may overwrite a matrix while it still needs a view of it."""
    return one_of_each_row(matrix, torch.arange(matrix.shape[-1], device=matrix.device))
