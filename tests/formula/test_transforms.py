"""`translog` and `logit`, and slopes through any terms."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import PREDICTORS, read_formula
from sfmastats.formula.terms.transforms import translog


@pytest.fixture(scope="module")
def firms():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.exp(rng.normal(size=(120, 4)) * [2, 1, 1, 1]))
    frame = frame.set_axis(list("abcd"), axis=1).set_axis(range(500, 620))
    noise = rng.normal(0, 0.1, 120) - np.abs(rng.normal(0, 0.3, 120))
    return frame.assign(
        y=frame.a**0.3 * frame.b**0.6 * np.exp(noise),
        g=rng.choice(list("uv"), 120),
        share=rng.uniform(0.1, 0.9, 120),
        **{"per head": frame.d},
    )


def read(terms, frame):
    return read_formula({PREDICTORS: f"y ~ {terms}"}, frame, {})


def test_translog_is_centred_logs_half_squares_and_products(firms):
    inputs = read("0 + translog(a, b / c)", firms)
    p, q = (np.log(x) - np.log(x).mean() for x in (firms.a, firms.b / firms.c))
    expected = np.c_[p, q, p**2 / 2, q**2 / 2, p * q]
    assert_allclose(inputs.matrices[PREDICTORS], expected, atol=1e-12)
    assert inputs.designs[PREDICTORS].names == (
        "log(a)",
        "log(b / c)",
        "log(a)^2/2",
        "log(b / c)^2/2",
        "log(a):log(b / c)",
    )
    assert_allclose(
        patsy.dmatrix("0 + translog(a, b / c)", firms), expected, atol=1e-12
    )
    assert translog(firms.a, firms.b).columns[-1] == "log(a):log(b)"


def test_translog_names_serve_in_constraints_tests_and_saved_fits(firms):
    rules = "log(a)^2/2 = 0, log(b)^2/2 = 0, log(a):log(b) = 0"
    formula = "np.log(y) ~ translog(a, b)"
    held = SFMA.from_formula(formula, firms, constraints=rules).fit()
    plain = SFMA.from_formula("np.log(y) ~ np.log(a) + np.log(b)", firms).fit()
    assert_allclose(held.llf, plain.llf, atol=1e-7)
    free = SFMA.from_formula(formula, firms).fit()
    assert free.wald_test(rules, scalar=True).df_denom == 3
    loaded = pickle.loads(pickle.dumps(free))
    assert_allclose(loaded.predict(firms.iloc[3:4]), free.fittedvalues.iloc[3:4])


def test_translog_counts_a_weight_as_that_many_rows(firms):
    counts, formula = np.arange(120) % 4, "np.log(y) ~ translog(a, b)"
    weighted = SFMA.from_formula(formula, firms, weights=counts).fit()
    repeated = SFMA.from_formula(formula, firms.loc[firms.index.repeat(counts)]).fit()
    assert_allclose(weighted.params, repeated.params, rtol=1e-5)


def test_translog_of_spanish_dairy_farms(shared_data):
    farms, inputs = shared_data("dairyspain.csv"), ["cows", "land", "labor", "feed"]
    res = SFMA.from_formula(
        f"np.log(milk) ~ translog({', '.join(inputs)})", farms
    ).fit()
    logs = [f"np.log({name})" for name in inputs]
    simple = SFMA.from_formula(f"np.log(milk) ~ {' + '.join(logs)}", farms).fit()
    assert round(2 * (res.llf - simple.llf), 1) == 62.6
    assert round(sum(map(res.slope, logs)).mean(), 3) == 1.096
    total = res.t_test(" + ".join(f"log({name})" for name in inputs))
    assert round(total.sd.item(), 3) == 0.012


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("translog(a, b * (share != share.max()))", "is zero or negative in row 5|6"),
        ("translog(a, np.log(b))", r"np.log\(b\) is zero or negative in rows 50"),
        ("translog()", "one or more levels"),
        ("translog(a, center=False)", "no options"),
        ("translog(a, g)", "real numbers"),
        ("translog(a, b) + translog(a, c)", r"log\(a\) stands twice"),
        ("logit(share / share.max())", "strictly between 0 and 1"),
        ("logit(100 * share)", r"100 \* share is 0, 1 or outside in rows 500.*percent"),
    ],
)
def test_values_outside_a_transform_are_named(firms, terms, message):
    with pytest.raises(InputError, match=message):
        read(terms, firms)


def test_logit_is_in_scope(firms):
    found = read("0 + logit(share)", firms).matrices[PREDICTORS][:, 0]
    assert_allclose(found, np.log(firms.share / (1 - firms.share)))


@pytest.mark.parametrize(
    "terms",
    [
        "np.log(a / b) + np.log(c / b)",
        "center(np.log(a)) * standardize(np.log10(b)) + I(center(np.log(a)) ** 2 / 2)",
        "translog(a / b, c, Q('per head')) * C(g)",
        "bs(np.log(a / b), df=5) + cr(np.log(b), df=4):c",
        "te(cr(np.log(a), df=3), bs(np.log(b), df=4))",
        "bs_shape(np.log(a * b), df=5) + np.sqrt(a):np.arctan(b)",
        "I(np.log(a) - np.log(a).mean()) + I(-(b**a.clip(0, 2))) + logit(1 / (1 + a))",
        "np.where(a > 1, np.log(a), 0) + np.maximum(np.log(b), 0.1) + I(a * (b > 1))",
    ],
)
@pytest.mark.parametrize("name", ["a", "b"])
def test_slopes_in_a_log_go_through_any_terms(firms, terms, name):
    inputs = read(terms, firms)
    design = inputs.designs[PREDICTORS]
    found = design.derivative(inputs.columns, inputs.index, f"np.log({name})")
    ends = firms.assign(ratio=firms.a / firms.b)[["a", "b", "ratio"]]
    inner = ((ends > ends.min()) & (ends < ends.max())).all(axis=1)
    up, down = (
        design.on_new(firms[inner].assign(**{name: firms[name] * np.exp(step)}))[0]
        for step in (1e-6, -1e-6)
    )
    assert_allclose(found[inner], (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "term", "expected"),
    [
        ("np.log(a / b) + np.log(b / c) + np.log(c / d)", "np.log(b/c)", [0, 1, 0]),
        ("center(np.log(a / b)) + np.log(b)", "center(np.log(a / b))", [1, 0]),
        ("center(np.log(a / b)) + np.log(b)", "np.log(a / b)", [1, 0]),
        ("I(3 * standardize(np.log(a))) + b", "standardize(np.log(a))", [3, 0]),
        ("I(np.log(a) - np.log(b)) + c", "I(np.log(a) - np.log(b))", [1, 0]),
        ("np.log(Q('per head') / b) + c", "np.log(Q('per head'))", [1, 0]),
    ],
)
def test_slopes_in_a_term_hold_the_rest_still(firms, terms, term, expected):
    design = read(f"0 + {terms}", firms).designs[PREDICTORS]
    found, _ = design.on_new(firms[:3], lambda c, i: design.derivative(c, i, term))
    assert_allclose(found, np.tile(expected, (3, 1)), atol=1e-9)


def test_a_slope_in_a_ratio_of_translog(firms):
    inputs = read("translog(a / c, b / c)", firms)
    in_ratio, in_level = (
        inputs.designs[PREDICTORS].derivative(inputs.columns, inputs.index, term)
        for term in ("log(a / c)", "np.log(a)")
    )
    assert_allclose(in_ratio, in_level, atol=1e-12)


@pytest.mark.parametrize(
    "terms", ["np.log(a) + np.log(b)", "np.log(a / b) + I((np.log(a) - np.log(b))**2)"]
)
def test_an_ambiguous_slope_is_refused(firms, terms):
    inputs = read(terms, firms)
    with pytest.raises(InputError, match="no one slope"):
        inputs.designs[PREDICTORS].derivative(inputs.columns, inputs.index, "log(a/b)")
