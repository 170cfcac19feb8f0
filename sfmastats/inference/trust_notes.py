"""Signs that a fit's band is not to be trusted, each with the option to use."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft, stats

from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.specification import Specification
from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.law import ETA
from sfmastats.likelihood.sample import Point
from sfmastats.likelihood.structures.entity_windows import decay_factor
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.trimming.correction import in_windows
from sfmastats.typing import Array

# These checks look for plain faults, which this many rows are enough to show.
_MOST_ROWS = 20_000
# A correlation that matters, and its standard errors at lag one and at any lag.
_CORRELATION, _SURE_NEXT, _SURE_ANY = 0.15, 3.7, 5.5
# The strip beyond the cut in which trimmed rows are counted, in standard deviations.
_STRIP = 0.5
# Kolmogorov's distance that is plain to the eye, and its size times the root of n.
_DISTANCE, _SURE_DISTANCE = 0.05, 1.6

_BOOTSTRAP = 'cov_type="bootstrap"'


def trust_notes(
    specification: Specification, estimates: Estimates, is_clustered: bool
) -> Iterator[str]:
    """Yield a note for each plain breach of what the standard errors assume."""
    if estimates.status != "converged":
        return
    cov_type, is_trimmed = estimates.settings.cov_type, estimates.is_trimmed
    problem = replace(kept_problem(specification, estimates), reml=False)
    correlation = _correlation(specification, problem, estimates)
    has_entities = problem.sample.n_units < len(problem.sample.y)
    is_robust = is_clustered or (has_entities and cov_type in ("HC0", "bootstrap"))
    if correlation and not is_robust:
        option = _BOOTSTRAP if is_trimmed else 'cov_type="cluster"'
        yield (
            f"Residuals run together down the rows (correlation {correlation:.2f}), "
            "so the standard errors are too small. If the rows come in clusters, such "
            f'as a country\'s years, use {option}, cov_kwds={{"groups": "its column"}}.'
        )
    check = _LawCheck(problem, estimates)
    if not check.is_possible:
        return
    if is_trimmed and cov_type != "bootstrap" and check.runs_on():
        yield (
            f"The trimmed {specification.unit_name} run on from the kept ones with no "
            "gap, so the fit depends on where the cut falls, and the standard errors "
            f"leave that out. Use {_BOOTSTRAP}."
        )
    if distance := check.misfit(0.0 if has_entities else correlation):
        cure = "compare laws with select_law()"
        if ETA not in specification.names:
            cure = "consider more terms"
        yield (
            "The residuals plainly misfit the law (its distribution function "
            f"is off by {distance:.2f}), and the estimates rest on that law. See "
            f"plot_diagnostics(), and {cure}{'' if is_trimmed else ' or trim'}."
        )


def _correlation(
    specification: Specification, problem: Problem, estimates: Estimates
) -> float:
    """Return the rank correlation of residuals a fixed lag apart, if it is plain."""
    fitted, theta = problem.at(problem.inward(estimates.point))
    sample = fitted.sample
    if len(sample.y) > _MOST_ROWS:
        count = -(-sample.n_units * _MOST_ROWS // len(sample.y))
        sample = sample.subset(slice(0, count))
    at = sample.predictors(theta)
    mean = sample.law.moments(at.eta, at.mu).mean
    resid = at.resid + sample.by_row(ETA, mean) * decay_factor(at)
    if sample.n_units < len(resid):  # the model allows for what an entity's rows share
        resid = resid - sample.for_rows(sample.total(resid) / sample.structure.sizes)
    steps = np.diff(specification.sample.y[:_MOST_ROWS])
    rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if min(rising, falling) < 0.02 * len(steps):  # sorting by y alone would do it
        return 0.0
    ranks, count = stats.rankdata(resid) - (len(resid) + 1) / 2, len(resid)
    sums = fft.irfft(np.abs(fft.rfft(ranks, 2 * count)) ** 2)[: count // 2 + 1]
    if not sums[0] > 0:
        return 0.0
    # Lag one finds rows sorted by country, and the others rows sorted by year.
    lags = sums[1:] / sums[0]
    for found, sure in ((lags[0], _SURE_NEXT), (lags.max(), _SURE_ANY)):
        if found > max(_CORRELATION, sure / np.sqrt(count)):
            return float(found)
    return 0.0


class _LawCheck:
    """The residuals of some of a fit's units, beside the law fitted to them."""

    def __init__(self, problem: Problem, estimates: Estimates) -> None:
        stride = len(problem.sample.y) // _MOST_ROWS + 1
        units = np.arange(0, problem.sample.n_units, stride)
        problem = problem.on(problem.sample.subset(units))
        weights = problem.sample.weights
        self.kept = np.ones(len(units), bool) if weights is None else weights > 0
        self.weights = np.ones(len(units)) if weights is None else weights
        point = problem.inward(estimates.point)
        self.chosen_at: Point = problem.inward(estimates.chosen_at or estimates.point)
        self.problem, windowed = problem, None
        if self.kept.any() and not problem.sample.has_effects:
            windowed = in_windows(problem, 1.0 * self.kept, self.chosen_at)
        self.is_possible = windowed is not None
        if windowed is None:
            return
        fitted, theta = problem.at(point)
        self.sample, self.at = fitted.sample, fitted.sample.predictors(theta)
        self.pooled = self.sample.structure.pool(self.at)
        self.mass = 1.0
        self.below: Array | float = 0.0
        if estimates.trimmed is not None:
            assert windowed.sample.windows is not None
            self.windows = windowed.sample.windows
            self.below = self._cdf(-self.windows[:, 0])
            self.mass = np.maximum(self._cdf(self.windows[:, 1]) - self.below, 1e-9)

    def _cdf(self, shift: Array | float) -> Array:
        pooled, at = self.pooled, self.at
        return self.sample.law.cdf(pooled.resid + shift, pooled.noise, at.eta, at.mu)

    def runs_on(self) -> bool:
        """Whether far more trimmed units lie just past the cut than the law expects."""
        variance = self.sample.law.moments(self.at.eta, self.at.mu).variance
        strip = _STRIP * np.sqrt(np.median(self.pooled.noise + variance))
        chosen, theta = self.problem.at(self.chosen_at)
        sample = chosen.sample

        def fits(shift: float) -> Array:
            moved = replace(sample, y=sample.y + sample.sign * shift)
            return log_likelihoods(moved, theta) / sample.structure.sizes

        cut = fits(0.0)[self.kept].min()
        for column, side in enumerate((-1.0, 1.0)):
            seen = np.count_nonzero((fits(-side * strip) >= cut) & ~self.kept)
            end = side * self.windows[:, column]
            share = side * (self._cdf(end + side * strip) - self._cdf(end)) / self.mass
            expected = share[self.kept].sum()
            if seen > 2 * expected + 4 * np.sqrt(expected + 1):
                return True
        return False

    def misfit(self, correlation: float) -> float:
        """Return Kolmogorov's distance of the kept units from the law, if plain."""
        shares = ((self._cdf(0.0) - self.below) / self.mass)[self.kept]
        order = np.argsort(shares)
        weights = self.weights[self.kept][order]
        seen = (np.cumsum(weights) - weights / 2) / weights.sum()
        distance = float(np.abs(seen - shares[order]).max())
        count = weights.sum() ** 2 / (weights @ weights)
        count *= max((1 - correlation) / (1 + correlation), 0.1)
        return distance * (distance > max(_DISTANCE, _SURE_DISTANCE / np.sqrt(count)))
