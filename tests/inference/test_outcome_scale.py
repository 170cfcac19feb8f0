import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

from sfmastats import SFMA, StoNED, compare_efficiencies, datasets
from sfmastats.estimation.outcome_scale import OutcomeScale, scale_of
from sfmastats.exceptions import InferenceWarning, InputError
from sfmastats.inference.efficiency import Efficiency
from sfmastats.likelihood.normal_tail import CutNormal
from tests.models.samples import derivative, law_of_inefficiency, model, sample

pytestmark = pytest.mark.filterwarnings("error::sfmastats.exceptions.InferenceWarning")
RICE = datasets.rice.load_pandas().data
TERMS = " ~ np.log(area) + np.log(labor) + np.log(npk)"
NAMES = {"xp": np, "ln": np.log, "sp": scipy.special}


def shares(**options):
    data = sample(**options)
    return data.assign(z3=data.y - 3, p=expit(data.y - 3))


@pytest.mark.parametrize(
    ("left", "kind", "level"),
    [
        ("np.log(p)", "log", "p"),
        ("xp.log10(p)", "log", "p"),
        ("ln(p / x1)", "log", "p / x1"),
        ("I(np.log2(p) - np.log2(x1))", "log", "p / x1"),
        ("I(100 * np.log(p))", "log", "p"),
        ("np.log1p(p)", "log", "p"),
        ("logit(p)", "logit", "p"),
        ("sp.logit(p)", "logit", "p"),
        ("p", None, "p"),
        ("I(-np.log(p))", None, "-log(p)"),
        ("I(np.log(p) - 2 * np.log(x1))", None, "log(p / x1**2)"),
    ],
)
def test_the_scale_is_read_from_the_left_side(left, kind, level):
    data = shares()
    fitted = model(data, f"{left} ~ x2", eval_env=NAMES)
    scale, y = scale_of(fitted), fitted.endog
    assert fitted.outcome_scale == kind
    assert_allclose(scale.to_level(y), data.eval(level))
    assert_allclose(scale.from_level(scale.to_level(y)), y)
    slopes = np.diag(derivative(scale.to_level, y[:3]))
    assert_allclose(scale.level_slope(y[:3]), slopes, 1e-6)
    assert_allclose(scale.log_slope(y[:3]), slopes / scale.to_level(y[:3]), 1e-6)
    assert scale_of(pickle.loads(pickle.dumps(fitted))) == scale


@pytest.mark.parametrize("kind", [SFMA, StoNED])
def test_the_base_of_the_log_does_not_matter(kind):
    terms, data = TERMS, RICE
    if kind is StoNED:
        terms, data = " ~ x1", sample().eval("prod = exp(y - x2 / 2)")
    data = data.assign(tens=np.log10(data["prod"]))
    natural = kind.from_formula("np.log(prod)" + terms, data).fit()
    fits = [
        kind.from_formula("np.log10(prod)" + terms, data).fit(),
        kind.from_formula("np.log2(prod)" + terms, data, outcome_scale="log").fit(),
        kind.from_formula("tens" + terms, data, outcome_scale="log10").fit(),
    ]
    for fit in fits:
        assert_allclose(fit.efficiency(), natural.efficiency(), 1e-6)
        assert_allclose(fit.efficiency("log"), natural.efficiency(), 1e-6)
        assert f"{natural.efficiency().mean():.4f}" in str(fit.summary())
    assert_allclose(compare_efficiencies(fits).table["mean"], fit.efficiency().mean())
    if kind is SFMA:
        assert round(fit.efficiency().mean(), 3) == 0.723
        ours, right = (f.efficiency_frame().iloc[:, 3:] for f in (fit, natural))
        assert_allclose(ours, right, 1e-5)


@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("law", ["half-normal", "exponential", "rayleigh"])
def test_a_logit_gives_the_expected_ratio_of_shares(law, cost):
    data, sign = shares(cost=cost), 1 - 2 * cost
    results = model(
        data, "logit(p) ~ x1 + x2", inefficiency=law, cost=cost, se=0.2
    ).fit()
    v = np.linspace(0, 8, 40_001)[:, None]
    prior = law_of_inefficiency(law, results.eta, 0)
    if law == "rayleigh":
        prior = stats.rayleigh(scale=results.eta**0.5)
    resid, f = results.resid.to_numpy()[:20], results.fittedvalues.to_numpy()[:20]
    density = prior.pdf(v) * stats.norm.pdf(sign * resid + v, 0, 0.2)
    ratio = (expit(f - sign * v) / expit(f)) ** sign
    above, below = (integrate.simpson(y, axis=0) for y in (ratio * density, density))
    frame = results.efficiency_frame()[:20]
    assert_allclose(frame["efficiency"], above / below, 1e-6)
    worst = expit(f - sign * frame["inefficiency_upper"]) / expit(f)
    assert_allclose(frame["efficiency_lower"], worst**sign)


