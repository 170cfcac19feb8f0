"""Laws that are written as the first manual taught."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from sfmastats import SFMA, datasets
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, SHAPE, Law, Moments, Terms
from sfmastats.likelihood.laws import LAWS, convolution
from sfmastats.likelihood.laws.convolution import A, B
from sfmastats.likelihood.laws.weibull import Weibull

MEAN, VARIANCE, SKEW = stats.truncnorm(-1, np.inf, loc=1).stats("mvs")


def log_area(eta):
    return 0.5 * np.log(2 * np.pi * eta) + 0.5 + stats.norm.logcdf(1)


class Humped(Law):
    name = "humped"

    def log_density(self, r, w, eta, mu):
        return convolution.log_density(r, w, eta**-0.5, 1 / eta) - log_area(eta)

    def terms(self, r, w, eta, mu, noise):
        a, b = eta**-0.5, 1 / eta
        value, first, second = convolution.terms(r, w, a, b, noise)
        da, db = -a / 2, -b
        first[ETA] = da * first[A] + db * first[B] - 0.5
        second[ETA, ETA] = (
            da * da * second[A, A]
            + 2 * da * db * second[A, B]
            + db * db * second[B, B]
            + a / 4 * first[A]
            + b * first[B]
        )
        second[FRONTIER, ETA] = da * second[FRONTIER, A] + db * second[FRONTIER, B]
        if noise:
            second[ETA, GAMMA] = da * second[GAMMA, A] + db * second[GAMMA, B]
        return Terms(value - log_area(eta), first, second)

    def conditional(self, r, w, eta, mu):
        return convolution.conditional(r, w, eta**-0.5, 1 / eta)

    def moments(self, eta, mu):
        return Moments(MEAN * eta**0.5, VARIANCE * eta, SKEW * (VARIANCE * eta) ** 1.5)


class Listed(Weibull):
    name = "listed"
    parameters = (ETA, SHAPE)
    shape_starts = (1.5, 0.7)
    shape_limits = (0.1, 50.0)


RICE = datasets.rice.load_pandas().data
FORMULA = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"


def test_a_closed_form_of_four_methods_fits_and_trims(monkeypatch):
    monkeypatch.setitem(LAWS, "humped", Humped())
    model = SFMA.from_formula(FORMULA, RICE, inefficiency="humped")
    res, general = model.fit(), model.update(inefficiency="truncated-normal")
    assert_allclose(general.loglike([*res.params, res.eta**0.5]), res.llf)
    assert model.fit(trim=0.05).trimmed.sum() == 17


def test_a_shape_that_is_listed_as_a_key_is_estimated(monkeypatch):
    monkeypatch.setitem(LAWS, "listed", Listed())
    assert Listed.own.starts == (1.5, 0.7)
    listed, named = (
        SFMA.from_formula(FORMULA, RICE, inefficiency=law).fit()
        for law in ("listed", "weibull")
    )
    assert_allclose(listed.params, named.params, rtol=1e-4)
