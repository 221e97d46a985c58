"""Stopping a pass through a copy before it uses the given model, as through a global name."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._support.torch_private import tree_leaves
from .layers import named_tensors

# As in `batch.to(model.device)`, these read no values.
_ABOUT_A_TENSOR = (
    *(getattr(Tensor, name).__get__ for name in ("device", "dtype", "shape", "ndim", "is_cuda")),
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.is_floating_point),
)


class Guard(TorchFunctionMode):
    def __init__(self, given: nn.Module) -> None:
        super().__init__()
        self._names = {id(tensor): name for name, tensor in named_tensors(given).items()}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        used = [each for each in map(id, tree_leaves((args, kwargs))) if each in self._names]
        if not used or func in _ABOUT_A_TENSOR:
            return func(*args, **(kwargs or {}))
        raise ValueError(
            f"a pass through a copy of model used {self._names[used[0]]} of model itself. run= "
            "must call the model that it is given, and a module must reach its parts through self"
        )
