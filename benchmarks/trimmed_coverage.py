"""How often the bands and intervals of a trimmed fit cover the truth.

Run: python benchmarks/trimmed_coverage.py [--draws N] [--jobs N] [PART ...]

The parts are `rows`, `numerical`, `clusters`, `others`, `panels` and `beyond`.
"""

import argparse
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from sfmastats import SFMA, PanelSFMA
from sfmastats.parallel import parallel_map

FORMULA = "y ~ bs_shape(x, df=5, incr, concave)"
GRID = pd.DataFrame({"x": np.linspace(0.05, 0.95, 19)})
ETA, SE = 0.25, 0.2
LAWS = {
    "half-normal": stats.halfnorm(scale=0.5),
    "exponential": stats.expon(scale=0.5),
    "truncated-normal": stats.truncnorm(-1, np.inf, 0.5, 0.5),
    "rayleigh": stats.rayleigh(scale=0.5),
    "gamma": stats.gamma(2, scale=0.5),
    "weibull": stats.weibull_min(1.5, scale=0.5),
    "lognormal": stats.lognorm(0.6, scale=0.5),
}
CLOSED_FORMS, NUMERICAL = list(LAWS)[:3], list(LAWS)[3:]


def frontier(x):
    return 3 + np.log(x + 0.2)


def draw(rng, rows, outliers=0.02, law="half-normal", noise=None, lift=(1.5, 3)):
    """Return independent rows, some of which lie `lift` above the frontier."""
    x = rng.uniform(size=rows)
    noise = rng.normal(size=rows) if noise is None else noise
    error = SE * noise - LAWS[law].rvs(rows, random_state=rng)
    count = round(outliers * rows)
    error[rng.choice(rows, count, replace=False)] = rng.uniform(*lift, count)
    return pd.DataFrame({"x": x, "y": frontier(x) + error, "se": SE})


def judge(fit):
    """Return what a fit and its raw version get right."""
    truth, found = frontier(GRID["x"].to_numpy()), {}
    for prefix, results in (("", fit), ("raw ", fit.raw)):
        if prefix and fit.cov_type == "bootstrap":
            continue
        low, high = results.get_prediction(GRID).conf_int().T
        found[prefix + "band"] = np.mean((low <= truth) & (truth <= high))
        found[prefix + "eta"] = results.eta / ETA - 1
        found[prefix + "mse"] = np.mean((results.predict(GRID) - truth) ** 2)
    low, high = fit.conf_int().loc["eta"]
    found["interval"] = low <= ETA <= high
    found["trimmed"] = fit.trimmed.mean()
    found["left raw"] = fit.raw is fit
    found["gamma"] = fit.gamma / SE**2 - 1 if fit.gamma else np.nan
    return found


