"""How often the band of `robustness` covers the frontier, how wide it is, and its cost.

Run: python benchmarks/robustness.py [--draws N] [--jobs N] [--uhc PATH] [PART ...]

The parts are `300`, `1500`, `clusters`, `trimmed` and `speed`.
"""

import argparse
import warnings
import zlib
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from speed import fit_headline, timed
from worlds import HELD_OUT, NONE_TRUE, ONE_FAULT, WORLDS

from sfmastats import datasets
from sfmastats.parallel import parallel_map

GRID = pd.DataFrame({"x": np.linspace(0.025, 0.975, 20)})
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
#: The arguments of a world's `draw`, and those of `fit`.
DESIGNS = {
    "300": ({"rows": 300}, {}),
    "1500": ({"rows": 1500}, {}),
    "clusters": ({"rows": 1200, "clustered": True}, CLUSTERED),
    "trimmed": ({"rows": 600, "outliers": 0.02}, {"trim": 0.05}),
}
NAMES = [*ONE_FAULT, *NONE_TRUE, *HELD_OUT]


def judge(design, task):
    """Return the coverage and width of a fit's own band and of the averaged one."""
    (name, number), (rows, options) = task, DESIGNS[design]
    world = WORLDS[name]
    rng = np.random.default_rng([number, zlib.crc32(f"{name} {design}".encode())])
    truth, found = world.frontier(GRID["x"].to_numpy()), {"world": name}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = world.model(world.draw(rng, **rows)).fit(**options)
        for kind, each in (("own", fit), ("averaged", fit.robustness(progress=False))):
            low, high = each.get_prediction(GRID).conf_int().T
            found[kind] = np.mean((low <= truth) & (truth <= high))
            found[f"{kind} width"] = np.mean(high - low)
    return found


def report(design, found):
    table = pd.DataFrame(found).groupby("world", sort=False).mean()
    table["ratio"] = table["averaged width"] / table["own width"]
    covered = table["averaged"]
    print(f"\n{design}\n{table.round(3).to_string()}")
    print(f"Mean {covered.mean():.1%}, least {covered.min():.1%} ({covered.idxmin()})")


def speed(data):
    ols = timed(lambda: smf.ols("uhc ~ bs(phys, df=7)", data).fit())[0]

    def work():
        found = fit_headline(data, 0).robustness(n_jobs=1, progress=False)
        return found.get_prediction().summary_frame()

    seconds = timed(work, 10)[0]
    print(f"Fit, robustness and band: {seconds:.2f} s, {seconds / ols:.0f} times OLS")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*DESIGNS, "speed"])
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--uhc", help="the CSV file of the real UHC data")
    arguments = parser.parse_args()
    tasks = [(name, number) for name in NAMES for number in range(arguments.draws)]
    for part in arguments.parts:
        if part == "speed":
            path = arguments.uhc
            speed(
                pd.read_csv(path) if path else datasets.uhc_simulated.load_pandas().data
            )
        else:
            report(
                part, parallel_map(partial(judge, part), tasks, arguments.jobs, True)
            )


if __name__ == "__main__":
    main()
