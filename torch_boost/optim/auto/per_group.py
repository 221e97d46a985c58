"""Numbers of which there is one for each group of a row. With one group they are `per_row`'s."""

from torch import Tensor

from ..._support.indexing import sum_by_label
from ...constraints.spending import Spending
from .per_row import PerRow, add_scaled, row_sum


def group_sums(values: Tensor, spending: Spending) -> PerRow:
    if spending.labels is None:
        return row_sum(values)
    return sum_by_label(values, spending.labels, len(spending.whole))


def spent(shares: Tensor, spending: Spending) -> PerRow:
    return group_sums(spending.times_costs(shares), spending)


def spread(numbers: PerRow, spending: Spending) -> PerRow:
    """Each entry's group's number, in a form that broadcasts."""
    return numbers if spending.labels is None else numbers.index_select(-1, spending.labels)


def add_costs(values: Tensor, prices: PerRow, spending: Spending) -> Tensor:
    """Add each entry's cost, at its group's price, to `values` itself."""
    if spending.costs is None:
        return values.add_(spread(prices, spending))
    return add_scaled(values, spread(prices, spending), spending.costs, out=values)
