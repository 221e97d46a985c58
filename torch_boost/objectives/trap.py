"""The paper's f_k, on which plain ascent can stop at half the optimum."""

import torch
from torch import Tensor

from .._support.inputs import integer
from .base import Minibatch, Objective


class Trap(Objective):
    """The paper's test function f_k, on which plain gradient ascent gets stuck.

    f(x) = k + 1 − (1 − x_last)·(Π_{i<k} (1 − xᵢ) + k − Σ_{i<k} xᵢ) + Σ_{k≤i<2k} xᵢ. It is a
    coverage function of Hassani, Soltanolkotabi and Karbasi, so it is monotone, submodular and
    multilinear.

    Args:
        k: there are 2k + 1 items. Under Σx = k the optimum is 2k.

    Examples:
        >>> import torch_boost as tb
        >>> f = tb.Trap(15)
        >>> f(f.local_maximum()).item()
        16.0
    """

    submodular = is_proven = True

    def __init__(self, k: int) -> None:
        super().__init__(2 * integer(k, "k") + 1, rounding_keeps_value=True)
        self.k = int(k)

    def local_maximum(self) -> Tensor:
        """The point at which plain ascent stays under Σx = k. It is worth k + 1."""
        return (torch.arange(self.n) < self.k).to(torch.get_default_dtype())

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        missing = 1 - x[..., : self.k]
        uncovered = (1 - x[..., -1]) * (missing.prod(-1) + missing.sum(-1))
        return self.k + 1 - uncovered + x[..., self.k : -1].sum(-1)
