import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from sfmastats import SFMA
from sfmastats.exceptions import InferenceWarning, InputError
from sfmastats.inference.two_fits.inequalities import _face_weights
from tests.models.samples import LINEAR, SPLINE, model, sample

pytestmark = pytest.mark.filterwarnings("error::sfmastats.exceptions.InferenceWarning")
DATA, PANEL = sample(), sample(panel=True)
SHORT, CURVE = "y ~ x2", "y ~ bs_shape(x1, df=4, %s) + x2"


def fit(formula=LINEAR, data=DATA, fit=None, **options):
    return model(data, formula, **options).fit(**(fit or {}))


def test_cobb_douglas_against_translog(shared_data):
    data, inputs = shared_data("dairyspain.csv"), ["cows", "land", "labor", "feed"]
    full = fit(f"np.log(milk) ~ translog({', '.join(inputs)})", data)
    test = full.lr_test(
        fit("np.log(milk) ~ " + "+".join(f"np.log({x})" for x in inputs), data)
    )
    assert (round(test.statistic, 1), test.df) == (62.6, 10)
    assert_allclose(test.pvalue, stats.chi2(10).sf(test.statistic))


def test_without_inefficiency_it_is_the_test_of_least_squares():
    ours = fit("y ~ x1 + x2 + C(g)", inefficiency=None).lr_test(fit(inefficiency=None))
    full, restricted = (smf.ols(f, DATA).fit() for f in (LINEAR + "+ C(g)", LINEAR))
    assert_allclose(
        [ours.statistic, ours.pvalue, ours.df], full.compare_lr_test(restricted)
    )


@pytest.mark.parametrize(
    ("full", "restricted", "weights"),
    [
        ({}, {"formula": "y ~ I(x1 + x2)"}, {1: 1}),
        ({}, {"constraints": "x1 = 0.4, x2 = 0.5"}, {2: 1}),
        (
            {"constraints": "x1 + x2 = 0.9"},
            {"constraints": "x1 = 0.4, x2 = 0.5"},
            {1: 1},
        ),
        (
            {"constraints": "z >= 0", "formula": LINEAR + " - 1 + C(g) + z"},
            {},
            {2: 0.5, 3: 0.5},
        ),
        ({}, {"constraints": "x2 >= 0.6"}, {0: 0.5, 1: 0.5}),
        ({}, {"data": DATA[::-1], "formula": "y ~ 1"}, {2: 1}),
        ({"eta_formula": "z + C(g)"}, {"eta_formula": "center(z)"}, {2: 1}),
        ({"gamma_formula": "x1"}, {}, {1: 1}),
        ({"se": "se", "random_effect": True}, {"se": "se"}, {0: 0.5, 1: 0.5}),
        ({}, {"inefficiency": None, "formula": SHORT}, {1: 0.5, 2: 0.5}),
        (
            {"se": "se", "random_effect": True},
            {"se": "se", "inefficiency": None, "random_effect": False},
            {0: 0.25, 1: 0.5, 2: 0.25},
        ),
        ({"inefficiency": "truncated-normal"}, {}, {1: 1}),
        (
            {"inefficiency": "truncated-normal"},
            {"inefficiency": "exponential"},
            {0: 0.5, 1: 0.5},
        ),
        (
            {"inefficiency": "gamma", "se": 0.2},
            {"inefficiency": "exponential", "se": 0.2},
            {1: 1},
        ),
        (
            {"inefficiency": "gamma", "se": 0.2},
            {"inefficiency": stats.chi2(5), "se": 0.2},
            {1: 1},
        ),
        (
            {"inefficiency": "weibull", "se": 0.2},
            {"inefficiency": "rayleigh", "se": 0.2},
            {1: 1},
        ),
        (
            {"panel": True, "decay": True, "data": PANEL},
            {"panel": True, "data": PANEL},
            {1: 1},
        ),
        (
            {"panel": True, "data": PANEL},
            {"inefficiency": None, "data": PANEL},
            {0: 0.5, 1: 0.5},
        ),
    ],
    ids=range(18),
)
def test_the_mixture_suits_what_is_restricted(full, restricted, weights):
    full, restricted = fit(**full), fit(**restricted)
    test = full.lr_test(restricted)
    assert_allclose(test.statistic, 2 * (full.llf - restricted.llf))
    tails = [w * stats.chi2(df).sf(test.statistic) for df, w in weights.items() if df]
    assert_allclose(test.pvalue, sum(tails))
    assert all(f"chi2({df})" in test.distribution for df in weights)


