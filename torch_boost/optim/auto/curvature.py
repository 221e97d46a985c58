"""Tell from gradients at random subsets whether f is multilinear.

It is if no entry's gradient depends on that entry. So the entries are drawn independently, and
each one's draw is correlated with the change in its gradient. The score is that correlation,
pooled over entries and rounds, in standard errors. It is negative where f is concave in an entry.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.arrays import quotient

ROUNDS_BETWEEN_LOOKS = 10
_FORGET = 0.25  # an entry's usual gradient is its mean over about the last four rounds
# An item lowers the gradients of those like it, and so raises its own standing. That lifts the
# score of a submodular f, which is why these are not symmetric.
_CONCAVE_BELOW, _MULTILINEAR_FROM, _CONVEX_ABOVE = -2.5, -1.0, 6.0
LEAST_ROUNDS = 20
_LEAST_CHANGES = 15  # about how often an entry must have been drawn against its odds
_CURVED, _UNCLEAR, _FLAT = range(3)


class Evidence(NamedTuple):
    rounds: int
    usual: Tensor  # a running mean of each entry's standing
    sums: Tensor  # of change × draw, its variance if f is multilinear, and the draw's variance

    @classmethod
    def start(cls, gradient: Tensor) -> "Evidence":
        return cls(1, _standing(gradient), gradient.new_zeros(3))

    def after(self, shares: Tensor, chances: Tensor, gradient: Tensor) -> "Evidence":
        """Take in the utility's gradient at an independent sample."""
        standing, variance = _standing(gradient), chances * (1 - chances)
        change = standing - self.usual.to(standing)
        change -= quotient((change * variance).sum(), variance.sum())
        terms = change * (shares - chances), change.square() * variance, variance
        sums = self.sums.to(standing) + torch.stack([term.sum() for term in terms])
        return Evidence(self.rounds + 1, self.usual.to(standing).lerp(standing, _FORGET), sums)

    def verdict(self) -> bool | None:
        """Whether f is multilinear, or None to go on. It reads one number from the device."""
        covariance, variance, changes = self.sums
        score = quotient(covariance, variance.sqrt())
        is_curved = (score < _CONCAVE_BELOW) | (score > _CONVEX_ABOVE)
        is_flat = (score > _MULTILINEAR_FROM) & (changes > _LEAST_CHANGES)
        # Both answers travel in one number, as each read waits for the device.
        found = torch.where(is_curved, _CURVED, torch.where(is_flat, _FLAT, _UNCLEAR)).item()
        if found == _CURVED:
            return False
        return True if found == _FLAT and self.rounds >= LEAST_ROUNDS else None


def _standing(gradient: Tensor) -> Tensor:
    """How far each entry is above the mean, squeezed into (−1, 1) so that no outlier decides."""
    centred = gradient - gradient.mean()
    sizes = centred.abs()
    return quotient(centred, sizes + sizes.mean())
