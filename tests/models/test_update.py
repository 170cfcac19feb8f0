"""`update` gives the model that `from_formula` would."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sfmastats
from sfmastats import SFMA, PanelSFMA, datasets
from sfmastats.exceptions import DataWarning, InputError

RICE = datasets.rice.load_pandas().data.assign(s=0.1, w=lambda d: 1 + d.farm % 3)
F = "np.log(prod) ~ np.log(area) + np.log(labor)"
SPLINE = "np.log(prod) ~ bs_shape(np.log(area), df=4, incr)"


def assert_same(one, other):
    assert type(one) is type(other)
    one, other = one.fit(), other.fit()
    assert list(one.params.index) == list(other.params.index)
    assert_allclose(one.params, other.params, rtol=1e-9, atol=1e-12)


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
@pytest.mark.parametrize(
    ("before", "change"),
    [
        ({}, {"formula": SPLINE, "weights": "w"}),
        ({}, {"se": "s"}),
        ({"se": "s"}, {"se": None}),
        ({"se": "s"}, {"inefficiency": None}),
        ({"se": "s"}, {"gamma_formula": "edyrs"}),
        ({"random_effect": True}, {"se": "s"}),
        ({"eta_formula": "edyrs"}, {"eta_formula": None, "cost": True}),
        ({"inefficiency": stats.gamma(2)}, {"constraints": "np.log(area) = 0.5"}),
        ({"priors": {"Intercept": (0, 1)}, "frontier_bounds": (None, 9)}, {"se": 0.2}),
        ({"se": "s", "se_scale": "level"}, {"formula": "np.log10(prod) ~ area"}),
        ({"entity": "farm"}, {"time": "year", "decay": True}),
        ({"entity": "farm", "effects": "random"}, {"effects": "fixed"}),
        ({"entity": "farm", "effects": "fixed"}, {"formula": SPLINE}),
    ],
)
def test_it_is_the_model_written_afresh(before, change):
    kind = PanelSFMA if "entity" in before else SFMA
    model = kind.from_formula(F, RICE, **before)
    names = list(model.data.param_names)
    assert_same(
        model.update(**change),
        kind.from_formula(data=RICE, **{"formula": F, **before, **change}),
    )
    assert model.data.param_names == names


def test_a_loaded_fit_keeps_the_callers_names_and_takes_new_ones():
    def root(x):
        return np.sqrt(x)

    file = io.BytesIO()
    SFMA.from_formula("np.log(prod) ~ root(area)", RICE).fit().save(file)
    file.seek(0)
    extra = np.log(RICE.npk)  # noqa: F841
    model = sfmastats.load(file).model.update(". ~ . + extra", eta_formula="root(age)")
    formula = "np.log(prod) ~ root(area) + extra"
    assert_same(model, SFMA.from_formula(formula, RICE, eta_formula="root(age)"))


def test_a_model_of_arrays_takes_arrays():
    y, x = np.log(RICE["prod"]), np.log(RICE[["area"]]).assign(one=1.0)
    z = RICE[["edyrs"]].assign(one=1.0)
    assert_same(SFMA(y, x).update(exog_eta=z), SFMA(y, x, exog_eta=z))
    with pytest.raises(InputError, match="needs from_formula"):
        SFMA(y, x).update(eta_formula="edyrs")


def test_bad_changes_are_named():
    model = SFMA.from_formula(F, RICE)
    with pytest.raises(InputError, match="inefficiency"):
        model.update(ineficiency="exponential")
    with pytest.raises(InputError, match="has no mu"):
        model.update(mu_formula="edyrs")
    res = model.fit()
    res.remove_data()
    with pytest.raises(InputError, match="remove_data"):
        res.model.update(cost=True)


def test_select_df_passes_over_a_fit_without_a_maximum_and_keeps_all(monkeypatch):
    model, fit = SFMA.from_formula(SPLINE, RICE), SFMA.fit
    best = model.select_df([3, 4, 9]).df

    def stalled(self, **options):
        res = fit(self, **options)
        res.converged = f"df={best}" not in self.formula
        return res

    monkeypatch.setattr(SFMA, "fit", stalled)
    with pytest.warns(DataWarning, match=f"df={best} has a lower BIC"):
        chosen = model.select_df([3, 4, 9])
    assert chosen.df != best
    assert list(chosen.fits) == [3, 4, 9]


def test_an_endless_range_of_dfs_is_refused_at_once():
    with pytest.raises(InputError, match="the limit is 500"):
        SFMA.from_formula(SPLINE, RICE).select_df(range(3, 10**9))


def test_without_inefficiency_cost_changes_no_estimate():
    model = SFMA.from_formula(F, RICE, inefficiency=None)
    assert_same(model, model.update(cost=True))
