"""For each group, the order in which its units go, and what the model loses at each width.

Each reader in turn eliminates its inputs, and adds what it loses to the *prices* of their units.
It heeds the prices so far, so that all readers agree on which of two alike units goes.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import Array
from .._support.messages import warn
from .groups import OTHER, Group, groups_by_reader, run_length
from .layers import matrix_of
from .least_squares import Sums
from .padding import Padding, Real
from .pricing import with_reader
from .progress import Schedule
from .replay import Pause, Replay
from .running import Runner
from .sampling import sampled_rows
from .stages import Chain
from .starting import not_finite
from .weighing import Sensitivity


class Ranking(NamedTuple):
    """A group's units, the most needed first, and by width the model's estimated error."""

    units: Tensor
    errors: Array

    @classmethod
    def by_prices(cls, prices: Array) -> "Ranking":
        order = prices.argsort(kind="stable")
        return cls(torch.from_numpy(order).flip(0), np.append(0, prices[order].cumsum())[::-1])

    def best(self, width: int) -> Tensor:
        return self.units[:width].sort().values


def rank_units(
    full: nn.Module,
    padding: Padding,
    groups: list[Group],
    sensitivities: Mapping[str, Sensitivity | float],
    schedule: Schedule,
    chain: Chain,
) -> dict[str, Ranking]:
    """One pass over the batches, which holds the Gram matrices of one stage at a time."""
    prices = {group.name: np.zeros(group.units) for group in groups}
    by_reader, unseen = groups_by_reader(groups), []
    pauses = [Pause(number) for number in padding.runner.fitting]
    with Replay(full, padding, chain) as replay:
        for stage in chain.until_last_reader():
            sums = {name: Sums(matrix_of(full.get_submodule(name))) for name in stage.readers}
            for place, pause in enumerate(pauses):
                schedule.begin("ranking", schedule.summing(stage) / len(pauses))
                hook = partial(_add_rows, full, padding.runner, sums, pause.number)
                pauses[place] = replay.run(stage, pause, sums, hook).for_next_stage()
                _require_finite(full, padding.runner, sums, pause.number)
            for name in stage.readers:
                schedule.begin("ranking", schedule.eliminating(name))
                layer, own = full.get_submodule(name), sums.pop(name)
                if not own.count:
                    unseen.append(name)
                _add_prices(prices, name, layer, by_reader[name], own, sensitivities[name])
                del own  # before the next stage's sums are made
    if unseen:
        warn(
            f"batches give {unseen} no calibration data, so these are pruned blindly; either they "
            "are not called, or the masks make everything padding (attention_mask is 1 where it "
            "is real)"
        )
    return {name: Ranking.by_prices(own) for name, own in prices.items()}


def _add_rows(
    full: nn.Module,
    runner: Runner,
    sums: dict[str, Sums],
    number: int,
    name: str,
    inputs: Tensor,
    real: Real,
) -> None:
    sums[name].add(sampled_rows(full.get_submodule(name), inputs, real, runner, number))


def _require_finite(full: nn.Module, runner: Runner, sums: dict[str, Sums], number: int) -> None:
    for name, own in sums.items():
        if not own.is_finite():
            raise not_finite(f"the inputs of {name}", full, runner, number)


def _add_prices(
    prices: dict[str, Array],
    name: str,
    layer: nn.Module,
    groups: list[Group],
    sums: Sums,
    sensitivity: Sensitivity | float,
) -> None:
    """A unit may have several of the reader's runs of inputs, which then share its price."""
    length = run_length(name, groups)
    owners = {group.name: group.readers[name][::length].numpy() for group in groups}
    count = len(owners[groups[0].name])
    by_run = np.full(count, np.inf)  # the inputs of no group go last
    for group in groups:
        units = owners[group.name]
        is_own = units != OTHER
        by_run[is_own] = prices[group.name][units[is_own]] * group.units / is_own.sum()

    by_run = with_reader(by_run, sums.gram(layer), matrix_of(layer), sensitivity)
    for group in groups:
        units = owners[group.name]
        prices[group.name] = np.bincount(units[units != OTHER], by_run[units != OTHER])
