"""What a user has to be told about a fit."""

from collections.abc import Iterator

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sfmastats.estimation.estimate import Estimates, kept_problem, row_weights
from sfmastats.estimation.level import runaway
from sfmastats.estimation.panels.findings import panel_findings
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import (
    BoundaryWarning,
    DataWarning,
    InferenceWarning,
    NoMaximumWarning,
    SkewWarning,
)
from sfmastats.formula.data.columns import name_rows
from sfmastats.likelihood.law import ETA, GAMMA, MU, NOISE_DF
from sfmastats.likelihood.skew import other_side
from sfmastats.solvers.maximise import Climber
from sfmastats.solvers.starts import least_squares, moment_start
from sfmastats.typing import Array

#: A message, and the warning to give it with; None if the summary is enough.
Finding = tuple[str, type[Warning] | None]

# Where the law expects one near miss, this many come once in 100,000 samples.
_MANY_NEAR_MISSES = 8
# A peak with noise is near the moments, and its log variances are known this well.
_STEPS_TO_RIVAL, _VAGUEST_RIVAL = 30, 2.0


def findings(specification: Specification, estimates: Estimates) -> Iterator[Finding]:
    """Yield everything that is unusual about a fit."""
    status, settings = estimates.status, estimates.settings
    if status == "drifting":
        cause = _cause_of_drift(specification, estimates.raw or estimates)
        yield f"There is no interior maximum: {cause}", NoMaximumWarning
    elif status != "converged":
        why = (
            f"it reached maxiter={settings.maxiter}. Raise maxiter"
            if status == "maxiter"
            else "no step gains likelihood. Simplify the model, or give start_params"
        )
        message = f"The fit did not converge: {why}. These estimates are not a maximum."
        yield message, ConvergenceWarning
    if status != "drifting" and (message := runaway(specification, estimates)):
        yield message, InferenceWarning
    if estimates.why_raw:
        yield (
            f"These are the raw trimmed estimates, as the correction failed: "
            f"{estimates.why_raw}. Their variances are too small and their bands too "
            'narrow. Trim a smaller share, or use trim="auto".',
            InferenceWarning,
        )
    yield from _boundaries(specification, estimates)
    yield from panel_findings(specification, estimates)
    if estimates.near_misses >= _MANY_NEAR_MISSES:
        units = "rows" if settings.trim_by == "row" else specification.unit_name
        yield (
            'trim="auto" found no clear gap between outliers and the rest: '
            f"{estimates.near_misses} kept {units} are nearly as "
            "extreme as those trimmed, where the law expects one. The data have "
            "heavier tails than the law, so see how much the share matters with "
            'trim_sensitivity(), and use cov_type="bootstrap".',
            DataWarning,
        )
    is_one_sided = settings.trim_side == "beyond"
    if settings.trim not in (0, "auto") and estimates.trimmed is None:
        where = " beyond the frontier" * is_one_sided
        yield (
            f"trim={settings.trim:g} rounds to no {specification.unit_name}{where}.",
            DataWarning,
        )
    if is_one_sided and not settings.trim:
        yield (
            'trim_side trims nothing by itself. Give trim a share or "auto".',
            DataWarning,
        )


def _boundaries(
    specification: Specification, estimates: Estimates
) -> Iterator[Finding]:
    names, point, settings = (
        specification.names,
        estimates.point,
        specification.settings,
    )
    within = " within entities" * specification.sample.has_effects
    if ETA in names and ETA not in point:
        simpler = "This is the fit with inefficiency=None."
        if point.keys() & specification.structure.part_keys.values():
            simpler = "Only persistent inefficiency is left."
        kind = "transient " * bool(within)
        found = f"eta is on its boundary, 0, so no {kind}inefficiency is found"
        if GAMMA in point:
            yield (
                f"{found}: the residuals' skew{within} has the wrong sign or is too "
                f"weak. {simpler} {other_side(settings.cost, settings.law)} Outliers "
                "can do this too; see trim.",
                SkewWarning,
            )
        else:
            why = f"se explains all of the scatter{within}"
            yield f"{found}: {why}. {simpler}", BoundaryWarning
    if NOISE_DF in names and NOISE_DF not in point:
        yield 'noise_df is infinite: this is the fit with noise="normal".', None
    if GAMMA not in names or GAMMA in point:
        return
    if np.min(specification.sample.known) > 0:
        yield (
            "gamma is on its boundary, 0: no noise is found beyond se. This is the fit "
            "with random_effect=False.",
            BoundaryWarning if ETA in names else None,
        )
        return
    consequence = (
        "its frontier envelops the data. The usual theory fails there, so the "
        "frontier's standard errors are those of least squares, as a rough guide."
    )
    if within:
        consequence = (
            "counts all scatter within entities as inefficiency. The likelihood has "
            "kinks there, so the standard errors are from the outer product of its "
            "scores, as a guide."
        )
    message = "gamma is on its boundary, 0: the best fit has no noise, and "
    yield message + consequence + _inner_peak(specification, estimates), BoundaryWarning


def _inner_peak(specification: Specification, estimates: Estimates) -> str:
    """Describe a lower peak that has noise, if a fit without any has such a rival."""
    problem = kept_problem(specification, estimates)
    if not problem.sample.may_be_wall or estimates.raw is not None:
        return ""
    found = Climber(maxiter=_STEPS_TO_RIVAL)(
        problem, moment_start(problem, least_squares(problem))
    )
    if found.status != "converged" or found.vagueness > _VAGUEST_RIVAL:
        return ""
    llf, gamma = found.value + problem.prior_cost(found.point), found.point[GAMMA][0]
    rows = " in the rows that have none" * bool(np.any(problem.sample.known))
    return (
        f" The likelihood has two peaks: this one, at {estimates.llf:.1f}, and one "
        f"with noise, at {llf:.1f} with gamma = {np.exp(gamma):.3g}. Trust the one "
        "with noise unless y is measured exactly: each coefficient lets a frontier "
        "without noise touch one more row, which raises its likelihood by chance. To "
        f"get it, give se={np.exp(gamma / 2):.4g}{rows}, or use fewer terms."
    )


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

    if at.of.get(NOISE_DF, np.inf) < 0.5:
        return (
            "noise_df runs to zero, as when many rows lie exactly on one curve. Give "
            "noise_df=4."
        )
    if sample.own("positive") and (cause := sample.law.cause_of_drift(at.mu)):
        return cause
    if MU in sample.designs:
        # Toward the exponential law eta grows, so a vanishing one is another cause.
        is_far = (at.mu < -8 * np.sqrt(at.eta)) & (at.eta > tiny)
        falling = kept & specification.for_data(MU, is_far)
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
    variances = {
        key: np.broadcast_to(specification.for_data(key, at.of[key]), kept.shape)
        for key in sample.keys_of("variance")
        if sample.parameters[key].may_vary
    }
    lowest = {key: values[kept].min() for key, values in variances.items()}
    key = min(lowest, key=lowest.__getitem__, default=None)
    if key and lowest[key] < tiny:
        rows = where(variances[key] < tiny)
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
            cure += f" The skew may be wrong. {other_side(sample.sign < 0, sample.law)}"
        return f"{key} goes to zero{rows}. {cure}"
    for key in sample.keys_of("rate"):
        return f"{key} runs off, leaving inefficiency in one period. Use {key}=False."
    return (
        "the likelihood is flat in the law's parameters, so the data can't tell them "
        'apart. Use inefficiency="half-normal", without formulas for eta, gamma or mu.'
    )
