"""Backward elimination: from all the columns, drop the groups that lose least, again and again.

Dropping them one by one would be bound by memory's speed, so a round drops an eighth, by matrix
products. It lists twice as many, and prices each once more as if those before it had gone. So of
two that stand in for each other, one stays.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support.arrays import Array, to_numpy
from ..._support.messages import tick

_ROUND_SHARE = 8  # a round drops one in this many of the groups that are left


class Elimination(NamedTuple):
    """The groups in the order in which they go, and the explained variance that each then loses."""

    order: Array
    losses: Array


class InverseFit(NamedTuple):
    """A least-squares fit on groups of `size` columns in a row, on the CPU.

    Attributes:
        inverse: of the columns' Gram matrix, which needs a ridge that is well above rounding.
        weights: a column for each target. Only the first `counted` of them decide the order.
    """

    size: int
    inverse: Tensor
    weights: Tensor
    counted: int

    def eliminate(self, extra: Array | float = 0.0) -> tuple[Array, Tensor]:
        """The order, and for each group in it what goes: (groups, size, targets).

        The squares of that sum to what a target loses. `extra` is what each group loses elsewhere.
        """
        order, parts = zip(*self._rounds(np.broadcast_to(extra, len(self.inverse) // self.size)))
        return np.concatenate(order), torch.cat(parts)

    def _rounds(self, extra: Array) -> Iterator[tuple[Array, Tensor]]:
        fit, left = self, np.arange(len(extra))
        while len(left):
            count = max(len(left) // _ROUND_SHARE, 1)
            alone = fit._losses_alone() + extra[left]
            listed = alone.argsort(kind="stable")[: 2 * count]
            in_turn = fit._losses_in_turn(listed) + extra[left[listed]]
            going = listed[np.maximum(alone[listed], in_turn).argsort(kind="stable")[:count]]
            fit, parts = fit._without(going)
            yield left[going], parts.view(count, self.size, -1)
            left = np.delete(left, going)
            tick()

    def _losses_alone(self) -> Array:
        """For each group, the trace of weightsᵀ·inverse⁻¹·weights over its own columns."""
        count, size = len(self.inverse) // self.size, self.size
        blocks = self.inverse.view(count, size, count, size).diagonal(0, 0, 2).permute(2, 0, 1)
        weights = self.weights[:, : self.counted].unflatten(0, (count, size))
        if size == 1:  # many times quicker
            return to_numpy(weights.norm(dim=2).square() / blocks[:, 0]).ravel()
        return to_numpy(torch.linalg.solve(blocks, weights @ weights.mT).diagonal(0, 1, 2).sum(1))

    def _losses_in_turn(self, places: Array) -> Array:
        """What each of these groups loses, once those before it have gone."""
        own = self._columns(places)
        parts = _solved(self._factor(own), self.weights[own, : self.counted])
        return to_numpy(parts.square().sum(1).view(len(places), -1).sum(1))

    def _without(self, places: Array) -> tuple["InverseFit", Tensor]:
        gone = self._columns(places)
        rest = self._columns(np.delete(np.arange(len(self.inverse) // self.size), places))
        factor = self._factor(gone)
        links = _solved(factor, self.inverse[gone[:, None], rest])
        parts = _solved(factor, self.weights[gone]).contiguous()
        inverse = self.inverse[rest[:, None], rest].addmm_(links.T, links, alpha=-1)
        weights = self.weights[rest].addmm_(links.T, parts, alpha=-1)
        return self._replace(inverse=inverse, weights=weights), parts

    def _factor(self, columns: Tensor) -> Tensor:
        return torch.linalg.cholesky(self.inverse[columns[:, None], columns])

    def _columns(self, places: Array) -> Tensor:
        return torch.from_numpy((places[:, None] * self.size + np.arange(self.size)).ravel())


def _solved(factor: Tensor, rows: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, rows, upper=False)
