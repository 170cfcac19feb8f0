"""Whether a law with a free parameter has become too nearly normal to place a frontier.

Only skew tells the mean of inefficiency from the intercept. A free mu or shape can
give the skew up, and the frontier then floats at any height above the data.
"""

from dataclasses import replace

import numpy as np

from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.specification import Specification
from sfmastats.likelihood.law import DECAY, ETA, FRONTIER, MU
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.student.law import StudentNoise
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array

# Mean inefficiency over its standard deviation; the half-normal has 1.3. Past the first
# a law has a hump. Past the second no row is anywhere near the frontier.
_HUMPED, _ADRIFT = 1.6, 5.0
# A law beats the normal by this much log-likelihood in 1 of 100 normal samples or so.
_CHANCE_GAIN = 3.3
# A truncated normal this many deviations from zero is normal.
_UNCUT = 10.0

_CURE = (
    "Ranks and slopes are not affected. Use a law of fixed shape, such as "
    'inefficiency="rayleigh" or "half-normal", or give frontier_bounds.'
)


def runaway(specification: Specification, estimates: Estimates) -> str:
    """Say that a free mu or shape has carried the frontier off the data, or ""."""
    distance = _distance(specification, estimates)
    if not (distance > _ADRIFT and _can_rise(specification.problem, estimates)):
        return ""
    law = specification.settings.law
    return (
        f"The {law.name} law has become nearly normal: its mean is "
        f"{distance:.0f} standard deviations from zero, which puts the frontier far "
        "beyond the rows. Only a slight skew tells that mean from the intercept, so "
        f"the level of the frontier and of every score is hardly identified. {_CURE}"
    )


def level_note(specification: Specification, estimates: Estimates) -> list[str]:
    """Note a humped law that fits no better than a normal one with its moments."""
    raw = estimates.raw or estimates
    if raw.status != "converged" or runaway(specification, estimates):
        return []  # a warning has said it
    if not _distance(specification, raw) > _HUMPED:
        return []
    problem = kept_problem(specification, raw)
    gain = _gain_over_normal(*problem.at(problem.inward(raw.point)))
    if not (gain < _CHANCE_GAIN and _can_rise(problem, raw)):
        return []
    what = "effect" if specification.entities else "term"
    return [
        f"The level of the frontier and of every score is not identified: a normal "
        f"{what} with no inefficiency fits as well as this law (its log-likelihood is "
        f"within {max(gain, 0.1):.1f}), so the intervals of the intercept and of "
        f"{specification.settings.law.parameters[1]} are too narrow. {_CURE}"
    ]


def _distance(specification: Specification, estimates: Estimates) -> float:
    """Return the median of mean over deviation; zero unless the law's form is free."""
    if not specification.settings.law.own or ETA not in estimates.point:
        return 0.0
    problem = specification.problem
    problem, theta = problem.at(problem.inward(estimates.point))
    at = problem.sample.predictors(theta)
    mean, variance, _ = problem.sample.law.moments(at.eta, at.mu)
    with np.errstate(all="ignore"):
        return float(np.median(mean / np.sqrt(variance)))


def _can_rise(problem: Problem, estimates: Estimates) -> bool:
    """Whether there is an intercept, and no prior or constraint that holds it back."""
    level = problem.level
    if np.linalg.norm(problem.root @ level) < 1 - 1e-6:
        return False
    step = 0.01 * problem.sample.sign * problem.scale * level
    higher = problem.inward(estimates.point)[FRONTIER] + step
    nearest = problem.nearest_feasible(higher)
    if nearest is None or np.abs(problem.prior_rows @ step).max(initial=0) > 1e-3:
        return False
    return bool(
        np.linalg.norm(problem.root @ (nearest - higher)) < 1e-6 * problem.scale
    )


def _gain_over_normal(problem: Problem, theta: Array) -> float:
    """Return the log-likelihood that is lost if inefficiency is made normal."""
    sample = problem.sample
    at = sample.predictors(theta)
    mean, variance, _ = sample.law.moments(at.eta, at.mu)
    lift = _UNCUT * np.sqrt(np.max(variance))
    law = LAWS["truncated-normal"]
    normal = at._replace(
        resid=at.resid - lift * at.of.get(DECAY, 1.0),
        eta=variance,
        mu=mean + lift,
        of={**at.of, ETA: variance, MU: mean + lift},
        law=StudentNoise(law, at.law.df, False)
        if isinstance(at.law, StudentNoise)
        else law,
    )
    values = sample.structure.log_likelihoods
    gains = values(sample, at) - values(replace(sample, law=law), normal)
    return float(gains @ sample.counts)
