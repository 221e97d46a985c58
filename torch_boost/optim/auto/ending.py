"""Round x to the subset on which it ends at its horizon."""

import numpy as np
import torch
from torch import Tensor

from ..._support.arrays import Array, like, to_numpy
from ..._support.messages import warn
from ...constraints import Constraint, Linear
from ...constraints.subsets import FeasibleSubsets
from ..projection import extreme_rows, stays_on_device

_ODDS_MARGIN = 0.001  # keeps the odds of a full entry finite
_LEAST_ODDS = 1e-9  # so that the pressure can still rank entries that are at 0
_PRESSURE_WEIGHT = 0.01  # small, so that the pressure only breaks near ties
_SOLVER_ERROR = 1e-6  # an entry this near to 0 or 1 is taken to be there
_REPAIR_GAP = 0.01  # relative; how near to the best the integer program has to come


def nearest_subset(x: Tensor, pressure: Tensor, constraint: Constraint) -> Tensor:
    """In each row, the vertex that x prefers, less its fractions, and then whatever still fits."""
    preference = _preference(x, pressure, constraint)
    vertex = extreme_rows(constraint, preference)
    if not _runs_from_0_to_1(constraint, x.shape[-1]):
        return vertex
    rows, rows_preference = vertex.reshape(-1, x.shape[-1]), preference.reshape(-1, x.shape[-1])
    if stays_on_device(constraint, x):
        subsets, is_feasible = constraint.whole_items_on_device(rows, rows_preference)
        if is_feasible:
            return subsets.reshape(x.shape)
    # There, dropping an option forces another in, so the best subset need not be near the vertex.
    needs_program = _is_tangled(constraint, x.shape[-1]) and x.frac().any() and pressure.any()
    if not (needs_program or rows.frac().any()):
        return vertex
    pairs = zip(to_numpy(rows), to_numpy(rows_preference))
    try:
        if needs_program:
            feasible = FeasibleSubsets(constraint, x.shape[-1])
            masks = [feasible.solve_for_best(row) for row in to_numpy(pressure).reshape(rows.shape)]
        elif isinstance(constraint, Linear):
            feasible = FeasibleSubsets(constraint, x.shape[-1])
            masks = [_within_rows(*pair, feasible) for pair in pairs]
        else:
            masks = [_within_any_set(*pair, constraint) for pair in pairs]
    except ValueError:
        warn(
            "x ends with entries between 0 and 1, as no subset was found that the constraint "
            "allows; loosen its equalities or lower limits, or state them as a Polytope"
        )
        return vertex
    return like(torch.from_numpy(np.array(masks)), x).reshape(x.shape)


def warn_if_no_item_fits(subsets: Tensor, constraint: Constraint) -> None:
    """Only where nothing was chosen, since it takes a pass over the constraint."""
    if isinstance(constraint, Linear) and not subsets.any():
        FeasibleSubsets(constraint, subsets.shape[-1]).warn_if_no_item_fits()


def _preference(x: Tensor, pressure: Tensor, constraint: Constraint) -> Tensor:
    """Each entry's odds, with its pressure to break ties; negative for one that is not wanted.

    Odds keep a full, costly entry ahead of a cheap one that is half full. An entry below a half is
    left out, unless it presses on a budget.
    """
    share = x / (constraint.extent(x.shape[-1]).highest or 1)
    odds = share.clamp_min(0) / (1 + _ODDS_MARGIN - share).clamp_min(_ODDS_MARGIN)
    relative_pressure = (pressure / pressure.abs().amax(-1, keepdim=True)).nan_to_num(0)
    preference = (odds + _LEAST_ODDS) * (1 + _PRESSURE_WEIGHT * relative_pressure)
    return torch.where((share > 1 / 2) | (pressure > 0), preference, share - 1)


def _runs_from_0_to_1(constraint: Constraint, n: int) -> bool:
    """Other sets hold amounts, or have another value for an item that is in."""
    lowest, highest, _ = constraint.extent(n)
    is_stated = isinstance(constraint, Linear) and constraint.linear_system(n)[0].upper.max() == 1
    return lowest > -_SOLVER_ERROR and (is_stated or abs(highest - 1) < _SOLVER_ERROR)


def _is_tangled(constraint: Constraint, n: int) -> bool:
    return isinstance(constraint, Linear) and constraint.linear_system(n)[0].is_tangled


def _within_rows(vertex: Array, preference: Array, feasible: FeasibleSubsets) -> Array:
    """Add each item that breaks no limit, if it is wanted or helps to meet a lower one."""
    subset = feasible.chosen | (feasible.free & (vertex > 1 - _SOLVER_ERROR))
    usage, left = feasible.usage, feasible.limits - feasible.loads(subset)
    is_open = feasible.free & ~subset & feasible.fits(left.clip(0))
    for item in _by_preference(is_open, preference):
        entries = slice(usage.indptr[item], usage.indptr[item + 1])
        rows, needs = usage.indices[entries], usage.data[entries]
        helps = ((left[rows] < 0) & (needs < 0)).any()
        if (preference[item] > 0 or helps) and (needs <= left[rows].clip(0)).all():
            subset[item] = True
            left[rows] -= needs
    if feasible.violation(subset) == 0:
        return subset
    return feasible.solve_for_feasible(2 * vertex - 1, _REPAIR_GAP)


def _within_any_set(vertex: Array, preference: Array, constraint: Constraint) -> Array:
    """Each trial may take a projection, so only the vertex's own fractions get one."""
    subset = 1.0 * (vertex > 1 - _SOLVER_ERROR)
    violation = constraint.total_violation(subset)
    for item in _by_preference(vertex - subset > _SOLVER_ERROR, preference):
        trial = subset + (np.arange(len(subset)) == item)
        trials_violation = constraint.total_violation(trial)
        if trials_violation <= violation:
            subset, violation = trial, trials_violation
    if violation > 0:
        raise ValueError("no subset was found")
    return subset


def _by_preference(is_open: Array, preference: Array) -> Array:
    items = np.flatnonzero(is_open)
    return items[np.argsort(-preference[items], kind="stable")]
