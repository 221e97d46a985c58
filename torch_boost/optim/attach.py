"""Module hooks that move an optimizer's parameters, so that a training loop needs no change."""

import weakref
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from torch.utils.hooks import RemovableHandle

from .._jit import untraced
from .._passes import is_for_gradients, is_recomputation
from .buffers import BufferGuard
from .query import QueryPoint


class Querying(Protocol):
    """What an attachment needs of an optimizer."""

    query: QueryPoint
    visits_iterate: bool

    def train(self) -> None: ...
    def eval(self) -> None: ...
    def constrained(self) -> list[Tensor]: ...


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
            *([_OnEval(self, module)] if shifts else []),
        ]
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
        return {p: self._query.iterate(p) for p in optimizer.constrained()} if optimizer else {}

    def show_iterate(self) -> None:
        """Put the iterate and the module's own buffers back."""
        self._guard.open()
        self._query.restore()

    def enter_eval_mode(self) -> None:
        self.show_iterate()
        optimizer = self._optimizer()
        if optimizer is not None and not self._query.is_superseded(optimizer.constrained()):
            optimizer.eval()

    def __enter__(self) -> "Attachment":
        return self

    def __exit__(self, *error: Any) -> None:
        self.remove()

    def __getstate__(self) -> dict[str, Any]:
        held = {"handles": self._handles, "query": self._query, "shifts": self._shifts}
        return {"optimizer": self._optimizer(), **held}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._handles = state["handles"]
        self._start(state["optimizer"], state["query"], state.get("shifts", True))

    def _start(self, optimizer: Querying | None, query: QueryPoint, shifts: bool) -> None:
        self._query, self._shifts, self._guard, self.passes = query, shifts, BufferGuard(), 0
        self._call: tuple[Any, Any] | None = None  # the arguments of the pass under way
        self._is_replaying = False
        self._optimizer: Any = lambda: None
        if optimizer is not None:
            self._optimizer = weakref.ref(optimizer)
            # A module copied without its optimizer thus ends up with the iterate and idle hooks.
            weakref.finalize(optimizer, query.restore).atexit = False

    def _restore(self, *args: Any) -> None:
        self.show_iterate()

    def _shift(self, module: nn.Module) -> None:
        optimizer = self._optimizer()
        if optimizer is None or self._query.is_superseded(optimizer.constrained()):
            return
        if self._shifts:
            optimizer.train()
        if self._query.is_displaced or self._query.is_visiting:
            self._guard.close(module)

    @untraced
    def _before(self, module: nn.Module, args: Any, kwargs: Any = None) -> None:
        if self._is_replaying:
            return
        self._call = args, kwargs
        if module.training and is_for_gradients():
            self.passes += 1
            self._shift(module)
        elif self._shifts:
            self._restore()

    @untraced
    def _after(self, module: nn.Module, inputs: Any, output: Any) -> None:
        if self._is_replaying or self._call is None:
            return
        (args, kwargs), self._call = self._call, None
        if not (module.training and is_for_gradients()):
            return
        optimizer, is_first = self._optimizer(), output is not None and not is_recomputation()
        may_replay = is_first and optimizer is not None and not optimizer.visits_iterate
        needs_replay = may_replay and self._guard.was_written()
        self._guard.open()
        if needs_replay:
            self._replay(optimizer, module, args, kwargs or {})
        # An evaluation may come between this pass and its backward pass, which needs z·x again.
        for leaf in tree_leaves(output):
            if isinstance(leaf, Tensor) and leaf.grad_fn is not None:
                leaf.grad_fn.register_prehook(partial(self._before_backward, module))

    def _before_backward(self, module: nn.Module, grads: Any) -> None:
        self._shift(module)  # checkpointed activations are computed again, with their statistics
        torch.autograd.Variable._execution_engine.queue_callback(self._after_backward)

    def _after_backward(self) -> None:
        self._guard.open()

    def _replay(self, optimizer: Querying, module: nn.Module, args: Any, kwargs: Any) -> None:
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
        self.earlier, self.is_removed = vars(module).get("train"), False
        vars(module)["train"] = self

    def __call__(self, mode: bool = True) -> nn.Module:
        if not mode and not self.is_removed:
            self.attachment.enter_eval_mode()
        return self.earlier(mode) if self.earlier else type(self.module).train(self.module, mode)

    def remove(self) -> None:
        self.is_removed, own = True, vars(self.module)
        while getattr(own.get("train"), "is_removed", False):
            if earlier := own.pop("train").earlier:
                own["train"] = earlier


class _SaveIterate:
    """A class, because torch sets attributes on the hook and copies of the module need it too."""

    def __init__(self, attachment: Attachment) -> None:
        self.attachment = attachment

    def __call__(self, module: nn.Module, state: dict[str, Any], prefix: str, meta: Any) -> None:
        iterates = self.attachment.iterates()
        for name, param in module.named_parameters(recurse=False, remove_duplicate=False):
            # A copy even when unshifted: a view would hold z·x after the next forward pass.
            if param in iterates and state.get(prefix + name, param) is not param:
                state[prefix + name] = iterates[param].clone()
