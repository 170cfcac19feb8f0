"""Compare open QP solvers on the last and largest program of a CNLS fit.

pip install clarabel osqp
OMP_NUM_THREADS=1 python benchmarks/stoned_qp_solvers.py 100 300 1000
"""

import argparse
import time
from functools import partial
from unittest import mock

import clarabel
import highspy
import numpy as np
import osqp
from scipy import sparse
from stoned_speed import draw

from sfmastats.stoned import cnls_afriat
from sfmastats.stoned.cnls import fit_cnls

TOLERANCE = 1e-10
LIMIT = 10.0  # Seconds for each of the other solvers.


def last_program(rows):
    solve = cnls_afriat.solve_program
    with mock.patch.object(cnls_afriat, "solve_program", wraps=solve) as spy:
        fit_cnls(*draw(rows, 3))
    return spy.call_args.args[0]


def stacked(program):
    """Return P, q, A and b of a program with its bounds as rows of A z <= b."""
    size = len(program.curvature)
    bounds = -sparse.eye(size, format="csr")[np.isfinite(program.lower)]
    return (
        sparse.diags(program.curvature, format="csc"),
        np.zeros(size),
        sparse.vstack([program.rows, bounds], format="csc"),
        np.append(program.upper, np.zeros(bounds.shape[0])),
    )


def with_piqp(program):
    return cnls_afriat.solve_program(program, TOLERANCE), "solved"


def with_clarabel(program, method):
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, LIMIT
    settings.direct_solve_method = method
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
    problem = stacked(program)
    cones = [clarabel.NonnegativeConeT(len(problem[3]))]
    result = clarabel.DefaultSolver(*problem, cones, settings).solve()
    return np.array(result.x), str(result.status)


def with_osqp(program):
    hessian, linear, rows, upper = stacked(program)
    solver = osqp.OSQP()
    options = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "time_limit": LIMIT}
    lower = np.full(len(upper), -np.inf)
    solver.setup(
        hessian, linear, rows, lower, upper, verbose=False, max_iter=10**7, **options
    )
    result = solver.solve(raise_error=False)
    return result.x, result.info.status


def with_highs(program):
    hessian, linear, _, _ = stacked(program)
    size, rows = len(linear), program.rows.tocsr()
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("time_limit", LIMIT)
    solver.addVars(size, program.lower, np.full(size, np.inf))
    lower = np.full(rows.shape[0], -np.inf)
    solver.addRows(
        len(lower), lower, program.upper, rows.nnz, rows.indptr, rows.indices, rows.data
    )
    solver.passHessian(
        size, hessian.nnz, 1, hessian.indptr, hessian.indices, hessian.data
    )
    solver.run()
    return np.array(solver.getSolution().col_value), solver.getModelStatus().name


SOLVERS = {
    "PIQP": with_piqp,
    "Clarabel, faer": partial(with_clarabel, method="faer"),
    "Clarabel, QDLDL": partial(with_clarabel, method="qdldl"),
    "OSQP": with_osqp,
    "HiGHS": with_highs,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", type=int, nargs="*", default=[100, 300, 1000])
    for rows in parser.parse_args().rows:
        program = last_program(rows)
        print(f"{rows} rows, 3 inputs, {len(program.upper):,} inequalities")
        for name, solve in SOLVERS.items():
            start = time.process_time()
            z, status = solve(program)
            seconds = time.process_time() - start
            excess = (program.rows @ z - program.upper).max()
            ssr = program.curvature @ z**2
            print(
                f"  {name:16}{seconds:8.3f} s  scaled ssr {ssr:.8f}"
                f"  worst excess {excess:8.1e}  {status}",
                flush=True,
            )


if __name__ == "__main__":
    main()
