"""Measure the laws without a closed form: speed, memory, choice and coverage.

Run: python benchmarks/laws.py [--data FOLDER] [--draws N] [PART ...]

FOLDER holds dairyspain.csv and uhc.csv. Without it, the parts that need them are
left out.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from speed import HEADLINE, peak_memory, report, timed
from threadpoolctl import threadpool_limits

from sfmastats import SFMA

NUMERICAL = ("gamma", "weibull", "lognormal", "rayleigh")
TRUTHS = {
    "half-normal": stats.halfnorm(),
    "exponential": stats.expon(),
    "truncated-normal": stats.truncnorm(-1, np.inf, loc=1),
    "rayleigh": stats.rayleigh(),
    "gamma": stats.gamma(2),
    "weibull": stats.weibull_min(1.5),
    "lognormal": stats.lognorm(0.6),
}
COEFFICIENTS = [1, 0.4, 0.3, 0.2, 0.1]


def draw(law, rows, rng, se=0.2):
    """Return an outcome, its regressors and its inefficiency, of deviation 0.4."""
    x = sm.add_constant(rng.normal(size=(rows, 4)))
    v = TRUTHS[law].rvs(rows, random_state=rng) * 0.4 / TRUTHS[law].std()
    return x @ COEFFICIENTS + se * rng.normal(size=rows) - v, x, v


def errors(model, **options):
    """Fit, with standard errors."""
    return model().fit(**options).bse


def real_speed(options):
    for name, formula, plain, arguments, fit, limit in (
        ("dairyspain", "yit ~ x1 + x2 + x3 + x4", None, {}, {}, 60),
        ("uhc", HEADLINE, "uhc ~ bs(phys, df=7)", {"se": "se"}, {"trim": 0.05}, 150),
    ):
        data = pd.read_csv(options.data / f"{name}.csv")
        base, _ = timed(lambda: smf.ols(plain or formula, data).fit(), 0.5)  # noqa: B023
        for law in NUMERICAL:
            model = partial(
                SFMA.from_formula, formula, data, inefficiency=law, **arguments
            )
            seconds, _ = timed(partial(errors, model, **fit), 0.5)
            what = f"{name}, {law}, {fit or 'untrimmed'} / smf.ols"
            report(what, seconds / base, ("<=", limit), f"{seconds:.3g} s")


def size(options):
    rng = np.random.default_rng(0)
    for law in NUMERICAL:
        y, x, _ = draw(law, 1_000_000, rng)
        base, _ = timed(partial(errors, partial(SFMA, y, x)), 0.5)
        seconds, _ = timed(partial(errors, partial(SFMA, y, x, inefficiency=law)), 0.5)
        what = f"A million rows, {law} / half-normal"
        report(what, seconds / base, ("<=", 5), f"{seconds:.3g} s")
    for rows in (10_000, 40_000, 160_000):
        se = rng.uniform(0.02, 0.3, rows)
        y, x, _ = draw("gamma", rows, rng, se)
        work = partial(errors, partial(SFMA, y, x, se=se, inefficiency="gamma"))
        seconds, peak = timed(work, 0.1)[0], peak_memory(work)
        print(
            f"gamma, se by row, {rows:>7,} rows: {seconds:.2f} s, {peak / 1e6:.0f} MB"
        )


def covers(res, law, v):
    """Return whether 95% intervals hold the frontier, the shape and inefficiency."""
    truths = {"const": COEFFICIENTS[0], "x1": COEFFICIENTS[1]}
    if "shape" in res.params:
        truths["shape"] = TRUTHS[law].args[0]
    limits, frame = res.conf_int(), res.efficiency_frame()
    found = {k: float(limits[0][k] <= t <= limits[1][k]) for k, t in truths.items()}
    inside = (frame.inefficiency_lower <= v) & (v <= frame.inefficiency_upper)
    return {**found, "inefficiency": inside.mean()}


def choice(options):
    print("At 5,000 rows: the true law wins, is within 2 of the best AIC, and covers")
    table = {}
    for number, law in enumerate(TRUTHS):
        rows = []
        for seed in range(options.draws):
            y, x, v = draw(law, 5000, np.random.default_rng([number, seed]))
            chosen = SFMA(y, x).select_law()
            behind = chosen.table.aic[law] - chosen.results.aic
            found = {"wins": chosen.law == law, "within 2": behind <= 2}
            rows.append({**found, **covers(chosen.fits[law], law, v)})
        table[law] = pd.DataFrame(rows).mean()
    print(pd.DataFrame(table).T.round(3).to_string())


def small_samples(options):
    print("At 400 rows: the share with an interior maximum, and coverage among those")
    table = {}
    for number, law in enumerate(NUMERICAL):
        rows, draws = [], 3 * options.draws
        for seed in range(draws):
            y, x, v = draw(law, 400, np.random.default_rng([number, seed, 1]))
            res = SFMA(y, x, inefficiency=law).fit()
            if res.converged and res.eta > 0 and res.gamma > 0:
                rows.append(covers(res, law, v))
        table[law] = {"interior": len(rows) / draws, **pd.DataFrame(rows).mean()}
    print(pd.DataFrame(table).T.round(3).to_string())


def coverage_data(options):
    data = pd.read_csv(options.data / "uhc.csv")
    chosen = SFMA.from_formula(HEADLINE, data, se="se").select_law(trim=0.05)
    table = chosen.table.assign(
        frontier_at_10={
            law: fit.predict({"phys": [10]}).iloc[0] for law, fit in chosen.fits.items()
        },
        shape={law: fit.params.get("shape") for law, fit in chosen.fits.items()},
    )
    print(table.round(3).to_string())


PARTS = {
    part.__name__: part
    for part in (real_speed, size, choice, small_samples, coverage_data)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--draws", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in options.parts or PARTS:
            if options.data or PARTS[name] not in (real_speed, coverage_data):
                PARTS[name](options)
