"""Save a small fit of each kind, on simulated data, with the numbers that it gives.

Run this once with each release that starts a format version. Its files never change
afterwards, since they stand for those that users have kept.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from sfmastats import DEA, SFMA, LatentClassSFMA, PanelSFMA, StoNED
from sfmastats.storage.saving import FORMAT_VERSION

HERE = Path(__file__).parent
NEW = {"x": [1.5, 2.5, 3.5], "k": [2.0, 1.0, 3.0], "z": [0.0, 1.0, -1.0]}
SPLINE = "y ~ bs_shape(x, df=4, incr, concave)"


def farms():
    """Return 20 simulated farms by 4 years."""
    rng = np.random.default_rng(11)
    farm, year = np.divmod(np.arange(80), 4)
    x, k = rng.uniform(1, 4, (2, 80))
    z, se = rng.normal(size=20)[farm], rng.uniform(0.05, 0.1, 80)
    noise = rng.normal(size=80) * np.hypot(se, 0.08)
    short = np.abs(rng.normal(0, 0.5, 80)) * np.exp(0.3 * z)
    lasting = np.abs(rng.normal(0, 0.5, 20))[farm] * np.exp(-0.1 * (year - 3))
    best = 2 + 0.6 * np.log(x) + 0.3 * np.log(k)
    return pd.DataFrame(
        {
            "farm": [f"f{code}" for code in farm],
            "year": 2001 + year,
            "x": x,
            "k": k,
            "z": z,
            "se": se,
            "y": best + noise - short + 3 * (np.arange(80) % 40 == 7),
            "output": np.exp(best + noise - lasting),
            "cost": np.exp(best + noise + short),
        }
    )


def examples():
    """Yield a name and a fit."""
    data = farms()
    spline = SFMA.from_formula(SPLINE, data, se="se", random_effect=True)
    yield "trimmed", spline.fit(trim=0.05)
    light = spline.fit(trim=0.05)
    light.remove_data()
    yield "light", light
    cost = SFMA.from_formula(
        "np.log(cost) ~ np.log(x) + np.log(k)", data, cost=True, eta_formula="z"
    )
    yield "cost", cost.fit(cov_type="cluster", cov_kwds={"groups": "farm"})
    meta = SFMA.from_formula("y ~ x", data[10:30], se="se", inefficiency=None)
    yield "meta", meta.fit(reml=True)
    logs = "np.log(output) ~ np.log(x) + np.log(k)"
    panel = PanelSFMA.from_formula(logs, data, entity="farm", time="year", decay=True)
    yield "panel", panel.fit(trim=0.05)
    zone = "dateutil/Europe/Paris"
    zoned = data.assign(seen=pd.date_range("2020-01-01", periods=80, tz=zone))
    yield "zoned", SFMA.from_formula(logs, zoned, inefficiency="exponential").fit()
    yield "dea", DEA.from_formula("output ~ x + k", data[:30]).fit()
    yield "stoned", StoNED.from_formula("output ~ x + k", data[:30]).fit()
    yield from examples_since_version_2(data)
    yield from examples_since_version_3(data)


def examples_since_version_2(data):
    """Yield the fits of kinds that the first format could not hold."""
    refits = {"groups": "farm", "reps": 40, "progress": False}
    spline = SFMA.from_formula(SPLINE, data, se="se", random_effect=True)
    yield "bootstrap", spline.fit(trim=0.1, cov_type="bootstrap", cov_kwds=refits)
    yield "profiled", SFMA.from_formula(SPLINE, data).fit(trim=0.05)
    clean = data[data["y"] < 4]
    penalised = "y ~ bs_shape(x, incr, concave, penalty='auto') + np.log(k)"
    yield "penalised", SFMA.from_formula(penalised, clean, se=0.1).fit()
    surface = "y ~ te_shape(x, k, incr, concave, df=4)"
    yield "surface", SFMA.from_formula(surface, clean, se=0.1).fit()
    for name, law in (("weibull", "weibull"), ("scipy", stats.chi(1.5))):
        model = SFMA.from_formula("y ~ np.log(x)", clean, se=0.1, inefficiency=law)
        yield name, model.fit()
    two_way = {"groups": ["farm", "year"]}
    prices = SFMA.from_formula(
        "np.log(cost) ~ translog(x, k)", data, cost=True, homogeneous=["x", "k"]
    )
    yield "translog", prices.fit(cov_type="cluster", cov_kwds=two_way)
    both = clean.assign(y=clean["y"] + np.log(clean["output"]))
    for name, options in {
        "fixed": {"effects": "fixed"},
        "four": {"effects": "random", "persistent": True},
    }.items():
        panel = PanelSFMA.from_formula(
            "y ~ np.log(x) + np.log(k)", both, entity="farm", time="year", **options
        )
        yield name, panel.fit()


def examples_since_version_3(data):
    """Yield the fits of kinds that the second format could not hold."""
    clean, line = data[data["y"] < 4], "y ~ np.log(x) + np.log(k)"
    heavy = SFMA.from_formula(line, data, se="se", noise="t")
    yield "heavy", heavy.fit()
    yield "beyond", heavy.update(noise="normal").fit(trim=0.05, trim_side="beyond")
    spread = "bs_shape(z, penalty='auto')"
    yield "spread", SFMA.from_formula(line, clean, se=0.1, eta_formula=spread).fit()
    priced = clean.assign(price=np.log(clean["x"]) + 0.3 * np.cos(clean.index))
    options = {"endogenous": ["np.log(x)"], "instruments": "price", "se": "se"}
    yield "endogenous", SFMA.from_formula(line, priced, **options).fit()
    meta = SFMA.from_formula("y ~ x", data[10:30], se="se", inefficiency=None)
    yield "knapp", meta.fit(reml=True, cov_type="knapp-hartung")
    stoned = StoNED.from_formula("output ~ x", data[:30], error="multiplicative")
    yield "multiplicative", stoned.fit()


def others():
    """Return what users can pickle beside a fit."""
    model = SFMA.from_formula(SPLINE, farms()[8:47], se="se")
    fit, data = model.fit(), farms().query("y < 4")
    two = data.assign(y=data["y"] + 3 * (data.index // 4 % 3 == 0))
    classes = LatentClassSFMA.from_formula("y ~ np.log(x)", two, entity="farm", se=0.1)
    laws = {law: {"inefficiency": law} for law in ("exponential", "rayleigh")}
    return {
        "classes": classes.fit(starts=4),
        "averaged": fit.robustness(laws, progress=False),
        "model": model,
        "bootstrap": fit.bootstrap(5, progress=False),
        "selection": model.select_df([3, 4]),
        "sensitivity": model.trim_sensitivity([0, 0.05]),
        "test": fit.lr_test(),
    }


def numbers(fit):
    """Return what a fit has to go on giving."""
    found = {"predict": fit.predict(NEW)}
    is_likelihood = hasattr(fit, "bse")
    if is_likelihood:
        found.update(params=fit.params, covariance=fit.cov_params(), llf=fit.llf)
        found.update(band=fit.get_prediction(NEW).conf_int(), nobs=fit.nobs)
        found.update(limits=fit.conf_int(), aic=fit.aic, bic=fit.bic)
    if fit.inputs.matrices:
        found["resid"] = fit.resid[:8]
        if not is_likelihood:
            found["efficiency"] = fit.efficiency(scale="level")[:8]
        elif fit.eta:
            found["scores"] = fit.efficiency_frame(scale="log")[:8]
            found["trimmed"] = np.flatnonzero(fit.trimmed)
    return {name: np.ravel(values).tolist() for name, values in found.items()}


def other_numbers(saved):
    """Return what the other objects have to go on giving."""
    found = {
        "model": saved["model"].fit().params,
        "bootstrap": saved["bootstrap"].get_prediction(NEW).conf_int(),
        "replicates": saved["bootstrap"].conf_int(),
        "selection": saved["selection"].results.params,
        "sensitivity": saved["sensitivity"].table["eta"],
        "test": saved["test"].pvalue,
    }
    if "classes" in saved:  # since version 3
        found["classes"] = saved["classes"].get_prediction(NEW, cls=2).conf_int()
        found["membership"] = saved["classes"].class_probabilities()[:8]
        found["averaged"] = saved["averaged"].get_prediction(NEW).conf_int()
    return {name: np.ravel(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = HERE / f"version_{FORMAT_VERSION}"
    folder.mkdir()
    expected = {}
    for name, fit in examples():
        fit.save(folder / f"{name}.pickle")
        expected[name] = numbers(fit)
    saved = others()
    (folder / "others.pickle").write_bytes(pickle.dumps(saved, protocol=4))
    expected["others"] = other_numbers(saved)
    lines = ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")
