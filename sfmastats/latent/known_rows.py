"""Which new rows a fit has classed already."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_frame
from sfmastats.formula.data.source import Rows, Source
from sfmastats.formula.inputs import OUTCOME, Inputs
from sfmastats.typing import Array


def _first_places(fitted: pd.Index, new: pd.Index) -> Array:
    first = np.flatnonzero(~fitted.duplicated())
    return np.append(first, -1)[fitted[first].get_indexer(new)]


def _labelled(index: pd.Index, outcome: Array) -> pd.Index:
    """Pair each label with its outcome, to single precision."""
    values = outcome[:, 0].astype(np.float32)
    return pd.MultiIndex.from_arrays([index.to_flat_index(), values])


def _is_table(inputs: Inputs, new: object) -> bool:
    return bool(inputs.formulas) and (
        isinstance(new, Mapping) or hasattr(new, "columns")
    )


def outcome_of(inputs: Inputs, new: Any) -> Array | None:
    """Return the left side in new rows, if they hold it."""
    design = inputs.designs[OUTCOME]
    try:
        return design.on_new(new)[0] if _is_table(inputs, new) else None
    except InputError:
        return None


def fitted_places(inputs: Inputs, new: Any, index: pd.Index) -> Array:
    """Return for each new row a fitted row that shares its class, or else -1.

    That is a row of the same entity, or one with the same label and outcome. Inputs are
    not compared, so a row keeps its class when they are changed.
    """
    places = np.full(len(index), -1)
    if (outcome := outcome_of(inputs, new)) is not None:
        fitted = _labelled(inputs.index, inputs.matrices[OUTCOME])
        places = _first_places(fitted, _labelled(index, outcome))
    if "entity" in inputs.labels and _is_table(inputs, new):
        name = getattr(inputs.option_sources["entity"], "code", "entity")
        frame = as_frame(new)
        if (found := Source(frame, Rows(frame.index), {}).find(name)) is not None:
            return _first_places(pd.Index(inputs.labels["entity"]), pd.Index(found))
    return places
