"""Saved fits: plain data with a format version.

A pickle of a model or of its results holds one call to `restore`, which must stay
importable as it is named below, with nothing but Python's own types as arguments.
To rename or add a field of a saved dataclass, raise `FORMAT_VERSION`. An added
field needs a default that gives an older file the numbers that it was saved with.
"""

import dataclasses
import datetime
import decimal
import importlib
import os
import pickle
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.storage import plain_pandas, user_objects

FORMAT_VERSION = 3

#: Where each class that is saved by a short name lives today. Any other dataclass or
#: `Saveable` of ours is saved by its path, which `_released_paths` keeps alive.
HOMES = {
    "Block": "formula.design",
    "CNLSFit": "stoned.cnls",
    "Covariance": "inference.covariance",
    "DEA": "dea.model",
    "DEAResults": "dea.results",
    "Decomposition": "stoned.decomposition",
    "Design": "formula.design",
    "Digest": "inference.fit_facts",
    "Estimates": "estimation.estimate",
    "Expression": "formula.terms.expression",
    "Factor": "formula.terms.factor",
    "FitSettings": "estimation.settings",
    "Inputs": "formula.inputs",
    "ModelSettings": "estimation.settings",
    "OutcomeScale": "estimation.outcome_scale",
    "PanelSFMA": "models.panel",
    "Rows": "formula.data.rows",
    "SFMA": "models.sfma",
    "SFMAResults": "results.sfma",
    "Side": "formula.coding",
    "Smooth": "estimation.smooth_terms",
    "Specification": "estimation.specification",
    "SplineBasis": "splines.basis",
    "StoNED": "stoned.model",
    "StoNEDResults": "stoned.results",
    "SurfaceBasis": "splines.surface",
    "Unavailable": "formula.terms.expression",
}
_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_CONTAINERS = {"list": list, "tuple": tuple}
_FROM_TEXT: dict[str, Any] = {
    kind.__name__: kind
    for kind in (datetime.date, datetime.datetime, datetime.time, decimal.Decimal)
}


class Saveable:
    """Gives a model or its results a versioned pickle, and `save` and `load`."""

    def _state(self) -> dict[str, Any]:
        """Return the arguments of `_from_state`."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, **state: Any) -> Any:
        return cls(**state)

    def __reduce__(self) -> tuple:
        return restore, (FORMAT_VERSION, encode(self))


def _is_plain(array: np.ndarray) -> bool:
    """Whether an array's type and bytes say all; records and masks need more."""
    return array.dtype.kind not in "VT" and not isinstance(array, np.ma.MaskedArray)


