"""Columns that a measure needs beside the model's own: prices, and bad outputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_numbers, check_finite, name_rows
from sfmastats.formula.inputs import Inputs
from sfmastats.options import is_number
from sfmastats.typing import Array


def read_column(inputs: Inputs, what: str, given: Any) -> Array:
    """Return a finite number for each fitted row, from a name, a number or values."""
    if is_number(given):
        values = np.full(len(inputs.index), float(given))
    else:
        values = as_numbers(what, inputs.labels_for(what, given))
    if np.isnan(values).any():
        raise InputError(
            f"{what} is missing in {name_rows(inputs.index, np.isnan(values))}. Fill "
            "those in, or fit without those rows."
        )
    check_finite(what, values, inputs.index)
    return values


def read_prices(inputs: Inputs, prices: Any, names: Sequence[str], side: str) -> Array:
    """Return a column of positive prices for each of the named quantities."""
    needs = f"prices needs a column or a number for each {side}: {', '.join(names)}"
    is_named = isinstance(prices, Mapping) or (
        isinstance(prices, pd.Series | pd.DataFrame) and set(prices.keys()) & {*names}
    )
    if is_named:
        if set(prices.keys()) != set(names):
            raise InputError(f"{needs}. It has {', '.join(map(str, prices.keys()))}.")
        listed = [prices[name] for name in names]
    elif isinstance(prices, pd.DataFrame):
        listed = [column for _, column in prices.items()]
    elif isinstance(prices, np.ndarray) and prices.ndim == 2:
        listed = list(prices.T)
    elif isinstance(prices, list | tuple) or (np.ndim(prices) and len(names) > 1):
        listed = list(prices)
    else:
        listed = [prices.item() if np.shape(prices) == (1,) else prices]
    if len(listed) != len(names):
        raise InputError(
            f"{needs}. It has {len(listed):,}. The model's orientation decides which "
            "side is priced: inputs for cost, and outputs for revenue."
        )
    columns = []
    for name, given in zip(names, listed, strict=True):
        what = f"The price of {name}" + (
            f", {given}," if isinstance(given, str) else ""
        )
        columns.append(read_column(inputs, what, given))
        if (is_free := columns[-1] <= 0).any():
            raise InputError(
                f"{what} is zero or negative in {name_rows(inputs.index, is_free)}. "
                "Prices must be positive: correct them, or fit without those rows."
            )
    return np.column_stack(columns)
