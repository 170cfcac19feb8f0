"""Refits of one model under several laws of inefficiency."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.law_choice import check_law, check_suits_effects
from sfmastats.estimation.settings import check_trim
from sfmastats.exceptions import DataWarning, InputError, check_choice, warn
from sfmastats.likelihood.law import MU
from sfmastats.likelihood.laws import LAWS
from sfmastats.models.refits import (
    Attempt,
    attempt_fit,
    repeat_warnings,
    several,
    share_trimmed,
    without_resampling,
)
from sfmastats.parallel import parallel_map
from sfmastats.results.selections import LawSelection


def _candidates(model: Any, laws: Iterable[Any] | None) -> dict[str, Any]:
    """Return the laws by their labels."""
    if MU in model.inputs.designs:
        raise InputError(
            "Only the truncated normal has a mu, so select_law has no choice. Drop "
            "mu_formula, or move its terms to eta_formula."
        )
    laws = [name for name in LAWS if name] if laws is None else laws
    candidates: dict[str, Any] = {}
    for law in several("laws", laws, '["half-normal", "gamma"]'):
        label, distribution = check_law(law)
        if label is None:
            raise InputError(
                "laws can't hold None, as eta = 0 is on a boundary where the criteria "
                "do not hold. Test for no inefficiency with lr_test()."
            )
        # Two distributions of the user's own making may have one name.
        while distribution is law and candidates.get(label, law) is not law:
            label += "'"
        candidates.setdefault(label, law)
    return candidates


def _with_law(model: Any, law: Any) -> Any:
    label, distribution = check_law(law)
    specification = model.specification
    settings = replace(
        specification.settings, inefficiency=label, distribution=distribution
    )
    if settings.effects:
        check_suits_effects(label, settings.law)
    specification = replace(specification, settings=settings)
    return model._from_state(specification=specification, missing=model.missing)


def _attempt(model: Any, options: Mapping[str, Any], law: Any) -> Attempt:
    return attempt_fit(partial(_with_law, model, law), options)


def _table(fits: Mapping[str, Any], best: str) -> pd.DataFrame:
    """Compare the fits; ranks are those of the rows that the winner kept."""
    kept = ~fits[best].trimmed.to_numpy()
    scores = {label: fit.inefficiency().to_numpy()[kept] for label, fit in fits.items()}
    correlations = pd.DataFrame(scores).rank().corr()[best]
    rows = {
        label: {
            "llf": fit.llf,
            "aic": fit.aic,
            "bic": fit.bic,
            "mean_inefficiency": fit._digest.mean_inefficiency,
            "rank_correlation": correlations[label],
            "converged": fit.converged,
        }
        for label, fit in fits.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("law")


def _winner(fits: Mapping[str, Any], criterion: str) -> str:
    """Return the best of the fits that are at a maximum, if any is."""
    values = {label: getattr(fit, criterion) for label, fit in fits.items()}
    order = sorted(values, key=lambda label: np.round(values[label], 6))
    best = next((label for label in order if fits[label].converged), order[0])
    if best != order[0]:
        warn(
            f"The {order[0]} law has a lower {criterion.upper()} than the {best}, but "
            "no maximum, so it is not chosen. Fit it alone to see why.",
            DataWarning,
        )
    return best


def select_law(
    model: Any,
    laws: Iterable[Any] | None,
    criterion: str,
    n_jobs: int | None,
    fit_options: Mapping[str, Any],
) -> LawSelection:
    """Fit each law, and take the one with the lowest criterion."""
    check_choice("criterion", criterion, ("aic", "bic"))
    model.inputs.with_rows()
    candidates, trim = _candidates(model, laws), check_trim(fit_options.get("trim", 0))
    if fit_options.get("reml") or fit_options.get("start_params") is not None:
        raise InputError(
            "reml and start_params don't carry over between laws. Drop them."
        )
    options = without_resampling(fit_options)

    def fit_all(labels: list[str], share: Any) -> dict[str, Attempt]:
        attempt = partial(_attempt, model, {**options, "trim": share})
        attempts = parallel_map(attempt, [candidates[name] for name in labels], n_jobs)
        return dict(zip(labels, attempts, strict=True))

    def fitted() -> dict[str, Any]:
        fits = {k: a[0] for k, a in tried.items() if not isinstance(a[0], InputError)}
        return fits or repeat_warnings(next(iter(tried.values())))

    own = fit_all(list(candidates), trim)
    tried = dict(own)
    if trim == "auto":
        # Likelihoods compare only on equal numbers of rows. A law with too light a
        # tail trims good rows, so the fewest that any law trims are taken.
        shares = {label: share_trimmed(fit) for label, fit in fitted().items()}
        share = min(shares.values())
        tried |= fit_all([k for k in own if share or shares.get(k) != 0], share)
    fits = fitted()
    if laws is not None and (failed := [label for label in tried if label not in fits]):
        message = f"Some laws can't be fitted, such as {failed[0]}: "
        warn(message + str(tried[failed[0]][0]), DataWarning)
    best = _winner(fits, criterion)
    chosen = tried[best] if isinstance(own[best][0], InputError) else own[best]
    if options is not fit_options:
        final = {**fit_options, "trim": chosen[0]._estimates.settings.trim}
        chosen = _attempt(model, final, candidates[best])
    results, table = repeat_warnings(chosen), _table(fits, best)
    return LawSelection(candidates[best], results, table, criterion, best, fits)
