"""What the summary of an SFMA or PanelSFMA fit says."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sfmastats.estimation.periods import unit_of_time
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.formula.terms.transforms import translog
from sfmastats.inference.meta import knapp_hartung
from sfmastats.inference.wald import WaldInference
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.solvers.trimming.rule import trim_count
from sfmastats.tables.binding import binding_notes
from sfmastats.tables.estimates import estimates_of, short_names
from sfmastats.tables.footer import noise_name
from sfmastats.tables.numbers import count, number
from sfmastats.tables.summary import Report

_CLASSIC_LAWS = ("half-normal", "exponential", "truncated-normal")
_PANELS = {
    None: "Each entity has one inefficiency, which takes up every lasting difference. "
    "random_effect is only the rows' noise; for Greene's model, give "
    'effects="random".',
    "random": "True random effects: an entity's normal effect is not inefficiency.",
    "persistent": "Four components: an entity's normal effect and persistent "
    "inefficiency, and a row's noise and transient inefficiency.",
    "fixed": "True fixed effects, by the likelihood of the deviations from each "
    "entity's mean. The frontier is at the mean effect.",
}


def share_beyond(above: float, cost: bool) -> tuple[str, str]:
    """Return the fact of how many rows lie on the side that only noise can reach."""
    if cost:
        return "Share below frontier", f"{1 - above:.1%}"
    return "Share above frontier", f"{above:.1%}"


def _facts(results: WaldInference, yname: str | None) -> Iterator[tuple[str, str]]:
    digest, estimates = results._digest, results._estimates
    model, fit = results.model.specification.settings, estimates.settings
    is_frontier = model.inefficiency is not None
    shapes = {
        ", ".join(f.shape)
        for f in results.inputs.designs[PREDICTORS].factors
        if f.shape
    }
    yield "Dep. Variable", yname or results.model.endog_names
    yield "Model", type(results.model).__name__
    if digest.entities:
        yield "Entity effects", model.effects or "none"
    yield "Inefficiency", model.inefficiency or "none"
    if model.noise == "t":
        yield "Noise", noise_name(model)
    if is_frontier:
        yield "Frontier", "cost" if model.cost else "production"
    yield (
        "Shape",
        shapes.pop() if len(shapes) == 1 else "see formula" if shapes else "free",
    )
    yield "Active constraints", f"{len(digest.active)} of {digest.inequalities}"
    yield (
        "Method",
        f"{'REML' if fit.reml else 'MAP' if model.priors else 'ML'} ({fit.method})",
    )
    if digest.trimmed_rows and fit.trim != "auto":
        is_corrected = estimates.raw is not None or estimates.windows is not None
        yield "Estimates", "corrected" if is_corrected else "raw"
    yield "Converged", str(results.converged)
    yield "Covariance Type", fit.cov_type
    if results.use_t:
        yield "Df Residuals", count(results.df_resid_inference)
    if results._covariance.clusters:
        yield "Clusters", str(results._covariance.clusters)
    if digest.entities:
        yield "Entities used", str(digest.entities - digest.trimmed_entities)
        yield "Entities trimmed", str(digest.trimmed_entities)
    yield "Rows used", str(digest.rows - digest.trimmed_rows)
    yield "Rows dropped (missing)", str(results.inputs.rows.dropped)
    if digest.weightless_rows:
        yield "Rows of weight zero", str(digest.weightless_rows)
    yield "Rows trimmed", str(digest.trimmed_rows)
    if results.nobs != digest.rows - digest.trimmed_rows:
        yield "Sum of weights", count(results.nobs)
    raw = " (raw)" * (estimates.raw is not None)
    yield f"Log-Likelihood{raw}", f"{results.llf:.3f}"
    yield f"AIC{raw}", f"{results.aic:.3f}"
    yield f"BIC{raw}", f"{results.bic:.3f}"
    if is_frontier:
        if not model.effects:  # with them, each entity has a frontier of its own
            yield share_beyond(digest.share_above, model.cost)
        kept = " (kept rows)" * bool(digest.trimmed_rows)
        yield f"Mean inefficiency{kept}", number(digest.mean_inefficiency)
        if model.persistent:
            transient = max(digest.mean_inefficiency - digest.mean_persistent, 0.0)
            yield f"Mean persistent{kept}", number(digest.mean_persistent)
            yield f"Mean transient{kept}", number(transient if results.eta else 0.0)
        if not np.isnan(digest.mean_efficiency):
            yield f"Mean efficiency{kept}", number(digest.mean_efficiency)
    if digest.heterogeneity:
        q, df, pvalue, i2 = digest.heterogeneity
        yield f"Q (df = {count(df)})", f"{q:.3f}"
        yield "Prob (Q)", f"{pvalue:.3g}"
        yield "I2", f"{i2:.2f}%"


def variance_ratios(eta: float, noise: float, w: str) -> dict[str, tuple]:
    """Return sigma, lambda and eta's share, each with its slopes in eta and noise."""
    total, ratio = eta + noise, np.sqrt(eta / noise)
    return {
        f"sigma = sqrt(eta + {w})": (
            np.sqrt(total),
            0.5 / np.sqrt(total),
            0.5 / np.sqrt(total),
        ),
        f"lambda = sqrt(eta / {w})": (ratio, ratio / (2 * eta), -ratio / (2 * noise)),
        f"variance share = eta / (eta + {w})": (
            eta / total,
            noise / total**2,
            -eta / total**2,
        ),
    }