def encode(value: Any) -> Any:
    """Turn a value into scalars, and pairs of a kind and its plain contents."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.generic) and value.dtype.kind not in "mMOV":
        return {"f": float, "c": complex}.get(value.dtype.kind, np.generic.item)(value)
    if isinstance(value, np.ndarray) and _is_plain(value):
        if value.dtype.kind == "O":
            return "objects", (value.shape, encode(value.ravel().tolist()))
        if value.dtype.char in "gG":  # their layout differs between machines
            value = value.astype(float if value.dtype.char == "g" else complex)
        return "array", (value.dtype.str, value.shape, value.tobytes("F"))
    if type(value) in _CONTAINERS.values():
        return type(value).__name__, [encode(item) for item in value]
    if type(value) is dict:
        return "dict", [(encode(key), encode(item)) for key, item in value.items()]
    if value is pd.NA or value is pd.NaT:
        return "missing", value is pd.NA
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return "only item", encode(pd.Index([value]))
    if type(value) in _FROM_TEXT.values() and getattr(value, "tzinfo", None) is None:
        return type(value).__name__, str(value)
    if isinstance(value, pd.Interval):
        return "interval", encode((value.left, value.right, value.closed))
    if isinstance(value, pd.Period):
        return "period", (value.ordinal, value.freqstr)
    if isinstance(value, pd.Index):
        return "index", encode(plain_pandas.split_index(value))
    if isinstance(value, pd.DataFrame):
        return "frame", encode(plain_pandas.split_frame(value))
    if isinstance(value, pd.Series):
        return "series", encode(
            (plain_pandas.split_values(value), value.index, value.name)
        )
    ours = [c for c in type(value).__mro__ if c.__module__.startswith("sfmastats.")]
    if ours and isinstance(value, Saveable):
        return _saved_name(ours[0]), encode(value._state())
    if ours and dataclasses.is_dataclass(ours[0]):
        state = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return _saved_name(ours[0]), encode(state)
    return "foreign", user_objects.freeze(value)


def _saved_name(kind: type) -> str:
    home, name = kind.__module__.removeprefix("sfmastats."), kind.__name__
    return name if HOMES.get(name) == home else f"{home}.{name}"


def decode(encoded: Any) -> Any:
    """Undo `encode`."""
    if not isinstance(encoded, tuple):
        return encoded
    kind, contents = encoded
    match kind:
        case "array":
            dtype, shape, data = contents
            return np.frombuffer(data, dtype).reshape(shape, order="F").copy("F")
        case "objects":
            return np.fromiter(decode(contents[1]), object).reshape(contents[0])
        case "list" | "tuple":
            return _CONTAINERS[kind](map(decode, contents))
        case "dict":
            return {decode(key): decode(item) for key, item in contents}
        case "timestamp":
            return pd.Timestamp(contents)
        case "missing":
            return pd.NA if contents else pd.NaT
        case "only item":
            return decode(contents)[0]
        case _ if kind in _FROM_TEXT:
            found = _FROM_TEXT[kind]
            return getattr(found, "fromisoformat", found)(contents)
        case "interval":
            left, right, closed = decode(contents)
            if getattr(left, "tz", None):  # format 1 kept only each end's offset
                right = right.tz_convert(left.tz)
            return pd.Interval(left, right, closed)
        case "period":
            return pd.Period(ordinal=contents[0], freq=contents[1])
        case "index":
            return plain_pandas.join_index(decode(contents))
        case "frame":
            return plain_pandas.join_frame(decode(contents))
        case "series":
            values, index, name = decode(contents)
            column = plain_pandas.join_values(values).set_axis(index)
            column.name = name
            return column
        case "foreign":
            return user_objects.thaw(contents)
    home, _, name = kind.rpartition(".")
    found = getattr(importlib.import_module(f"sfmastats.{home or HOMES[name]}"), name)
    return getattr(found, "_from_state", found)(**decode(contents))


def restore(version: int, state: Any) -> Any:
    """Rebuild what was saved; pickle calls this."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"This fit was saved in format version {version}, and this release of "
            f"sfmastats reads up to version {FORMAT_VERSION}. Upgrade sfmastats."
        )
    try:
        return decode(state)
    except (InputError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"This is a saved fit, but it can't be rebuilt here ({error!r}). Load it "
            "with the versions of pandas and sfmastats that saved it."
        ) from error


# Under its first name, an older release finds it too, and can ask for an upgrade.
restore.__module__ = "sfmastats.results.saving"


def _check_loads(value: Saveable) -> None:
    """Raise before anything is written, if it could not be read back."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # saving and loading give their own
            decode(encode(value))
    except Exception as error:
        raise InputError(
            f"This fit can't be saved so that it loads again ({error}). Fit it on a "
            "frame with only the columns that it needs, or save with remove_data=True."
        ) from error


def save(value: Saveable, target: Any) -> None:
    """Pickle to an open file, or replace the file at a path in one step."""
    _check_loads(value)
    if hasattr(target, "write"):
        pickle.dump(value, target, protocol=4)
        return
    path = Path(target).expanduser().resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            pickle.dump(value, file, protocol=4)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:
        error.filename, error.filename2 = str(target), None  # not the draft's name
        raise
    finally:
        draft.unlink(missing_ok=True)


class _Reader(pickle.Unpickler):
    """Notes whether a pickle holds anything of ours, alone or in a container."""

    has_ours = False

    def find_class(self, module: str, name: str) -> Any:
        self.has_ours |= module.partition(".")[0] == "sfmastats"
        return super().find_class(module, name)


def load(fname: Any) -> Any:
    """Open a saved fit. Loading runs code, so take files only from trusted sources.

    Parameters
    ----------
    fname : str, path or file
        What ``save`` wrote.

    Returns
    -------
    object
        The results.

    Raises
    ------
    InputError
        If the file is cut short, is no saved fit, or is of a later format.
    """
    if not hasattr(fname, "read"):
        with open(Path(fname).expanduser(), "rb") as file:
            return load(file)
    try:
        reader = _Reader(fname)
        found = reader.load()
    except (InputError, OSError, Warning):
        raise
    except Exception as error:  # bytes that are no pickle can raise anything
        if isinstance(error, ImportError) and "pyarrow" in str(error):
            raise InputError(f"Install pyarrow to load this file ({error}).") from error
        raise InputError(
            f"{getattr(fname, 'name', 'The file')} is truncated, or is not a saved fit "
            f"({error}). Copy it again, or fit and save again."
        ) from error
    if not reader.has_ours:
        raise InputError(
            f"{getattr(fname, 'name', 'The file')} is not a saved fit: it holds a "
            f"{type(found).__name__}. Open it with pickle.load, or pd.read_pickle."
        )
    return found
