"""What an input is, and what the left side holds: one answer for every question."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sfmastats
from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import InferenceWarning, InputError, SFMAWarning
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.formula.roles import input_terms

pytestmark = pytest.mark.filterwarnings("error::sfmastats.exceptions.SFMAWarning")

RICE = datasets.rice.load_pandas().data.sort_values(["farm", "year"])
RICE = RICE.assign(
    t=RICE.year,
    year=RICE.year + 1989,
    jahr=RICE.year + 1989,
    D=1 * (RICE.farm % 7 == 0),
    npk0=RICE.npk * (RICE.farm % 7 > 0),
    **{f"ln{name}": np.log(RICE[name]) for name in ("prod", "area", "labor", "npk")},
)
F = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
RATIOS = "np.log(labor / area) + np.log(npk / area)"
INPUTS = ["area", "labor", "npk"]


def ln(x):
    return np.log(x)


def pooled(formula, data=RICE, **options):
    return SFMA.from_formula(formula, data, **options).fit()


def panel(formula, data=RICE, **options):
    return PanelSFMA.from_formula(
        formula, data, entity="farm", time="year", **options
    ).fit()


@pytest.mark.parametrize(
    ("fit", "term", "returns"),
    [
        (panel, "bs_shape(year, df=4)", 0.974),
        (panel, "bs_shape(t, df=4)", 0.974),
        (pooled, "bs(year, df=4)", 0.958),
        (pooled, "bs(jahr, df=4)", 0.958),
        (pooled, "bs(t, df=4)", 0.958),
    ],
)
def test_time_is_no_input(fit, term, returns):
    results, file = fit(f"{F} + {term}"), io.BytesIO()
    found = results.elasticities()
    assert list(found) == [*INPUTS, "returns_to_scale"]
    assert_allclose(found.returns_to_scale, returns, atol=5e-4)
    results.save(file, remove_data=True)
    light = sfmastats.load(io.BytesIO(file.getvalue()))
    assert_allclose(light.elasticities(RICE), found)


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(np.maximum(npk0, D)) + D",
        "np.log(npk0 + D) + C(D)",
        "np.log(np.where(farm % 7 == 0, 1, npk0)) + D",
    ],
)
def test_a_dummy_is_no_input(terms):
    found = pooled(F.replace("np.log(npk)", terms)).average_elasticities()
    assert list(found.index) == ["area", "labor", "npk0", "returns_to_scale"]
    assert_allclose(found.elasticity.iloc[-1], 0.930, atol=5e-4)


def test_growth_from_zero_is_unknown():
    data = RICE.assign(npk0=RICE.npk0.mask((RICE.farm == 7) & (RICE.t > 4), 50.0))
    data["D"] = 1 * (data.npk0 == 0)
    results = panel(F.replace("np.log(npk)", "np.log(npk0 + D) + D"), data)
    with pytest.warns(InferenceWarning, match="npk0 moves to or from zero in row"):
        assert results.productivity_change().total.isna().sum() == 1


def test_a_form_in_ratios_has_constant_returns():
    results = panel(f"np.log(prod / area) ~ {RATIOS} + year")
    assert_allclose(results.productivity_change().scale, 0, atol=1e-12)
    assert_allclose(results.elasticities().returns_to_scale, 1)


@pytest.mark.grid
@pytest.mark.parametrize(
    "left",
    [
        "np.log(prod / area)",
        "I(np.log(prod) - np.log(area))",
        "np.log10(prod.div(area))",
        "ln(prod / area**0.5)",
    ],
)
def test_dividing_through_changes_no_answer(left):
    plain, divided = panel(f"{F} + year"), panel(f"{left} ~ {RATIOS} + ln(area) + year")
    growth = divided.productivity_change()
    assert_allclose(growth.total.mean(), 0.012, atol=5e-4)
    assert_allclose(growth, plain.productivity_change(), atol=1e-6)
    assert growth.attrs == {"inputs": ["labor", "area", "npk"], "trend": ["year"]}
    expected = plain.average_elasticities()
    assert_allclose(divided.average_elasticities().loc[expected.index], expected, 1e-4)
    for name in ("area", "labor"):
        with pytest.warns(SFMAWarning, match="before it is divided by area"):
            found = divided.required(name, [7, 8])
        assert_allclose(found, plain.required(name, [7, 8]), 1e-4)


def test_a_target_may_be_for_the_ratio():
    results = pooled(f"np.log(prod / area) ~ {RATIOS}")
    found = results.required("labor", 4, {"area": 2}, divided=True)
    assert_allclose(found, results.required("labor", 8, {"area": 2}, divided=False))
    with pytest.raises(InputError, match="No input divides"):
        pooled(F).required("labor", 8, divided=True)


def test_columns_of_logs_are_named_by_their_exp():
    formula = "I(lnprod - lnarea) ~ I(lnlabor - lnarea) + I(lnnpk - lnarea) + lnarea"
    results = pooled(formula, outcome_scale="log")
    found = results.elasticities(inputs=[f"np.exp(ln{name})" for name in INPUTS])
    assert_allclose(found, pooled(F).elasticities(), 1e-6)


def test_a_numeraire_has_its_elasticity(shared_data):
    ratios = "np.log(output) + np.log(lprice / fprice) + np.log(cprice / fprice)"
    data = shared_data("electricity.csv")
    found = pooled(f"np.log(cost / fprice) ~ {ratios}", data, cost=True).elasticities()
    assert_allclose(found.fprice, 0.767, atol=5e-4)
    assert_allclose(found[["lprice", "cprice", "fprice"]].sum(axis=1), 1)


@pytest.mark.parametrize(
    ("fit", "formula", "message"),
    [
        (pooled, f"{F} + bs(tt, df=3)", "tt may stand for time"),
        (panel, F.replace("(npk)", "(npk / cpi)"), "cpi may be a deflator"),
        (pooled, F.replace("np.log(npk)", "lnnpk"), "lnnpk is left out"),
    ],
)
def test_where_it_cannot_know_it_asks(fit, formula, message):
    results = fit(formula, RICE.assign(tt=RICE.t, cpi=2 + np.sin(RICE.t) / 9))
    with pytest.warns(SFMAWarning, match=f"{message}.* inputs="):
        results.elasticities()
    results.elasticities(inputs=["area", "labor"])


@pytest.mark.parametrize(
    ("own", "kind", "constants"),
    [
        (lambda p: np.log(p / (100 - p)), "logit", {"top": 100}),
        (
            lambda p: np.log(p.clip(0, 60) / (100 - p.clip(0, 60))),
            "logit",
            {"top": 100},
        ),
        (lambda p: np.log10(p), "log", {"rate": np.log(10)}),
        (lambda p: np.sqrt(p), None, {}),
    ],
)
def test_an_own_function_is_judged_by_what_it_computes(own, kind, constants):
    model = SFMA.from_formula(
        "logit(age) ~ np.log(area)", RICE, eval_env={"logit": own}
    )
    scale = model.specification.outcome_scale
    assert scale.kind == kind
    for name, value in constants.items():
        assert_allclose(getattr(scale, name), value)


def test_errors_in_percent_go_through_an_own_logit():
    data = datasets.uhc_simulated.load_pandas().data[::5]
    names = {"logit": lambda p: np.log(p / (100 - p))}
    options = {"formula": "logit(uhc) ~ np.log(phys)", "se": "se", "se_scale": "level"}
    found = pooled(
        data=data.eval("uhc = 100 * uhc\nse = 100 * se"), eval_env=names, **options
    )
    assert_allclose(found.efficiency(), pooled(data=data, **options).efficiency(), 1e-6)


@pytest.mark.parametrize(
    "terms", ["C(big) + edyrs + big:edyrs", "I(big == 1) + edyrs + I(big * edyrs)"]
)
def test_a_dummy_has_one_marginal_effect(terms):
    data = RICE.assign(big=1 * (RICE.area > 2))
    found = pooled(F, data, eta_formula=terms).average_marginal_effects().effect
    expected = pooled(F, data, eta_formula="C(big) * edyrs").average_marginal_effects()
    assert_allclose(found, expected.effect, 1e-5)
    assert_allclose(found.iloc[-1], -0.104, atol=5e-4)


def test_the_inputs_as_the_formula_uses_them():
    terms = "translog(area, npk) + bs_shape(np.log(labor), df=4) + age + I(age**2) + D"
    inputs = SFMA.from_formula(f"prod ~ {terms}", RICE).inputs
    found = input_terms(inputs.designs[PREDICTORS], inputs.columns)
    assert {*found} == {"age", *(f"np.log({name})" for name in INPUTS)}
    assert_allclose(found["np.log(npk)"].values, RICE.lnnpk)


def translog_parts(results, data, names):
    """A translog's elasticities, and its Hessian over the outcome, by hand."""
    b, logs = results.params, np.log(data[names]) - np.log(data[names]).mean()
    second = np.array(
        [
            [
                b[f"log({i})^2/2"]
                if i == j
                else b.get(f"log({i}):log({j})", b.get(f"log({j}):log({i})"))
                for j in names
            ]
            for i in names
        ]
    )
    first = b[[f"log({i})" for i in names]].to_numpy() + logs.to_numpy() @ second
    return first, np.array([second + np.outer(e, e) - np.diag(e) for e in first])


