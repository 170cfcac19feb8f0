"""Check the coverage, speed and memory of bands, draws, targets and elasticities.

Run: python benchmarks/questions.py [--jobs N] [--share S] [--data FOLDER] [PART ...]
FOLDER holds uhc.csv and dairyspain.csv; without it, simulated data stand in.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from sfmastats import SFMA, datasets
from sfmastats.parallel import parallel_map

GRID = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19)})
SPLINE = "y ~ bs_shape(x, df=6, incr, concave)"
INPUTS = np.array([0.15, 0.4, 0.7])
BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"reps": 200, "progress": False}}


def log_curve(x):
    return 3 + np.log(x + 0.2)


def flat_curve(x):
    """Rise to a plateau at 0.4, where the shape binds at the truth."""
    return 3.6 - 3.75 * np.minimum(x - 0.4, 0) ** 2


def curve_fit(curve, rows, seed, formula=SPLINE, **options):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=rows)
    y = curve(x) + rng.normal(0, 0.2, rows) - np.abs(rng.normal(0, 0.5, rows))
    model = SFMA.from_formula(formula, {"x": x, "y": y}, se=0.2, outcome_scale="level")
    return x, model.fit(**options)


def holds(lower, upper, truth):
    return np.asarray((lower <= truth) & (truth <= upper))


def draw_curve(rows, options, seed):
    x, results = curve_fit(log_curve, rows, seed, **options)
    band, truth = results.get_prediction(GRID), log_curve(GRID["x"])
    needed = results.required("x", log_curve(INPUTS))
    mean = results.average_elasticities().loc["x"]
    elasticity = np.mean(x / (x + 0.2) / log_curve(x))
    drawn = results.draws(GRID, 400).quantile([0.025, 0.975], axis=1).to_numpy()
    return {
        "band": holds(*band.conf_int().T, truth),
        "simultaneous band": holds(*band.conf_int(simultaneous=True).T, truth).all(),
        "required": holds(needed["lower"], needed["upper"], INPUTS),
        "mean elasticity": holds(mean["lower"], mean["upper"], elasticity),
        "percentiles of draws": holds(*drawn, truth),
    }


def draw_flat(formula, options, seed):
    band = curve_fit(flat_curve, 300, seed, formula, **options)[1].get_prediction(GRID)
    truth = flat_curve(GRID["x"])
    return {
        "band": holds(*band.conf_int().T, truth),
        "simultaneous band": holds(*band.conf_int(simultaneous=True).T, truth).all(),
    }


def draw_translog(farms, cov_type, seed):
    """Simulate farms by 5 years; with clusters, part of the noise lasts."""
    rng, farm = np.random.default_rng(seed), np.arange(5 * farms) // 5
    a, b = rng.normal(0, 0.4, (2, farms))[:, farm] + rng.normal(0, 0.2, (2, len(farm)))
    noise = rng.normal(0, 0.15, len(farm))
    options = {}
    if cov_type != "nonrobust":
        noise = 0.7 * (noise + rng.normal(0, 0.15, farms)[farm])
        options = {"groups": farm}
    if cov_type == "bootstrap":
        options.update(BOOTSTRAP["cov_kwds"])
    best = 0.6 * a + 0.45 * b + 0.1 * a**2 / 2 - 0.15 * a * b
    y = np.exp(best + noise - np.abs(rng.normal(0, 0.35, len(farm))))
    data = {"y": y, "a": np.exp(a), "b": np.exp(b)}
    model = SFMA.from_formula("np.log(y) ~ translog(a, b)", data)
    table = model.fit(cov_type=cov_type, cov_kwds=options).average_elasticities()
    truth = np.mean([0.6 + 0.1 * a - 0.15 * b, 0.45 - 0.15 * a], axis=1)
    truth = np.append(truth, truth.sum())
    return {"mean elasticities": holds(table["lower"], table["upper"], truth)}


def draw_two_way(seed):
    """Simulate 40 farms by 40 years, with shocks to both the input and the noise."""
    rng, (farm, year) = np.random.default_rng(seed), np.divmod(np.arange(1600), 40)
    x, noise = (
        rng.normal(size=40)[farm] + rng.normal(size=40)[year] + rng.normal(size=1600)
        for _ in range(2)
    )
    y = 0.5 * x + 0.1 * noise - np.abs(rng.normal(0, 0.4, 1600))
    model, found = SFMA.from_formula("y ~ x", {"x": x, "y": y}), {}
    for name, groups in (("by farm", farm), ("two-way", [farm, year])):
        results = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        found[f"slope, {name}"] = holds(*results.conf_int().loc["x"], 0.5)
    return found


def report(title, found):
    print(f"{title}, {len(found)} draws")
    for name in found[0]:
        shares = np.atleast_1d(np.mean([one[name] for one in found], axis=0))
        spread = f" ({shares.min():.1%} to {shares.max():.1%})" * (len(shares) > 1)
        print(f"  {name}: {shares.mean():.1%}{spread}")


def curves(run, _):
    for rows in (300, 3000):
        report(f"Log curve, {rows} rows", run(partial(draw_curve, rows, {}), 400))


def plateau(run, _):
    for formula in (SPLINE, SPLINE.replace(", concave", "")):
        report(f"Plateau, {formula}", run(partial(draw_flat, formula, {}), 300))


def elasticities(run, _):
    for farms, cov_type in ((60, "nonrobust"), (600, "nonrobust"), (60, "cluster")):
        found = run(partial(draw_translog, farms, cov_type), 400)
        report(f"Translog, {5 * farms} rows, {cov_type}", found)
    report("Two-way clusters", run(draw_two_way, 400))


def bootstrap(run, _):
    report(
        "Log curve, 300 rows, bootstrap", run(partial(draw_curve, 300, BOOTSTRAP), 200)
    )
    report("Plateau, bootstrap", run(partial(draw_flat, SPLINE, BOOTSTRAP), 100))


def seconds(call, prepare=lambda: None):
    """Return the least processor time of five calls, each on something fresh."""
    times = []
    for _ in range(5):
        fresh, start = prepare(), time.process_time()
        call(fresh)
        times.append(time.process_time() - start)
    return min(times)


def speed(_, folder):
    data, groups = datasets.uhc_simulated.load_pandas().data, "location"
    if folder:
        data, groups = pd.read_csv(folder / "uhc.csv"), "location_id"
    formula = "uhc ~ bs_shape(phys, df=7, incr, concave)"
    model = SFMA.from_formula(formula, data, se="se", outcome_scale="level")
    fit = partial(model.fit, trim=0.05, cov_type="cluster", cov_kwds={"groups": groups})
    ols = seconds(lambda _: smf.ols("uhc ~ bs(phys, df=7)", data).fit())
    calls = {
        "band": lambda r: r.get_prediction().summary_frame(),
        "simultaneous band": lambda r: r.get_prediction().conf_int(simultaneous=True),
        "draws": lambda r: r.draws(),
        "required": lambda r: r.required("phys", [0.6, 0.7, 0.8]),
        "elasticities": lambda r: r.elasticities(),
        "average_elasticities": lambda r: r.average_elasticities(),
    }
    print(f"{len(data)} rows; a first call, over smf.ols ({1000 * ols:.0f} ms)")
    for name, call in calls.items():
        print(f"  {name}: {seconds(call, fit) / ols:.1f}")
    results = fit()
    for size in (200, 2000):
        tracemalloc.start()
        output = results.draws(size=size).to_numpy().nbytes
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {size} draws: peak memory {peak / output:.2f} times the output")


def dairy(_, folder):
    if folder:
        formula = "np.log(milk) ~ translog(cows, land, labor, feed)"
        model = SFMA.from_formula(formula, pd.read_csv(folder / "dairyspain.csv"))
        print(model.fit().average_elasticities().round(3))


def quietly(task, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a boundary in one draw is part of the result
        return task(seed)


def main():
    chosen = (dairy, speed, curves, plateau, elasticities, bootstrap)
    parts = {part.__name__: part for part in chosen}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--jobs", type=int, default=-1, help="as joblib's n_jobs")
    parser.add_argument("--share", type=float, default=1, help="of the usual draws")
    parser.add_argument("--data", type=Path, help="the folder of the real data")
    arguments = parser.parse_args()

    def run(task, draws):
        seeds = range(round(draws * arguments.share))
        return parallel_map(partial(quietly, task), seeds, arguments.jobs)

    for name in arguments.parts or parts:
        parts[name](run, arguments.data)


if __name__ == "__main__":
    main()
