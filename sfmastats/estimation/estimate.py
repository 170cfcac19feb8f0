"""One fit of a specification."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from sfmastats.estimation.settings import FitSettings
from sfmastats.estimation.smooth_terms import Smooth, smooths, tuned
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import take
from sfmastats.parallel import with_progress
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.solvers.trimming.auto import FIRST_SHARE, auto_trim
from sfmastats.solvers.trimming.beyond import heights
from sfmastats.solvers.trimming.correction import correct, in_windows, with_safeguards
from sfmastats.solvers.trimming.large import Brisk
from sfmastats.solvers.trimming.rows import on_rows, trim_rows
from sfmastats.solvers.trimming.rule import TrimRule, trim_count
from sfmastats.solvers.trimming.search import SMALL_ROWS, Search, Trimmed, settle, trim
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
    free : int or float
        The number of parameters, less what equalities settle and penalties take.
    status : str
        Why the solver stopped.
    iterations : int
        The steps of its last climb.
    trimmed : ndarray or None
        Which units were trimmed, if any were.
    near_misses : int
        See `Trimmed`.
    raw : Estimates or None
        The fit before its correction for trimming, if it was corrected. `llf` is that
        fit's.
    chosen_at : dict or None
        For a corrected fit, the point that chose the kept units.
    why_raw : str
        Why a correction that was asked for could not be made, or "".
    smooths : tuple of Smooth
        The penalised terms. Their `edf` is that of the raw fit.
    cut_rows : ndarray or None
        Which rows of the sample were trimmed one by one, if any were.
    is_held : bool
        Whether another model's fit chose what is trimmed, and the penalties' weights.
    windows : ndarray or None
        That fit's windows, if it trimmed a fixed share. `llf` is then given them.
    """

    settings: FitSettings
    point: Point
    llf: float
    nobs: float
    free: float
    status: str
    iterations: int
    trimmed: Array | None
    near_misses: int
    raw: "Estimates | None" = None
    chosen_at: Point | None = None
    why_raw: str = ""
    smooths: tuple[Smooth, ...] = ()
    cut_rows: Array | None = None
    is_held: bool = False
    windows: Array | None = None

    @property
    def is_trimmed(self) -> bool:
        """Whether any unit, or any single row of one, was trimmed."""
        return self.trimmed is not None or self.cut_rows is not None


def solve(problem: Problem, settings: FitSettings, search: Search) -> Trimmed:
    """Fit a problem as the settings direct; REML follows any choice of rows."""
    problem, search = tuned(_sided(problem, settings), settings, search)
    final = replace(problem, reml=True) if settings.reml else problem
    if settings.trim_by == "row":
        return trim_rows(final, search)
    if settings.trim == "auto":
        return _finished(final, auto_trim(problem, search), search, debias=False)
    found = None
    if count := trim_count(float(settings.trim), problem.sample.n_units):
        found = trim(problem, count, search)
        if not problem.trims_beyond:
            return _finished(final, found, search, settings.debias)
        found = _only_beyond(final, found, search)
    if found is None:
        return Trimmed(maximise(final, search.climb, search.hint), None)
    return found if settings.debias else replace(found, corrected=None)


def _sided(problem: Problem, settings: FitSettings) -> Problem:
    is_one_sided = settings.trim_side == "beyond"
    return replace(problem, trims_beyond=True) if is_one_sided else problem


def _finished(final: Problem, found: Trimmed, search: Search, debias: bool) -> Trimmed:
    """Follow a choice of units by REML and the correction, as far as is asked."""
    keep, point = found.keep, found.solution.point
    assert keep is not None
    if final.reml:
        solution = maximise(final.keeping(keep), search.climb, search.hint)
        found = replace(found, solution=solution)
    if debias:
        corrected = correct(final, keep, point, Brisk(**asdict(search.climb)))
        found = replace(found, chosen_at=point, corrected=corrected)
    return found


