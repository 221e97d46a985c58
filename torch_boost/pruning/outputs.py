"""A model's outputs, and how far two of them are apart."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import wide_dtype
from .contents import contents_of

_TOLERANCE = 1e-3  # of a norm; TF32 products round about that much
_ROUNDINGS = 4  # the tolerance in half precision
_LEAST_MASK = 1e3  # the size of one in an output, such as −10⁴ or finfo.min
_MASK_GAP = 30  # how many times larger it is than all that is not masked
_MASKS_ALIKE = 0.9  # the least of some positive ones, as a share of the largest


class Outputs(NamedTuple):
    """By paths such as `output[0].logits`: the float tensors that have entries, and all else."""

    floats: dict[str, Tensor]
    others: dict[str, Any]

    def shapes(self) -> dict[str, torch.Size]:
        return {path: tensor.shape for path, tensor in self.floats.items()}


def read_outputs(result: Any) -> Outputs:
    outputs = Outputs({}, {})
    for path, part in contents_of(result, "output").items():
        plain = _plain(part)
        is_float = isinstance(plain, Tensor) and plain.is_floating_point() and plain.numel() > 0
        (outputs.floats if is_float else outputs.others)[path] = plain
    return outputs


def squares(found: Tensor, expected: Tensor) -> tuple[float, float]:
    """Of the difference, and of what is expected, less any masks.

    Entries that are expected not to be finite are passed over.
    """
    is_finite, dtype = expected.isfinite(), wide_dtype(expected.device)
    found, expected = (each.to(dtype).where(is_finite, 0) for each in (found, expected))
    return float((found - expected).square().sum()), float(_unmasked(expected).square().sum())


def tolerance_of(tensor: Tensor) -> float:
    return max(_TOLERANCE, _ROUNDINGS * torch.finfo(tensor.dtype).eps)


def are_close(found: Tensor, expected: Tensor) -> bool:
    """Equal up to rounding."""
    if found.shape != expected.shape:
        return False
    difference, size = squares(found, expected)
    return math.sqrt(difference) <= tolerance_of(expected) * math.sqrt(size)


def outputs_are_close(found: Outputs, expected: Outputs) -> bool:
    if found.shapes() != expected.shapes():
        return False
    return all(are_close(found.floats[path], right) for path, right in expected.floats.items())


def _unmasked(values: Tensor) -> Tensor:
    """Positive entries that vary are no mask, but something like prices beside rates."""
    is_large = values.abs() >= _LEAST_MASK
    if not is_large.any():
        return values
    large, rest = values[is_large], values.where(~is_large, 0)
    stands_apart = 0 < _MASK_GAP * rest.abs().max() <= large.abs().min()
    is_mask = large.max() < 0 or large.min() >= _MASKS_ALIKE * large.max()
    return rest if stands_apart and is_mask else values


def _plain(part: Any) -> Any:
    """An array, or a complex, sparse or nested tensor, as an ordinary tensor."""
    if isinstance(part, np.ndarray) and part.dtype.kind in "biufc":
        part = torch.from_numpy(part.copy())
    if not isinstance(part, Tensor):
        return part
    if part.is_nested:
        part = torch.nested.to_padded_tensor(part, 0)
    if part.layout != torch.strided:
        part = part.to_dense()
    return torch.view_as_real(part.resolve_conj()) if part.is_complex() else part
