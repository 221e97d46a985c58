"""The units that a gate keeps, and a way to tell without a device's help when to choose again.

Most weights end at 0 or 1. Their *sums* over the steps tell which got there first.
"""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import on_host, to_numpy
from .._support.torch_private import version_of
from ..constraints.base import Constraint
from ..discrete.rounding import first_that_fit

_WHOLE = 2**24  # a weight of 1, in sums. As integers they are exact, and no cast alters them


def added(sums: Tensor, weights: Tensor) -> Tensor:
    return sums.to(weights.device) + (weights.detach().float() * _WHOLE).long()


def chosen(weights: Tensor, sums: Tensor, constraint: Constraint) -> Tensor:
    """A mask of the largest weights that fit. Of equal ones, those with the larger sum go first."""
    best_first = np.lexsort((-on_host(sums), -to_numpy(weights)))
    return torch.from_numpy(first_that_fit(best_first, constraint)).to(weights.device)


def is_by_position(is_open: Tensor, weights: Tensor, sums: Tensor) -> bool:
    """Whether every open unit has fared just as some closed one has."""
    mask = on_host(is_open)
    scores = on_host(sums) if sums.any() else to_numpy(weights)
    return bool(mask.any() and np.isin(scores[mask], scores[~mask]).all())


class Snapshot:
    """The weights from which a choice was made."""

    def __init__(self, weight: Tensor) -> None:
        self._held = weight.detach()  # so that no other tensor gets its address
        self._stamp = _stamp(weight)
        # A write through `.data` shows only in the values, and only the CPU's are free to look at.
        is_visible = weight.is_cpu and weight.is_contiguous()
        self._memory = self._held.view(torch.uint8).numpy() if is_visible else np.empty(0)
        self._values = self._memory.tobytes()

    def matches(self, weight: Tensor) -> bool:
        return self._stamp == _stamp(weight) and self._values == self._memory.tobytes()


def _stamp(weight: Tensor) -> tuple[int, int]:
    return weight.data_ptr(), 0 if weight.is_inference() else version_of(weight)