def test_regularity_agrees_with_the_bordered_hessian():
    results = pooled("np.log(prod) ~ translog(area, labor, npk)")
    first, hessians = translog_parts(results, RICE, INPUTS)
    bordered = np.zeros((len(RICE), 4, 4))
    bordered[:, 0, 1:], bordered[:, 1:, 0], bordered[:, 1:, 1:] = first, first, hessians
    bends = (np.linalg.det(bordered[:, :3, :3]) >= 0) & (np.linalg.det(bordered) <= 0)
    found = results.regularity()
    assert 0.5 < bends.mean() < 1
    assert found.curvature.tolist() == bends.tolist()
    assert found.monotone.tolist() == (first >= 0).all(axis=1).tolist()
    assert found.regular.equals(found.monotone & found.curvature)
    new = results.regularity(RICE.assign(npk=RICE.npk.where(RICE.farm > 1)))
    assert new[RICE.farm == 1].isna().all(axis=None)
    assert (new == found)[RICE.farm > 1].all(axis=None)


def test_cost_is_concave_in_its_prices_however_they_are_given():
    data = RICE.eval("cost = area * areap + labor * laborp + npk * npkp")
    prices = ["areap", "laborp", "npkp"]
    formula = "np.log(cost) ~ translog(prod, areap, laborp, npkp)"
    results = pooled(formula, data, cost=True, homogeneous=prices)
    hessians = translog_parts(results, data, ["prod", *prices])[1][:, 1:, 1:]
    bends = np.linalg.eigvalsh(hessians)[:, -1] < 1e-9
    found = results.regularity()
    assert 0 < bends.mean() < 1
    assert found.curvature.tolist() == bends.tolist()
    divided = "np.log(cost / npkp) ~ translog(prod, areap / npkp, laborp / npkp)"
    assert pooled(divided, data, cost=True).regularity().equals(found)
    with pytest.raises(InputError, match="outputs="):
        pooled(formula, data, cost=True).regularity()


@pytest.mark.parametrize(
    "terms", ["bs(np.log(area), df=3)", "np.log(area) + np.log(labor) + bs(year, df=3)"]
)
def test_a_plain_frontier_is_regular(terms):
    assert pooled(f"np.log(prod) ~ {terms}").regularity().all(axis=None)
