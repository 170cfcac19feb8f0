"""The results of R's metafor, in tests/reference/metafor.json."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA, datasets

FILE = Path(__file__).parents[2] / "reference" / "metafor.json"
CASES = json.loads(FILE.read_text())["cases"]
KNHA = {"reml": True, "cov_type": "knapp-hartung"}


def cases(kind):
    chosen = [case for case in CASES if case["kind"] == f"meta_{kind}"]
    if kind in ("leave1out", "influence"):  # 48 refits each
        slow = {"bangertdrowns2004.csv": pytest.mark.slow}
        chosen = [pytest.param(c, marks=slow.get(c["data"], ())) for c in chosen]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["id"])


def close(found, expected):
    if isinstance(expected, dict) and "first10" in expected:
        found = [*found[:10], found.mean()]
        expected = [*expected["first10"], expected["mean"]]
    elif isinstance(expected, dict):
        found, expected = found[list(expected)], list(expected.values())
    assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


@pytest.fixture
def model(case, shared_data):
    is_ours = case["data"] == "bcg.csv"
    data = datasets.bcg.load_pandas().data if is_ours else shared_data(case["data"])
    return SFMA.from_formula(case["formula"], data, se="np.sqrt(vi)", inefficiency=None)


@cases("knapp_hartung")
def test_knapp_hartung(model, case):
    res, expected = model.fit(**KNHA), case["results"]
    limits = res.conf_int()
    found = {"params": res.params, "bse": res.bse, "t": res.tvalues, "p": res.pvalues}
    found.update(ci_lower=limits[0], ci_upper=limits[1], tau2=res.gamma)
    for name, values in {**found, "df": res.df_resid_inference}.items():
        close(values, expected[name])
    frame = res.get_prediction(expected.get("new", {"any": [0]})).summary_frame()
    close(frame.T, list(expected["prediction"].values()))
    if joint := expected.get("moderators_F"):
        test = res.wald_test([f"{name} = 0" for name in expected["new"]])
        close([test.fvalue, test.pvalue], [joint["F"], joint["p"]])


@cases("egger")
def test_egger(model, case):
    res, expected = model.fit(reml=True), case["results"]
    tests = {
        "lm": res.egger_test("classical"),
        "rma": res.egger_test(),
        "rma_knha": model.fit(**KNHA).egger_test(),
    }
    ours = {"t": "statistic", "z": "statistic", "p": "pvalue", "tau2": "gamma"}
    for kind, test in tests.items():
        for name, value in expected[kind].items():
            close(getattr(test, ours.get(name, name)), value)


@cases("leave1out")
def test_leave_one_out(model, case):
    table = model.fit(reml=True).get_influence().leave_one_out()
    ours = ["estimate", "std_err", "lower", "upper", "gamma", "Q", "I2"]
    for name, expected in zip(ours, case["results"].values(), strict=True):
        close(table[name].to_numpy(), expected)


@cases("influence")
def test_influence(model, case):
    res, expected = model.fit(reml=True), case["results"]
    frame = res.get_influence().summary_frame()
    close(frame["cooks_d"].to_numpy(), expected["cooks_d"])
    close(frame["student_resid"].to_numpy(), expected["rstudent"])
    close(res.gamma + frame["gamma_change"].to_numpy(), expected["tau2_deleted"])
    close(100 * res._studies("").shares, expected["weight_percent"])
