"""The coverage of intervals for scores and ranks, and the size of tests.

python benchmarks/scores.py coverage|size|speed [--draws N] [--only TEXT]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy import special, stats

from sfmastats import SFMA, PanelSFMA
from sfmastats.exceptions import InferenceWarning

UHC = Path(__file__).resolve().parents[2] / "shared" / "data" / "uhc.csv"
LINE, CURVE = "y ~ x", "y ~ bs_shape(x, df=5, incr, concave)"
PERIODS = 5


def simulate(rng, n, shortfall="half-normal", noise=0.0, effect=0.0, curved=False):
    """Return rows around 1 + x, in entities of five, with their true inefficiency."""
    x, firm = rng.uniform(0, 2, n), np.arange(n) // PERIODS
    v = {
        "half-normal": np.abs(rng.normal(0, 0.5, n)),
        "exponential": rng.exponential(0.4, n),
        "shared": np.abs(rng.normal(0, 0.5, n))[firm],
        None: np.zeros(n),
    }[shortfall]
    frontier = 1 + (np.log(x + 0.2) if curved else x)
    error = rng.normal(0, np.hypot(0.2, noise), n) + rng.normal(0, effect, n)[firm]
    columns = {"x": x, "z": x + rng.normal(0, 0.3, n), "w": rng.normal(size=n)}
    columns |= {"a": x + rng.normal(0, 0.3, n), "firm": firm, "t": np.arange(n) % 5}
    return pd.DataFrame({**columns, "f": frontier, "v": v, "y": frontier + error - v})


def fit(data, formula=LINE, panel=False, **options):
    """Fit a cross-section with a known se, or a panel."""
    options = {"se": 0.2, "outcome_scale": "log", **options}
    if panel:
        options |= {"entity": "firm", "time": "t"}
    return (PanelSFMA if panel else SFMA).from_formula(formula, data, **options).fit()


RANDOM = {"panel": True, "effects": "random"}
#: How the data are made, and how they are fitted.
COVERAGE = {
    "known se": ({}, {}),
    "estimated noise": ({}, {"se": None}),
    "shaped spline, logit": (
        {"curved": True},
        {"formula": CURVE, "outcome_scale": "logit"},
    ),
    "panel": ({"shortfall": "shared"}, {"panel": True, "se": None}),
    "entity effects": ({"effect": 0.3}, RANDOM),
}
#: How the data are made, the restricted fit, and the full one or Vuong's rival.
SIZE = {
    "two terms": ({}, {}, {"formula": "y ~ x + z + w"}),
    "gamma = 0": ({}, {}, {"random_effect": True}),
    "eta = gamma = 0": (
        {"shortfall": None},
        {"inefficiency": None, "random_effect": False},
        {"random_effect": True},
    ),
    "a determinant of eta": ({}, {}, {"eta_formula": "w"}),
    "a line in a concave curve": ({}, {}, {"formula": CURVE}),
    "a term beside a shaped curve": (
        {"curved": True},
        {"formula": CURVE},
        {"formula": CURVE + " + z"},
    ),
    "the shape itself": ({}, {"formula": CURVE}, {"formula": "y ~ bs_shape(x, df=5)"}),
    "exponential in gamma": (
        {"shortfall": "exponential"},
        {"inefficiency": "exponential"},
        {"inefficiency": "gamma"},
    ),
    "exponential in truncated normal": (
        {"shortfall": "exponential"},
        {"inefficiency": "exponential"},
        {"inefficiency": "truncated-normal"},
    ),
    "gamma_entity = 0": ({}, {}, RANDOM),
    "eta_entity = 0": ({"effect": 0.3}, RANDOM, {**RANDOM, "persistent": True}),
    "Vuong, two proxies": ({}, {"formula": "y ~ z"}, {"formula": "y ~ a"}),
}


def coverage(draws, only):
    """Print how often 95% intervals hold the true efficiency and rank."""
    for name, (truth, options) in COVERAGE.items():
        for n in (100, 1000) if only in name else ():
            rng, hits = np.random.default_rng(0), []
            for _ in range(draws):
                data = simulate(rng, n, **truth)
                results, ratio = fit(data, **options), np.exp(-data["v"])
                if results.model.outcome_scale == "logit":
                    ratio = special.expit(data.f - data.v) / special.expit(data.f)
                known = results.efficiency_frame()
                frame = results.efficiency_frame(estimation_error=True)
                rank = stats.rankdata(-ratio, "dense")
                hits.append(
                    [
                        ratio.between(known.efficiency_lower, known.efficiency_upper),
                        ratio.between(frame.efficiency_lower, frame.efficiency_upper),
                        (frame.rank_lower <= rank) & (rank <= frame.rank_upper),
                    ]
                )
            plain, wide, ranks = np.mean(hits, axis=(0, 2))
            print(
                f"{name:22} n={n:<5} parameters known {plain:.1%}, "
                f"estimation error {wide:.1%}, ranks {ranks:.1%}"
            )


def size(draws, only):
    """Print how often a 5% test rejects a true null hypothesis."""
    for name, (truth, restricted, full) in SIZE.items():
        for n in (100, 1000) if only in name else ():
            rng, rejected, warned = np.random.default_rng(0), 0, 0
            for _ in range(draws):
                data = simulate(rng, n, **truth)
                small, large = fit(data, **restricted), fit(data, **full)
                test = large.vuong_test if "Vuong" in name else large.lr_test
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", InferenceWarning)
                    rejected += test(small).pvalue < 0.05
                warned += bool(caught)
            print(
                f"{name:32} n={n:<5} rejects {rejected / draws:.1%}, "
                f"warns {warned / draws:.0%}"
            )


def seconds(call):
    """Return the least processor time of a few calls."""
    times = []
    for _ in range(5):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def speed(*_):
    """Print the time of each call on uhc.csv, over that of least squares."""
    data, terms = pd.read_csv(UHC), " ~ bs_shape(phys, df=7, incr, concave)"
    baseline = seconds(lambda: smf.ols("uhc ~ bs(phys, df=7)", data).fit())
    print(f"smf.ols: {1000 * baseline:.1f} ms")
    year = data[data["year"] == data["year"].max()]
    for left, scale in {
        "uhc": "level",
        "np.log(uhc)": "log",
        "logit(uhc)": "logit",
    }.items():
        options = {"se": "se", "se_scale": "level", "outcome_scale": scale}
        full, line, rival = (
            SFMA.from_formula(left + right, data, **options).fit()
            for right in (terms, " ~ phys", " ~ np.log(phys)")
        )
        calls = {
            "efficiency()": (full.efficiency, {}),
            "efficiency(new=all rows)": (full.efficiency, {"new": data}),
            "estimation_error": (full.efficiency_frame, {"estimation_error": True}),
            "estimation_error, one year": (
                full.efficiency_frame,
                {"estimation_error": True, "new": year},
            ),
            "lr_test(line)": (full.lr_test, {"restricted": line}),
            "vuong_test": (full.vuong_test, {"other": rival}),
        }
        for name, (call, given) in calls.items():
            ratio = seconds(lambda call=call, given=given: call(**given)) / baseline
            print(f"{scale:6} {name:28} {ratio:5.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "size", "speed"])
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--only", default="", help="cases whose name has this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    globals()[arguments.study](arguments.draws, arguments.only)
