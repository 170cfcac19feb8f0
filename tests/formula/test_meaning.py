"""Formulas that don't mean what they seem to say, and those that do."""

import functools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import sfmastats
from sfmastats import DEA, SFMA, PanelSFMA, StoNED
from sfmastats.exceptions import InputError, SFMAWarning
from sfmastats.formula.inputs import PREDICTORS, read_formula
from sfmastats.formula.parse import parse

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(1, 3, (60, 4)), columns=list("yabc")).assign(
    i=RNG.integers(1, 9, 60),
    j=RNG.integers(1, 9, 60),
    d=RNG.integers(0, 2, 60),
    g=RNG.choice(list("uvw"), 60),
    firm=np.arange(60) // 4,
    year=np.arange(60) % 4,
    p=RNG.random(60) < 0.5,
    q=RNG.random(60) < 0.5,
)
MODELS = {
    "sfma": lambda terms: SFMA.from_formula(f"y ~ {terms}", DATA),
    "panel": lambda terms: PanelSFMA.from_formula(f"y ~ {terms}", DATA, entity="firm"),
    "dea": lambda terms: DEA.from_formula(f"y ~ {terms}", DATA),
    "stoned": lambda terms: StoNED.from_formula(f"y ~ {terms}", DATA),
    "eta": lambda terms: SFMA.from_formula("y ~ c", DATA, eta_formula=terms),
    "gamma": lambda terms: SFMA.from_formula("y ~ c", DATA, gamma_formula=f"~ {terms}"),
}
every_model = pytest.mark.parametrize("make", MODELS.values(), ids=list(MODELS))


def read(formula, data=DATA, **names):
    return read_formula({PREDICTORS: formula}, data, names)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ np.log(a) + np.log(a)**2", "I(np.log(a)**2)"),
        ("y ~ b + (a)**3", "I((a)**3)"),
        ("y ~ (a*b)**2", "I((a*b)**2)"),
        ("y ~ (a - 1)**2", "I((a - 1)**2)"),
        ("y**2 ~ a", "I(y**2)"),
        ("y ~ a:a", "I(a**2)"),
        ("y ~ a*a", "I(a**2)"),
        ("y ~ a:b:a", "I(a**2)"),
        ("y ~ (a + b)*(a + b)", "I(a**2)"),
        ("np.log(y) - np.log(a) ~ b", "I(np.log(y) - np.log(a))"),
        ("y - 1 ~ a", "I(y - 1)"),
        ("y ~ a - b", "I(a - b)"),
        ("y ~ c + (a - b)", "I(a - b)"),
        ("y ~ a*b - a:c", "ignored for a:c"),
        ("y ~ a + -1", "end the formula with - 1"),
        ("y ~ a + (b - 1)", "end the formula with - 1"),
        ("y ~ a + (0 + b)", "end the formula with - 1"),
        ("y ~ a/b", "I(a/b)"),
        ("y ~ c + np.log(a)/(b + i)", "I(np.log(a)/(b + i))"),
        ("y ~ a + (p | q)", "logical or"),
        ("y ~ i & j", "bitwise and"),
        ("y ~ I(~d):a", "1 - d"),
        ("y ~ I(p + (a > 2))", "To count"),
    ],
)
def test_a_doubtful_formula_warns_and_keeps_patsys_meaning(formula, advice):
    with pytest.warns(SFMAWarning, match=re.escape(advice)):
        inputs = read(formula)
    assert_allclose(inputs.matrices[PREDICTORS], patsy.dmatrices(formula, DATA)[1])


@every_model
@pytest.mark.parametrize("terms", ["a + b**2", "a:a", "a - b", "a + -1", "a/b"])
def test_every_model_and_formula_warns_at_the_callers_line(make, terms):
    with pytest.warns(SFMAWarning, match=r"I\(") as caught:
        make(terms)
    assert caught[0].filename == __file__


@every_model
@pytest.mark.parametrize(
    "terms",
    [
        "i | j",
        "a + i | j + b",
        "a + (1 | firm)",
        "a + (1 + i | firm)",
        "a + (0 + i || firm)",
        "(a + b) | d",
        "a | b",
        "a + d | -1 + b",
        "a + (1 | g)",
        "a + (1 | firm/year)",
    ],
)
def test_a_bar_points_to_eta_formula_and_panels(make, terms):
    with pytest.raises(InputError, match=r"eta_formula.*panel"):
        make(terms)


@pytest.mark.parametrize("model", [SFMA, DEA, StoNED])
@pytest.mark.parametrize("left", ["y/a", "y*a", "(y + c)/a", "1 - y", "y + 1"])
def test_arithmetic_on_the_left_is_refused(model, left):
    with pytest.raises(InputError, match=re.escape(f"I({left})")):
        model.from_formula(f"{left} ~ b", DATA)


