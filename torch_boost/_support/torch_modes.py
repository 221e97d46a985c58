"""The modes that torch may be in around a call: autograd's passes, autocast and compiling."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any, TypeVar, cast

import torch

F = TypeVar("F", bound=Callable[..., Any])


def is_for_gradients() -> bool:
    """Whether a backward pass will follow."""
    # Reentrant checkpointing runs its first pass inside an autograd Function, with grad off.
    is_in_function = not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())
    return torch.is_grad_enabled() or is_in_function


def is_recomputation() -> bool:
    """Whether an earlier pass is being repeated, inside its backward pass."""
    return torch._C._current_graph_task_id() >= 0


def after_backward(callback: Callable[[], None]) -> None:
    """Call it when the backward pass under way has ended, as DDP does with its own work."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def is_captured() -> bool:
    """Whether this pass is being turned into a graph: compiled, exported or traced."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    kind = device.type
    is_on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


@contextmanager
def in_full_precision(device: torch.device) -> Iterator[None]:
    """Without autocast, and with float32 products that are not rounded to TF32 or bfloat16."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    settings = [backend.fp32_precision for backend in backends]
    with without_autocast(device), ExitStack() as restoring:
        if not {"tf32", "bf16"}.isdisjoint(settings):
            for backend, setting in zip(backends, settings):
                restoring.callback(setattr, backend, "fp32_precision", setting)
            with suppress(RuntimeError):  # it has no answer if the backends were set one by one
                overall = torch.get_float32_matmul_precision()
                restoring.callback(torch.set_float32_matmul_precision, overall)
            torch.set_float32_matmul_precision("highest")
        yield


def untraced(function: F) -> F:
    """Keep `torch.compile` out of `function`, without importing the compiler, which is slow."""
    hidden = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return (hidden if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(F, call)
