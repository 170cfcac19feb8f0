"""Penalised terms: from a design's penalties to the solver's, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfmastats.estimation.settings import FitSettings
from sfmastats.formula.imposed.penalties import Penalty
from sfmastats.formula.rank import check_rank
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.linalg import triangular_factor
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.smoothing.roughness import Roughness
from sfmastats.solvers.smoothing.weights import shrinkage, tune
from sfmastats.solvers.trimming.auto import FIRST_SHARE, auto_trim
from sfmastats.solvers.trimming.rows import trim_rows
from sfmastats.solvers.trimming.rule import trim_count
from sfmastats.solvers.trimming.search import Search, trim
from sfmastats.typing import Array

# The penalty that stands in for the real one while a design is conditioned, relative
# to the term's own columns.
_TOKEN_PENALTY = 1e-4


@dataclass(frozen=True)
class Smooth:
    """A penalised term of a fit.

    Attributes
    ----------
    name : str
        As the user wrote it, after a prefix such as ``log_eta:`` as in `params`.
    weight : float
        The weight of its penalty, as given or chosen.
    edf : float
        Its effective degrees of freedom, over all of its groups.
    columns : tuple of int
        The positions of its coefficients among all parameters.
    applied : float
        The weight in the objective: `weight`, cut off where the term is straight
        already and more would only add rounding.
    """

    name: str
    weight: float
    edf: float
    columns: tuple[int, ...]
    applied: float


def check_penalised_rank(
    design: Array, names: Sequence[str], penalties: Sequence[Penalty]
) -> tuple[Array, bool]:
    """Do as `check_rank`, where a penalty may settle what the rows leave open."""
    if not penalties:
        return check_rank(design, names)
    triangle = triangular_factor(design)[0]
    stacked = [triangle]
    for penalty in penalties:
        stacked.append(penalty.ties)
        if penalty.weight != 0 and len(penalty.rows):
            size = np.linalg.norm(triangle[:, penalty.columns])
            ratio = np.sqrt(_TOKEN_PENALTY) * size / np.linalg.norm(penalty.rows)
            stacked.append(ratio * penalty.rows)
    return check_rank(np.vstack(stacked), names)


def outcome_spread(sample: Sample) -> float:
    """Return the unit of roughness: the outcome's interquartile range.

    Outliers hardly move it, and a weight counts as that many rows.
    """
    y, weights = sample.y, sample.for_rows(sample.weights)
    if weights is None:
        low, high = np.quantile(y, [0.25, 0.75], method="averaged_inverted_cdf")
    else:
        order = np.argsort(y)
        counts = np.cumsum(weights[order])
        cuts = counts[-1] * np.array([0.25, 0.75])
        sides = [np.searchsorted(counts, cuts, side) for side in ("left", "right")]
        low, high = y[order[sides]].mean(axis=0)
    return float(high - low or np.ptp(y) or 1.0)


def with_penalties(
    problem: Problem, sample: Sample, penalties: Sequence[Penalty]
) -> Problem:
    """Give a problem its penalties; `sample` is the one that it was built from."""
    if not penalties:
        return problem
    spread, terms = outcome_spread(sample), []
    for penalty in penalties:
        key, basis = penalty.key, problem.bases[penalty.key]
        origin = problem.origin if key == FRONTIER else np.zeros(len(basis))
        unit = 1.0 if key != FRONTIER and sample.parameters[key].is_log else spread
        rows, ties = penalty.rows / unit, penalty.ties / unit
        inward = rows @ basis, -rows @ origin, ties @ basis, -ties @ origin
        terms.append(Roughness(key, *inward, penalty.weight))
    return replace(problem, roughness=tuple(terms))


def smooths(
    penalties: Sequence[Penalty], problem: Problem, point: Point
) -> tuple[Smooth, ...]:
    """Describe the penalised terms of a fit to a problem."""
    if not penalties:
        return ()
    keys, found = list(problem.sample.designs), []
    widths = [len(problem.bases[key]) if key in problem.bases else 1 for key in keys]
    terms = zip(penalties, problem.roughness, shrinkage(problem, point), strict=True)
    for penalty, term, lost in terms:
        name, applied = penalty.name, float(term.weight or 0)
        if term.key != FRONTIER:
            (name,) = problem.sample.parameters[term.key].names((name,))
        first = sum(widths[: keys.index(term.key)])
        found.append(
            Smooth(
                name,
                applied if penalty.weight is None else penalty.weight,
                len(penalty.columns) - len(penalty.ties) - lost,
                tuple(first + column for column in penalty.columns),
                applied,
            )
        )
    return tuple(found)


def tuned(
    problem: Problem,
    settings: FitSettings,
    search: Search,
    clusters: Array | None = None,
) -> tuple[Problem, Search]:
    """Apply any penalties that wait, with weights that suit trimming and clusters."""
    if settings.trim == "auto":
        trimmer = trim_rows if settings.trim_by == "row" else auto_trim
        return tune(problem, search, trimmer, FIRST_SHARE, clusters)
    share = float(settings.trim)
    if count := trim_count(share, problem.sample.n_units):
        return tune(
            problem, search, lambda each, how: trim(each, count, how), share, clusters
        )
    return tune(problem, search, None, 0.0, clusters)
