"""The step sizes of the paper's two convergence theorems. Use them with `adaptive=False`."""

import math

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .. import surrogate
from .._support.inputs import number


class OfflineLR(LRScheduler):
    """η_t = 1 / (σ_γ·√t / diameter + L_γ) for every group, whatever its `lr` was.

    Args:
        diameter: of the feasible set.
        lipschitz: L, the Lipschitz constant of ∇f.
        sigma: σ, the deviation of the gradient oracle: E‖noise‖² ≤ σ².
        radius: r, the largest norm of a point of f's domain.
        gamma: as given to the optimizer.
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
    """The constant η = diameter / (w·G·√D), for which the regret is O(√D).

    G = `gradient_bound` bounds the norm of f's gradients, w = (1 − e^−γ)/γ, and D = `total_delay`
    is the sum of all rounds' delays: T when there is no delay.
    """
    largest = surrogate.weight(gamma) * number(gradient_bound, "gradient_bound", positive=True)
    rounds = number(total_delay, "total_delay", at_least=1)
    return number(diameter, "diameter", positive=True) / (largest * math.sqrt(rounds))
