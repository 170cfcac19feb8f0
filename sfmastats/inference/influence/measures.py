"""How far the fits without each group lie from the fit, and the group from them."""

from collections.abc import Iterator

import numpy as np

from sfmastats.estimation.specification import Specification
from sfmastats.inference.covariance import Covariance
from sfmastats.inference.influence.deletion import owners
from sfmastats.inference.influence.one_step import pairs_of, sums_by
from sfmastats.likelihood.law import ETA, ETA_ENTITY, FRONTIER, GAMMA_ENTITY
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structures.entity_windows import decay_factor
from sfmastats.typing import Array

_CHUNK_CELLS = 1_000_000


def free_root(covariance: Covariance, size: int) -> Array:
    """Return a root of the frontier's covariance, as if no inequality bound it.

    Where a shape binds, the errors are all but zero, and any move would seem huge.
    """
    region = covariance.region
    root = region["to_params"] @ region["spread"] if region else covariance.root
    return root[:size]


def cooks_distances(moves: Array, root: Array) -> Array:
    """Return the squared length of each move, in standard errors."""
    units = np.linalg.norm(root, axis=1)
    units[units == 0] = 1
    white = np.linalg.pinv(root / units[:, None], 1e-9) / units
    return ((moves @ white.T) ** 2).sum(axis=1)


def mean_misfits(
    sample: Sample, theta: Array, codes: Array, count: int, by_row: bool
) -> tuple[Array, Array, Array]:
    """Return each group's mean residual less its expectation, its variance and its x.

    The mean is that of generalised least squares. With fixed effects, rows are
    measured from the others of their entity, so a whole entity has none.
    """
    at, unit = sample.predictors(theta), owners(sample)
    mean, variance = (
        sample.by_row(ETA, v) for v in sample.law.moments(at.eta, at.mu)[:2]
    )
    mean, variance = mean * decay_factor(at), variance * decay_factor(at) ** 2
    own, shared = at.noise + variance, sample.for_rows(at.of.get(GAMMA_ENTITY, 0.0))
    if sample.structure.is_by_unit(ETA):
        own, shared = at.noise, shared + variance
    if ETA_ENTITY in at.of:
        lasting = LAWS["half-normal"].moments(sample.for_rows(at.of[ETA_ENTITY]), 0.0)
        mean, shared = mean + lasting.mean, shared + lasting.variance
    shape = sample.y.shape
    first = np.ones(shape), np.broadcast_to(np.sqrt(shared), shape)
    columns = np.column_stack([*first, sample.sign * (at.resid + mean), sample.x])
    columns = columns / np.broadcast_to(own, shape)[:, None]

    groups, units, of_row = pairs_of(sample, codes)
    inside = sums_by(of_row, columns, len(groups))
    means = inside[:, 1:] / inside[:, :1]
    variances = 1 / inside[:, 0] + means[:, 0] ** 2
    if sample.structure.free_levels:
        outside = sums_by(unit, columns, sample.n_units)[units] - inside
        is_whole = np.bincount(of_row) == sample.structure.sizes[units]
        outside[is_whole, 0] = 1
        means -= outside[:, 1:] / outside[:, :1]
        variances = np.where(is_whole, np.inf, variances + 1 / outside[:, 0])
    weights = ((1.0 if by_row else sample.counts[units]) / variances)[:, None]
    totals = sums_by(groups, np.hstack([weights, weights * means[:, 1:]]), count)
    precision = np.where(totals[:, 0] > 0, totals[:, 0], np.nan)
    return totals[:, 1] / precision, 1 / precision, totals[:, 2:] / precision[:, None]


def studentised(misfit: Array, variance: Array, x: Array, root: Array) -> Array:
    """Divide misfits by their error, that of the fitted curve included."""
    return misfit / np.sqrt(variance + ((x @ root) ** 2).sum(axis=-1))


def _chunks(params: Array, rows: int) -> Iterator[Array]:
    step = _CHUNK_CELLS // rows + 1
    return (params[start : start + step] for start in range(0, len(params), step))


def changes(
    specification: Specification, full: Array, params: Array, rows: Array
) -> dict[str, Array]:
    """Return the change in each variance's mean, and in the curve, over some rows."""
    inputs, found = specification.inputs, {}
    shares = inputs.weights[rows] / inputs.weights[rows].sum()
    for key, each in specification.settings.parameters.items():
        if each.kind != "variance":
            continue
        both = np.vstack([full, params])[:, specification.slices[key]]
        if key in inputs.matrices:
            design = inputs.matrices[key][rows].T
            parts = [
                np.exp(part @ design) @ shares for part in _chunks(both, len(rows))
            ]
            both = np.concatenate(parts)
        found[f"{key}_change"] = (both[1:] - both[0]).ravel()
    x = inputs.matrices[FRONTIER][rows].T
    moves, largest = (params - full)[:, : len(x)], []
    for shifts in (part @ x for part in _chunks(moves, len(rows))):
        largest.append(shifts[np.arange(len(shifts)), np.abs(shifts).argmax(axis=1)])
    found["mean_shift"] = moves @ (x @ shares)
    return {**found, "largest_shift": np.concatenate([np.empty(0), *largest])}
