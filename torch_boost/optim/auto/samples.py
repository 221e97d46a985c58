"""Random subsets near x, at which `AutoBoost` takes its gradient on the way to a horizon."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..._support.arrays import like
from ...constraints.spending import Spending
from .per_group import spent, spread
from .per_row import PerRow, clamp, log, positive

MIX = 0.05  # the part of each chance that is spread evenly, so that an item at 0 can come back
FIRST_TEMPERATURE, LAST_TEMPERATURE = 1.0, 0.4
_NEWTON_STEPS = 2  # on the price, which need not be exact
_LONGEST_RISE = 3.0  # of the price, in one of those steps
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
    for _ in range(_NEWTON_STEPS):  # on the log of what is spent
        total = positive(spent(shares, spending))
        slope = positive(spent(shares.addcmul_(shares, shares, value=-1), spending))
        rise = clamp(log(total / target) * total / slope, -_LONGEST_RISE, _LONGEST_RISE)
        shares = torch.sigmoid(logits.sub_(spread(rise, spending)), out=shares)
    return shares


def _chances(x: Tensor, spending: Spending) -> tuple[Tensor, PerRow]:
    """The shares of x, mixed with their group's mean; and what each group spends at that mean."""
    shares, whole = spending.shares(x), positive(spending.whole)
    half_an_item = 0.5 / x.shape[-1]  # so that an empty or a full x has samples too
    mean = clamp(spent(shares, spending) / whole, half_an_item, 1 - half_an_item)
    return shares.mul(1 - MIX).add_(spread(MIX * mean, spending)), mean * whole
