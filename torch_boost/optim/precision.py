"""Half-precision iterates, which are updated through a float32 copy so that small steps add up."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.optim import Optimizer


def widened(values: Tensor, master: Tensor | None) -> Tensor:
    """Half-precision `values` in float32, with the digits of `master` where they still match."""
    if master is None:
        return values.float()
    master = master.to(values.device)
    return torch.where(master.to(values.dtype) == values, master, values)


@contextmanager
def standing_in(optimizer: Optimizer, stand_ins: dict[Tensor, Tensor]) -> Iterator[None]:
    """Let `optimizer` see other tensors in place of some parameters.

    Changing a parameter's own dtype would cut it off from DDP's hooks.
    """

    def swap(pairs: dict[Tensor, Tensor]) -> None:
        if not pairs:
            return
        for group in optimizer.param_groups:
            group["params"][:] = [pairs.get(param, param) for param in group["params"]]
        for old in pairs.keys() & optimizer.state.keys():
            optimizer.state[pairs[old]] = optimizer.state.pop(old)

    swap(stand_ins)
    try:
        yield
    finally:
        swap({new: old for old, new in stand_ins.items()})
