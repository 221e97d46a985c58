"""For each block, the order in which its units go, and what the model loses at each width."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import Array
from .._support.messages import warn
from .copies import light_copy
from .judging import Judge
from .layers import matrix_of
from .least_squares import Gram, Sums
from .padding import Padding
from .sampling import show_rows
from .starting import not_finite
from .tracing import LayerBlock

# A trial that changes its layer by less than this share of the ridge's estimate has only dropped
# dead or repeated units, and says nothing about the others.
_TELLING = 0.25


class Ranking(NamedTuple):
    """A block's units, the most needed first, and by width the model's estimated error."""

    units: Tensor
    errors: Array

    def best(self, width: int) -> Tensor:
        return self.units[:width].sort().values


def sum_inputs(full: nn.Module, padding: Padding, blocks: list[LayerBlock]) -> dict[str, Sums]:
    """One pass over the batches."""
    sums = {block.name: Sums(matrix_of(full.get_submodule(block.name))) for block in blocks}
    model = light_copy(full)
    for number in padding.runner.fitting:
        show_rows(model, padding, number, sums, lambda name, X: sums[name].add(X))
        broken = [name for name, own in sums.items() if not own.is_finite()]
        if broken:
            raise not_finite(f"the inputs of {broken[0]}", full, padding.runner, number)
    unseen = [name for name, own in sums.items() if own.count == 0]
    if unseen:
        warn(
            f"batches give {unseen} no data, so these are pruned blindly; either they are not "
            "called, or the masks make everything padding (attention_mask is 1 where it is real)"
        )
    return sums


def rank_units(layer: nn.Module, block: LayerBlock, gram: Gram) -> Ranking:
    """By backward elimination. The errors are those of the layer's own outputs."""
    matrix = matrix_of(layer)
    order, losses = gram.explained_variance(matrix).elimination(len(matrix) // block.units)
    return Ranking(torch.from_numpy(order).flip(0), np.append(0, losses.cumsum())[::-1])


def weigh(
    full: nn.Module, block: LayerBlock, gram: Gram, ranking: Ranking, share: float, judge: Judge
) -> Ranking:
    """Cut this block alone to about `share`, and scale its errors to what the model then loses."""
    trial = light_copy(full)
    layer = trial.get_submodule(block.name)
    width = min(max(round(share * block.units), 1), block.units - 1)
    while True:
        weights = gram.refit(layer, block.columns(layer, ranking.best(width)))
        if width == 1 or gram.error(layer, weights) > _TELLING * ranking.errors[width]:
            break
        width //= 2
    weights.write(layer)
    scale = judge.error(trial) / ranking.errors[width] if ranking.errors[width] else 0.0
    return Ranking(ranking.units, scale * ranking.errors)
