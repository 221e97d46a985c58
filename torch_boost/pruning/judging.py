"""How far a changed model's outputs are from the full model's, on batches that no fit sees."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import working_dtype
from .._support.messages import warn
from .copies import light_copy
from .layers import input_width, is_cuttable
from .masks import MaskWatcher
from .outputs import Outputs, squares
from .padding import PaddedHook, PaddedOutputs, Padding, Real
from .starting import not_finite

_WORST = 1e30  # stands in for an error that is not finite
_MEASURES = {True: "KL divergence per token", False: "relative squared error"}


class Verdict(NamedTuple):
    """The error, and the paths of the outputs that it leaves out and that have changed."""

    error: float
    changed: list[str]

    def warn_of_changes(self) -> None:
        if self.changed:
            warn(
                f"error leaves out the model's {self.changed[0]}, which is no float tensor, and is "
                "not what it was; pass a run= that returns the scores behind it"
            )


class Judge:
    """Scores over a vocabulary are compared as distributions, and all other floats by squares.

    Attributes:
        measure: the name of the error.
    """

    def __init__(self, template: nn.Module, full: nn.Module, padding: Padding) -> None:
        self._template, self._padding = template, padding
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
        sizes: dict[str, float] = defaultdict(float)
        for outputs in self._expected:
            for path, right in outputs.floats.items():
                sizes[path] += len(right) if self._is_logits[path] else squares(right, right)[1]
        self._sizes = {path: size or 1.0 for path, size in sizes.items()}
        names = sorted({_MEASURES[each] for each in self._is_logits.values()})
        self.measure = names[0] if len(names) == 1 else f"mean of {' and '.join(names)}"

    def verdict(self, model: nn.Module) -> Verdict:
        """`model` is run, so it should be a copy for this alone."""
        return self._verdict_on(self._held_out(model))

    def sees(self, model: nn.Module, names: Iterable[str]) -> bool:
        """Whether these layers reach a judged output. Not even a weight of 0 stops NaN."""
        try:
            return self._verdict_on(self._held_out(model, names, _spoiled)).error > 0
        except (ValueError, RuntimeError, IndexError):
            return False  # the model has refused NaN, which shows nothing

    def probe(self, result: PaddedOutputs, number: int) -> list[tuple[Tensor, Tensor | None]]:
        """The judged entries, each with a gradient of random sign.

        For a small change of the entries, the mean square of its product with these is the error.
        """
        generator = torch.Generator().manual_seed(number)
        pairs: list[tuple[Tensor, Tensor | None]] = []
        for path, entries in self._judged(result).floats.items():
            signs = random_signs(entries.shape, generator).to(entries)
            gradient = signs * (self._sizes[path] * len(self._sizes)) ** -0.5
            if self._is_logits[path]:
                gradient *= (entries.detach().exp() / 2).sqrt()
            pairs.append((entries, gradient.where(entries.isfinite(), 0)))
        return pairs

    def _verdict_on(self, found: Iterable[Outputs]) -> Verdict:
        """The error is the mean over the float outputs."""
        totals, changed = dict.fromkeys(self._sizes, 0.0), []
        for outputs, expected in zip(found, self._expected):
            if outputs.shapes() != expected.shapes():
                raise ValueError(
                    "the shapes of the model's outputs depend on its weights; "
                    "pass a run= that returns its raw scores"
                )
            for path, right in expected.floats.items():
                totals[path] += self._distance(path, outputs.floats[path], right)
            for path in outputs.others | expected.others:
                if not _are_same(outputs.others.get(path), expected.others.get(path)):
                    changed.append(path)
        error = statistics.fmean(total / self._sizes[path] for path, total in totals.items())
        return Verdict(max(error, 0.0) if math.isfinite(error) else _WORST, changed)

    def _distance(self, path: str, found: Tensor, right: Tensor) -> float:
        return _divergence(found, right) if self._is_logits[path] else squares(found, right)[0]

    def _held_out(
        self,
        model: nn.Module,
        names: Iterable[str] = (),
        hook: PaddedHook = lambda name, inputs, real: None,
    ) -> Iterator[Outputs]:
        watcher = MaskWatcher(model, self._padding.runner.batches)
        for number in self._padding.runner.held_out:
            yield self._judged(self._padding.outputs(model, watcher, number, names, hook))

    def _judged(self, result: PaddedOutputs) -> Outputs:
        """The real entries of the outputs. Beside others, a loss is left out."""
        (floats, others), real = result
        paths = [path for path, each in floats.items() if each.ndim or "loss" not in path]
        judged = {path: self._entries(path, floats[path], real[path]) for path in paths or floats}
        return Outputs(judged, others)

    def _entries(self, path: str, output: Tensor, real: Real) -> Tensor:
        """A copy, as a model may use its output's memory again. Logits get a row for each place."""
        if path not in self._is_logits:
            self._is_logits[path] = _are_logits(path, output, self._template)
        places = real.expand_as(output) if real is not None and real.any() else None
        if not self._is_logits[path]:
            return output.clone() if places is None else output[places]
        rows = output.flatten(0, -2) if places is None else output[places[..., 0]]
        return rows.to(working_dtype(rows)).log_softmax(1)


def random_signs(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    bits = torch.empty(shape, dtype=torch.int8, device="cpu").random_(2, generator=generator)
    return 2 * bits - 1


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


def _divergence(found: Tensor, expected: Tensor) -> float:
    """Its sum over rows of log-probabilities. Impossible tokens add nothing."""
    chances = expected.exp()
    terms = (expected - found).mul_(chances).masked_fill_(chances == 0, 0)
    return float(terms.sum())


def _are_same(found: Any, expected: Any) -> bool:
    """What cannot be compared is not taken for the same."""
    if isinstance(found, Tensor) and isinstance(expected, Tensor):
        return found.shape == expected.shape and bool((found == expected).all())
    if isinstance(found, np.ndarray):
        return np.array_equal(found, expected)
    is_plain = isinstance(found, str | bytes | int | float | np.generic | torch.device)
    return found is expected or (is_plain and type(found) is type(expected) and found == expected)
