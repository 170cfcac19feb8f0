"""The robustness table, and its sentences on what the data settle."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.wald import WaldInference
from sfmastats.likelihood.law import ETA, MU
from sfmastats.tables.markup import Grid
from sfmastats.tables.numbers import count, fixed
from sfmastats.tables.summary import Summary, facts_grid
from sfmastats.typing import Array

_LEAST_SHOWN, _MOST_SHOWN, _MOST_FAILURES = 0.01, 12, 5
# A quantity is settled if the averaged interval is at most this many times as wide.
_SETTLED_WIDTH, _SETTLED_RANKS = 1.5, 0.9
# A candidate without weight is missed if it leads the others by this log evidence.
_MISSED = 3.0


@dataclass(frozen=True)
class Evidence:
    """What a robustness summary needs from the rows.

    Attributes
    ----------
    design_effect : float
        How many times clusters overstate a likelihood's evidence.
    divisor : float
        What the log-likelihoods were divided by, that included.
    names : tuple of str
        The frontier's mean height, and then its mean slopes.
    rows : dict
        For each fit, the map from its coefficients to those.
    """

    design_effect: float
    divisor: float
    names: tuple[str, ...]
    rows: dict[str, Array]


def better_failures(table: pd.DataFrame, divisor: float) -> str:
    """Say if a candidate that was left out fits far better than any that is in."""
    failed = table["aic"][table["failure"] != ""].dropna()
    best = table["aic"][table["weight"] > 0].min()
    if not len(failed) or best - failed.min() < 2 * _MISSED * divisor:
        return ""
    label = failed.idxmin()
    return (
        f"{label!r} fits better than any candidate with weight, by "
        f"{best - failed.min():.0f} in AIC, but {table['failure'][label]}. The "
        "averaged band leaves it out, and so may still be too narrow."
    )


def _shown(table: pd.DataFrame, own: str) -> pd.DataFrame:
    """Return the user's fit, and then the others by weight; of many, the heaviest."""
    others = table.drop(index=[own]).sort_values(
        ["weight", "aic"], ascending=[False, True]
    )
    if len(others) > _MOST_SHOWN:
        others = others[others["weight"] >= _LEAST_SHOWN].head(_MOST_SHOWN)
    return pd.concat([table.loc[[own]], others])


def _candidates_grid(shown: pd.DataFrame, has_scores: bool) -> Grid:
    forms = {"llf": ("Log-lik.", 1), "aic": ("AIC", 1), "weight": ("Weight", 3)}
    shifts = shown["frontier_shift"].abs().max()
    places = int(np.clip(2 - np.floor(np.log10(shifts)), 0, 8)) if shifts > 0 else 3
    forms["frontier_shift"] = "Shift", places
    if has_scores and shown["mean_efficiency"].notna().any():
        forms["mean_efficiency"] = "Effic.", 3
    elif has_scores:
        forms["mean_inefficiency"] = "Ineffic.", places
    if has_scores:
        forms["rank_correlation"] = "Ranks", 3
    source = shown[list(forms)].rename(
        columns={k: name for k, (name, _) in forms.items()}
    )
    rows = [["Candidate", *source.columns]]
    for label, *values in source.itertuples(name=None):
        pairs = zip(values, forms.values(), strict=True)
        rows.append(
            [str(label), *("" if np.isnan(v) else f"{v:z.{p}f}" for v, (_, p) in pairs)]
        )
    return Grid(rows, "l" + "r" * len(forms), source=source)


