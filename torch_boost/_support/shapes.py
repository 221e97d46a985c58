"""The leading dimensions of tensors that hold a batch of problems."""

from itertools import combinations, zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from .messages import recorded_warnings

Sizes = tuple[int, ...]


class Argument(NamedTuple):
    """A tensor's name and shape, of which the last `dims` entries belong to one problem."""

    name: str
    shape: Sizes
    dims: int

    def leading(self) -> Sizes:
        return self.shape[: len(self.shape) - self.dims]


def sizes(tensor: Tensor) -> Sizes:
    """The shape as numbers. A trace makes tensors of them, and warns when those are compared."""
    if not torch.jit.is_tracing():
        return tuple(tensor.shape)
    with recorded_warnings():
        return tuple(map(int, tensor.shape))


def broadcast(first: Sizes, second: Sizes) -> Sizes | None:
    """The shape that both broadcast to, if there is one."""
    common = []
    for a, b in zip_longest(first[::-1], second[::-1], fillvalue=1):
        if a != 1 and a != b and b != 1:  # in this order, a graph need not assume b ≠ 1
            return None
        common.append(b if a == 1 else a)
    return tuple(common[::-1])


def require_one_batch(*arguments: Argument) -> None:
    """Raise unless their leading dimensions broadcast."""
    for a, b in combinations(arguments, 2):
        if broadcast(a.leading(), b.leading()) is None:
            raise ValueError(
                f"shape mismatch: {b.name} has shape {b.shape} and {a.name} has shape {a.shape}, "
                f"whose leading dimensions, {b.leading()} and {a.leading()}, do not broadcast"
            )
