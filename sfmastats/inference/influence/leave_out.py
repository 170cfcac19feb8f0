"""Leaving out each group in turn: by refits, or where they are many by one step."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sfmastats.inference import hypothesis_tests
from sfmastats.inference.covariance import Covariance, covariance
from sfmastats.inference.influence import measures
from sfmastats.inference.influence.deletion import Deleter, owners
from sfmastats.inference.influence.one_step import one_step
from sfmastats.inference.row_scores import RowScores
from sfmastats.likelihood.law import FRONTIER
from sfmastats.parallel import parallel_map
from sfmastats.typing import Array

# Every group is refitted up to this many groups, and this many rows over all refits.
_MOST_GROUPS, _MOST_ROWS = 1000, 5_000_000
_FEWEST_REFITS, _MOST_REFITS = 10, 100
# Refits over fewer rows than this, in all, are done before a bar could be read.
_QUICK_ROWS = 50_000
# Without a refit, the curve's move is measured at this many rows, and at the extremes.
_PROBE_ROWS = 300


class Refit(NamedTuple):
    """One fit without a group. A meta-analysis also has errors, their df, Q and I2."""

    params: Array
    student_resid: float
    displacement: float
    bse: Array | float = np.nan
    facts: tuple[float, float, float] = (np.nan,) * 3


@dataclass(frozen=True)
class LeftOut:
    """Each array has a row for each group.

    Attributes
    ----------
    params, bse : ndarray
        The estimates without it, and in a meta-analysis their errors.
    columns : dict
        The measures of influence, by name.
    facts : ndarray
        See `Refit`.
    refitted : ndarray
        Whether it was refitted, and not approximated.
    counted : ndarray
        Whether it has any weight.
    failures : dict
        By a group's code, why it has no estimates.
    """

    params: Array
    bse: Array
    columns: dict[str, Array]
    facts: Array
    refitted: Array
    counted: Array
    failures: dict[int, str]


def has_errors(deleter: Deleter) -> bool:
    """Whether each refit gets its own errors: in a meta-analysis they cost little."""
    specification = deleter.specification
    is_corrected_panel = specification.entities and deleter.estimates.raw
    is_plain = not (len(specification.restrictions.rows) or is_corrected_panel)
    return specification.settings.inefficiency is None and is_plain


def _refit(
    deleter: Deleter, clusters: Array | None, root: Array, group: int
) -> Refit | str:
    specification, fit = deleter.specification, deleter(group)
    if isinstance(fit, str):
        return fit
    extra = {}
    if has_errors(deleter):
        spread = covariance(specification, fit, clusters)
        root, q, i2 = measures.free_root(spread, len(root)), np.nan, np.nan
        if not hypothesis_tests.why_no_heterogeneity(specification):
            scores = RowScores(specification, fit)
            weights = specification.inputs.weights * ~scores.trimmed
            gamma = np.average(scores.of_rows(scores.at.gamma), weights=weights)
            found = hypothesis_tests.heterogeneity(specification, fit, gamma, 0.05)
            q, i2 = found.Q, found.I2
        extra = {
            "bse": np.linalg.norm(spread.root, axis=1),
            "facts": (spread.df, q, i2),
        }
    whole = specification.sample
    inside = specification.units.sorted(deleter.codes == group)
    units = np.unique(owners(whole)[inside])
    sample, theta = whole.subset(units).at(fit.point, deleter.problem.floor)
    codes = 1 * inside[whole.structure.subset(units)[1]]
    misfit, variance, x = measures.mean_misfits(sample, theta, codes, 2, deleter.by_row)
    resid = measures.studentised(misfit, variance, x, root)[1]
    fall = 2 * np.maximum(deleter.peak - deleter.height(fit), 0)
    return Refit(specification.params_of(fit.point), resid, fall, **extra)


def _default_refits(groups: int, rows: int) -> int:
    if groups <= _MOST_GROUPS and groups * rows <= _MOST_ROWS:
        return groups
    return min(max(_MOST_ROWS // rows, _FEWEST_REFITS), _MOST_REFITS)


def _probes(x: Array, rows: Array) -> Array:
    spaced = rows[np.linspace(0, len(rows) - 1, _PROBE_ROWS).astype(int)]
    return np.unique(np.r_[spaced, rows[x[rows].argmin(0)], rows[x[rows].argmax(0)]])


def leave_out(
    scores: RowScores,
    spread: Covariance,
    clusters: Array | None,
    codes: Array | None,
    refits: int | None,
    n_jobs: int | None,
    progress: bool | None,
) -> LeftOut:
    """Measure the influence of each group, or else row; see ``get_influence``."""
    specification, estimates = scores.specification, scores.estimates
    by_row = codes is None
    codes = np.arange(len(specification.inputs.index)) if codes is None else codes
    deleter, count = Deleter(specification, estimates, codes, by_row), codes.max() + 1
    full, rows = specification.params_of(estimates.point), deleter.rows
    own = specification.slices[FRONTIER]
    root = measures.free_root(spread, own.stop)
    if specification.structure.free_levels:  # the mean effect is no parameter
        shown = np.isin(np.arange(own.stop), specification.reported)
    else:
        shown = np.ones(own.stop, bool)

    def cooks(params: Array) -> Array:
        return measures.cooks_distances((params - full)[:, own][:, shown], root[shown])

    def distances(params: Array, displacement: Array) -> dict[str, Array]:
        if specification.settings.inefficiency is None:
            return {"cooks_d": cooks(params)}
        # A frontier's level trades off against its variances along a curved ridge, on
        # which a quadratic form misjudges distance. Without noise, it is all there is.
        curve, is_known = cooks(params), np.isfinite(displacement + deleter.peak)
        return {"cooks_d": np.where(is_known, displacement, curve), "curve_d": curve}

    falls = np.zeros(count)
    chosen = present = np.unique(codes[rows])
    params, resid = np.tile(full, (count, 1)), np.full(count, np.nan)
    refits = _default_refits(len(present), len(rows)) if refits is None else refits
    if refits < len(present):
        params, falls, is_urgent = one_step(deleter, scores.trimmed, count)
        order = np.lexsort((-distances(params, falls)["cooks_d"], ~is_urgent))
        chosen = np.sort(order[np.isin(order, present)][:refits])
        in_sample = specification.units.sorted(codes)
        misfit, variance, x = measures.mean_misfits(
            *scores.fitted, in_sample, count, deleter.by_row
        )
        misfit -= (x * (params - full)[:, own]).sum(axis=1)
        resid = measures.studentised(misfit, variance, x, root)

    progress = len(chosen) * len(rows) > _QUICK_ROWS if progress is None else progress
    task = partial(_refit, deleter, clusters, root)
    outcomes = parallel_map(task, chosen.tolist(), n_jobs, progress, "Leaving out")
    bse, facts, failures = (
        np.full(params.shape, np.nan),
        np.full((count, 3), np.nan),
        {},
    )
    for group, outcome in zip(chosen.tolist(), outcomes, strict=True):
        if isinstance(outcome, str):
            failures[group] = outcome
            params[group] = resid[group] = falls[group] = np.nan
        else:
            params[group], resid[group], falls[group], bse[group], facts[group] = (
                outcome
            )

    counted = np.isin(np.arange(count), present)
    refitted = np.isin(np.arange(count), chosen) | ~counted
    columns = {**distances(params, falls), "student_resid": resid}
    probes = _probes(specification.inputs.matrices[FRONTIER], rows)
    for part, where in ((refitted, rows), (~refitted, probes)):
        for name, found in measures.changes(
            specification, full, params[part], where
        ).items():
            columns.setdefault(name, np.empty(count))[part] = found
    return LeftOut(params, bse, columns, facts, refitted, counted, failures)
