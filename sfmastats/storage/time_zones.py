"""Time zones as plain data. One that can't be rebuilt becomes UTC."""

import datetime
import re
from contextlib import suppress
from typing import Any

import pandas as pd
from dateutil import tz

from sfmastats.storage import user_objects

_FILE = re.compile(r"tzfile\('(?:.*zoneinfo[/\\]+)?(.*)'\)")
_OFFSET = re.compile(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)")
_MINUTES = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")


def split_zone(zone: datetime.tzinfo) -> Any:
    """Describe a zone by its text where that rebuilds it, and else more fully."""
    if isinstance(zone, datetime.timezone):
        offset = zone.utcoffset(None)
        name = None if str(zone) == str(datetime.timezone(offset)) else str(zone)
        return {"seconds": offset.total_seconds(), "name": name}
    rebuilt = _from_text(str(zone))
    if type(rebuilt) is type(zone) and str(rebuilt) == str(zone):
        return str(zone)
    return {"text": str(zone), "object": user_objects.freeze(zone)}


def join_zone(parts: Any) -> datetime.tzinfo:
    """Undo `split_zone`. Format 1 always has text."""
    if isinstance(parts, str):
        return _from_text(parts)
    if "seconds" in parts:
        offset, name = datetime.timedelta(seconds=parts["seconds"]), parts["name"]
        return datetime.timezone(offset, *[name] * (name is not None))
    zone = user_objects.thaw(parts["object"])
    return zone if isinstance(zone, datetime.tzinfo) else _from_text(parts["text"])


def _from_text(text: str) -> datetime.tzinfo:
    names = [text]
    if match := _FILE.fullmatch(text):
        names = [f"dateutil/{match[1]}", match[1]]
    elif match := _OFFSET.fullmatch(text):
        return tz.tzoffset(match[1], int(match[2]))
    elif match := _MINUTES.fullmatch(text):
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    elif text == "tzutc()":
        return tz.tzutc()
    for name in names:
        # Some versions of pandas and dateutil fail together, once a time is shown.
        with suppress(Exception):
            return pd.DatetimeIndex(["2020-01-01"]).tz_localize(name).tz
    return datetime.UTC
