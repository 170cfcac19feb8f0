"""The facts under a comparison of fits."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sfmastats.estimation.settings import ModelSettings
from sfmastats.exceptions import InputError, suggestion
from sfmastats.inference.wald import WaldInference
from sfmastats.options import is_number
from sfmastats.tables.comparable import COUNTED_FAMILIES
from sfmastats.tables.estimates import Fitted, is_mixed, is_restricted
from sfmastats.tables.numbers import count, fixed

OUTCOME, LLF = "Dep. Variable", "Log-Likelihood"
_REML = "Restricted log-likelihood"
OF_LIKELIHOOD = {LLF, _REML, "AIC", "BIC"}
MEANS = {"Mean inefficiency", "Mean efficiency"}
_BY_DEFAULT = (
    OUTCOME,
    "Model",
    "Classes",
    "Entity effects",
    "Inefficiency",
    "Noise",
    "Frontier",
    "Covariance Type",
    "Rows used",
    "Rows trimmed",
    "Sum of weights",
    LLF,
    _REML,
    "Mean inefficiency",
    "Mean efficiency",
    "First-stage F",
    "Converged",
)
_ON_REQUEST = ("AIC", "BIC", "R-squared", "Entities used", "Clusters")
_ALIASES = {
    "nobs": "Rows used",
    "n": "Rows used",
    "llf": LLF,
    "trimmed": "Rows trimmed",
    "cov_type": "Covariance Type",
    "entities": "Entities used",
    "effects": "Entity effects",
    "r2": "R-squared",
}
# A row is left out of the default footer if no fit says anything but this.
_USUAL = {
    "Entity effects": "none",
    "Noise": "normal",
    "Converged": "yes",
    "Covariance Type": "nonrobust",
    "Frontier": "production",
}


def _key(name: object) -> str:
    return "".join(filter(str.isalnum, str(name).lower()))


_NAMES = {
    **{_key(alias): name for alias, name in _ALIASES.items()},
    **{_key(name): name for name in (*_BY_DEFAULT, *_ON_REQUEST)},
}


def stat_named(name: object) -> str | None:
    """Return the row that a name stands for, whatever its case and punctuation."""
    return _NAMES.get(_key(name))


def chosen_stats(stats: Sequence[str]) -> list[str]:
    """Check the option `stats`, and return its rows."""
    listed = [stats] if isinstance(stats, str) or not np.iterable(stats) else [*stats]
    valid = ["aic", "bic", "llf", "nobs", *_BY_DEFAULT, *_ON_REQUEST[2:]]
    for name in (name for name in listed if not stat_named(name)):
        raise InputError(
            f"{name!r} in stats is not one of {', '.join(map(repr, valid))}."
            f"{suggestion(name, valid)}"
        )
    return list(dict.fromkeys(str(stat_named(name)) for name in listed))


def _value(fit: Fitted, name: str) -> float:
    try:
        return float(getattr(fit, name))
    except (AttributeError, NotImplementedError, TypeError):  # none, or data removed
        return np.nan


def not_converged(label: object) -> str:
    """Return the note that any comparison has for such a fit."""
    return f"{label} did not converge: its estimates are not a maximum."


def omits_variance(fit: Fitted) -> bool:
    """Whether statsmodels estimates an error's variance that its AIC does not count."""
    model = getattr(fit, "model", None)
    if family := getattr(model, "family", None):
        is_given = is_number(getattr(model, "scaletype", None))
        return not is_given and type(family).__name__ not in COUNTED_FAMILIES
    return hasattr(model, "whiten") and hasattr(fit, "ssr")


def _criteria(fit: Fitted, stats: Sequence[str]) -> dict[str, float]:
    """Return the likelihood, and any criteria asked for, counting every parameter."""
    found = {_REML if is_restricted(fit) else LLF: _value(fit, "llf")}
    omitted = omits_variance(fit)
    if "AIC" in stats:
        found["AIC"] = _value(fit, "aic") + 2 * omitted
    if "BIC" in stats:
        # A GLM's bic is of its deviance, and so is not comparable with the others.
        found["BIC"] = _value(fit, "bic_llf" if hasattr(fit, "family") else "bic")
        if omitted:
            rows = getattr(getattr(fit, "model", None), "wnobs", _value(fit, "nobs"))
            found["BIC"] += np.log(rows)
    return found


