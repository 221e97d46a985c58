"""Random subsets near x, at which `AutoBoost` takes its gradient on the way to a horizon."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..._support.arrays import like
from ...constraints.spending import Spending

MIX = 0.05  # the part of each chance that is spread evenly, so that an item at 0 can come back
FIRST_TEMPERATURE, LAST_TEMPERATURE = 1.0, 0.4
_NEWTON_STEPS = 2  # on the price, which need not be exact
_LONGEST_NEWTON_STEP = 3.0
_LARGEST_LOGIT = 14.0  # beyond it, products of shares are denormal numbers, which are slow
_LEAST_CHANCE = 1e-7  # keeps the logit of a chance finite in float32
_NOISE_OFFSETS = 2**16


def logistic_noise(uniform: float, rows: Tensor) -> Tensor:
    """Noise like `rows`: the window of a fixed random table that a uniform number picks.

    It is the same on every device and rank. Fresh numbers would take longer than the whole step.
    """
    size = rows.numel()
    table = _noise_table(2 ** size.bit_length(), rows.dtype, rows.device)
    start = int(uniform * _NOISE_OFFSETS)
    return table[start : start + size].view(rows.shape)


@functools.lru_cache(16)
def _noise_table(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    table = np.random.default_rng(0).logistic(size=size + _NOISE_OFFSETS)
    return like(torch.from_numpy(table), torch.empty(0, dtype=dtype, device=device))


def independent_sample(x: Tensor, spending: Spending, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Shares that are each near 0 or near 1, whatever the others are; and their means."""
    chances, _ = _chances(x, spending)
    is_in = chances.logit(_LEAST_CHANCE) + noise > 0
    return is_in.to(x.dtype).lerp(chances, MIX), chances


def soft_sample(x: Tensor, spending: Spending, noise: Tensor, progress: float) -> Tensor:
    """The shares sigmoid((logit(chance) + noise) / temperature − price).

    Each group's price makes it spend about what x does. `progress` runs from 0 to 1.
    """
    chances, target = _chances(x, spending)
    temperature = FIRST_TEMPERATURE * (LAST_TEMPERATURE / FIRST_TEMPERATURE) ** progress
    logits = chances.logit_(_LEAST_CHANCE).add_(noise).div_(temperature)
    shares = logits.clamp_(-_LARGEST_LOGIT, _LARGEST_LOGIT).sigmoid()
    for _ in range(_NEWTON_STEPS):
        spent = spending.spent(shares)
        slope = spending.spent(shares.addcmul_(shares, shares, value=-1)) / spent  # of its log
        rise = ((spent / target).log_() / slope).nan_to_num_(0)
        logits -= spending.spread(rise.clamp_(-_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP))
        shares = torch.sigmoid(logits, out=shares)
    return shares


def _chances(x: Tensor, spending: Spending) -> tuple[Tensor, Tensor]:
    """The shares of x, mixed with their group's mean; and what each group spends at that mean."""
    shares, half_an_item = spending.shares(x), 0.5 / x.shape[-1]
    mean = (spending.spent(shares) / spending.whole).nan_to_num_(0)
    mean = mean.clamp_(half_an_item, 1 - half_an_item)  # so that an empty or full x has samples
    return shares.lerp(spending.spread(mean), MIX), mean * spending.whole