def test_the_restricted_fit_without_inefficiency_gives_the_plain_test():
    full = fit(SPLINE, eta_formula="z")
    plain, given = full.lr_test(), full.lr_test(fit(SPLINE, inefficiency=None))
    assert_allclose([given.statistic, given.pvalue], [plain.statistic, plain.pvalue])


def test_the_faces_of_an_orthant_are_binomial():
    assert_allclose(_face_weights(np.eye(3)), [1 / 8, 3 / 8, 3 / 8, 1 / 8], atol=0.03)


def test_a_line_against_a_concave_curve_is_one_sided():
    test = fit(SPLINE).lr_test(fit())
    assert test.df == 3
    assert "chi2(0)" in test.distribution
    assert test.pvalue < 0.5 * stats.chi2(3).sf(test.statistic)
    assert fit(SPLINE + " + z").lr_test(fit(SPLINE)).distribution == "chi2(1)"


@pytest.mark.parametrize(
    ("full", "restricted", "message"),
    [
        ({"formula": SHORT}, {}, "other way round"),
        ({}, {"formula": "y ~ center(x2) + I(2 * x1)"}, "same model"),
        ({}, {"formula": "y ~ np.log(x1)"}, "not nested.*frontiers"),
        ({}, {"data": DATA.assign(x2=DATA.z), "formula": SHORT}, "not nested"),
        (
            {"constraints": "x1 = 0.4"},
            {"constraints": "x1 = 0.3, x2 = 0.5"},
            "not nested",
        ),
        ({"constraints": "x1 >= 0.1"}, {"formula": SHORT}, "not nested.*inequality"),
        ({"formula": CURVE % "concave"}, {"formula": CURVE % "convex"}, "not nested"),
        ({"formula": CURVE % "incr"}, {"formula": CURVE % "convex"}, "not nested"),
        ({"formula": SPLINE}, {"formula": CURVE % "incr"}, "other way round"),
        ({"constraints": "x1 >= 0"}, {"constraints": "2 * x1 >= 0"}, "same model"),
        ({}, {"inefficiency": "exponential", "formula": SHORT}, "not nested.*law"),
        ({"inefficiency": "gamma", "se": 0.2}, {"se": 0.2}, "not nested.*law"),
        ({"eta_formula": "z + C(g)"}, {"eta_formula": "x1"}, "lets eta vary"),
        ({"se": 0.2}, {"se": 0.3, "formula": SHORT}, "other standard errors"),
        ({"se": 0.2}, {"se": 0.2, "cost": True, "formula": SHORT}, "other side"),
        ({"panel": True}, {"formula": SHORT}, "for each row"),
        ({}, {"data": DATA[1:]}, "same rows.*240 and 239"),
        ({"data": DATA[:-1]}, {"data": DATA[1:]}, "same rows"),
        ({}, {"formula": "I(2 * y) ~ x2"}, "same outcome"),
        ({}, {"weights": "w"}, "same weights"),
        ({}, {"formula": SHORT, "fit": {"trim": 0.02}}, "only one of these trimmed"),
        ({"priors": {"x1": (0, 1)}}, {"formula": SHORT}, "without priors"),
        ({"formula": "y ~ x2 + bs_shape(x1, penalty='auto')"}, {}, "penalty"),
    ],
    ids=range(23),
)
@pytest.mark.filterwarnings("ignore::sfmastats.exceptions.BoundaryWarning")
def test_lr_test_refuses(full, restricted, message):
    with pytest.raises(InputError, match=message):
        fit(**full).lr_test(fit(**restricted))


