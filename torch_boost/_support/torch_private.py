"""Every private name of torch's that the package relies on. None of them has a public way.

tests/_support/test_torch_private.py checks each one, so a release of torch that changes it fails
there.
"""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.utils import _python_dispatch, _pytree

F = TypeVar("F", bound=Callable[..., Any])
Saved = dict[str, Any]

tree_leaves, tree_map_only = _pytree.tree_leaves, _pytree.tree_map_only


# Autograd.

version_of: Callable[[Tensor], int] = operator.attrgetter("_version")  # a write in place raises it


def is_for_gradients() -> bool:
    """Whether a backward pass will follow."""
    # Reentrant checkpointing runs its first pass inside an autograd Function, with grad off.
    is_in_function = not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())
    return torch.is_grad_enabled() or is_in_function


def is_recomputation() -> bool:
    """Whether an earlier pass is being repeated, inside its backward pass."""
    return torch._C._current_graph_task_id() >= 0


def is_transformed() -> bool:
    """Whether this call is inside a transform of `torch.func`, such as `grad` or `vmap`."""
    return torch._C._are_functorch_transforms_active()


def after_backward(callback: Callable[[], None]) -> None:
    """Call it when the backward pass under way has ended, as DDP does with its own work."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


# Operators.


class OperatorWatcher(_python_dispatch.TorchDispatchMode):
    """A context that hears of each operator that runs, as `torch.utils.flop_counter` does."""

    supports_higher_order_operators = True  # such as `torch.cond`, which is heard of as a whole

    def after_operator(self, name: str, args: tuple[Any, ...], result: Any) -> None:
        """`name` is like "aten.addmm". A composite such as `linear` is heard of in its parts."""

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if hasattr(operator, "decompose"):  # in inference mode, composites arrive whole
            with self:
                result = operator.decompose(*args, **(kwargs or {}))
            if result is not NotImplemented:
                return result
        result = operator(*args, **(kwargs or {}))
        self.after_operator(str(getattr(operator, "overloadpacket", operator)), args, result)
        return result


# Compiling and scripting.


def untraced(function: F) -> F:
    """Keep `torch.compile` out of `function`. `torch.compiler.disable` takes seconds to import."""
    hidden = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (hidden if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(F, call)


def break_graph(reason: str) -> None:
    """While the compiler reads this call: end its graph, or with `fullgraph` raise `reason`."""
    torch._dynamo.graph_break(msg=reason)


def is_compiled_wrapper(module: nn.Module) -> bool:
    return hasattr(module, "_orig_mod")


def hide_from_script(kind: type[nn.Module], *attributes: str) -> None:
    """Keep `torch.jit.script` from compiling the classes of these attributes."""
    kind.__jit_ignored_attributes__ = attributes  # type: ignore[attr-defined]


# Modules.


def buffers_of(module: nn.Module) -> dict[str, Tensor | None]:
    """To swap them. `setattr` would turn a buffer that is a `Parameter` into a parameter."""
    return module._buffers


class MoveAware(nn.Module):
    """A module that hears of `to()` and its like."""

    def _after_move(self, move: Callable[[Tensor], Tensor]) -> None:
        """`move` has been applied to the parameters and buffers."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._after_move(fn)
        return self


class ExtraStateFirst(nn.Module):
    """A module that may refuse its extra state before torch has loaded its weights.

    A hook would belong to each instance, so a module from an older pickle would lack it.
    """

    def check_extra_state(self, state: Tensor) -> None:
        """Raise if `set_extra_state` would."""

    def _load_from_state_dict(self, state_dict: Saved, prefix: str, *rest: Any) -> None:
        if prefix + "_extra_state" in state_dict:
            self.check_extra_state(state_dict[prefix + "_extra_state"])
        super()._load_from_state_dict(state_dict, prefix, *rest)


# Optimizers.


class ScalerAware(Optimizer):
    """An optimizer that hears from a `GradScaler`, which gives no notice of a skipped step."""

    def before_scaled_step(self) -> None:
        """The scaler is about to call `step`, or to skip it."""

    @property
    def _step_supports_amp_scaling(self) -> bool:
        self.before_scaled_step()
        return False


def without_hooks(attributes: Saved) -> Saved:
    """An optimizer's attributes, less its tables of hooks."""
    return {name: value for name, value in attributes.items() if not name.startswith("_optimizer_")}


def save_between_hooks(optimizer: Optimizer, save: Callable[[], Saved]) -> Saved:
    for before in optimizer._optimizer_state_dict_pre_hooks.values():
        before(optimizer)
    state = save()
    for after in optimizer._optimizer_state_dict_post_hooks.values():
        state = after(optimizer, state) or state
    return state


def load_between_hooks(optimizer: Optimizer, load: Callable[[Saved], None], state: Saved) -> None:
    for before in optimizer._optimizer_load_state_dict_pre_hooks.values():
        state = before(optimizer, dict(state)) or state
    load(state)
    for after in optimizer._optimizer_load_state_dict_post_hooks.values():
        after(optimizer)


def share_step_hooks(wrapper: Optimizer, wrapped: Optimizer) -> None:
    wrapper._optimizer_step_pre_hooks = wrapped._optimizer_step_pre_hooks
    wrapper._optimizer_step_post_hooks = wrapped._optimizer_step_post_hooks


def step_without_hooks(optimizer: Optimizer, *args: object) -> None:
    step: Any = type(optimizer).step
    (step.__wrapped__ if getattr(step, "hooked", False) else step)(optimizer, *args)


def mark_as_stepped(optimizer: Optimizer) -> None:
    """Or its scheduler would warn that it is stepped before the optimizer."""
    optimizer._opt_called = True  # type: ignore[attr-defined]


# Several processes.

FSDP_MARKS = {"_is_flat_param", "_fsdp_flattened"}  # attributes of its two kinds of parameter


def running_ddp() -> DistributedDataParallel | None:
    """The wrapper whose forward pass is under way."""
    return DistributedDataParallel._get_active_ddp_module()


def averaged_by(wrapper: DistributedDataParallel) -> list[nn.Parameter]:
    """The parameters that it was built with, less those that it was told to ignore."""
    return wrapper._module_parameters
