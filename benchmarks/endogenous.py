"""The coverage of intervals and bands, and the size of tests, with an endogenous input.

Run as ``python benchmarks/endogenous.py [draws]``. The input is x = b (z1 + z2) + e,
where b gives the first stage its expected F. The noise is 0.15 e plus a normal part
with sd 0.15, and inefficiency is half-normal with scale 0.5.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from noise import DAIRY, times_ols

from sfmastats import SFMA

SHAPED = "y ~ bs_shape(x, df=5, incr, concave) + w"
OPTIONS = {"endogenous": ["x"], "instruments": "z1 + z2"}


def straight(x):
    return 0.5 * x


def concave(x):
    return 0.5 * x - 0.04 * x * x


def draw(seed, rows, f, frontier=straight, control=0.15):
    rng = np.random.default_rng(seed)
    z1, z2, w, e, noise, v = rng.normal(size=(6, rows))
    x = np.sqrt((f - 1) / rows) * (z1 + z2) + 0.3 * w + e
    truth = 1 + frontier(x) + 0.3 * w
    y = truth + control * e + 0.15 * noise - 0.5 * np.abs(v)
    return pd.DataFrame({"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "truth": truth})


def holds(limits, value):
    low, high = np.asarray(limits).T
    return np.mean((low <= value) & (value <= high))


def coefficient(seed, rows, f, control=0.15):
    model = SFMA.from_formula(
        "y ~ x + w", draw(seed, rows, f, control=control), **OPTIONS
    )
    res = model.fit()
    return {
        "plain fit": holds(
            model.update(endogenous=None).fit().conf_int().loc["x"], 0.5
        ),
        "Wald": abs(res.params["x"] - 0.5) < 1.96 * res.bse["x"],
        "conf_int": holds(res.conf_int().loc["x"], 0.5),
        "weak-instrument": holds(res.weak_instrument_interval(), 0.5),
        "converged": res.converged,
    }


def band(seed, rows, f):
    data = draw(seed, rows, f, concave)
    res = SFMA.from_formula(SHAPED, data, **OPTIONS).fit()
    limits = res.get_prediction().conf_int()
    return {"band": holds(limits, data.truth.to_numpy()), "converged": res.converged}


def size(seed, rows, f):
    res = SFMA.from_formula(
        "y ~ x + w", draw(seed, rows, f, control=0), **OPTIONS
    ).fit()
    return {
        "exogeneity": res.exogeneity_test().pvalue < 0.05,
        "overidentification": res.overidentification_test().pvalue < 0.05,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    draws = int(sys.argv[1]) if sys.argv[1:] else 400
    if DAIRY.exists():
        ratio = times_ols(endogenous=["x4"], instruments="x11 + x22 + x33")
        print(f"dairyspain.csv: {ratio:.1f} times smf.ols")
    trials = [
        (each, rows, 50) for each in (coefficient, band, size) for rows in (500, 5000)
    ]
    trials += [(coefficient, 500, 2), (coefficient, 500, 2, 0.6), (size, 500, 2)]
    for trial, *arguments in trials:
        shares = pd.DataFrame([trial(seed, *arguments) for seed in range(draws)]).mean()
        found = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
        print(f"{trial.__name__}{tuple(arguments)}: {found}", flush=True)
