"""Refits over the choices that the analyst has to make: df and the share trimmed."""

import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from sfmastats.estimation.settings import check_trim
from sfmastats.exceptions import DataWarning, InputError, check_choice, warn
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.formula.terms.flags import set_df
from sfmastats.options import check_count
from sfmastats.parallel import parallel_map
from sfmastats.results.selections import DfSelection, TrimSensitivity

_LARGEST_DF = 12
# The warning filters belong to the process, so threads must take turns to catch.
_CATCHING = threading.RLock()

#: A fit or the reason that there is none, and the warnings that it gave.
Attempt = tuple[Any, list[tuple[str, type[Warning]]]]


def attempt_fit(make_model: Callable[[], Any], options: Mapping[str, Any]) -> Attempt:
    """Fit one candidate. Its warnings are returned, as a worker can't show them."""
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = make_model().fit(**options)
        except InputError as error:
            outcome = error
    return outcome, [(str(warning.message), warning.category) for warning in caught]


def _attempt(
    model: Any,
    variable: str | None,
    options: Mapping[str, Any],
    choice: tuple[int | None, Any],
) -> Attempt:
    df, trim = choice

    def candidate() -> Any:
        return model if df is None else model._on(model.inputs.with_df(df, variable))

    return attempt_fit(candidate, {**options, "trim": trim})


def without_resampling(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return options that fit the same rows without the bootstrap, if they have it."""
    keywords = options.get("cov_kwds") or {}
    if options.get("cov_type") != "bootstrap" or not isinstance(keywords, Mapping):
        return options
    if keywords.get("groups") is None:
        return {**options, "cov_type": "nonrobust", "cov_kwds": None}
    # Rows with no group are dropped.
    groups = {"groups": keywords["groups"]}
    return {**options, "cov_type": "cluster", "cov_kwds": groups}


def share_trimmed(fit: Any) -> float:
    """Return the value of `trim` that cuts as many units as a fit did."""
    if fit._estimates.settings.trim_by == "row":
        raise InputError(
            'Candidates compare only on equal numbers of rows, which trim_by="row" '
            "can't keep. Drop the rows that such a fit trims, and choose without trim."
        )
    trimmed, sample = fit._estimates.trimmed, fit.model.specification.problem.sample
    return 0.0 if trimmed is None else trimmed.sum() / sample.n_units


def repeat_warnings(attempt: Attempt, prefix: str = "") -> Any:
    """Return an attempt's fit after giving its warnings, or raise its error."""
    outcome, given = attempt
    if isinstance(outcome, InputError):
        raise outcome
    for message, category in given:
        warn(prefix + message, category)
    return outcome


def several(option: str, given: Any, example: str) -> list:
    """Return the values that an option lists, which must be at least one."""
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    if not (values := list(given) if is_many else []):
        raise InputError(f"{option} must hold the values to try, such as {example}.")
    return values


def _candidates(
    model: Any, dfs: Iterable[int] | None, variable: str | None
) -> list[int]:
    factors = model.inputs.with_rows().designs[PREDICTORS].factors
    splines = [
        f.spline for f in factors if f.spline and set_df(f.name, -1, variable) != f.name
    ]
    if not splines:
        which = "" if variable is None else f" in {variable!r}"
        raise InputError(f"select_df needs a bs_shape term{which} that has no knots=.")
    if dfs is None:
        fewest = max(
            max(spline.degree + (spline.anchor is None), 1) for spline in splines
        )
        dfs = range(fewest, _LARGEST_DF + 1)
    given = several("dfs", dfs, "range(3, 10)")
    return sorted({check_count("dfs", df, 1) for df in given})


def select_df(
    model: Any,
    dfs: Iterable[int] | None,
    criterion: str,
    variable: str | None,
    n_jobs: int | None,
    fit_options: Mapping[str, Any],
) -> DfSelection:
    """Fit each df, and take the one with the lowest criterion."""
    check_choice("criterion", criterion, ("bic", "aic"))
    candidates, options = _candidates(model, dfs, variable), dict(fit_options)
    if options.get("reml") or options.get("start_params") is not None:
        raise InputError(
            "reml and start_params don't carry over between dfs. Drop them."
        )
    trim = share = check_trim(options.pop("trim", 0))
    quick = without_resampling(options)
    attempt = partial(_attempt, model, variable, quick)
    if trim == "auto":  # likelihoods compare only on equal numbers of rows
        share = share_trimmed(repeat_warnings((attempt((None, trim))[0], [])))
    attempts = parallel_map(attempt, [(df, share) for df in candidates], n_jobs)
    tried = dict(zip(candidates, attempts, strict=True))
    fits = {df: a[0] for df, a in tried.items() if not isinstance(a[0], InputError)}
    if not fits:
        repeat_warnings(attempts[0])
    table = pd.DataFrame(
        [(fit.llf, fit.aic, fit.bic, fit.converged) for fit in fits.values()],
        pd.Index(list(fits), name="df"),
        ["llf", "aic", "bic", "converged"],
    )
    best = int(table[criterion].idxmin())
    if dfs is not None and len(fits) < len(tried):
        df = min(tried.keys() - fits.keys())
        warn(f"Some dfs can't be fitted, such as {df}: {tried[df][0]}", DataWarning)
    if len(fits) > 1 and best == candidates[-1]:
        warn(f"The best df, {best}, is the largest tried. Try larger dfs.", DataWarning)
    chosen = tried[best]
    if trim == "auto" or quick is not options:
        chosen = _attempt(model, variable, options, (best, trim))
    return DfSelection(best, repeat_warnings(chosen), table, criterion)


def trim_sensitivity(
    model: Any,
    shares: Iterable[float],
    n_jobs: int | None,
    fit_options: Mapping[str, Any],
) -> TrimSensitivity:
    """Fit with each share trimmed."""
    if "trim" in fit_options:
        raise InputError(
            "trim_sensitivity sets trim itself. Give the values as shares."
        )
    given = several("shares", shares, "[0, 0.05, 0.1]")
    values = list(dict.fromkeys(map(check_trim, given)))
    attempt = partial(_attempt, model, None, fit_options)
    attempts = parallel_map(attempt, [(None, share) for share in values], n_jobs)
    pairs = zip(values, attempts, strict=True)
    return TrimSensitivity(
        {s: repeat_warnings(tried, f"With trim={s}: ") for s, tried in pairs}
    )
