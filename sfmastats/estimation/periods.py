"""The periods of decay, and the ways in which a panel's time is mistaken."""

from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import DataWarning, InputError, warn
from sfmastats.formula.data.clock import TIME_NAME, Clock, as_times
from sfmastats.formula.data.clock import warn_if_packed_dates as warn_if_packed_dates
from sfmastats.formula.data.columns import check_finite
from sfmastats.typing import Array


def periods_before_last(
    time: pd.Series | None, index: pd.Index, fitted: pd.Series | None = None
) -> Array:
    """Return T - t, where T is the last of the fitted times, by default these."""
    if time is None:
        raise InputError("decay=True needs time, a column of periods such as years.")
    fitted = time if fitted is None else fitted
    clock = Clock.of(fitted)
    periods = clock.count(time)
    check_finite("time", periods, index)
    return clock.count(fitted).max() - periods


def unit_of_time(fitted: pd.Series, name: Any = "time") -> str:
    """Name the unit that a rate is per, and say if the periods are longer than it."""
    clock = Clock.of(fitted)
    unit = clock.unit or f"unit of {name}"
    steps = np.diff(np.unique(clock.count(fitted)))
    if len(steps) and np.allclose(steps, steps[0]) and not np.isclose(steps[0], 1):
        return f"{unit}, and the periods are {steps[0]:g} of those apart"
    if len(steps) and not 0.99 < steps.min() < 1.01:
        return f"{unit}, and the periods are {steps.min():g} or more of those apart"
    return unit


def _likeness_to_time(level: pd.Index, name: Any) -> int:
    values = level[:50].tolist()
    is_text_year = isinstance(values[0], str) and values[0].isdigit()
    by_name = 2 * bool(TIME_NAME.fullmatch(str(name)))
    if level.dtype.kind in "iuf" or is_text_year:
        years = pd.to_numeric(level.to_numpy(), errors="coerce")
        return by_name + bool((abs(years - 1980) <= 120).all())
    return by_name + 3 * (as_times(values) is not None)


def warn_if_time_first(index: pd.MultiIndex) -> None:
    """Warn if the level that is about to be the entity looks more like the time."""
    if not all(map(len, index.levels)):
        return
    first, second = map(_likeness_to_time, index.levels, index.names)
    if first > second:
        warn(
            f"The index's first level, {index.names[0] or 'unnamed'}, is taken for the "
            f"entity, but it looks like time ({index.levels[0].tolist()[0]}, ...). Use "
            "data.swaplevel(), or name the levels with entity= and time=.",
            DataWarning,
        )
