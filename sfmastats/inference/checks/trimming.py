"""Whether trimming cuts rows that it should not, or that the fit ignores."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from sfmastats.inference.checks.outcome import (
    Outcome,
    Untestable,
    as_chi_square,
    cure_code,
)
from sfmastats.inference.checks.subject import Subject, climb_to_peak
from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.law import ETA, FRONTIER
from sfmastats.likelihood.sample import Sample
from sfmastats.solvers.step import newton_step
from sfmastats.typing import Array

# The strip beyond the cut in which trimmed units are counted, in standard deviations.
_STRIP = 0.5
# Expected counts are smooth sums, for which so many units are enough.
_MOST_UNITS = 300
_SOUND = "The trimmed rows give no cause for concern."


def check_trimming(subject: Subject) -> Outcome:
    """Compare the trimmed units with what the law of the kept ones expects."""
    estimates = subject.estimates
    if not estimates.is_trimmed:
        raise Untestable("nothing was trimmed")
    if subject.held.problem.sample.has_effects:
        raise Untestable("with entity effects, a trimmed row has no side of its own")
    tally = _Tally(subject)
    found = []
    if ETA in estimates.point and estimates.settings.trim_side == "both":
        found.append(_too_inefficient(subject, tally))
    if tally.sample.windows is not None:
        if estimates.raw is None:
            found.append(_uncorrected(subject))
        if estimates.settings.cov_type != "bootstrap":
            found.append(_running_on(subject, tally))
    if not found:
        return Outcome(0.0, 1.0, "", _SOUND, "")
    pvalues = [min(each.pvalue * len(found), 1.0) for each in found]
    # They are listed with the gravest first.
    chosen = next(
        (each for each, p in zip(found, pvalues, strict=True) if p < 0.005),
        min(found, key=lambda each: each.pvalue),
    )
    return replace(chosen, pvalue=min(pvalues))


class _Tally:
    """The trimmed units by side, and how many the law expects past each end."""

    def __init__(self, subject: Subject) -> None:
        null = subject.null
        self.sample, self.theta = null.problem.sample, null.theta
        self.kept = self.sample.counts > 0
        self.counts = subject.specification.problem.sample.counts
        at = self.sample.predictors(self.theta)
        self.pooled = self.sample.structure.pool(at)
        moments = self.sample.law.moments(at.eta, at.mu)
        self.is_short = self.pooled.resid < -moments.mean
        self.strip = _STRIP * np.sqrt(np.median(self.pooled.noise + moments.variance))
        self.moves = np.empty((0, len(self.theta)))
        if self.sample.windows is not None and not null.is_wall:
            root = newton_step(null.problem, self.theta, null.problem(self.theta))
            self.moves = root.inverse_root

    def _expected(self, part: Sample, theta: Array) -> Array:
        """Return the expected units below the windows and above, then in the strips."""
        at = part.predictors(theta)
        assert part.windows is not None
        resid, noise, _ = part.structure.pool(at)
        low, high = resid - part.windows[:, 0], resid + part.windows[:, 1]
        ends = (low - self.strip, low, high, high + self.strip)
        far_low, below, above, far_high = (
            at.law.cdf(end, noise, at.eta, at.mu) for end in ends
        )
        shares = np.array([below, 1 - above, below - far_low, far_high - above])
        return shares / np.maximum(above - below, 1e-3) @ part.counts

    @cached_property
    def expected(self) -> tuple[Array, Array]:
        """The four counts of `_expected`, and the variances of their logs."""
        if self.sample.windows is None:
            return np.zeros(4), np.zeros(4)
        units = np.flatnonzero(self.kept)
        units = units[
            np.argsort(
                np.broadcast_to(self.pooled.noise, self.kept.shape)[units],
                kind="stable",
            )
        ]
        part = self.sample.subset(units[:: len(units) // _MOST_UNITS + 1])

        def logs(theta: Array) -> Array:
            return np.log(np.maximum(self._expected(part, theta), 1e-9))

        here = logs(self.theta)
        slopes = [(logs(self.theta + 0.01 * move) - here) / 0.01 for move in self.moves]
        variances = np.sum(np.square(slopes), axis=0) if slopes else np.ones(4)
        return np.exp(here) * self.sample.counts.sum() / part.counts.sum(), variances


def _excess(
    seen: float, expected: float, log_variance: float, clustering: float
) -> float:
    """Return the chance of so high a count, when its mean is itself an estimate."""
    seen, mean = seen / clustering, expected / clustering + 0.5
    size = 1 / max(np.expm1(min(log_variance * clustering, 3.0)), 1e-6)
    return float(special.betainc(seen, size, mean / (mean + size))) if seen else 1.0


def _clustering(subject: Subject, marked: Array) -> float:
    """Return how many marked units a typical one has in its cluster."""
    if subject.clusters is None or not marked.any():
        return 1.0
    ways = subject.clusters.reshape(len(marked), -1).T
    return max(
        float(np.sum(np.bincount(way, marked) ** 2) / marked.sum()) for way in ways
    )


def _too_inefficient(subject: Subject, tally: _Tally) -> Outcome:
    short = ~tally.kept & tally.is_short
    seen, others = tally.counts @ short, tally.counts @ (~tally.kept & ~short)
    means, variances = tally.expected
    # Outliers that fall on both sides alike say nothing of inefficiency.
    outliers = max(others - means[1], 0.0)
    mean = means[0] + outliers
    variance = (variances[0] * means[0] ** 2 + others) / (mean + 0.5) ** 2
    pvalue = (
        _excess(seen, mean, variance, _clustering(subject, short))
        if seen > others
        else 1.0
    )
    unit = subject.specification.unit_name
    fault = (
        f"Trimming throws away very inefficient {unit}: {seen:g} of the "
        f"{seen + others:g} that it cuts fall short of the frontier, where the law "
        f"expects {means[0]:.0f}."
    )
    cure = cure_code("", subject.estimates.settings, {}, trim_side="beyond")
    shift = _shift_if_kept(subject, tally, short) if pvalue < 0.05 else np.nan
    return Outcome(
        float(seen), pvalue, fault, _SOUND, cure, {}, as_chi_square(pvalue), shift
    )


def _shift_if_kept(subject: Subject, tally: _Tally, units: Array) -> float:
    null, windows = subject.null, tally.sample.windows
    if windows is not None:
        windows = windows.copy()
        windows[tally.kept, 0] += 100 * tally.strip
    sample = replace(
        tally.sample, weights=tally.counts * (tally.kept | units), windows=windows
    )
    peak = climb_to_peak(null.problem.on(sample), null.theta, null.size)
    return subject.shift(null.resid - peak.resid)


def _uncorrected(subject: Subject) -> Outcome:
    """Test the raw estimates on the likelihood that allows for the cut."""
    null, (problem, theta) = subject.null, subject.held.problem.at(subject.held.point)
    statistic = max(2 * (null.value - problem(theta).value), 0.0)
    fault = (
        f"Trimming cuts {subject.specification.unit_name} that the law explains, and "
        "these estimates are not corrected for that."
    )
    cure = cure_code("", subject.estimates.settings, {}, trim="auto", debias=None)
    move = problem.sample.linear(FRONTIER, null.theta - theta)
    pvalue = float(special.chdtrc(len(theta), statistic))
    return Outcome(
        statistic, pvalue, fault, _SOUND, cure, {}, statistic, subject.shift(move)
    )


def _running_on(subject: Subject, tally: _Tally) -> Outcome:
    """Count the trimmed units that lie just past the cut, on each side."""
    held = subject.held
    chosen = held.problem.inward(subject.estimates.chosen_at or subject.estimates.point)
    problem, theta = held.problem.at(chosen)
    sample = replace(problem.sample, windows=None)

    def fits(shift: float) -> Array:
        moved = replace(sample, y=sample.y + sample.sign * shift)
        return log_likelihoods(moved, theta) / sample.structure.sizes

    own, (means, variances), found = fits(0.0), tally.expected, []
    cut = own[
        tally.kept
        & ~(tally.is_short & (subject.estimates.settings.trim_side != "both"))
    ].min()
    for column, side in ((2, 1.0), (3, -1.0)):
        near = (
            ~tally.kept
            & (fits(side * tally.strip) >= cut)
            & (tally.is_short == (side > 0))
        )
        seen = float(tally.counts @ near)
        found.append(
            (
                _excess(
                    seen, means[column], variances[column], _clustering(subject, near)
                ),
                seen,
            )
        )
    pvalue, seen = min(found)
    fault = (
        f"The trimmed {subject.specification.unit_name} run on from the kept ones with "
        "no gap, so the fit depends on where the cut falls, and its errors leave that "
        "out."
    )
    cure = cure_code("", subject.estimates.settings, {}, cov_type="bootstrap")
    return Outcome(
        seen, min(2 * pvalue, 1.0), fault, _SOUND, cure, {}, as_chi_square(pvalue)
    )
