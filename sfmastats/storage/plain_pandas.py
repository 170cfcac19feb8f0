"""pandas objects as lists and arrays, which outlive pandas' own pickles."""

from typing import Any

import numpy as np
import pandas as pd


def split_values(values: pd.Series | pd.Index) -> dict[str, Any]:
    """Describe the values of a column or a flat index."""
    dtype, column = values.dtype, pd.Series(values.array)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return {
            "codes": codes,
            "categories": dtype.categories,
            "ordered": dtype.ordered,
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"utc": column.dt.tz_convert(None).to_numpy(), "zone": str(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"ordinals": column.array.asi8, "dtype": str(dtype)}
    if isinstance(dtype, pd.IntervalDtype):
        array = column.array
        return {"left": array.left, "right": array.right, "closed": array.closed}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"array": column.to_numpy()}
    items = pd.Series(values).to_numpy(dtype=object, na_value=None).tolist()
    return {"items": items, "dtype": str(dtype)}


def join_values(parts: dict[str, Any]) -> pd.Series:
    """Undo `split_values`."""
    if "codes" in parts:
        return pd.Series(pd.Categorical.from_codes(**parts))
    if "utc" in parts:
        return (
            pd.Series(parts["utc"]).dt.tz_localize("UTC").dt.tz_convert(parts["zone"])
        )
    if "ordinals" in parts:
        dtype = pd.PeriodDtype(parts["dtype"])
        return pd.Series(pd.arrays.PeriodArray(parts["ordinals"], dtype=dtype))
    if "closed" in parts:
        return pd.Series(pd.arrays.IntervalArray.from_arrays(**parts))
    if "array" in parts:
        return pd.Series(parts["array"])
    column = pd.Series(parts["items"], dtype=object)
    try:
        dtype = pd.api.types.pandas_dtype(parts["dtype"])
        # Before pandas 3, "str" is numpy's, which would turn None into "None".
        return column if isinstance(dtype, np.dtype) else column.astype(dtype)
    except (
        ImportError,
        NotImplementedError,
        TypeError,
    ):  # such as Arrow, without pyarrow
        return column.infer_objects()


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
        # The names of frequencies change between versions of pandas.
        "regular": [
            isinstance(level, pd.DatetimeIndex) and level.freq is not None
            for level in (index.levels if is_multi else [index])
        ],
    }


def join_index(parts: dict[str, Any]) -> pd.Index:
    """Undo `split_index`."""
    if "range" in parts:
        return pd.RangeIndex(*parts["range"], name=parts["name"])
    levels = [join_values(level) for level in parts["levels"]]
    if parts["multi"]:
        index = pd.MultiIndex.from_arrays(levels, names=parts["names"])
        for position in np.flatnonzero(parts["regular"]).tolist():
            dates = pd.DatetimeIndex(index.levels[position], freq="infer")
            index = index.set_levels(dates, level=position)
        return index
    index = pd.Index(levels[0], dtype=levels[0].dtype, tupleize_cols=False)
    if parts["regular"][0]:
        index = pd.DatetimeIndex(index, freq="infer")
    return index.rename(parts["names"][0])


def split_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """Describe a frame."""
    values = [split_values(column) for _, column in frame.items()]
    return {"index": frame.index, "columns": frame.columns, "values": values}


def join_frame(parts: dict[str, Any]) -> pd.DataFrame:
    """Undo `split_frame`."""
    columns = dict(enumerate(map(join_values, parts["values"])))
    frame = pd.DataFrame(columns, index=range(len(parts["index"])))
    return frame.set_axis(parts["index"]).set_axis(parts["columns"], axis=1)
