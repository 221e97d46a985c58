"""The subset state of a `Table`, which touches only the rows whose two best items change."""

import math

import numpy as np

from .._support.arrays import Array
from .._support.jit import borrowing, helper
from .state import SwapPricing
from .table import Table

_EVERY_ROW = -1
# A flip jumps about in a sparse table, which is slow once that has outgrown the cache.
_CACHED_ENTRIES, _MOST_SLOWNESS = 2e6, 6
# In nanoseconds: a flip, looking at a row, changing a row, and updating one item's gain.
_FLIP_WORK, _VISIT_WORK, _CHANGE_WORK = 1000.0, 3, 15
_SPARSE_GAIN_WORK = 1.2
DENSE_ENTRY_WORK = 0.35
# In nanoseconds, to price all swaps: the call, an entry of a dense table (a sparse one's takes 1),
# and a swap. A move of annealing tries one swap, and does better than pricing that is any dearer.
_PRICING_WORK, _DENSE_PRICING_WORK, _SWAP_WORK = 6_000, 0.4, 0.5
_DEAREST_PRICING = 60_000


class Serving(SwapPricing):
    """`value` counts from 0, not from the base levels, which may be far below every real entry.

    Attributes:
        best: each row's largest and second largest chosen entry, or its base level.
        servers: the items of those two entries, or −1.
    """

    marginals: Array

    def __init__(self, table: Table) -> None:
        m, n = len(table.weights), len(table.linear)
        self.table = table
        self.offset = -float(table.weights @ table.base_levels)
        self.marginals = np.zeros(n)
        self.best, self.servers = np.zeros((m, 2)), np.zeros((m, 2), np.int32)
        self._chosen, self._places = np.zeros(n, bool), np.empty(n, np.int64)
        self._arrays = (  # the last arguments of the kernel `_flip`
            table.starts,
            table.items,
            table.values,
            *table.columns,
            table.weights,
            table.base_levels,
            self._chosen,
            np.zeros(n, np.uint32),
            self.best,
            self.servers,
            self.marginals,
        )
        self._slowness = min(max(len(table.items) / _CACHED_ENTRIES, 1), _MOST_SLOWNESS)
        self.recompute()

    def add(self, item: int) -> None:
        self.value += self.marginals.item(item)
        self.work += self._slowness * _flip(item, *self._arrays)

    def remove(self, item: int) -> None:
        self.value -= self.marginals.item(item)
        self.work += self._slowness * _flip(item, *self._arrays)

    def recompute(self) -> None:
        table = self.table
        self.marginals[:] = table.linear
        self.best[:] = np.inf  # above every entry, as no gain has been counted yet
        self.servers[:] = -1
        self.work += self._slowness * _flip(_EVERY_ROW, *self._arrays)
        served = (table.weights * self.best[:, 0]).sum()
        self.value = float(served + table.linear[self._chosen].sum())

    def pricing_work(self, size: int) -> float:
        table = self.table
        scanning = len(table.values) * (_DENSE_PRICING_WORK if table.is_dense else 1)
        work = _PRICING_WORK + scanning + _SWAP_WORK * size * len(table.linear)
        return work if work <= _DEAREST_PRICING else math.inf

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        table = self.table
        rows = table.starts, table.items, table.values, table.weights
        _write_overlaps(*rows, self.best, self.servers, members, self._places, overlaps)


