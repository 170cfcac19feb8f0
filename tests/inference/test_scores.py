import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from tests.models.samples import LAWS, derivative, law_of_inefficiency, model, sample


@pytest.mark.grid
@pytest.mark.filterwarnings("ignore:There is no interior maximum")
@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize("cost", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_scores_match_integration(law, cost, panel):
    data = sample(panel=panel, cost=cost)
    options = {"panel": True, "decay": True} if panel else {}
    results = model(
        data, inefficiency=law, cost=cost, se="se", random_effect=True, **options
    ).fit()
    params, frame, sign = (
        results.params,
        results.efficiency_frame(0.1, "log"),
        1 - 2 * cost,
    )
    v = np.linspace(0, 5, 50_001)
    prior = law_of_inefficiency(law, results.eta, params.get("mu")).pdf(v)
    shrink = np.exp(-params.get("decay", 0) * (data.year - data.year.max()))
    noise = data.se**2 + results.gamma
    for row in data.index[:4]:
        rows = data.index[data.firm == data.firm[row]] if panel else [row]
        errors = sign * results.resid[rows].to_numpy() + np.outer(v, shrink[rows])
        density = prior * stats.norm.pdf(errors, 0, np.sqrt(noise[rows])).prod(axis=1)
        density /= integrate.simpson(density, x=v)
        own = v * shrink[row]
        mean, efficiency = integrate.simpson(density * [own, np.exp(-own)], x=v)
        below = integrate.cumulative_trapezoid(density, v, initial=0)
        low, high = np.interp([0.05, 0.95], below, own)
        expected = [mean, low, high, efficiency, np.exp(-high), np.exp(-low)]
        assert_allclose(frame.loc[row][:6], expected, atol=1e-6)
        assert_allclose(
            results.inefficiency("mode")[row], own[density.argmax()], atol=2e-4
        )
        effect = results.gamma / noise[row] * (results.resid[row] + sign * mean)
        assert_allclose(results.random_effects()[row], effect, atol=1e-6)
    assert frame["rank"].equals(frame["efficiency"].rank(ascending=False).astype(int))


def test_entities_share_a_rank():
    data = sample(panel=True)
    frame = model(data, panel=True).fit().efficiency_frame(scale="log")
    assert (
        frame["rank"] == frame["efficiency"].rank(method="dense", ascending=False)
    ).all()
    assert (frame.groupby(data.firm).nunique() == 1).all(axis=None)


@pytest.mark.parametrize("cost", [False, True])
def test_efficiency_in_levels_is_a_ratio(cost):
    results = model(sample(cost=cost), cost=cost).fit()
    f, v = results.fittedvalues, results.inefficiency()
    assert_allclose(results.efficiency("level"), f / (f + v) if cost else (f - v) / f)
    with pytest.raises(ValueError, match="not positive"):
        model(sample(cost=cost), "I(y - 4) ~ x1 + x2", cost=cost).fit().efficiency(
            "level"
        )


def test_the_report_lists_the_most_extreme_first():
    data = sample().assign(side="left")
    data.loc[["r3", "r9"], "y"] += [3, -7]
    results = model(data, se="2 * se").fit(trim=0.02)
    report = results.trimmed_report()
    assert set(report.index) == set(data.index[results.trimmed]) >= {"r3", "r9"}
    assert report.loc[["r3", "r9"], "side_fit"].tolist() == ["above", "below"]
    assert report["tail_probability"].is_monotonic_increasing
    noise, last = 4 * report.se.iloc[-1] ** 2, report.iloc[-1]
    law = stats.skewnorm(-np.sqrt(results.eta / noise), 0, np.sqrt(results.eta + noise))
    tail = 2 * min(law.cdf(last["residual"]), law.sf(last["residual"]))
    assert_allclose(last["tail_probability"], tail, 1e-5)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("law", "options"),
    [
        ("half-normal", {"eta_formula": "z + C(g)"}),
        ("exponential", {"eta_formula": "z + I(z ** 2)", "weights": "w"}),
        ("truncated-normal", {"mu_formula": "z + C(g)"}),
        ("truncated-normal", {"mu_formula": "z", "eta_formula": "z"}),
        ("half-normal", {"eta_formula": "z + C(g)", "panel": True, "decay": True}),
    ],
    ids=str,
)
def test_marginal_effects_match_differences_of_the_mean(law, options):
    data = sample(400, panel="panel" in options)
    results = model(data, inefficiency=law, **options).fit()

    def mean(values, z, g):
        params = dict(zip(results.params.index, values, strict=True))
        terms = {"Intercept": 1, "z": z, "I(z ** 2)": z**2}
        terms.update({f"C(g)[T.{level}]": g == level for level in "bc"})
        log_eta, mu = (
            sum(params.get(f"{key}:{name}", 0) * x for name, x in terms.items())
            for key in ("log_eta", "mu")
        )
        eta = params.get("eta", np.exp(log_eta))
        shrink = np.exp(-params.get("decay", 0) * (data.year - data.year.max()))
        if law != "truncated-normal":
            return law_of_inefficiency(law, eta, mu).mean() * shrink
        ratio = mu / np.sqrt(eta)
        return mu + np.sqrt(eta) * stats.norm.pdf(ratio) / stats.norm.cdf(ratio)

    def effects(values):
        up, down = (mean(values, data.z + h, data.g) for h in (1e-4, -1e-4))
        found = [(up - down) / 2e-4]
        if "C(g)" in str(options):
            found += [mean(values, data.z, g) - mean(values, data.z, "a") for g in "bc"]
        return np.column_stack(found)

    def average(values):
        weights = data.w if "weights" in options else None
        return np.average(effects(values), axis=0, weights=weights)

    assert_allclose(results.marginal_effects(), effects(results.params), atol=1e-7)
    table, slopes = (
        results.average_marginal_effects(),
        derivative(average, results.params, 1e-4),
    )
    assert_allclose(table["effect"], average(results.params), atol=1e-7)
    variance = np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T)
    assert_allclose(table["std_err"], np.sqrt(variance), 1e-5)


def test_marginal_effects_need_determinants():
    with pytest.raises(ValueError, match="eta_formula, mu_formula or"):
        model(sample(), gamma_formula="x2").fit().marginal_effects()
