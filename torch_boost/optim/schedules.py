"""The step sizes of the paper's two convergence theorems. Use them with `adaptive=False`."""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .. import surrogate
from .._support.inputs import number


class OfflineLR(LRScheduler):
    """The step size of the paper's offline theorem: η_t = 1 / (σ_γ·√t / diameter + L_γ).

    It is a torch scheduler, and sets every group's `lr`, whatever that was.

    Args:
        optimizer: a `BoostedAscent` with `adaptive=False`, or a `Boosted`.
        diameter: of the feasible set.
        lipschitz: L, the Lipschitz constant of ∇f.
        sigma: σ, the deviation of the gradient's noise: E‖noise‖² ≤ σ².
        radius: r, the largest norm of a point of f's domain.
        gamma: as given to the optimizer.

    Raises:
        ValueError: the optimizer is adaptive, or `lipschitz` and `sigma` are both 0.

    Examples:
        >>> import torch, torch_boost as tb
        >>> opt = tb.BoostedAscent([torch.zeros(3, requires_grad=True)], tb.Box(), adaptive=False)
        >>> schedule = tb.OfflineLR(opt, diameter=2, lipschitz=1, sigma=1, radius=2)
        >>> round(opt.param_groups[0]["lr"], 3)
        0.801
    """

    def __init__(
        self,
        optimizer: Optimizer,
        *,
        diameter: float,
        lipschitz: float,
        sigma: float,
        radius: float,
        gamma: float = 1.0,
    ) -> None:
        if any(group.get("adaptive") for group in optimizer.param_groups):
            raise ValueError("optimizer must have adaptive=False, or lr is not the step size")
        noise = surrogate.noise(sigma, lipschitz, radius, gamma)
        self.noise_per_length = noise / number(diameter, "diameter", positive=True)
        self.smoothness = surrogate.smoothness(lipschitz, gamma)
        if noise + self.smoothness == 0:
            raise ValueError("lipschitz and sigma are both 0, which makes the step infinite")
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        step = 1 / (self.noise_per_length * math.sqrt(self.last_epoch + 1) + self.smoothness)
        return [step] * len(self.optimizer.param_groups)


def online_lr(
    *, diameter: float, gradient_bound: float, total_delay: float, gamma: float = 1.0
) -> float:
    """The step size of the paper's online theorem, η = diameter / (w·G·√D).

    With it as `lr`, and `adaptive=False`, the regret is O(√D). w is (1 − e^−γ)/γ.

    Args:
        diameter: of the feasible set.
        gradient_bound: G, which bounds the norm of f's gradients.
        total_delay: D, the sum of all rounds' delays. Without delays it is the number of rounds.
        gamma: as given to the optimizer.

    Examples:
        >>> import torch_boost as tb
        >>> round(tb.online_lr(diameter=2, gradient_bound=1, total_delay=100), 3)
        0.316
    """
    largest = surrogate.weight(gamma) * number(gradient_bound, "gradient_bound", positive=True)
    rounds = number(total_delay, "total_delay", at_least=1)
    return number(diameter, "diameter", positive=True) / (largest * math.sqrt(rounds))
