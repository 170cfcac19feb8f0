"""Check the coverage of Knapp and Hartung's intervals, and the speed of influence.

Run: python benchmarks/meta_analysis.py [--draws N] [--data FOLDER] [PART ...]
FOLDER holds uhc.csv; without it, simulated data stand in.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from sfmastats import SFMA, datasets

RICE = [
    "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)",
    "np.log(prod) ~ bs_shape(np.log(area), df=5, incr, concave) + np.log(labor)"
    " + np.log(npk)",
    "np.log(prod) ~ bs_shape(area, df=4, incr, concave)",
]


def covers(studies, gamma, rng):
    """Whether the default interval holds the true mean, and Knapp and Hartung's."""
    se = np.sqrt(rng.uniform(0.01, 0.2, studies))
    y = rng.normal(0, np.sqrt(gamma + se**2))
    model = SFMA(y, np.ones(studies), se=se, inefficiency=None)
    fits = (model.fit(reml=True, cov_type=k) for k in ("nonrobust", "knapp-hartung"))
    return [fit.conf_int().iloc[0].prod() < 0 for fit in fits]


def coverage(arguments):
    rng = np.random.default_rng(0)
    for studies in (5, 10):
        for gamma in (0, 0.05, 0.5):
            found = [covers(studies, gamma, rng) for _ in range(arguments.draws)]
            plain, adjusted = np.mean(found, axis=0)
            print(f"{studies} studies, gamma {gamma}: {plain:.1%}, {adjusted:.1%}")


def seconds(task):
    start = time.process_time()
    task()
    return time.process_time() - start


def speed(arguments):
    if arguments.data:
        data, groups = pd.read_csv(arguments.data / "uhc.csv"), "location_id"
    else:
        data, groups = datasets.uhc_simulated.load_pandas().data, "location"
    formula = "uhc ~ bs_shape(phys, df=7, incr, concave)"
    res = SFMA.from_formula(formula, data, se="se").fit()
    times = [
        seconds(lambda: smf.ols("uhc ~ bs(phys, df=7)", data).fit()) for _ in range(15)
    ]
    for by in (groups, None):
        took = seconds(lambda by=by: res.get_influence(by, progress=False))
        print(f"Influence by {by or 'row'}: {took:.2f} s, {took / min(times):.0f} OLS")


def tripled(_):
    rice = datasets.rice.load_pandas().data
    for formula in RICE:
        found = []
        for farm in rice["farm"].unique():
            data = rice.assign(prod=rice["prod"] * np.where(rice["farm"] == farm, 3, 1))
            influence = SFMA.from_formula(formula, data).fit().get_influence("farm")
            found.append(influence.summary_frame()["cooks_d"].idxmax() == farm)
        print(f"{sum(found)} of {len(found)} tripled farms come first: {formula}")


def main():
    parts = {part.__name__: part for part in (coverage, speed, tripled)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}")
    parser.add_argument("--draws", type=int, default=1000, help="for each coverage")
    parser.add_argument("--data", type=Path, help="the folder of the real data")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
