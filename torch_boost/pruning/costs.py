"""What a model costs, as a function of how many units each block keeps."""

import math
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import Array
from .copies import light_copy
from .layers import CONVOLUTIONS, is_cuttable, rows_of
from .running import Runner
from .tracing import LayerBlock

KINDS = ("multiplications", "parameters")
_NEVER_CUT = (nn.MultiheadAttention, nn.RNNBase, nn.RNNCellBase)  # but their matrices count


class Costs:
    """A tensor costs its full cost, times the shares of the one or two blocks that cut it.

    Attributes:
        units: how many each block has. Every `widths` is in that order.
        full: the cost of the whole model.
    """

    def __init__(
        self, model: nn.Module, runner: Runner, blocks: list[LayerBlock], kind: str
    ) -> None:
        uses = _uses(model, runner) if kind == "multiplications" else None
        cutters: dict[str, list[int]] = {key: [] for key, _ in model.named_parameters()}
        for number, block in enumerate(blocks):
            for part in block.slices:
                cutters.get(f"{part.module}.{part.tensor}", []).append(number)
        no_block = len(blocks)  # whose share is always 1
        pairs = [[*numbers, no_block, no_block][:2] for numbers in cutters.values()]
        self._first, self._second = np.array(pairs).T
        counts = {key: param.numel() for key, param in model.named_parameters()}
        self._costs = np.array([n * (1 if uses is None else uses[k]) for k, n in counts.items()])
        self.units = np.array([block.units for block in blocks], int)
        self.full = self.of(self.units)

    def of(self, widths: Array) -> int:
        shares = np.append(widths / self.units, 1)
        return round(self._costs @ (shares[self._first] * shares[self._second]))

    def per_unit(self, widths: Array) -> Array:
        """What one more unit would cost in each block."""
        shares = np.append(widths / self.units, 1)
        slopes = np.bincount(self._first, self._costs * shares[self._second], len(shares))
        slopes += np.bincount(self._second, self._costs * shares[self._first], len(shares))
        return slopes[:-1] / self.units


@torch.no_grad()
def _uses(model: nn.Module, runner: Runner) -> Counter[str]:
    """By key, how often the first batch multiplies with each entry of a weight."""
    model = light_copy(model)
    keys = {id(param): key for key, param in model.named_parameters()}
    uses: Counter[str] = Counter()

    def count(name: str, inputs: Any) -> None:
        module = model.get_submodule(name)
        if isinstance(inputs, nn.utils.rnn.PackedSequence):
            inputs = inputs.data
        for param in module.parameters():
            if param.ndim >= 2 and _is_a_factor(param, module):
                uses[keys[id(param)]] += math.prod(rows_of(module, inputs)[1])

    counted = [
        name
        for name, module in model.named_modules()
        if is_cuttable(module) or isinstance(module, CONVOLUTIONS + _NEVER_CUT)
    ]
    runner.outputs(model, 0, counted, count)
    return uses


def _is_a_factor(param: Tensor, module: Any) -> bool:
    """As opposed to the lengths that weight_norm keeps beside the weight."""
    return isinstance(module, _NEVER_CUT) or param.numel() == module.weight.numel()
