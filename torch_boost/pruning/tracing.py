"""Finding a model's blocks, by asking autograd what feeds what.

A *block* is a layer, with the layers whose outputs feed only it, and the riders in between. Its
*units* are the shortest equal runs of that layer's inputs that share no source: neurons, channels,
heads or key-value groups.

In one pass, each layer's output is replaced by a stand-in that depends only on a *leaf*, which has
an entry for each channel. A layer's input then reaches the leaves of what feeds it, and no others.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .copies import light_copy
from .layers import (
    channel_dim,
    indices,
    input_dim,
    is_channel_norm,
    is_cuttable,
    is_rider,
    matrix_of,
    own_tensors,
)
from .running import Runner, hookable_modules, summary_of

_LIVE_RANGE = (0.1, 0.9)  # of a stand-in; no usual activation is flat there
_OUTPUT = "the model's output"
_HOW_IT_IS_TRACED = (
    "The model did run. This pass finds its blocks, by giving each layer's output a gradient "
    "history of its own. So it cannot follow a model that takes gradients itself, or calls "
    "numpy() without detach(); pass a run= that leaves that step out."
)
NO_DATA = "the first batch gives it no data"
_NO_AUTOGRAD = "it runs under no_grad or a reentrant checkpoint, where autograd cannot follow"


class Slices(NamedTuple):
    """A tensor that a block cuts along `dim`, and the unit that each slice belongs to."""

    module: str
    tensor: str
    dim: int
    units: Tensor

    @property
    def key(self) -> str:
        return f"{self.module}.{self.tensor}"


class LayerBlock(NamedTuple):
    """It has its last layer's name. Unit u is that layer's inputs from u·size to (u + 1)·size."""

    name: str
    units: int
    size: int
    slices: list[Slices]

    def inputs(self, units: Tensor) -> Tensor:
        return _runs(units, self.size)

    def columns(self, layer: nn.Module, units: Tensor) -> Tensor:
        """Those of the layer's matrix. A convolution has several for each input."""
        return _runs(units, len(matrix_of(layer)) // self.units)


def _runs(numbers: Tensor, length: int) -> Tensor:
    return (numbers[:, None] * length + indices(length)).flatten()


class Found(NamedTuple):
    """The blocks in the order in which they run, and why each of some others must stay whole."""

    blocks: list[LayerBlock]
    whole: dict[str, str]

    def without(self, reasons: dict[str, str]) -> "Found":
        return Found([b for b in self.blocks if b.name not in reasons], self.whole | reasons)


@torch.inference_mode(False)
@torch.enable_grad()
def trace(full: nn.Module, runner: Runner) -> Found:
    with torch.autograd.set_detect_anomaly(False):  # it would stop at the marks, which are NaN
        try:
            graph = _Graph(light_copy(full), runner)
        except RuntimeError as error:
            error.add_note(_HOW_IT_IS_TRACED)
            raise
        return _blocks_of(graph)


def _blocks_of(graph: "_Graph") -> Found:
    readers = Counter(source for sources in graph.sources.values() for source in sources)
    unfollowed = [name for name in graph.unfollowed if not graph.sources[name]]
    found = Found([], dict.fromkeys(unfollowed, _NO_AUTOGRAD))
    for name in graph.inputs:
        feeding = [source for source in graph.sources[name] if is_cuttable(graph.modules[source])]
        if feeding and name not in feeding and all(readers[source] == 1 for source in feeding):
            try:
                found.blocks.append(_block(graph, name))
            except _StaysWhole as reason:
                found.whole[name] = str(reason)
    return found


class _StaysWhole(Exception):
    pass


class _Graph:
    """Autograd's record of the first batch. It leaves its hooks on `model`.

    Attributes:
        inputs: for each layer, what it was called with.
        unfollowed: the layers that were called with autograd turned off.
        sources: for each layer, and for the model's output, the modules whose leaves it reaches.
    """

    def __init__(self, model: nn.Module, runner: Runner) -> None:
        self.modules: dict[str, Any] = hookable_modules(model)
        self.holders = Counter(id(t) for m in model.modules() for t in own_tensors(m).values())
        self.leaves: dict[str, Tensor] = {}
        self.unfollowed: list[str] = []
        self.inputs: dict[str, list[Tensor]] = defaultdict(list)
        for name, module in self.modules.items():
            if is_cuttable(module) or is_rider(module):
                module.register_forward_hook(partial(self._stand_in, name))
        layers = [name for name, module in self.modules.items() if is_cuttable(module)]
        outputs = runner.outputs(model, 0, layers, self._note)
        ends = {**self.inputs, _OUTPUT: list(outputs.floats.values())}
        self.sources = {name: self._leaves_behind(tensors) for name, tensors in ends.items()}

    def reached(self, name: str, is_marked: Tensor) -> dict[str, Tensor]:
        """For each source of a layer, which of its channels feed the marked inputs.

        The mark is a gradient of NaN, which neither a zero weight nor an underflow can hide.
        """
        inputs = [x for x in self.inputs[name] if x.requires_grad]
        marks = _along(
            is_marked.float().masked_fill(is_marked, torch.nan), self.modules[name], inputs[0]
        )
        leaves = [self.leaves[source] for source in self.sources[name]]
        marked = [marks.expand_as(x).contiguous() for x in inputs]
        try:
            gradients = torch.autograd.grad(inputs, leaves, marked, retain_graph=True)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise _StaysWhole(f"autograd raised {summary_of(error)}") from error
        return {source: g.isnan().cpu() for source, g in zip(self.sources[name], gradients)}

    def _note(self, name: str, inputs: Tensor) -> None:
        self.inputs[name].append(inputs)
        if not torch.is_grad_enabled():
            self.unfollowed.append(name)

    def _stand_in(self, name: str, module: nn.Module, args: Any, output: Any) -> Any:
        if not isinstance(output, Tensor) or output.ndim <= channel_dim(module):
            return output  # a subclass that does something else, such as a router
        if name not in self.leaves:
            width = output.shape[channel_dim(module)]
            self.leaves[name] = torch.zeros(width, device=output.device).requires_grad_()
        values = output.detach().nan_to_num().sigmoid().clamp(*_LIVE_RANGE)
        stand_in = values + _along(self.leaves[name], module, output)
        if is_cuttable(module):
            return stand_in
        # A rider lets the gradient through. Some norms end in a ReLU, which would stop it.
        through = args[0].to(output.dtype) if is_channel_norm(module) and args else output
        return stand_in + 0 * through

    def _leaves_behind(self, tensors: Iterable[Tensor]) -> list[str]:
        waiting: list[Any] = [tensor.grad_fn for tensor in tensors]
        seen = {None}
        while waiting:
            node = waiting.pop()
            if node not in seen:
                seen.add(node)
                waiting += [earlier for earlier, _ in node.next_functions]
        ends = {id(getattr(node, "variable", None)) for node in seen}
        return [name for name, leaf in self.leaves.items() if id(leaf) in ends]


def _along(vector: Tensor, module: nn.Module, tensor: Tensor) -> Tensor:
    """`vector`, made to broadcast along the channels of the module's input or output."""
    later_dims = tensor.ndim - 1 - channel_dim(module) % tensor.ndim
    return vector.to(tensor.device, tensor.dtype).view(-1, *[1] * later_dims)


def _block(graph: _Graph, name: str) -> LayerBlock:
    if not any(x.numel() for x in graph.inputs[name]):
        raise _StaysWhole(NO_DATA)
    layer = graph.modules[name]
    width = layer.weight.shape[input_dim(layer)]
    size = _unit_size(graph, name, width)
    count = width // size
    units = indices(width) // size
    slices = [Slices(name, "weight", input_dim(layer), units)]
    for source, owners in _owners(graph, name, units).items():
        if (owners.bincount(minlength=count) * count != len(owners)).any():
            raise _StaysWhole(f"its units do not share the channels of {source} evenly")
        module = graph.modules[source]
        for key, tensor in own_tensors(module).items():
            dim = 1 - input_dim(module) if is_cuttable(module) and key == "weight" else 0
            if tensor.ndim and tensor.shape[dim] == len(owners):
                slices.append(Slices(source, key, dim, owners))
    for member in [name, *graph.sources[name]]:
        _require_plain_weights(graph, member)
    return LayerBlock(name, count, size, slices)


def _unit_size(graph: _Graph, name: str, width: int) -> int:
    """The shortest first run of the inputs that shares no source channel with the rest."""
    for size in range(1, width):
        if width % size == 0:
            is_first = indices(width) < size
            first, rest = graph.reached(name, is_first), graph.reached(name, ~is_first)
            if not any((first[source] & rest[source]).any() for source in first):
                return size
    raise _StaysWhole("all its inputs are linked, as by a layer norm or a single key-value head")


def _owners(graph: _Graph, name: str, units: Tensor) -> dict[str, Tensor]:
    """For each source, the unit that each channel feeds. Each probe finds one binary digit."""
    owners = {each: 0 * indices(len(graph.leaves[each])) for each in graph.sources[name]}
    for digit in range(int(units.max()).bit_length()):
        has_digit = units // 2**digit % 2 == 1
        for source, is_reached in graph.reached(name, has_digit).items():
            owners[source] += is_reached * 2**digit
    return owners


def _require_plain_weights(graph: _Graph, name: str) -> None:
    module = graph.modules[name]
    weight = own_tensors(module).get("weight")
    if is_cuttable(module) and (weight is None or not weight.is_floating_point()):
        raise _StaysWhole(f"the weight of {name} is quantized, or computed from others")
    if any(graph.holders[id(tensor)] > 1 for tensor in own_tensors(module).values()):
        raise _StaysWhole(f"{name} shares its weights with another module")
