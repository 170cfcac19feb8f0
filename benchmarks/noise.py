"""The coverage of bands under t noise, and the time of a t fit.

Run as ``python benchmarks/noise.py [draws] [rows ...]``. The time needs dairyspain.csv
in ../shared/data.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from worlds import ONE_FAULT

from sfmastats import SFMA

DAIRY = Path(__file__).resolve().parents[2] / "shared" / "data" / "dairyspain.csv"
# The world, the share of outliers, and the share that is trimmed.
CASES = [
    ("t noise", 0.0, 0.0),
    ("t noise, se", 0.0, 0.0),
    ("right", 0.0, 0.0),
    ("t noise", 0.02, 0.05),
    ("t noise, se", 0.02, 0.05),
]


def coverage(name, outliers, trim, rows, draws):
    world, shares, dfs = ONE_FAULT[name], [], []
    for seed in range(draws):
        data = world.draw(np.random.default_rng(seed), rows, outliers=outliers)
        res = world.model(data).update(noise="t").fit(trim=trim)
        band, truth = res.get_prediction().conf_int(), world.frontier(data.x.to_numpy())
        low, high = np.asarray(band).T
        shares.append(np.mean((low <= truth) & (truth <= high)))
        dfs.append(res.params["noise_df"])
    error = np.std(shares) / np.sqrt(draws)
    print(
        f"{name:12} {rows:6} rows, outliers {outliers:.0%}, trim {trim:.0%}: covers "
        f"{np.mean(shares):.1%} +- {error:.1%}; median noise_df {np.median(dfs):.2f}",
        flush=True,
    )


def times_ols(**options):
    """Return the time of a model of dairyspain.csv over that of least squares."""
    data, formula = pd.read_csv(DAIRY), "yit ~ x1 + x2 + x3 + x4"
    seconds = np.empty((7, 2))
    for run, each in enumerate(seconds):
        # Tables of integrals are remembered, so no two runs have the same data.
        new = data.assign(yit=data.yit * (1 + 1e-9 * run))
        start = time.process_time()
        smf.ols(formula, new).fit()
        each[0] = time.process_time() - start
        SFMA.from_formula(formula, new, **options).fit()
        each[1] = time.process_time() - start - each[0]
    ols, ours = np.median(seconds, axis=0)
    return ours / ols


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    draws, *sizes = map(int, sys.argv[1:] or (200, 300, 1500))
    if DAIRY.exists():
        for options in ({}, {"noise_df": 4}, {"gamma_formula": "x1"}):
            print(options, f"{times_ols(noise='t', **options):.1f} times smf.ols")
    for case in CASES:
        for rows in sizes:
            coverage(*case, rows, draws)