@borrowing
def _flip(
    item: int,
    starts: Array,
    items: Array,
    values: Array,
    column_starts: Array,
    column_rows: Array,
    column_values: Array,
    weights: Array,
    base_levels: Array,
    chosen: Array,
    members: Array,
    best: Array,
    servers: Array,
    marginals: Array,
) -> float:
    """Add or remove `item`, or with `_EVERY_ROW` serve all rows anew. Returns the work.

    `members` is room for a list of the chosen items.
    """
    is_dense = len(items) < len(values)
    is_adding = item != _EVERY_ROW and not chosen[item]
    if item != _EVERY_ROW:
        chosen[item] = is_adding
    count = _list_members(chosen, members) if is_dense and not is_adding else 0
    # A sparse table lists the rows that have the item. Otherwise every row is visited.
    is_listed = item != _EVERY_ROW and not is_dense
    begin, end = (column_starts[item], column_starts[item + 1]) if is_listed else (0, len(weights))
    work = _FLIP_WORK + _VISIT_WORK * (end - begin)
    for entry in range(begin, end):
        row = np.int64(column_rows[entry]) if is_listed else entry
        start, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])

        # Find the row's two best entries, and skip the row if they stay as they are.
        first, second = best[row, 0], best[row, 1]
        server, backup = servers[row, 0], servers[row, 1]
        if is_adding:
            worth = column_values[entry] if is_listed else values[start + np.uint64(item)]
            if worth <= second:
                continue
            second, backup = (first, server) if worth > first else (worth, item)
            first, server = (worth, item) if worth > first else (first, server)
        elif item == _EVERY_ROW or item in (server, backup):
            first, second, server, backup, scanned = _two_best(
                items, values, start, stop, base_levels[row], chosen, members, count
            )
            work += scanned
        else:
            continue

        # The server's marginal holds its lead over the second. Others gain what they add to it.
        weight, old_first = weights[row], best[row, 0]
        if servers[row, 0] >= 0:
            marginals[servers[row, 0]] -= weight * (old_first - best[row, 1])
        if first != old_first:
            work += _update_gains(items, values, start, stop, old_first, first, weight, marginals)
        if server >= 0:
            marginals[server] += weight * (first - second)
        best[row, 0], best[row, 1] = first, second
        servers[row, 0], servers[row, 1] = server, backup
        work += _CHANGE_WORK
    return work


@helper
def _list_members(chosen: Array, members: Array) -> int:
    count = 0
    for j in range(len(chosen)):
        members[count] = j
        count += chosen[j]
    return count


@helper
def _two_best(
    items: Array,
    values: Array,
    start: np.uint64,
    stop: np.uint64,
    base_level: float,
    chosen: Array,
    members: Array,
    count: int,
) -> tuple[float, float, int, int, float]:
    """A row's two largest chosen entries, their two items, and how many entries were looked at."""
    is_dense = len(items) < len(values)
    first, second, server, backup = base_level, base_level, -1, -1
    scanned = 0.0
    for place in range(np.uint64(count) if is_dense else stop - start):
        j = members[place] if is_dense else items[start + place]
        scanned += 1.0
        if chosen[j]:
            worth = values[start + (np.uint64(j) if is_dense else place)]
            if worth > first:
                first, second, server, backup = worth, first, j, server
            elif worth > second:
                second, backup = worth, j
            if backup >= 0 and not is_dense:  # a sparse row is sorted, so the rest are smaller
                break
    return first, second, server, backup, scanned


@helper
def _update_gains(
    items: Array,
    values: Array,
    start: np.uint64,
    stop: np.uint64,
    old_level: float,
    new_level: float,
    weight: float,
    marginals: Array,
) -> float:
    """Each item gains or loses the part of its entry between a row's two levels. Returns work."""
    low, high = (old_level, new_level) if new_level > old_level else (new_level, old_level)
    factor = -weight if new_level > old_level else weight
    if len(items) < len(values):
        # Conditionals vectorise here, where `min` and `max` would not.
        for j in range(stop - start):
            level = values[start + j]
            level = level if level > low else low
            marginals[j] += factor * ((level if level < high else high) - low)
        return DENSE_ENTRY_WORK * len(marginals)
    entry = start
    while entry < stop and values[entry] > low:
        level = values[entry]
        marginals[items[entry]] += factor * ((level if level < high else high) - low)
        entry += np.uint64(1)
    return _SPARSE_GAIN_WORK * (entry - start)


@borrowing
def _write_overlaps(
    starts: Array,
    items: Array,
    values: Array,
    weights: Array,
    best: Array,
    servers: Array,
    members: Array,
    places: Array,
    overlaps: Array,
) -> None:
    """`places` is room for each item's place in `members`."""
    for j in range(len(places)):
        places[j] = -1
    for place in range(len(members)):
        places[members[place]] = place
        for j in range(len(places)):
            overlaps[place, j] = 0.0
    for row in range(len(weights)):
        first, second = best[row, 0], best[row, 1]
        weight, server = weights[row], servers[row, 0]
        if server < 0 or places[server] < 0 or first == second:
            continue
        made_up = overlaps[places[server]]
        start, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
        if len(items) < len(values):
            for k in range(stop - start):
                level = values[start + k] if values[start + k] > second else second
                made_up[k] += weight * ((level if level < first else first) - second)
            continue
        while start < stop and values[start] > second:
            level = values[start]
            made_up[items[start]] += weight * ((level if level < first else first) - second)
            start += np.uint64(1)
