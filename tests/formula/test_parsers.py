"""The two parsers of our own: bare flags, and constraints."""

import ast
import string

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sfmastats.exceptions import InputError
from sfmastats.formula.imposed.constraint_parser import parse_constraints
from sfmastats.formula.inputs import PREDICTORS, read_formula
from sfmastats.formula.terms.flags import rewrite_flags, set_df

SPACE = st.sampled_from(["", " ", "\n", "\r\n", "\t", " \n  "])
DATA = {
    name: np.linspace(1, 9, 20) ** (1 + i / 9)
    for i, name in enumerate(
        [
            "y",
            "x",
            "incr",
            "größe",
            "医生",
            "µ",
            "a, incr)",
            "bs_shape(x, decr)",
            "it's",
        ]
    )
}
VARIABLES = st.recursive(
    st.sampled_from(["x", "incr", "größe", "医生", "µ"])
    | st.sampled_from([f"Q({name!r})" for name in DATA]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["np.sqrt({})", "({})", "np.add({}, incr)", "[{}, 0][0]"]),
        inner,
    ),
    max_leaves=3,
)
SHAPES = st.tuples(
    st.sampled_from([None, "incr", "decr"]),
    st.sampled_from([None, "concave", "convex"]),
).map(lambda flags: tuple(filter(None, flags)))
KEYWORDS = ["df = 5", "degree=max(1, 2)", "linear_tails='left'"]


@settings(max_examples=50)
@given(VARIABLES, SHAPES, st.sets(st.sampled_from(KEYWORDS)), SPACE, st.data())
def test_flags_may_stand_anywhere_after_x(x, shape, keywords, space, draw):
    keywords = sorted(keywords)
    arguments = [x, *draw.draw(st.permutations([*shape, *keywords]))]
    bare = f"bs_shape({space}{f'{space},{space}'.join(arguments)}{space})"
    python = f"bs_shape({', '.join([x, *keywords])}, shape={shape})"
    ours, expected = (
        read_formula({PREDICTORS: f"y ~{space}{call}"}, DATA, {})
        for call in (bare, python)
    )
    assert ours.designs[PREDICTORS].factors[0].shape == shape
    assert_allclose(ours.matrices[PREDICTORS], expected.matrices[PREDICTORS], rtol=0)


PIECES = [*"()[]{},'\"\\ \n~+:=*-#", "incr", "convex", "x", "y", "df", "3", "é", "Q"]


@given(
    st.text(string.printable + "éß医") | st.lists(st.sampled_from(PIECES)).map("".join)
)
def test_text_without_bs_shape_is_unchanged(text):
    assert rewrite_flags(text) == set_df(text, 4) == text


@pytest.mark.parametrize(
    "code",
    [
        "Q('bs_shape(x, incr)')",
        'f("""bs_shape(x, incr)""", incr)',
        r"f('it\'s bs_shape(x, incr)')",
        "my_bs_shape(x, incr)",
        "ébs_shape(x, incr)",
        "bs_shape(f(x, incr), knots=[incr, decr])",
    ],
)
def test_what_only_looks_like_a_flag_is_unchanged(code):
    assert rewrite_flags(code) == code


def test_each_of_nested_calls_keeps_its_own_flags():
    found = rewrite_flags("bs_shape(f(bs_shape(x, decr)), df=4, convex,)")
    expected = "bs_shape(f(bs_shape(x, shape=('decr',))), df=4, shape=('convex',))"
    assert ast.dump(ast.parse(found)) == ast.dump(ast.parse(expected))


@given(
    st.sampled_from(["{}", "y ~ {}", "y ~ bs_shape({})", "y ~ bs_shape(x, {})"]),
    st.lists(st.sampled_from([*PIECES, "bs_shape("]), max_size=7).map("".join),
)
def test_any_formula_is_read_or_refused(frame, text):
    try:
        inputs = read_formula({PREDICTORS: frame.format(text)}, DATA, {})
    except InputError:
        return
    assert np.isfinite(inputs.matrices[PREDICTORS]).all()


NAMES = [
    "Intercept",
    "x",
    "x1",
    "x11",
    "x:x1",
    "e5",
    "np.log(x)",
    "I(x >= 2)[T.True]",
    "C(g)[T.a, b = c]",
    "bs_shape(x, df=7, incr)[1]",
    "Q('per - head')",
    "größe",
    "医生",
]
NUMBERS = st.sampled_from(["2", "0.5", ".25", "3.", "1e5", "1.5E-3"])
TERMS = st.tuples(
    st.sampled_from("+-"),
    NUMBERS,
    st.sampled_from(["{0}{2}*{2}{1}", "{1}*{0}", "({2}{1}{2})*({0})", "{1}/(1/{0})"]),
    st.sampled_from(NAMES),
)
CONSTRAINTS = st.tuples(
    st.lists(TERMS, min_size=1, max_size=4, unique_by=lambda term: term[-1]),
    st.sampled_from(["=", "==", ">=", "<="]),
    NUMBERS,
)


@given(st.lists(CONSTRAINTS, min_size=1, max_size=3), SPACE)
def test_constraints_are_read_as_written(constraints, space):
    texts = [
        space.join(s + form.format(n, name, space) for s, n, form, name in terms)
        + space.join(["", relation, bound])
        for terms, relation, bound in constraints
    ]
    found = parse_constraints(f",{space}".join(texts), NAMES)
    for constraint, (terms, relation, bound) in zip(found, constraints, strict=True):
        flip = -1 if relation == "<=" else 1
        weights = {name: float(sign + number) for sign, number, _, name in terms}
        assert_allclose(constraint.row, [flip * weights.get(n, 0) for n in NAMES])
        assert constraint.bound == flip * float(bound)
        assert constraint.is_equality == (relation in ("=", "=="))


@given(st.lists(st.sampled_from([*NAMES[:4], *"+-*/(),=<> \n.01é²", ">=", "1e999"])))
def test_any_constraint_is_read_or_refused(pieces):
    try:
        found = parse_constraints("".join(pieces), NAMES)
    except InputError:
        return
    assert all(c.row.any() and np.isfinite([*c.row, c.bound]).all() for c in found)


def test_a_chain_gives_two_bounds():
    low, high = parse_constraints("0 <= x <= 2", ["x"])
    assert (low.row[0], low.bound, high.row[0], high.bound) == (1, 0, -1, -2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * x1 = 1", "not linear"),
        ("x / 0 = 1", "not linear"),
        ("x > 0", ">= or <="),
        ("x >= 0,5", ">= or <="),
        ("x >= 0\nx1 >= 0", "commas"),
        ("x >= 0\n-x1 >= 0", "add a comma"),
        ("intercept = 0", "Did you mean 'Intercept'"),
        ("x - x = 1", "no finite condition"),
        ("(x = 1", "not closed"),
    ],
)
def test_bad_constraints_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        parse_constraints(text, NAMES)


def test_a_column_named_like_a_number_is_not_taken_for_one():
    with pytest.raises(InputError, match="both a number and the name"):
        parse_constraints("const >= 0", ["const", "0", "1"])
