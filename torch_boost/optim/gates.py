"""Find the gate that owns a parameter, so that its budget and horizon are given only once."""

import weakref
from collections import Counter
from typing import Any, Protocol

from torch import Tensor
from torch.nn import Parameter

from .._warn import warn
from ..constraints import Constraint
from .groups import Group, is_frozen, members

_TINY_FACTOR = 0.02


class Gating(Protocol):
    """What an optimizer needs of a gate."""

    weight: Parameter
    constraint: Constraint
    steps: int
    batches: int
    haste: float
    training: bool

    def ensure_started(self) -> None: ...
    def host_parameters(self) -> list[Tensor]: ...


# A mark on the parameter would not survive a copy, or the loading of a pretrained model.
_LIVE: weakref.WeakValueDictionary[int, Gating] = weakref.WeakValueDictionary()


def register(gate: Gating) -> None:
    _LIVE[id(gate)] = gate


class GateIndex:
    """An optimizer's gates. Each keeps its own constraint, until its group's is replaced."""

    def __init__(self) -> None:
        self._owners: dict[Tensor, Gating | None] = {}
        self._last_seen: dict[Tensor, Constraint] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_owners": {}}  # a copy finds the copies of the gates

    def owner(self, param: Tensor) -> Gating | None:
        if param not in self._owners:
            gates = (reference() for reference in _LIVE.valuerefs())
            found = (gate for gate in gates if getattr(gate, "weight", None) is param)
            self._owners[param] = gate = next(found, None)
            if gate is not None:
                gate.ensure_started()
        return self._owners[param]

    def own(self, group: Group, param: Tensor) -> Group:
        """The group, with the constraint of the parameter's gate if it has one."""
        gate = None if group.get("constraint") is None else self.owner(param)
        is_same = gate is None or gate.constraint is group["constraint"]
        return group if gate is None or is_same else {**group, "constraint": gate.constraint}

    def settings(self, group: Group, param: Tensor) -> Group:
        """Like `own`, after handing the gate a constraint that has replaced its group's."""
        given = group.get("constraint")
        if given is None or (gate := self.owner(param)) is None:
            return group
        if self._last_seen.setdefault(param, given) is not given:
            gate.constraint = given
            self._last_seen[param] = given
        return self.own(group, param)

    def adopted(self, new: list[Group], every: list[Group]) -> dict[Tensor, Gating]:
        """The new gates that were given a constraint of their own, and so take it."""
        known = self._given(every) | self._given(new)
        counts = Counter(map(id, known.values()))
        gates = {param: self.owner(param) for param in self._given(new)}
        return {p: gate for p, gate in gates.items() if gate and counts[id(known[p])] == 1}

    def warn_if_idle(self, param: Tensor) -> None:
        gate = self.owner(param)
        is_idle = gate and not gate.training and param.grad is None and not is_frozen(param)
        if gate and is_idle and gate.batches < gate.steps:
            warn(
                "a gate is in eval mode, where it gets no gradient and learns nothing; "
                "call train() on it, or on the model that holds it"
            )

    @staticmethod
    def warn_of_tiny_factor(gate: Gating, factor: float) -> None:
        """In the second quarter of its steps, when a warm-up is over and a decay has not begun."""
        if 0 < factor < _TINY_FACTOR and 1 < 4 * gate.batches / gate.steps < 2:
            warn(
                "a gate's lr is a factor on its own steps, and is so far below 1 that the gate "
                "hardly moves; give a scheduler's absolute rate only to the network's groups"
            )

    def _given(self, groups: list[Group]) -> dict[Tensor, Constraint]:
        pairs = ((group.get("constraint"), param) for group, param in members(groups))
        return {param: given for given, param in pairs if given is not None and self.owner(param)}
