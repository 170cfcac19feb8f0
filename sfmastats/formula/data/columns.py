"""From whatever holds the user's data to plain columns."""

import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.limits import MAX_MAGNITUDE
from sfmastats.typing import Array, PerRow

_NUMBER_AS_TEXT = re.compile(
    r"[\s(<>=~$€£¥+\u2212\u2013-]*[.,]?\d[\d\s.,'\u2019]*([eE][+-]?\d+)?[\s%$€£¥)*-]*"
)
_QUANTITY = re.compile(_NUMBER_AS_TEXT.pattern + r"[^\W\d]{0,12}\W*")
# A few values such as "5 mg" are labels, and many are measurements.
_MOST_LABELS = 10
_PLACEHOLDER = re.compile(r"[\W_]*|\s*(#.*|n[./]?a\.?|nan|null|none|missing)\s*", re.I)
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any) -> pd.DataFrame:
    """Return a DataFrame that later changes to the user's data can't reach."""
    if isinstance(data, pd.DataFrame):
        return native(data.copy(deep=not _COPY_ON_WRITE))
    if type(data).__module__.startswith("polars") and hasattr(data, "to_dict"):
        # to_pandas() would need pyarrow.
        data = {name: _from_polars(column) for name, column in data.to_dict().items()}
    elif hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", 0), "names", None):
        if isinstance(data, Mapping):
            data = _in_one_order({key: native(data[key]) for key in data})
            if all(map(pd.api.types.is_scalar, data.values())):
                data = [data]
        try:
            return pd.DataFrame(native(data))
        except ValueError as error:
            raise InputError(f"The data make no table: {error}.") from error
    raise InputError(
        "The data must be a DataFrame, or a dict of columns, "
        f"not {type(data).__name__}. Read a file with pd.read_csv first."
    )