def _row_facts(fit: Fitted) -> dict[str, str]:
    """Count the rows of a statsmodels fit, whose `nobs` includes those of no weight."""
    model = getattr(fit, "model", None)
    rows = getattr(fit, "nobs", None) or len(np.atleast_1d(getattr(model, "endog", [])))
    names = ("weights", "freq_weights", "var_weights")
    given = {name: np.asarray(getattr(model, name, ())) for name in names}
    weights = {name: w for name, w in given.items() if np.shape(w) == (rows,)}
    rows -= np.any([np.equal(w, 0) for w in weights.values()], axis=0).sum()
    frequencies = np.asarray(weights.get("freq_weights", 1))
    return {
        "Rows used": count(rows) * bool(rows),
        "Sum of weights": count(frequencies.sum()) * bool((frequencies != 1).any()),
    }


def noise_name(settings: ModelSettings) -> str:
    """Return the law of the noise, with any degrees of freedom that were given."""
    return f"t({settings.noise_df:g})" if settings.noise_df else settings.noise


def _frontier_facts(fit: WaldInference, digits: int) -> dict[str, str]:
    digest, settings = fit._digest, fit.model.specification.settings
    rows = digest.rows - digest.trimmed_rows
    facts = {
        "Classes": str(getattr(fit.model, "classes", "")),
        "Inefficiency": settings.inefficiency or "none",
        "Noise": noise_name(settings),
        "Rows used": str(rows),
        "Rows trimmed": str(digest.trimmed_rows),
        "Sum of weights": count(fit.nobs) * (fit.nobs != rows),
        "Entities used": str(digest.entities - digest.trimmed_entities or ""),
        "Clusters": str(fit._covariance.clusters or ""),
    }
    if digest.entities:
        kind = settings.effects or "none"
        facts["Entity effects"] = kind + ", persistent" * settings.persistent
    if settings.endogenous:
        facts["First-stage F"] = ", ".join(f"{f:.1f}" for f in fit._strength.fvalue)
    if settings.inefficiency:
        facts["Frontier"] = "cost" if settings.cost else "production"
        (facts["Mean inefficiency"],) = fixed([digest.mean_inefficiency], digits)
        (facts["Mean efficiency"],) = fixed([digest.mean_efficiency], digits)
    return facts


def facts_of(fit: Fitted, digits: int, stats: Sequence[str]) -> dict[str, str]:
    """Return what a fit says of itself, with any of the costlier `stats`."""
    model, facts = getattr(fit, "model", None), {}
    if model is not None:
        facts[OUTCOME] = str(model.endog_names)
        facts["Model"] = type(model).__name__
    facts["Covariance Type"] = str(getattr(fit, "cov_type", ""))
    if not isinstance(fit, WaldInference):
        facts.update(_row_facts(fit))
    criteria = _criteria(fit, stats).items()
    facts |= {name: f"{value:.3f}" for name, value in criteria if np.isfinite(value)}
    if "R-squared" in stats:
        (facts["R-squared"],) = fixed([_value(fit, "rsquared")], digits)
    if is_mixed(fit):
        facts["Entities used"] = str(fit.model.n_groups)
    facts["Clusters"] = str(getattr(fit, "n_groups", ""))
    outcome = getattr(fit, "mle_retvals", None) or {}
    converged = getattr(fit, "converged", outcome.get("converged", True))
    facts["Converged"] = "yes" if converged else "NO"
    if isinstance(fit, WaldInference):
        facts.update(_frontier_facts(fit, digits))
    return facts


def footer_rows(
    facts: Sequence[Mapping[str, str]], stats: Sequence[str] | None
) -> Iterator[list[str]]:
    """Yield the chosen facts, or by default those that say something."""

    def row(name: str) -> list[str]:
        return [name, *(column.get(name, "") for column in facts)]

    if stats is None:
        rows = map(row, _BY_DEFAULT)
        yield from (r for r in rows if set(r[1:]) - {"", _USUAL.get(r[0])})
        return
    for name in stats:
        # A restricted likelihood is never set in the same row as a full one.
        both = [LLF, _REML] if name == LLF and _REML not in stats else []
        yield from [r for r in map(row, both) if any(r[1:])] or [row(name)]
