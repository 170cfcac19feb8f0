"""Time DEA beside one full linear program for each row.

Run ``python benchmarks/dea_speed.py``. All times are processor seconds.
"""

import time

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.optimize import linprog

from sfmastats import DEA, datasets
from sfmastats.dea.scoring import solve_dea

CASES = [
    ("vrs", "output", 0.0),
    ("vrs", "input", 0.0),
    ("crs", "input", 0.0),
    ("nirs", "output", 0.0),
    ("vrs", "output", 0.5),
    ("vrs", "output", 1.0),
]


def draw(rows, on_frontier, inputs=3, outputs=2, seed=0):
    """Draw lognormal rows, a share of them on a strictly concave frontier."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=(rows, inputs))
    mix = np.abs(rng.normal(size=(rows, outputs)))
    mix /= np.linalg.norm(mix, axis=1, keepdims=True)
    gap = np.abs(rng.normal(0, 0.4, rows)) * (rng.random(rows) >= on_frontier)
    return x, mix * np.exp(0.8 * np.log(x).mean(axis=1) - gap)[:, None]


def full_program(x, y, row, rts, orientation):
    """Score one row with a column for every row."""
    shrink = orientation == "input"
    ray = np.r_[-x[row] * shrink, y[row] * (not shrink)]
    matrix = np.column_stack([ray, np.vstack([x.T, -y.T])])
    limit = np.r_[x[row] * (not shrink), -y[row] * shrink]
    total = np.r_[0, np.ones(len(x))][None]
    if rts == "nirs":
        matrix, limit = np.vstack([matrix, total]), np.r_[limit, 1]
    equal = (total, [1]) if rts == "vrs" else (None, None)
    cost = np.r_[1 if shrink else -1, np.zeros(len(x))]
    factor = linprog(cost, matrix, limit, *equal).x[0]
    return factor if shrink else 1 / factor


def timed(function, *args):
    start = time.process_time()
    result = function(*args)
    return result, time.process_time() - start


def several_columns(rts, orientation, on_frontier, rows=5000, sample=40):
    """Compare with full programs, timed on a sample of the rows and scaled up."""
    x, y = draw(rows, on_frontier)
    fit, seconds = timed(solve_dea, x, y, rts, orientation)
    chosen = np.linspace(0, rows - 1, sample).astype(int)
    runs = [timed(full_program, x, y, row, rts, orientation) for row in chosen]
    truth, times = np.transpose(runs)
    return {
        "case": f"{rts} {orientation}, {np.mean(fit.efficiency == 1):.0%} efficient",
        "seconds": seconds,
        "baseline_seconds": float(rows * times.mean()),
        "speedup": float(rows * times.mean() / seconds),
        "max_error": float(np.abs(fit.efficiency[chosen] - truth).max()),
    }


def one_column(rts, orientation, on_frontier, rows=1_000_000):
    """Time a fit from a formula beside a tenth of the rows, and then its slacks."""
    x, y = draw(rows, on_frontier, inputs=1, outputs=1)
    data = pd.DataFrame({"x": x[:, 0], "y": y[:, 0]})

    def fit(part):
        results = DEA.from_formula(
            "y ~ x", part, rts=rts, orientation=orientation
        ).fit()
        results.efficiency()
        return results

    tenth, seconds = (
        min(timed(fit, part)[1] for _ in range(3))
        for part in (data[: rows // 10], data)
    )
    return {
        "case": f"{rts} {orientation}, {on_frontier:.0%} on the true frontier",
        "seconds": seconds,
        "times_a_tenth": seconds / tenth,
        "slacks_seconds": timed(fit(data).slacks)[1],
    }


def on_rice():
    """Time each step of a study of 344 rows, beside least squares."""
    data, formula = datasets.rice.load_pandas().data, "prod ~ area + labor + npk"
    model = DEA.from_formula(formula, data, entity="farm", time="year")
    fit, quiet = model.fit(), {"progress": False, "n_jobs": 1}
    ols = np.median([timed(lambda: smf.ols(formula, data).fit())[1] for _ in range(50)])
    steps = {
        "fit, from the formula": lambda: DEA.from_formula(formula, data).fit(),
        "subsampling": lambda: fit.bootstrap(**quiet),
        "smoothed": lambda: fit.bootstrap(method="smoothed", **quiet),
        "second stage": lambda: fit.second_stage("age + edyrs + banrat", **quiet),
        "Malmquist": fit.productivity_change,
        "super-efficiency": fit.super_efficiency,
        "slacks-based": fit.slacks_based_efficiency,
    }
    for case, step in steps.items():
        seconds = np.median([timed(step)[1] for _ in range(3)])
        yield {"case": case, "seconds": seconds, "times_ols": seconds / ols}


def measure():
    """Return the figures: for each heading, a list of cases."""
    plane = [*CASES, ("fdh", "input", 0.0)]
    return {
        "rice, 2,000 replicates": list(on_rice()),
        "5,000 rows, 3 inputs, 2 outputs": [several_columns(*c) for c in CASES],
        "1,000,000 rows, 1 input, 1 output": [one_column(*c) for c in plane],
    }


def main():
    for heading, cases in measure().items():
        print(heading)
        for figures in cases:
            case = figures.pop("case")
            print(f"  {case:40}", *(f"{k}={v:.3g}" for k, v in figures.items()))


if __name__ == "__main__":
    main()
