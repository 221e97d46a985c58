"""A layer that learns which features or channels to keep."""

import torch
from torch import Tensor

from .._support.arrays import clamped, has_values
from .._support.inputs import as_tensor, integer
from .._support.messages import warn
from .._support.torch_private import untraced
from ..constraints.base import Constraint
from ..constraints.budget import Budget
from .base import Gating, drawn_masks

_CLOSING = 0.7  # the share of the steps over which the masks narrow to the budget
# At first four times the budget is open, but from a quarter to a half of the inputs.
_FIRST_MULTIPLE, _LEAST_FIRST_SHARE, _MOST_FIRST_SHARE = 4, 1 / 4, 1 / 2
_UNCENTRED = 4  # the inputs' squared means over their variances, from which there is a warning
_MOST_DIMS = 64  # that a tensor can have


class Gate(Gating):
    """Feature selection as a layer: keep `k` of `n` inputs, chosen while the network trains.

    Train its parameter `weight` with `AutoBoost`. In training mode each example keeps input j with
    a chance that is proportional to `weight[j]`, and the gradient passes straight through that
    draw. A quarter to a half of the inputs are open at first, narrowing to `k` over 70% of `steps`.
    In eval mode, and once `steps` batches have passed, exactly `indices` are open.

    The output has the input's shape, with 0 for the closed inputs.

    Args:
        n: the number of features or channels.
        k: how many to keep, or a constraint such as `Budget(total, weights=costs)` or
            `Partition(groups, limits)`.
        steps: the number of training batches that will pass through the gate.
        dim: the input's dimension to mask; 1 for an image's channels.

    Raises:
        ValueError: `k` is above `n`, or an input has another length along `dim`.

    Examples:
        >>> import torch, torch_boost as tb
        >>> gate = tb.Gate(4, 2, steps=100).eval()
        >>> gate.weight.data = torch.tensor([0.1, 0.9, 0.3, 0.7])
        >>> gate(torch.ones(4)), gate.indices
        (tensor([0., 1., 0., 1.]), tensor([1, 3]))
    """

    stride_factor = 0.3  # short steps, as the inputs that a network needs change while it learns

    def __init__(self, n: int, k: int | Constraint, *, steps: int, dim: int = -1) -> None:
        n = integer(n, "n")
        if not isinstance(k, Constraint) and integer(k, "k") > n:
            raise ValueError(f"k is {k}, but there are only n={n} inputs")
        super().__init__(n, k if isinstance(k, Constraint) else Budget(k), steps)
        self.dim = integer(dim, "dim", at_least=-_MOST_DIMS)

    def forward(self, inputs: Tensor) -> Tensor:
        if torch.jit.is_scripting():
            assert not self.training, "a scripted Gate works only in eval mode; call eval() on it"
        else:
            inputs = self._checked(inputs)
            if self.training:
                return self._drawn(inputs)
            self._update_choice()
        is_open = self._is_open.to(inputs.device)
        return torch.where(is_open, inputs.movedim(self.dim, -1), 0).movedim(-1, self.dim)

    def _checked(self, inputs: Tensor) -> Tensor:
        inputs = as_tensor(inputs, "inputs")
        if torch.jit.is_tracing():  # which warns of any look at a shape
            return inputs
        if not -inputs.ndim <= self.dim < inputs.ndim or inputs.shape[self.dim] != self.n:
            raise ValueError(
                f"shape mismatch: inputs has shape {tuple(inputs.shape)}, "
                f"but the gate has {self.n} entries along dim={self.dim}"
            )
        return inputs

    def _drawn(self, inputs: Tensor) -> Tensor:
        self._check_first(inputs)
        return inputs * drawn_masks(self._chances(slice(None)), inputs, self.dim)

    @untraced
    def _check_first(self, inputs: Tensor) -> None:
        if self.batches == 0 and self.counter.last_use is None:
            _warn_unless_centred(inputs.detach().movedim(self.dim, -1).reshape(-1, self.n))

    def _widened(self, weights: Tensor, progress: float) -> Tensor:
        closing_left = max(1 - progress / _CLOSING, 0)
        open_at_last = self.n * self._level()
        open_at_first = max(_FIRST_MULTIPLE * open_at_last, _LEAST_FIRST_SHARE * self.n)
        open_at_first = min(open_at_first, _MOST_FIRST_SHARE * self.n)
        widening = max(open_at_first / max(open_at_last, 1), 1)
        return clamped(weights * widening**closing_left, 0, 1)

    def extra_repr(self) -> str:
        return f"{self.n}, {self.constraint!r}, steps={self.steps}"


def _warn_unless_centred(rows: Tensor) -> None:
    """A mask turns an input's mean into noise, which can drown what the input tells."""
    if len(rows) > 1 and has_values(rows):
        variance, mean = torch.var_mean(rows.float(), dim=0)
        if ((variance.sum() > 0) & (mean.square().sum() > _UNCENTRED * variance.sum())).item():
            warn(
                "the means of a gate's inputs dwarf their deviations, so its masks will drown the "
                "signal in noise; subtract each input's mean before the gate"
            )
