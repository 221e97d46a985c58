"""The modes that torch may be in around a call: autocast, lowered precision and its tools."""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any, cast

import torch
from torch import Tensor

from .torch_private import F, break_graph, is_transformed, untraced


def is_captured() -> bool:
    """Whether this pass is being turned into a graph: compiled, exported or traced."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def is_eager() -> bool:
    """Whether code may read a tensor's values, branch on them, and keep what it derives."""
    return not (is_captured() or is_transformed())


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether looking at its values needs no wait for a device, and breaks no graph."""
    return is_eager() and tensor.is_cpu


def may_call_operators() -> bool:
    """Whether `torch.compile` alone is at work, whose graph stays in this process."""
    is_leaving = torch.compiler.is_exporting()
    return torch.compiler.is_compiling() and not is_leaving and not is_transformed()


def require_eager(what: str, advice: str) -> None:
    """Before untraced work outside torch, which a graph would otherwise keep as a constant."""
    if is_eager():
        return
    reason = (
        f"{what} runs outside torch, so it does not work under torch.func, torch.export, "
        f"torch.jit.trace or torch.compile(fullgraph=True); {advice}"
    )
    if not torch.compiler.is_dynamo_compiling():
        raise RuntimeError(reason)
    break_graph(reason)


def eager_only(function: F) -> F:
    """For a public function that computes outside torch."""
    hidden, name = untraced(function), function.__name__

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        require_eager(name, "call it outside them")
        return hidden(*args, **kwargs)

    return cast(F, call)


def built_outside_graphs(constructor: F) -> F:
    """For a constructor that checks its arguments in NumPy, which the compiler cannot follow."""
    hidden = untraced(constructor)

    @functools.wraps(constructor)
    def build(*args: Any, **kwargs: Any) -> None:
        if torch.compiler.is_dynamo_compiling():
            break_graph("build the set before the compiled function, as in a module's __init__")
        hidden(*args, **kwargs)

    return cast(F, build)


def outside_inference_mode() -> AbstractContextManager[Any]:
    """For making tensors that are kept, as inference tensors could not be used in gradients."""
    return torch.inference_mode(False) if is_eager() else nullcontext()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    kind = device.type
    # torch 2.9's compiler cannot follow `is_autocast_available`.
    is_available = kind in ("cpu", "cuda") or torch.amp.is_autocast_available(kind)
    is_on = is_available and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_on else nullcontext()


@contextmanager
def in_full_precision(device: torch.device) -> Iterator[None]:
    """Without autocast, and with float32 products that are not rounded to TF32 or bfloat16."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    settings = [backend.fp32_precision for backend in backends]
    with without_autocast(device), ExitStack() as restoring:
        if not {"tf32", "bf16"}.isdisjoint(settings):
            for backend, setting in zip(backends, settings):
                restoring.callback(_restore_precision, backend, setting)
            with suppress(RuntimeError):  # it has no answer if the backends were set one by one
                overall = torch.get_float32_matmul_precision()
                restoring.callback(torch.set_float32_matmul_precision, overall)
            torch.set_float32_matmul_precision("highest")
        yield


def _restore_precision(backend: Any, setting: str) -> None:
    """A backend reports what it inherits as its own. Written back, that would cut it loose."""
    backend.fp32_precision = "none"  # which inherits
    if backend.fp32_precision != setting:
        backend.fp32_precision = setting
