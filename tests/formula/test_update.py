"""Changed inputs equal those that are read afresh."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sfmastats import SFMA, datasets
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.formula.update import updated

RICE = datasets.rice.load_pandas().data.sort_values(["farm", "year"])
RICE["gappy"] = RICE.age.where(RICE.farm % 5 > 0)
LAG = "np.log(npk).groupby(farm).shift()"
TERMS = f"bs_shape(own(area), df=4) + {LAG} + outside"
NAMES = {"own": lambda x: np.log(x), "outside": RICE.edyrs.to_numpy() ** 0.5}


def assert_same(found, expected):
    assert found.index.equals(expected.index)
    assert found.rows.dropped == expected.rows.dropped
    for field in ("matrices", "numbers"):
        one, other = getattr(found, field), getattr(expected, field)
        assert one.keys() == other.keys()
        for key in one:
            assert_allclose(one[key], other[key], atol=1e-12)
    assert all(found.designs[k].names == d.names for k, d in expected.designs.items())


def read(formula=f"np.log(prod) ~ {TERMS}", **options):
    return SFMA.from_formula(formula, RICE, eval_env=NAMES, **options)


@pytest.mark.parametrize(
    ("change", "whole"),
    [
        ("~ . + gappy", f"np.log(prod) ~ {TERMS} + gappy"),
        (f". ~ . + I({LAG} ** 2)", f"np.log(prod) ~ {TERMS} + I({LAG} ** 2)"),
        ("np.sqrt(prod) ~ . - outside", f"np.sqrt(prod) ~ {TERMS} - outside"),
        (
            f"~ bs_shape({LAG}) + I(age * .5)",
            f"np.log(prod) ~ bs_shape({LAG}) + I(age * .5)",
        ),
    ],
)
def test_a_loaded_model_takes_a_new_formula(change, whole):
    old = pickle.loads(pickle.dumps(read())).inputs
    assert_same(
        updated(old, {PREDICTORS: change}, {}, "drop", {}, {}), read(whole).inputs
    )


def test_options_and_determinants_come_and_go():
    plain, full = read().inputs, read(weights="year", eta_formula="own(age)").inputs
    sides, numbers = {"eta": "own(age)"}, {"weights": RICE.year.to_numpy()}
    assert_same(updated(plain, sides, {}, "drop", numbers, {}), full)
    assert_same(updated(full, {"eta": None}, {}, "drop", {"weights": None}, {}), plain)
    found = updated(plain, sides, {}, "drop", {}, {})
    assert found.designs[PREDICTORS] is plain.designs[PREDICTORS]


def test_arrays_take_matrices():
    y, x, z = RICE["prod"].where(RICE.year > 1), RICE[["area"]], RICE[["gappy"]]
    old = SFMA(y, x).inputs
    found = updated(old, {"eta": z}, {}, "drop", {"weights": RICE.year}, {})
    assert_same(found, SFMA(y, x, exog_eta=z, weights=RICE.year).inputs)
    with pytest.raises(InputError, match="is missing in rows"):
        updated(old, {"eta": z}, {}, "raise", {}, {})
    with pytest.raises(InputError, match="takes no formula"):
        updated(old, {"eta": "area"}, {}, "drop", {}, {})
