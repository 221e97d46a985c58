"""The subset states of objectives that are built from others."""

import math

import numpy as np

from .._support.arrays import Array
from .state import SubsetState, SwapPricing


class SumState(SwapPricing):
    """A state for each term. The sum keeps `marginals`, or prices swaps, only if all of them do."""

    def __init__(self, parts: list[SubsetState], factors: list[float]) -> None:
        self._parts = list(zip(parts, factors))
        self.offset = sum(factor * part.offset for part, factor in self._parts)
        self.batch = min((part.batch for part in parts if part.marginals is None), default=1)
        kept = [part.marginals for part in parts if part.marginals is not None]
        # All items, or None if some part has no marginals.
        self._everything = np.arange(len(kept[0])) if len(kept) == len(parts) else None

    @property
    def value(self) -> float:  # type: ignore[override]
        return sum(factor * part.value for part, factor in self._parts)

    @property
    def marginals(self) -> Array | None:  # type: ignore[override]
        return None if self._everything is None else self.gains(self._everything)

    @property
    def work(self) -> float:  # type: ignore[override]
        return sum(part.work for part, _ in self._parts)

    def gains(self, items: Array) -> Array:
        return np.sum([factor * part.gains(items) for part, factor in self._parts], axis=0)

    def add(self, item: int) -> None:
        for part, _ in self._parts:
            part.add(item)

    def remove(self, item: int) -> None:
        for part, _ in self._parts:
            part.remove(item)

    def recompute(self) -> None:
        for part, _ in self._parts:
            part.recompute()

    def limit_evaluations(self, most: float) -> None:
        for part, _ in self._parts:
            part.limit_evaluations(most)

    def pricing_work(self, size: int) -> float:
        return sum(
            part.pricing_work(size) if isinstance(part, SwapPricing) else math.inf
            for part, _ in self._parts
        )

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        overlaps[:] = 0
        of_part = np.empty_like(overlaps)
        for part, factor in self._parts:
            assert isinstance(part, SwapPricing)
            part.write_overlaps(members, of_part)
            overlaps += factor * of_part


class ReorderedState(SumState):
    """A state whose item j is the item `order[j]` of another."""

    def __init__(self, whole: SubsetState, order: Array) -> None:
        super().__init__([whole], [1.0])
        self._order = order

    def gains(self, items: Array) -> Array:
        return super().gains(self._order[items])

    def add(self, item: int) -> None:
        super().add(int(self._order[item]))

    def remove(self, item: int) -> None:
        super().remove(int(self._order[item]))

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        super().write_overlaps(self._order[members], overlaps)
        overlaps[:] = overlaps[:, self._order]
