"""Whether rows run together, while the standard errors take them as independent."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, special, stats

from sfmastats.formula.data.clock import count_periods
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.inference.checks.covariates import unexplained
from sfmastats.inference.checks.outcome import Outcome, Untestable, cure_code
from sfmastats.inference.checks.subject import Subject
from sfmastats.likelihood.structures.entity_windows import decay_factor
from sfmastats.typing import Array

# Fewer groups are better taken as a term of the frontier.
_FEWEST_GROUPS, _FEWEST_ROWS = 6, 12
_MOST_COLUMNS, _MANY_GROUPS, _PLAIN = 50, 20, 3.5
_SOUND = "The rows show no sign of running together."
_TOO_SMALL = "so the standard errors are too small."


class Pattern(NamedTuple):
    """A way in which rows may run together, with a group for each row."""

    z: float
    correlation: float
    column: str | None
    groups: Array


def check_independence(subject: Subject) -> Outcome:
    """Look for groups of like residuals, or in a panel for runs within entities."""
    settings, specification = subject.estimates.settings, subject.specification
    if subject.clusters is not None or settings.group_names:
        raise Untestable("the errors allow for clusters")
    if specification.entities and settings.cov_type in ("HC0", "bootstrap"):
        raise Untestable("the errors allow for whatever an entity's rows share")
    if np.count_nonzero(subject.weights) < _FEWEST_ROWS:
        raise Untestable("there are too few rows")
    return (
        _within_entities(subject) if specification.entities else _between_rows(subject)
    )


def _outcome(z: float, pvalue: float, fault: str, cure: str) -> Outcome:
    return Outcome(z, min(pvalue, 1.0), fault, _SOUND, cure, gain=z * z)


def _between_rows(subject: Subject) -> Outcome:
    kept = subject.weights > 0
    resid, ones = _ranked(subject.residuals[kept]), np.ones(np.count_nonzero(kept))
    # A missed bend makes neighbours alike too, and is the finding of another test.
    degree = int(np.clip(len(resid) // (15 * len(subject.covariates) + 1), 1, 6))
    trends = [each.polynomials(degree, 1.0 * kept)[kept] for each in subject.covariates]
    resid = unexplained(resid, np.column_stack([ones, *trends]), ones)
    by_column = list(_by_columns(subject, resid, kept))
    by_order = list(_by_order(subject, resid, kept))
    if not by_column + by_order:
        raise Untestable(
            "the rows are sorted by their outcome, and no column groups them"
        )
    kinds = [by_column, *([each] for each in by_order)]
    pvalue = min(special.ndtr(-p.z) * len(kind) for kind in kinds for p in kind) * len(
        kinds
    )
    best = max(by_column + by_order, key=_preference)
    where = "down the data" if best.column is None else f"within {best.column}"
    fault = (
        f"Rows run together {where} (correlation {best.correlation:.2f}), {_TOO_SMALL}"
    )
    if pvalue < 1e-3:  # the other tests would overstate their evidence too
        subject.clusters = np.zeros(len(kept), int)
        subject.clusters[kept] = best.groups
    settings = subject.estimates.settings
    kind = (
        "bootstrap" if settings.trim or settings.cov_type == "bootstrap" else "cluster"
    )
    groups = {"groups": best.column or "<the column of clusters>"}
    return _outcome(
        best.z,
        pvalue,
        fault,
        cure_code("", settings, {}, cov_type=kind, cov_kwds=groups),
    )


def _preference(pattern: Pattern) -> tuple[bool, bool, float]:
    """Put first a column that plainly matters, and then one with clusters enough."""
    is_plain = pattern.column is not None and pattern.z > _PLAIN
    return is_plain, is_plain and pattern.groups.max() >= _MANY_GROUPS, pattern.z


def _ranked(values: Array) -> Array:
    """Return normal scores, which no outlier dominates."""
    return special.ndtri((stats.rankdata(values) - 0.5) / len(values))


def _by_columns(subject: Subject, resid: Array, kept: Array) -> Iterator[Pattern]:
    """Yield the analysis of variance by each column that could name clusters."""
    inputs, count = subject.specification.inputs, len(resid)
    if inputs.frame is None:
        return
    frame, rows = inputs.frame, subject.rows[kept]
    used = {
        *inputs.designs[OUTCOME].variables(),
        *inputs.designs[PREDICTORS].variables(),
    }
    levels = [
        (n, frame.index.get_level_values(n).to_series()) for n in frame.index.names if n
    ]
    for name, column in [*levels, *frame.items()][:_MOST_COLUMNS]:
        values = column.iloc[rows]
        if name in used or not isinstance(name, str) or values.hasnans:
            continue
        if values.dtype.kind == "f" and (values % 1).any():
            continue
        try:
            groups = pd.factorize(values)[0]
        except TypeError:  # lists and the like are no labels
            continue
        sizes = np.bincount(groups)
        if not _FEWEST_GROUPS <= len(sizes) <= 0.6 * count:
            continue
        own = resid
        if values.dtype.kind in "iuf":  # a count may simply rise with the outcome
            trend = np.vander(stats.rankdata(values) / count, 3)
            own = unexplained(resid, trend, np.ones(count))
        between = np.sum(np.bincount(groups, own) ** 2 / sizes)
        dfs = len(sizes) - 1, count - len(sizes)
        ratio = between / dfs[0] / max((own @ own - between) / dfs[1], 1e-300)
        # Paulson's cube roots make an F ratio normal, even where its tail underflows.
        a, b, root = 2 / (9 * dfs[0]), 2 / (9 * dfs[1]), np.cbrt(ratio)
        z = ((1 - b) * root - (1 - a)) / np.sqrt(b * root**2 + a)
        share = (ratio - 1) / (ratio - 1 + count / len(sizes))
        yield Pattern(float(z), float(share), name, groups)


def _by_order(subject: Subject, resid: Array, kept: Array) -> Iterator[Pattern]:
    """Yield the correlation of neighbours, and the highest at any other lag.

    The first finds rows sorted by country, and the second rows sorted by year.
    """
    steps = np.diff(subject.specification.sample.y)
    if min(np.sum(steps > 0), np.sum(steps < 0)) < 0.02 * len(steps):
        return  # sorting by the outcome alone would do it
    spaced, count, places = np.zeros(len(kept)), len(resid), np.flatnonzero(kept)
    spaced[kept] = resid
    sums = fft.irfft(np.abs(fft.rfft(spaced, 2 * len(spaced))) ** 2)[
        : len(spaced) // 2 + 1
    ]
    lags = sums[1:] / max(sums[0], 1e-300)
    yield Pattern(lags[0] * count**0.5, lags[0], None, places // int(count**0.5))
    lag = int(lags[1:].argmax()) + 2
    log_p = special.log_ndtr(-lags[lag - 1] * count**0.5) + np.log(len(lags))
    z = -special.ndtri_exp(min(log_p, -1e-3))
    yield Pattern(float(z), lags[lag - 1], None, places % lag)


def _within_entities(subject: Subject) -> Outcome:
    """Compare neighbours in time with what any order of an entity's rows would give."""
    sample, labels = subject.null.problem.sample, subject.specification.inputs.labels
    at, sizes = sample.predictors(subject.null.theta), sample.structure.sizes
    counts = sample.counts * (sizes > 2)
    if np.count_nonzero(counts) < _FEWEST_GROUPS:
        raise Untestable("too few entities have three rows or more")
    scale = decay_factor(at)
    level = sample.total(at.resid * scale / at.noise) / sample.total(
        scale**2 / at.noise * np.ones(len(at.resid))
    )
    resid = _ranked((at.resid - scale * sample.for_rows(level)) / np.sqrt(at.noise))
    resid -= sample.for_rows(sample.total(resid) / sizes)
    owners = sample.for_rows(np.arange(len(sizes)))
    if "time" in labels:
        resid = resid[np.lexsort((count_periods(labels["time"])[subject.rows], owners))]
    products = np.r_[resid[1:] * resid[:-1] * (np.diff(owners) == 0), 0.0]
    squares = sample.total(resid**2)
    excess = sample.total(products) + squares / sizes
    mean = np.average(excess, weights=counts)
    spread = np.sqrt(
        np.average((excess - mean) ** 2, weights=counts) / (counts.sum() - 1)
    )
    z = float(mean / max(spread, 1e-300))
    fault = f"An entity's rows run together over time, {_TOO_SMALL}"
    settings = subject.estimates.settings
    cure = cure_code("", settings, {}, cov_type="bootstrap" if settings.trim else "HC0")
    return _outcome(z, float(special.stdtr(counts.sum() - 1, -z)), fault, cure)
