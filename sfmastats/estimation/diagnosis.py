"""What a user has to be told about a fit."""

from collections.abc import Iterator

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sfmastats.estimation.estimate import Estimates, kept_problem, row_weights
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import (
    BoundaryWarning,
    DataWarning,
    InferenceWarning,
    NoMaximumWarning,
    SkewWarning,
)
from sfmastats.formula.data.columns import name_rows
from sfmastats.likelihood.law import DECAY, ETA, GAMMA, MU, SHAPE
from sfmastats.typing import Array

#: A message, and the warning to give it with; None if the summary is enough.
Finding = tuple[str, type[Warning] | None]

# Where the law expects one near miss, this many come once in 100,000 samples.
_MANY_NEAR_MISSES = 8
# In standard errors: a symmetric law leans this far in one sample of a hundred.
_WRONG_SKEW = 2.33


def findings(specification: Specification, estimates: Estimates) -> Iterator[Finding]:
    """Yield everything that is unusual about a fit."""
    status, settings = estimates.status, estimates.settings
    if status == "drifting":
        cause = _cause_of_drift(specification, estimates)
        yield f"There is no interior maximum: {cause}", NoMaximumWarning
    elif status != "converged":
        why = (
            f"it reached maxiter={settings.maxiter}. Raise maxiter"
            if status == "maxiter"
            else "no step gains likelihood. Simplify the model, or give start_params"
        )
        message = f"The fit did not converge: {why}. These estimates are not a maximum."
        yield message, ConvergenceWarning
    if estimates.why_raw:
        yield (
            f"These are the raw trimmed estimates, as the correction failed: "
            f"{estimates.why_raw}. Their variances are too small and their bands too "
            'narrow. Trim a smaller share, or use trim="auto".',
            InferenceWarning,
        )
    yield from _boundaries(specification, estimates)
    if specification.entities and ETA in estimates.point:
        yield from _panel_misfits(specification, estimates)
    if estimates.near_misses >= _MANY_NEAR_MISSES:
        yield (
            'trim="auto" found no clear gap between outliers and the rest: '
            f"{estimates.near_misses} kept {specification.unit_name} are nearly as "
            "extreme as those trimmed, where the law expects one. The data have "
            "heavier tails than the law, so see how much the share matters with "
            'trim_sensitivity(), and use cov_type="bootstrap".',
            DataWarning,
        )
    if settings.trim not in (0, "auto") and estimates.trimmed is None:
        yield (
            f"trim={settings.trim:g} rounds to no {specification.unit_name}.",
            DataWarning,
        )


def skew_statistic(resid: Array, weights: Array | None) -> float:
    """Return Coelli's M3T: the residuals' skewness over its standard error."""
    resid = resid - np.average(resid, weights=weights)
    second, third = (np.average(resid**power, weights=weights) for power in (2, 3))
    count = len(resid) if weights is None else weights.sum()
    return float(third / second**1.5 * np.sqrt(count / 6)) if second else 0.0


def _panel_misfits(
    specification: Specification, estimates: Estimates
) -> Iterator[Finding]:
    """Yield what a panel's eta hides, as it is positive however the entities differ."""
    problem = kept_problem(specification, estimates)
    sample = problem.sample
    if estimates.trimmed is None:
        means = sample.total(sample.y) / sample.total(1.0)
        if sample.sign * skew_statistic(means, sample.weights) > _WRONG_SKEW:
            yield (
                "The entities' mean residuals have a skew of the wrong sign, so eta "
                f"may not be inefficiency. {_other_side(specification)}",
                SkewWarning,
            )
    if GAMMA not in specification.names:
        problem, theta = problem.at(problem.inward(estimates.point))
        at = problem.sample.predictors(theta)
        scatter = sample.total(problem.sample.structure.pool(at).within ** 2 / at.noise)
        weights = np.ones(len(scatter)) if sample.weights is None else sample.weights
        chi2, df = scatter @ weights, problem.mass - weights.sum()
        if df and chi2 > 2 * df and special.chdtrc(df, chi2) < 1e-6:
            yield (
                f"The rows of an entity scatter {np.sqrt(chi2 / df):.1f} times as "
                "widely as se allows, so the standard errors are too small. Estimate "
                "the rest of the noise with random_effect=True.",
                DataWarning,
            )


