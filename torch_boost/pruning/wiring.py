"""Which channels feed which, from autograd's record of one pass.

A *port* is the inputs or the outputs of a layer or a rider. In the pass, each such output is
replaced by a stand-in that has no history. So the record only leads from an input port back to
the nearest other ports, and following it takes no longer in a deep model.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge, saved_tensors_hooks

from .copies import working_copy
from .layers import channel_dim, indices, is_cuttable, is_rider, own_tensors
from .running import Runner, hookable_modules, summary_of

_LIVE_RANGE = (0.1, 0.9)  # of a stand-in; no usual activation is flat there
_LIVE_VALUE = 0.7  # of all that a backward pass reads


class Port(NamedTuple):
    module: str
    is_input: bool


class StaysWhole(Exception):
    """Its message is the reason."""


class _Call(NamedTuple):
    """A tensor that passed a port, without its values."""

    port: Port
    edge: GradientEdge
    shape: torch.Size
    dim: int
    dtype: torch.dtype
    device: torch.device

    def marks(self, is_marked: Tensor) -> Tensor:
        """A gradient of NaN, which neither a zero weight nor an underflow can hide."""
        marks = is_marked.float().masked_fill(is_marked, torch.nan).to(self.device, self.dtype)
        later_dims = len(self.shape) - 1 - self.dim
        return marks.view(-1, *[1] * later_dims).expand(self.shape).contiguous()

    def marked(self, gradient: Tensor) -> Tensor:
        return gradient.sum_to_size(*self._channels_alone()).flatten().isnan().cpu()

    def _channels_alone(self) -> list[int]:
        return [size if dim == self.dim else 1 for dim, size in enumerate(self.shape)]


class Wiring:
    """Of the first batch.

    Attributes:
        widths: of all the ports, in the order of their first calls.
        sources: for each input port, the nearest ports behind it.
        returned: the nearest ports behind the model's outputs.
        unfollowed: the layers that were called with autograd turned off.
        holders: by a tensor's id, how many modules have it.
    """

    def __init__(self, template: nn.Module, runner: Runner) -> None:
        self.modules: dict[str, Any] = hookable_modules(template)
        self.holders = Counter(id(t) for m in template.modules() for t in own_tensors(m).values())
        self.widths: dict[Port, int] = {}
        self.unfollowed: list[str] = []
        self._calls: dict[Port, list[_Call]] = defaultdict(list)
        self._first_at: dict[tuple[Any, int], _Call] = {}  # by autograd's node and its output
        names = [name for name, m in self.modules.items() if is_cuttable(m) or is_rider(m)]
        model = working_copy(template)
        for name in names:
            model.get_submodule(name).register_forward_hook(partial(self._stand_in, name))
        with saved_tensors_hooks(_without_values, lambda make: make()):
            outputs = runner.outputs(model, 0, names, self._note_inputs)

        inputs = [port for port in self.widths if port.is_input]
        self._behind = {port: self._nearest(self._edges(port), port) for port in inputs}
        self.sources = {port: _ports_of(calls) for port, calls in self._behind.items()}
        ends = [get_gradient_edge(each) for each in outputs.floats.values() if each.requires_grad]
        self.returned = _ports_of(self._nearest(ends, None))

    def has_data(self, port: Port) -> bool:
        return any(call.shape.numel() for call in self._calls[port])

    def links(self, port: Port) -> Iterator[tuple[Port, Tensor]]:
        """For this port's sources and then itself, one of its inputs that each channel goes with.

        That is −1 for a channel that feeds none. Each probe finds one of its binary digits.
        """
        numbers = self._partners(port) + 1
        found = {source: 0 * indices(self.widths[source]) for source in self.sources[port]}
        for digit in range(int(numbers.max()).bit_length()):
            for source, is_reached in self._reached(port, numbers // 2**digit % 2 == 1).items():
                found[source] += is_reached * 2**digit
        for each, own in (found | {port: numbers}).items():
            yield each, own.clamp(max=len(numbers)) - 1

    def _partners(self, port: Port) -> Tensor:
        """For each input, the first that shares its sources.

        They lie in equal runs, as a head's do, or repeat, as in a concatenation of two poolings.
        """
        width = self.widths[port]
        places, sizes = indices(width), [size for size in range(1, width) if width % size == 0]
        runs = [places - places % size for size in sizes]
        repeats = [places % (width // size) for size in sizes[1:]]
        for partners in runs + repeats:
            numbers = partners.unique(return_inverse=True)[1]
            if all(self._stands_apart(port, some) for some in (numbers == 0, numbers % 2 == 0)):
                return partners
        return 0 * places

    def _stands_apart(self, port: Port, is_marked: Tensor) -> bool:
        some, rest = self._reached(port, is_marked), self._reached(port, ~is_marked)
        return not any((some[source] & rest[source]).any() for source in some)

    def _reached(self, port: Port, is_marked: Tensor) -> dict[Port, Tensor]:
        """For each source of an input port, which of its channels feed the marked inputs."""
        calls, behind = self._calls[port], self._behind[port]
        ends, starts = ([call.edge for call in each] for each in (calls, behind))
        marks = [call.marks(is_marked) for call in calls]
        try:
            gradients = torch.autograd.grad(ends, starts, marks, retain_graph=True)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise StaysWhole(f"autograd raised {summary_of(error)}") from error
        reached: dict[Port, Tensor] = {}
        for call, gradient in zip(behind, gradients):
            reached[call.port] = call.marked(gradient) | reached.get(call.port, False)
        return reached

    def _note_inputs(self, name: str, inputs: Any) -> None:
        if not torch.is_grad_enabled():
            self.unfollowed.append(name)
        self._note(Port(name, True), inputs)

    def _stand_in(self, name: str, module: nn.Module, args: Any, output: Any) -> Any:
        if not _has_channels(module, output):
            return output  # a subclass that does something else, such as a router
        values = output.detach().nan_to_num().sigmoid_().clamp_(*_LIVE_RANGE)
        stand_in = values.add_(values.new_zeros(()).requires_grad_())
        self._note(Port(name, False), stand_in)
        return stand_in

    def _note(self, port: Port, tensor: Any) -> None:
        module = self.modules[port.module]
        if _has_channels(module, tensor):
            dim = channel_dim(module) % tensor.ndim
            self.widths.setdefault(port, tensor.shape[dim])
            if tensor.requires_grad and torch.is_grad_enabled():
                edge = get_gradient_edge(tensor)
                call = _Call(port, edge, tensor.shape, dim, tensor.dtype, tensor.device)
                self._calls[port].append(call)
                self._first_at.setdefault((edge.node, edge.output_nr), call)

    def _edges(self, port: Port) -> list[GradientEdge]:
        return [call.edge for call in self._calls[port]]

    def _nearest(self, edges: list[GradientEdge], own: Port | None) -> list[_Call]:
        waiting: list[Any] = [(edge.node, edge.output_nr) for edge in edges]
        seen, found = set(), []
        while waiting:
            place = waiting.pop()
            if place[0] is not None and place not in seen:
                seen.add(place)
                call = self._first_at.get(place)
                if call is None or call.port == own:
                    waiting += place[0].next_functions
                else:
                    found.append(call)
        return found


def _ports_of(calls: list[_Call]) -> list[Port]:
    return list(dict.fromkeys(call.port for call in calls))


def _has_channels(module: nn.Module, value: Any) -> bool:
    return isinstance(value, Tensor) and -value.ndim <= channel_dim(module) < value.ndim


def _without_values(saved: Tensor) -> Callable[[], Tensor]:
    """Marks need only the shapes of the floats that autograd saves, which spares their memory."""
    if not saved.is_floating_point() or saved.layout != torch.strided or saved.is_nested:
        return saved.detach().detach
    layout, dtype, device = (saved.shape, saved.stride()), saved.dtype, saved.device
    return lambda: torch.empty_strided(*layout, dtype=dtype, device=device).fill_(_LIVE_VALUE)
