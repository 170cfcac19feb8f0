"""One candidate's fit to the rows that the user's fit kept."""

from dataclasses import dataclass, fields, replace

import numpy as np

from sfmastats.estimation.diagnosis import findings
from sfmastats.estimation.estimate import Estimates, in_users_units, maximised_problem
from sfmastats.estimation.held import Held
from sfmastats.estimation.smooth_terms import smooths
from sfmastats.estimation.specification import Specification
from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.law import ETA, GAMMA, NOISE_DF
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.trimming.correction import Windowed
from sfmastats.typing import Array

# From a warm start, a climb that takes longer is on its way to a boundary.
_QUICK_STEPS = 30
_NEARLY_NORMAL = 100.0  # degrees of freedom
# Mean inefficiency over its standard deviation is 1.3 for the half-normal law and 1.9
# for Rayleigh's. Past this a law is so nearly normal that any level would fit.
_MOST_HUMPED = 3.0


@dataclass(frozen=True)
class Refit:
    """A candidate's estimates, and each counted unit's weighted log-likelihood."""

    estimates: Estimates
    by_unit: Array
    #: Why it can have no weight, or "".
    failure: str

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * (self.estimates.free - self.estimates.llf)


def cut_limits(specification: Specification, held: Held) -> tuple[float, ...]:
    """Return the shares below and above its windows that a fit's trimming allows."""
    if held.problem.sample.windows is None or held.estimates.windows is not None:
        return ()
    estimates = held.estimates
    chosen = replace(estimates, chosen_at=estimates.chosen_at or estimates.point)
    guarded = maximised_problem(specification, chosen, guarded=True)
    assert isinstance(guarded, Windowed)
    return guarded.limits


def _guarded(problem: Problem, limits: tuple[float, ...] = ()) -> Problem:
    """Add the safeguards of the correction for trimming, if there are windows."""
    if problem.sample.windows is None:
        return problem
    given = {each.name: getattr(problem, each.name) for each in fields(Problem)}
    return Windowed(**given, guards_noise=problem.sample.may_be_wall, limits=limits)


def _climbed(problem: Problem, start: Point, climb: Climber) -> Solution:
    """Climb once, and try the boundaries only if that does not end at a peak."""
    found, sample = replace(climb, maxiter=_QUICK_STEPS)(problem, start), problem.sample
    if found.status == "converged":
        return found
    if sample.law.closed_form and not (sample.law.own or sample.has_t_noise):
        return maximise(problem, climb, found.point)
    vanishing = [NOISE_DF] + [GAMMA] * bool(np.min(sample.known) > 0)
    for key in (k for k in vanishing if sample.designs.get(k, "absent") is None):
        edge = _climbed(problem.on(sample.without(key)), start, climb)
        if edge.value > found.value - 1e-2:
            return edge
    return found if found.status != "maxiter" else climb(problem, found.point)


def _as_normal(problem: Problem, start: Point, climb: Climber) -> Solution | None:
    """Return the fit with normal noise, if slightly heavier tails only lose by it."""
    normal = _climbed(problem.on(problem.sample.without(NOISE_DF)), start, climb)
    nearly, theta = problem.at({**normal.point, NOISE_DF: np.log([_NEARLY_NORMAL])})
    is_peak = normal.status == "converged" and nearly(theta).value <= normal.value
    return normal if is_peak else None


def _failure(specification: Specification, estimates: Estimates) -> str:
    if estimates.status != "converged":
        message = next(findings(specification, estimates))[0]
        return message.partition(". ")[0].removesuffix(".").lower()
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


def refit(
    held: Held,
    limits: tuple[float, ...],
    specification: Specification,
    near: Held,
    is_thorough: bool,
) -> Refit:
    """Fit a model with another fit's trimming and smoothness.

    Parameters
    ----------
    held : Held
        The user's fit.
    limits : tuple of float
        Its `cut_limits`.
    specification : Specification
        The candidate.
    near : Held
        The fit to start from.
    is_thorough : bool
        Whether to look for other peaks too, as ``fit`` does outside windows.

    Returns
    -------
    Refit
    """
    plain, settings = held.problem_for(specification), held.estimates.settings
    climb, problem = Climber(maxiter=max(settings.maxiter, 100)), _guarded(plain)

    def solved(problem: Problem) -> Solution:
        start = near.start_for(plain)
        if is_thorough and not limits:
            return maximise(problem, climb, start)
        # A climb to infinite degrees of freedom would be long and dear.
        is_new = NOISE_DF in start and NOISE_DF not in near.point
        normal = _as_normal(problem, start, climb) if is_new else None
        return normal or _climbed(problem, start, climb)

    found = solved(problem)
    if limits:  # they nearly double the cost of a step, and are seldom reached
        guarded = _guarded(plain, limits).at(found.point)[0]
        assert isinstance(guarded, Windowed)
        if found.status != "converged" or not guarded.is_within_limits(found.point):
            found = solved(_guarded(plain, limits))
    fitted, theta = plain.at(found.point)
    counts = fitted.sample.counts
    by_unit = np.where(counts > 0, log_likelihoods(fitted.sample, theta), 0) * counts
    terms = smooths(specification.penalties, plain, found.point)
    free = plain.sample.n_params - plain.sample.structure.free_levels
    estimates = replace(
        held.estimates,
        settings=replace(settings, method="newton", maxiter=climb.maxiter),
        point=in_users_units(specification, found.point),
        llf=float(by_unit.sum()),
        free=free - sum(len(term.columns) - term.edf for term in terms),
        status=found.status,
        iterations=found.iterations,
        near_misses=0,
        raw=None,
        chosen_at=None,
        why_raw="",
        smooths=terms,
        is_held=held.estimates.is_trimmed or bool(terms),
        windows=plain.sample.windows,
    )
    return Refit(estimates, by_unit, _failure(specification, estimates))