def _other_side(specification: Specification) -> str:
    if specification.settings.cost:
        return "If y is an output and not a cost, use cost=False."
    return "If y is a cost, use cost=True."


def _boundaries(
    specification: Specification, estimates: Estimates
) -> Iterator[Finding]:
    names, point = specification.names, estimates.point
    if ETA in names and ETA not in point:
        if GAMMA in point:
            yield (
                "eta is on its boundary, 0, and this is the fit without inefficiency: "
                "the residuals' skew has the wrong sign or is too weak. "
                f"{_other_side(specification)} Outliers can do this too; see trim.",
                SkewWarning,
            )
        else:
            yield (
                "eta is on its boundary, 0: se explains all of the scatter, so no "
                "inefficiency is found.",
                BoundaryWarning,
            )
    if GAMMA in names and GAMMA not in point:
        if np.min(specification.sample.known) == 0:
            yield (
                "gamma is on its boundary, 0: the best fit has no noise, and its "
                "frontier envelops the data. The usual theory fails there, so the "
                "frontier's standard errors are those of least squares, as a rough "
                "guide.",
                BoundaryWarning,
            )
        else:
            message = "gamma is on its boundary, 0: no noise is found beyond se."
            yield message, BoundaryWarning if ETA in names else None


def _cause_of_drift(specification: Specification, estimates: Estimates) -> str:
    sample, theta = specification.fitted(estimates.point)
    at, inputs = sample.predictors(theta), specification.inputs
    kept = row_weights(specification, estimates) > 0
    tiny = 1e-3 * kept_problem(specification, estimates).scale ** 2

    def where(mask: Array) -> str:
        chosen = kept & mask
        return (
            ""
            if chosen.sum() == kept.sum()
            else f" in {name_rows(inputs.index, chosen)}"
        )

    if SHAPE in sample.designs and (cause := sample.law.cause_of_drift(at.mu)):
        return cause
    if MU in sample.designs:
        falling = kept & specification.units.for_rows(at.mu < -8 * np.sqrt(at.eta))
        if falling.any():
            simpler = 'inefficiency="exponential"'
            if MU in inputs.designs:
                simpler += (
                    " with these terms in eta_formula, or fewer terms in mu_formula"
                )
            return (
                f"mu runs to minus infinity{where(falling)}, where the truncated "
                f"normal becomes the exponential law. Use {simpler}."
            )
        if np.min(at.mu / np.sqrt(at.eta)) > 4:
            return (
                "mu runs to plus infinity, where inefficiency becomes normal and its "
                "mean can't be told from the intercept. Use "
                'inefficiency="half-normal".'
            )
    gamma = specification.units.unsorted(np.broadcast_to(at.gamma, kept.shape))
    eta = np.broadcast_to(specification.units.for_rows(at.eta), kept.shape)
    lowest = {
        key: v[kept].min()
        for key, v in ((ETA, eta), (GAMMA, gamma))
        if key in sample.designs
    }
    key = min(lowest, key=lowest.__getitem__, default=None)
    if key and lowest[key] < tiny:
        rows = where((eta if key == ETA else gamma) < tiny)
        if key in inputs.designs:
            cure = f"Drop {key}_formula, or the term that sets those rows apart."
        elif key == ETA:
            cure = 'Use inefficiency="half-normal", or None.'
        elif sample.law.has_pole(at.mu):
            cure = (
                "This law's density has a spike, so without noise the likelihood has "
                'no bound. Give a positive se, or use inefficiency="exponential".'
            )
        else:
            cure = (
                "Check that the rows are measured with noise, and give a positive se."
            )
        if key == ETA and not rows:
            cure += f" The skew may be wrong. {_other_side(specification)}"
        return f"{key} goes to zero{rows}. {cure}"
    if DECAY in sample.designs:
        return "decay runs off, leaving inefficiency in one period. Use decay=False."
    return (
        "the likelihood is flat in the law's parameters, so the data can't tell them "
        'apart. Use inefficiency="half-normal", without formulas for eta, gamma or mu.'
    )
