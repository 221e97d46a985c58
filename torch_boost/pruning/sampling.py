"""The rows that a layer's matrix multiplies on a batch, without the padding."""

import math

import torch
from torch import Tensor, nn

from .._support.arrays import working_dtype
from .layers import channel_dim, indices, matrix_of, rows_of
from .padding import Real
from .running import Runner

# Over all batches, whichever is more. Further rows would hardly change a fit.
_ROWS, _ROWS_PER_COLUMN = 2**14, 8


def most_rows(columns: int) -> int:
    return max(_ROWS, _ROWS_PER_COLUMN * columns)


def sampled_rows(
    layer: nn.Module, inputs: Tensor, real: Real, runner: Runner, number: int
) -> Tensor:
    """Every copy of a model draws the same places of a batch."""
    rows, places = rows_of(layer, inputs)
    chosen = _real_rows(layer, inputs, real, places)
    most = math.ceil(most_rows(len(matrix_of(layer))) / len(runner.fitting))
    if len(chosen) > most:
        generator = torch.Generator().manual_seed(number)
        order = torch.randperm(len(chosen), generator=generator, device="cpu")
        chosen = chosen[order[:most].sort().values]
    width = math.prod(rows.shape[len(places) :])
    if len(chosen) < math.prod(places):
        rows = rows[torch.unravel_index(chosen, places)]
    return rows.reshape(len(chosen), width).to(working_dtype(rows))


def _real_rows(layer: nn.Module, inputs: Tensor, real: Real, places: tuple[int, ...]) -> Tensor:
    """A convolution that changes the length has no row for each token, so all of its rows count."""
    if real is not None:
        by_place = real.expand_as(inputs).select(channel_dim(layer), 0)
        if by_place.shape == places:
            return by_place.flatten().nonzero()[:, 0]
    return indices(math.prod(places))
