"""Rerun the simulation table of the SFMA paper.

    python benchmarks/paper_table.py [--draws 200] [--jobs -1] [--seed 0]

A draw's error is the mean, over the sample's x, of the squared gap between the fitted
and the true frontier. The paper calls its figures RMSE, but they have the size of this
mean squared error, so they are shown beside it. Monte Carlo errors are in brackets.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.stats.mstats import hdquantiles_sd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sfmastats import DEA, SFMA, StoNED, simulate
from sfmastats.exceptions import BoundaryWarning
from sfmastats.parallel import parallel_map

SIMULATIONS = (1, 2, 3, 4)
# The paper's seven knots, evenly spaced, at degree 3.
SPLINE = "y ~ bs_shape(x, df=8, spacing='uniform', incr, concave)"
PENALISED = "y ~ bs_shape(x, incr, concave, penalty='auto')"
TRIM = 0.125
PAPER = {
    "DEA": (0.01729, 0.33918, 1.08809, 62.54372),
    "SFA": (0.05109, 0.16333, 0.01679, 0.40832),
    "StoNED, QLE": (0.00360, 0.01170, 0.01551, 5.81288),
    "StoNED, moments": (0.00378, 0.01179, 0.01399, 0.31752),
    "SFMA": (0.00223, 0.00399, 0.00186, 0.93045),
    "SFMA, trimmed, raw": (np.nan, np.nan, np.nan, 0.00105),
}


def dea_frontier(data: pd.DataFrame) -> pd.Series:
    """Return DEA's frontier, for outputs that noise may have made negative."""
    # Under variable returns the frontier moves with the output, so this is exact.
    shift = 1 - data["y"].min()
    return DEA(data["y"] + shift, data["x"]).fit().fittedvalues - shift


def one_draw(task: tuple[int, int, int]) -> list[dict]:
    """Fit every method to one sample, and return their errors."""
    seed, number, draw = task
    data = simulate.paper(number, np.random.default_rng([seed, number, draw]))
    with warnings.catch_warnings():
        # Both are counted below, and no such fit is left out.
        warnings.simplefilter("ignore", BoundaryWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        spline = SFMA.from_formula(SPLINE, data, se="se")
        penalised = SFMA.from_formula(PENALISED, data, se="se")
        trimmed = spline.fit(trim=TRIM)
        stoned = StoNED.from_formula("y ~ x", data).fit("qle")
        fits = {
            "SFA": SFMA.from_formula("y ~ x", data).fit(),
            "StoNED, QLE": stoned,
            "StoNED, moments": stoned.with_method("moments"),
            "SFMA": spline.fit(),
            "SFMA, trimmed, raw": trimmed.raw,
            "SFMA, trimmed": trimmed,
            "penalised": penalised.fit(),
            "penalised, trimmed": penalised.fit(trim=TRIM),
        }
    frontiers = {name: fit.fittedvalues for name, fit in fits.items()}
    return [
        {
            "simulation": number,
            "method": name,
            "error": ((frontier - data["frontier"]) ** 2).mean(skipna=False),
            "zero_eta": getattr(fits.get(name), "eta", None) == 0,
            "unconverged": not getattr(fits.get(name), "converged", True),
        }
        for name, frontier in {"DEA": dea_frontier(data), **frontiers}.items()
    ]


def run(draws: int, seed: int, jobs: int, progress: bool = True) -> pd.DataFrame:
    """Return a line for each simulation, draw and method."""
    tasks = [(seed, number, draw) for draw in range(draws) for number in SIMULATIONS]
    found = parallel_map(one_draw, tasks, jobs, progress, "Draws")
    return pd.DataFrame([line for lines in found for line in lines])


def tabulate(errors: pd.DataFrame) -> pd.DataFrame:
    """Summarise the draws; each ``_mc`` column is a Monte Carlo standard error."""
    lines = {}
    for (number, method), part in errors.groupby(["simulation", "method"], sort=False):
        mse = part["error"]
        lines[number, method] = {
            "paper": PAPER[method][number - 1] if method in PAPER else np.nan,
            "mean": mse.mean(),
            "mean_mc": mse.sem(),
            "median": mse.median(),
            "median_mc": hdquantiles_sd(mse.to_numpy(), [0.5])[0],
            "rmse": np.sqrt(mse).mean(),
            "rmse_mc": np.sqrt(mse).sem(),
            "zero_eta": part["zero_eta"].sum(),
            "unconverged": part["unconverged"].sum(),
        }
    table = pd.DataFrame.from_dict(lines, orient="index")
    return table.rename_axis(["sim", "method"])


def with_error(value: float, error: float) -> str:
    """Round a figure to the second digit of its Monte Carlo error."""
    digits = max(0, 1 - int(np.floor(np.log10(error or 1))))
    return f"{value:.{digits}f} ({error:.{digits}f})"


def as_text(table: pd.DataFrame) -> str:
    shown = pd.DataFrame({"paper": table["paper"].map("{:.5f}".format)})
    headings = {"mean": "mean MSE", "median": "median MSE", "rmse": "mean RMSE"}
    for key, heading in headings.items():
        shown[heading] = list(map(with_error, table[key], table[f"{key}_mc"]))
    shown[["eta = 0", "unconverged"]] = table[["zero_eta", "unconverged"]]
    return shown.replace("nan", "-").to_string()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=200, help="for each simulation")
    parser.add_argument("--jobs", type=int, default=-1, help="-1 uses every core")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.draws < 2 or options.seed < 0:
        parser.error("--draws must be at least 2, and --seed at least 0")
    print(as_text(tabulate(run(options.draws, options.seed, options.jobs))))


if __name__ == "__main__":
    main()
