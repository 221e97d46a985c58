"""A sparse matrix as plain tensors, which torch's tools can carry, and products with either."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.arrays import Array, like
from .._support.indexing import entries_at, sum_by_label
from .._support.torch_private import untraced


class Entries(NamedTuple):
    """In row-major order."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    height: int

    @staticmethod
    @untraced
    def of(matrix: Tensor) -> "Entries":
        """None of its tensors is a view of the sparse one, which a graph would refuse."""
        matrix = matrix.coalesce()
        rows, columns = matrix.indices()
        values = matrix.values().clone() if matrix.requires_grad else matrix.values().detach()
        return Entries(rows.detach(), columns.detach(), values, matrix.shape[0])

    def like(self, x: Tensor) -> "Entries":
        rows, columns = self.rows.to(x.device), self.columns.to(x.device)
        return Entries(rows, columns, like(self.values, x), self.height)

    def take(self, batch: Array | Tensor) -> "Entries":
        """These rows. torch's own `index_select` has no gradient for a sparse matrix."""
        wanted = torch.as_tensor(batch, device=self.rows.device).contiguous()
        begins = torch.searchsorted(self.rows, wanted)
        lengths = torch.searchsorted(self.rows, wanted, right=True) - begins
        rows = torch.repeat_interleave(lengths)
        shifts = begins - (lengths.cumsum(0) - lengths)
        places = torch.arange(rows.shape[0], device=rows.device) + shifts[rows]
        return Entries(rows, self.columns[places], self.values[places], wanted.shape[0])

    def starts(self) -> Tensor:
        """Where each row's entries begin, and last where they all end."""
        return torch.searchsorted(self.rows, torch.arange(self.height + 1, device=self.rows.device))

    def longest_row(self) -> int:
        return max(1, int(self.starts().diff().max()))


def sparse_matrix(positions: Array | Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    positions = torch.as_tensor(positions, dtype=torch.int64, device=values.device)
    return torch.sparse_coo_tensor(
        positions, values, shape, check_invariants=False, device=values.device
    ).coalesce()


def dense(matrix: Tensor | Entries, width: int) -> Tensor:
    if not isinstance(matrix, Entries):
        return matrix
    zeros = matrix.values.new_zeros(matrix.height, width)
    return zeros.index_put((matrix.rows, matrix.columns), matrix.values)


def row_sums(matrix: Tensor | Entries) -> Tensor:
    if not isinstance(matrix, Entries):
        return matrix.sum(-1)
    return sum_by_label(matrix.values, matrix.rows, matrix.height)


def times(matrix: Tensor | Entries, x: Tensor) -> Tensor:
    """matrix·x along x's last dimension, differentiable twice also when the matrix is sparse."""
    if isinstance(matrix, Entries):
        products = entries_at(x, matrix.columns) * matrix.values
        return sum_by_label(products, matrix.rows, matrix.height)
    return x @ matrix.T if matrix.ndim == 2 else torch.einsum("...ij,...j->...i", matrix, x)
