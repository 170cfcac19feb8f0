"""pandas objects as lists and arrays, which outlive pandas' own pickles."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.formula.data.columns import standard
from sfmastats.storage.time_zones import join_zone, split_zone


def split_values(values: pd.Series | pd.Index) -> dict[str, Any]:
    """Describe the values of a column or a flat index."""
    dtype = values.dtype
    column = pd.Series(values.array, dtype=dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return {
            "codes": codes,
            "categories": dtype.categories,
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = column.dt.tz_convert(None).to_numpy()
        return {"utc": utc, "zone": split_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"ordinals": column.array.asi8, "dtype": str(dtype)}
    if isinstance(dtype, pd.IntervalDtype):
        array = column.array
        return {"left": array.left, "right": array.right, "closed": array.closed}
    if isinstance(dtype, pd.SparseDtype):
        return {"dense": column.sparse.to_dense(), "fill": dtype.fill_value}
    if isinstance(dtype, pd.ArrowDtype):
        return _split_arrow(column)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"array": column.to_numpy()}
    if isinstance(dtype, np.dtype):
        return {"items": column.tolist(), "dtype": "object"}
    name = str(dtype)
    if name == "string":
        name += f"[{dtype.storage}]"
    return {"items": column.to_numpy(object, na_value=None).tolist(), "dtype": name}


def _split_arrow(column: pd.Series) -> dict[str, Any]:
    """Describe a column by its Arrow type, and by values that need no pyarrow."""
    import pyarrow as pa

    kind = column.dtype.pyarrow_dtype
    array = column.array.__arrow_array__()
    plain = standard(column)
    if plain is column and (pa.types.is_timestamp(kind) or pa.types.is_duration(kind)):
        plain = array.to_pandas()
    elif plain is column:
        plain = array.to_pylist()
    schema = pa.schema([("", kind)]).serialize().to_pybytes()
    return {"arrow": schema, "plain": plain}


def _join_arrow(schema: bytes, plain: Any) -> pd.Series:
    with suppress(Exception):  # without pyarrow, or with one that lacks the type
        import pyarrow as pa

        kind = pa.ipc.read_schema(pa.py_buffer(schema)).types[0]
        if isinstance(plain, list):
            array = pa.array(plain, kind)
        else:
            array = pa.array(plain).cast(kind)
        return pd.Series(pd.arrays.ArrowExtensionArray(array))
    return _inferred(plain) if isinstance(plain, list) else plain


def _objects(items: list) -> pd.Series:
    return pd.Series(np.fromiter(items, object, len(items)), dtype=object)


def _inferred(items: list) -> pd.Series:
    """Return values in the nearest type that this environment has."""
    column = _objects(items)
    with suppress(Exception):
        return column.convert_dtypes() if column.hasnans else column.infer_objects()
    return column


def join_values(parts: dict[str, Any]) -> pd.Series:
    """Undo `split_values`."""
    if "codes" in parts:
        return pd.Series(pd.Categorical.from_codes(**parts))
    if "utc" in parts:
        utc = pd.Series(parts["utc"]).dt.tz_localize("UTC")
        return utc.dt.tz_convert(join_zone(parts["zone"]))
    if "ordinals" in parts:
        dtype = pd.PeriodDtype(parts["dtype"])
        return pd.Series(pd.arrays.PeriodArray(parts["ordinals"], dtype=dtype))
    if "closed" in parts:
        return pd.Series(pd.arrays.IntervalArray.from_arrays(**parts))
    if "dense" in parts:
        dense = parts["dense"]
        return dense.astype(pd.SparseDtype(dense.dtype, parts["fill"]))
    if "arrow" in parts:
        return _join_arrow(parts["arrow"], parts["plain"])
    if "array" in parts:
        return pd.Series(parts["array"])
    column = _objects(parts["items"])
    try:
        dtype = pd.api.types.pandas_dtype(parts["dtype"])
        # Before pandas 3, "str" is numpy's, which would turn None into "None".
        return column if isinstance(dtype, np.dtype) else column.astype(dtype)
    except Exception:  # a type that is not installed here can raise anything
        return _inferred(parts["items"])


def _frequency(index: pd.Index) -> str | bool:
    is_timed = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return index.freqstr if is_timed and index.freq is not None else False


def _with_frequency(index: pd.Index, frequency: str | bool) -> pd.Index:
    # The names of frequencies change between versions of pandas.
    for name in (frequency, "infer") if frequency else ():
        with suppress(ValueError, TypeError, Warning):
            return type(index)(index, freq=name if isinstance(name, str) else "infer")
    return index


def split_index(index: pd.Index) -> dict[str, Any]:
    """Describe any index."""
    if isinstance(index, pd.RangeIndex):
        return {"range": (index.start, index.stop, index.step), "name": index.name}
    is_multi = isinstance(index, pd.MultiIndex)
    return {
        "levels": [
            split_values(index.get_level_values(i)) for i in range(index.nlevels)
        ],
        "names": list(index.names),
        "multi": is_multi,
        "regular": list(map(_frequency, index.levels if is_multi else [index])),
    }


def join_index(parts: dict[str, Any]) -> pd.Index:
    """Undo `split_index`."""
    if "range" in parts:
        return pd.RangeIndex(*parts["range"], name=parts["name"])
    columns = map(join_values, parts["levels"])
    levels = [pd.Index(c, dtype=c.dtype, tupleize_cols=False) for c in columns]
    if not parts["multi"]:
        index = _with_frequency(levels[0], parts["regular"][0])
        return index.rename(parts["names"][0])
    index = pd.MultiIndex.from_arrays(levels, names=parts["names"])
    for position, frequency in enumerate(parts["regular"]):
        if frequency:
            dates = _with_frequency(index.levels[position], frequency)
            index = index.set_levels(dates, level=position)
    return index


def split_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """Describe a frame."""
    values = [split_values(column) for _, column in frame.items()]
    return {"index": frame.index, "columns": frame.columns, "values": values}


def join_frame(parts: dict[str, Any]) -> pd.DataFrame:
    """Undo `split_frame`."""
    columns = dict(enumerate(map(join_values, parts["values"])))
    frame = pd.DataFrame(columns, index=range(len(parts["index"])))
    return frame.set_axis(parts["index"]).set_axis(parts["columns"], axis=1)
