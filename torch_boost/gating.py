"""What `Gate` and `LayerGates` share: a weight for each unit, drawn masks, and the chosen units."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._inputs import integer, like, to_numpy
from ._jit import untraced
from ._passes import is_for_gradients, is_recomputation
from ._warn import warn
from .constraints import Constraint
from .constraints.base import projected
from .discrete.rounding import largest_that_fit
from .optim import gates

_RAREST = 0.1  # a rarer draw is weighted as if it had this chance, which bounds the noise


class Gating(nn.Module):
    """In training mode each example gets a random mask; in eval mode the chosen units are open.

    Attributes:
        weight: the only parameter. Train it under `constraint`.
        batches: how many training batches have passed; it is part of the `state_dict`.
    """

    __jit_unused_properties__ = ("indices",)
    haste = 1.0  # a factor on the optimizer's stride
    _was_on_meta = False
    _ranked_under = None

    def __init__(self, n: int, constraint: Constraint, steps: int, device: Any = None) -> None:
        super().__init__()
        constraint.check_size(n, "n")
        self.n, self.constraint, self.steps = n, constraint, integer(steps, "steps")
        self.weight = nn.Parameter(torch.empty(n, device=device))
        # The mask of eval mode, and the weights that it is for. Exporters take it as a constant.
        self._is_open, self._ranked = torch.zeros(n, dtype=torch.bool, device="cpu"), b""
        self.reset_parameters()
        gates.register(self)

    def reset_parameters(self) -> None:
        """Start again, from the even point and with no batch counted."""
        self.batches, self._was_on_meta = 0, not has_values(self.weight)
        even = projected(self.constraint, torch.full((self.n,), self._level(), device="cpu"))
        self.weight.detach().copy_(like(even, self.weight))

    def ensure_started(self) -> None:
        """A gate from the meta device holds garbage, unless a checkpoint has filled it."""
        if self._was_on_meta and has_values(self.weight):
            if not (self.weight.sum() > 1e-3 and self.constraint.contains(self.weight, 1e-2)):
                self.reset_parameters()
            self._was_on_meta = False

    @property
    def indices(self) -> Tensor:
        """The chosen units, sorted: the largest weights, taken in order while they fit."""
        self._rank()
        if 2 * self.batches < self.steps and (self.batches or self.weight.std(correction=0) == 0):
            warn(
                "a gate's choice is read before half of its steps have passed, when it may be "
                "little better than chance; steps should be the number of training batches"
            )
        return self._is_open.nonzero()[:, 0].to(self.weight.device)

    def host_parameters(self) -> list[Tensor]:
        """The model's, if the gate works inside a model that does not hold it."""
        return []

    def train(self, mode: bool = True) -> Any:
        if not mode:
            self._rank()
        return super().train(mode)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.batches, self.steps], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.batches, self.steps = map(int, state.tolist())
        if not self.training:
            self._rank()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        gates.register(self)

    def _level(self) -> float:
        """The share of the units that the constraint holds when all get the same."""
        return self.constraint.even_share(self.n) * self.constraint.extent(self.n).highest

    def _replicate_for_data_parallel(self) -> Any:
        replica = super()._replicate_for_data_parallel()
        vars(replica)["_original"] = self  # a replica is thrown away, with its count
        return replica

    @untraced
    def _count_batch(self) -> int:
        """Count a pass; return how many batches came before its own."""
        self.ensure_started()
        if is_recomputation():  # it must draw the mask that it drew before
            return self.batches - 1
        before = self.batches
        vars(self).get("_original", self).batches = before + is_for_gradients()
        return before

    def _rank(self) -> None:
        if has_values(self.weight) and not torch.compiler.is_exporting():
            self._rank_values()

    @untraced
    @torch.inference_mode(False)
    def _rank_values(self) -> None:
        self.ensure_started()
        weights = to_numpy(self.weight)
        if self._ranked != weights.tobytes() or self._ranked_under is not self.constraint:
            is_open = np.zeros(self.n, bool)
            is_open[largest_that_fit(weights, self.constraint)] = True
            self._is_open, self._ranked = torch.from_numpy(is_open), weights.tobytes()
            self._ranked_under = self.constraint


def has_values(tensor: Tensor) -> bool:
    """A tensor of a subclass may name the meta device and still have values."""
    return not tensor.is_meta or type(tensor) not in (Tensor, nn.Parameter)


def drawn_masks(chances: Tensor, inputs: Tensor, dim: int, balanced: bool = False) -> Tensor:
    """A 0/1 mask along `dim` for each example, through which the gradient passes to `chances`.

    `balanced` gives the open and the closed examples half of a unit's gradient each. The mean of
    those two slopes is near what closing the unit costs, however likely it is to be open.
    """
    shape = [1] * inputs.ndim
    shape[dim] = len(chances)
    chances = chances.view(shape)
    shape[0] = shape[0] if dim % inputs.ndim == 0 else len(inputs)
    known = chances.detach()
    is_open, through = torch.rand(shape, device=chances.device) < known, chances - known
    if balanced:
        through = through * 0.5 / known.where(is_open, 1 - known).clamp_min(_RAREST)
    return (is_open + through).to(inputs.dtype)