def _only_beyond(final: Problem, found: Trimmed, search: Search) -> Trimmed | None:
    """Trim ever fewer units, until none inside the frontier goes; None if none is left.

    The raw frontier sinks as more is cut, so the corrected one judges that too.
    """
    problem = replace(final, reml=False)
    while True:
        assert found.keep is not None
        cut, point = found.keep == 0, found.solution.point
        inside = cut & (heights(problem, point) <= 0)
        if not inside.any():
            found = _finished(final, found, search, debias=True)
            if isinstance(found.corrected, Solution):
                inside = cut & (heights(problem, found.corrected.point) <= 0)
            if not inside.any():
                return found
        count = int(cut.sum())
        count -= min(max(int(inside.sum()), count // 20), -(-count // 2))
        if not count:
            return None
        found = settle(TrimRule(problem, count), search.climb, point)


def _check_fits(specification: Specification, settings: FitSettings) -> None:
    sample, model = specification.problem.sample, specification.settings
    specification.check_fit(settings)
    if settings.reml:
        imposed = specification.restrictions
        if model.inefficiency is not None:
            raise InputError(
                "reml=True is for meta-analysis. Give inefficiency=None too."
            )
        if len(imposed.rows) or model.priors or specification.penalties:
            raise InputError(
                "reml=True integrates over free coefficients, so it has no meaning "
                "with shapes, inequalities, frontier_bounds, priors or a penalty. Use "
                "reml=False."
            )
        if model.effects == "fixed":
            raise InputError('The within likelihood has no REML. Use effects="random".')
        if not (model.random_effect or model.effects):
            raise InputError("reml=True estimates gamma, so drop random_effect=False.")
    if settings.trim_by == "row":
        return
    if settings.trim_side == "beyond" and model.effects:
        raise InputError(
            "With entity effects, no whole entity lies beyond the frontier: its effect "
            'takes up its level. Use trim_side="beyond" with trim="auto" and '
            'trim_by="row".'
        )
    share = FIRST_SHARE if settings.trim == "auto" else float(settings.trim)
    if count := trim_count(share, sample.n_units):
        sizes = sample.structure.sizes
        lost = np.sort(sizes)[-count:].sum() if np.ndim(sizes) else count
        advice = (
            f"That is after trimming {count} {specification.unit_name}, so trim less."
        )
        specification.check_enough(len(sample.y) - lost, sample.n_units - count, advice)


def estimate(
    specification: Specification,
    settings: FitSettings,
    start: Point | None = None,
    disp: bool = False,
    clusters: Array | None = None,
) -> Estimates:
    """Fit a model, from a start in the user's units if there is one.

    Any `clusters` are those of the counted units, for the choice of smoothness.
    """
    _check_fits(specification, settings)
    problem = _sided(specification.problem, settings)
    hint = None if start is None else problem.inward(start)
    search = Search(
        Climber(settings.method, settings.maxiter), settings.seed, hint=hint
    )
    problem, search = tuned(problem, settings, search, clusters)
    if search.hint is not hint and len(problem.sample.y) >= SMALL_ROWS:
        # Choosing the weights of penalties has searched already, and found this hint.
        search = replace(search, starts=search.starts // 4)
    found = solve(
        problem, settings, replace(search, watch=with_progress) if disp else search
    )

    solution, trimmed = found.solution, None
    if found.keep is not None and not found.keep.all():
        trimmed = np.zeros(specification.sample.n_units, dtype=bool)
        counted = specification.counted
        trimmed[slice(None) if counted is None else counted] = found.keep == 0
        problem = problem.keeping(found.keep)
    cut_rows = None
    if found.rows is not None and not found.rows.all():
        cut_rows = np.zeros(len(specification.sample.y), dtype=bool)
        cut_rows[_counted_rows(specification)] = ~found.rows
        problem = on_rows(problem, found.rows)
    terms = smooths(specification.penalties, problem, solution.point)
    free = problem.sample.n_params - problem.sample.structure.free_levels
    raw = Estimates(
        settings,
        in_users_units(specification, solution.point),
        solution.value + problem.prior_cost(solution.point),
        problem.mass,
        free - sum(len(t.columns) - t.edf for t in terms),
        solution.status,
        solution.iterations,
        trimmed,
        found.near_misses,
        smooths=terms,
        cut_rows=cut_rows,
    )
    if not isinstance(found.corrected, Solution) or found.chosen_at is None:
        return replace(raw, why_raw=str(found.corrected or ""))
    return replace(
        raw,
        point=in_users_units(specification, found.corrected.point),
        raw=replace(raw, settings=replace(settings, debias=False)),
        chosen_at=problem.outward(found.chosen_at),
    )


def _counted_rows(specification: Specification) -> Array | slice:
    counted = specification.counted
    return (
        slice(None) if counted is None else specification.structure.subset(counted)[1]
    )


def in_users_units(specification: Specification, point: Point) -> Point:
    """Carry a point of the solver to the coefficients that are reported."""
    point = specification.problem.outward(point)
    _land_on_simple_bounds(specification, point[FRONTIER])
    return point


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


def _whole_problem(specification: Specification, estimates: Estimates) -> Problem:
    settings = estimates.settings
    problem = replace(_sided(specification.problem, settings), reml=settings.reml)
    return problem.weighted(term.applied for term in estimates.smooths)


def kept_problem(specification: Specification, estimates: Estimates) -> Problem:
    """Return the solver's problem on the units that a fit kept."""
    problem = _whole_problem(specification, estimates)
    if estimates.cut_rows is not None:
        return on_rows(problem, ~estimates.cut_rows[_counted_rows(specification)])
    if estimates.trimmed is None:
        return problem
    counted = slice(None) if specification.counted is None else specification.counted
    return problem.keeping(1.0 - take(estimates.trimmed, counted))


def maximised_problem(
    specification: Specification, estimates: Estimates, guarded: bool = False
) -> Problem:
    """Return the problem that the estimates maximise, with any correction.

    The correction's safeguards matter far from the estimates, and come if `guarded`.
    """
    kept = kept_problem(specification, estimates)
    if estimates.windows is not None:
        return kept.on(replace(kept.sample, windows=estimates.windows))
    if estimates.chosen_at is None:
        return kept
    assert kept.sample.weights is not None
    keep, point = kept.sample.weights > 0, kept.inward(estimates.chosen_at)
    windowed = in_windows(kept, keep, point)
    assert windowed is not None
    if not guarded:
        return windowed
    whole = _whole_problem(specification, estimates)
    return with_safeguards(windowed, whole, keep, point)


def row_weights(specification: Specification, estimates: Estimates) -> Array:
    """Return what each row of the data counts for in a fit."""
    weights = specification.sample.counts
    if estimates.trimmed is not None:
        weights = weights * ~estimates.trimmed
    weights = specification.units.for_rows(weights)
    if estimates.cut_rows is None:
        return weights
    return weights * specification.units.unsorted(~estimates.cut_rows)
