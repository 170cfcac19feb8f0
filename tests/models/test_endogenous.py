"""Fits with endogenous inputs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from sfmastats import SFMA, PanelSFMA, compare_fits, datasets, load
from sfmastats.exceptions import InferenceWarning, InputError
from sfmastats.likelihood.assemble import log_likelihoods, scores, totals

REFERENCE = Path(__file__).parents[1] / "reference" / "noise_and_instruments.json"
CASES = [c for c in json.loads(REFERENCE.read_text())["cases"] if "omega" in c]
RICE = datasets.rice.load_pandas().data
FORMULA = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
OPTIONS = {"endogenous": ["np.log(npk)"], "instruments": "np.log(npkp) + np.log(price)"}


@pytest.fixture(scope="module")
def fit():
    return SFMA.from_formula(FORMULA, RICE, **OPTIONS).fit()


def simulated(strength, rows=400, seed=0):
    z1, z2, z3, e, e2, noise, v = np.random.default_rng(seed).normal(size=(7, rows))
    x, x2 = strength * (z1 + z2) + e, z3 + 0.5 * e + e2
    y = 1 + 0.5 * x + 0.2 * x2 + 0.3 * e + 0.2 * noise - 0.5 * np.abs(v)
    return pd.DataFrame({"y": y, "x": x, "x2": x2, "z1": z1, "z2": z2, "z3": z3})


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_maxima(case, shared_data):
    data = RICE if case["data"] == "rice.csv" else shared_data(case["data"])
    res = SFMA.from_formula(case["formula"], data, **case["options"]).fit()
    first = res.first_stage
    assert res.llf == pytest.approx(case["llf"], abs=1e-6)
    assert list(res.params.index) == list(case["params"])
    assert res.params.to_dict() == pytest.approx(case["params"], 1e-5)
    assert res.bse.to_dict() == pytest.approx(case["bse"], 1e-4)
    assert res.inefficiency()[:5].tolist() == pytest.approx(
        case["inefficiency_first5"], 1e-5
    )
    for name, stage in case["first_stage"].items():
        assert first[name]["coef"].to_dict() == pytest.approx(stage["params"], 1e-5)
        assert first.bse[name].to_dict() == pytest.approx(stage["bse"], 1e-4)
    assert first.omega.to_numpy() == pytest.approx(np.array(case["omega"]), 1e-5)
    assert first.fvalue.to_dict() == pytest.approx(case["first_stage_F"])
    assert first.cragg_donald == pytest.approx(case["cragg_donald_F"])
    assert first.is_weak == (case["cragg_donald_F"] < 10)
    for name in ("exogeneity", "overidentification"):
        test, truth = getattr(res, f"{name}_test")(), case[f"{name}_lr"]
        assert test.statistic == pytest.approx(truth["statistic"], abs=1e-5)
        assert test.df == truth["df"]
        assert test.pvalue == pytest.approx(
            truth["pvalue"] or np.nan, 1e-4, nan_ok=True
        )


def test_derivatives_match_differences():
    options = {"inefficiency": "truncated-normal", "noise": "t", "eta_formula": "z1"}
    model = SFMA.from_formula(
        "y ~ x + x2",
        simulated(1, 40),
        endogenous=["x", "x2"],
        instruments="z1 + z2 + z3",
        cost=True,
        **options,
    )
    sample, rng = model.specification.problem.sample, np.random.default_rng(1)
    theta, direction = rng.normal(0, 0.2, (2, sample.n_params))
    value, gradient, hessian = totals(sample, theta)
    down, up = (totals(sample, theta + s * direction) for s in (-1e-5, 1e-5))
    assert log_likelihoods(sample, theta).sum() == pytest.approx(value)
    assert scores(sample, theta).sum(axis=0) == pytest.approx(gradient)
    assert (up.value - down.value) / 2e-5 == pytest.approx(gradient @ direction, 1e-5)
    assert (up.gradient - down.gradient) / 2e-5 == pytest.approx(
        hessian @ direction, 1e-4
    )


def test_without_inefficiency_one_instrument_gives_the_ratio_of_covariances():
    data = simulated(1)
    res = SFMA.from_formula(
        "y ~ x", data, inefficiency=None, endogenous="x", instruments="z1"
    ).fit()
    assert res.params["x"] == pytest.approx(data.y.cov(data.z1) / data.x.cov(data.z1))


def test_the_models_likelihood_profiles_the_first_stages(fit):
    model = fit.model
    assert model.loglike(fit.params) == pytest.approx(fit.llf)
    assert np.abs(model.score(fit.params)).max() < 1e-4
    covariance = np.linalg.inv(model.information(fit.params))
    assert covariance == pytest.approx(fit.cov_params().to_numpy(), 1e-4)


def test_weights_units_and_arrays_change_nothing():
    data = simulated(0.5, 150).assign(count=np.arange(150) % 3)
    options = {"endogenous": ["x"], "instruments": "z1 + z2"}
    weighted = SFMA.from_formula("y ~ x + x2", data, weights="count", **options).fit(
        "newton", 0, "HC0"
    )
    rows = data.loc[data.index.repeat(data["count"])].reset_index()
    exog = pd.DataFrame({"const": 1.0, "x": rows.x * 1e6, "x2": rows.x2})
    instruments = rows[["z1", "z2"]] * 1e-4
    res = SFMA(rows.y, exog, endogenous=["x"], instruments=instruments).fit(
        cov_type="HC0"
    )
    for find in (
        lambda r: r.tvalues.to_numpy(),
        lambda r: r.first_stage.fvalue.to_numpy(),
        lambda r: r.weak_instrument_interval().to_numpy() / r.params["x"],
        lambda r: r.exogeneity_test().statistic,
        lambda r: r.overidentification_test().statistic,
    ):
        assert find(res) == pytest.approx(find(weighted), 1e-4)


def test_a_first_stage_has_the_terms_without_the_endogenous_variable(fit):
    model = fit.model.update(". ~ translog(area, npk) + age:npk", eta_formula="edyrs")
    own = ["Intercept", "log(area)", "log(area)^2/2"]
    assert list(model.fit().first_stage.params.index) == [
        *own,
        "np.log(npkp)",
        "np.log(price)",
    ]


def test_a_shaped_spline_recovers_the_frontier():
    data = simulated(1, 2000)
    data["y"] -= 0.03 * data.x**2
    formula = "y ~ bs_shape(x, df=5, incr, concave) + x2"
    model = SFMA.from_formula(
        formula, data, endogenous=["x", "x2"], instruments="z1 + z2 + z3"
    )
    new = pd.DataFrame({"x": [-2.0, 0.0, 2.0], "x2": 0.0})
    truth = 1 + 0.5 * new.x - 0.03 * new.x**2
    assert np.abs(model.fit().predict(new) - truth).max() < 0.06
    assert np.abs(model.update(endogenous=None).fit().predict(new) - truth).max() > 0.1


def test_clustered_f_is_that_of_statsmodels(fit):
    res = fit.model.fit(cov_type="cluster", cov_kwds={"groups": "farm"})
    stage = "np.log(npk) ~ np.log(area) + np.log(labor) + np.log(npkp) + np.log(price)"
    ols = smf.ols(stage, RICE).fit(cov_type="cluster", cov_kwds={"groups": RICE.farm})
    assert res.first_stage.fvalue.item() == pytest.approx(
        ols.f_test(np.eye(5)[3:]).fvalue
    )
    with pytest.warns(InferenceWarning, match="ignores the clusters"):
        res.exogeneity_test()
    assert "Exogenous inputs (Wald)" in str(res.summary())


def test_weak_instruments_get_the_limits_of_anderson_and_rubin():
    data = simulated(0.12)
    model = SFMA.from_formula("y ~ x + x2", data, endogenous=["x"], instruments="z1")
    with pytest.warns(InferenceWarning, match="weak"):
        res = model.fit()
    limits = res.conf_int().loc["x"]
    assert np.isfinite(limits).all()
    # Ours takes its sandwich at the best controls, so the two agree only to O(n^-1/2).
    for limit in limits:
        ols = smf.ols("y ~ z1 + x2", data.assign(y=data.y - limit * data.x))
        ols = ols.fit(cov_type="HC1", use_t=True)
        assert ols.pvalues["z1"] == pytest.approx(0.05, 0.05)
    ols = smf.ols("y ~ z1 + x2", data).fit(cov_type="HC1", use_t=True)
    assert res.pvalues["x"] == pytest.approx(ols.pvalues["z1"], 0.05)
    assert np.isinf(res.conf_int(1e-5).loc["x"]).all()


def test_strong_instruments_make_both_intervals_alike():
    options = {"endogenous": ["x", "x2"], "instruments": "z1 + z3"}
    res = SFMA.from_formula("y ~ x + x2", simulated(1, 3000), **options).fit()
    gap = res.weak_instrument_interval() - res.conf_int().loc[["x", "x2"]]
    assert (gap.abs().max(axis=1) < 0.7 * res.bse[["x", "x2"]]).all()


def test_scores_allow_for_the_control(fit):
    first, name = fit.first_stage.params["np.log(npk)"], "np.log(npk)"
    z = np.c_[np.ones(344), np.log(RICE[["area", "labor", "npkp", "price"]])]
    resid = fit.resid - fit.params[f"control:{name}"] * (np.log(RICE.npk) - z @ first)
    total = fit.eta + fit.gamma
    centre, scale = -resid * fit.eta / total, np.sqrt(fit.eta * fit.gamma / total)
    truth = stats.truncnorm(-centre / scale, np.inf, centre, scale).mean()
    assert fit.inefficiency().to_numpy() == pytest.approx(truth)
    assert fit.inefficiency(new=RICE.head(1)).item() == pytest.approx(truth[0])


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(fit, tmp_path, remove_data):
    fit.save(tmp_path / "fit", remove_data=remove_data)
    loaded = load(tmp_path / "fit")
    assert str(loaded.first_stage) == str(fit.first_stage)
    assert loaded.exogeneity_test() == fit.exogeneity_test()
    assert loaded.weak_instrument_interval().equals(fit.weak_instrument_interval())
    assert loaded.predict(RICE[["area", "labor", "npk"]]).equals(fit.predict(RICE))


def test_update_adds_and_drops_first_stages(fit):
    plain = fit.model.update(endogenous=None)
    assert plain.fit().llf == pytest.approx(-86.20269)
    assert plain.update(**OPTIONS).fit().llf == pytest.approx(fit.llf)
    assert not hasattr(plain.fit(), "first_stage")
    assert "first stages" in " ".join(str(compare_fits([fit, plain.fit()])).split())
    assert fit.model.update(". ~ . + age").fit().lr_test(fit).df == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": None}, "needs instruments"),
        ({"endogenous": None, "instruments": "npkp"}, "needs endogenous"),
        (
            {"endogenous": ["npk", "labor"], "instruments": "npkp"},
            "too few.*npkp for npk, labor",
        ),
        ({"instruments": "npkp + np.log(area)"}, r"np.log\(area\) is already in the"),
        ({"instruments": "npkp + np.log(area / labor)"}, "already in the frontier"),
        ({"instruments": "npk"}, "npk is made of"),
        ({"instruments": "prod"}, "prod is made of"),
        ({"instruments": "npkp + I(2 * npkp)"}, "collinear"),
        ({"instruments": "bs_shape(npkp, incr)"}, "shape or a penalty"),
        ({"instruments": 3}, "right side of a formula"),
        ({"endogenous": ["age"]}, "does not use"),
        ({"endogenous": ["npk", "npk"]}, "twice"),
        ({"endogenous": ["bs_shape(npk)"]}, "one column|alone|bs_shape"),
        ({"endogenous": [1]}, "list of expressions"),
        ({"formula": ". ~ te_shape(area, npk)"}, "joins an endogenous input"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(InputError, match=message):
        fit.model.update(**options)


def test_refusals(fit):
    with pytest.raises(InputError, match="trim can't go with endogenous"):
        fit.model.fit(trim=0.05)
    with pytest.raises(InputError, match="panels"):
        PanelSFMA.from_formula(FORMULA, RICE, entity="farm", **OPTIONS)
    with pytest.raises(InputError, match="exogeneity_test"):
        fit.lr_test(fit.model.update(endogenous=None).fit())


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_climb_toward_infinity_is_restarted():
    # Normal errors put this sample's maximum on the other side of infinity.
    z1, z2, w, e, noise, v = np.random.default_rng(23).normal(size=(6, 500))
    x = np.sqrt(1 / 500) * (z1 + z2) + 0.3 * w + e
    y = 1 + 0.5 * x + 0.3 * w + 0.15 * (e + noise) - 0.5 * np.abs(v)
    data = {"y": y, "x": x, "w": w, "z1": z1, "z2": z2}
    model = SFMA.from_formula("y ~ x + w", data, endogenous="x", instruments="z1 + z2")
    res, from_truth = (
        model.fit(),
        model.fit(start_params=[1, 0.5, 0.3, 0.15, 0.25, 0.02]),
    )
    assert res.converged
    assert res.llf == pytest.approx(from_truth.llf)
