"""The subset state of log det(I + K_SS): a Cholesky factor that can grow and shrink."""

import math
from collections.abc import Callable

import numpy as np

from .._support.arrays import Array
from .._support.jit import borrowing, reduction
from .state import SubsetState

_GROWTH, _FIRST_ROOM = 4, 32  # of the room for members
_CALL_WORK, _LOG_WORK, _PRODUCTS_PER_NANOSECOND = 8_000, 6, 6  # the first two in nanoseconds
_LOG1P_BELOW = 0.01  # above this, the quicker log loses no digits that matter


class Volume(SubsetState):
    """With RᵀR = (I + K_SS)⁻¹, it holds R and F = R·K_S. Item j's variance is Kⱼⱼ − ‖Fⱼ‖².

    Args:
        diagonal, row: the kernel's diagonal, and a function that gives one of its rows.
        row_cost: of that function, in nanoseconds.
    """

    marginals: Array

    def __init__(self, diagonal: Array, row: Callable[[int], Array], row_cost: float = 0) -> None:
        self._diagonal, self._row, self._row_cost = diagonal, row, row_cost
        self._variances = diagonal.copy()
        self.marginals = np.log1p(diagonal.clip(0))
        # F, R and the items of S. They have room for more than the first `_size` rows.
        self._factor = np.empty((0, len(diagonal)))
        self._root = np.zeros((0, 0))
        self._members = np.zeros(0, np.int64)
        self._size = 0
        self._has_removed = False  # only removals gather rounding errors

    def add(self, item: int) -> None:
        k = self._size
        if k == len(self._members):
            self._grow(_GROWTH * k + _FIRST_ROOM)
        factor, scale = self._factor, 1 / math.sqrt(1 + max(self._variances.item(item), 0))
        np.subtract(self._row(item), factor[:k, item] @ factor[:k], out=factor[k])
        _extend(k, item, scale, factor, self._root, self._variances)
        self._members[k], self._size = item, k + 1
        self.value += self.marginals.item(item)
        self._finish(self._row_cost)

    def remove(self, item: int) -> None:
        k = self._size - 1
        factor, root = self._factor[: k + 1], self._root[: k + 1, : k + 1]
        place = int((self._members[: k + 1] == item).argmax())
        self.value -= self.marginals.item(item)
        # A reflection turns the item's column of R onto the last row, which is then dropped.
        mirror = root[:, place] / math.sqrt(root[:, place] @ root[:, place])
        mirror[k] += math.copysign(1, mirror[k])
        scaled = (mirror / abs(mirror[k]))[:, None]
        factor -= scaled * (mirror @ factor)
        root -= scaled * (mirror @ root)
        self._variances += factor[k] * factor[k]
        # The last member takes the item's place.
        root[:, place] = root[:, k]
        self._members[place] = self._members[k]
        self._size = k
        self._has_removed = True
        self._finish(_CALL_WORK + factor.size)

    def recompute(self) -> None:
        if not self._has_removed:
            return
        members = self._members[: self._size].tolist()
        self._variances[:] = self._diagonal
        self.value, self._size, self._has_removed = 0.0, 0, False
        self._finish(0)
        for item in members:
            self.add(item)

    def _finish(self, work: float) -> None:
        k = self._size
        _write_marginals(self._variances, self._root, self._members[:k], self.marginals)
        for_each_item = _LOG_WORK + k / _PRODUCTS_PER_NANOSECOND
        self.work += work + _CALL_WORK + len(self.marginals) * for_each_item + k * k

    def _grow(self, size: int) -> None:
        k = self._size
        factor, root = np.empty((size, len(self.marginals))), np.zeros((size, size))
        factor[:k] = self._factor[:k]
        root[:k, :k] = self._root[:k, :k]
        self._factor, self._root = factor, root
        self._members = np.resize(self._members, size)


@borrowing
def _extend(k: int, item: int, scale: float, factor: Array, root: Array, variances: Array) -> None:
    """Finish row k of F, which holds the item's residual covariances, and write that of R."""
    for column in range(k):
        root[k, column] = root[column, k] = 0.0
    for row in range(k):
        share = -scale * factor[row, item]
        for column in range(k):
            root[k, column] += share * root[row, column]
    root[k, k] = scale
    for j in range(len(variances)):
        factor[k, j] *= scale
        variances[j] -= factor[k, j] * factor[k, j]


@reduction
def _write_marginals(variances: Array, root: Array, members: Array, marginals: Array) -> None:
    for j in range(len(variances)):
        variance = variances[j] if variances[j] > 0 else 0.0
        marginals[j] = math.log(1 + variance) if variance > _LOG1P_BELOW else math.log1p(variance)
    lengths = np.zeros(len(members))
    for row in range(len(members)):
        for column in range(len(members)):
            lengths[column] += root[row, column] * root[row, column]
    for column in range(len(members)):
        marginals[members[column]] = -math.log(lengths[column])