@pytest.mark.parametrize("formula", ["y ~ a/100", "y ~ a**0.5", "-y ~ a", "y ~ 2*a"])
def test_arithmetic_that_patsy_refuses_gets_the_cure(formula):
    with pytest.raises(InputError, match=r"I\(\)"):
        read(formula)


def test_options_written_as_in_r():
    for options, message in [
        ({"weights": "i | j"}, "bitwise or"),
        ({"se": "~i"}, "Drop the ~"),
        ({"time": "~year"}, "Drop the ~"),
    ]:
        with pytest.raises(InputError, match=message):
            PanelSFMA.from_formula("y ~ a", DATA, entity="firm", **options)
    with pytest.warns(SFMAWarning, match="merges"):
        PanelSFMA.from_formula("y ~ a", DATA, entity="firm + d")


@pytest.mark.parametrize("value", [1.5, "text", np.arange(60.0), DATA, None])
def test_the_callers_variables_do_not_hide_functions(value):
    formula = "y ~ C(g, Sum) + I(a * 2) + Q('b') + center(np.log(c)) + logit(1 / a)"
    names = dict.fromkeys(["C", "I", "Q", "Sum", "center", "np", "logit"], value)
    expected = read(formula).matrices[PREDICTORS]
    assert_allclose(read(formula, **names).matrices[PREDICTORS], expected)


def test_a_clash_that_cannot_be_settled_is_named():
    with pytest.raises(InputError, match="Your own C hides"):
        read("y ~ C(g)", C=lambda: 0)
    with pytest.raises(InputError, match="variable 'I' hides"):
        read("y ~ I(a * I)", I=2.0)
    read("logit(1 / y) ~ a", logit=smf.logit)
    assert_allclose(
        read("y ~ 0 + I(a * C)", C=2).matrices[PREDICTORS][:, 0], 2 * DATA.a
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ (a + b)**2",
        "y ~ (a + b + c)**2 - b:a",
        "y ~ a*b*g - a:b:g",
        "y ~ a + I(a**2) + a:I(a**2) + I(a - b) + I(a / b)",
        "y ~ -1 + a",
        "y ~ 0 + a",
        "y ~ a + 0",
        "y ~ (a + b) - 1",
        "y ~ (a - 1)",
        "y ~ a - 1 + 1",
        "y ~ g/a + C(i)/b + d/c",
        "y ~ a/g",
        "y ~ I(p | q) + I((a > 2) | (b > 2)) + I(i | j)",
        "y ~ g.str.contains('u|v')",
        "y ~ I(~p) + I(p & q) + I(1 * p + q) + I(i + j)",
        "y + c ~ a",
        "I(y / a) ~ b",
    ],
)
def test_ordinary_formulas_raise_no_alarm(formula):
    assert_allclose(
        read(formula).matrices[PREDICTORS], patsy.dmatrices(formula, DATA)[1]
    )


@pytest.mark.filterwarnings("error")
def test_ordinary_options_raise_no_alarm():
    SFMA.from_formula("y ~ a", DATA, se="np.sqrt(b) / i", weights="p | q")
    SFMA.from_formula("y ~ a", DATA, se="b**2 - 1 / c", weights="~p")
    PanelSFMA.from_formula("y ~ a", DATA, entity="2 * firm + d", time="year + 1")


@pytest.mark.filterwarnings("error")
def test_no_formula_of_the_manual_or_the_references_raises_an_alarm():
    root = Path(__file__).parents[2]
    files = [
        *root.glob("docs/**/*.rst"),
        *root.glob("docs/**/*.py"),
        root / "README.rst",
    ]
    files += [*root.glob("tests/reference/*"), *root.parent.glob("shared/reference/*")]
    written = re.compile(r'(?:formula\(\s*|formula = |"formula": )"([^"{]+ ~ [^"{]+)"')
    formulas = {f for path in files for f in written.findall(path.read_text("utf-8"))}
    assert len(formulas) > 20
    for formula in formulas:
        parse("the formula", formula)


@pytest.mark.filterwarnings("error")
def test_no_model_of_the_references_raises_an_alarm(shared_data):
    read_file = functools.cache(shared_data)
    root = Path(__file__).parents[2]
    names = ("r", "sfma", "exact")
    files = [root.parent / f"shared/reference/{name}.json" for name in names]
    files = [*filter(Path.exists, files), *root.glob("tests/reference/r.json")]
    contents = [json.loads(path.read_text()) for path in files]
    lists = [each["cases"] if isinstance(each, dict) else each for each in contents]
    cases = {case["id"]: case for each in lists for case in each}
    for case in cases.values():
        data, options = read_file(case["data"]), case.get("options", {})
        if "drop_rows_where" in case:
            data = data[~data.eval(case["drop_rows_where"])]
        if isinstance(options.get("inefficiency"), dict):  # a law of scipy's
            options = {**options, "inefficiency": "half-normal"}
        model = getattr(sfmastats, case.get("model", "SFMA"))
        assert len(model.from_formula(case["formula"], data, **options).endog)
