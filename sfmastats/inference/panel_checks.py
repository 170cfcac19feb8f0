"""Checks of a fit with entity effects, made on what is left within the entities."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from sfmastats.exceptions import InputError
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structure import Predictors
from sfmastats.likelihood.structures.effects.structure import RandomEffects
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.typing import Array


def as_rows(sample: Sample, at: Predictors) -> tuple[Sample, Predictors]:
    """Take a draw of each entity's effect out of its rows, which then follow the law.

    The mean of an effect would leave residuals that are too close together.
    """
    assert isinstance(sample.structure, RandomEffects)
    effects = sample.structure.draw_effects(sample, at, np.random.default_rng(0))
    weights = sample.for_rows(sample.weights)
    rows = replace(sample, structure=IndependentRows(), weights=weights)
    return rows, at._replace(resid=at.resid - sample.for_rows(effects))


def within_skew(sample: Sample, at: Predictors) -> float:
    """Return the skew of normal residuals about their entities' means, as a z-score."""
    precision = np.broadcast_to(1 / at.noise, at.resid.shape)
    shares = precision / sample.for_rows(sample.total(precision))
    gaps = at.resid - sample.for_rows(sample.total(shares * at.resid))
    z, own = sample.sign * gaps * np.sqrt(precision), 1 - shares
    counts = np.ones(sample.n_units) if sample.weights is None else sample.weights
    if not counts @ (sample.structure.sizes > 2):
        raise InputError("Within entities of two rows there is no skew. Use lr_test.")
    # Third Hermite polynomials covary as six times the cube of the covariance.
    variance = sample.total(own**3 + shares**3) - sample.total(shares**1.5) ** 2
    return float(
        counts @ sample.total(z**3 - 3 * own * z) / np.sqrt(6 * counts @ variance)
    )


class Cochran(NamedTuple):
    """Cochran's Q, its degrees of freedom, and the typical known variance."""

    q: float
    df: float
    typical: float


def cochran(sample: Sample, between: float, within: bool) -> Cochran:
    """Return Q with a variance added to each row, within entities or over all rows."""
    counts = sample.for_rows(
        np.ones(sample.n_units) if sample.weights is None else sample.weights
    )
    precision = np.broadcast_to(1 / (sample.known + between), sample.y.shape)
    both, roots = np.column_stack([sample.x, sample.y]), np.sqrt(counts * precision)
    sizes = np.linalg.norm(sample.x * roots[:, None], axis=0) + 1e-300
    left: Array = counts
    if within:
        shares = precision / sample.for_rows(sample.total(precision))
        both = both - sample.for_rows(sample.total(both * shares[:, None]))
        left = counts * (1 - shares)
    both *= roots[:, None]
    basis, values, _ = np.linalg.svd(both[:, :-1] / sizes, full_matrices=False)
    basis = basis[:, values > 1e-10]
    resid = both[:, -1] - basis @ (both[:, -1] @ basis)
    left = left - (basis**2).sum(axis=1)
    df = float(np.round(left.sum(), 6))
    return Cochran(float(resid @ resid), df, df / (left @ precision) if df else np.nan)


def gamma_limit(sample: Sample, tail: float) -> float:
    """Return the gamma at which Q within entities has a given upper tail.

    That Q is free of the entities' effects, so the limit is exact.
    """
    q, df, _ = cochran(sample, 0.0, within=True)
    if not df:
        return np.nan
    target = special.chdtri(df, tail)
    if target >= q:
        return 0.0
    most = 2 * q * np.max(sample.known) / target
    return optimize.brentq(
        lambda gamma: cochran(sample, gamma, True).q - target,
        0,
        most,
        xtol=1e-14 * most,
    )
