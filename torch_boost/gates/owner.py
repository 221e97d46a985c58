"""A gate as the owner of its weights. This is the only file of the gates that knows optimizers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from .._support.messages import warn
from ..constraints import Constraint
from ..optim.checkpoint import load_like
from ..optim.groups import is_frozen
from ..optim.owners import FINDERS, OwnerProgress
from ..optim.query import write
from .base import Gating, live_gates


class GateOwner:
    """What `optim.owners.Owner` describes."""

    def __init__(self, gate: Gating) -> None:
        self._gate = gate

    @property
    def constraint(self) -> Constraint:
        return self._gate.constraint

    @constraint.setter
    def constraint(self, constraint: Constraint) -> None:
        self._gate.constraint = constraint

    def progress(self) -> OwnerProgress:
        return OwnerProgress(self._gate.batches, self._gate.steps, self._gate.stride_factor)

    def subset_from(self, weights: Tensor) -> Tensor:
        return self._gate.choice_from(weights)

    def host_parameters(self) -> list[Tensor]:
        return self._gate.host_parameters()

    def begin_step(self) -> None:
        gate = self._gate
        is_idle = not gate.training and gate.batches < gate.steps and gate.weight.grad is None
        if is_idle and not is_frozen(gate.weight):
            warn(
                "a gate is in eval mode, where it gets no gradient and learns nothing; "
                "call train() on it, or on the model that holds it"
            )

    @contextmanager
    def repeating(self) -> Iterator[None]:
        counter = self._gate.counter
        before, counter.is_repeating = counter.is_repeating, True
        try:
            yield
        finally:
            counter.is_repeating = before

    def end_step(self, *, is_taken: bool) -> None:
        if is_taken:
            self._gate.end_step()
        else:
            self._gate.release_gradient()

    def save(self, iterate: Tensor) -> dict[str, Any]:
        return {"weight": iterate.clone(), "extra": self._gate.get_extra_state()}

    def prepare_load(self, saved: dict[str, Any]) -> Callable[[], None]:
        """A trainer may save no gates, as beside PEFT. So one that has not started resumes here."""
        gate = self._gate
        weight, extra = load_like(saved["weight"], gate.weight), saved["extra"]
        gate.check_extra_state(extra)
        batches = int(extra[0])
        if gate.batches not in (0, batches):
            warn(
                f"a gate has had {gate.batches} batches, but the optimizer's state_dict is from "
                f"batch {batches}; load the gate's own too, or first call its reset_parameters()"
            )

        def commit() -> None:
            if gate.batches == 0 < batches:
                write(gate.weight, weight)
                gate.set_extra_state(extra)

        return commit


def find_owner(param: Tensor) -> GateOwner | None:
    """A gate from the meta device is started here, as the optimizer is about to read it."""
    for gate in live_gates():
        if getattr(gate, "weight", None) is param:
            gate.ensure_started()
            return GateOwner(gate)
    return None


FINDERS.append(find_owner)
