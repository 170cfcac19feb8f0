"""Speed and simulations of the panels with entity effects.

Run: python benchmarks/entity_effects.py [--dairy PATH] [--reps N] [PART ...]

Without --dairy, a simulated panel of the same size stands in for dairyspain.csv.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits

from sfmastats import PanelSFMA

MODELS = {
    "random": {"effects": "random"},
    "fixed": {"effects": "fixed"},
    "four": {"effects": "random", "persistent": True},
}
TRUTH = {
    **{"Intercept": 1.0, "x1": 0.5, "x2": 0.3, "eta": 0.16, "gamma": 0.04},
    **{"gamma_entity": 0.04, "eta_entity": 0.36},
}
SIZES = ((100, 5), (400, 10))


def simulate(kind, entities, periods, seed, **changes):
    """Draw a panel. Fixed effects have a correlation of 0.7 with x1."""
    truth, rows = {**TRUTH, **changes}, entities * periods
    rng, entity = np.random.default_rng(seed), np.repeat(np.arange(entities), periods)
    standard, (x1, x2) = rng.normal(size=entities), rng.normal(size=(2, rows))
    effects = standard * np.sqrt(truth["gamma_entity"])
    if kind == "fixed":
        x1, effects = x1 + standard[entity], 0.5 * standard
    if kind == "four":
        effects -= np.abs(rng.normal(0, np.sqrt(truth["eta_entity"]), entities))
    y = truth["Intercept"] + truth["x1"] * x1 + truth["x2"] * x2 + effects[entity]
    shortfall = np.abs(rng.normal(0, np.sqrt(truth["eta"]), rows))
    y += rng.normal(0, np.sqrt(truth["gamma"]), rows) - shortfall
    return pd.DataFrame({"farm": entity, "y": y, "x1": x1, "x2": x2, "v": shortfall})


def fit(kind, data, formula="y ~ x1 + x2", **options):
    model = PanelSFMA.from_formula(formula, data, entity="farm", **MODELS[kind])
    return model.fit(**options)


def timed(work, seconds=1.0):
    times = []
    while sum(times) < seconds:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def speed(arguments):
    """Time a fit with its standard errors, against least squares."""
    formulas = ["y ~ x1 + x2"]
    if arguments.dairy:
        real, inputs = pd.read_csv(arguments.dairy), "yit ~ x1 + x2 + x3 + x4"
        more = real.filter(regex=r"^(x\d\d|year9[4-8])$").columns
        formulas = [inputs, " + ".join([inputs, *more])]
    for formula in formulas:
        for kind in MODELS:
            data = real if arguments.dairy else simulate(kind, 247, 6, 0)
            base = timed(lambda d=data, f=formula: smf.ols(f, d).fit(), 0.3)
            own = timed(lambda k=kind, d=data, f=formula: fit(k, d, f).bse)
            terms = formula.count("+") + 1
            print(f"{kind:7}{terms:3} terms {own:6.3f} s, {own / base:4.0f} times OLS")


def scale(arguments):
    """Time and peak memory, from 1,000 to 100,000 entities of ten rows."""
    for kind in MODELS:
        for entities in (1_000, 10_000, 100_000):
            data = simulate(kind, entities, 10, 0)
            tracemalloc.start()
            start = time.process_time()
            results = fit(kind, data)
            assert results.converged and results.bse.notna().all()
            seconds, peak = (
                time.process_time() - start,
                tracemalloc.get_traced_memory()[1],
            )
            tracemalloc.stop()
            print(
                f"{kind:7}{len(data):>10,} rows {seconds:6.1f} s, "
                f"{1e6 * seconds / len(data):4.0f} us a row, {peak / 1e6:5.0f} MB",
                flush=True,
            )


def coverage(arguments):
    """How often 95% intervals hold the truth. One that is NaN does not."""
    for size in SIZES:
        for kind in MODELS:
            fits = [fit(kind, simulate(kind, *size, s)) for s in range(arguments.reps)]
            params = pd.DataFrame([results.params for results in fits])
            truth = pd.Series(TRUTH)[params.columns]
            limits = np.array([results.conf_int() for results in fits])
            low, high = (
                pd.DataFrame(limits[..., i], None, truth.index) for i in (0, 1)
            )
            table = {
                "covers": ((low <= truth) & (high >= truth)).mean(),
                "too low": (high < truth).mean(),
                "at zero": (params == 0).mean(),
                "bias": params.mean() - truth,
                "its error": params.sem(),
            }
            failed = sum(not results.converged for results in fits)
            print(f"\n{kind} {size}: {failed} did not converge")
            print(pd.DataFrame(table).round(4).T.to_string(), flush=True)


def size(arguments):
    """How often lr_test rejects at 5% where the part is absent."""
    cases = [
        ("fixed", "overall", {"eta": 0}),
        ("random", "overall", {"eta": 0}),
        ("random", "effects", {"gamma_entity": 0}),
        ("four", "persistent", {"eta_entity": 0}),
        ("four", "transient", {"eta": 0}),
        ("four", "overall", {"eta": 0, "eta_entity": 0}),
    ]
    for shape in SIZES:
        for kind, part, absent in cases if shape == SIZES[0] else cases[:1]:
            draws = (simulate(kind, *shape, s, **absent) for s in range(arguments.reps))
            pvalues = np.array([fit(kind, d).lr_test(part=part).pvalue for d in draws])
            print(
                f"{kind:7}{part:11}{shape}: {np.mean(pvalues < 0.05):.1%}", flush=True
            )


def scores(arguments):
    """How often the 95% interval of transient inefficiency holds the true one."""
    for kind in MODELS:
        shares = []
        for seed in range(max(arguments.reps // 20, 1)):
            data = simulate(kind, *SIZES[1], seed)
            frame = fit(kind, data).efficiency_frame(scale="log", part="transient")
            inside = data.v.between(frame.inefficiency_lower, frame.inefficiency_upper)
            shares.append(inside.mean())
        print(f"{kind:7}{np.mean(shares):.1%}", flush=True)


def trimming(arguments):
    """Move 2% of the rows by 2 to 4, up or down, and trim single rows."""
    for shape in SIZES:
        for kind in MODELS:
            found, others = [], []
            for seed in range(max(arguments.reps // 20, 1)):
                data, rng = (
                    simulate(kind, *shape, seed),
                    np.random.default_rng([1, seed]),
                )
                wild = rng.choice(len(data), len(data) // 50, replace=False)
                moves = rng.uniform(2, 4, len(wild)) * rng.choice([-1, 1], len(wild))
                data.loc[wild, "y"] += moves
                cut = fit(kind, data, trim="auto", trim_by="row").trimmed
                found.append(cut[wild].mean())
                others.append(cut.drop(wild).sum())
            print(
                f"{kind:7}{shape}: {np.mean(found):.1%} of the wild rows, and "
                f"{np.mean(others):.2f} others a sample",
                flush=True,
            )


def corrected_draw(kind, entities, seed):
    """Trim a tenth of the entities, of which 2% have one row moved up by 3."""
    data = simulate(kind, entities, 5, seed)
    data.loc[5 * np.arange(entities // 50), "y"] += 3
    results = fit(kind, data, trim=0.1)
    truth, limits = pd.Series(TRUTH)[results.params.index], results.conf_int()
    found = {
        "covers": truth.between(limits[0], limits[1]),
        "bias": results.params / truth - 1,
        "raw bias": results.raw.params / truth - 1,
        "left raw": pd.Series(results.raw is results, truth.index),
    }
    return pd.DataFrame(found).astype(float)


def corrected(arguments):
    """The relative bias and the coverage after a fixed share of entities is trimmed."""
    for entities in (100, 400):
        for kind in MODELS:
            draws = [corrected_draw(kind, entities, s) for s in range(arguments.reps)]
            table = pd.concat(draws).groupby(level=0, sort=False).mean()
            print(f"\n{kind}, {entities} entities\n{table.round(3).T}", flush=True)


PARTS = {
    part.__name__: part
    for part in (speed, scale, coverage, size, scores, trimming, corrected)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--dairy")
    parser.add_argument("--reps", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        for name in arguments.parts or PARTS:
            PARTS[name](arguments)
