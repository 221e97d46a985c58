"""What a layer is, for `prune` and for gates, and a layer as a matrix that multiplies rows.

A *layer* is a linear map or a convolution. Gates can mask the inputs of any layer, and it can be
cut if it mixes all its input channels and is of a class whose weights we know. A *rider* treats
each channel, or group of them, apart.
"""

import enum
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

CONVOLUTIONS = (
    *(nn.Conv1d, nn.Conv2d, nn.Conv3d),
    *(nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d),
)


class LayerKind(enum.Enum):
    CONVOLUTION = "a convolution, which may be transposed"
    LINEAR = "a linear layer"
    TRANSPOSED_LINEAR = "Hugging Face's Conv1D, a linear layer with its weight transposed"


def kind_of(module: nn.Module) -> LayerKind | None:
    """None for what is no layer. Kinds are known by their attributes, as libraries copy them."""
    if hasattr(module, "in_channels") and hasattr(module, "kernel_size"):
        return LayerKind.CONVOLUTION
    if hasattr(module, "nf"):
        return LayerKind.TRANSPOSED_LINEAR
    return LayerKind.LINEAR if hasattr(module, "in_features") else None


def is_cuttable(module: nn.Module) -> bool:
    kind = kind_of(module)
    if kind is LayerKind.CONVOLUTION:
        return isinstance(module, CONVOLUTIONS) and module.groups == 1
    if kind is LayerKind.TRANSPOSED_LINEAR:
        return type(module).__name__ == "Conv1D"
    return kind is LayerKind.LINEAR and isinstance(module, nn.Linear)


def input_width(layer: Any) -> int:
    kind = kind_of(layer)
    if kind is LayerKind.TRANSPOSED_LINEAR:
        return layer.weight.shape[0]
    return layer.in_channels if kind is LayerKind.CONVOLUTION else layer.in_features


def is_rider(module: nn.Module) -> bool:
    if isinstance(module, CONVOLUTIONS):
        return module.groups > 1
    if isinstance(module, nn.PReLU):
        return module.num_parameters > 1
    return isinstance(module, nn.GroupNorm) or is_channel_norm(module)


def is_channel_norm(module: nn.Module) -> bool:
    """A batch norm or an instance norm, or a library's frozen copy of one."""
    return hasattr(module, "running_mean")


def channel_dim(module: Any) -> int:
    """Where the channels lie in the module's input and output."""
    if kind_of(module) is LayerKind.CONVOLUTION:
        return -1 - len(module.kernel_size)
    return 1 if is_rider(module) and kind_of(module) is None else -1


def input_dim(layer: nn.Module) -> int:
    """Where the inputs lie in a layer's weight. Its outputs lie along the other of 0 and 1."""
    is_transposed = kind_of(layer) is LayerKind.TRANSPOSED_LINEAR
    return 0 if is_transposed or getattr(layer, "transposed", False) else 1


def indices(count: int) -> Tensor:
    """Units and places are numbered on the CPU, whatever torch's default device is."""
    return torch.arange(count, device="cpu")


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    return dict([*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)])


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    return dict([*model.named_parameters(), *model.named_buffers()])


def size_of(model: nn.Module) -> int:
    """The bytes of its parameters."""
    return sum(param.nbytes for param in model.parameters())


def matrix_of(layer: Any, weight: Tensor | None = None) -> Tensor:
    """Its weight, or a cut of that, as (columns) × (outputs). An input's columns lie together."""
    flat = (layer.weight if weight is None else weight).detach().flatten(1)
    return flat if input_dim(layer) == 0 else flat.T


def weight_from(matrix: Tensor, layer: Any, like: Tensor) -> Tensor:
    """The reverse of `matrix_of`."""
    flat = matrix if input_dim(layer) == 0 else matrix.T
    return flat.reshape(like.shape).to(like.dtype).contiguous()


def has_intercept(layer: Any) -> bool:
    """A transposed convolution's bias is added after its rows' products have been summed."""
    return layer.bias is not None and not getattr(layer, "transposed", False)


def rows_of(layer: Any, inputs: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """A view of what the matrix multiplies, (*places, channels, *kernel), and `places`."""
    dim = channel_dim(layer) % inputs.ndim
    last = inputs.ndim - 1
    if isinstance(layer, CONVOLUTIONS) and not layer.transposed:
        inputs = _patches(layer, inputs, dim)
    rows = inputs.movedim(dim, last)
    if last == 0:  # a lone vector
        return rows[None], (1,)
    return rows, tuple(rows.shape[:last])


def _patches(layer: Any, inputs: Tensor, dim: int) -> Tensor:
    """(..., channels, *places, *kernel)."""
    reaches = [gap * (size - 1) + 1 for size, gap in zip(layer.kernel_size, layer.dilation)]
    margins: list[int] = []
    for axis, (reach, length) in enumerate(zip(reaches, inputs.shape[dim + 1 :])):
        named = {"same": reach // 2, "valid": 0}
        margin = named[layer.padding] if layer.padding in named else layer.padding[axis]
        enough = math.ceil((reach - length) / 2)  # for a subclass that pads by itself
        margins = [max(margin, enough)] * 2 + margins
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    patches = inputs
    if any(margins):
        padded = functional.pad(inputs, margins, mode)
        # With the channels side by side in memory, rows are copied several times as quickly.
        patches = padded.movedim(dim, -1).contiguous().movedim(-1, dim)
    for axis, (reach, stride, gap) in enumerate(zip(reaches, layer.stride, layer.dilation)):
        patches = patches.unfold(dim + 1 + axis, reach, stride)[..., ::gap]
    return patches
