"""How often the limits of DEA's bootstrap and second stage cover the truth.

The frontier is prod(x ** (0.8 / p)), or has the exponents 1 / p under constant returns,
with x uniform on (1, 10). Run as ``python benchmarks/dea_coverage.py [draws]``.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from sfmastats import DEA
from sfmastats.exceptions import InputError

REPS = 500


def fit_world(rng, efficiency, inputs, rts="vrs", orientation="output"):
    x = rng.uniform(1, 10, (len(efficiency), inputs))
    y = np.prod(x ** ((1 if rts == "crs" else 0.8) / inputs), axis=1)
    if orientation == "output":
        y = y * efficiency
    else:
        x = x / efficiency[:, None]
    return DEA(y, x, rts=rts, orientation=orientation).fit()


def scores(draws, method, rows, inputs, rts="vrs", orientation="output"):
    frames = []
    for seed in range(draws):
        rng = np.random.default_rng([1, seed])
        truth = np.exp(-np.abs(rng.normal(0, 0.3, rows)))
        fit = fit_world(rng, truth, inputs, rts, orientation)
        frame = fit.bootstrap(REPS, method, seed, progress=False).efficiency_frame()
        frames.append(frame.assign(truth=truth, draw=seed))
    f = pd.concat(frames)
    covers = f.truth.between(f.efficiency_lower, f.efficiency_upper)
    print(
        f"{method:11} {rows:4} rows, {inputs} inputs, {rts} {orientation:6} "
        f"covers {covers.mean():.1%} (se {covers.groupby(f.draw).mean().sem():.1%}), "
        f"reliable rows {covers[f.reliable].mean():.1%}, "
        f"others {covers[~f.reliable].mean():.0%} of {1 - f.reliable.mean():.0%}; "
        f"width {(f.efficiency_upper - f.efficiency_lower).mean():.3f}, "
        f"bias {(f.efficiency - f.truth).mean():.4f}, "
        f"corrected {(f.efficiency_corrected - f.truth).mean():.4f}",
        flush=True,
    )


def second_stage(draws, rows, inputs, slope=0.3, sigma=0.5):
    """1 / efficiency is normal about 1.2 + slope * z, and cut at 1."""
    covers = {1: [], 2: []}
    for seed in range(draws):
        rng = np.random.default_rng([2, seed])
        z = rng.normal(size=rows)
        mean = 1.2 + slope * z
        law = stats.truncnorm((1 - mean) / sigma, np.inf, mean, sigma)
        fit = fit_world(rng, 1 / law.rvs(random_state=rng), inputs)
        for algorithm, found in covers.items():
            options = {"bias_reps": 50} if algorithm == 2 else {}
            try:
                stage = fit.second_stage(
                    "z", algorithm, REPS, seed, None, False, data={"z": z}, **options
                )
            except InputError:  # no maximum
                continue
            low, high = stage.conf_int().loc["z"]
            found.append(low <= slope <= high)
    for algorithm, found in covers.items():
        print(
            f"algorithm {algorithm}, {rows} rows, {inputs} inputs: slope covered "
            f"in {np.mean(found):.1%} of {len(found)} draws",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    for method in ("subsampling", "smoothed"):
        for rows in (400, 100):
            for inputs in (1, 2):
                scores(draws, method, rows, inputs)
    for rts, orientation in (("vrs", "input"), ("crs", "output"), ("fdh", "output")):
        scores(draws // 3, "subsampling", 400, 2, rts, orientation)
    scores(draws // 3, "subsampling", 400, 4)
    scores(draws // 3, "subsampling", 70, 5)
    for rows in (100, 400):
        second_stage(3 * draws, rows, 2)
