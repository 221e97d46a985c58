"""The rule's numbers, of which there is one for each row of x.

For a vector on the CPU each is a Python float, on which arithmetic is some 50 times quicker than
on a tensor. Otherwise each is a tensor, so that a device is never waited for. The operators work on
both kinds, and so do these functions.
"""

import math
from typing import Any, TypeAlias

import torch
from torch import Tensor

PerRow: TypeAlias = Any  # a float or a tensor; within one step, all are of one kind
_TINY = 1e-36  # keeps a divisor above 0, also in float32
# Entries from which torch's own operations use threads. Its `dot` uses them for far fewer, and then
# waits long if a core is busy.
_WORTH_THREADS = 2**15


def _as_number(scalar: Tensor) -> PerRow:
    return scalar.item() if scalar.is_cpu else scalar


def like_rows(number: PerRow, x: Tensor) -> PerRow:
    """A stored number as the kind that `x` calls for. It may be from another device."""
    if x.ndim == 1 and x.is_cpu:
        return float(number)
    return number.to(x) if isinstance(number, Tensor) else x.new_full((), number)


# From rows to numbers.


def row_sum(values: Tensor) -> PerRow:
    return _as_number(values.sum()) if values.ndim == 1 else values.sum(-1, keepdim=True)


def square(values: Tensor) -> PerRow:
    """The squared length."""
    if values.ndim > 1:
        return row_sum(values * values)
    if values.numel() > _WORTH_THREADS:
        return _as_number(values.dot(values))
    length = _as_number(torch.linalg.vector_norm(values))
    return length * length


def largest_size(values: Tensor) -> PerRow:
    if values.ndim == 1:
        least, most = map(_as_number, values.aminmax())
    else:
        least, most = values.amin(-1, keepdim=True), values.amax(-1, keepdim=True)
    return maximum(most, -least)


# From numbers to rows.


def add_scaled(base: Tensor, factor: PerRow, values: Tensor, *, out: Tensor) -> Tensor:
    """base + factor·values, in one pass."""
    if isinstance(factor, Tensor):
        return torch.addcmul(base, factor, values, out=out)
    return torch.add(base, values, alpha=factor, out=out)


# From numbers to numbers. A second argument may also be a constant.


def maximum(first: PerRow, second: PerRow) -> PerRow:
    return first.clamp_min(second) if isinstance(first, Tensor) else max(first, second)


def minimum(first: PerRow, second: PerRow) -> PerRow:
    return first.clamp_max(second) if isinstance(first, Tensor) else min(first, second)


def clamp(number: PerRow, least: float, most: float) -> PerRow:
    if isinstance(number, Tensor):
        return number.clamp(least, most)
    return min(max(number, least), most)


def positive(number: PerRow) -> PerRow:
    return maximum(number, _TINY)


def where(condition: PerRow, if_true: PerRow, if_false: PerRow) -> PerRow:
    if isinstance(condition, Tensor):
        return torch.where(condition, if_true, if_false)
    return if_true if condition else if_false


def lerp(start: PerRow, end: PerRow, share: float) -> PerRow:
    return start.lerp(end, share) if isinstance(start, Tensor) else start + share * (end - start)


def sign(number: PerRow) -> PerRow:
    return number.sign() if isinstance(number, Tensor) else (number > 0) - (number < 0)


def exp(number: PerRow) -> PerRow:
    return number.exp() if isinstance(number, Tensor) else math.exp(number)


def log(number: PerRow) -> PerRow:
    return number.log() if isinstance(number, Tensor) else math.log(number)
