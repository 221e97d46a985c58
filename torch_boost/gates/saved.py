"""What a gate's `state_dict` holds beside its weights, and whether that is meant for this gate.

It is one vector of integers, which every file format takes and no cast of a model alters.
"""

import math
import zlib
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from .. import _legacy
from .._support.messages import warn
from ..constraints.base import Constraint

_WHOLE = 2**20  # stands for 1 in the mark of a constraint
_SAME_WITHIN = 1e-5  # two marks, which may have come from a solver
_UNKNOWN = 0


class GateState(NamedTuple):
    batches: int
    steps: int
    constraint: int  # its mark
    layers: list[int]  # their marks, in order
    sums: Tensor

    def to_vector(self) -> Tensor:
        head = [self.batches, self.steps, len(self.sums), self.constraint, *self.layers]
        return torch.cat([torch.tensor(head, device="cpu"), self.sums.cpu()])

    @classmethod
    def from_vector(cls, vector: Tensor, n: int) -> Self:
        """`n` is the number of units, for a vector that does not say."""
        batches, steps, units, constraint, *layers_and_sums = _legacy.gate_numbers(vector, n)
        layers, sums = layers_and_sums[:-units], layers_and_sums[-units:]
        return cls(batches, steps, constraint, layers, torch.tensor(sums, device="cpu"))

    def refuse_other_order(self, layers: dict[str, int]) -> None:
        """`layers` has the gate's own marks, by name."""
        own = list(layers.values())
        if self.layers != own and sorted(self.layers) == sorted(own):
            order = sorted(layers, key=lambda name: self.layers.index(layers[name]))
            raise ValueError(
                "state_dict is for the same layers in another order, so its weights would go to "
                f"the wrong units; make the gates with layers={order}"
            )

    def warn_of_differences(self, own: Self) -> None:
        if self.layers and self.layers != own.layers:
            warn(
                "state_dict was saved by gates on layers with other names or units; its weights "
                "are loaded in order, which is right only if these are the same layers"
            )
        are_known = _UNKNOWN not in (self.constraint, own.constraint)
        if are_known and not math.isclose(self.constraint, own.constraint, rel_tol=_SAME_WITHIN):
            warn(
                "state_dict was saved by a gate with another constraint, so the choice will differ "
                "from the saved one; if that is meant, load first and then set gate.constraint"
            )


def mark_of_layer(name: str, count: int, unit: int) -> int:
    return zlib.crc32(f"{name} {count} {unit}".encode())


def mark_of_constraint(constraint: Constraint, n: int) -> int:
    """How far the set reaches in one uneven direction, which its limits and costs all bear on."""
    if getattr(constraint, "is_learnable", False):  # its limits may be loaded after the gate
        return _UNKNOWN
    direction = np.linspace(1, 2, n)
    return round(_WHOLE * float(direction @ constraint.maximizer(direction)))
