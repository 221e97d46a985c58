"""Find the gate that owns a parameter, so that its budget and horizon are given only once."""

import weakref
from collections import Counter
from collections.abc import Iterable
from typing import Any, Protocol

from torch import Tensor
from torch.nn import Parameter

from .._support.messages import warn
from ..constraints import Constraint
from .feedback import Closure, Loss
from .groups import Group, is_constrained, is_frozen, members

_TINY_LR = 0.02  # a factor below this is probably a network's absolute rate


class TrainableGate(Protocol):
    """What an optimizer needs of a gate."""

    weight: Parameter
    constraint: Constraint
    steps: int
    batches: int
    counter: Any
    stride_factor: float
    training: bool

    def ensure_started(self) -> None: ...
    def host_parameters(self) -> list[Tensor]: ...
    def choice_from(self, weights: Tensor) -> Tensor: ...
    def release_gradient(self) -> None: ...
    def end_step(self) -> None: ...
    def get_extra_state(self) -> Tensor: ...
    def check_extra_state(self, state: Tensor) -> None: ...
    def set_extra_state(self, state: Tensor) -> None: ...


# A mark on the parameter would not survive a copy, or the loading of a pretrained model.
_LIVE: weakref.WeakValueDictionary[int, TrainableGate] = weakref.WeakValueDictionary()


def register(gate: TrainableGate) -> None:
    _LIVE[id(gate)] = gate


def live_gates() -> list[TrainableGate]:
    gates = (reference() for reference in _LIVE.valuerefs())  # a copy, as a thread may add a gate
    return [gate for gate in gates if gate is not None]


def counted_once(closure: Closure, gates: list[TrainableGate]) -> Closure:
    """L-BFGS and `samples` run a step's closure again and again, but on the same batch."""
    has_run = False

    def run() -> Loss:
        nonlocal has_run
        repeating = [gate.counter for gate in gates] if has_run else []
        has_run = True
        for counter in repeating:
            counter.is_repeating = True
        try:
            return closure()
        finally:
            for counter in repeating:
                counter.is_repeating = False

    return run if gates else closure


class GateIndex:
    """An optimizer's gates. Each keeps its own constraint, until its group's is replaced."""

    def __init__(self) -> None:
        self._owners: dict[Tensor, TrainableGate | None] = {}
        self._last_seen: dict[Tensor, Constraint] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_owners": {}}  # a copy finds the copies of the gates

    def owner(self, param: Tensor) -> TrainableGate | None:
        """The gate whose weight this is, if any."""
        if param not in self._owners:
            live = live_gates()
            gate = next((each for each in live if getattr(each, "weight", None) is param), None)
            self._owners[param] = gate
            if gate is not None:
                gate.ensure_started()
        return self._owners[param]

    def among(self, params: Iterable[Tensor]) -> list[TrainableGate]:
        return [gate for gate in map(self.owner, params) if gate is not None]

    def with_gates_set(self, group: Group, param: Tensor) -> Group:
        """The group, with the constraint of the parameter's gate if it has one."""
        gate = self.owner(param) if is_constrained(group) else None
        if gate is None or gate.constraint is group["constraint"]:
            return group
        return {**group, "constraint": gate.constraint}

    def settings(self, group: Group, param: Tensor) -> Group:
        """Like `with_gates_set`, after handing the gate a set that has replaced its group's."""
        gate = self.owner(param) if is_constrained(group) else None
        if gate is None:
            return group
        given = group["constraint"]
        if given is not self._last_seen.get(param, given):
            gate.constraint = given
        self._last_seen[param] = given
        return self.with_gates_set(group, param)

    def adopted(self, new: list[Group], every: list[Group]) -> dict[Tensor, TrainableGate]:
        """The new gates that were given a set that no other gate was given, and so take it."""
        given = self._given(every) | self._given(new)
        sharers = Counter(id(constraint) for constraint in given.values())
        adopted = {}
        for param, constraint in self._given(new).items():
            gate = self.owner(param)
            if gate is not None and sharers[id(constraint)] == 1:
                adopted[param] = gate
        return adopted

    def warn_if_idle(self, param: Tensor) -> None:
        gate = self.owner(param)
        if gate is None or gate.training or gate.batches >= gate.steps:
            return
        if param.grad is None and not is_frozen(param):
            warn(
                "a gate is in eval mode, where it gets no gradient and learns nothing; "
                "call train() on it, or on the model that holds it"
            )

    def warn_of_tiny_lr(self, param: Tensor, lr: float) -> None:
        """Only in the second quarter of a gate's steps: after a warm-up, and before a decay."""
        gate = self.owner(param)
        if gate is not None and 0 < lr < _TINY_LR and 1 / 4 < gate.batches / gate.steps < 1 / 2:
            warn(
                "a gate's lr is a factor on its own steps, and is so far below 1 that the gate "
                "hardly moves; give a scheduler's absolute rate only to the network's groups"
            )

    def _given(self, groups: list[Group]) -> dict[Tensor, Constraint]:
        """The set that each gate's parameter has in these groups."""
        return {
            param: group["constraint"]
            for group, param in members(groups)
            if is_constrained(group) and self.owner(param) is not None
        }
