"""The compiled twin of `first_hit.py`'s formula, for one fixed matrix on the CPU.

With P the chance that no earlier entry fired and T the expected worth of the later ones, the
derivative in an entry's chance is P·(s − T). Nothing is divided, so it is exact at 0 and 1.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, to_numpy
from .._support.handles import owner_of
from .._support.inputs import as_indices
from .._support.jit import borrowing

_NEGLIGIBLE = 1e-17  # a chance that float64 cannot add to 1


class Evaluation(NamedTuple):
    values: Array
    gradients: Array


class Twinned(Protocol):
    """What this file needs of an objective; `FirstHit` describes the methods."""

    n: int

    def run(self, points: Array, batch: Array | None, with_gradient: bool) -> Evaluation: ...
    def evaluate_in_torch(self, x: Tensor, batch: Array | None) -> Tensor: ...


def _run_on_tensor(
    objective: Twinned, x: Tensor, batch: Array | None, needs_grad: bool
) -> tuple[Tensor, Tensor]:
    found = objective.run(to_numpy(x).reshape(-1, objective.n), batch, needs_grad)
    values, gradients = map(torch.from_numpy, found)
    return values.reshape(x.shape[:-1]).to(x), gradients.reshape(x.shape).to(x)


class ByKernel(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, objective: Twinned, batch: Array | None, needs_grad: bool
    ) -> Tensor:
        values, gradients = _run_on_tensor(objective, x, batch, needs_grad)
        ctx.objective, ctx.batch = objective, batch
        ctx.save_for_backward(x, gradients)
        return values

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, gradients = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is wanted
            value = ctx.objective.evaluate_in_torch(x, ctx.batch)
            return *torch.autograd.grad(value, x, grad, create_graph=True), None, None, None
        return grad.unsqueeze(-1) * gradients, None, None, None


@torch.library.custom_op("torch_boost::first_hit", mutates_args=())
def run_as_operator(
    x: Tensor, batch: Tensor | None, key: Tensor, needs_grad: bool
) -> tuple[Tensor, Tensor]:
    """The kernel inside a compiled graph, where the formula would sort again at every call."""
    objective = owner_of(key)
    rows = None if batch is None else as_indices(batch, "batch", objective.rows)
    return _run_on_tensor(objective, x, rows, needs_grad)


def _keep_gradients(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.save_for_backward(output[1])


def _scale_gradients(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    if torch.is_grad_enabled():
        raise RuntimeError("a compiled objective has no second derivative; call it eagerly")
    return grad.unsqueeze(-1) * ctx.saved_tensors[0], None, None, None


run_as_operator.register_fake(lambda x, *_: (x.new_empty(x.shape[:-1]), x.new_empty(x.shape)))
run_as_operator.register_autograd(_scale_gradients, setup_context=_keep_gradients)


@borrowing
def expect(
    starts: Array,
    items: Array,
    entries: Array,
    rows: Array,
    weights: Array,
    points: Array,
    entries_are_chances: bool,
    with_gradient: bool,
    before: Array,
    values: Array,
    gradients: Array,
) -> None:
    """Add the weighted rows' values and gradients for each point. `before` is room for P."""
    one = np.uint64(1)  # indices are unsigned, so that Numba does not check for negative ones
    for index in range(len(points)):
        x, gradient = points[index], gradients[index]
        for k in range(len(rows)):
            first, last = np.uint64(starts[rows[k]]), np.uint64(starts[rows[k] + 1])
            # Forwards, for the value and each entry's P.
            missed, missed_but_one, value = 1.0, 1.0, 0.0
            for e in range(first, last):
                before[e - first] = missed
                chance = x[items[e]] * entries[e] if entries_are_chances else x[items[e]]
                if chance != 0:
                    value += missed * chance * (1.0 if entries_are_chances else entries[e])
                    missed_but_one = max(missed_but_one * abs(1 - chance), abs(missed))
                    missed *= 1 - chance
                    if missed_but_one < _NEGLIGIBLE:  # later entries no longer reach any derivative
                        last = e + one
                        break
            values[index] += weights[k] * value
            if not with_gradient:
                continue
            # Backwards, for each entry's T and so its derivative.
            later = 0.0
            for back in range(one, last - first + one):
                at = last - back
                rate, worth = (entries[at], 1.0) if entries_are_chances else (1.0, entries[at])
                gradient[items[at]] += weights[k] * before[at - first] * rate * (worth - later)
                if x[items[at]] != 0:
                    later += x[items[at]] * rate * (worth - later)
