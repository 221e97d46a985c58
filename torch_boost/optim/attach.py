"""Module hooks that move an optimizer's parameters, so that a training loop needs no change."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .. import _legacy
from .._support.torch_private import (
    after_backward,
    is_for_gradients,
    is_recomputation,
    tree_leaves,
    untraced,
)
from .buffers import BufferGuard
from .groups import Group, constrained_params
from .query import QueryPoint

Arguments = tuple[Any, ...]
Keywords = dict[str, Any]


class Querying(Protocol):
    """What an attachment needs of an optimizer."""

    param_groups: list[Group]
    query: QueryPoint
    visits_iterate: bool

    def train(self) -> None: ...
    def eval(self) -> None: ...


class Attachment:
    """The handle that `attach` returns. It does not keep the optimizer alive.

    With `shifts=False` its owner moves the parameters, and it only guards what outlives a step.

    Attributes:
        passes: the training passes that it has seen.
    """

    def __init__(self, optimizer: Querying, module: nn.Module, shifts: bool = True) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"module must be an nn.Module, got {type(module).__name__}")
        self._start(optimizer, optimizer.query, shifts)
        optimizer.query.modules.add(module)
        self._handles: list[RemovableHandle | _OnEval] = [
            module.register_forward_pre_hook(self._before, prepend=True, with_kwargs=True),
            module.register_forward_hook(self._after, always_call=True),
        ]
        if shifts:
            self._handles.append(_OnEval(self, module))
        for owner in module.modules():
            if next(owner.parameters(recurse=False), None) is not None:
                self._handles.append(owner.register_state_dict_post_hook(_SaveIterate(self)))
                self._handles.append(owner.register_load_state_dict_pre_hook(self._restore))

    def remove(self) -> None:
        """Remove the hooks, and leave the iterate in the parameters."""
        for handle in self._handles:
            handle.remove()
        self._restore()

    def iterates(self) -> dict[Tensor, Tensor]:
        """The constrained parameters, each with its iterate."""
        optimizer = self._optimizer()
        if optimizer is None:
            return {}
        params = constrained_params(optimizer.param_groups)
        return {param: self._query.iterate(param) for param in params}

    def show_iterate(self) -> None:
        """Put the iterate and the module's own buffers back."""
        self._guard.release()
        self._query.restore()

    def enter_eval_mode(self) -> None:
        self.show_iterate()
        optimizer = self._optimizer()
        if optimizer is not None and not self._is_superseded(optimizer):
            optimizer.eval()

    def __enter__(self) -> "Attachment":
        return self

    def __exit__(self, *error: object) -> None:
        self.remove()

    def __getstate__(self) -> dict[str, Any]:
        held = {"handles": self._handles, "query": self._query, "shifts": self._shifts}
        return {"optimizer": self._optimizer(), **held}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _legacy.attachment_attributes(state)
        self._handles = state["handles"]
        self._start(state["optimizer"], state["query"], state["shifts"])

    def _start(self, optimizer: Querying | None, query: QueryPoint, shifts: bool) -> None:
        self._query, self._shifts = query, shifts
        self._guard = BufferGuard()
        self.passes = 0
        self._call: tuple[Arguments, Keywords] | None = None  # that of the pass under way
        self._is_replaying = False
        self._optimizer: Callable[[], Querying | None] = lambda: None
        if optimizer is not None:
            self._optimizer = weakref.ref(optimizer)
            # A module copied without its optimizer thus ends up with the iterate and idle hooks.
            weakref.finalize(optimizer, query.restore).atexit = False

    def _is_superseded(self, optimizer: Querying) -> bool:
        return self._query.is_superseded(constrained_params(optimizer.param_groups))

    # Pickles of an attached module name these hooks, so they must keep their names.

    def _restore(self, *args: object) -> None:
        self.show_iterate()

    def _shift(self, module: nn.Module) -> None:
        optimizer = self._optimizer()
        if optimizer is None or self._is_superseded(optimizer):
            return
        if self._shifts:
            optimizer.train()
        if self._query.is_displaced or self._query.is_visiting:
            self._guard.protect(module)

    @untraced
    def _before(self, module: nn.Module, args: Arguments, kwargs: Keywords | None = None) -> None:
        if self._is_replaying:
            return
        self._call = args, kwargs or {}
        if module.training and is_for_gradients():
            self.passes += 1
            self._shift(module)
        elif self._shifts:
            self._restore()

    @untraced
    def _after(self, module: nn.Module, inputs: Arguments, output: object) -> None:
        if self._is_replaying or self._call is None:
            return
        args, kwargs = self._call
        self._call = None
        if not (module.training and is_for_gradients()):
            return
        optimizer = self._optimizer()
        # The output is None if the pass has raised.
        is_new_batch = output is not None and not is_recomputation()
        never_at_iterate = optimizer is not None and not optimizer.visits_iterate
        needs_replay = is_new_batch and never_at_iterate and self._guard.was_written()
        self._guard.release()
        if needs_replay and optimizer is not None:
            self._replay(optimizer, module, args, kwargs)
        # An evaluation may come between this pass and its backward pass, which needs z·x again.
        for leaf in tree_leaves(output):
            if isinstance(leaf, Tensor) and leaf.grad_fn is not None:
                leaf.grad_fn.register_prehook(partial(self._before_backward, module))

    def _before_backward(self, module: nn.Module, grads: object) -> None:
        self._shift(module)  # checkpointed activations are computed again, with their statistics
        after_backward(self._after_backward)

    def _after_backward(self) -> None:
        self._guard.release()

    def _replay(
        self, optimizer: Querying, module: nn.Module, args: Arguments, kwargs: Keywords
    ) -> None:
        """Run the pass again at the iterate, which gives the buffers their update."""
        if self._query.is_visiting:
            return
        gpus = {p.device for p in module.parameters() if not p.is_cpu}
        kind = next(iter(gpus)).type if gpus else "cpu"
        self._is_replaying = True
        try:
            self._query.restore()
            with torch.no_grad(), torch.random.fork_rng(gpus, device_type=kind):
                module(*args, **kwargs)
        finally:
            self._is_replaying = False
            optimizer.train()


