"""What must not change any answer of any results."""

import io
import pkgutil
from functools import cache
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sfmastats
from sfmastats import DEA, SFMA, LatentClassSFMA, PanelSFMA, StoNED
from tests.invariance.answers import Unasked, Walk, differences

pytestmark = pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")

PLAIN = "np.log(y) ~ np.log(x) + np.log(m) + np.log(k) + C(g) + t"
CURVED = "np.log(y) ~ bs_shape(x, df=4, incr, concave) + center(m) + np.log(k)"
PANEL, NOISY = {"entity": "firm", "time": "t"}, {"se": "se", "random_effect": True}
INSTRUMENTED = {"endogenous": ["np.log(k)"], "instruments": "i + z"}
MODELS = {
    "plain": (SFMA, PLAIN, NOISY),
    "determinants": (SFMA, PLAIN, {"eta_formula": "z + C(g)"}),
    "curved": (SFMA, CURVED, {"se": "se"}),
    "cost": (SFMA, PLAIN.replace("(y)", "(c)"), {"cost": True}),
    "meta": (SFMA, PLAIN, {"se": "se", "inefficiency": None}),
    "heavy": (SFMA, PLAIN, {"noise": "t", "noise_df": 5}),
    "smooth": (SFMA, CURVED.replace("df=4", "penalty='auto'"), {}),
    "trimmed": (SFMA, PLAIN, NOISY),
    "averaged": (SFMA, PLAIN, NOISY),
    "endogenous": (SFMA, PLAIN, NOISY | INSTRUMENTED),
    "decay": (PanelSFMA, PLAIN, {"decay": True, **PANEL}),
    "effects": (PanelSFMA, PLAIN, {"effects": "random", **PANEL}),
    "fixed": (PanelSFMA, PLAIN, {"effects": "fixed", **PANEL}),
    "classes": (
        LatentClassSFMA,
        PLAIN.replace("(y)", "(two)"),
        {"entity": "firm", **NOISY},
    ),
    "dea": (DEA, "y ~ x + m", PANEL),
    "stoned": (StoNED, "y ~ x + m", {}),
}
FITS = {
    "cost": {"cov_type": "HC0"},
    "smooth": {"cov_type": "cluster", "cov_kwds": {"groups": "village"}},
    "trimmed": {"trim": 0.02},
    "classes": {"starts": 4},
}
LIKELIHOOD = [name for name in MODELS if MODELS[name][0] not in (DEA, StoNED)]
LINEAR = [name for name in LIKELIHOOD if "bs_shape" not in MODELS[name][1]]
#: The models of the quick run, and those that are also asked for refits and plots.
QUICK, DEAR = ("decay", "dea"), ("plain", "meta", "dea", "stoned")

SIMULATED = {"draws bootstrap": "One seed gives other draws in other coefficients."}
COEFFICIENTS = {
    "params bse tvalues pvalues conf_int *cov_params wald_test_terms equality_test "
    "first_stage class_table summary": "These are of the coefficients, which differ.",
    **SIMULATED,
}
RESAMPLED = {"bootstrap": "With weights, one seed draws other rows."}
ECHOED = {"trimmed_report.[twxm]": "These are the data's own columns."}
#: For each rule, the answers that rightly break it, and why.
EXEMPT = {
    "weights": {
        "efficiency_frame.rank*": "A rank is among the rows as they were given.",
        "check.table.statistic.spread check.table.pvalue.spread": (
            "A spline rival that has no maximum stops where its steps end."
        ),
        "check.*rows": "These count the rows that were tested.",
        "check.table.*.independence check.findings check.*as_text check.to_frame "
        "summary": "Copies of a row run together, and a note says so.",
        **RESAMPLED,
    },
    "zero": RESAMPLED | ECHOED,
    "reordered": {
        "wald_test_terms.pvalues wald_test_terms.statistic equality_test.pvalues "
        "equality_test.statistic": "These are in the order of the terms.",
        **SIMULATED,
    },
    "recoded": {
        "entity_effects": "A fixed effect holds the intercept.",
        **COEFFICIENTS,
        **ECHOED,
    },
    "divided": {
        "predict fittedvalues get_prediction slope plot_frontier plot_surface "
        "trimmed_report.frontier as_text to_frame": "These are of the left side.",
        "check": "Its tests go along the inputs as they are written.",
        **COEFFICIENTS,
    },
    "new": {"plot_forest": "There, new rows are further diamonds."},
    "twin": {
        "summary": "Only the half-normal by name gets its sigma and lambda.",
        "bootstrap": "Refits with almost no noise stop where quadrature lets them.",
    },
    "saved": {},
}


@cache
def sample():
    rng = np.random.default_rng(0)
    firm, t = np.divmod(np.arange(120), 4)
    x, m, k = rng.uniform(1, 4, (3, 120))
    data = pd.DataFrame({"x": x, "m": m, "k": k, "t": t, "z": rng.normal(size=120)})
    data["se"], data["g"] = rng.uniform(0.03, 0.06, 120), rng.choice(list("abc"), 120)
    line = 0.4 * np.log(x) + 0.3 * np.log(m) + 0.2 * np.log(k) + 0.02 * t
    line += rng.normal(0, np.hypot(data.se, 0.06))
    short = abs(rng.normal(0, 0.2, 30))[firm] + abs(rng.normal(0, 0.25, 120))
    data["y"], data["c"] = np.exp(line - short), np.exp(line + short)
    # Weights go with an input, so that ignoring them shows.
    data["w"] = 1 + 3 * (data.m.groupby(firm).transform("mean") > 2.6)
    data["firm"] = [f"e{each}" for each in firm]
    data["village"], data["region"] = firm, firm // 3
    data["i"], data["two"] = (
        k + rng.normal(size=120),
        data.y * x ** (firm % 3 == 0) * np.exp(2 * (firm % 3 == 0)),
    )
    return data.set_axis([f"r{row}" for row in range(120)])


