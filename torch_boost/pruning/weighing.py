"""How much the model's error grows with a change of each reader.

It is read off the gradients of the judge's probe on the held-out batches, which are taken a stage
at a time. Only a *sketch* of them is kept: some sums with random signs.
"""

from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._support.arrays import working_dtype
from .._support.torch_modes import without_autocast
from .._support.torch_private import tree_leaves, tree_map_only
from .copies import light_copy
from .judging import Judge, random_signs
from .layers import channel_dim, has_intercept, matrix_of, own_tensors
from .padding import Padding
from .progress import Schedule
from .replay import Pause, Replay
from .stages import Chain, ModelStage

SKETCH = 64  # sums
_NOISE = 0.25  # of the size of a layer's outputs, where no gradient reaches them


class Sensitivity(NamedTuple):
    """Sketches of the gradient G of a reader's outputs, whose inputs have the rows X.

    Attributes:
        squares: of G, for each output. They are exact.
        by_output: Gᵀ, summed over the rows.
        by_input: XᵀG, summed over the outputs, with a last row for the bias.
    """

    squares: Tensor
    by_output: Tensor
    by_input: Tensor

    def is_telling(self) -> bool:
        return all(each.any() and each.isfinite().all() for each in self)


def sensitivities_of(
    full: nn.Module, padding: Padding, judge: Judge, schedule: Schedule, chain: Chain
) -> dict[str, Sensitivity | float]:
    """By reader. One that no gradient reaches, as behind `detach` or `round`, gets a number."""
    with Replay(full, padding, chain) as replay, torch.autograd.set_detect_anomaly(False):
        sketches = _Sketches(replay.model, chain.readers())
        for number in padding.runner.held_out:
            schedule.begin("weighing", schedule.weighing())
            _backward_by_stages(sketches, replay, chain, judge, number)
    found = sketches.found.items()
    return {name: own if own.is_telling() else _by_noise(full, name, judge) for name, own in found}


def _backward_by_stages(
    sketches: "_Sketches", replay: Replay, chain: Chain, judge: Judge, number: int
) -> None:
    """Each stage is run a second time, from the last to the first, for its backward pass."""
    pauses = [Pause(number)]
    for stage in chain.stages[:-1]:
        pauses.append(replay.run(stage, pauses[-1]))
    gradients: list[Tensor | None] = []
    for stage in reversed(chain.stages if chain.stages[0].readers else chain.stages[1:]):
        pause = pauses.pop()
        start = tree_map_only(Tensor, _as_leaf, pause.value)
        with torch.enable_grad(), sketches.watching(stage):
            value = replay.run(stage, pause._replace(value=start)).value
            is_last = stage.end is None
            pairs = judge.probe(value, number) if is_last else [*zip(_floats(value), gradients)]
        gradients = sketches.backward(stage, pairs, _floats(start))


