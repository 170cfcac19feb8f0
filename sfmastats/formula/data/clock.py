"""A panel's time as a count of periods, from numbers, dates or text."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import DataWarning, InputError, warn
from sfmastats.formula.data.columns import as_numbers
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
_YEAR_LAST = re.compile(r"\d\d?([-/.])\d\d?\1\d{4}( .*)?")
# Numbers that pack a year and a part of it: that part's size, its last value, and cure.
_PACKED = (
    (10, 4, "quarters, as 4 * (time // 10) + time % 10"),
    (100, 53, 'dates, as with pd.to_datetime(..., format="%Y%m")'),
    (1000, 366, 'dates, as with pd.to_datetime(..., format="%Y%j")'),
    (10_000, 1231, 'dates, as with pd.to_datetime(..., format="%Y%m%d")'),
)
_SEASON = re.compile(r"(\d\d(\d\d))\s*[-/\u2013]\s*(\d\d)")
TIME_NAME = re.compile(
    r"(.*[_ ])?(t|time|date|datetime|year|yr|quarter|month|week|day|period|wave)s?",
    re.I,
)


def _day_first(values: list[Any]) -> bool | None:
    """Whether texts such as 15/03/1990 start with the day; None if they don't tell."""
    if not all(isinstance(v, str) and _YEAR_LAST.fullmatch(v.strip()) for v in values):
        return None
    numbers = np.array([re.findall(r"\d+", value)[:2] for value in values], int)
    is_day = numbers.max(axis=0) > 12
    if is_day.sum() == 1:
        return bool(is_day[0])
    return True if (numbers[:, 0] == numbers[:, 1]).all() else None


def _from_text(texts: list[str], unit: str | None, day_first: bool | None) -> Any:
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
    elif day_first is not None and all(map(_YEAR_LAST.fullmatch, texts)):
        form = r"\3-\2-\1" if day_first else r"\3-\1-\2"
        texts = [re.sub(r"^(\d+)\D(\d+)\D(\d+)", form, text) for text in texts]
        formats = ["ISO8601"]
    else:
        formats = list(_DATE_FORMATS)
    for form in formats:
        try:
            return as_times([pd.to_datetime(t, format=form) for t in texts], unit)
        except ValueError:
            continue
    return None


def as_times(
    values: list[Any], unit: str | None = None, day_first: bool | None = None
) -> Any:
    """Return dates, periods or spans as an index of their kind, or None."""
    if all(isinstance(value, str) for value in values):
        return _from_text(
            values, unit, _day_first(values) if day_first is None else day_first
        )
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
        return as_times([value.left for value in values], unit)
    if all(isinstance(value, pd.Period) for value in values):
        return pd.PeriodIndex(values) if len({v.freq for v in values}) == 1 else None
    return None