def test_a_shape_is_tested_at_its_least_favourable():
    test = fit(CURVE % "incr").lr_test(fit(CURVE % "incr, convex"))
    assert test.df == 0
    assert "least favourable" in test.distribution
    tails = stats.chi2.sf(test.statistic, [1, 3])  # convexity is three inequalities
    assert tails[0] / 2 < test.pvalue < tails[1]
    assert fit(CURVE % "concave").vuong_test(fit(CURVE % "convex")).statistic > 0


def test_reml_compares_variances_only():
    meta = {"se": "se", "inefficiency": None, "fit": {"reml": True}}
    full, other = fit(gamma_formula="z", **meta), fit("y ~ I(5 * x1) + x2", **meta)
    assert_allclose(full.lr_test(other).statistic, 2 * (full.llf - fit(**meta).llf))
    for restricted in (fit(SHORT, **meta), fit(se="se", inefficiency=None)):
        with pytest.raises(InputError, match="reml=False"):
            full.lr_test(restricted)


def test_clusters_and_trimming_warn():
    clustered = fit(fit={"cov_type": "cluster", "cov_kwds": {"groups": "region"}})
    with pytest.warns(InferenceWarning, match="ignores the clusters"):
        clustered.lr_test(fit(SHORT))
    data = DATA.assign(y=DATA.y + 9 * (DATA.index == "r7"))
    full, short = (fit(f, data, {"trim": 0.004}) for f in (LINEAR, SHORT))
    with pytest.warns(InferenceWarning, match="kept rows"):
        assert_allclose(full.lr_test(short).statistic, 2 * (full.llf - short.llf))


def by_unit(results):
    return results.model.loglikeobs(results.params)


def test_vuong_is_the_standardised_mean_difference():
    one, other = fit("y ~ np.log(x1) + x2 + z"), fit(inefficiency="exponential")
    gain = by_unit(one) - by_unit(other)
    for correction, price in {None: 0, "aic": 1, "bic": np.log(240) / 2}.items():
        test = one.vuong_test(other, correction)
        assert_allclose(test.statistic, (gain.sum() - price) / gain.std() / 240**0.5)
        assert_allclose(test.pvalue, 2 * stats.norm.sf(abs(test.statistic)))
        assert_allclose(other.vuong_test(one, correction).statistic, -test.statistic)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    sums = (gain - gain.mean()) @ (
        DATA.firm.to_numpy()[:, None] == np.unique(DATA.firm)
    )
    right = gain.sum() / np.sqrt(sums @ sums * 60 / 59)
    assert_allclose(one.model.fit(**options).vuong_test(other).statistic, right)


def test_vuong_counts_entities_and_weights():
    panel, pooled = fit(data=PANEL, panel=True), fit(data=PANEL)
    gain = by_unit(panel) - np.bincount(PANEL.firm.factorize()[0], by_unit(pooled))
    right = gain.sum() / gain.std() / len(gain) ** 0.5
    assert_allclose(panel.vuong_test(pooled).statistic, right)
    repeated, formula = DATA.loc[DATA.index.repeat(DATA.w)], "y ~ np.log(x1) + x2"
    weighted = fit(formula, weights="w").vuong_test(fit(weights="w"))
    right = fit(formula, repeated).vuong_test(fit(data=repeated))
    assert_allclose(weighted.statistic, right.statistic, 1e-6)


def test_vuong_refuses():
    full = fit()
    for message, other in {
        "nested in the other": fit(SHORT),
        "same likelihood": fit("y ~ x2 + x1"),
        "same rows": fit(data=DATA[1:]),
        "REML": fit(inefficiency=None, fit={"reml": True}),
        "fit\\(\\) of SFMA": SFMA(DATA.y),
    }.items():
        with pytest.raises(InputError, match=message):
            full.vuong_test(other)
