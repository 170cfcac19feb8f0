"""The error, coverage and speed of penalised curves and surfaces.

Run: python benchmarks/smoothing.py [--draws N] [--jobs N] [--uhc PATH] [PART ...]

Without --uhc, the part `speed` is left out.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from speed import peak_memory, report, timed
from threadpoolctl import threadpool_limits

from sfmastats import SFMA
from sfmastats.parallel import parallel_map

GRID = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19)})
#: Each frontier, with the flags that are true of it.
CURVES = {
    "log": (lambda x: 3 + np.log(x + 0.2), "incr, concave"),
    "kink": (lambda x: 1.5 + 5 * np.minimum(x, 0.3), "incr, concave"),
    "line": (lambda x: 2 + x, "incr, concave"),
    "step": (lambda x: 2 + 1 / (1 + np.exp(-25 * (x - 0.5))), "incr"),
}
PENALISED = "y ~ bs_shape(x, incr, concave, penalty='auto')"
SURFACE = "y ~ te_shape(x, z, incr, concave)"


def curve_data(name, rows, seed, outliers=0.0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=rows)
    error = rng.normal(0, 0.2, rows) - np.abs(rng.normal(0, 0.5, rows))
    count = round(outliers * rows)
    error[:count] = rng.uniform(1.5, 3, count)
    truth = CURVES[name][0](x)
    return pd.DataFrame({"x": x, "truth": truth, "y": truth + error, "se": 0.2})


def surface_data(rows, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(0.1, 1, (2, rows))
    truth = 4 / (0.5 / x + 0.5 / z)
    y = truth + rng.normal(0, 0.1, rows) - np.abs(rng.normal(0, 0.4, rows))
    return pd.DataFrame({"x": x, "z": z, "truth": truth, "y": y, "se": 0.1})


def fit(formula, data, **options):
    return SFMA.from_formula(formula, data, se="se").fit(**options)


def error(results, data):
    return np.mean((results.fittedvalues - data["truth"]) ** 2)


def covers(results, at, truth):
    low, high = results.get_prediction(at).conf_int().T
    return np.asarray((low <= truth) & (truth <= high))


def draw_curve(name, rows, trim, seed):
    warnings.simplefilter("ignore")  # a boundary in one draw is part of the result
    frontier, flags = CURVES[name]
    data = curve_data(name, rows, seed, 0.02 * bool(trim))
    penalised = fit(f"y ~ bs_shape(x, {flags}, penalty='auto')", data, trim=trim)
    fixed = SFMA.from_formula(f"y ~ bs_shape(x, df=8, {flags})", data, se="se")
    found = {"penalty": error(penalised, data), "edf": penalised.edf.iloc[0]}
    found["df=8"] = error(fixed.fit(trim=trim), data)
    if not trim:
        found["select_df"] = error(fixed.select_df().results, data)
    return found, covers(penalised, GRID, frontier(GRID["x"]))


def curve_table(cells, trim, options):
    table = {}
    for name, rows in cells:
        task = partial(draw_curve, name, rows, trim)
        found, covered = zip(
            *parallel_map(task, range(options.draws), options.jobs), strict=True
        )
        mean, by_x = pd.DataFrame(found).mean(), np.mean(covered, axis=0)
        ratio = mean["penalty"] / mean.drop(["penalty", "edf"]).min()
        table[name, rows] = {**mean, "ratio": ratio}
        table[name, rows].update(covers=by_x.mean(), worst_x=by_x.min())
    print(pd.DataFrame(table).T.to_string(float_format="{:.3g}".format), flush=True)


def curves(options):
    curve_table(product(CURVES, (200, 2000)), 0.0, options)


def trimmed(options):
    print("With 2% outliers and trim=0.05")
    curve_table(product(("log", "kink"), (200, 2000)), 0.05, options)


def draw_surface(seed):
    warnings.simplefilter("ignore")
    data = surface_data(600, seed)
    results = fit(SURFACE, data)
    added = fit("y ~ bs_shape(x, incr, concave) + bs_shape(z, incr, concave)", data)
    return {
        "te_shape": error(results, data),
        "two curves": error(added, data),
        "covers": covers(results, data[:50], data["truth"][:50]).mean(),
    }


def surface(options):
    found = parallel_map(draw_surface, range(options.draws // 2), options.jobs)
    print(pd.DataFrame(found).agg(["mean", "sem"]).round(5), flush=True)


#: The logs of eta and of gamma, less their means.
SPREADS = {
    "constant": (lambda x: 0 * x, lambda x: 0 * x),
    "wave in eta": (lambda x: 1.5 * np.sin(2 * np.pi * x), lambda x: 0 * x),
    "both change": (lambda x: 1.4 - 2.8 * x, lambda x: 6 * (x - 0.5) ** 2 - 0.5),
}


def draw_spreads(name, rows, seed):
    warnings.simplefilter("ignore")
    rng, (log_eta, log_gamma) = np.random.default_rng(seed), SPREADS[name]
    x, frontier = rng.uniform(size=rows), CURVES["log"][0]
    y = frontier(x) + 0.15 * np.exp(log_gamma(x) / 2) * rng.normal(size=rows)
    y -= 0.5 * np.exp(log_eta(x) / 2) * np.abs(rng.normal(size=rows))
    model = SFMA.from_formula("y ~ bs_shape(x, df=5, incr, concave)", {"x": x, "y": y})
    term = "bs_shape(x, penalty='auto')"
    results = model.update(eta_formula=term, gamma_formula=term).fit()
    return {
        "edf of eta": results.edf.iloc[0],
        "edf of gamma": results.edf.iloc[1],
        "converged": results.converged,
        "covers": covers(results, GRID, frontier(GRID["x"])).mean(),
        "constant spreads": covers(model.fit(), GRID, frontier(GRID["x"])).mean(),
    }


def draw_clusters(name, count, seed):
    warnings.simplefilter("ignore")
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(count), 25)
    x = rng.uniform(0, 1, count)[group] + rng.normal(0, 0.01, len(group))
    truth = 1 + x if name == "line" else np.sin(6 * x) / 2
    y = truth + rng.normal(0, 0.15, count)[group] + rng.normal(0, 0.05, len(x))
    y -= np.abs(rng.normal(0, 0.1, len(x)))
    model = SFMA.from_formula("y ~ bs_shape(x, penalty='auto')", {"x": x, "y": y})
    results = model.fit(cov_type="cluster", cov_kwds={"groups": group})
    return {
        "edf": results.edf.iloc[0],
        "edf without clusters": model.fit().edf.iloc[0],
        "covers": covers(results, None, truth).mean(),
    }


def means_table(draw, cells, options):
    table = {
        cell: pd.DataFrame(
            parallel_map(partial(draw, *cell), range(options.draws), options.jobs)
        ).mean()
        for cell in cells
    }
    print(pd.DataFrame(table).T.round(3).to_string(), flush=True)


def spreads(options):
    means_table(draw_spreads, product(SPREADS, (300, 1500)), options)


def clusters(options):
    means_table(draw_clusters, [("line", 40), ("line", 15), ("wave", 40)], options)


def speed(options):
    data = pd.read_csv(options.uhc)
    base = timed(lambda: smf.ols("uhc ~ bs(phys, df=7)", data).fit())[0]
    terms = {
        "bs_shape(phys, incr, concave, penalty='auto')": 10,
        "te_shape(phys, nurses, incr, concave)": 50,
    }
    for term, limit in terms.items():
        seconds = timed(partial(fit, f"uhc ~ {term}", data))[0]
        report(f"{term} / OLS", seconds / base, ("<=", limit), f"{seconds:.3g} s")
        seconds = timed(partial(fit, f"uhc ~ {term}", data, trim=0.05))[0]
        print(f"  with trim=0.05: {seconds / base:.0f} times, {seconds:.3g} s")


def growth(_):
    models = {
        "curve": (PENALISED, partial(curve_data, "log", seed=0)),
        "surface": (SURFACE, surface_data),
    }
    for name, (formula, make) in models.items():
        works = [partial(fit, formula, make(rows)) for rows in (100_000, 1_000_000)]
        for what, (small, large), unit in (
            ("time", [timed(work, 1)[0] for work in works], "s"),
            ("memory", [peak_memory(work) / 1e6 for work in works], "MB"),
        ):
            what = f"1,000,000 / 100,000 rows, {name}: {what}"
            report(what, large / small, ("<=", 12), f"{small:.3g}; {large:.3g} {unit}")


PARTS = {
    part.__name__: part
    for part in (curves, trimmed, surface, spreads, clusters, speed, growth)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1, help="as joblib's n_jobs")
    parser.add_argument("--uhc", help="the CSV file of the real UHC data")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts or PARTS:
            if arguments.uhc or name != "speed":
                PARTS[name](arguments)
