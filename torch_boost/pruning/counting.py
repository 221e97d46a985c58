"""The multiplications of one pass, from the operators that run.

Matrix products and convolutions count, as in `torch.utils.flop_counter`. A batched product counts
only if one factor is a weight, so attention's products of queries, keys and values do not.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._support.torch_private import OperatorWatcher, tree_leaves
from .layers import named_tensors
from .running import Runner

# Where an operator's two factors begin among its arguments.
_BATCHED = {"aten.bmm": 0, "aten.baddbmm": 1}
_PRODUCTS = {
    **dict.fromkeys(["aten.mm", "aten._int_mm", "aten._scaled_mm"], 0),
    **dict.fromkeys(["aten._grouped_mm", "transformers.grouped_mm_fallback"], 0),  # fused experts
    "aten.addmm": 1,
    **_BATCHED,
}
_CONVOLUTIONS = ("aten.convolution", "aten._convolution")
_BILINEAR = "aten._trilinear"


class Count(NamedTuple):
    """The total, and its parts by the name of the parameter or group that they shrink with.

    Attributes:
        unknown: the operators whose work is not known.
        used: the parameters and buffers that any operator has read.
    """

    total: int
    parts: dict[str, float]
    unknown: Collection[str] = ()
    used: Collection[str] = ()

    @property
    def rest(self) -> int:
        return round(self.total - sum(self.parts.values()))


def count_multiplications(model: nn.Module, runner: Runner) -> Count:
    """On the first batch. `model` is run, so it should be a copy for this alone."""
    with _unfused_recurrent_layers(), _Counter(model) as counter:
        runner.outputs(model, 0)
    return Count(counter.total, dict(counter.by_weight), counter.unknown, counter.used)


class _Counter(OperatorWatcher):
    """A *weight* is a parameter, or what is made of some alone, such as a cast or a slice."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.total = 0
        self.by_weight: dict[str, float] = defaultdict(float)
        self.unknown: set[str] = set()
        self.used: set[str] = set()
        self._names = {id(tensor): name for name, tensor in named_tensors(model).items()}
        self._made_of = WeakIdKeyDictionary()  # for a weight, its parameters' names and sizes
        for name, param in model.named_parameters():
            self._made_of[param] = {name: param.numel()}

    def after_operator(self, name: str, args: tuple[Any, ...], result: Any) -> None:
        self.used.update(
            self._names[key] for key in map(id, tree_leaves(args)) if key in self._names
        )
        if name in _PRODUCTS:
            left, right = args[_PRODUCTS[name] :][:2]
            weight = right if right in self._made_of else left  # a layer's comes second
            if name not in _BATCHED or weight in self._made_of:
                self._add(result.numel() * left.shape[-1], weight)
        elif name in _CONVOLUTIONS:
            inputs, weight, is_transposed = args[0], args[1], args[6]
            places = inputs if is_transposed else result
            self._add(places.numel() * math.prod(weight.shape[1:]), weight)
        elif name == _BILINEAR:
            self._add(result.numel() * math.prod(args[1].shape[1:]), args[1])
        else:
            self._follow(name, tree_leaves(args), tree_leaves(result))

    def _add(self, count: int, weight: Tensor) -> None:
        self.total += count
        sizes = self._sources([weight])
        for name, size in sizes.items():
            self.by_weight[name] += count * size / max(sum(sizes.values()), 1)

    def _follow(self, name: str, args: list[Any], results: list[Any]) -> None:
        floats = [each for each in args if isinstance(each, Tensor) and each.is_floating_point()]
        weights = [each for each in floats if each in self._made_of]
        is_lookup = name == "aten.embedding"
        if weights and len(weights) == len(floats) and not is_lookup:
            for result in results:
                if isinstance(result, Tensor):
                    self._made_of[result] = self._sources(weights)
        is_packed = any(isinstance(each, torch.ScriptObject) for each in args)  # quantized weights
        has_matrix = is_packed or any(weight.ndim > 1 for weight in weights)
        if has_matrix and floats and not name.startswith(("aten.", "prim")):
            self.unknown.add(name)

    def _sources(self, tensors: list[Tensor]) -> dict[str, int]:
        tables = (self._made_of.get(tensor, {}) for tensor in tensors)
        return {name: size for table in tables for name, size in table.items()}


@contextmanager
def _unfused_recurrent_layers() -> Iterator[None]:
    """Without these libraries, torch runs them as matrix products."""
    libraries: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
    with ExitStack() as stack:
        for library in libraries:
            stack.callback(setattr, library, "enabled", library.enabled)
            library.enabled = False
        yield