class _OnEval:
    """Stands in for the module's `train` method, as torch has no hook for a change of mode."""

    def __init__(self, attachment: Attachment, module: nn.Module) -> None:
        self.attachment, self.module = attachment, module
        self.earlier = vars(module).get("train")  # another attachment's stand-in, or the user's
        self.is_removed = False
        vars(module)["train"] = self

    def __call__(self, mode: bool = True) -> nn.Module:
        if not mode and not self.is_removed:
            self.attachment.enter_eval_mode()
        return self.earlier(mode) if self.earlier else type(self.module).train(self.module, mode)

    def remove(self) -> None:
        """Stand-ins form a chain, from whose top those that have been removed are taken off."""
        self.is_removed = True
        attributes = vars(self.module)
        while getattr(attributes.get("train"), "is_removed", False):
            earlier = attributes.pop("train").earlier
            if earlier:
                attributes["train"] = earlier


class _SaveIterate:
    """The hook that puts the iterate in a `state_dict`.

    It is a class, because torch sets attributes on the hook and copies of the module need it too.
    """

    def __init__(self, attachment: Attachment) -> None:
        self.attachment = attachment

    def __call__(self, module: nn.Module, state: dict[str, Any], prefix: str, meta: object) -> None:
        iterates = self.attachment.iterates()
        for name, param in module.named_parameters(recurse=False, remove_duplicate=False):
            # A copy even when unshifted: a view would hold z·x after the next forward pass.
            if param in iterates and state.get(prefix + name, param) is not param:
                state[prefix + name] = iterates[param].clone()
