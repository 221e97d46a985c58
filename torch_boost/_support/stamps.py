"""Recognize a gradient that has been neither replaced nor written to since it was last seen."""

from typing import NamedTuple

from torch import Tensor
from torch.utils.weak import TensorWeakRef

from .torch_private import version_of


class Stamp(NamedTuple):
    """A `.grad` tensor and its version, which every write in place raises. None is any version."""

    grad: TensorWeakRef
    version: int | None

    @classmethod
    def of(cls, grad: Tensor) -> "Stamp":
        return cls(TensorWeakRef(grad), version_of(grad))

    def matches(self, grad: Tensor | None) -> bool:
        return grad is not None and self.grad() is grad and self.version in (None, version_of(grad))
