"""The Malmquist index of Färe, Grosskopf, Norris and Zhang (1994), in logs."""

import numpy as np
import pandas as pd

from sfmastats.dea.scoring import DEASolution, score_against
from sfmastats.exceptions import DataWarning, InputError, warn
from sfmastats.formula.data.clock import count_periods, warn_if_packed_dates
from sfmastats.formula.data.columns import check_finite, name_rows
from sfmastats.formula.inputs import Inputs
from sfmastats.typing import Array


def _periods(time: pd.Series, index: pd.Index) -> Array:
    """Number the periods, so that adjacent ones differ by 1.

    Where the times keep to a regular step, a period that no row has is still counted.
    """
    warn_if_packed_dates(time)
    counted = count_periods(time)
    check_finite("time", counted, index)
    times, periods = np.unique(counted, return_inverse=True)
    steps = np.diff(times) / np.diff(times).min(initial=np.inf)
    if np.allclose(steps, steps.round(), atol=0.15):
        return np.r_[0, steps.round().cumsum()].astype(int)[periods]
    return periods


def malmquist(fit: DEASolution, inputs: Inputs) -> pd.DataFrame:
    """Return the changes since each entity's previous row."""
    periods = _periods(inputs.labels["time"], inputs.index)
    owners = pd.factorize(inputs.labels["entity"])[0]
    order = np.lexsort((periods, owners))
    follows = np.diff(owners[order]) == 0
    before, after = order[:-1][follows], order[1:][follows]
    before, after = before[np.argsort(after)], np.sort(after)
    if not len(after):
        raise InputError("No entity has two rows, so there is no change to measure.")

    def log_scores(rts: str, shift: int) -> Array:
        """Score each row against the period that is `shift` after its own."""
        scores = np.empty(len(periods))
        for period in np.unique(periods):
            own, other = periods == period, periods == period + shift
            sides = fit.x[other], fit.y[other], fit.x[own], fit.y[own]
            scores[own] = score_against(*sides, rts, fit.orientation)
        return np.log(scores)

    on_last, on_own, on_next = (log_scores("crs", shift) for shift in (-1, 0, 1))
    pure = log_scores("vrs" if fit.rts == "crs" else fit.rts, 0)
    total = (on_last[after] - on_own[before] + on_own[after] - on_next[before]) / 2
    caught_up, efficiency = on_own[after] - on_own[before], pure[after] - pure[before]
    columns = {
        "technical": total - caught_up,
        "efficiency": efficiency,
        "scale": caught_up - efficiency,
        "total": total,
    }
    is_gap = periods[after] - periods[before] != 1
    columns = {name: np.where(is_gap, np.nan, part) for name, part in columns.items()}
    table = pd.DataFrame(columns, inputs.index[after])
    is_infeasible = np.isnan(total) & ~is_gap
    table.attrs.update(gaps=int(is_gap.sum()), infeasible=int(is_infeasible.sum()))
    reasons = {
        "follow a gap, with no row of the entity in the period before": is_gap,
        "have an infeasible program, which zeros in the data can cause": is_infeasible,
    }
    for reason, rows in reasons.items():
        if rows.any():
            warn(
                f"{rows.sum():,} of {len(rows):,} changes are NaN, as they {reason}: "
                f"{name_rows(table.index, rows)}.",
                DataWarning,
            )
    return table