class _Sketches:
    """Running sums for the readers of `model`, whose weights now ask for gradients."""

    def __init__(self, model: nn.Module, readers: list[str]) -> None:
        self._layers: dict[str, Any] = {name: model.get_submodule(name) for name in readers}
        self._generator = torch.Generator().manual_seed(0)
        self.found = {}
        for name, layer in self._layers.items():
            for tensor in _weight_and_bias(layer).values():
                tensor.requires_grad_()
            matrix = matrix_of(layer)
            zeros = partial(matrix.new_zeros, dtype=working_dtype(matrix))
            columns, outputs = matrix.shape
            shapes = outputs, (outputs, SKETCH), (columns + 1, SKETCH)
            self.found[name] = Sensitivity(*map(zeros, shapes))

    def watching(self, stage: ModelStage) -> ExitStack:
        hooks = ExitStack()
        for name in stage.readers:
            register = self._layers[name].register_forward_hook
            hooks.enter_context(register(partial(self._watch, name)))
        return hooks

    def backward(
        self, stage: ModelStage, pairs: list[tuple[Tensor, Tensor | None]], starts: list[Tensor]
    ) -> list[Tensor | None]:
        """From outputs with their gradients, to the gradients of the stage's inputs."""
        weights = {
            (name, key): tensor
            for name in stage.readers
            for key, tensor in _weight_and_bias(self._layers[name]).items()
        }
        gradients = _gradients(pairs, [*weights.values(), *starts])
        found = dict(zip(weights, gradients))
        for name in stage.readers:
            self._add_by_input(name, found.get((name, "weight")), found.get((name, "bias")))
        return gradients[len(weights) :]

    def _watch(self, name: str, layer: nn.Module, args: Any, output: Any) -> Tensor | None:
        if not isinstance(output, Tensor) or not output.requires_grad:
            return None
        output.register_hook(partial(self._add_by_output, name))
        return output.clone()  # a view loses its hook when the model writes into it

    def _add_by_output(self, name: str, gradient: Tensor) -> None:
        """A transposed convolution's matrix has each output once for each entry of its kernel."""
        (squares, by_output, _), dim = self.found[name], channel_dim(self._layers[name])
        rows = gradient.movedim(dim, -1).reshape(-1, gradient.shape[dim]).to(squares.dtype)
        rows = rows[rows.any(1)]  # so that padding does not shift the signs
        repeats = len(squares) // rows.shape[1]
        squares += rows.square().sum(0).repeat_interleave(repeats)
        by_output += self._sketch(rows.T).repeat_interleave(repeats, 0)

    def _add_by_input(self, name: str, of_weight: Tensor | None, of_bias: Tensor | None) -> None:
        if of_weight is not None:
            layer = self._layers[name]
            matrix = matrix_of(layer, of_weight)
            last = of_bias if of_bias is not None and has_intercept(layer) else 0 * matrix[0]
            self.found[name].by_input.add_(self._sketch(torch.cat([matrix, last[None]])))

    def _sketch(self, matrix: Tensor) -> Tensor:
        matrix = matrix.to(working_dtype(matrix))
        signs = random_signs((matrix.shape[1], SKETCH), self._generator).to(matrix)
        with without_autocast(matrix.device):
            return matrix @ signs / SKETCH**0.5


def _weight_and_bias(layer: nn.Module) -> dict[str, Tensor]:
    return {key: each for key, each in own_tensors(layer).items() if key in ("weight", "bias")}


def _gradients(pairs: list[tuple[Tensor, Tensor | None]], leaves: list[Tensor]) -> list[Any]:
    """A leaf that they do not reach gets None."""
    live = [(output, each) for output, each in pairs if output.requires_grad and each is not None]
    if live and leaves:
        with suppress(RuntimeError):  # as when the model writes into what autograd has saved
            outputs, gradients = zip(*live)
            return list(torch.autograd.grad(outputs, leaves, gradients, allow_unused=True))
    return [None] * len(leaves)


def _by_noise(full: nn.Module, name: str, judge: Judge) -> float:
    """The error for noise of mean square 1 in all of a reader's outputs, from a trial."""
    model, generator, sizes = light_copy(full), torch.Generator().manual_seed(0), [0.0]

    def with_noise(layer: nn.Module, args: Any, output: Any) -> Tensor | None:
        if not isinstance(output, Tensor) or not output.numel():
            return None
        sizes.append(_NOISE * float(output.float().square().nanmean().sqrt()))
        return output + sizes[-1] * random_signs(output.shape, generator).to(output)

    model.get_submodule(name).register_forward_hook(with_noise)
    error = judge.verdict(model).error
    return error / max(sizes) ** 2 if max(sizes) else 0.0


def _as_leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().clone().requires_grad_(tensor.is_floating_point())


def _floats(value: Any) -> list[Tensor]:
    return [t for t in tree_leaves(value) if isinstance(t, Tensor) and t.is_floating_point()]
