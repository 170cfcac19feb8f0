"""Knapp and Hartung's errors, which allow for a variance that few studies estimate."""

from collections.abc import Iterator
from dataclasses import replace

from sfmastats.estimation.covariance_options import KNAPP_HARTUNG
from sfmastats.estimation.estimate import Estimates
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.likelihood.assemble import totals
from sfmastats.likelihood.law import FRONTIER, GAMMA, GAMMA_ENTITY
from sfmastats.likelihood.sample import Sample
from sfmastats.typing import Array

_FEW_STUDIES = 30


def why_not(specification: Specification, estimates: Estimates) -> str:
    """Return why a fit can't have these errors, or ""."""
    settings = specification.settings
    if settings.inefficiency is not None:
        return (
            "is for meta-analysis, with inefficiency=None. For a frontier with few "
            'rows, use cov_type="bootstrap"'
        )
    if not settings.is_normal_regression:
        return 'rests on normal noise and exogenous terms. Use cov_type="bootstrap"'
    if estimates.is_trimmed and estimates.settings.trim != "auto":
        return (
            "measures the residuals, of which a trimmed share cuts the largest. Use "
            'trim="auto", or cov_type="bootstrap"'
        )
    return ""


def check(specification: Specification, estimates: Estimates) -> None:
    """Raise if a fit asks for these errors, and can't have them."""
    if estimates.settings.cov_type == KNAPP_HARTUNG:
        reason = why_not(specification, estimates)
        if not reason and _residual_df(specification, estimates) <= 0:
            reason = "needs more studies than coefficients"
        if reason:
            raise InputError(f'cov_type="{KNAPP_HARTUNG}" {reason}.')


def _residual_df(specification: Specification, estimates: Estimates) -> float:
    """Return k - p, where p counts fixed effects, less what is constrained."""
    others = len(specification.param_names) - len(specification.names[FRONTIER])
    entities = 0.0
    if specification.structure.free_levels:
        kept = True if estimates.trimmed is None else ~estimates.trimmed
        entities = float((specification.sample.counts * kept).sum())
    return estimates.nobs - entities - (estimates.free - others)


def rescaled(
    specification: Specification,
    estimates: Estimates,
    sample: Sample,
    theta: Array,
    information: Array,
) -> tuple[Array, float]:
    """Return the scores' covariance, as the residuals measure it, and its df.

    That is the data's `information`, with the frontier's part times the residuals'
    weighted mean square.
    """
    exact = replace(sample, y=sample.linear(FRONTIER, theta))
    # Under any normal structure, the likelihood falls by half of r' V^-1 r.
    squares = 2 * (totals(exact, theta).value - totals(sample, theta).value)
    df, own = _residual_df(specification, estimates), sample.slices[FRONTIER]
    meat = information.copy()
    meat[own, own] *= max(squares, 0.0) / df
    return meat, df


def offer(specification: Specification, estimates: Estimates) -> Iterator[str]:
    """Yield a note for a meta-analysis whose default intervals are too narrow."""
    is_random = {GAMMA, GAMMA_ENTITY} & specification.names.keys()
    is_few = estimates.nobs < _FEW_STUDIES
    is_default = estimates.settings.cov_type == "nonrobust"
    if is_random and is_few and is_default and not why_not(specification, estimates):
        yield (
            f"With only {estimates.nobs:g} studies the intervals tend to be too "
            f'narrow, as they take gamma as known. cov_type="{KNAPP_HARTUNG}" gives '
            "Knapp and Hartung's, which allow for that."
        )
