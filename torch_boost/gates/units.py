"""Read what `LayerGates` is told about its units: their sizes, their costs and their budget."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array, ArrayLike
from .._support.inputs import as_array, integer, number, refuse
from ..constraints import Budget, Constraint, Linear


def by_name(values: Any, layers: Collection[str], argument: str) -> Mapping[str, Any]:
    """An argument for each layer: from a dict by name, one value for all, or None for none."""
    if values is None:
        return {}
    if not hasattr(values, "keys"):
        return dict.fromkeys(layers, values)
    unknown = values.keys() - set(layers)
    if unknown:
        raise ValueError(f"{argument} has {unknown.pop()!r}, which is not in layers: {[*layers]}")
    return values


def unit_size(size: int, name: str, width: int) -> int:
    if width % integer(size, f"unit[{name!r}]"):
        fitting = [each for each in range(1, width + 1) if width % each == 0]
        raise ValueError(
            f"unit[{name!r}] is {size}, but the layer has {width} inputs; "
            f"these would fit: {fitting}"
        )
    return int(size)


def unit_costs(cost: ArrayLike, name: str, count: int) -> Array:
    prices = as_array(cost, f"costs[{name!r}]")
    if prices.shape not in ((), (count,)):
        raise ValueError(
            f"costs[{name!r}] has shape {prices.shape}; "
            f"one number, or {count} for its units, would fit"
        )
    refuse(prices < 0, f"costs[{name!r}]", "a negative value")
    return prices + np.zeros(count)


def constraint_of(
    keep: float | Constraint, costs: Array, counts: dict[str, int], were_costs_given: bool
) -> Constraint:
    """`counts` has each layer's number of units."""
    if not isinstance(keep, Constraint):
        return Budget(_share(keep) * costs.sum(), weights=costs)
    if keep.dimension not in (None, len(costs)):
        raise ValueError(
            f"keep is for {keep.dimension} units, but there are {len(costs)}: {counts}"
        )
    if were_costs_given and type(keep) is Budget and keep.dimension is None:  # it has no weights
        form, _ = keep.linear_system(1)
        settings = {"lower": form.lower[0], "upper": form.upper[0], "equal": form.equal[0]}
        return Budget(keep.right_sides["total"], weights=costs, backend=keep.backend, **settings)
    return keep


def is_limit_on(costs: Array, constraint: Constraint) -> bool:
    """Whether one of its limits weighs units by these costs. A set that is not linear may."""
    if not isinstance(constraint, Linear):
        return True
    form, _ = constraint.linear_system(len(costs))
    entries = sp.coo_array(form.matrix)
    is_another_weight = ~np.isclose(entries.data, costs[entries.col])
    limits_by_costs = set(entries.row) - set(entries.row[is_another_weight])
    return bool(limits_by_costs)


def _share(keep: float) -> float:
    share = number(keep, "keep")
    if not 0 <= share <= 1:
        raise ValueError(
            f"keep must be a share in [0, 1] or a constraint, got {keep}; "
            "for a number of units, pass Budget(k)"
        )
    return share
