"""A panel's time as a count of periods, from numbers, dates or text."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import DataWarning, InputError, warn
from sfmastats.formula.data.columns import as_numbers, check_finite
from sfmastats.typing import Array

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_SECONDS = {"week": 604_800, "day": 86_400, "hour": 3_600, "minute": 60, "second": 1}
_WITHIN_DAY = ("hour", "minute", "second")
_PERIOD_UNITS = {
    **{"Y": "year", "A": "year", "Q": "quarter", "M": "month", "W": "week"},
    **{"B": "business day", "D": "day", "h": "hour", "min": "minute", "s": "second"},
}
# Forms of text that have one reading, each with how to make it a period.
_PERIOD_TEXTS = (
    (r"(\d{4})(?:\s*[-/\u2013]\s*\d{4})?", r"\1", "Y"),
    (r"(\d{4})[-/ ]?Q([1-4])", r"\1Q\2", "Q"),
    (r"Q([1-4])[-/ ]?(\d{4})", r"\2Q\1", "Q"),
    (r"(\d{4})(?:[-/.]|-?M)(0?[1-9]|1[0-2])", r"\1-\2", "M"),
    (r"(0?[1-9]|1[0-2])[-/.](\d{4})", r"\2-\1", "M"),
)
_DATE_FORMATS = ("%b %Y", "%B %Y", "%b-%Y", "%d%b%Y", "%d %b %Y", "%d %B %Y")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?([ T].*)?")
_SEASON = re.compile(r"(\d\d(\d\d))\s*[-/\u2013]\s*(\d\d)")
_TIME_NAME = re.compile(
    r"(.*[_ ])?(t|time|date|datetime|year|yr|quarter|month|week|day|period|wave)s?",
    re.I,
)


def _from_text(texts: list[str], unit: str | None) -> Any:
    """Read texts that all have one unambiguous form, or return None."""
    texts = [text.strip() for text in texts]
    seasons = [_SEASON.fullmatch(text) for text in texts]
    gaps = {season and (int(season[3]) - int(season[2])) % 100 for season in seasons}
    is_month = all(season and 1 <= int(season[3]) <= 12 for season in seasons)
    is_season = unit == "year" or not is_month or (gaps == {1} and len(texts) > 1)
    if all(seasons) and is_season and unit != "month":
        return pd.PeriodIndex([text[:4] for text in texts], freq="Y")  # as "2018/19"
    for pattern, form, frequency in _PERIOD_TEXTS:
        matches = [re.fullmatch(pattern, text, re.I) for text in texts]
        if all(matches):
            return pd.PeriodIndex(
                [m.expand(form) for m in matches if m], freq=frequency
            )
    if all(re.fullmatch(r"\d{4}-?W\d\d", text) for text in texts):
        texts, formats = [f"{t[:4]} {t[-2:]} 1" for t in texts], ["%G %V %u"]
    elif all(map(_YEAR_FIRST.fullmatch, texts)):
        formats = ["mixed"]
    else:
        formats = list(_DATE_FORMATS)
    for form in formats:
        try:
            return _from_objects([pd.to_datetime(t, format=form) for t in texts], unit)
        except ValueError:
            continue
    return None


def _from_objects(values: list[Any], unit: str | None = None) -> Any:
    """Return dates, periods or spans as an index of their kind, or None."""
    if all(isinstance(value, str) for value in values):
        return _from_text(values, unit)
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        stamps = [pd.Timestamp(value) for value in values]
        # Midnight stays midnight when the clocks change, but an hour lasts an hour.
        by_wall = unit not in _WITHIN_DAY
        return pd.DatetimeIndex(
            [
                s.tz_localize(None) if by_wall or not s.tz else s.tz_convert(None)
                for s in stamps
            ]
        )
    if all(isinstance(value, datetime.timedelta) for value in values):
        return pd.TimedeltaIndex(values)
    if all(isinstance(value, pd.Interval) for value in values):
        return _from_objects([value.left for value in values], unit)
    if all(isinstance(value, pd.Period) for value in values):
        return pd.PeriodIndex(values) if len({v.freq for v in values}) == 1 else None
    return None


def _read(time: pd.Series, unit: str | None = None) -> tuple[Array, Any]:
    """Return each row's code, and the distinct times as an index or as numbers.

    `unit` is the fit's, once it is known.
    """
    if time.dtype.kind in "biuf":
        return np.arange(len(time)), as_numbers("time", time)
    codes, distinct = pd.factorize(time)
    values = distinct.tolist()
    found = _from_objects(values, unit)
    if found is not None:
        return codes, found
    if any(isinstance(value, str) for value in values):
        raise InputError(
            f"time holds text such as {values[0]!r}, which is not a date in a form "
            "with one reading, such as '2019-03' or '2019Q1'. Convert it with "
            "pd.to_datetime(..., format=...) or pd.to_numeric."
        )
    values = [v.mid if isinstance(v, pd.Interval) else v for v in values]
    return codes, as_numbers("time", pd.Series(values, dtype=object))


@dataclass(frozen=True)
class Clock:
    """Counts time in the unit that the fitted times suggest.

    Attributes
    ----------
    unit : str or None
        Such as "year"; None for numbers, which are their own unit.
    """

    unit: str | None

    @classmethod
    def of(cls, fitted: pd.Series) -> "Clock":
        """Choose the longest unit of which every gap is a whole number."""
        times = _read(fitted)[1]
        if isinstance(times, pd.PeriodIndex):
            return cls(_period_unit(times))
        if not isinstance(times, pd.Index):
            return cls(None)
        seconds = _seconds(times)
        steady = [u for u, size in _SECONDS.items() if not np.ptp(seconds % size)]
        if isinstance(times, pd.DatetimeIndex):
            months = _months(times)
            drift = min(np.ptp(times.day), np.ptp(times.days_in_month - times.day))
            # The last working day of a month wanders by a few days.
            is_monthly = drift == 0 or (drift <= 4 and "week" not in steady)
            if is_monthly and len(set(months)) == len(set(seconds)):
                return cls(
                    next(u for u, n in _MONTHS.items() if not np.ptp(months % n))
                )
        if np.ptp(seconds) > 60 * _SECONDS["day"] and "week" not in steady:
            return cls("day")
        return cls(steady[0] if steady else "second")

    def count(self, time: pd.Series) -> Array:
        """Return each time as a number of units, from an arbitrary origin."""
        codes, times = _read(time, self.unit)
        if isinstance(times, pd.Index) == (self.unit is None):
            raise InputError("time must be of the same kind as in the fit. Convert it.")
        if isinstance(times, pd.PeriodIndex):
            if _period_unit(times) != self.unit:
                raise InputError(f"time must be in {self.unit}s, as in the fit.")
            times = times.asi8.astype(float)
        elif self.unit in _MONTHS:
            times = _months(times) / _MONTHS[self.unit]
        elif self.unit:
            times = _seconds(times) / _SECONDS[self.unit]
        return times[codes]


def _period_unit(periods: pd.PeriodIndex) -> str:
    """Name what pandas counts periods in: a five-year period is five years."""
    code = periods.freqstr.lstrip("0123456789").split("-")[0]
    return _PERIOD_UNITS.get(code, f"period of {code}")


def _months(dates: pd.DatetimeIndex) -> Array:
    return np.asarray(12 * dates.year + dates.month)


def _seconds(times: pd.Index) -> Array:
    values = times.to_numpy()
    return (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")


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
    return unit


def warn_if_packed_dates(time: pd.Series | None) -> None:
    """Warn of numbers such as 201912, from which the next month is 89 away."""
    if time is None or time.dtype.kind not in "iuf":
        return
    values = time.drop_duplicates().to_numpy(dtype=float)
    for form, size, last in (("%Y%m", 100, 12), ("%Y%m%d", 10_000, 1231)):
        years, rest = np.divmod(values, size)
        is_date = (abs(years - 2000) <= 200) & (rest >= 1) & (rest <= last)
        if is_date.all() and not (values % 1).any() and np.ptp(values) > 60:
            warn(
                f"time has values such as {values[0]:.0f}, which look like dates but "
                "are counted as plain numbers, with a leap at each new year or month. "
                f'Convert them with pd.to_datetime(..., format="{form}").',
                DataWarning,
            )


def _likeness_to_time(level: pd.Index, name: Any) -> int:
    values = level[:50].tolist()
    is_text_year = isinstance(values[0], str) and values[0].isdigit()
    by_name = 2 * bool(_TIME_NAME.fullmatch(str(name)))
    if level.dtype.kind in "iuf" or is_text_year:
        years = pd.to_numeric(level.to_numpy(), errors="coerce")
        return by_name + bool((abs(years - 1980) <= 120).all())
    return by_name + 3 * (_from_objects(values) is not None)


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
