"""The modes that torch may be in around a call: autocast, lowered precision and compiling."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch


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
