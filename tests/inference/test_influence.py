"""Leaving rows out gives what a new fit without them gives."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import InferenceWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
RICE, BCG = (each.load_pandas().data for each in (datasets.rice, datasets.bcg))
F = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
DATA = RICE[RICE["farm"] <= 20].sample(frac=1, random_state=0)
DATA = DATA.assign(w=DATA["farm"] % 3, se=0.05 + DATA["age"] / 1000)
PANEL, META = {"entity": "farm", "time": "year"}, {"se": "se", "inefficiency": None}
MODELS = {
    "cost": ({"cost": True}, {}),
    "weights": ({"weights": "w", "eta_formula": "edyrs"}, {}),
    "bound": ({"constraints": "np.log(npk) >= 0.4", "se": "se"}, {}),
    "trimmed": ({"se": "se"}, {"trim": 0.03}),
    "instruments": ({"endogenous": ["np.log(npk)"], "instruments": "npkp + price"}, {}),
    "shared": ({**PANEL, "weights": "w"}, {}),
    "fixed": ({**PANEL, "effects": "fixed", "se": "se"}, {}),
    "three-level": ({**PANEL, **META, "effects": "random"}, {"reml": True}),
}


def fit(name, data=DATA):
    options, how = MODELS[name]
    formula = f"I(-{F.replace('~', ') ~')}" if name == "cost" else F
    kind = PanelSFMA if "entity" in options else SFMA
    return kind.from_formula(formula, data, **options).fit(**how)


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        pytest.param(name, groups, marks=[pytest.mark.slow] * (i % 3 != j))
        for i, name in enumerate(MODELS)
        for j, groups in enumerate([None, "year", "farm"])
    ],
)
def test_the_largest_is_a_new_fit_without_it(name, groups):
    res = fit(name)
    influence = res.get_influence(groups, refits=1)
    frame = influence.summary_frame()
    label = frame.loc[influence.refitted, "cooks_d"].idxmax()
    without = fit(name, DATA[(DATA[groups] if groups else DATA.index) != label])
    assert_allclose(influence.params.loc[label], without.params, 1e-3, 1e-4)
    moves = (without.predict(DATA) - res.predict())[res.inputs.weights > 0]
    assert frame.loc[label, "largest_shift"] == pytest.approx(max(moves, key=abs), 1e-2)
    if name not in ("trimmed", "three-level", "instruments"):
        lost = 2 * (res.llf - res.model.loglike(without.params))
        assert frame.loc[label, "cooks_d"] == pytest.approx(lost, 1e-2)


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("bound", "farm"),
        ("shared", "year"),
        pytest.param("weights", None, marks=pytest.mark.slow),
        pytest.param("fixed", "farm", marks=pytest.mark.slow),
    ],
)
def test_one_step_is_near_the_refits(name, groups):
    res = fit(name)
    rough, exact = (res.get_influence(groups, refits=n) for n in (0, "all"))
    assert "approximate" in str(rough) and "approximate" not in str(exact)
    found, expected = rough.summary_frame(), exact.summary_frame()
    assert (found[expected.columns].corrwith(expected).dropna() > 0.9).all()


def test_residuals_are_those_of_least_squares():
    res = SFMA.from_formula(F, DATA[:40], inefficiency=None).fit(reml=True)
    frame = res.get_influence().summary_frame()
    expected = smf.ols(F, DATA[:40]).fit().get_influence().summary_frame()
    assert_allclose(frame["student_resid"], expected["student_resid"], 1e-5)
    assert_allclose(frame["cooks_d"], 4 * expected["cooks_d"], 1e-5)


@pytest.mark.parametrize(
    "area", ["np.log(area)", "bs_shape(area, df=4, incr, concave)"]
)
def test_a_tripled_farm_stands_out(area):
    data = RICE.assign(prod=RICE["prod"] * np.where(RICE["farm"] == 15, 3, 1))
    res = SFMA.from_formula(F.replace("np.log(area)", area), data).fit()
    influence = res.get_influence("farm")
    assert influence.summary_frame()[["cooks_d", "student_resid"]].idxmax().eq(15).all()
    assert influence.plot().axes[0].texts[0].get_text() == "15"
    plt.close("all")


def test_the_rows_on_a_frontier_without_noise_are_refitted():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=120)
    data = pd.DataFrame({"x": x, "y": x - rng.exponential(0.3, 120)})
    options = {"inefficiency": "exponential"}
    res = SFMA.from_formula("y ~ x", data, **options).fit()
    assert res.gamma == 0
    frame = res.get_influence(refits=4).summary_frame()
    assert res.resid[frame["cooks_d"].idxmax()] > -1e-6
    assert np.isfinite(frame["cooks_d"]).all()


def test_what_alone_holds_a_term_is_named_and_bad_options_are_refused():
    res = SFMA.from_formula("yi ~ C(trial == 4)", BCG, se="vi**0.5", inefficiency=None)
    res = res.fit()
    with pytest.warns(InferenceWarning, match="without row 3.*rests on it alone"):
        influence = res.get_influence()
    assert influence.params.isna().any(axis=1).tolist() == (BCG["trial"] == 4).tolist()
    assert influence.plot(label="author").axes[0].texts[0].get_text() == BCG.author[3]
    plt.close("all")
    with pytest.raises(InputError, match="name one of"):
        influence.leave_one_out()
    for options, message in (
        ({"groups": np.ones(13)}, "one value"),
        ({"groups": BCG["alloc"].mask(BCG["trial"] == 2)}, "missing in row 1"),
        ({"refits": "some"}, "not one of"),
    ):
        with pytest.raises(InputError, match=message):
            res.get_influence(**options)


@pytest.mark.parametrize("refits", [0, "all"])
def test_a_rows_residual_is_of_one_observation_and_no_weight_is_no_row(refits):
    data = BCG.assign(w=BCG["trial"] % 3 * 20)
    options = {"se": "vi**0.5", "inefficiency": None, "weights": "w"}
    res = SFMA.from_formula("yi ~ 1", data, **options).fit()
    influence = res.get_influence(refits=refits)
    assert influence.summary_frame()["student_resid"].abs().max() < 3
    assert influence.to_frame().loc["Rows left out in turn", "cooks_d"] == 9
