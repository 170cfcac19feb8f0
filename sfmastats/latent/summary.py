"""The summary of a latent-class fit, and its table with a column for each class."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.formula.inputs import PREDICTORS
from sfmastats.latent.estimate import findings
from sfmastats.latent.state import ClassState
from sfmastats.likelihood.law import ETA
from sfmastats.results.sfma import SFMAResults
from sfmastats.tables.binding import binding_notes
from sfmastats.tables.compare_fits import compare_fits
from sfmastats.tables.estimates import estimates_of
from sfmastats.tables.numbers import count, number
from sfmastats.tables.summary import Report, Summary


def _facts(results: ClassState, yname: str | None) -> Iterator[tuple[str, str]]:
    digest, survey = results._digest, results._survey
    settings = results.model.specification.settings
    yield "Dep. Variable", yname or results.model.endog_names
    yield "Model", type(results.model).__name__
    yield "Classes", str(len(survey.shares))
    yield "Inefficiency", settings.inefficiency or "none"
    if settings.noise != "normal":
        yield "Noise", f"t({settings.noise_df:g})" if settings.noise_df else "t"
    if settings.inefficiency:
        yield "Frontier", "cost" if settings.cost else "production"
    if digest.inequalities:
        yield "Active constraints", f"{len(digest.active)} of {digest.inequalities}"
    yield "Converged", str(results.converged)
    yield "Starts at this peak", f"{survey.reached} of {len(survey.endings)}"
    yield "Covariance Type", results.cov_type
    if results._covariance.clusters:
        yield "Clusters", str(results._covariance.clusters)
    if digest.entities:
        yield "Entities used", str(digest.entities)
    yield "Rows used", str(digest.rows)
    yield "Rows dropped (missing)", str(results.inputs.rows.dropped)
    if results.nobs != digest.rows:
        yield "Sum of weights", count(results.nobs)
    yield "Log-Likelihood", f"{results.llf:.3f}"
    yield "AIC", f"{results.aic:.3f}"
    yield "BIC", f"{results.bic:.3f}"
    yield "Separation (entropy)", f"{survey.entropy:.3f}"
    if settings.inefficiency:
        yield "Mean inefficiency", number(digest.mean_inefficiency)
        if not np.isnan(digest.mean_efficiency):
            yield "Mean efficiency", number(digest.mean_efficiency)


def _overview(results: ClassState) -> pd.DataFrame:
    """Return what sets the classes apart, with a column for each."""
    survey, specification = results._survey, results.model.specification
    units = "entities" if results._digest.entities else "rows"
    rows = {
        f"Share of {units}": survey.shares,
        f"{units.capitalize()} likeliest in it": list(map(count, survey.assigned)),
        "Their mean probability": survey.certainty,
    }
    if ETA in specification.shared.names:
        for name in ("inefficiency", "efficiency"):
            means = [getattr(each, f"mean_{name}") for each in results._digests]
            if not np.isnan(means).all():
                rows[f"Mean {name} in it"] = means
    return pd.DataFrame.from_dict(rows, "index", object, specification.labels)


def _cautions(results: ClassState) -> Iterator[str]:
    fit = results.model.specification, results._estimates, results._survey
    yield from (message for message, _ in findings(*fit))
    if results._covariance.failure:
        yield f"There are no standard errors: {results._covariance.failure}."
    yield from results._covariance.notes


def _notes(results: ClassState) -> Iterator[str]:
    specification, endings = results.model.specification, results._survey.endings
    settings, labels = specification.settings, specification.labels
    yield from _cautions(results)
    if collapsed := endings.count("collapsed"):
        yield (
            f"In {collapsed} of the starts a class shrank onto a few rows. Such peaks "
            "are passed over, however high."
        )
    for key, formula in results.inputs.formulas.items():
        yield f"{'Formula' if key == PREDICTORS else key + '_formula'}: {formula}"
    for name in ("constraints", "homogeneous", "frontier_bounds", "priors"):
        if given := getattr(settings, name):
            yield f"In every class, {name}={given!r}."
    for label, digest in zip(labels, results._digests, strict=True):
        for note in binding_notes(digest.active, specification.plain.inputs.designs):
            yield f"{label}: {note}"
    if results._digest.entities:
        yield "An entity stays in one class, and each row has its own inefficiency."
    if len(labels) > 1:
        yield (
            "Classes are numbered by falling share, and a logit is the log-odds of "
            f"its class against {labels[-1]}. Separation is 1 if no class is in doubt."
        )
    meanings = (f"{key} is {each.meaning}" for key, each in settings.parameters.items())
    yield f"{'; '.join(meanings)}." * bool(settings.parameters)
    if results.pvalues.isna().any():
        yield "No p-value is shown where a Wald test is not valid, as for a variance."


def class_report(
    results: ClassState,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    """Gather the summary of a fit."""
    return Report(
        title or "Latent-Class Frontier Results",
        list(_facts(results, yname)),
        [estimates_of(results, alpha, xname), _overview(results)],
        list(filter(None, _notes(results))),
    )


def _column(results: ClassState, which: int) -> SFMAResults:
    """Return a class as `compare_fits` reads it, with its logits and its share."""
    view = results._with_errors(which)
    view._digest = results._digests[which]
    logits = results.model.specification.names.get(f"logit{which + 1}", [])
    names = [f"logit:{name.partition(':')[2]}" for name in logits]
    share = {"params": results._survey.shares[which], "bse": np.nan, "pvalues": np.nan}
    own = {key: getattr(view, key) for key in share}
    for key, value in share.items():
        more = pd.Series(
            [*getattr(results, key)[logits], value], [*names, "Class share"]
        )
        setattr(view, key, pd.concat([own[key], more]))
    view.converged = True  # a note says so once if the whole fit did not
    return view


def class_table(results: ClassState, options: dict[str, Any]) -> Summary:
    """Set the classes side by side; `options` are those of `compare_fits`."""
    specification, survey = results.model.specification, results._survey
    columns = {k: _column(results, i) for i, k in enumerate(specification.labels)}
    means = {
        "Mean inefficiency": "mean_inefficiency",
        "Mean efficiency": "mean_efficiency",
    }
    is_frontier, digest = ETA in specification.shared.names, results._digest
    stats = [k for k, v in means.items() if is_frontier and getattr(digest, v) >= 0]
    table = compare_fits(columns, stats=stats, **options)
    whole = (
        f"Log-likelihood {results.llf:.3f}, BIC {results.bic:.3f}, {digest.rows} rows; "
        f"{survey.reached} of {len(survey.endings)} starts reached it. Covariance: "
        f"{results.cov_type}. A logit is against {specification.labels[-1]}."
    )
    table.add_extra_txt([table.extra_txt, whole, *_cautions(results)])
    return table