def _derived(results: WaldInference) -> list[pd.DataFrame]:
    """Return the frontier literature's parameters, with delta-method errors."""
    specification, known = results.model.specification, results._digest.known
    varies = {ETA, GAMMA} & results.inputs.designs.keys()
    eta, noise = results.eta, results.gamma + known
    # Other laws are scaled by sqrt(eta) too, but the literature has no such ratios.
    is_classic = specification.settings.inefficiency in _CLASSIC_LAWS
    is_classic &= specification.settings.is_normal_regression
    if varies or not is_classic or not eta or not noise:
        return []
    values = variance_ratios(eta, noise, "w" if known else GAMMA)
    root, rows = results._covariance.root, {}
    for name, (value, in_eta, in_gamma) in values.items():
        slopes = {ETA: in_eta, GAMMA: in_gamma}
        spread = sum(
            slopes.get(key, 0) * root[at] for key, at in specification.variances.items()
        )
        rows[name] = (value, np.linalg.norm(spread))
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["estimate", "std err"]
    )
    return [table.rename_axis("With w = gamma + mean(se^2)" if known else None)]


def _smooth_terms(results: WaldInference) -> list[pd.DataFrame]:
    """Return a line for each penalised term."""
    smooths = results._estimates.smooths
    names = [s.name for s in smooths]
    for design in results.inputs.designs.values():
        names = short_names(names, design)
    rows = [(len(s.columns), f"{s.edf:.2f}", f"{s.weight:.3g}") for s in smooths]
    table = pd.DataFrame(rows, names, ["columns", "edf", "penalty"])
    return [table.rename_axis("Penalised terms")] * bool(smooths)


def _trimming_notes(results: WaldInference) -> Iterator[str]:
    estimates = results._estimates
    if estimates.settings.trim_side == "beyond":
        share, digest = estimates.settings.trim, results._digest
        units = digest.entities or digest.rows - digest.weightless_rows
        cut = digest.trimmed_entities or digest.trimmed_rows
        is_short = share != "auto" and cut < trim_count(float(share), units)
        yield (
            f"Only {'entities' if digest.trimmed_entities else 'rows'} beyond the "
            "frontier are trimmed"
            + (f", and they are fewer than trim={share} allows." if is_short else ".")
        )
    if estimates.is_held:
        yield "The trimmed rows are those of the fit that this one is a candidate for."
    elif estimates.raw is not None:
        yield (
            "Estimates are corrected for the good rows that trimming cuts. The rows "
            "trimmed and used, and what is marked raw, are from the fit before that: "
            "see .raw."
        )
    elif estimates.settings.trim != "auto" and not estimates.why_raw:
        yield (
            "Estimates are raw: trimming cuts good rows too, so the variances are too "
            "small and the bands too narrow. fit(debias=True) corrects that."
        )
    if results.cov_type != "bootstrap":
        yield "Standard errors are conditional on the kept rows."


