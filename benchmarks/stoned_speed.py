"""Time CNLS beside pyStoNED at 100 rows, then alone on larger problems.

pyStoNED is always run on this computer, with the Pyomo solver named by --solver.
Its default, MOSEK, needs a licence, and HiGHS stalls on these programs, so the
default here is SCIP. Times are processor seconds, and leave out imports.

    pip install psutil pyscipopt pystoned
    OMP_NUM_THREADS=1 python benchmarks/stoned_speed.py
"""

import argparse
import contextlib
import importlib.util
import io
import multiprocessing
import os
import time

import numpy as np
import psutil

from sfmastats.stoned.cnls import fit_cnls

UNFINISHED = "was stopped unfinished"


def draw(rows, inputs):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 10, (rows, inputs))
    error = rng.normal(0, 0.3, rows) - np.abs(rng.normal(0, 0.6, rows))
    return x, 3 + x.prod(axis=1) ** (0.8 / inputs) + error


def time_ours(x, y, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        fit = fit_cnls(x, y)
        times.append(time.process_time() - start)
    return float(np.median(times)), fit.ssr


def run_peer(x, y, solver, pipe):
    from pystoned.CNLS import CNLS
    from pystoned.constant import OPT_LOCAL

    start = time.process_time()
    pipe.send(start)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            model = CNLS(y, x)
            # An e-mail address in place of OPT_LOCAL would upload the problem.
            model.optimize(email=OPT_LOCAL, solver=solver)
        outcome = float(np.sum(model.get_residual() ** 2))
    except Exception as error:
        outcome = f"failed with {type(error).__name__}"
    # Some solvers run as programs of their own.
    children = os.times().children_user + os.times().children_system
    pipe.send((time.process_time() - start + children, outcome))


def time_peer(x, y, solver, limit):
    """Return pyStoNED's time, and its ssr or the reason that it has none."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=run_peer, args=(x, y, solver, theirs))
    process.start()
    theirs.close()
    try:
        start = ours.recv()
        if ours.poll(limit):
            return ours.recv()
        used = psutil.Process(process.pid).cpu_times()
        return used.user + used.system - start, UNFINISHED
    finally:
        process.kill()
        process.join()


def compare(solver, limit):
    for inputs, target in ((1, 100), (3, 10)):
        x, y = draw(100, inputs)
        seconds, ssr = time_ours(x, y, repeats=11)
        peer_seconds, outcome = time_peer(x, y, solver, limit)
        solved = isinstance(outcome, float)
        print(f"100 rows, {inputs} input(s)")
        print(f"  sfmastats {seconds:9.4f} s  ssr {ssr:.8f}")
        report = f"ssr {outcome:.8f}" if solved else outcome
        print(f"  pyStoNED  {peer_seconds:9.4f} s  {report} ({solver})")
        if solved or outcome == UNFINISHED:
            bound = "" if solved else "at least "
            print(f"  ratio {bound}{peer_seconds / seconds:,.0f} (target {target})")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solver", default="scip_direct", help="a local solver")
    parser.add_argument("--limit", type=float, default=30, help="pyStoNED's seconds")
    options = parser.parse_args()
    if importlib.util.find_spec("pystoned"):
        compare(options.solver, options.limit)
    else:
        print("pyStoNED is not installed, so there is no comparison.")
    sizes = [(200, 1), (10**4, 1), (10**5, 1), (10**6, 1), (300, 3), (1000, 3)]
    for rows, inputs in sizes:
        seconds, _ = time_ours(*draw(rows, inputs), repeats=5 if inputs == 1 else 1)
        print(f"{rows:>9,} rows, {inputs} input(s) {seconds:9.4f} s")


if __name__ == "__main__":
    main()
