"""What `Gate` and `LayerGates` share: a weight for each unit, drawn masks, and the chosen units."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import like, to_numpy
from .._support.inputs import integer
from .._support.messages import warn
from .._support.torch_modes import is_for_gradients, is_recomputation, untraced
from ..constraints.base import Constraint, projected
from ..discrete.rounding import largest_that_fit
from ..optim import gate_index

_RAREST = 0.1  # a rarer draw is weighted as if it had this chance, which bounds the noise
# Memory that was never written is told from loaded weights, which are in the set and not all 0.
_LEAST_LOADED_SUM = 1e-3
_LOADED_TOLERANCE = 1e-2  # enough for weights that were saved in half precision


class Gating(nn.Module):
    """In training mode each example gets a random mask; in eval mode the chosen units are open.

    Attributes:
        weight: the only parameter. Train it under `constraint`.
        batches: how many training batches have passed; it is part of the `state_dict`.
    """

    __jit_unused_properties__ = ("indices",)
    stride_factor = 1.0  # on the length of the optimizer's steps
    _was_on_meta = False
    _ranked_under = None  # the constraint that `_is_open` is for

    def __init__(
        self, n: int, constraint: Constraint, steps: int, device: torch.device | None = None
    ) -> None:
        super().__init__()
        constraint.check_size(n, "n")
        self.n = n
        self.constraint = constraint
        self.steps = integer(steps, "steps")
        self.weight = nn.Parameter(torch.empty(n, device=device))
        # The mask of eval mode, which exporters take as a constant.
        self._is_open = torch.zeros(n, dtype=torch.bool, device="cpu")
        self._ranked = b""  # the weights that it is for
        self.reset_parameters()
        gate_index.register(self)

    def reset_parameters(self) -> None:
        """Start again, from the even point and with no batch counted."""
        self.batches = 0
        self._was_on_meta = not has_values(self.weight)
        even = projected(self.constraint, torch.full((self.n,), self._level(), device="cpu"))
        self.weight.detach().copy_(like(even, self.weight))

    def ensure_started(self) -> None:
        """A gate from the meta device holds garbage, unless a checkpoint has filled it."""
        if not (self._was_on_meta and has_values(self.weight)):
            return
        has_mass = self.weight.sum() > _LEAST_LOADED_SUM
        if not (has_mass and self.constraint.contains(self.weight, _LOADED_TOLERANCE)):
            self.reset_parameters()
        self._was_on_meta = False

    @property
    def indices(self) -> Tensor:
        """The chosen units, sorted: the largest weights, taken in order while they fit."""
        self._update_choice()
        # Uneven weights with no batch counted were set by the user.
        is_early = self.batches < self.steps / 2
        if is_early and (self.batches > 0 or self.weight.std(correction=0) == 0):
            warn(
                "a gate's choice is read before half of its steps have passed, when it may be "
                "little better than chance; steps should be the number of training batches"
            )
        return self._is_open.nonzero()[:, 0].to(self.weight.device)

    def host_parameters(self) -> list[Tensor]:
        """The model's, if the gate works inside a model that does not hold it."""
        return []

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._update_choice()
        return super().train(mode)

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.batches, self.steps], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.batches, self.steps = map(int, state.tolist())
        if not self.training:
            self._update_choice()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        gate_index.register(self)

    def _level(self) -> float:
        """The share of the units that the constraint holds when all get the same."""
        return self.constraint.even_share(self.n) * self.constraint.extent(self.n).highest

    def _replicate_for_data_parallel(self) -> Self:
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
        counter = vars(self).get("_original", self)
        counter.batches = before + 1 if is_for_gradients() else before
        return before

    def _update_choice(self) -> None:
        """Bring `_is_open` up to date, unless the weights cannot be read."""
        if has_values(self.weight) and not torch.compiler.is_exporting():
            self._choose_from_weights()

    @untraced
    @torch.inference_mode(False)
    def _choose_from_weights(self) -> None:
        self.ensure_started()
        weights = to_numpy(self.weight)
        if self._ranked != weights.tobytes() or self._ranked_under is not self.constraint:
            is_open = np.zeros(self.n, bool)
            is_open[largest_that_fit(weights, self.constraint)] = True
            self._is_open = torch.from_numpy(is_open)
            self._ranked = weights.tobytes()
            self._ranked_under = self.constraint


def has_values(tensor: Tensor) -> bool:
    """A tensor of a subclass may name the meta device and still have values."""
    return not tensor.is_meta or type(tensor) not in (Tensor, nn.Parameter)


def drawn_masks(chances: Tensor, inputs: Tensor, dim: int, *, balanced: bool = False) -> Tensor:
    """A 0/1 mask along `dim` for each example, through which the gradient passes to `chances`.

    `balanced` gives the open and the closed examples half of a unit's gradient each. The mean of
    those two slopes is near what closing the unit costs, however likely it is to be open.
    """
    shape = [1] * inputs.ndim
    shape[dim] = len(chances)
    chances = chances.view(shape)
    if dim % inputs.ndim != 0:  # the first dimension is then the examples'
        shape[0] = len(inputs)
    fixed = chances.detach()
    is_open = torch.rand(shape, device=chances.device) < fixed
    gradient_path = chances - fixed  # 0, with the gradient of `chances`
    if balanced:
        chance_of_draw = fixed.where(is_open, 1 - fixed).clamp_min(_RAREST)
        gradient_path = gradient_path * 0.5 / chance_of_draw
    return (is_open + gradient_path).to(inputs.dtype)
