"""New weights for the readers, fitted on the pruned model's own inputs to them.

The target lies between what the old weights give on those inputs, and what they give in the full
model. So a reader makes up for its own loss, and for a part of what earlier ones have lost. That
part grows with the rows that it has for each column, as with few it would fit their noise.

The stages are fitted in order. The readers of one stage change each other's inputs, so they are
fitted after each of several rounds, on the rows of all rounds so far.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from .._support.torch_modes import without_autocast
from .copies import blank_like, replace, working_copy
from .layers import has_intercept, input_dim, matrix_of, weight_from
from .least_squares import Sums
from .padding import Padding, Real
from .progress import Schedule
from .replay import Pause, Replay, stop
from .running import Runner
from .sampling import sampled_rows
from .stages import Chain, ModelStage

_ROWS_FOR_HALF = 8  # for each column; with so many, a reader makes up for half of earlier losses
_MOST_ROUNDS = 7  # a stage has one for each of its readers, up to this many

Rows = dict[str, list[Tensor]]  # of a batch: by reader, those of each call


def refit(
    template: nn.Module,
    padding: Padding,
    sizes: list[Mapping[str, Tensor]],
    schedule: Schedule,
    chain: Chain,
) -> list[dict[str, Tensor]]:
    """For each size, by key, the readers' new weights and biases.

    Args:
        sizes: each has the inputs that the readers keep. One pass of the full model serves all.
    """
    full = working_copy(template)
    with ExitStack() as stack:
        replays = [stack.enter_context(Replay(full, padding, chain)) for _ in range(len(sizes) + 1)]
        teacher = _Teacher(replays[0], padding.runner)
        if not chain.stages[0].readers:  # it is the same in every size
            teacher.pauses = [teacher.replay.run(chain.stages[0], each) for each in teacher.pauses]
        pupils = [_Pupil(replay, inputs, teacher) for replay, inputs in zip(replays[1:], sizes)]
        stages = [stage for stage in chain.stages if stage.readers]
        for stage in stages:
            _fit_stage(stage, teacher, pupils, schedule)
            if stage is not stages[-1]:
                for pupil in pupils:
                    schedule.begin("refitting", schedule.passing(stage))
                    pupil.go_past(stage)
            for model in (full, *(replay.model for replay in replays)):
                _release(model, stage)
    return [pupil.fitted for pupil in pupils]


class _Teacher:
    """The full model, and where each batch has got to in it."""

    def __init__(self, replay: Replay, runner: Runner) -> None:
        self.replay, self.runner = replay, runner
        self.pauses = [Pause(number) for number in runner.fitting]

    def rows(self, stage: ModelStage, place: int, moves_on: bool) -> Rows:
        pause = self.pauses[place]
        rows: Rows = {name: [] for name in stage.readers}

        def note(name: str, inputs: Tensor, real: Real) -> None:
            layer = self.replay.model.get_submodule(name)
            # A copy, as the model may write into its inputs.
            rows[name].append(sampled_rows(layer, inputs, real, self.runner, pause.number).clone())

        after = self.replay.run(stage, pause, stage.readers, note)
        if moves_on:
            self.pauses[place] = after.for_next_stage()
        return rows


class _Pupil:
    """The pruned model of one size. It has the full shapes, with 0 for the inputs that are gone."""

    def __init__(self, replay: Replay, inputs: Mapping[str, Tensor], teacher: _Teacher) -> None:
        self.fitted: dict[str, Tensor] = {}
        self._replay, self._inputs, self._runner = replay, inputs, teacher.runner
        self._pauses = list(teacher.pauses)
        self._fits: dict[str, _Fit] = {}

    def begin(self, stage: ModelStage) -> None:
        names = [name for name in stage.readers if name in self._inputs]
        model = self._replay.model
        self._fits = {name: _Fit(model.get_submodule(name), self._inputs[name]) for name in names}

    def learn(self, stage: ModelStage, place: int, taught: Rows) -> None:
        pause, waiting = self._pauses[place], {name: list(taught[name]) for name in self._fits}

        def add(name: str, inputs: Tensor, real: Real) -> None:
            fit = self._fits[name]
            if waiting[name]:
                rows = sampled_rows(fit.layer, inputs, real, self._runner, pause.number)
                fit.add(rows, waiting[name].pop(0), len(self._pauses))
            if not any(waiting.values()):
                stop()

        self._replay.run(stage, pause, self._fits, add)

    def solve(self, repeats: float, is_final: bool) -> None:
        """Until the final round, the last reader's weights would change no other's rows."""
        names = list(self._fits)
        if not is_final:
            names = names[:-1]
        for name in names:
            for key, tensor in self._fits[name].solve(repeats).items():
                self.fitted[f"{name}.{key}"] = tensor
        if is_final:
            self._fits = {}

    def go_past(self, stage: ModelStage) -> None:
        for place, pause in enumerate(self._pauses):
            self._pauses[place] = self._replay.run(stage, pause)


def _fit_stage(
    stage: ModelStage, teacher: _Teacher, pupils: list[_Pupil], schedule: Schedule
) -> None:
    """With fewer batches than rounds, they are used again."""
    rounds, count = min(len(stage.readers), _MOST_ROUNDS), len(teacher.pauses)
    parts = min(rounds, count)
    for pupil in pupils:
        pupil.begin(stage)
    for turn in range(rounds):
        for place in range(turn % parts, count, parts):
            schedule.begin("refitting", schedule.fitting(stage, len(pupils)) / max(count, rounds))
            rows = teacher.rows(stage, place, moves_on=turn + parts >= rounds)
            for pupil in pupils:
                pupil.learn(stage, place, rows)
        for pupil in pupils:
            schedule.begin("refitting", schedule.solving(stage) / rounds)
            pupil.solve(max((turn + 1) / parts, 1), is_final=turn == rounds - 1)


def _release(model: nn.Module, stage: ModelStage) -> None:
    """No later stage runs these weights, and the new ones need their memory."""
    for layer in map(model.get_submodule, stage.readers):
        replace(layer, "weight", blank_like(layer.get_parameter("weight")))


class _Fit:
    """One reader's sums, over the inputs that it keeps."""

    def __init__(self, layer: Any, inputs: Tensor) -> None:
        self.layer, self._inputs = layer, inputs.to(layer.weight.device)
        self._weight, self._bias = layer.weight, layer.bias
        self._kept = layer.weight.index_select(input_dim(layer), self._inputs)
        matrix = matrix_of(layer, self._kept)
        self._sums = Sums(matrix)
        self._products = self._sums.x_sum.new_zeros((len(matrix) + 1, matrix.shape[1]))

    def add(self, rows: Tensor, full_rows: Tensor, batches: int) -> None:
        """One batch's, of so many."""
        if len(rows) != len(full_rows):  # an expert may get other tokens than it did
            full_rows = rows
        by_input = rows.unflatten(1, (self._weight.shape[input_dim(self.layer)], -1))
        X = by_input.index_select(1, self._inputs).flatten(1)
        all_rows = len(X) * batches
        targets = rows.lerp(full_rows, all_rows / (all_rows + _ROWS_FOR_HALF * X.shape[1]))
        with without_autocast(rows.device):
            Y = targets @ matrix_of(self.layer, self._weight).to(rows.dtype)
            self._products[:-1].addmm_(X.T, Y)
        self._products[-1] += Y.sum(0)
        self._sums.add(X)

    def solve(self, repeats: float) -> dict[str, Tensor]:
        """Write the new tensors into the layer, and return them without the other inputs."""
        layer, gram = self.layer, self._sums.gram(self.layer, repeats)
        matrix, shift = gram.fit(self._products, matrix_of(layer, self._kept).to(gram.xx.dtype))
        new = {"weight": weight_from(matrix, layer, self._kept)}
        masked = torch.zeros_like(self._weight)
        replace(layer, "weight", masked.index_copy_(input_dim(layer), self._inputs, new["weight"]))
        if has_intercept(layer):
            new["bias"] = (self._bias + shift).to(self._bias.dtype)
            replace(layer, "bias", new["bias"])
        return new
