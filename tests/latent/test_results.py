"""What a latent-class fit answers, shows and saves, and what it refuses."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sfmastats
from sfmastats import SFMA, LatentClassSFMA, compare_efficiencies, compare_fits
from sfmastats.estimation.settings import check_model_options
from sfmastats.exceptions import InferenceWarning, InputError
from sfmastats.latent import model as model_module
from tests.latent.worlds import SPLINE, firms, frontier

DATA = firms().assign(output=lambda d: np.exp(d.y)).sample(frac=1, random_state=0)
LINE = "np.log(output) ~ np.log(x)"


def model(formula=LINE, **options):
    return LatentClassSFMA.from_formula(formula, DATA, **options)


@pytest.fixture(scope="module")
def panel():
    return model(entity="firm", class_formula="z").fit(starts=4)


@pytest.fixture(scope="module")
def shaped():
    return model(SPLINE, entity="firm", outcome_scale="log").fit(starts=4)


def test_entities_are_classed_and_the_bands_cover(shaped):
    found = shaped.class_probabilities()
    assert found.index.equals(DATA.index)
    assert (found.idxmax(axis=1) == "class" + DATA.technology.astype(str)).all()
    assert found.groupby(DATA.firm).nunique().max().max() == 1
    grid = pd.DataFrame({"x": np.linspace(2, 9, 8)})
    for cls in (1, 2):
        low, high = shaped.get_prediction(grid, cls=cls).conf_int(0.01).T
        assert np.all((low < frontier(grid.x, cls)) & (frontier(grid.x, cls) < high))
        assert np.all(high - low < 0.35)
        assert shaped.draws(grid, size=20, cls=cls).diff().min().min() > -1e-9


def test_scores_and_their_limits_match_integration():
    res = model().fit(starts=4)
    row = (res.class_probabilities()["class1"] - 0.5).abs().idxmin()
    share = res.class_shares

    def density(v):
        total = 0
        for cls in share.index:
            a, b, eta, gamma = res.params.filter(like=cls)
            resid = DATA.y[row] - a - b * np.log(DATA.x[row])
            noise = stats.norm.pdf(resid + v, scale=gamma**0.5)
            total += share[cls] * noise * stats.halfnorm.pdf(v, scale=eta**0.5)
        return total

    v = np.linspace(0, 2, 20_001)
    mass = integrate.cumulative_trapezoid(density(v), v, initial=0)
    low, high = np.interp([0.05, 0.95], mass / mass[-1], v)
    mean, ratio = (
        integrate.trapezoid(f * density(v), v) / mass[-1] for f in (v, np.exp(-v))
    )
    found = res.efficiency_frame(alpha=0.1).loc[row]
    assert_allclose(found[["inefficiency", "efficiency"]], [mean, ratio], rtol=1e-5)
    limits = found.filter(regex="lower|upper")
    assert_allclose(limits, [low, high, np.exp(-high), np.exp(-low)], atol=5e-4)


def test_answers_are_weighted_by_the_classes(panel):
    after, before = panel.class_probabilities(), panel.class_probabilities(prior=True)
    for ask in (panel.efficiency, panel.inefficiency, panel.predict):
        assert_allclose(ask(), sum(ask(cls=k) * after[k] for k in after))
    strangers = panel.predict(DATA.assign(firm=-1))
    assert_allclose(strangers, sum(panel.predict(cls=k) * before[k] for k in after))
    a, b = panel.params.filter(like="logit1")
    assert_allclose(np.log(before.class1 / before.class2), a + b * DATA.z)
    averages = panel.average_elasticities().loc[("class2", "x")]
    expected = [panel.params["class2:np.log(x)"], panel.bse["class2:np.log(x)"]]
    assert_allclose(averages[["elasticity", "std_err"]], expected, rtol=1e-6)
    assert panel.equality_test().table["pvalue"]["np.log(x)"] < 1e-10


def test_a_fitted_row_keeps_its_class_in_a_prediction(panel):
    assert_allclose(panel.predict(DATA[["x", "firm"]]), panel.predict())
    rows = model().fit(starts=3)
    assert_allclose(rows.predict(DATA[::-1]), rows.predict()[::-1])
    gain = rows.predict(DATA.assign(x=np.e * DATA.x)) - rows.predict()
    assert_allclose(gain, rows.elasticities()["x"])
    unseen = DATA.assign(output=2 * DATA.output)
    assert_allclose(rows.predict(unseen), rows.predict(DATA[["x"]]))
    expected = rows.predict()
    rows.remove_data()
    with pytest.warns(InferenceWarning, match="their own outcomes"):
        assert_allclose(rows.predict(DATA), expected)


def test_a_new_row_is_classed_with_its_entitys_fitted_rows(panel):
    new = DATA[:4].copy()
    new.loc[new.index[3], "x"] = np.nan
    assert_allclose(panel.efficiency(new=new)[:3], panel.efficiency()[:3])
    assert panel.efficiency_frame(new=new).iloc[3].isna().all()
    stranger = DATA[:1].assign(firm=-1, x=1.0, output=np.exp(0.95))
    assert 0.05 < panel.class_probabilities(stranger)["class1"].iloc[0] < 0.95


def test_tables(panel, shaped):
    text = panel.summary().as_text()
    assert f"{panel.mle_retvals['reached']} of 4" in text
    assert "logit1:z" in text
    table = panel.class_table(labels={"np.log(x)": "Input"}).to_frame(numeric=True)
    assert_allclose(table.loc["Input", "class2"], panel.params["class2:np.log(x)"])
    assert_allclose(table.loc["logit:z", "class1 std err"], panel.bse["logit1:z"])
    assert_allclose(table.loc["Class share", "class1"], panel.class_shares.iloc[0])
    assert "df = 4" in shaped.class_table().as_latex()
    assert shaped.pvalues.filter(like="bs_shape").isna().all()

    pooled = SFMA.from_formula(LINE, DATA, se=0.1).fit()
    both = compare_fits({"one": pooled, "two": panel}, stats=["bic"]).to_frame()
    assert_allclose(both.loc["BIC", "two"], panel.bic, atol=1e-3)
    assert_allclose(
        both.loc["class1:eta", "two"], panel.params["class1:eta"], atol=1e-4
    )
    means = compare_efficiencies({"one": pooled, "two": panel}).table["mean"]
    assert means["one"] + 0.1 < means["two"]
    assert f"{means['two']:.4f}" in text


def test_plots(shaped):
    ax = shaped.plot_frontier().axes[0]
    assert [text.get_text()[:6] for text in ax.get_legend().get_texts()][:2] == [
        "class1",
        "class2",
    ]
    x, y = shaped.plot_frontier(cls=2, original_scale=False).axes[0].lines[0].get_data()
    assert_allclose(y, shaped.predict({"x": x}, cls=2))
    dots = shaped.plot_efficiency(cls=2).axes[0].lines[0].get_ydata()
    assert len(dots) == (DATA.technology == 2).sum()
    plt.close("all")


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(panel, tmp_path, remove_data):
    panel.save(tmp_path / "fit", remove_data=remove_data)
    loaded = sfmastats.load(tmp_path / "fit")
    assert loaded.summary().as_text() == panel.summary().as_text()
    assert loaded.class_table().as_text() == panel.class_table().as_text()
    bands = (fit.get_prediction(DATA, cls=2).conf_int() for fit in (loaded, panel))
    assert_allclose(*bands)
    if remove_data:
        with pytest.warns(InferenceWarning, match="fitted rows"):
            assert_allclose(loaded.efficiency(new=DATA), panel.efficiency())
    else:
        assert_allclose(loaded.model.update().fit(starts=4).llf, panel.llf)


def test_update_and_arrays_give_the_same_models(panel):
    changed = model(classes=3).update(classes=2, entity="firm", class_formula=". + z")
    assert_allclose(changed.loglike(panel.params), panel.llf)
    plain = panel.model.update(class_formula="1", entity=None)
    assert_allclose(
        plain.loglike(panel.params[:-1]), model().loglike(panel.params[:-1])
    )
    x, z = (np.c_[np.ones(len(DATA)), v] for v in (np.log(DATA.x), DATA.z))
    arrays = LatentClassSFMA(DATA.y.to_numpy(), x, 2, z, DATA.firm.to_numpy())
    assert_allclose(
        arrays.fit(starts=4).inefficiency(), panel.inefficiency(), rtol=1e-5
    )


def test_rows_that_lack_a_term_of_membership_are_dropped():
    data = DATA.assign(z=DATA.z.mask(DATA.firm == 0))
    fewer = LatentClassSFMA.from_formula(LINE, data, class_formula="z")
    assert fewer.inputs.rows.dropped == 5
    with pytest.raises(InputError, match="z"):
        LatentClassSFMA.from_formula(LINE, data, class_formula="z", missing="raise")


def test_every_option_of_sfma_holds_in_each_class_or_has_a_reason():
    decided = {*model_module._IN_EACH_CLASS, *model_module._REFUSED}
    assert decided >= set(list(inspect.signature(check_model_options).parameters)[2:])
    own = inspect.signature(LatentClassSFMA.fit).parameters
    assert decided | {*own} >= {*inspect.signature(SFMA.fit).parameters} - {"unknown"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: model(endogenous=["x"], instruments="w"), "first stages"),
        (lambda _: model(entity="firm", effects="random"), "only keeps an entity"),
        (lambda _: model("y ~ bs_shape(x, penalty=1)"), "can't have a penalty"),
        (lambda _: model(eta_formula="bs_shape(x, penalty=1)"), "penalt"),
        (lambda _: model(clases=2), "Did you mean 'classes'"),
        (lambda _: model(classes=0), "whole number from 1"),
        (lambda _: model(classes=10**9), "limit is 20"),
        (lambda _: model(subset=DATA.firm < 3), "need more than 16 rows"),
        (lambda _: model(entity="technology", classes=3), "only 2 entities"),
        (lambda _: model(entity="firm", class_formula="w"), "varies within entity"),
        (lambda _: model(class_formula="z + I(2 * z)"), "collinear"),
        (lambda _: model(class_formula="y ~ z"), "no left side"),
        (lambda res: res.model.update(instruments="w"), "first stages"),
        (lambda res: res.model.fit(trim=0.1), "would be trimmed away"),
        (lambda res: res.model.fit(starts=0), "starts must be"),
        (lambda res: res.model.fit(cov_type="knapp-hartung"), "is not one of"),
        (lambda res: res.model.select_classes(3), "such as range"),
        (lambda res: res.get_prediction(), "Give cls="),
        (lambda res: res.predict({"x": [1]}), "unless cls= picks one"),
        (lambda res: res.efficiency(cls=0), "from 1 to 2"),
        (lambda res: res.efficiency_frame(estimation_error=True), "Give cls="),
    ],
)
def test_refusals(panel, call, message):
    with pytest.raises(InputError, match=message):
        call(panel)
