"""The rows that some layers' matrices multiply on a batch, without the padding."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from .._support.arrays import working_dtype
from .._support.torch_modes import without_autocast
from .layers import channel_dim, indices, rows_of
from .padding import Padding, Real

_ROWS_PER_COLUMN = 256  # over all batches; more would hardly change a fit


def show_rows(
    model: nn.Module,
    padding: Padding,
    number: int,
    names: Iterable[str],
    use: Callable[[str, Tensor], None],
) -> None:
    """Run a batch, and give `use` each named layer's rows. Every copy of a model draws the same."""

    def show(name: str, inputs: Tensor, real: Real) -> None:
        layer = model.get_submodule(name)
        rows, places = rows_of(layer, inputs)
        width = math.prod(rows.shape[len(places) :])
        chosen = _real_rows(layer, inputs, real, places)
        most = math.ceil(_ROWS_PER_COLUMN * width / len(padding.runner.batches))
        if len(chosen) > most:
            generator = torch.Generator().manual_seed(number)
            order = torch.randperm(len(chosen), generator=generator, device="cpu")
            chosen = chosen[order[:most].sort().values]
        sample = rows[torch.unravel_index(chosen, places)].reshape(len(chosen), width)
        with without_autocast(sample.device):
            use(name, sample.to(working_dtype(sample)))

    padding.outputs(model, number, names, show)


def _real_rows(layer: nn.Module, inputs: Tensor, real: Real, places: tuple[int, ...]) -> Tensor:
    """A convolution that changes the length has no row for each token, so all of its rows count."""
    if real is not None:
        by_place = real.expand_as(inputs).select(channel_dim(layer), 0)
        if by_place.shape == places:
            return by_place.flatten().nonzero()[:, 0]
    return indices(math.prod(places))