@pytest.mark.parametrize("spread", [0, 1e-9, 0.3, 3, 20])
@pytest.mark.parametrize("z", [-50.0, 0.0, 4.0])
def test_the_quadrature_holds_for_narrow_and_wide_laws(z, spread):
    law, frontier = stats.truncnorm(-z, np.inf, z), np.array([-5.0, 0.0, 9.0])
    found = Efficiency("logit", False).expected(
        CutNormal(np.full(3, z), spread), frontier
    )
    x = np.linspace(0, law.isf(1e-15), 20_001)[:, None]
    ratio = expit(frontier - spread * x) / expit(frontier)
    assert_allclose(
        found, integrate.simpson(ratio * law.pdf(x), x=x, axis=0), 1e-7, 1e-9
    )


def test_a_bare_column_warns_until_it_is_declared():
    data = shares()
    bare, logs = model(data).fit(), model(data, outcome_scale="log").fit()
    levels = model(data, outcome_scale="level").fit()
    with pytest.warns(InferenceWarning, match="for a natural log.*outcome_scale"):
        assert_allclose(bare.efficiency(), logs.efficiency())
    with pytest.warns(InferenceWarning, match="for a level.*outcome_scale"):
        table = compare_efficiencies([bare, logs, levels]).table
    assert table["scale"].tolist() == ["level", "log", "level"]
    assert_allclose(levels.efficiency(), 1 - bare.inefficiency() / bare.fittedvalues)
    assert_allclose(
        table["mean"], [f.efficiency().mean() for f in (levels, logs, levels)]
    )
    assert "Mean efficiency" not in str(bare.summary())
    assert f"{levels.efficiency().mean():.4f}" in str(levels.summary())


def test_left_sides_with_two_readings_warn():
    data = shares()
    odds, logit = (
        "np.log(p / (1 - p)) ~ x1 + x2",
        model(data, "logit(p) ~ x1 + x2").fit(),
    )
    with pytest.warns(InferenceWarning, match="share of the odds"):
        assert_allclose(model(data, odds).fit().efficiency(), logit.efficiency("log"))
    for formula in (odds, "z3 ~ x1 + x2"):
        declared = model(data, formula, outcome_scale="logit").fit()
        assert_allclose(declared.efficiency(), logit.efficiency())
    with pytest.warns(InferenceWarning, match=r"share of 1 \+ y"):
        model(data, "np.log1p(y) ~ x1 + x2").fit().efficiency()


def test_a_fit_saved_without_its_scale_keeps_its_numbers():
    fitted = SFMA.from_formula("np.log10(prod)" + TERMS, RICE)
    settings = replace(fitted.specification.settings, outcome_scale=None)
    specification = replace(fitted.specification, settings=settings)
    old = SFMA._from_state(specification=specification, missing="drop").fit()
    with pytest.warns(InferenceWarning, match='give scale="log"'):
        assert round(old.efficiency().mean(), 3) == 0.861
    assert round(old.efficiency("log").mean(), 3) == 0.723


@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize(
    ("left", "by_hand"),
    [
        ("np.log(p)", "se / 2 / p"),
        ("np.log10(p)", "se / 2 / p / np.log(10)"),
        ("logit(p)", "se / 2 / p / (1 - p)"),
    ],
)
def test_se_is_carried_over_by_the_delta_method(left, by_hand, panel):
    data, formula = shares(panel=panel), f"{left} ~ x1 + x2"
    carried = model(data, formula, panel, se="se / 2", se_scale="level").fit()
    right = model(data, formula, panel, se=by_hand).fit()
    assert_allclose(carried.params, right.params, 1e-7)
    assert_allclose(carried.efficiency(new=data), right.efficiency(), 1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("np.log(p) ~ x1", {"outcome_scale": "level"}, "contradicts"),
        ("np.log(p) ~ x1", {"outcome_scale": "log10"}, "contradicts"),
        ("logit(p) ~ x1", {"outcome_scale": "log"}, "contradicts"),
        ("p ~ x1", {"outcome_scale": "logs"}, "Did you mean 'log'"),
        ("p ~ x1", {"se": "se", "se_scale": "level"}, "Give outcome_scale"),
        ("np.log(p) ~ x1", {"se_scale": "level"}, "without se"),
        ("np.log(p) ~ x1", {"se": "se", "se_scale": "log"}, "not one of"),
    ],
)
def test_bad_scales_are_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        model(shares(), formula, **options)


def test_the_limits_of_an_outcome():
    assert_allclose(OutcomeScale("log", "y").from_level([0, -1]), [-np.inf, np.nan])
    assert_allclose(OutcomeScale("logit", "y").from_level([1, 2]), [np.inf, np.nan])
