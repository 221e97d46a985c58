"""Make one optimizer stand in for another, or drive another."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch.optim import Optimizer

from .._support.torch_private import mark_as_stepped, share_step_hooks
from .checkpoint import Checkpointing
from .feedback import Feedback
from .groups import Group, params_of


def check_plain(optimizer: object, name: str) -> Optimizer:
    """Refuse anything but a torch optimizer."""
    if not isinstance(optimizer, Optimizer) or isinstance(optimizer, Checkpointing):
        raise TypeError(f"{name} must be a plain torch optimizer, got {type(optimizer).__name__}")
    return optimizer


def needs_closure(optimizer: Optimizer) -> bool:
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    return closure is not None and closure.default is closure.empty


def set_gradients(groups: list[Group], feedback: Feedback) -> None:
    """Put each weighted gradient of the feedback in `.grad`, and None where it has none."""
    for param in params_of(groups):
        grad = feedback.grads.get(param)
        if grad is not None:
            weight = feedback.weights.get(param, 1.0)
            grad = grad.to(param) if weight == 1 else grad.to(param) * weight
        param.grad = grad


@contextmanager
def gradients_set(groups: list[Group], feedback: Feedback) -> Iterator[None]:
    """Show the feedback in `.grad`, and then put back what was there."""
    own = {param: param.grad for param in params_of(groups)}
    try:
        set_gradients(groups, feedback)
        yield
    finally:
        for param, grad in own.items():
            param.grad = grad


class Wrapping(Optimizer):
    """Shares the wrapped optimizer's groups, state and step hooks."""

    optimizer: Optimizer
    inner: Optimizer  # the same, under a name that Lightning's proxy does not take for itself

    def _wrap(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.inner = state.get("optimizer") or self.optimizer
        super().__setstate__(state)
        # The wrapped optimizer never runs its own hooks, so each fires once per step of ours.
        share_step_hooks(self, self.inner)

    # Properties, because `load_state_dict` replaces the wrapped optimizer's objects.
    @property
    def param_groups(self) -> list[Group]:
        return self.inner.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        self.inner.param_groups = groups

    @property
    def state(self) -> Any:
        return self.inner.state

    @state.setter
    def state(self, state: Any) -> None:
        self.inner.state = state

    @property
    def defaults(self) -> dict[str, Any]:  # type: ignore[override]
        return self.inner.defaults

    def _note_step(self) -> None:
        """Tell a scheduler built on a wrapped optimizer that a step has been taken."""
        layer: Any = self
        while isinstance(layer, Wrapping):
            layer = layer.inner
            mark_as_stepped(layer)
