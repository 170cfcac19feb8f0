"""Simpler models inside a model: as starts for it, and as rivals to its fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from sfmastats.likelihood.law import GAMMA
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.starts import constant

#: Finds the highest maximum of a problem.
Fitter = Callable[[Problem], Solution]

#: A simpler model wins unless it is lower by more than this.
TIE = 1e-6
# A climb that has not passed a boundary's fit in this many steps is crawling to it.
_ENOUGH_STEPS = 100


def vanishing(sample: Sample) -> list[str]:
    """Return the constants that have a boundary, those of the structure first."""
    added = {each.key for each in sample.structure.parameters}
    keys = [
        key
        for key, each in sample.parameters.items()
        if sample.designs[key] is None and (each.kind == "variance" or each.absent)
    ]
    return sorted(keys, key=lambda key: key not in added)


def simpler_starts(problem: Problem, fit: Fitter) -> Iterator[Point]:
    """Yield the fits with one formula less, and without mu; they may lack variances."""
    sample = problem.sample
    if key := _first_varying(sample):
        yield from _simpler_start(problem, key, fit)
    if (mu := sample.own("length")) and sample.law.at_zero_mu:
        yield from _simpler_start(problem, mu, fit, drop=True)


def _first_varying(sample: Sample) -> str | None:
    """Return the predictor whose design is the first to be taken away."""
    added = [each.key for each in sample.structure.parameters]
    varying = [key for key, each in sample.parameters.items() if each.may_vary]
    order = [key for key in (GAMMA, *added, *varying) if key in varying]
    order = sample.keys_of("rate") + order
    return next((key for key in order if sample.designs.get(key) is not None), None)


def _simpler_start(
    problem: Problem, key: str, fit: Fitter, drop: bool = False
) -> Iterator[Point]:
    """Yield the fit with a predictor constant or dropped, which orders likelihoods."""
    sample = problem.sample
    if drop := drop or sample.parameters[key].kind == "rate":
        simpler = sample.without(key)
    else:
        simpler = replace(sample, designs={**sample.designs, key: None})
    point = fit(problem.on(simpler)).point
    if (sample.parameters[key].needs if drop else key) in point:
        yield {**point, key: constant(sample, key, 0.0 if drop else point[key][0])}


def or_simpler(best: Solution, edge: Solution, tie: float, maxiter: int) -> Solution:
    """Return a fit, or the one on a boundary if that is as high to within `tie`."""
    if not edge.value >= best.value - tie:
        return best
    # A climb that was cut short might still have passed this boundary.
    cut_short = best.status == "maxiter" and maxiter < _ENOUGH_STEPS
    return replace(edge, status="maxiter") if cut_short else edge
