"""New weights for the layers that have lost inputs.

Refitted *alone*, a layer makes up for its own dropped inputs, as the full model feeds it.

Refitted *together*, each goes from the pruned model's inputs to the full model's outputs, and so
also makes up for earlier blocks. Fitting them in turn would take a pass for each, and fitting all
at once has each of them correct the same error. So all are fitted after each of several rounds, on
the rows of all rounds so far, which damps that.
"""

from collections.abc import Mapping

from torch import Tensor, nn

from .copies import light_copy
from .cutting import Kept
from .judging import Judge
from .layers import matrix_of
from .least_squares import Sums, Weights
from .padding import Padding
from .sampling import show_rows
from .tracing import LayerBlock

_ROUNDS = 7  # with all but one in eight batches to fit on, each round has an eighth


def refit(
    full: nn.Module,
    padding: Padding,
    blocks: list[LayerBlock],
    kept: Kept,
    sums: dict[str, Sums],
    judge: Judge,
) -> nn.Module:
    """The masked model with the least error. It empties `sums`, to free memory.

    Together was far better on convolutional networks, and worse on a language model.
    """
    unchanged, alone = {}, {}
    for block in blocks:
        layer = full.get_submodule(block.name)
        columns = block.columns(layer, kept[block.name])
        unchanged[block.name] = Weights.unchanged(layer, columns)
        alone[block.name] = sums.pop(block.name).gram(layer).refit(layer, columns)
    candidates = [unchanged, alone, _together(full, padding, alone)]
    errors = [judge.error(_with_weights(full, weights)) for weights in candidates]
    return _with_weights(full, candidates[errors.index(min(errors))])


def _with_weights(full: nn.Module, weights: Mapping[str, Weights]) -> nn.Module:
    """A light copy of the full model's shapes, in which the dropped columns are 0."""
    masked = light_copy(full)
    for name, own in weights.items():
        own.write(masked.get_submodule(name))
    return masked


def _together(
    full: nn.Module, padding: Padding, start: Mapping[str, Weights]
) -> dict[str, Weights]:
    """The ridge pulls towards `start`. With fewer batches than rounds, they are used again."""
    fits = {name: _Fit(full.get_submodule(name), own) for name, own in start.items()}
    numbers = padding.runner.fitting
    weights, parts = dict(start), min(_ROUNDS, len(numbers))
    for turn in range(_ROUNDS):
        unmasked, masked = light_copy(full), _with_weights(full, weights)
        for number in numbers[turn % parts :: parts]:
            for fit in fits.values():
                fit.waiting.clear()
            show_rows(unmasked, padding, number, fits, lambda name, X: fits[name].expect(X))
            show_rows(masked, padding, number, fits, lambda name, X: fits[name].add(X))
        repeats = max((turn + 1) / parts, 1)
        weights = {name: fit.solved(repeats) for name, fit in fits.items()}
    return weights


class _Fit:
    """One block's sums. `waiting` has the targets of a batch, for each call of its layer."""

    def __init__(self, layer: nn.Module, start: Weights) -> None:
        self.waiting: list[Tensor] = []
        self._layer, self._start = layer, start
        self._sums = Sums(start.values)
        self._xy = self._sums.x_sum.new_zeros(start.values.shape)
        self._y_sum = self._sums.x_sum.new_zeros(start.shift.shape)

    def expect(self, full_rows: Tensor) -> None:
        products = full_rows @ matrix_of(self._layer).to(full_rows.dtype)
        self.waiting.append(products - self._start.shift)

    def add(self, rows: Tensor) -> None:
        # An expert's layer may get other tokens than it did in the full model.
        if self.waiting and len(self.waiting[0]) == len(rows):
            X, Y = rows[:, self._start.columns], self.waiting.pop(0)
            self._sums.add(X)
            self._xy.addmm_(X.T, Y)
            self._y_sum += Y.sum(0)

    def solved(self, repeats: float) -> Weights:
        gram = self._sums.gram(self._layer, repeats)
        old = self._start.values.to(gram.xx.dtype)
        x_miss, miss_sum = self._xy - gram.xx @ old, self._y_sum - gram.x_sum @ old
        return gram.corrected(self._start, x_miss, miss_sum)