def _quantities_grid(names: tuple[str, ...], found: Array, alpha: float) -> Grid:
    rows = [["Frontier", "estimate", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]
    for name, pair in zip(names, np.moveaxis(found, 2, 0), strict=True):
        cells = fixed(list(pair.ravel()), 3, (pair[0, 2] - pair[0, 1]) / 4)
        rows += [[f"{name}, this fit", *cells[:3]], [f"{name}, average", *cells[3:]]]
    return Grid(rows, "lrrr")


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _verdicts(
    names: tuple[str, ...], found: Array, heavy: pd.DataFrame
) -> Iterator[str]:
    (estimate, low, high), (mean, lower, upper) = found
    is_settled = (upper - lower <= _SETTLED_WIDTH * (high - low) * (1 + 1e-9)) & (
        np.abs(mean - estimate) <= (high - low) / 2
    )
    settled, unsettled = [], []
    for name, holds, wide, narrow in zip(
        names, is_settled, upper - lower, high - low, strict=True
    ):
        text = f"the frontier's m{name[1:]}"
        if holds:
            settled.append(text)
        elif wide > _SETTLED_WIDTH * narrow > 0:
            unsettled.append(
                f"{text} (an interval {wide / narrow:.1f} times as wide as this fit's)"
            )
        else:
            unsettled.append(f"{text} (the average lies outside this fit's interval)")
    if (ranks := heavy["rank_correlation"].dropna()).size:
        text = f"the ranks (correlations with this fit's go down to {ranks.min():.2f})"
        (settled if ranks.min() >= _SETTLED_RANKS else unsettled).append(text)
    if settled:
        yield f"The data settle {_listed(settled)}, whichever model is chosen."
    if unsettled:
        yield f"The data don't settle {_listed(unsettled)}: report the average."
    if (ratios := heavy["mean_efficiency"].dropna()).size > 1 and ratios.min() < 1:
        yield (
            f"Mean efficiency runs from {ratios.min():.2f} to {ratios.max():.2f} among "
            f"the candidates with a weight of {_LEAST_SHOWN:g} or more."
        )


def _left_out(table: pd.DataFrame, shown: pd.DataFrame) -> Iterator[str]:
    if len(rest := table.drop(index=shown.index)):
        yield (
            f"{len(rest)} more candidates, with a weight of {rest['weight'].sum():.3f} "
            "in all, are in .table."
        )
    failed = table[table["failure"] != ""].sort_values("aic")["failure"]
    for label, why in failed.head(_MOST_FAILURES).items():
        yield f"No weight for {label}: {why.removesuffix('.')}."
    if len(failed) > _MOST_FAILURES:
        yield f"{len(failed) - _MOST_FAILURES} more failed; .table says why."
    if failed.str.contains("its frontier reaches").any():
        yield "If the outcome has a limit, frontier_bounds holds all fits to it."


def _method(fit: WaldInference, evidence: Evidence, grid: Grid) -> Iterator[str]:
    meanings = {
        "Shift": "Shift is the mean height of a frontier over this fit's",
        "Effic.": "Effic. is mean efficiency",
        "Ineffic.": "Ineffic. is mean inefficiency",
        "Ranks": "Ranks is the rank correlation of the scores with this fit's",
    }
    yield "; ".join(meanings[name] for name in grid.rows[0] if name in meanings) + "."
    effect = evidence.design_effect
    clusters = f", of which {effect:.1f} is for the clusters" * (effect > 1)
    yield (
        f"Weights follow AIC, with log-likelihoods divided by {evidence.divisor:.1f}"
        f"{clusters}, and a head start for this fit."
    )
    if fit._estimates.is_trimmed:
        yield "All are fitted to the rows that this fit kept, with its trimming held."
    if MU in fit.inputs.designs:
        yield "No other law has a mu_formula, so none is tried by default."
    if formula := fit.inputs.formulas.get(PREDICTORS):
        yield f"Formula: {formula}"
    yield (
        "Still assumed: the formula and its shapes, inputs that do not respond to the "
        "errors, symmetric noise, and a law like one of these."
    )


def robustness_report(
    fit: WaldInference,
    table: pd.DataFrame,
    own: str,
    evidence: Evidence,
    found: Array,
    alpha: float,
) -> Summary:
    """Return the summary; `found` has estimates and limits, the fit's and averaged."""
    shown, weights = _shown(table, own), table["weight"]
    facts = [
        ("Dep. Variable", str(fit.model.endog_names)),
        ("Rows used", count(fit.nobs)),
        ("Covariance Type", fit.cov_type),
        ("Candidates", str(len(table))),
        ("With weight", str((weights > 0).sum())),
        ("Failed", str((table["failure"] != "").sum())),
    ]
    grid = _candidates_grid(shown, ETA in fit.model.specification.names)
    notes = [*_verdicts(evidence.names, found, table[weights >= _LEAST_SHOWN])]
    if weights[own] < _LEAST_SHOWN:
        best = weights.idxmax()
        notes.insert(0, f"The data speak against this fit, and most for: {best}.")
    notes += filter(None, [better_failures(table, evidence.divisor)])
    notes += [*_left_out(table, shown), *_method(fit, evidence, grid)]
    grids = [facts_grid(facts), grid, _quantities_grid(evidence.names, found, alpha)]
    return Summary("Robustness to the Choice of Model", grids, notes)
