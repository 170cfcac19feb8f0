"""Save one fit of each model in the current format, with the numbers that it gives.

Run this once for each new format version. The files of a released version never
change, since they stand for those that users have kept.
"""

import json
from pathlib import Path

import numpy as np

from sfmastats import DEA, SFMA, PanelSFMA, StoNED, datasets, simulate
from sfmastats.storage.saving import FORMAT_VERSION

HERE = Path(__file__).parent


def examples():
    """Yield a name, a fit, and new data."""
    spline = "y ~ bs_shape(x, df=4, incr, concave)"
    results = SFMA.from_formula(spline, simulate.paper(4, 0)[::3], se="se").fit(
        trim=0.2
    )
    yield "sfma", results, {"x": [0.2, 0.7, 1.5]}

    trials = datasets.bcg.load_pandas().data[["author", "yi", "vi", "ablat", "alloc"]]
    options = {"se": "np.sqrt(vi)", "inefficiency": None}
    meta = SFMA.from_formula(
        "yi ~ ablat + C(alloc)", trials.set_index("author"), **options
    )
    yield "meta", meta.fit(reml=True), {"ablat": [30], "alloc": ["random"]}

    rice = datasets.rice.load_pandas().data.set_index(["farm", "year"])
    rice = rice.query("year <= 3")[["prod", "area"]]
    panel = PanelSFMA.from_formula("np.log(prod) ~ np.log(area)", rice, decay=True)
    yield "panel", panel.fit(cov_type="HC0"), {"area": [1, 3]}

    firms = datasets.electricity_firms.load_pandas().data[:40]
    firms, new = firms[["Energy", "OPEX", "CAPEX"]], {"OPEX": [2000], "CAPEX": [2000]}
    formula = "Energy ~ OPEX + CAPEX"
    yield "dea", DEA.from_formula(formula, firms).fit(), new
    yield "stoned", StoNED.from_formula(formula, firms).fit(method="qle"), new


def numbers(results, new):
    """Return what a fit has to go on giving."""
    found = {"predict": results.predict(new), "resid": results.resid[:5]}
    if hasattr(results, "bse"):
        band = results.get_prediction(new).conf_int()
        found.update(params=results.params, bse=results.bse, band=band, llf=results.llf)
    if "eta" in getattr(results, "params", ["eta"]):
        found["efficiency"] = results.efficiency(
            scale="log" if "bse" in found else "level"
        )[:5]
    return {name: np.ravel(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    expected = {}
    for name, results, new in examples():
        results.save(HERE / f"{name}_v{FORMAT_VERSION}.pickle")
        expected[name] = {"new": new, "numbers": numbers(results, new)}
    text = json.dumps(expected, indent=1)
    (HERE / f"expected_v{FORMAT_VERSION}.json").write_text(text + "\n")
