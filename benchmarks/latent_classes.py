"""Latent classes: classification, coverage, BIC's choice, the search, and speed.

Run as ``python benchmarks/latent_classes.py PART [DRAWS]``, where PART is ``coverage``,
``choice``, ``growth``, or ``search PATH`` with the path of dairyspain.csv.
"""

import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from sfmastats import LatentClassSFMA

LINE, SPLINE = "y ~ np.log(x)", "y ~ bs_shape(x, df=5, incr, concave)"
GRID = pd.DataFrame({"x": np.linspace(1.5, 9.5, 17)})


def frontier(x, technology):
    return np.where(technology == 0, 1 + 0.3 * np.log(x), 1.3 + 0.8 * np.log(x))


def firms(seed, entities=100, periods=6, second=0.35):
    rng, rows = np.random.default_rng(seed), entities * periods
    technology = (rng.random(entities) < second).repeat(periods).astype(int)
    x = rng.uniform(1, 10, rows)
    error = rng.normal(0, 0.1, rows) - np.abs(rng.normal(0, 0.25, rows))
    firm = np.arange(entities).repeat(periods)
    y = frontier(x, technology) + error
    return pd.DataFrame({"firm": firm, "technology": technology, "x": x, "y": y})


def coverage(draws=100):
    for formula, entity in [(f, e) for f in (LINE, SPLINE) for e in ("firm", None)]:
        right, covered = [], []
        for seed in range(int(draws)):
            data = firms(seed)
            res = LatentClassSFMA.from_formula(formula, data, entity=entity).fit()
            likeliest = res.class_probabilities().to_numpy().argmax(axis=1)
            swapped = np.mean(likeliest == data.technology) < 0.5
            right.append(np.mean(likeliest ^ swapped == data.technology))
            for which in (0, 1):
                low, high = res.get_prediction(GRID, cls=which + 1).conf_int().T
                truth = frontier(GRID.x, which ^ swapped)
                covered.append(np.mean((low <= truth) & (truth <= high)))
        larger, smaller = np.reshape(covered, (-1, 2)).mean(axis=0)
        print(
            f"{formula}, entity={entity}: {np.mean(right):.1%} classed rightly; the "
            f"bands cover {larger:.1%} and {smaller:.1%}",
            flush=True,
        )


def choice(draws=30):
    for second, entity in [(s, e) for s in (0.0, 0.35) for e in ("firm", None)]:
        chosen = [
            LatentClassSFMA.from_formula(
                LINE, firms(seed, second=second), entity=entity
            )
            .select_classes(range(1, 4))
            .classes
            for seed in range(int(draws))
        ]
        counts = np.bincount(chosen, minlength=4)[1:]
        print(f"second={second}, entity={entity}: 1, 2, 3 chosen {counts}", flush=True)


def seconds(task):
    start = time.process_time()
    return task(), time.process_time() - start


def search(path, draws=30):
    data, formula = pd.read_csv(path), "yit ~ x1 + x2 + x3 + x4"
    rows = []
    for seed in range(int(draws)):
        _, ols = seconds(lambda: [smf.ols(formula, data).fit() for _ in range(10)])
        res, own = seconds(
            lambda seed=seed: LatentClassSFMA.from_formula(formula, data).fit(seed=seed)
        )
        rows.append((res.llf, res.mle_retvals["reached"], 10 * own / ols))
    table = pd.DataFrame(rows, columns=["llf", "reached", "times smf.ols"])
    print(table.describe().round(3))


def growth():
    for entities in (2_000, 20_000, 200_000):
        data = firms(0, entities, 5)

        def fit(data=data):
            return LatentClassSFMA.from_formula(LINE, data, entity="firm").fit().bse

        took = seconds(fit)[1]
        tracemalloc.start()
        fit()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{len(data):,} rows: {took:.1f} s, {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (coverage, choice, search, growth)}
    parts[sys.argv[1]](*sys.argv[2:])