def one(make, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return judge(make(np.random.default_rng(seed)))


def report(name, make, options, share=1.0):
    seeds = range(max(int(options.draws * share), 2))
    table = pd.DataFrame(parallel_map(partial(one, make), seeds, options.jobs))
    mean, median = table.astype(float).mean(), table.astype(float).median()
    line = (
        f"{name:<52} band {mean['band']:.1%}  eta's interval {mean['interval']:.1%}  "
        f"eta {mean['eta']:+.1%} (median {median['eta']:+.1%})  mse {mean['mse']:.4f}  "
        f"gamma {mean['gamma']:+.1%}  left raw {mean['left raw']:.1%}  "
        f"trimmed {mean['trimmed']:.1%}"
    )
    if "raw band" in mean:
        line += (
            f" | raw: band {mean['raw band']:.1%}  eta {mean['raw eta']:+.1%}  "
            f"mse {mean['raw mse']:.4f}"
        )
    print(f"{line}  [{len(seeds)} draws]", flush=True)


def fit_rows(rng, rows, trim, outliers, law, se, **fit):
    data = draw(rng, rows, outliers, law)
    return SFMA.from_formula(FORMULA, data, se=se, inefficiency=law).fit(
        trim=trim, **fit
    )


def independent_rows(options):
    cells = product(options.laws, ("se", None), (300, 3000), (0.05, 0.1), (0, 0.02))
    for law, se, rows, trim, outliers in cells:
        name = f"{law}, {se or 'gamma'}, {rows} rows, trim {trim}, outliers {outliers}"
        given = {"rows": rows, "trim": trim, "outliers": outliers, "law": law, "se": se}
        report(name, partial(fit_rows, **given), options)


def numerical(options):
    for law, rows in product(NUMERICAL, (300, 3000)):
        given = {"rows": rows, "trim": 0.05, "outliers": 0.02, "law": law, "se": "se"}
        report(f"{law}, {rows} rows", partial(fit_rows, **given), options, 0.5)


def fit_clusters(rng, cov_type):
    """Fit 150 clusters of 12 rows, which share their x and most of their shortfall."""
    cluster = np.arange(1800) // 12
    x = np.clip(rng.uniform(size=150)[cluster] + rng.normal(0, 0.02, 1800), 0, 1)
    mixed = 0.8**0.5 * rng.normal(size=150)[cluster] + 0.2**0.5 * rng.normal(size=1800)
    error = rng.normal(0, SE, 1800) - 0.5 * np.abs(mixed)
    error[rng.choice(1800, 36, replace=False)] = rng.uniform(1.5, 3, 36)
    data = pd.DataFrame({"x": x, "y": frontier(x) + error, "cluster": cluster})
    given = {"groups": "cluster"} if cov_type != "nonrobust" else None
    if cov_type == "bootstrap":
        given.update(reps=100, progress=False)
    model = SFMA.from_formula(FORMULA, data, se=SE)
    return model.fit(trim=0.05, cov_type=cov_type, cov_kwds=given)


def clusters(options):
    for cov_type, share in (("nonrobust", 1), ("cluster", 1), ("bootstrap", 0.5)):
        make = partial(fit_clusters, cov_type=cov_type)
        report(f"150 clusters of 12, {cov_type}", make, options, share)


def fit_other(rng, kind, **fit):
    rows, trim = (300, 0.25) if kind == "a quarter of 300 rows" else (1500, 0.05)
    noise = rng.standard_t(3, rows) / 3**0.5 if kind == "Student's t noise" else None
    se = rng.uniform(0.1, 2, rows) if kind == "uneven se" else np.ones(rows)
    lifts = {"outliers below": (-4, -2.5), "outliers just above": (0.5, 1)}
    noise = se * rng.normal(size=rows) if noise is None else noise
    data = draw(rng, rows, noise=noise, lift=lifts.get(kind, (1.5, 3)))
    return SFMA.from_formula(FORMULA, data, se=SE * se).fit(trim=trim, **fit)


def others(options):
    for kind in (
        "uneven se",
        "outliers below",
        "outliers just above",
        "Student's t noise",
        "a quarter of 300 rows",
    ):
        report(kind, partial(fit_other, kind=kind), options)


def fit_panel(rng, entities, se, decay, **fit):
    entity, time = np.divmod(np.arange(5 * entities), 5)
    x = rng.uniform(size=len(entity))
    shortfall = LAWS["half-normal"].rvs(entities, random_state=rng)[entity]
    error = rng.normal(0, SE, len(x)) - shortfall * np.exp(0.1 * decay * (4 - time))
    error[entity < entities // 50] += 2.5
    data = pd.DataFrame({"x": x, "y": frontier(x) + error, "se": SE})
    given = {"entity": entity, "time": time, "se": se, "decay": decay}
    return PanelSFMA.from_formula(FORMULA, data, **given).fit(trim=0.1, **fit)


def panels(options):
    kinds = (("se", False), (None, False), (None, True))
    for entities, (se, decay) in product((100, 600), kinds):
        name = f"{entities} entities by 5, {se or 'gamma'}{', decay' * decay}"
        report(name, partial(fit_panel, entities=entities, se=se, decay=decay), options)


def beyond(options):
    given = {"outliers": 0.02, "law": "half-normal", "trim_side": "beyond"}
    for se, rows, trim in product(("se", None), (300, 3000), (0.05, 0.15)):
        make = partial(fit_rows, rows=rows, trim=trim, se=se, **given)
        report(f"beyond, {se or 'gamma'}, {rows} rows, trim {trim}", make, options)
    make = partial(fit_other, kind="uneven se", trim_side="beyond")
    report("beyond, uneven se", make, options)
    make = partial(fit_panel, entities=300, se=None, decay=True, trim_side="beyond")
    report("beyond, 300 entities by 5, gamma, decay", make, options)


PARTS = {
    "rows": independent_rows,
    "numerical": numerical,
    "clusters": clusters,
    "others": others,
    "panels": panels,
    "beyond": beyond,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--laws", nargs="+", default=CLOSED_FORMS)
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments)
