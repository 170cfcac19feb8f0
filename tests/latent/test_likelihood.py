"""The mixture's likelihood and its maximum, against independent results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from sfmastats import SFMA, LatentClassSFMA, datasets
from sfmastats.exceptions import BoundaryWarning, InputError, NoMaximumWarning
from sfmastats.latent import mixture, search
from tests.latent.worlds import SPLINE, firms

LINE = "y ~ np.log(x)"
DATA = firms()
# From an independent implementation, the best of 60 starts: (estimate, error).
DAIRY = {
    "class1:x1": (0.6028351017542636, 0.019489406300472377),
    "class1:eta": (0.03487569564320733, 0.0030250939892473194),
    "class2:Intercept": (11.719300452143692, 0.036255829877558474),
    "class2:x3": (0.2891776737308617, 0.1302501067666023),
    "class2:gamma": (0.0132536879165633, 0.0038720641402332557),
    "logit1:Intercept": (2.731161859549619, 0.37177216870017826),
}
WORLD = {
    "class1:lk": (0.898515789670227, 0.012080701197910174),
    "class1:eta": (0.035313463930445856, 0.05301236748111334),
    "class2:yr": (-0.012697613997700806, 0.0008113507576533464),
    "logit1:initstat": (-4.149604820545521, 0.40129492784914045),
}
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))]


def model(data=DATA, formula=LINE, **options):
    return LatentClassSFMA.from_formula(formula, data, **{"entity": "firm", **options})


def assert_matches(res, llf, expected):
    values, errors = np.transpose(list(expected.values()))
    assert_allclose(res.llf, llf, rtol=0, atol=1e-6)
    assert_allclose((res.params[list(expected)] - values) / errors, 0, atol=1e-4)
    assert_allclose(res.bse[list(expected)], errors, rtol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_dairy_farms_reach_the_highest_peak(shared_data, seed):
    data, formula = shared_data("dairyspain.csv"), "yit ~ x1 + x2 + x3 + x4"
    with pytest.warns(BoundaryWarning, match="class2:eta is on its boundary"):
        res = model(data, formula, entity=None).fit(seed=seed)
    assert_matches(res, 857.786061226837, DAIRY)
    assert res.converged
    assert res.on_boundary == ["class2:eta"]
    assert np.isnan(res.bse["class2:eta"])
    assert_allclose(res.class_shares["class1"], 0.9388405839507954)
    assert_allclose(res.class_probabilities()["class1"][1], 0.9676424145667686)
    assert res.peaks["starts"][0] == res.mle_retvals["reached"] >= 3
    assert 851.494 in res.peaks["llf"].tolist()  # where R's sfaR stops


def test_membership_of_countries(shared_data):
    data, formula = shared_data("worldprod.csv"), "ly ~ lk + ll + yr"
    res = model(data, formula, entity=None, class_formula="initstat").fit(starts=4)
    assert_matches(res, -447.44474081347994, WORLD)


@pytest.mark.slow
def test_a_class_without_noise_is_named(shared_data):
    formula = "np.log(tc / wf) ~ np.log(y) + np.log(wl / wf) + np.log(wk / wf)"
    utilities = model(shared_data("utility.csv"), formula, entity=None, cost=True)
    with pytest.warns(NoMaximumWarning, match="class1:gamma is on its boundary"):
        res = utilities.fit()
    assert not res.converged
    assert res.llf >= 69.09769701826139  # the independent implementation's best
    assert_allclose(utilities.loglike(res.params), res.llf)
    assert "no interior maximum" in res.summary().as_text()


@pytest.mark.parametrize("entity", ["firm", None])
def test_the_likelihood_is_a_mixture_of_skew_normals(entity):
    data = DATA.sample(frac=1, random_state=0)
    own = [(1, 0.3, 0.06, 0.01), (1.3, 0.8, 0.04, 0.02), (1.1, 0.5, 0.1, 0.05)]
    odds = np.exp([0.5 - data.z, 0.2 + 0.4 * data.z, 0 * data.z])
    total = 0
    for (a, b, eta, gamma), prior in zip(own, odds / odds.sum(axis=0), strict=True):
        law = stats.skewnorm(-np.sqrt(eta / gamma), scale=np.sqrt(eta + gamma))
        rows = data.assign(f=law.pdf(data.y - a - b * np.log(data.x)), prior=prior)
        units = rows.groupby(entity or data.index)
        total = total + units.f.prod() * units.prior.first()
    three = model(data, classes=3, class_formula="z", entity=entity)
    params = [*np.ravel(own), 0.5, -1, 0.2, 0.4]
    assert_allclose(three.loglike(params), np.log(total).sum())


@pytest.mark.parametrize(
    ("options", "own"),
    [
        ({"weights": "1 + firm % 3"}, [0.06, 0.02]),
        ({"entity": None, "cost": True, "inefficiency": "exponential"}, [0.06, 0.02]),
        ({"se": 0.05, "gamma_formula": "w"}, [0.06, -4, 0.2]),
        ({"noise": "t"}, [0.06, 0.02, 5]),
    ],
)
def test_derivatives_match_differences(options, own, monkeypatch):
    monkeypatch.setattr(mixture, "BLOCK_ROWS", 40)
    three = model(DATA[:80], classes=3, class_formula="z", **options)
    params = np.r_[1, 0.4, own, 1.2, 0.6, own, 1.1, 0.5, own, 0.5, -1, 0.2, 0.4]
    slope = approx_fprime(params, three.loglike, centered=True)
    assert_allclose(three.score(params), slope, rtol=1e-4, atol=1e-4)
    bend = approx_fprime(params, three.score, centered=True)
    assert_allclose(three.hessian(params), bend, rtol=1e-3, atol=1e-2)


def test_one_class_is_sfma():
    data = firms(second=1e-9)
    one, plain = (
        model(data, SPLINE, classes=1).fit(),
        SFMA.from_formula(SPLINE, data).fit(),
    )
    assert_allclose([one.llf, one.bic], [plain.llf, plain.bic])
    assert_allclose(one.params, plain.params, atol=1e-6)
    assert_allclose(one.bse, plain.bse, rtol=0.02)
    assert_allclose(one.inefficiency(), plain.inefficiency(), atol=1e-6)


def test_distant_classes_are_the_fits_of_their_own_rows():
    data = DATA.assign(y=DATA.y + 5 * DATA.technology)
    res = model(data, SPLINE).fit(starts=4)
    for cls, rows in data.groupby("technology"):
        x = res.model.exog[rows.index]
        alone = SFMA(rows.y, x).fit()  # the same knots, and no shape
        assert res.class_probabilities()[f"class{cls}"][rows.index].min() > 0.999999
        assert_allclose(res.predict(rows, cls=cls), alone.fittedvalues, atol=0.08)
        assert_allclose(res.params[f"class{cls}:eta"], alone.eta, rtol=0.2)
        slopes = res.slope("x", pd.DataFrame({"x": np.linspace(1, 10)}), cls=cls)
        assert slopes.min() > -1e-9
        assert slopes.diff().max() < 1e-9


def test_weights_are_repeated_entities():
    data = DATA.assign(k=DATA.firm % 3)
    copies = [data[data.k > i].assign(firm=data.firm + 100 * i) for i in range(2)]
    weighted = model(data, weights="k", class_formula="z").fit(starts=4)
    repeated = model(pd.concat(copies, ignore_index=True), class_formula="z").fit(
        starts=4
    )
    for fact in ("params", "bse", "bic", "class_shares"):
        assert_allclose(getattr(weighted, fact), getattr(repeated, fact), rtol=1e-6)
    assert len(weighted.class_probabilities().dropna()) == len(data)


def test_order_units_and_side_change_nothing():
    res = model().fit(starts=4)
    other = DATA.assign(y=-1000 * DATA.y).sample(frac=1, random_state=1)
    mirror = model(other, cost=True).fit(starts=4, seed=3)
    assert_allclose(mirror.llf + len(DATA) * np.log(1000), res.llf)
    assert_allclose(mirror.inefficiency().sort_index(), 1000 * res.inefficiency(), 1e-5)
    assert_allclose(
        mirror.bse["class2:np.log(x)"], 1000 * res.bse["class2:np.log(x)"], 1e-5
    )


def test_errors_are_the_inverse_hessian_and_its_sandwich():
    rows = model(entity=None)
    res = rows.fit(starts=4)
    bread = np.linalg.inv(rows.information(res.params))
    assert_allclose(res.cov_params(), bread, rtol=1e-5)
    scores = approx_fprime(res.params.to_numpy(), rows.loglikeobs, centered=True)
    sums = pd.DataFrame(scores).groupby(DATA.firm).sum().to_numpy()
    groups = {"groups": "firm", "use_correction": False}
    for options, meat in [
        ({"cov_type": "HC0"}, scores),
        ({"cov_type": "cluster", "cov_kwds": groups}, sums),
    ]:
        robust = rows.fit(starts=0, start_params=res.params, **options)
        assert_allclose(robust.bse, np.linalg.norm(meat @ bread, axis=0), rtol=1e-4)


def test_the_bootstrap_keeps_each_class_its_number():
    res = model().fit(starts=4)
    keywords = {"reps": 30, "progress": False}
    drawn = res.model.fit(starts=4, cov_type="bootstrap", cov_kwds=keywords)
    slopes = ["class1:np.log(x)", "class2:np.log(x)", "logit1:Intercept"]
    assert_allclose(drawn.bse[slopes], res.bse[slopes], rtol=0.4)


def test_a_class_on_a_few_rows_is_passed_over():
    data = firms(second=1e-9, entities=30)
    data.loc[:9, "y"] = 1.1 + 0.25 * np.log(data.x[:10]) + 1e-7 * data.w[:10]
    spike = [1, 0.3, 0.06, 0.01, 1.1, 0.25, 1e-14, 1e-14, 2.6]
    rows = model(data, entity=None)
    with pytest.raises(InputError, match="shrank onto a few rows"):
        rows.fit(starts=0, start_params=spike)
    res = rows.fit(starts=6, start_params=spike)
    assert res.llf < rows.loglike(spike) - 50
    assert "passed over" in res.summary().as_text()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_needle_without_noise_does_not_displace_a_regular_peak(seed):
    formula = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
    res = model(datasets.rice.load_pandas().data, formula, entity="farm").fit(seed=seed)
    assert res.converged
    assert_allclose(res.llf, -57.169, atol=1e-3)
    is_higher = res.peaks.query("status == 'no noise'")["llf"].max() > res.llf
    assert ("narrow peak" in res.summary().extra_txt) == is_higher


def test_a_subsample_finds_the_same_peak(monkeypatch):
    whole = model().fit(starts=4)
    monkeypatch.setattr(search, "_PILOT_ROWS", 100)
    monkeypatch.setattr(search, "_PILOT_UNITS", 20)
    assert_allclose(model().fit(starts=4).params, whole.params, rtol=1e-5)


def test_a_term_that_decides_the_class_is_named():
    with pytest.warns(NoMaximumWarning, match="tells the classes apart exactly"):
        assert not model(class_formula="C(technology)").fit(starts=3).converged


@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.SFMAWarning")
@pytest.mark.parametrize(("second", "classes"), [(0.35, 2), (1e-9, 1)])
def test_bic_finds_the_number_of_technologies(second, classes):
    data = firms(second=second)
    chosen = model(data).select_classes(range(1, 4), starts=5)
    assert chosen.classes == classes == chosen.results.model.classes
    assert_allclose(chosen.table["bic"][1], SFMA.from_formula(LINE, data).fit().bic)
    assert f"classes={classes} has the lowest BIC" in repr(chosen)