def _in_one_order(columns: dict[Any, Any]) -> dict[Any, Any]:
    """Refuse arrays beside Series in different orders, which pandas would sort."""
    indexes = [c.index for c in columns.values() if isinstance(c, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        for name, column in columns.items():
            if not isinstance(column, pd.Series) and np.ndim(column):
                raise InputError(
                    f"The data hold Series with different indexes, so it is unclear "
                    f"which rows the array {name!r} follows. Make it a Series too."
                )
    return columns


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def native(values: Any) -> Any:
    """Return data in this machine's byte order, which pandas needs."""
    if isinstance(values, pd.DataFrame):
        for position, dtype in enumerate(values.dtypes.to_numpy()):
            if _is_swapped(dtype):
                values = values.copy(deep=False)
                values.isetitem(position, native(values.iloc[:, position].to_numpy()))
    elif _is_swapped(getattr(values, "dtype", None)):
        values = values.astype(values.dtype.newbyteorder("="))
    if isinstance(values, pd.Series | pd.DataFrame) and _is_swapped(values.index.dtype):
        index = values.index
        return values.set_axis(pd.Index(native(index.to_numpy()), name=index.name))
    return values


def standard(column: pd.Series) -> pd.Series:
    """Return an Arrow dictionary as a category in its order; else the column."""
    if not hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):
        return column
    chunks = column.array.__arrow_array__().unify_dictionaries()
    labels = chunks.to_pandas().array
    return pd.Series(labels, column.index, name=column.name)


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    return column.to_numpy() if column.dtype.is_float() else column.to_list()


def is_missing(column: pd.Series | pd.DataFrame) -> Array:
    """Return where a row lacks a value; nullable floats hold NaN apart from NA."""
    if isinstance(column, pd.DataFrame):
        return column.isna().any(axis=1).to_numpy()
    if column.dtype == np.float64:
        return np.isnan(column.to_numpy())
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy()


def plain(column: pd.Series) -> pd.Series:
    """Return a column without missing values in numpy's types, numbered from zero."""
    dtype, kind = column.dtype, column.dtype.kind
    if isinstance(dtype, pd.CategoricalDtype) or kind in "mM":
        return column.reset_index(drop=True)
    if kind == "O":
        kind = _kind_of_objects(column)
    if kind == "O":
        return column.reset_index(drop=True)
    types = {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64}
    return pd.Series(column.to_numpy(dtype=types.get(kind)), copy=False)


def _kind_of_objects(column: pd.Series) -> str:
    if not len(column) or isinstance(column.iloc[0], str):
        return "O"
    kinds = set(map(type, column))
    if kinds <= {bool, np.bool_}:
        return "b"
    if kinds <= {int, np.int64} and max(map(abs, column)) < 2**63:
        return "i"  # as floats, long identifiers would merge
    return "f" if all(issubclass(kind, Real | Decimal) for kind in kinds) else "O"


def holds_text(column: pd.Series) -> bool:
    """Whether a column is of a type that text has."""
    labels = pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype
    return column.dtype.kind in "OSU" and not isinstance(column.dtype, labels)


def check_not_numbers_as_text(name: str, column: pd.Series) -> None:
    """Raise if a text column is mostly numbers, which must not become dummies."""
    if not holds_text(column):
        return
    values = [str(value) for value in column.iloc[:: len(column) // 2000 + 1]]
    words = [value for value in values if not _PLACEHOLDER.fullmatch(value)]
    numbers = [value for value in words if _NUMBER_AS_TEXT.fullmatch(value)]
    if not numbers or len(numbers) < len(words) / 2:
        distinct = dict.fromkeys(words)
        numbers = [value for value in distinct if _QUANTITY.fullmatch(value)]
        if len(numbers) <= max(_MOST_LABELS, len(distinct) / 2):
            return
    unreadable = column[pd.to_numeric(column, errors="coerce").isna()]
    example = next(iter(unreadable), next((v for v in values if v != v.strip()), None))
    raise InputError(
        f"{name!r} holds numbers as text, such as "
        f"{numbers[0] if example is None else example!r}. Convert it with "
        "pd.to_numeric, or read the file with decimal=, thousands= or na_values=. "
        "If these are labels, wrap the column in C()."
    )


def as_numbers(name: str, values: Any) -> Array:
    """Return floats, with NaN where a value is missing."""
    if isinstance(values, pd.Series) and values.dtype == np.float64:
        return values.to_numpy()
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(float, copy=False), np.nan)
    if np.ndim(values) == 2:
        table = pd.DataFrame(native(values))
        columns = [
            as_numbers(f"{name}[{key}]", column) for key, column in table.items()
        ]
        return np.array(columns).reshape(table.shape[::-1]).T
    column = standard(pd.Series(native(values)))
    present = column.notna().to_numpy()
    complete = plain(column if present.all() else column[present])
    if len(complete) and complete.dtype.kind not in "bif":
        check_not_numbers_as_text(name, complete)
        raise InputError(
            f"{name} must hold real numbers, but holds {complete.iloc[0]!r}. "
            "Convert it to numbers first, with pd.to_numeric for text."
        )
    if present.all():
        return complete.to_numpy(dtype=float)
    numbers = np.full(len(column), np.nan)
    numbers[present] = complete.to_numpy(dtype=float)
    return numbers


def name_rows(index: pd.Index, chosen: PerRow) -> str:
    """Describe the rows where a mask is true, by their labels."""
    labels = index[chosen]
    shown = ", ".join(map(repr, labels[:5].tolist()))
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    return f"row{'s' * (len(labels) > 1)} {shown}{more}"


def all_finite(values: Array) -> bool:
    """Whether all values are finite and of workable size, without a temporary."""
    return (
        not values.size or -MAX_MAGNITUDE < values.min() <= values.max() < MAX_MAGNITUDE
    )


def check_finite(name: str, values: Array, index: pd.Index) -> None:
    """Raise if a term is infinite or undefined in rows whose data are complete."""
    if all_finite(values):
        return
    flat = values.reshape(len(values), -1)
    bad = ~np.isfinite(flat).all(axis=1)
    if not bad.any():
        huge = name_rows(index, (np.abs(flat) >= MAX_MAGNITUDE).any(axis=1))
        raise InputError(f"{name} is past {MAX_MAGNITUDE:g} in {huge}. Rescale it.")
    why = " A log needs values above zero." if "log" in name else ""
    if "logit" in name:
        why = " A logit needs shares strictly between 0 and 1."
    raise InputError(
        f"{name} is infinite or undefined in {name_rows(index, bad)}.{why} "
        "Correct those rows, or leave them out."
    )