def _read(
    time: pd.Series, unit: str | None = None, day_first: bool | None = None
) -> tuple[Array, Any]:
    """Return each row's code, and the distinct times as an index or as numbers.

    `unit` and `day_first` are the fit's, once they are known.
    """
    if time.dtype.kind in "biuf":
        return np.arange(len(time)), as_numbers("time", time)
    codes, distinct = pd.factorize(time)
    values = distinct.tolist()
    found = as_times(values, unit, day_first)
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
    day_first : bool or None
        Whether the fitted times, if they are text that ends in the year, start with
        the day.
    zone : tzinfo or None
        Their time zone.
    """

    unit: str | None
    day_first: bool | None = None
    zone: datetime.tzinfo | None = None

    @classmethod
    def of(cls, fitted: pd.Series) -> "Clock":
        """Return the clock that reads all times as it does the fitted ones."""
        if fitted.dtype.kind in "biuf":
            return cls(None)
        values = fitted.drop_duplicates().tolist()
        zones = {getattr(value, "tzinfo", None) for value in values}
        zone = values[0].tzinfo if len({*map(str, zones)}) == 1 and any(zones) else None
        return cls(cls._unit(_read(fitted)[1]), _day_first(values), zone)

    @staticmethod
    def _unit(times: Any) -> str | None:
        """Choose the longest unit of which every gap is a whole number."""
        if isinstance(times, pd.PeriodIndex):
            return _period_unit(times)
        if not isinstance(times, pd.Index):
            return None
        seconds = _seconds(times)
        steady = [u for u, size in _SECONDS.items() if not np.ptp(seconds % size)]
        if isinstance(times, pd.DatetimeIndex):
            months = _months(times)
            drift = min(np.ptp(times.day), np.ptp(times.days_in_month - times.day))
            # The last working day of a month wanders by a few days.
            is_monthly = drift == 0 or (drift <= 4 and "week" not in steady)
            if is_monthly and len(set(months)) == len(set(seconds)):
                return next(u for u, n in _MONTHS.items() if not np.ptp(months % n))
        if np.ptp(seconds) > 60 * _SECONDS["day"] and "week" not in steady:
            return "day"
        return steady[0] if steady else "second"

    def in_zone(self, time: pd.Series) -> pd.Series:
        """Return dates in the fitted zone; those without one are taken to be in it."""
        if not self.zone or time.dtype.kind != "M":
            return time
        if time.dt.tz:
            return time.dt.tz_convert(self.zone)
        return time.dt.tz_localize(self.zone, np.ones(len(time), bool), "shift_forward")

    def count(self, time: pd.Series) -> Array:
        """Return each time as a number of units, from an arbitrary origin."""
        codes, times = _read(self.in_zone(time), self.unit, self.day_first)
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


def count_periods(time: pd.Series, fitted: pd.Series | None = None) -> Array:
    """Return each time as a number; for ordered labels, its place in their order."""
    fitted = time if fitted is None else fitted
    try:
        return Clock.of(fitted).count(time)
    except InputError:
        if not getattr(fitted.dtype, "ordered", False):
            raise
    places = fitted.cat.categories.get_indexer(time)
    return np.where(places < 0, np.nan, places)


def _as_packed(values: Array) -> str:
    """Return what to make of sorted numbers that are dates in disguise, or ""."""
    if (values % 1).any():  # as 2019.4 or 2019.12, which leap at each new year
        steps, is_new = np.diff(values), np.diff(np.floor(values)) > 0
        within = steps[~is_new].max(initial=0)
        leaps = is_new.any() and 0 < 2 * within < steps[is_new].min()
        is_date = (abs(values - 2000) <= 200) & (values % 1 > 0) & (values % 1 < 0.55)
        return "a count of the periods" if leaps and is_date.all() else ""
    for size, last, cure in _PACKED:
        years, rest = np.divmod(values, size)
        is_date = (abs(years - 2000) <= 200) & (rest >= 1) & (rest <= last)
        if is_date.all() and np.ptp(years) + (np.ptp(values) > 60):
            return cure
    steps = np.diff(values)
    months = np.round(steps / 30.44)
    if (
        values[0] > 3000
        and months.all()
        and len(set(steps)) > 1
        and (abs(steps - 30.44 * months) < 3).all()
    ):
        return 'dates; Excel\'s with pd.to_datetime(..., unit="D", origin="1899-12-30")'
    return ""


def warn_if_packed_dates(time: pd.Series | None) -> None:
    """Warn of numbers such as 201912, from which the next month is 89 away."""
    if time is None or not pd.api.types.is_numeric_dtype(
        getattr(time.dtype, "categories", time)
    ):
        return
    values = np.sort(time.drop_duplicates().to_numpy(dtype=float))
    if cure := _as_packed(values):
        warn(
            f"time has values such as {values[0]:.10g}, which look like dates but are "
            "counted as plain numbers, so that one period does not count as 1. "
            f"Convert them to {cure}.",
            DataWarning,
        )
