"""Refits over the analyst's choices: df, the law, and the share trimmed."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import pandas as pd

from sfmastats.estimation.law_choice import check_law
from sfmastats.estimation.settings import check_trim
from sfmastats.exceptions import DataWarning, InputError, warn
from sfmastats.formula.inputs import PREDICTORS, Inputs
from sfmastats.formula.terms.flags import set_df
from sfmastats.likelihood.law import MU
from sfmastats.likelihood.laws import LAWS
from sfmastats.limits import MAX_DF
from sfmastats.options import check_count
from sfmastats.results.candidates import Candidates, Label, Options, choose
from sfmastats.results.model import Model
from sfmastats.results.selections import DfSelection, LawSelection, TrimSensitivity
from sfmastats.results.sfma import SFMAResults
from sfmastats.splines.basis import SplineBasis

_LARGEST_DF = 12


def _several(option: str, given: Any, example: str) -> list:
    """Return the values that an option lists, which must be at least one."""
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    if not (values := list(islice(given, MAX_DF + 1)) if is_many else []):
        raise InputError(f"{option} must hold the values to try, such as {example}.")
    if len(values) > MAX_DF:
        raise InputError(f"{option} holds too many values: the limit is {MAX_DF}.")
    return values


def _warn_of_failures(option: str, failures: Mapping[Label, InputError]) -> None:
    for label, why in islice(failures.items(), 1):
        warn(f"Some {option} can't be fitted, such as {label}: {why}", DataWarning)


def _table(fits: Mapping[Label, SFMAResults], name: str, **more: Any) -> pd.DataFrame:
    def column(fact: str) -> list:
        return [getattr(fit, fact) for fit in fits.values()]

    columns = {fact: column(fact) for fact in ("llf", "aic", "bic")}
    columns |= {**more, "converged": column("converged")}
    return pd.DataFrame(columns, pd.Index(list(fits), name=name))


def _dfs(inputs: Inputs, dfs: Iterable[int] | None, variable: str | None) -> list[int]:
    factors = inputs.with_rows().designs[PREDICTORS].factors
    splines = [
        f.spline
        for f in factors
        if isinstance(f.spline, SplineBasis) and set_df(f.name, -1, variable) != f.name
    ]
    if not splines:
        which = "" if variable is None else f" in {variable!r}"
        raise InputError(f"select_df needs a bs_shape term{which} that has no knots=.")
    if dfs is None:
        fewest = max(
            max(spline.degree + (spline.anchor is None), 1) for spline in splines
        )
        dfs = range(fewest, _LARGEST_DF + 1)
    return sorted(
        {check_count("dfs", df, 1) for df in _several("dfs", dfs, "range(3, 10)")}
    )


def select_df(
    model: Model[SFMAResults],
    dfs: Iterable[int] | None,
    criterion: str,
    variable: str | None,
    n_jobs: int | None,
    options: Options,
) -> DfSelection:
    """Fit each df, and take the one with the lowest criterion."""
    values = _dfs(model.inputs, dfs, variable)
    formula = model.inputs.formulas[PREDICTORS]
    changes = {df: {"formula": set_df(formula, df, variable)} for df in values}
    tried, best, results = choose(model, changes, criterion, n_jobs, options, "df={}")
    if dfs is not None:
        _warn_of_failures("dfs", tried.failures)
    if len(tried.fits) > 1 and best == values[-1]:
        warn(f"The best df, {best}, is the largest tried. Try larger dfs.", DataWarning)
    return DfSelection(best, results, _table(tried.fits, "df"), criterion, tried.fits)


def _laws(inputs: Inputs, laws: Iterable[Any] | None) -> dict[str, Any]:
    """Return the laws by their labels."""
    if MU in inputs.with_rows().designs:
        raise InputError(
            "Only the truncated normal has a mu, so select_law has no choice. Drop "
            "mu_formula, or move its terms to eta_formula."
        )
    laws = [name for name in LAWS if name] if laws is None else laws
    found: dict[str, Any] = {}
    for law in _several("laws", laws, '["half-normal", "gamma"]'):
        label, distribution = check_law(law)
        if label is None:
            raise InputError(
                "laws can't hold None, as eta = 0 is on a boundary where the criteria "
                "do not hold. Test for no inefficiency with lr_test()."
            )
        # Two distributions of the user's own making may have one name.
        while distribution is law and found.get(label, law) is not law:
            label += "'"
        found.setdefault(label, law)
    return found


def select_law(
    model: Model[SFMAResults],
    laws: Iterable[Any] | None,
    criterion: str,
    n_jobs: int | None,
    options: Options,
) -> LawSelection:
    """Fit each law, and take the one with the lowest criterion."""
    named, noise = _laws(model.inputs, laws), model.specification.settings.random_effect
    changes = {k: {"inefficiency": v, "random_effect": noise} for k, v in named.items()}
    tried, best, results = choose(
        model, changes, criterion, n_jobs, options, "The {} law"
    )
    if laws is not None:
        _warn_of_failures("laws", tried.failures)
    fits, kept = tried.fits, ~tried.fits[best].trimmed.to_numpy()
    shortfalls = {k: fit.inefficiency().to_numpy()[kept] for k, fit in fits.items()}
    table = _table(
        fits,
        "law",
        mean_inefficiency=[fit._digest.mean_inefficiency for fit in fits.values()],
        rank_correlation=pd.DataFrame(shortfalls).rank().corr()[best].to_numpy(),
    )
    return LawSelection(named[best], results, table, criterion, best, fits)


def trim_sensitivity(
    model: Model[SFMAResults],
    shares: Iterable[float],
    n_jobs: int | None,
    options: Options,
) -> TrimSensitivity:
    """Fit with each share trimmed."""
    if "trim" in options:
        raise InputError(
            "trim_sensitivity sets trim itself. Give the values as shares."
        )
    values = map(check_trim, _several("shares", shares, "[0, 0.05, 0.1]"))
    untrimmed = {k: v for k, v in options.items() if k != "trim_side"}
    tasks: dict[float | str, tuple[Options, Options]] = {
        share: ({}, {**options, "trim": share} if share else untrimmed)
        for share in values
    }
    tried = Candidates.of(model, tasks, n_jobs).attempts
    return TrimSensitivity({k: v.release(f"With trim={k}: ") for k, v in tried.items()})
