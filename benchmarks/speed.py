"""Measure speed and memory, as ratios in one run on one thread.

Run: python benchmarks/speed.py [--uhc PATH] [PART ...]

The peers come with the `benchmarks` extra. Without --uhc, the simulated data set
stands in for the real one.
"""

import argparse
import contextlib
import io
import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits

from sfmastats import DEA, SFMA, PanelSFMA, StoNED, datasets

HEADLINE = "uhc ~ bs_shape(phys, df=7, incr, concave)"
SPLINE = "y ~ bs_shape(x, df=7, incr, concave)"


def timed(work, seconds=1.5, clock=time.process_time):
    """Return the least time of repeated runs, and the last result."""
    times = []
    while not times or sum(times) < seconds:
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(what, ratio, target, detail):
    """Print one line; a target is ("<=", 4) or (">=", 4)."""
    sign, limit = target
    met = ratio <= limit if sign == "<=" else ratio >= limit
    verdict = f"{ratio:7.2f}  {sign} {limit:<4g}{'ok    ' if met else 'MISSED'}"
    print(f"{what:<52}{verdict}  {detail}", flush=True)


def sides(*pairs):
    return "; ".join(f"{seconds:.4g} s, llf {llf:.4f}" for seconds, llf in pairs)


def linear_data(rows, periods=1):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(rows, 4)))
    shortfall = np.abs(rng.normal(scale=0.5, size=rows // periods)).repeat(periods)
    return x @ [1, 0.4, 0.3, 0.2, 0.1] + rng.normal(
        scale=0.25, size=rows
    ) - shortfall, x


def spline_data(rows, outliers=0.0):
    rng = np.random.default_rng(0)
    x, se = rng.uniform(size=rows), rng.uniform(0.1, 0.3, rows)
    y = 3 + np.log(x + 0.2) + se * rng.normal(size=rows) - np.abs(rng.normal(size=rows))
    return pd.DataFrame({"x": x, "y": y + 4 * (rng.random(rows) < outliers), "se": se})


def classic_llf(y, x):
    results = SFMA(y, x).fit()
    assert results.bse.notna().all()
    return results.llf


def classic(_):
    for rows in (100_000, 1_000_000):
        y, x = linear_data(rows)
        ours = timed(partial(classic_llf, y, x))
        ols, fit = timed(lambda y=y, x=x: sm.OLS(y, x).fit())
        what = f"Classic frontier / OLS, {rows:,} rows"
        report(what, ours[0] / ols, ("<=", 4), sides(ours, (ols, fit.llf)))


def peer_fits(y, x):
    from panelsfa import CrossSectionalSFA
    from pysfa.SFA import SFA
    from sfa import sf_model

    return {
        "sfa": lambda: sf_model.fit(x, y, len(y), 1, 2).l_max,
        "panelsfa": lambda: CrossSectionalSFA().fit(x, y).log_likelihood_,
        "pysfa": lambda: -SFA(y, x[:, 1:]).optimize().fun,
    }


def peers(_):
    for rows in (1_000, 10_000, 100_000):
        y, x = linear_data(rows)
        ours = timed(partial(classic_llf, y, x))
        with contextlib.redirect_stdout(io.StringIO()):
            theirs = {name: timed(fit) for name, fit in peer_fits(y, x).items()}
        detail = "; ".join(f"{name} {sides(side)}" for name, side in theirs.items())
        ratio = min(theirs.values())[0] / ours[0]
        what = f"Fastest peer / ours, {rows:,} rows"
        report(what, ratio, (">=", 4), f"{sides(ours)}; {detail}")


def fit_headline(data, trim):
    return SFMA.from_formula(HEADLINE, data, se="se").fit(trim=trim)


def headline(data):
    ols, base = timed(lambda: smf.ols("uhc ~ bs(phys, df=7)", data).fit())
    for trim, limit in ((0, 1.5), (0.05, 12)):
        seconds, fit = timed(partial(fit_headline, data, trim))
        detail = sides((seconds, fit.llf), (ols, base.llf))
        report(f"Headline, trim={trim} / OLS", seconds / ols, ("<=", limit), detail)


def trimmed_models(data):
    ols = timed(lambda: smf.ols("uhc ~ bs(phys, df=7)", data).fit())[0]
    cases = [
        ("Penalised curve", "uhc ~ bs_shape(phys, incr, concave, penalty='auto')", 20),
        ("te_shape", "uhc ~ te_shape(phys, nurses, incr, concave)", 60),
    ]
    cases = [(*case, "half-normal") for case in cases[: 1 + ("nurses" in data)]]
    cases.append(("Rayleigh", HEADLINE, 30, "rayleigh"))
    cases += [(law, HEADLINE, 150, law) for law in ("gamma", "weibull", "lognormal")]
    for what, formula, limit, law in cases:
        model = partial(SFMA.from_formula, formula, data, se="se", inefficiency=law)
        seconds, fit = timed(lambda model=model: model().fit(trim=0.05))
        detail = sides((seconds, fit.llf))
        report(f"{what}, trim=0.05 / OLS", seconds / ols, ("<=", limit), detail)


def fit_spline(data, trim=0.0, debias=True, **options):
    model = SFMA.from_formula(SPLINE, data, se="se", **options)
    return model.fit(trim=trim, debias=debias)


def trimming(_):
    for outliers in (0.0, 0.03):
        data = spline_data(1_000_000, outliers)
        cut, corrected, whole = (
            timed(lambda d=data, given=given: fit_spline(d, *given).llf)
            for given in ((0.05, False), (0.05, True), (0,))
        )
        what = f"Raw trim / untrimmed, 1,000,000 rows, {outliers:.0%} outliers"
        report(what, cut[0] / whole[0], ("<=", 6), sides(cut, whole))
        print(f"  corrected: {corrected[0] / whole[0]:.1f} times, {corrected[0]:.3g} s")


def panel_data(rows):
    y, x = linear_data(rows, periods=10)
    return y, x, np.arange(rows) // 10, np.arange(rows) % 10


def panel(_):
    y, x, entity, period = panel_data(1_000_000)
    pooled = timed(lambda: SFMA(y, x).fit().llf)
    for decay in (False, True):
        ours = timed(lambda d=decay: PanelSFMA(y, x, entity, period, decay=d).fit().llf)
        what = f"Panel{' with decay' * decay} / pooled, 100,000 by 10"
        report(what, ours[0] / pooled[0], ("<=", 2), sides(ours, pooled))


def bootstrap(data, reps=200, sampled=40):
    rng, wall = (
        np.random.default_rng(0),
        partial(timed, seconds=0, clock=time.perf_counter),
    )
    draws = [data.iloc[rng.integers(len(data), size=len(data))] for _ in range(sampled)]
    ols = timed(lambda: smf.ols("uhc ~ bs(phys, df=7)", data).fit())[0]
    for trim in (0, 0.05):
        fit = fit_headline(data, trim)
        separate = wall(lambda t=trim: [fit_headline(draw, t) for draw in draws])[0]
        separate *= reps / sampled
        fit.bootstrap(4, n_jobs=2, progress=False)  # the workers start once a process
        (one, serial), (two, parallel) = (
            wall(partial(fit.bootstrap, reps, n_jobs=jobs, progress=False))
            for jobs in (1, 2)
        )
        detail = f"{one:.2f} s; {ols:.4f} s"
        report(f"{reps} refits / OLS, trim={trim}", one / ols, ("<=", 500), detail)
        same = serial.replicates.equals(parallel.replicates)
        detail = f"{separate:.1f} s (from {sampled} fits); {one:.1f} s"
        report(
            f"Separate fits / bootstrap, trim={trim}", separate / one, (">=", 3), detail
        )
        detail = f"{two:.1f} s; the same numbers: {same}; {serial.n_failed} failed"
        report(f"One core / two cores, trim={trim}", one / two, (">=", 1.6), detail)


def growth(_):
    def envelope(model, data):
        return model.from_formula("y ~ x", data).fit().efficiency()

    def positive(rows):
        return spline_data(rows).eval("y = y + 10")

    models = {
        "classic": (linear_data, lambda d: classic_llf(*d)),
        "exponential": (
            linear_data,
            lambda d: SFMA(*d, inefficiency="exponential").fit(),
        ),
        "truncated": (
            spline_data,
            partial(fit_spline, inefficiency="truncated-normal"),
        ),
        "meta-analysis": (spline_data, partial(fit_spline, inefficiency=None)),
        "spline": (spline_data, fit_spline),
        "trimmed": (spline_data, partial(fit_spline, trim=0.05)),
        "panel": (panel_data, lambda d: PanelSFMA(*d).fit()),
        "DEA": (positive, partial(envelope, DEA)),
        "StoNED": (positive, partial(envelope, StoNED)),
    }
    for name, (make, fit) in models.items():
        small, large = (partial(fit, make(rows)) for rows in (100_000, 1_000_000))
        times = [timed(work, 1)[0] for work in (small, large)]
        detail = "{:.3g} s; {:.3g} s".format(*times)
        report(
            f"1,000,000 / 100,000 rows, {name}: time",
            times[1] / times[0],
            ("<=", 12),
            detail,
        )
        peaks = [peak_memory(work) / 1e6 for work in (small, large)]
        detail = "{:.0f} MB; {:.0f} MB".format(*peaks)
        report(
            f"1,000,000 / 100,000 rows, {name}: memory",
            peaks[1] / peaks[0],
            ("<=", 12),
            detail,
        )


def largest(_, rows=10_000_000):
    data = spline_data(rows)
    whole, cut = (timed(lambda t=t: fit_spline(data, t).bse, 0)[0] for t in (0, 0.05))
    what = f"Corrected trim / untrimmed, {rows:,} rows"
    report(what, cut / whole, ("<=", 5), f"{cut:.1f} s; {whole:.1f} s")


def memory(_, rows=10_000_000):
    data, design = spline_data(rows), rows * 8 * 8
    for trim in (0, 0.05):
        start = time.process_time()
        peak = peak_memory(lambda t=trim: fit_spline(data, t).bse)
        detail = (
            f"{peak / 1e6:.0f} MB beyond the data, {time.process_time() - start:.1f} s"
        )
        report(
            f"Peak memory / design, {rows:,} rows, trim={trim}",
            peak / design,
            ("<=", 3),
            detail,
        )


def importing(_):
    def seconds(statement):
        command = partial(subprocess.run, [sys.executable, "-c", statement], check=True)
        return timed(command, 5, time.perf_counter)[0]

    base = seconds("import statsmodels.api")
    for statement in ("import sfmastats", "from sfmastats import SFMA"):
        ours = seconds(statement)
        detail = f"{ours:.2f} s; {base:.2f} s"
        report(f"{statement} / statsmodels.api", ours / base, ("<=", 1), detail)


PARTS = [
    classic,
    peers,
    headline,
    trimmed_models,
    trimming,
    panel,
    bootstrap,
    growth,
    largest,
    memory,
    importing,
]


def main():
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--uhc", help="the CSV file of the real UHC data")
    arguments = parser.parse_args()
    simulated = datasets.uhc_simulated.load_pandas().data
    data = pd.read_csv(arguments.uhc) if arguments.uhc else simulated
    warnings.simplefilter("ignore")  # the peers warn of overflow at every step
    print(f"{os.cpu_count()} cores; ours is the first side of each line's details")
    with threadpool_limits(1):
        for name in arguments.parts or parts:
            parts[name](data)


if __name__ == "__main__":
    main()
