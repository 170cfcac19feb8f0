"""How often `check` fails a right model and a wrong one, and what its cures mend.

Run: python benchmarks/check.py [--draws N] [--jobs N] [PART ...]

The parts are `right`, `wrong` and `speed`.
"""

import argparse
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import stats
from worlds import (
    FORMULA,
    ONE_FAULT,
    WORLDS,
    WRONG_SHAPE,
    World,
    falling,
    growing,
    s_shaped,
)

from sfmastats import SFMA, PanelSFMA
from sfmastats.parallel import parallel_map

GRID = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19)})
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
UHC = Path(__file__).resolve().parents[2] / "shared" / "data" / "uhc.csv"
TWO_FAULTS = {
    "falling inefficiency, t noise": World(
        noise=stats.t(3, scale=0.12), law_factor=falling
    ),
    "exponential, growing noise": World(stats.expon(scale=0.4), noise_factor=growing),
    "S-shaped, noise twice its se": World(
        noise=stats.norm(scale=0.3), frontier=s_shaped, has_se=True
    ),
    "inefficiency peaks midway": WORLDS["inefficiency peaks midway"],
    "noise half its se": World(noise=stats.norm(scale=0.075), has_se=True),
}
WRONG = {k: v for k, v in ONE_FAULT.items() if k != "right"} | WRONG_SHAPE | TWO_FAULTS
CASES = (
    "plain",
    "se",
    "trimmed",
    "trimmed, se, outliers",
    "clusters",
    "random effects",
)


def right_fit(case, rows, rng):
    has_se = "se" in case.split(", ")
    world = World(noise=stats.norm(scale=1e-9), has_se=True) if has_se else World()
    data = world.draw(rng, rows, case == "clusters", 0.02 * ("outliers" in case))
    if has_se:  # errors that differ from row to row
        data["se"] = 0.15 * np.exp(rng.uniform(-0.7, 0.5, rows))
        data["y"] += data.se * rng.normal(size=rows)
    if case == "random effects":
        data["id"] = data.index // 6
        data["y"] += rng.normal(0, 0.2, rows)[data.id]
        return PanelSFMA.from_formula(
            FORMULA, data, entity="id", effects="random"
        ).fit()
    options = CLUSTERS if case == "clusters" else {}
    return world.model(data).fit(trim=0.05 * ("trimmed" in case), **options)


def false_alarms(case, rows, seed):
    with warnings.catch_warnings(action="ignore"):
        table = right_fit(case, rows, np.random.default_rng([seed, rows])).check().table
    return list(table.index[table.failed])


def right(draws, jobs, cases=CASES):
    print("Share of right models that fail some test, and the tests that they fail")
    for case in cases:
        for rows in (300, 3000)[: 1 if case == "random effects" else 2]:
            found = parallel_map(partial(false_alarms, case, rows), range(draws), jobs)
            counts = dict(Counter(name for names in found for name in names))
            print(f"{case:24} {rows:5} {np.mean([*map(bool, found)]):6.1%}  {counts}")


def covered(fit, world):
    low, high = fit.get_prediction(GRID).conf_int().T
    truth = world.frontier(GRID.x.to_numpy())
    return np.mean((low <= truth) & (truth <= high))


def follow_cures(name, seed):
    world = WRONG[name]
    with warnings.catch_warnings(action="ignore"):
        fits = [world.model(world.draw(np.random.default_rng(seed), 1000)).fit()]
        check = fits[0].check()
        while (cures := fits[-1].check().cures) and len(fits) < 5:
            fits.append(fits[-1].model.update(**next(iter(cures.values()))).fit())
        return {
            "fails": not check.passed,
            "gain > 10": len(fits) > 1 and fits[0].aic - fits[1].aic > 10,
            "median gain": fits[0].aic - fits[1].aic if fits[1:] else np.nan,
            "band before": covered(fits[0], world),
            "band after": covered(fits[-1], world),
            "first cure": next(iter(check.cures), "none"),
        }


def wrong(draws, jobs):
    rows = {}
    for name in WRONG:
        found = pd.DataFrame(
            parallel_map(partial(follow_cures, name), range(draws), jobs)
        )
        first = found.pop("first cure").value_counts(normalize=True)
        rows[name] = found.mean().to_dict() | {
            "median gain": found["median gain"].median(),
            "first cure": f"{first.index[0]} ({first.iloc[0]:.0%})",
        }
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


def seconds(prepare, work, repeats=5):
    times = []
    for _ in range(repeats):
        subject, start = prepare(), time.process_time()
        work(subject)
        times.append(time.process_time() - start)
    return min(times)


def speed(draws, jobs):
    data = pd.read_csv(UHC)
    ols = seconds(lambda: data, lambda d: smf.ols("uhc ~ bs(phys, df=7)", d).fit(), 15)
    model = SFMA.from_formula(
        "uhc ~ bs_shape(phys, df=7, incr, concave)", data, se="se"
    )
    for trim in (0, 0.05):
        ratio = seconds(partial(model.fit, trim=trim), lambda fit: fit.check()) / ols
        print(f"check of uhc.csv with trim={trim}: {ratio:.1f} times ols")
    for case in ("plain", "se", "trimmed, se, outliers"):
        fit = right_fit(case, 1_000_000, np.random.default_rng(0))
        fit.summary(check=False)
        extra = seconds(lambda fit=fit: fit, lambda fit: fit._findings, 1)
        print(f"a million rows, {case}: the check adds {extra:.2f} s to the summary")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (right, wrong, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.draws, arguments.jobs)
