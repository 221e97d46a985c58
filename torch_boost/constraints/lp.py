"""Linear maximization over a polytope by HiGHS, each solve starting from the last basis."""

import threading
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._support.arrays import Array
from .base import ProjectionError
from .form import LinearForm

# From a warm basis, or at the tight tolerance, HiGHS now and then gives no verdict. So the second
# try starts cold, and later ones ask for less.
_TOLERANCES = (1e-10, 1e-10, 1e-9)
_LOOSE_TOLERANCE = 1e-7  # only where the caller checks the answer
_SMALLEST_ENTRY = 1e-12  # the least that HiGHS can be told to keep


class Optimum(NamedTuple):
    x: Array
    duals: Array  # the multipliers of the matrix's rows


class LinearProgram:
    """Solves for x / `units`, because HiGHS drops small entries whatever they multiply."""

    def __init__(self, form: LinearForm, rhs: Array) -> None:
        import highspy

        self.units, self.lock = form.reach(rhs), threading.Lock()
        self.bounds = form.lower, form.upper
        self.tolerances = (*_TOLERANCES, _LOOSE_TOLERANCE) if form.is_uneven else _TOLERANCES
        if (self.units != 1).any():
            matrix = form.matrix @ sp.diags_array(self.units)
            form = LinearForm(matrix, form.equal, form.lower / self.units, form.upper / self.units)
        self.form = form
        m, n = form.matrix.shape
        self.columns = np.arange(n, dtype=np.int32)
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("presolve", "off")
        self.highs.setOptionValue("small_matrix_value", _SMALLEST_ENTRY)
        self.highs.addVars(n, form.lower, form.upper)
        unit, open_ended = sp.csr_array(form.unit), np.full(m, np.inf)
        self.highs.addRows(
            m, -open_ended, open_ended, unit.nnz, unit.indptr, unit.indices, unit.data
        )
        self.rhs: Array | None = None

    def maximize(self, g: Array, rhs: Array) -> Optimum:
        g = g * self.units
        size = np.abs(g).max() or 1.0
        with self.lock:
            self._set_rhs(rhs)
            self.highs.changeColsCost(len(g), self.columns, -g / size)
            status = self._run()
            solution = self.highs.getSolution()
        if status == "kInfeasible":
            raise ValueError(
                "the set is empty: no point within the bounds satisfies its limits; loosen the "
                "limits or the bounds"
            )
        if "Unbounded" in status:
            raise ValueError("the set is unbounded: give finite lower and upper bounds")
        if status != "kOptimal":
            raise ProjectionError(f"HiGHS ended with status {status}")
        duals = -size * np.array(solution.row_dual) / self.form.norms
        x = np.clip(solution.col_value * self.units, *self.bounds)
        return Optimum(x, np.where(self.form.equal, duals, np.maximum(duals, 0)))

    def _set_rhs(self, rhs: Array) -> None:
        if self.rhs is not None and np.array_equal(rhs, self.rhs):
            return
        for row, limit in enumerate(rhs / self.form.norms):
            self.highs.changeRowBounds(row, limit if self.form.equal[row] else -np.inf, limit)
        self.rhs = rhs.copy()

    def _run(self) -> str:
        """Solve, and return the status of the last try."""
        for tolerance in self.tolerances:
            self.highs.setOptionValue("primal_feasibility_tolerance", tolerance)
            self.highs.setOptionValue("dual_feasibility_tolerance", tolerance)
            self.highs.run()
            status = self.highs.getModelStatus().name
            if status == "kOptimal":
                break
            self.highs.clearSolver()
        return status
