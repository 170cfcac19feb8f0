"""A small, dense linear program in HiGHS that grows by columns."""

import highspy
import numpy as np

from sfmastats.exceptions import SolverError
from sfmastats.typing import Array

TOLERANCE = 1e-10

_OPTIONS: dict[str, float | str] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
    "large_matrix_value": 1e30,
}
# Simplex strategy (dual or primal), scaling (off or on) and primal tolerance, tried
# in turn. The last two are for bases too ill-conditioned to meet the first tolerance.
_ATTEMPTS = (
    (1, 0, TOLERANCE),
    (4, 0, TOLERANCE),
    (1, 2, TOLERANCE),
    (4, 2, TOLERANCE),
    (1, 0, 1e-8),
    (4, 2, 1e-8),
)
_Status = highspy.HighsModelStatus


class GrowingProgram:
    """A minimisation over non-negative variables, which keeps its last basis."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)

    def restart(self, lower: Array, upper: Array) -> None:
        """Begin a program with these bounds on its constraints, and no columns."""
        self._highs.clearModel()
        none = np.empty(0, np.int32)
        self._highs.addRows(len(lower), lower, upper, 0, none, none, np.empty(0))

    def add(self, columns: Array, cost: Array) -> None:
        """Add a variable for each row of `columns`."""
        count, width = columns.shape
        entries = np.arange(columns.size, dtype=np.int32)
        status = self._highs.addCols(
            count,
            cost,
            np.zeros(count),
            np.full(count, np.inf),
            columns.size,
            entries[::width].copy(),
            entries % width,
            columns.ravel(),
        )
        if status == highspy.HighsStatus.kError:
            raise SolverError("HiGHS refused a DEA program: the data span too much.")

    def solve(self) -> tuple[Array, Array] | None:
        """Return the primal and dual solutions, or None if there is no solution."""
        seen = []
        for strategy, scaling, tolerance in _ATTEMPTS:
            self._highs.setOptionValue("simplex_strategy", strategy)
            self._highs.setOptionValue("simplex_scale_strategy", scaling)
            self._highs.setOptionValue("primal_feasibility_tolerance", tolerance)
            self._highs.run()
            seen.append(self._highs.getModelStatus())
            if seen[-1] == _Status.kOptimal:
                solution = self._highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            # Feasible sets here are often a single point, so get a second opinion.
            if seen.count(_Status.kInfeasible) == 2:
                break
            self._highs.clearSolver()
        if _Status.kInfeasible in seen:
            return None
        status = self._highs.modelStatusToString(seen[-1])
        raise SolverError(f"HiGHS did not solve a DEA program; its status: {status}.")
