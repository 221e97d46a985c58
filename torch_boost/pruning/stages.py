"""Where a model's pass can be split into stages.

A stage ends where a module returns, if nothing else that layers have computed is used afterwards.
A model that has no such place is one stage.
"""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._support.arrays import working_dtype
from .._support.torch_private import OperatorWatcher, tree_leaves
from .copies import light_copy
from .layers import is_cuttable, size_of
from .running import Runner, hookable_modules

_LEAST_ROOM = 2**28  # bytes, for what a stage returns on all batches; or the model's size, if more


class ModelStage(NamedTuple):
    """The readers that it calls, and the module that ends it, which the last stage has not.

    Attributes:
        size: about the bytes that it hands on for a batch, or that the model's outputs take.
    """

    readers: list[str]
    end: str | None
    size: int


class Chain(NamedTuple):
    """`skipped` has the modules that need not run again, once their stage is over."""

    stages: list[ModelStage]
    skipped: set[str]

    def until_last_reader(self) -> list[ModelStage]:
        return self.stages if self.stages[-1].readers else self.stages[:-1]

    def readers(self) -> list[str]:
        return [name for stage in self.stages for name in stage.readers]

    def joined(self) -> "Chain":
        return Chain([ModelStage(self.readers(), None, self.stages[-1].size)], set())


def find_chain(full: nn.Module, runner: Runner, readers: list[str]) -> Chain:
    """Between each two readers, and around them all, the place where the least is handed on."""
    model = light_copy(full)
    with _Timeline(model) as timeline:
        outputs = runner.outputs(model, 0)
    timeline.use(list(outputs.floats.values()))

    room = max(_LEAST_ROOM, size_of(full))
    times = {name: timeline.layers[name].first for name in readers}
    in_order = sorted(readers, key=times.__getitem__)
    starts = [times[name] for name in in_order]
    by_gap: dict[int, _Return] = {}  # by the number of readers before it
    for call in timeline.handovers():
        gap = int(np.searchsorted(starts, call.time))
        fits = call.size * len(runner.batches) <= room
        if fits and call.size <= by_gap.get(gap, call).size:
            by_gap[gap] = call

    stages, first = [], 0
    for gap, call in by_gap.items():
        stages.append(ModelStage(in_order[first:gap], call.name, call.size))
        first = gap
    size = sum(each.numel() * working_dtype(each).itemsize for each in outputs.floats.values())
    skipped = timeline.outermost_before({call.name for call in by_gap.values()})
    return Chain([*stages, ModelStage(in_order[first:], None, size)], skipped)


@dataclass(eq=False)
class _Span:
    """From when a tensor is made until its last use, or from a layer's first call to its last."""

    first: int
    last: int


class _Return(NamedTuple):
    """A call of a module, with the spans and the bytes of what it returned."""

    name: str
    called: int
    time: int
    spans: set[_Span]
    size: int


class _Timeline(OperatorWatcher):
    """The lives of all the tensors that come from layers. It leaves its hooks on `model`."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.layers: dict[str, _Span] = {}
        self._now = 0
        self._spans: list[_Span] = []
        self._span_of = WeakIdKeyDictionary()
        self._called: dict[str, int] = {}
        self._returns: list[_Return] = []
        for name, module in hookable_modules(model).items():
            if name:
                module.register_forward_pre_hook(partial(self._on_call, name))
                module.register_forward_hook(partial(self._on_return, name), prepend=True)

    def after_operator(self, name: str, args: tuple[Any, ...], result: Any) -> None:
        if self.use(args):
            self._begin(result)

    def use(self, value: Any) -> bool:
        """Whether any of its tensors comes from a layer."""
        self._now += 1
        spans = self._spans_in(value)
        for span in spans:
            span.last = self._now
        return bool(spans)

    def handovers(self) -> list[_Return]:
        """The calls that return all that is still needed."""
        changes = np.zeros(self._now + 1, int)
        for span in [*self._spans, *self.layers.values()]:
            changes[span.first] += 1
            changes[span.last] -= 1
        alive = changes.cumsum()
        return [
            call
            for call in self._skippable()
            if alive[call.time] == sum(span.last > call.time for span in call.spans)
        ]

    def outermost_before(self, ends: set[str]) -> set[str]:
        """The modules that have returned by one of these, and are in no other that has."""
        finished: list[_Return] = []
        names: set[str] = set()
        for call in self._skippable():
            while finished and finished[-1].called > call.called:
                finished.pop()
            finished.append(call)
            if call.name in ends:
                names.update(each.name for each in finished)
        return names

    def _skippable(self) -> list[_Return]:
        calls = Counter(call.name for call in self._returns)
        return [call for call in self._returns if call.spans and calls[call.name] == 1]

    def _on_call(self, name: str, module: nn.Module, args: Any) -> None:
        self._now += 1
        self._called[name] = self._now
        if is_cuttable(module):
            self.layers.setdefault(name, _Span(self._now, self._now)).last = self._now

    def _on_return(self, name: str, module: nn.Module, args: Any, output: Any) -> None:
        self._now += 1
        if is_cuttable(module):
            self._begin(output)
        size = sum(tensor.numel() * tensor.element_size() for tensor in _tensors_in(output))
        self._returns.append(
            _Return(name, self._called[name], self._now, self._spans_in(output), size)
        )

    def _begin(self, value: Any) -> None:
        for tensor in _tensors_in(value):
            if tensor not in self._span_of:
                self._spans.append(_Span(self._now, self._now))
                self._span_of[tensor] = self._spans[-1]

    def _spans_in(self, value: Any) -> set[_Span]:
        return {self._span_of[each] for each in _tensors_in(value) if each in self._span_of}


def _tensors_in(value: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
