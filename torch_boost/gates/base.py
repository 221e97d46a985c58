"""What `Gate` and `LayerGates` share: a weight for each unit, drawn masks, and the chosen units."""

import weakref
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .. import _legacy
from .._support.arrays import has_values, like
from .._support.inputs import integer
from .._support.messages import warn
from .._support.torch_modes import is_captured
from .._support.torch_private import ExtraStateFirst, MoveAware, hide_from_script, untraced
from ..constraints.base import Constraint, check_constraint, projected
from .choice import Snapshot, added, chosen, is_by_position
from .counting import BatchCounter
from .saved import GateState, mark_of_constraint

_RAREST = 0.1  # a rarer draw is weighted as if it had this chance, which bounds the noise
# Memory that was never written is told from loaded weights, which are in the set and not all 0.
_LEAST_LOADED_SUM = 1e-3
_LOADED_TOLERANCE = 1e-2  # enough for weights that were saved in half precision
_LIVE: "weakref.WeakValueDictionary[int, Gating]" = weakref.WeakValueDictionary()


class Gating(MoveAware, ExtraStateFirst):
    """Each example gets a random mask. In eval mode, and after `steps`, the chosen units are open.

    Attributes:
        weight: the only parameter. Train it under `constraint`.
        batches: how many backward passes have reached it; it is part of the `state_dict`.
    """

    stride_factor = 1.0  # on the length of the optimizer's steps
    _chosen_from: Snapshot | None  # what `_is_open` is up to date with

    def __init__(
        self, n: int, constraint: Constraint, steps: int, device: torch.device | None = None
    ) -> None:
        super().__init__()
        constraint.check_size(n, "n")
        self.n = n
        self.steps = integer(steps, "steps")
        self.counter = BatchCounter()
        self.constraint = constraint
        self.weight = nn.Parameter(torch.empty(n, device=device))
        self._is_open = torch.zeros(n, dtype=torch.bool, device="cpu")  # the choice, as a mask
        self.reset_parameters()
        _LIVE[id(self)] = self

    def reset_parameters(self) -> None:
        """Start again, from equal weights and with no batch counted.

        A gate from the meta device that no checkpoint has filled does so on first use, unless its
        unwritten memory happens to hold a feasible point. Call this to be sure.
        """
        self.counter = BatchCounter()
        self._sums = torch.zeros(self.n, dtype=torch.int64, device="cpu")  # of the weights
        self._was_on_meta = not has_values(self.weight)
        even = projected(self.constraint, torch.full((self.n,), self._level(), device="cpu"))
        self.weight.detach().copy_(like(even, self.weight))
        self._drop_choice()

    def ensure_started(self) -> None:
        """A gate from the meta device holds garbage, unless a checkpoint has filled it."""
        if not (self._was_on_meta and has_values(self.weight)):
            return
        has_mass = self.weight.sum() > _LEAST_LOADED_SUM
        if not (has_mass and self.constraint.contains(self.weight, _LOADED_TOLERANCE)):
            self.reset_parameters()
        self._was_on_meta = False

    @property
    @torch.jit.unused
    def batches(self) -> int:
        """How many training batches have passed, which is what `steps` counts.

        It goes up by one when a backward pass reaches the gate's weights through a new forward
        pass. So accumulated gradients count one for each backward pass, and two towers or the steps
        of a sequence before one backward pass count one.

        These count nothing more: a second backward pass through a retained graph, activation
        checkpointing, validation, `torch.autograd.grad` for the inputs, and a closure that our
        optimizer runs again. An L-BFGS that you step yourself counts each of its evaluations.
        """
        return self.counter.batches

    @batches.setter
    def batches(self, count: int) -> None:
        self.counter.batches = count

    @property
    @torch.jit.unused
    def constraint(self) -> Constraint:
        """The feasible set of `weight`. Each gate in an optimizer keeps its own.

        If you replace it, here or in the optimizer, the weights and the choice follow. After
        training that is quick, but worse than training for the new budget.
        """
        return self._constraint

    @constraint.setter
    def constraint(self, constraint: Constraint) -> None:
        self._check_new(constraint)
        self._constraint = constraint
        self._drop_choice()

    def _check_new(self, constraint: Constraint) -> None:
        check_constraint(constraint).check_size(self.n, "the gate")

    def _level(self) -> float:
        """The share of the units that the constraint holds when all get the same."""
        return self.constraint.even_share(self.n) * self.constraint.extent(self.n).highest

    # The masks of training mode.

    @untraced
    def _chances(self, units: slice) -> Tensor:
        """How likely each of these units is to be open in this pass."""
        self.ensure_started()
        weights, batches_before = self.counter.take(self.weight, units)
        if batches_before < self.steps:
            return self._widened(weights, batches_before / self.steps)
        self._update_choice()
        return weights - weights.detach() + self._is_open[units].to(weights)

    def _widened(self, weights: Tensor, progress: float) -> Tensor:
        """The chances, once this share of the steps has passed."""
        raise NotImplementedError

    # The choice.

    @property
    @torch.jit.unused
    def indices(self) -> Tensor:
        """The chosen units, sorted: the largest weights, taken in order while they fit.

        Of equal weights, that with the larger sum over the optimizer's steps goes first. Eval mode,
        training after `steps`, `kept` and `cut` all use this choice, and `AutoBoost` ends on it.

        There is a warning if it is read before half of `steps`, or if the gate or one of its layers
        has learned nothing: it was never stepped, or is frozen, or the loss does not depend on it.
        """
        self._update_choice()
        if 0 < self.batches < self.steps / 2:
            warn(
                "a gate's choice is read before half of its steps have passed, when it may be "
                "little better than chance; steps should be the number of training batches"
            )
        self._warn_if_unlearned()
        return self._is_open.nonzero()[:, 0].to(self.weight.device)

    def choice_from(self, weights: Tensor) -> Tensor:
        """The mask that these weights would give."""
        return chosen(weights, self._sums, self.constraint)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if not mode:
            self._drop_choice()
        return self

    def _after_move(self, move: Callable[[Tensor], Tensor]) -> None:
        self._drop_choice()  # so that the mask goes to the new device too

    def _drop_choice(self) -> None:
        self._chosen_from = None
        self._keep_choice_ready()

    def _keep_choice_ready(self) -> None:
        """A compiled or exported pass cannot choose, so that is done ahead of it."""
        if not self.training or self.batches >= self.steps:
            self._update_choice()

    def _update_choice(self) -> None:
        if not is_captured():
            self._choose_if_changed()

    @untraced
    def _choose_if_changed(self) -> None:
        is_current = self._chosen_from is not None and self._chosen_from.matches(self.weight)
        if is_current or not has_values(self.weight):
            return
        with torch.inference_mode(False):
            self.ensure_started()
            self._is_open = self.choice_from(self.weight)
            self._chosen_from = Snapshot(self.weight)
        if self.counter.last_use is not None:  # before any training, eval mode is only a trial
            self._warn_if_unlearned()

    def _warn_if_unlearned(self) -> None:
        if not (has_values(self.weight) and is_by_position(self._is_open, self.weight, self._sums)):
            return
        if self.batches == 0:
            cause = (
                "no backward pass has reached it; it is new, frozen or cut off from the loss. "
                "Train it first"
            )
        elif self._sums.any():
            cause = "its gradient, or its lr, has been 0; check that the loss depends on it"
        else:
            cause = "as far as it knows, AutoBoost has not stepped it; give one its parameters()"
        warn(f"a gate chooses by position, as it has learned nothing to choose by: {cause}")

    # For `GateOwner`.

    def host_parameters(self) -> list[Tensor]:
        """The model's, if the gate works inside a model that does not hold it."""
        return []

    def release_gradient(self) -> None:
        """The optimizer is done with `weight.grad`, even if a `GradScaler` skips the step."""

    def end_step(self) -> None:
        if self.weight.grad is not None and self.batches < self.steps:
            self._sums = added(self._sums, self.weight)
        self.release_gradient()
        self._keep_choice_ready()

    # Checkpoints and pickles.

    def get_extra_state(self) -> Tensor:
        return self._state().to_vector()

    def check_extra_state(self, state: Tensor) -> None:
        GateState.from_vector(state, self.n).refuse_other_order(self._layer_marks())

    def set_extra_state(self, state: Tensor) -> None:
        saved = GateState.from_vector(state, self.n)
        saved.refuse_other_order(self._layer_marks())
        if len(saved.sums) != self.n:  # torch reports that, from the weights' shape
            return
        saved.warn_of_differences(self._state())
        self.counter, self.steps, self._sums = BatchCounter(saved.batches), saved.steps, saved.sums
        self._drop_choice()

    def _state(self) -> GateState:
        constraint = mark_of_constraint(self.constraint, self.n)
        layers = list(self._layer_marks().values())
        return GateState(self.batches, self.steps, constraint, layers, self._sums)

    def _layer_marks(self) -> dict[str, int]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_chosen_from": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_legacy.gate_attributes(state))
        _LIVE[id(self)] = self


hide_from_script(Gating, "counter", "_chosen_from")


def live_gates() -> list[Gating]:
    gates = (reference() for reference in _LIVE.valuerefs())  # a copy, as a thread may add a gate
    return [gate for gate in gates if gate is not None]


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
