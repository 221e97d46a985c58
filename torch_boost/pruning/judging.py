"""How far a changed model's outputs are from the full model's, on batches that no fit sees."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import Array, working_dtype
from .._support.messages import warn
from .copies import light_copy
from .layers import input_width, is_cuttable
from .outputs import Outputs, squares
from .padding import PaddedHook, Padding, Real
from .starting import not_finite

_WORST = 1e30  # stands in for an error that is not finite
_MEASURES = {True: "KL divergence per token", False: "relative squared error"}


class Judge:
    """Scores over a vocabulary are compared as distributions, and all other floats by squares.

    Attributes:
        measure: the name of what `error` returns.
    """

    def __init__(self, full: nn.Module, padding: Padding) -> None:
        self._full, self._padding = full, padding
        self._is_logits: dict[str, bool] = {}  # by path
        self._expected = list(self._held_out(light_copy(full)))
        if not self._is_logits:
            raise ValueError(
                "on the held-out batches, model returned no float tensor that has entries; "
                "pass a run= that returns its raw scores"
            )
        for number, outputs in zip(padding.runner.held_out, self._expected):
            floats = outputs.floats.values()
            is_infinite = floats and all(each.isinf().all() for each in floats)
            if is_infinite or any(each.isnan().any() for each in floats):
                raise not_finite("the model's outputs", full, padding.runner, number)
        names = sorted({_MEASURES[each] for each in self._is_logits.values()})
        self.measure = names[0] if len(names) == 1 else f"mean of {' and '.join(names)}"

    def error(self, model: nn.Module) -> float:
        """The mean over the outputs. `model` is run, so it should be a copy for this alone."""
        return self._error_of(self._held_out(model))

    def final_error(self, model: nn.Module) -> float:
        """The same, with a warning if it leaves out something that has changed."""
        found = list(self._held_out(model))
        changed = [
            path
            for outputs, expected in zip(found, self._expected)
            for path in outputs.others | expected.others
            if not _are_same(outputs.others.get(path), expected.others.get(path))
        ]
        if changed:
            warn(
                f"error leaves out the model's {changed[0]}, which is no float tensor, and is "
                "not what it was; pass a run= that returns the scores behind it"
            )
        return self._error_of(found)

    def sees(self, name: str) -> bool:
        """Whether a layer reaches a judged output. Not even a weight of 0 stops NaN on its way."""
        model = light_copy(self._full)
        try:
            return self._error_of(self._held_out(model, [name], _spoiled)) > 0
        except (ValueError, RuntimeError, IndexError):
            return False  # the model has refused NaN, which shows nothing

    def _error_of(self, found: Iterable[Outputs]) -> float:
        totals: dict[str, Array] = defaultdict(lambda: np.zeros(2))
        for outputs, expected in zip(found, self._expected):
            if outputs.shapes() != expected.shapes():
                raise ValueError(
                    "the shapes of the model's outputs depend on its weights; "
                    "pass a run= that returns its raw scores"
                )
            for path, right in expected.floats.items():
                compare = _divergence if self._is_logits[path] else squares
                totals[path] += compare(outputs.floats[path], right)
        error = statistics.fmean(float(top) / (float(size) or 1) for top, size in totals.values())
        return max(error, 0.0) if math.isfinite(error) else _WORST

    def _held_out(
        self,
        model: nn.Module,
        names: Iterable[str] = (),
        hook: PaddedHook = lambda name, inputs, real: None,
    ) -> Iterator[Outputs]:
        """For each batch, the real entries of the outputs. Beside others, a loss is left out."""
        for number in self._padding.runner.held_out:
            (floats, others), real = self._padding.outputs(model, number, names, hook)
            paths = [path for path, each in floats.items() if each.ndim or "loss" not in path]
            judged = {
                path: self._entries(path, floats[path], real[path]) for path in paths or floats
            }
            yield Outputs(judged, others)

    def _entries(self, path: str, output: Tensor, real: Real) -> Tensor:
        """A copy, as a model may use its output's memory again. Logits get a row for each place."""
        if path not in self._is_logits:
            self._is_logits[path] = _are_logits(path, output, self._full)
        places = real.expand_as(output) if real is not None and real.any() else None
        if not self._is_logits[path]:
            return output.clone() if places is None else output[places]
        rows = output.flatten(0, -2) if places is None else output[places[..., 0]]
        return rows.to(working_dtype(rows)).log_softmax(1)


def _spoiled(name: str, inputs: Tensor, real: Real) -> Tensor:
    return inputs * torch.nan


def _are_logits(path: str, output: Tensor, model: nn.Module) -> bool:
    """A divergence is blind to shifts and to small values, so where in doubt they are not."""
    tables = [each.num_embeddings for each in model.modules() if isinstance(each, nn.Embedding)]
    vocabulary = max(tables, default=0)
    if output.ndim < 2 or output.shape[-1] != vocabulary or vocabulary < 2:
        return False
    is_hidden_size = vocabulary in map(input_width, filter(is_cuttable, model.modules()))
    return "logits" in path or (output.ndim > 2 and not is_hidden_size and bool(output.min() < 0))


def _divergence(found: Tensor, expected: Tensor) -> tuple[float, float]:
    """Its sum over rows of log-probabilities, and their number. Impossible tokens add nothing."""
    chances = expected.exp()
    terms = (expected - found).mul_(chances).masked_fill_(chances == 0, 0)
    return float(terms.sum()), len(expected)


def _are_same(found: Any, expected: Any) -> bool:
    """What cannot be compared is not taken for the same."""
    if isinstance(found, Tensor) and isinstance(expected, Tensor):
        return found.shape == expected.shape and bool((found == expected).all())
    if isinstance(found, np.ndarray):
        return np.array_equal(found, expected)
    is_plain = isinstance(found, str | bytes | int | float | np.generic | torch.device)
    return found is expected or (is_plain and type(found) is type(expected) and found == expected)
