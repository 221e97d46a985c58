"""A layer that learns which features or channels to keep."""

import torch
from torch import Tensor

from ._inputs import as_tensor, integer
from ._jit import untraced
from ._passes import is_recomputation
from ._warn import warn
from .constraints import Budget, Constraint
from .gating import Gating, drawn_masks, has_values

_CLOSING = 0.7  # the share of the steps


class Gate(Gating):
    """Keep `k` of `n` inputs, chosen while the network behind the gate trains.

    In training mode each example keeps input j with a chance that is proportional to `weight[j]`,
    and the gradient passes straight through that draw. A quarter to a half of the inputs are
    open at first, narrowing to `k` over 70% of `steps`. In eval mode exactly `indices` are open.

    Args:
        n: the number of features or channels.
        k: how many to keep, or a constraint such as `Budget(total, weights=costs)` or
            `Partition(groups, limits)`.
        steps: the number of training batches that will pass through the gate. `AutoBoost` makes
            `weight` a subset by then.
        dim: the input's dimension to mask; 1 for an image's channels.

    >>> gate = Gate(4, 2, steps=100).eval()
    >>> gate.weight.data = torch.tensor([0.1, 0.9, 0.3, 0.7])
    >>> gate(torch.ones(4)), gate.indices
    (tensor([0., 1., 0., 1.]), tensor([1, 3]))
    """

    haste = 0.3  # a network's verdict on its inputs changes as it learns

    def __init__(self, n: int, k: int | Constraint, *, steps: int, dim: int = -1) -> None:
        n = integer(n, "n")
        if not isinstance(k, Constraint) and integer(k, "k") > n:
            raise ValueError(f"k is {k}, but there are only n={n} inputs")
        super().__init__(n, k if isinstance(k, Constraint) else Budget(k), steps)
        self.dim = integer(dim, "dim", at_least=-64)

    def forward(self, inputs: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            assert not self.training, "a scripted Gate works only in eval mode"
        else:
            inputs = self._checked(inputs)
            if self.training:
                return self._drawn(inputs)
            if not torch.jit.is_tracing():
                self._rank()
        is_open = self._is_open.to(inputs.device)
        return torch.where(is_open, inputs.movedim(self.dim, -1), 0).movedim(-1, self.dim)

    def _checked(self, inputs: Tensor) -> Tensor:
        inputs = as_tensor(inputs, "inputs")
        if not -inputs.ndim <= self.dim < inputs.ndim or inputs.shape[self.dim] != self.n:
            raise ValueError(
                f"shape mismatch: inputs has shape {tuple(inputs.shape)}, "
                f"but the gate has {self.n} entries along dim={self.dim}"
            )
        return inputs

    def _drawn(self, inputs: Tensor) -> Tensor:
        return inputs * drawn_masks(self._chances(inputs), inputs, self.dim)

    @untraced
    def _chances(self, inputs: Tensor) -> Tensor:
        if self.batches == 0 and not is_recomputation():
            _warn_unless_centred(inputs.detach().movedim(self.dim, -1).reshape(-1, self.n))
        left, count = (
            max(1 - self._count_batch() / (_CLOSING * self.steps), 0),
            self.n * self._level(),
        )
        at_first = min(max(4 * count, self.n / 4), self.n / 2)
        return (self.weight * max(at_first / max(count, 1), 1) ** left).clamp(0, 1)

    def extra_repr(self) -> str:
        return f"{self.n}, {self.constraint!r}, steps={self.steps}"


def _warn_unless_centred(rows: Tensor) -> None:
    """A mask turns an input's mean into noise, which can drown what the input tells."""
    if len(rows) > 1 and has_values(rows):
        variance, mean = torch.var_mean(rows.float(), dim=0)
        if ((variance.sum() > 0) & (mean.square().sum() > 4 * variance.sum())).item():
            warn(
                "the means of a gate's inputs dwarf their deviations, so its masks will drown the "
                "signal in noise; subtract each input's mean before the gate"
            )
