"""One candidate's fit to the rows that the user's fit kept."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from sfmastats.estimation.diagnosis import findings
from sfmastats.estimation.estimate import (
    Estimates,
    estimate,
    in_users_units,
    maximised_problem,
    row_weights,
)
from sfmastats.estimation.held import Held
from sfmastats.estimation.smooth_terms import smooths
from sfmastats.estimation.specification import Specification
from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.law import ETA, FRONTIER, GAMMA, NOISE_DF
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.trimming.correction import Windowed
from sfmastats.typing import Array

# From a warm start, a climb that takes longer is on its way to a boundary.
_QUICK_STEPS, _LEAST_STEPS = 30, 100
_VANISHING, _TIE = 0.01, 0.01  # a share of the variance, and a log-likelihood
_NEARLY_NORMAL = 100.0  # degrees of freedom
# Mean inefficiency over its standard deviation is 1.3 for the half-normal law and 1.9
# for Rayleigh's. Past this a law is so nearly normal that any level would fit.
_MOST_HUMPED = 3.0
# How far a frontier may pass the best row and the user's, in the rows' scatter.
_MOST_BEYOND = 1.5


@dataclass(frozen=True)
class Refit:
    """A candidate's estimates, and why it can have no weight, or ""."""

    estimates: Estimates
    failure: str

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * (self.estimates.free - self.estimates.llf)


def _guarded(problem: Problem, limits: tuple[float, ...]) -> Problem:
    """Add the safeguards of the correction for trimming, if there are windows."""
    if problem.sample.windows is None:
        return problem
    given = {each.name: getattr(problem, each.name) for each in fields(Problem)}
    return Windowed(**given, guards_noise=problem.sample.may_be_wall, limits=limits)


def _climbed(problem: Problem, start: Point, climb: Climber) -> Solution:
    """Climb once, and try the boundaries only if that does not end at a peak."""
    brief, sample = replace(climb, maxiter=_QUICK_STEPS), problem.sample
    found = brief(problem, start)
    if found.status == "converged":
        return found
    is_cheap = sample.law.closed_form and not (sample.law.own or sample.has_t_noise)
    if is_cheap and sample.windows is None:
        return maximise(problem, climb, found.point)
    fitted, theta = problem.at(found.point)
    at, small = fitted.sample.predictors(theta), _VANISHING * problem.scale**2
    is_going = {
        NOISE_DF: True,
        GAMMA: np.max(at.gamma) < small and np.min(sample.known) > 0,
        ETA: np.max(at.eta) < small and not sample.law.own,
    }
    for key in (
        k for k in is_going if is_going[k] and sample.designs.get(k, 0) is None
    ):
        edge = _climbed(problem.on(sample.without(key)), start, climb)
        if edge.value > found.value - _TIE:
            return edge
    more = climb if sample.law.closed_form and not sample.has_t_noise else brief
    return found if found.status != "maxiter" else more(problem, found.point)


def _as_normal(problem: Problem, start: Point, climb: Climber) -> Solution | None:
    """Return the fit with normal noise, if slightly heavier tails only lose by it."""
    normal = _climbed(problem.on(problem.sample.without(NOISE_DF)), start, climb)
    nearly, theta = problem.at({**normal.point, NOISE_DF: np.log([_NEARLY_NORMAL])})
    is_peak = normal.status == "converged" and nearly(theta).value <= normal.value
    return normal if is_peak else None


def _log_likelihood(problem: Problem, point: Point) -> float:
    """Return that of the kept units, without priors, penalties or safeguards."""
    fitted, theta = problem.at(point)
    counts = fitted.sample.counts
    return float(
        np.where(counts > 0, log_likelihoods(fitted.sample, theta), 0) @ counts
    )


def _failure(specification: Specification, estimates: Estimates) -> str:
    if estimates.status not in ("converged", "drifting"):
        return "it did not converge"
    if estimates.status == "drifting":
        message = next(findings(specification, estimates))[0]
        return message.partition(". ")[0].removesuffix(".").replace("There", "there", 1)
    law = specification.settings.law
    if law.own and ETA in estimates.point:
        sample, theta = specification.fitted(estimates.point)
        at = sample.predictors(theta)
        mean, variance, _ = law.moments(at.eta, at.mu)
        if (ratio := np.median(mean / np.sqrt(variance))) > _MOST_HUMPED:
            return (
                f"it runs away: mean inefficiency is {ratio:.2g} times its standard "
                "deviation, so the law is nearly normal and can't place the frontier"
            )
    return ""