def fit(name, data=None, formula=None, **more):
    model, usual, options = MODELS[name]
    data = sample() if data is None else data
    results = model.from_formula(formula or usual, data, **options | more)
    results = results.fit(**FITS.get(name, {}))
    if name == "averaged":
        return results.robustness(
            {"other": {"inefficiency": "exponential"}}, progress=False
        )
    return results


def cases(names):
    slow = [(n, n in DEAR) for n in names if n in DEAR or n not in QUICK]
    return pytest.mark.parametrize(
        ("name", "dear"),
        [(name, False) for name in names if name in QUICK]
        + [pytest.param(*each, marks=pytest.mark.slow) for each in slow],
    )


@cache
def fitted(name):
    return fit(name)


@cache
def usual(name, dear):
    return Walk(fitted(name), dear=dear)


def saved(name, remove_data):
    fitted(name).save(file := io.BytesIO(), remove_data=remove_data)
    return sfmastats.load(io.BytesIO(file.getvalue()))


def assert_same(rule, one, other, dear, tolerance=1e-4, **options):
    skip = EXEMPT[rule]
    one = one if isinstance(one, Walk) else Walk(one, dear=dear, skip=skip)
    other = Walk(other, dear=dear, skip=skip, **options)
    assert len(other.answers) > 1
    # Results without their rows are given the whole `fit`, and may refuse to answer.
    found = differences(one, other, tolerance, "fit" in options)
    if found:
        pytest.fail("\n".join(f"{path}: {why}" for path, why in found.items()))


# Trimming keeps or drops a row with all of its weight.
@cases([name for name in LIKELIHOOD if name != "trimmed"])
def test_a_weight_is_that_many_rows(name, dear):
    data = sample()
    repeated = data.loc[data.index.repeat(data.w)]
    copy = repeated.groupby(level=0).cumcount()
    repeated["firm"] += np.where(copy > 0, "+" + copy.astype(str), "")
    assert_same("weights", fit(name, repeated), fit(name, weights="w"), dear)


@cases(LIKELIHOOD)
def test_a_weight_of_zero_is_a_dropped_row(name, dear):
    data = sample()
    is_out = data.firm.isin(["e3", "e17"])
    wild = data.assign(w=1 - is_out, x=data.x.mask(is_out, 9), m=data.m.mask(is_out, 7))
    assert_same("zero", fit(name, data[~is_out]), fit(name, wild, weights="w"), dear)


@cases(LINEAR)
def test_the_order_of_terms_changes_nothing(name, dear):
    left = MODELS[name][1].split("~")[0]
    formula = f"{left} ~ t + C(g) + np.log(x) + np.log(k) + np.log(m)"
    assert_same("reordered", usual(name, dear), fit(name, formula=formula), dear)


@cases(LINEAR)
def test_other_base_levels_and_codes_change_nothing(name, dear):
    formula = MODELS[name][1].replace("C(g)", "C(g, Treatment('c'))")
    data = sample().assign(t=1990 + sample().t)
    assert_same("recoded", usual(name, dear), fit(name, data, formula), dear)


@cases(LINEAR)
def test_dividing_through_changes_nothing(name, dear):
    formula = MODELS[name][1].replace(") ~ np.log(x)", " / m) ~ np.log(x / m)")
    assert_same("divided", usual(name, dear), fit(name, formula=formula), dear)


@cases(["cost"])
def test_homogeneous_is_the_model_in_ratios(name, dear):
    whole = fit(
        name, formula="np.log(c) ~ translog(x, m) + np.log(k)", homogeneous=["x", "m"]
    )
    ratios = fit(name, formula="np.log(c / m) ~ translog(x / m) + np.log(k)")
    assert_same("divided", whole, ratios, dear)


@cases(list(MODELS))
def test_the_fitted_rows_may_be_passed_as_new(name, dear):
    rows = sample().sample(frac=1, random_state=0)
    for results, options in (
        (fitted(name), {}),
        (saved(name, True), {"fit": fitted(name)}),
    ):
        assert_same("new", usual(name, dear), results, dear, 1e-6, rows=rows, **options)


@cases(["plain", "curved", "decay"])
def test_a_named_law_is_its_twin_in_scipy(name, dear):
    twin = fit(name, inefficiency=stats.halfnorm())
    assert_same("twin", usual(name, dear), twin, dear, 1e-3)


@cases(list(MODELS))
def test_saving_changes_nothing(name, dear):
    assert_same("saved", usual(name, dear), saved(name, False), dear, 0)
    assert_same(
        "saved", usual(name, dear), saved(name, True), dear, 0, fit=fitted(name)
    )


@pytest.mark.slow
def test_every_class_and_method_is_asked():
    modules = pkgutil.walk_packages(sfmastats.__path__, "sfmastats.")
    classes = {
        kind
        for module in modules
        for name, kind in vars(import_module(module.name)).items()
        if name.endswith("Results") and kind.__module__ == module.name
        if not kind.__subclasses__()
    }
    walks = [usual(name, name in DEAR) for name in MODELS]
    asked = {kind for walk in walks for kind in walk.classes}
    assert classes <= asked, "Add a model to MODELS that gives these."
    answers = (each for walk in walks for each in walk.answers.values())
    assert not {each for each in answers if isinstance(each, Unasked)}
