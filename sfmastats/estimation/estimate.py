"""One fit of a specification."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sfmastats.estimation.settings import FitSettings
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import take
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.trimming.auto import FIRST_SHARE, auto_trim
from sfmastats.solvers.trimming.rule import trim_count
from sfmastats.solvers.trimming.search import Search, Trimmed, trim
from sfmastats.typing import Array


@dataclass(frozen=True)
class Estimates:
    """The outcome of a fit, in the user's units.

    Attributes
    ----------
    settings : FitSettings
        How it was fitted.
    point : dict
        The coefficients of each predictor that is not on the boundary.
    llf : float
        The log-likelihood of the kept rows.
    nobs : float
        Their number, counting weights.
    free : int
        The number of parameters, less those that equalities settle.
    status : str
        Why the solver stopped.
    iterations : int
        The steps of its last climb.
    trimmed : ndarray or None
        Which units were trimmed, if any were.
    near_misses : int
        See `Trimmed`.
    """

    settings: FitSettings
    point: Point
    llf: float
    nobs: float
    free: int
    status: str
    iterations: int
    trimmed: Array | None
    near_misses: int


def solve(problem: Problem, settings: FitSettings, search: Search) -> Trimmed:
    """Fit a problem as the settings direct; REML follows any choice of rows."""
    found = None
    if settings.trim == "auto":
        found = auto_trim(problem, search)
    elif count := trim_count(float(settings.trim), problem.sample.n_units):
        found = trim(problem, count, search)
    if found and not settings.reml:
        return found
    if found and found.keep is not None:
        problem = problem.keeping(found.keep)
    if settings.reml:
        problem = replace(problem, reml=True)
    solution = maximise(problem, search.climb, search.hint)
    return replace(found, solution=solution) if found else Trimmed(solution, None)


def _check_fits(specification: Specification, settings: FitSettings) -> None:
    sample, model = specification.problem.sample, specification.settings
    if settings.reml:
        imposed = specification.restrictions
        if model.inefficiency is not None:
            raise InputError(
                "reml=True is for meta-analysis. Give inefficiency=None too."
            )
        if len(imposed.rows) or model.priors:
            raise InputError(
                "reml=True integrates over free coefficients, so it has no meaning "
                "with shapes, inequalities, frontier_bounds or priors. Use reml=False."
            )
        if not model.random_effect:
            raise InputError("reml=True estimates gamma, so drop random_effect=False.")
    share = FIRST_SHARE if settings.trim == "auto" else float(settings.trim)
    if count := trim_count(share, sample.n_units):
        sizes = sample.structure.sizes
        lost = np.sort(sizes)[-count:].sum() if np.ndim(sizes) else count
        advice = (
            f"That is after trimming {count} {specification.unit_name}, so trim less."
        )
        specification.check_enough(len(sample.y) - lost, sample.n_units - count, advice)


def _show(items: list, stage: str) -> Iterable:
    from tqdm import tqdm

    return tqdm(items, desc=stage)


def estimate(
    specification: Specification,
    settings: FitSettings,
    start: Point | None = None,
    disp: bool = False,
) -> Estimates:
    """Fit a model, from a start in the user's units if there is one."""
    _check_fits(specification, settings)
    problem = specification.problem
    hint = None if start is None else problem.inward(start)
    search = Search(
        Climber(settings.method, settings.maxiter), settings.seed, hint=hint
    )
    found = solve(problem, settings, replace(search, watch=_show) if disp else search)

    solution, trimmed = found.solution, None
    misfit = problem.prior_rows @ solution.point[FRONTIER] - problem.prior_means
    point = problem.outward(solution.point)
    _land_on_simple_bounds(specification, point[FRONTIER])
    if found.keep is not None and not found.keep.all():
        trimmed = np.zeros(specification.sample.n_units, dtype=bool)
        counted = specification.counted
        trimmed[slice(None) if counted is None else counted] = found.keep == 0
        problem = problem.keeping(found.keep)
    return Estimates(
        settings,
        point,
        solution.value + float(misfit @ misfit) / 2,
        problem.mass,
        problem.sample.n_params,
        solution.status,
        solution.iterations,
        trimmed,
        found.near_misses,
    )


def _land_on_simple_bounds(specification: Specification, coefficients: Array) -> None:
    """Make a coefficient that a bound holds equal to it, and not a rounding past it."""
    imposed = specification.restrictions
    own = slice(imposed.shapes, len(imposed.labels))
    rows = np.vstack([imposed.rows[own], imposed.equal_rows, -imposed.equal_rows])
    bounds = np.concatenate(
        [imposed.bounds[own], imposed.equal_values, -imposed.equal_values]
    )
    for row, bound in zip(rows, bounds, strict=True):
        if np.count_nonzero(row) == 1 and row @ coefficients < bound:
            coefficients[row != 0] = bound / row.sum() + 0.0


def kept_problem(specification: Specification, estimates: Estimates) -> Problem:
    """Return the solver's problem on the units that a fit kept."""
    problem = replace(specification.problem, reml=estimates.settings.reml)
    if estimates.trimmed is None:
        return problem
    counted = slice(None) if specification.counted is None else specification.counted
    return problem.keeping(1.0 - take(estimates.trimmed, counted))


def row_weights(specification: Specification, estimates: Estimates) -> Array:
    """Return what each row of the data counts for in a fit."""
    sample = specification.sample
    weights = np.ones(sample.n_units) if sample.weights is None else sample.weights
    if estimates.trimmed is not None:
        weights = weights * ~estimates.trimmed
    return specification.units.for_rows(weights)
