"""The update rule for gradients at soft random subsets.

`ascend_samples` follows "The step at random masks" in docs/algorithms.md, with its
letters. That page also says why each term is there.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints.spending import Spending
from .per_group import add_costs, group_sums, spread
from .per_row import PerRow, add_scaled, clamp, largest_size, maximum, positive, row_sum, square
from .rule import FORGET, WARM_UP, Settings

EVENNESS = 2.0  # the weight of the mean size beside an item's own, in that item's divisor
LEAST_PULL, MOST_PULL = -0.3, 1.0  # x gives up budget more slowly than it takes it
_LEAST_LENGTH = 1 / (1 + EVENNESS)  # it is only shorter once all the sizes have faded to 0


class SampledState(NamedTuple):
    step: int  # t
    pressure: Tensor  # p, what the last projection cut off
    item_squares: Tensor  # a², a running mean of e² for each item


def ascend_samples(
    x: Tensor,
    answers: list[tuple[Tensor, Tensor]],
    spending: Spending,
    old: SampledState,
    settings: Settings,
    project: Callable[[Tensor, PerRow], Tensor],
) -> tuple[Tensor, SampledState]:
    """Step a vector, or each row of a matrix, on the shares and the gradient of each sample."""
    t = old.step + 1
    e, pull = _gains(*answers[0], spending)
    for answer in answers[1:]:
        more, more_pull = _gains(*answer, spending)
        e, pull = e + more, pull + more_pull
    unit = positive(largest_size(e)) * (1 if settings.maximize else -1)
    e /= unit  # first, so that no square overflows
    length = positive(square(e)) ** 0.5
    e /= length

    item_squares = old.item_squares.mul(1 - FORGET).addcmul_(e, e, value=FORGET)
    a = item_squares.sqrt()
    mean_a = positive(row_sum(a) / x.shape[-1])
    sizes = a + EVENNESS * mean_a
    rate = settings.stride / maximum(square(a.div_(sizes)) ** 0.5, _LEAST_LENGTH)
    pull = clamp(pull / unit / length / mean_a, LEAST_PULL, MOST_PULL)

    direction = add_costs(e.div_(sizes), pull, spending)
    y = add_scaled(x, rate, direction, out=direction)
    add_scaled(y, min(settings.most_carry, t / (t + WARM_UP)), old.pressure, out=y)
    add_scaled(y, settings.push, x - row_sum(x) / x.shape[-1], out=y)
    new_x = project(y, 1.0)
    return new_x, SampledState(t, y - new_x, item_squares)


def _gains(shares: Tensor, gradient: Tensor, spending: Spending) -> tuple[Tensor, PerRow]:
    """e, each item's gain beyond its cost at the going rate b; and b times the mean weight."""
    w = torch.addcmul(shares, shares, shares, value=-1)
    weighted, weighted_costs = w * spending.times_widths(gradient), spending.times_costs(w)
    b = group_sums(weighted, spending) / positive(group_sums(weighted_costs, spending))
    e = add_scaled(weighted, spread(-b, spending), weighted_costs, out=weighted)
    return e, b * (row_sum(weighted_costs) / w.shape[-1])
