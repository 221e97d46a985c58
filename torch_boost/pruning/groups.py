"""What can be cut: units, and the groups that they form.

A *unit* is a smallest set of channels that can go by itself, in all the layers that write or read
them: a neuron, a head, a key-value group, or one channel of a residual stream. A *group* is all the
units that lie alike in the same layers.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Kept = Mapping[str, Tensor]  # by group, its sorted units
OTHER = -1  # in the place of a unit, for a channel that is not the group's


class Slices(NamedTuple):
    """A tensor that a group cuts along `dim`, and the unit that each slice belongs to."""

    module: str
    tensor: str
    dim: int
    units: Tensor

    @property
    def key(self) -> str:
        return f"{self.module}.{self.tensor}"

    @property
    def channels(self) -> int:
        """How many of them are the group's."""
        return int((self.units != OTHER).sum())


class Group(NamedTuple):
    """It has its first reader's name, or if it is only a part of its inputs, one like `fc[8:24]`.

    Attributes:
        size: how many inputs of that reader a unit has.
        readers: for each layer that reads it, the unit of each input.
    """

    name: str
    units: int
    size: int
    readers: dict[str, Tensor]
    slices: list[Slices]


class Found(NamedTuple):
    """The groups that can be cut, and why each of some others stays whole."""

    groups: list[Group]
    whole: dict[str, str]

    def without(self, reasons: dict[str, str]) -> "Found":
        return Found([g for g in self.groups if g.name not in reasons], self.whole | reasons)


def groups_by_reader(groups: Iterable[Group]) -> dict[str, list[Group]]:
    by_reader: dict[str, list[Group]] = {}
    for group in groups:
        for name in group.readers:
            by_reader.setdefault(name, []).append(group)
    return by_reader


def run_length(name: str, groups: Iterable[Group]) -> int:
    """The longest equal runs into which this reader's inputs fall, with no run in two units."""
    edges = [_edges(group.readers[name]) for group in groups]
    return int(np.gcd.reduce(torch.cat(edges).numpy()))


def stays(units: Tensor, kept: Tensor) -> Tensor:
    """For each channel, whether a group that keeps these of its units leaves it."""
    return (units == OTHER) | torch.isin(units, kept)


def open_inputs(groups: Iterable[Group], kept: Kept) -> dict[str, Tensor]:
    """For each reader, the sorted inputs that it keeps."""
    masks: dict[str, Tensor] = {}
    for group in groups:
        for name, units in group.readers.items():
            masks[name] = stays(units, kept[group.name]) & masks.get(name, True)
    return {name: mask.nonzero()[:, 0] for name, mask in masks.items()}


def _edges(units: Tensor) -> Tensor:
    """Where each run of one unit ends."""
    return units.unique_consecutive(return_counts=True)[1].cumsum(0)
