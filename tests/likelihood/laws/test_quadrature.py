"""The laws without a closed form, against mpmath and against those that have one."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sfmastats.estimation.law_choice import build_law, check_law
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, SHAPE
from sfmastats.likelihood.laws import LAWS

FAMILIES = {
    "gamma": stats.gamma,
    "weibull": stats.weibull_min,
    "lognormal": stats.lognorm,
}
NOISES = (1e-3, 0.1, 1.0, 100.0)  # as multiples of the inefficiency


def law_of(frozen):
    return build_law(*check_law(frozen))


def positions(name, shape):
    """Return minus the residual and the noise: in the body, and far in both tails."""
    low, typical, high = FAMILIES[name](shape).ppf([0.2, 0.7, 1 - 1e-9])
    s = typical * np.repeat(NOISES, 6)
    far = min(2 * high, 1e4 * typical)
    t = np.tile([0, 0, low, typical, typical, far], len(NOISES))
    return t + s * np.tile([-30, 0.5, 0, 0, 8, 30], len(NOISES)), s


def agree(ours, exact):
    """Hold a log density to 1e-9, or to its last digits where it is huge."""
    assert_allclose(ours, np.array(exact, float), atol=1e-9, rtol=1e-13)


@pytest.mark.parametrize("shape", [0.1, 0.6, 3.0, 50.0])
def test_gamma_against_the_parabolic_cylinder_function(shape):
    def exact(t, s):
        t, s = mpmath.mpf(t), mpmath.mpf(s)
        z = s - t / s
        value = s ** (shape - 1) * mpmath.pcfd(-shape, z) / mpmath.sqrt(2 * mpmath.pi)
        return mpmath.log(value) + z * z / 4 - (t / s) ** 2 / 2

    t, s = positions("gamma", shape)
    with mpmath.workdps(40):
        expected = list(map(exact, t, s))
    agree(LAWS["gamma"].log_density(-t, s * s, 1.0, np.log(shape)), expected)


def by_mpmath(name, k, t, s):
    """Integrate in log x, over the stretches where a dense scan finds the mass."""

    def log_integrand(u, lib):
        own = -((u / k) ** 2) / 2 - lib.log(k) - lib.log(2 * lib.pi) / 2
        if name == "weibull":
            own = lib.log(k) + k * u - lib.exp(k * u)
        return own - ((lib.exp(u) - t) / s) ** 2 / 2

    with np.errstate(all="ignore"):
        near = np.log(t + s * np.linspace(-40, 40, 161))
        u = np.r_[np.sinh(np.linspace(-7, 7, 2001)), near[np.isfinite(near)]]
        for _ in range(2):
            u = np.sort(u)
            top = log_integrand(u, np).argmax()
            u = np.r_[u, np.linspace(u[top - 2], u[top + 2], 200)]
        values = log_integrand(u := np.unique(u), np)
    top = values.max()
    level = np.floor(np.sqrt(np.clip(top - values, 0, 40)) * 0.8)
    ends = np.flatnonzero(np.diff(level))
    cuts = {u[i + (level[i + 1] > level[i])] for i in ends}
    cuts |= set(np.log(s) + np.array([-20, -8, -3, 0, 1])) | set(near[72:89:8])
    inside = u[ends[0]], u[ends[-1] + 1]
    cuts = sorted(c for c in cuts if inside[0] <= c <= inside[1])
    area = mpmath.quad(
        lambda u: mpmath.exp(log_integrand(u, mpmath) - top),
        cuts,
        method="gauss-legendre",
        maxdegree=4,
    )
    return mpmath.log(area / (s * mpmath.sqrt(2 * mpmath.pi))) + top


@pytest.mark.grid
@pytest.mark.parametrize("shape", [0.1, 2.0, 50.0])
@pytest.mark.parametrize("name", ["weibull", "lognormal"])
def test_against_mpmath(name, shape):
    t, s = positions(name, shape)
    with mpmath.workdps(22):
        expected = [by_mpmath(name, shape, *row) for row in zip(t, s, strict=True)]
    agree(LAWS[name].log_density(-t, s * s, 1.0, np.log(shape)), expected)


@pytest.mark.parametrize(
    ("name", "frozen"),
    [("half-normal", stats.halfnorm()), ("exponential", stats.expon())],
)
def test_a_scipy_law_is_its_closed_form(name, frozen):
    noises, moves = (1e-9, *NOISES), (-30, -2, 0.3, 6, 30)
    s, z, v = np.array(list(itertools.product(noises, moves, (0, 0.4, 2, 9)))).T
    arguments = (-(v + s * z), s * s, 0.7, 0.0)
    ours, closed = law_of(frozen), LAWS[name]
    found, expected = (law.terms(*arguments, True) for law in (ours, closed))
    agree(found.value, expected.value)
    for key, term in found.first.items():
        unit = s ** (key == FRONTIER)
        assert_allclose(term * unit, expected.first[key] * unit, 1e-7, 1e-7)
    for pair, term in found.second.items():
        unit = np.maximum(s, v * (s < 1e-3)) ** pair.count(FRONTIER)
        assert_allclose(term * unit, expected.second[pair] * unit, 1e-3, 1e-3)
    assert_allclose(ours.cdf(*arguments), closed.cdf(*arguments), atol=1e-8)
    tails = [law.tails(*arguments) for law in (ours, closed)]
    assert_allclose(*np.array(tails)[:, :, s > 1e-9], rtol=1e-5, atol=1e-290)

    found, expected = (
        law.conditional(*arguments).for_rows(np.arange(len(s))[::-1], 2.3)
        for law in (ours, closed)
    )
    assert_allclose(found.mean(), expected.mean(), rtol=1e-8)
    assert_allclose(found.efficiency(), expected.efficiency(), rtol=1e-8)
    assert_allclose(found.mode(), expected.mode(), atol=1e-5)
    # With much noise, the closed form of a quantile cancels to about 1e-9.
    for probability in (1e-4, 0.3, np.linspace(0.01, 0.99, len(s)), 1 - 1e-5):
        assert_allclose(
            found.quantile(probability), expected.quantile(probability), 1e-6, 2e-9
        )


@pytest.mark.parametrize("w", [1e-3, 0.2, 30.0])
@pytest.mark.parametrize("shape", [0.4, 3.0])
@pytest.mark.parametrize("name", FAMILIES)
def test_derivatives_against_differences(name, shape, w):
    law, r, step = LAWS[name], np.array([-2.5, -0.9, -0.2, 0.05]), 1e-5

    def at(key=None, by=0.0):
        move = {other: by * (other == key) for other in (FRONTIER, GAMMA, ETA, SHAPE)}
        noise, eta = w * np.exp(move[GAMMA]), 0.7 * np.exp(move[ETA])
        return r + move[FRONTIER], noise, eta, np.log(shape) + move[SHAPE]

    terms = law.terms(*at(), True)
    for key in terms.first:
        down, up = (law.terms(*at(key, by), True) for by in (-step, step))
        assert_allclose(
            terms.first[key], (up.value - down.value) / (2 * step), 1e-5, 1e-6
        )
        for other in (pair[1] for pair in terms.second if pair[0] == key):
            change = (up.first[other] - down.first[other]) / (2 * step)
            assert_allclose(terms.second[key, other], change, 1e-5, 1e-5)

    down, up = (law.cdf(*at(FRONTIER, by)) for by in (-step, step))
    assert_allclose((up - down) / (2 * step), np.exp(terms.value), atol=1e-6)
    down, here, up = (law.cdf(*at(SHAPE, by)) for by in (-1e-3, 0, 1e-3))
    differences = (up - down) / 2e-3, (up - 2 * here + down) / 1e-6
    assert_allclose(law.cdf_slopes(*at(), here, None), differences, atol=2e-5)


@pytest.mark.parametrize("name", [*FAMILIES, "rayleigh"])
def test_a_named_law_is_scipys(name):
    frozen = FAMILIES[name](0.8) if name in FAMILIES else stats.rayleigh()
    law, r, mu = LAWS[name], np.linspace(-5, 1, 13), np.log(0.8)
    agree(
        law.log_density(r, 0.1, 2.0, mu), law_of(frozen).log_density(r, 0.1, 2.0, 0.0)
    )
    mean, variance, skew = frozen.stats("mvs")
    expected = mean, variance, skew * variance**1.5
    assert_allclose(law.moments(1.0, mu), expected)
    assert_allclose(law_of(frozen).moments(1.0, 0.0), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("law", "shape", "w"),
    [
        (LAWS["gamma"], 0.3, 1e-4),
        (LAWS["lognormal"], 0.1, 1e-3),
        (LAWS["weibull"], 20.0, 0.01),
        (law_of(stats.uniform()), 1.0, 1e-4),
    ],
)
def test_a_table_gives_what_each_row_gives_alone(law, shape, w):
    r = np.random.default_rng(0).uniform(-1.4, 0.1, 8000)
    whole = law.terms(r, w, 1.0, np.log(shape), True)
    few = law.terms(r[:150], w, 1.0, np.log(shape), True)
    assert_allclose(whole.value[:150], few.value, atol=2e-9, rtol=1e-13)
    for key, term in few.first.items():
        assert_allclose(whole.first[key][:150], term, 1e-6, 1e-5)
    cdfs = [law.cdf(rows, w, 1.0, np.log(shape))[:150] for rows in (r, r[:150])]
    assert_allclose(*cdfs, atol=1e-8)


@pytest.mark.parametrize(
    ("frozen", "breaks"),
    [
        (stats.triang(0.3), [0, 0.3, 1]),
        (stats.uniform(0.5, 1), [0.5, 1.5]),
        (stats.lomax(1.2), [0, 1, 60]),
        (
            stats.rv_histogram(([3, 0, 1], [0, 0.4, 1, 1.4]), density=True)(),
            [0, 0.4, 1, 1.4],
        ),
    ],
    ids=["kink", "two ends", "no variance", "gap"],
)
def test_awkward_densities(frozen, breaks):
    t, s = np.meshgrid([-0.03, 0.299, 0.41, 1.02, 1.45], [0.03, 2.0])
    t, s = t.ravel(), s.ravel()
    edges = np.unique(np.r_[breaks, np.linspace(0, 2, 41)].round(9))[:, None]
    expected = integrate.tanhsinh(
        lambda x, t, s: frozen.pdf(x) * stats.norm.pdf(x, t, s),
        edges[:-1],
        edges[1:],
        args=(t, s),
        maxlevel=5,
    ).integral.sum(axis=0)
    found = law_of(frozen).log_density(-t, s * s, 1.0, 0.0)
    assert_allclose(found, np.log(expected), atol=1e-7)


def test_a_pole_away_from_zero_keeps_its_mass():
    t, w = np.linspace(-0.2, 1.2, 15), 0.002

    def value(frozen, at):
        return law_of(frozen).log_density(-at, w, 1.0, 0.0)

    assert_allclose(
        value(stats.gamma(0.2, 1), t + 1), value(stats.gamma(0.2), t), atol=1e-7
    )
    assert_allclose(
        value(stats.beta(2, 0.1), 1 - t), value(stats.beta(0.1, 2), t), atol=1e-7
    )


@pytest.mark.parametrize(("name", "shape"), [("gamma", 0.3), ("lognormal", 0.5)])
def test_scores_against_direct_integration(name, shape):
    frozen, r, s = FAMILIES[name](shape), np.array([0.3, -0.5, -3.0]), 0.2
    law = LAWS[name].conditional(r, s * s, 1.0, np.log(shape))

    def mass(weight, upper=6.0):
        def integrand(v, r):
            return weight(v) * frozen.pdf(v) * stats.norm.pdf(r + v, scale=s)

        return integrate.tanhsinh(integrand, 0, upper, args=(r,), minlevel=6).integral

    total = mass(np.ones_like)
    assert_allclose(law.mean(), mass(lambda v: v) / total, rtol=1e-8)
    assert_allclose(law.efficiency(), mass(lambda v: np.exp(-v)) / total, rtol=1e-8)
    for probability in (0.025, 0.975):
        below = mass(np.ones_like, law.quantile(probability))
        assert_allclose(below / total, probability, rtol=1e-6)
    v = np.linspace(1e-9, 4, 40_001)[:, None]
    highest = (frozen.logpdf(v) - (r + v) ** 2 / (2 * s * s)).argmax(axis=0)
    assert_allclose(law.mode(), v[highest, 0] * (shape != 0.3), atol=1e-4)
