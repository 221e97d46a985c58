"""What a model costs, as a function of how many units each block keeps."""

import numpy as np
from torch import nn

from .._support.arrays import Array
from .checking import every_other_unit
from .counting import Count, count_multiplications
from .cutting import cut
from .running import Runner
from .tracing import LayerBlock

KINDS = ("multiplications", "parameters")


def measured_cost(model: nn.Module, runner: Runner, kind: str) -> Count:
    if kind == "multiplications":
        return count_multiplications(model, runner)
    sizes = {name: param.numel() for name, param in model.named_parameters()}
    return Count(sum(sizes.values()), dict(sizes))


def with_parts_of_blocks(
    count: Count, full: nn.Module, runner: Runner, blocks: list[LayerBlock]
) -> Count:
    """A product that has no weight, such as a graph's `adjacency @ hidden`, may shrink too."""
    kept = every_other_unit(blocks)

    def saved_by(some: list[LayerBlock]) -> int:
        return count.rest - count_multiplications(cut(full, some, kept), runner).rest

    if not count.rest or not saved_by(blocks):
        return count
    parts = {b.name: max(saved_by([b]), 0) / (1 - len(kept[b.name]) / b.units) for b in blocks}
    return count._replace(parts=count.parts | parts)


class Costs:
    """Each part of the count, times the shares of the one or two blocks that cut it.

    Attributes:
        units: how many each block has. Every `widths` is in that order.
        full: the cost of the whole model.
    """

    def __init__(self, count: Count, blocks: list[LayerBlock]) -> None:
        costs = {**count.parts, "what no cut changes": count.rest}
        cutters: dict[str, list[int]] = {key: [] for key in costs}
        for number, block in enumerate(blocks):
            for key in (block.name, *(part.key for part in block.slices)):
                cutters.get(key, []).append(number)
        no_block = len(blocks)  # whose share is always 1
        pairs = [[*numbers, no_block, no_block][:2] for numbers in cutters.values()]
        self._first, self._second = np.array(pairs).T
        self._costs = np.array(list(costs.values()), float)
        self.units = np.array([block.units for block in blocks], int)
        self.full = count.total

    def of(self, widths: Array) -> int:
        shares = np.append(widths / self.units, 1)
        return round(self._costs @ (shares[self._first] * shares[self._second]))

    def per_unit(self, widths: Array) -> Array:
        """What one more unit would cost in each block."""
        shares = np.append(widths / self.units, 1)
        slopes = np.bincount(self._first, self._costs * shares[self._second], len(shares))
        slopes += np.bincount(self._second, self._costs * shares[self._first], len(shares))
        return slopes[:-1] / self.units
