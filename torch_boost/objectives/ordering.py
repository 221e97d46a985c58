"""Each row's entries from the largest to the least. Equal ones keep their order."""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, working_dtype
from .._support.memory import require_memory
from .._support.torch_modes import is_eager, is_free_to_read, outside_inference_mode
from .sparse_rows import Entries

_PADDING_ALLOWED, _PADDING_FACTOR = 2**20, 8  # entries, and times the sparse matrix's own
_BYTES_PER_PADDED_ENTRY = 64  # with autograd's intermediate results
_KEY_BITS = 32  # of a float32, and of a column's number


def descending_order(matrix: Tensor) -> Tensor:
    with outside_inference_mode():
        values = matrix.detach().to(working_dtype(matrix))
        if is_free_to_read(values) and values.dtype == torch.float32:
            bits = values.numpy().view(np.int32)
            if bits.min(initial=0) == 0:  # floats with no sign are ordered like their bits
                return _order_of_integers(bits)
        return values.argsort(dim=-1, descending=True, stable=True)


def _order_of_integers(bits: Array) -> Tensor:
    """NumPy sorts five times as fast as torch, if each value carries its column with it."""
    order = torch.empty(bits.shape, dtype=torch.int64, device="cpu")
    keys = np.multiply(bits, -(2**_KEY_BITS), dtype=np.int64, out=order.numpy())
    keys += np.arange(bits.shape[-1])
    keys.sort()
    keys &= 2**_KEY_BITS - 1
    return order


def is_ragged(entries: Entries) -> bool:
    """Whether a few long rows would make the padded matrix far larger than the sparse one."""
    padded_size = entries.height * entries.longest_row()
    return padded_size > _PADDING_ALLOWED + _PADDING_FACTOR * len(entries.values)


def padded_order(entries: Entries, width: int) -> tuple[Tensor, Tensor]:
    """Where each sparse row's entries are stored, largest first, and their columns.

    Short rows are filled up to `width` with the place after the last entry.
    """
    if is_eager():
        size = _BYTES_PER_PADDED_ENTRY * entries.height * width
        require_memory(size, "differentiating this matrix", "use minibatches")
    with outside_inference_mode():
        starts = entries.starts()[:, None]
        unsorted = starts[:-1] + torch.arange(width, device=starts.device)
        unsorted = torch.where(unsorted < starts[1:], unsorted, starts[-1])
        values = with_a_zero(entries.values.detach())[unsorted]
        places = unsorted.gather(1, descending_order(values))
        return places, with_a_zero(entries.columns)[places]


def with_a_zero(vector: Tensor) -> Tensor:
    return torch.cat([vector, vector.new_zeros(1)])