@dataclass(frozen=True)
class Refitter:
    """Fits other models with one fit's trimming and smoothness.

    Attributes
    ----------
    specification : Specification
        The user's model.
    held : Held
        Its fit.
    limits : tuple of float
        The shares below and above its windows that the trimmed units allow, if it has
        windows.
    clusters : ndarray or None
        Its clusters.
    """

    specification: Specification
    held: Held
    limits: tuple[float, ...]
    clusters: Array | None

    @classmethod
    def of(
        cls, specification: Specification, estimates: Estimates, clusters: Array | None
    ) -> Self:
        """Prepare from the user's fit."""
        held, limits = Held.of(specification, estimates), tuple[float, ...]()
        if held.problem.sample.windows is not None and estimates.windows is None:
            at = estimates.chosen_at or estimates.point
            chosen = replace(held.estimates, chosen_at=at)
            guarded = maximised_problem(specification, chosen, guarded=True)
            assert isinstance(guarded, Windowed)
            limits = guarded.limits
        return cls(specification, held, limits, clusters)

    def own(self, estimates: Estimates) -> Refit:
        """Return the user's fit, with the likelihood that the others are given."""
        held, specification = self.held, self.specification
        is_raw = held.problem.sample.windows is not None and estimates.raw is None
        if is_raw or estimates.settings.reml:  # it is not at that likelihood's peak
            found = self(specification, held, False).estimates
        else:
            found = replace(estimates, llf=_log_likelihood(held.problem, held.point))
        return Refit(found, _failure(specification, estimates))

    def _problem(self, other: Specification) -> Problem:
        """Return another model's problem; new penalties get weights of their own."""
        held, own = self.held, self.specification.penalties
        if [each.name for each in other.penalties] != [each.name for each in own]:
            found = estimate(other, held.estimates.settings, clusters=self.clusters)
            held = replace(
                held, estimates=replace(held.estimates, smooths=found.smooths)
            )
        return held.problem_for(other)

    def _solve(self, problem: Problem, near: Held, is_thorough: bool) -> Solution:
        climb = Climber(maxiter=max(self.held.estimates.settings.maxiter, _LEAST_STEPS))
        start = near.start_for(problem)
        if is_thorough and not self.limits:
            return maximise(problem, climb, start)
        # A climb to infinite degrees of freedom would be long and dear.
        is_new = NOISE_DF in start and NOISE_DF not in near.point
        normal = _as_normal(problem, start, climb) if is_new else None
        return normal or _climbed(problem, start, climb)

    def __call__(self, other: Specification, near: Held, is_thorough: bool) -> Refit:
        """Fit a model from a fit `near` it; if thorough, look for other peaks too."""
        problem, own = self._problem(other), self.held.estimates
        found = self._solve(_guarded(problem, self.limits), near, is_thorough)
        terms = smooths(other.penalties, problem, found.point)
        free = problem.sample.n_params - problem.sample.structure.free_levels
        estimates = replace(
            own,
            settings=replace(own.settings, method="newton"),
            point=in_users_units(other, found.point),
            llf=_log_likelihood(problem, found.point),
            free=free - sum(len(term.columns) - term.edf for term in terms),
            status=found.status,
            iterations=found.iterations,
            near_misses=0,
            raw=None,
            chosen_at=None,
            why_raw="",
            smooths=terms,
            is_held=own.is_trimmed or bool(terms),
            windows=problem.sample.windows,
        )
        failure = _failure(other, estimates) or self._overshoot(other, estimates)
        return Refit(estimates, failure)

    def _overshoot(self, other: Specification, estimates: Estimates) -> str:
        """Say if a frontier has left all rows behind, as a growing spread lets it."""
        own, held = self.specification.sample, self.held
        if other.sample.sign != own.sign:
            return ""
        kept = self.specification.units.sorted(row_weights(other, estimates)) > 0
        best, fitted, reached = (
            np.max(own.sign * heights[kept])
            for heights in (
                own.y,
                own.x @ held.estimates.point[FRONTIER],
                other.sample.x @ estimates.point[FRONTIER],
            )
        )
        if reached - max(best, fitted) < _MOST_BEYOND * held.problem.scale:
            return ""
        return (
            f"it runs away: its frontier reaches {own.sign * reached:.3g}, and no "
            f"kept row passes {own.sign * best:.3g}"
        )