def _notes(results: WaldInference) -> Iterator[str]:
    digest, specification = results._digest, results.model.specification
    settings = specification.settings
    yield from digest.remarks
    if results._covariance.failure:
        yield f"There are no standard errors: {results._covariance.failure}."
    yield from results._covariance.notes
    if digest.known:
        yield from knapp_hartung.offer(specification, results._estimates)
    for key, formula in results.inputs.formulas.items():
        if key == PREDICTORS or key in settings.parameters:
            yield f"{'Formula' if key == PREDICTORS else key + '_formula'}: {formula}"
    if settings.constraints:
        given = settings.constraints
        yield f"Constraints: {given if isinstance(given, str) else ', '.join(given)}"
    if settings.homogeneous:
        names = ", ".join(settings.homogeneous)
        yield f"The frontier is homogeneous of degree one in {names}."
    designs = results.inputs.designs.values()
    if any(f.expression.is_call_to(translog) for d in designs for f in d.factors):
        yield "The logs of translog are centred on their means."
    if settings.decay and (times := results.inputs.fitted_times) is not None:
        name = getattr(results.inputs.option_sources.get("time"), "code", "time")
        yield f"decay is a rate per {unit_of_time(times, name)}."
    if settings.frontier_bounds:
        yield "The frontier is bounded by {:g} and {:g}.".format(
            *settings.frontier_bounds
        )
    if settings.priors:
        priors = (
            f"{name} ~ N({m:g}, {sd:g}^2)" for name, (m, sd) in settings.priors.items()
        )
        yield f"Priors, which the log-likelihood leaves out: {'; '.join(priors)}."
    yield from binding_notes(digest.active, results.inputs.designs)
    if digest.entities and ETA in specification.names:
        yield _PANELS["persistent" if settings.persistent else settings.effects]
    meanings = {key: each.meaning for key, each in settings.parameters.items()}
    if settings.effects and ETA in meanings:
        meanings[ETA] = meanings[ETA].replace("inefficiency", "transient inefficiency")
    if present := [f"{key} is {text}" for key, text in meanings.items() if text]:
        yield f"{'; '.join(present)}."
    own = settings.law.own
    is_shape = own and own.kind == "positive" and own.key in results._estimates.point
    if own and is_shape and results.converged:
        shape, error = results.params[own.key], results.bse[own.key]
        if remark := settings.law.remark(np.log(shape), error / shape):
            yield remark
    if results.pvalues.isna().any():
        yield "No p-value is shown where a Wald test is not valid, as for a variance."
    if digest.trimmed_rows:
        yield from _trimming_notes(results)
    if ETA in specification.names:
        yield "The band takes the law as given. For one that doesn't, see robustness()."


def sfma_report(
    results: WaldInference,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    """Gather the summary of a fit."""
    table = estimates_of(results, alpha, xname)
    if xname is None:  # a penalised term has dozens of coefficients, and one line
        names = results.model.specification.param_names
        folded = [names[i] for s in results._estimates.smooths for i in s.columns]
        table = table[~results.params.index.isin(folded)]
    is_frontier = ETA in results.model.specification.names
    return Report(
        title or f"{'Stochastic Frontier' if is_frontier else 'Meta-Analysis'} Results",
        list(_facts(results, yname)),
        [table, *_smooth_terms(results), *_derived(results)],
        list(_notes(results)),
    )
