"""The Newton direction: minimize ½·dᵀ(H + ridge·I)d − pullᵀd over d ≥ floor."""

import daqp
import numpy as np
import scipy.sparse as sp

from ..._support.arrays import Array, Matrix, Sparse
from ..._support.jit import reduction

_DENSE_ROWS = 200  # up to here a dense factor is quicker than iterating
DAQP_INFINITY, DAQP_SOLVED = 1e30, 1
_DAQP_OPTIONS = {"primal_tol": 1e-12, "eps_prox": 0, "zero_tol": 1e-14, "iter_limit": 10_000}
_MOST_EXCHANGES = 12  # an active-set method that needs more is probably cycling
# The sparse direction only has to descend, so its effort is capped and its tolerance is loose.
_SPARSE_ROUNDS, _SWEEPS, _CG_STEPS = 20, 10, 60
_SPARSE_TOLERANCE = 1e-3  # the largest entry of `pull` is 1
_TRIAL_LENGTHS = 0.25 ** np.arange(8)


def solve_direction(hessian: Matrix, ridge: float, pull: Array, floor: Array) -> Array | None:
    m = len(pull)
    if not isinstance(hessian, np.ndarray):
        if m > _DENSE_ROWS:
            return _sparse_direction(sp.csr_array(hessian + ridge * sp.eye_array(m)), pull, floor)
        hessian = hessian.toarray(order="C")
    step, settled = exchange_pins(hessian, ridge, pull, floor)
    if settled:
        return step
    bounds = np.full(m, DAQP_INFINITY), floor.clip(min=-DAQP_INFINITY)
    matrix = hessian + ridge * np.eye(m)
    step, _, status, info = daqp.solve(matrix, -pull, np.zeros((0, m)), *bounds, **_DAQP_OPTIONS)
    return np.where(info["lam"] < 0, floor, step) if status == DAQP_SOLVED else None


@reduction
def exchange_pins(hessian: Array, ridge: float, pull: Array, floor: Array) -> tuple[Array, bool]:
    """A primal-dual active-set method: usually two or three solves, but it can cycle.

    Returns the direction, and whether the entries that are pinned to `floor` have settled.
    """
    m = len(pull)
    pinned, step = np.zeros(m, np.bool_), np.zeros(m)
    for _ in range(_MOST_EXCHANGES):
        _solve_for_loose(hessian, ridge, pull, floor, pinned, step)
        flips = np.zeros(m, np.bool_)
        for i in range(m):
            slope = ridge * step[i] - pull[i]
            for j in range(m):
                slope += hessian[i, j] * step[j]
            flips[i] = slope < 0 if pinned[i] else step[i] < floor[i]
        if not flips.any():
            return step, bool(np.isfinite(step).all())
        for i in range(m):
            pinned[i] ^= flips[i]
            step[i] = floor[i] if pinned[i] else step[i]
    return step, False


@reduction
def _solve_for_loose(
    hessian: Array, ridge: float, pull: Array, floor: Array, pinned: Array, step: Array
) -> None:
    """Write the best `step` for the entries that are not pinned, by Cholesky's method."""
    loose = np.nonzero(~pinned)[0]
    factor, solved = np.empty((len(loose), len(loose))), np.empty(len(loose))
    for i in range(len(loose)):  # a row of the factor, and a step of the forward substitution
        for k in range(i + 1):
            entry = hessian[loose[i], loose[k]]
            for j in range(k):
                entry -= factor[i, j] * factor[k, j]
            factor[i, k] = entry / factor[k, k] if k < i else np.sqrt(entry + ridge)
        target = pull[loose[i]]
        for j in range(len(pull)):
            target -= hessian[loose[i], j] * floor[j] if pinned[j] else 0.0
        for j in range(i):
            target -= factor[i, j] * solved[j]
        solved[i] = target / factor[i, i]
    for i in range(len(loose) - 1, -1, -1):  # the backward substitution
        value = solved[i] / factor[i, i]
        step[loose[i]] = value
        for j in range(i):
            solved[j] -= factor[i, j] * value


def _sparse_direction(matrix: Sparse, pull: Array, floor: Array) -> Array:
    """Coordinate descent finds the duals that rest on their floor; conjugate gradients the others.

    A factorisation would fill in, and an inexact direction is enough as long as it descends.
    """
    diagonal = matrix.diagonal()
    step, gradient = np.zeros(len(pull)), -pull
    for _ in range(_SPARSE_ROUNDS):
        _sweep(matrix.indptr, matrix.indices, matrix.data, diagonal, floor, step, gradient)
        loose = np.flatnonzero(step > floor)
        error = np.abs(np.where(step > floor, gradient, np.minimum(gradient, 0))).max()
        if error < _SPARSE_TOLERANCE:
            break
        move = np.zeros(len(pull))
        scaling = sp.diags_array(1 / diagonal[loose])
        block = matrix[loose][:, loose]
        move[loose], _ = sp.linalg.cg(
            block, -gradient[loose], rtol=_SPARSE_TOLERANCE, maxiter=_CG_STEPS, M=scaling
        )
        for length in _TRIAL_LENGTHS:
            trial = np.maximum(step + length * move, floor)
            bend = matrix @ (trial - step)
            if (gradient + bend / 2) @ (trial - step) < 0:
                step, gradient = trial, gradient + bend
                break
    return step


@reduction
def _sweep(
    starts: Array,
    columns: Array,
    values: Array,
    diagonal: Array,
    floor: Array,
    step: Array,
    gradient: Array,
) -> None:
    """Coordinate descent, which keeps `step` and `gradient` current."""
    for _ in range(_SWEEPS):
        for i in range(len(step)):
            following = max(step[i] - gradient[i] / diagonal[i], floor[i])
            if following != step[i]:
                for entry in range(starts[i], starts[i + 1]):
                    gradient[columns[entry]] += (following - step[i]) * values[entry]
                step[i] = following
