"""Tensors that stand for Python objects, as an operator of `torch.library` takes no objects."""

from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

_OWNERS: WeakValueDictionary[int, Any] = WeakValueDictionary()


class Handle:
    """`key` finds the owner for as long as that lives. A copy of the owner needs its own."""

    def __init__(self, owner: object) -> None:
        _OWNERS[id(owner)] = owner
        self.key = torch.tensor(id(owner), device="cpu")


def owner_of(key: Tensor) -> Any:
    return _OWNERS[int(key)]
