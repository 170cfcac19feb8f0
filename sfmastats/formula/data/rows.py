"""Which rows are fitted, and how anything else is matched to them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.data.columns import name_rows, native, plain, standard
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class Rows:
    """Which of the given rows are fitted.

    Attributes
    ----------
    given : Index
        The index of the data as given.
    positions : ndarray or None
        The positions of the fitted rows, or None for all.
    dropped : int
        How many rows were left out for missing values.
    labelled : bool
        Whether `given` is the user's own index, and not one made up for arrays.
    """

    given: pd.Index
    positions: Array | None = None
    dropped: int = 0
    labelled: bool = True

    @property
    def index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self.given if self.positions is None else self.given[self.positions]

    def of(self, values: Any) -> Any:
        """Select the fitted rows from something with one entry for each given row."""
        if self.positions is None:
            return values
        return getattr(values, "iloc", values)[self.positions]

    def where(self, keep: Array) -> "Rows":
        """Drop the fitted rows where a mask is false."""
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        positions = kept if self.positions is None else self.positions[kept]
        dropped = self.dropped + len(keep) - len(kept)
        return replace(self, positions=positions, dropped=dropped)

    def match(self, name: str, values: Any, may_lack: bool = False) -> Array | None:
        """Return where each fitted row stands in some values; None if in place.

        This is the one rule. A Series or a DataFrame is matched by label, if the data
        have labels of their own. All else is matched by position, and holds either
        each given row or each fitted row. With `may_lack`, a Series may hold only
        some of the data's labels, and the other rows get -1.
        """
        index = self.index
        if not (self.labelled and isinstance(values, pd.Series | pd.DataFrame)):
            if len(values) not in (len(self.given), len(index)):
                raise self._wrong_shape(name, values)
            return self.positions if len(values) == len(self.given) else None
        labels = values.index
        if labels.equals(self.given):
            return self.positions
        if labels.equals(index):
            return None
        if labels.is_unique and index.is_unique and index.nlevels == labels.nlevels:
            is_named = index.nlevels > 1 and all(index.names)
            if is_named and set(index.names) == set(labels.names):
                labels = labels.reorder_levels(index.names)
            found = labels.get_indexer(index)
            if (found >= 0).all() or (may_lack and labels.isin(self.given).all()):
                return found
        raise InputError(
            f"{name} is a {type(values).__name__} of length {len(values):,} whose "
            f"index does not match that of the data's {len(self.given):,} rows. Give "
            "it the same index, or pass .to_numpy() to match by position."
        )

    def labelled_like(self, name: str, other: "Rows") -> "Rows":
        """Give rows that have no labels those of other rows, by position."""
        if self.labelled or not other.labelled:
            return self
        if len(self.given) == len(other.given):
            return replace(other, positions=self.positions)
        if len(self.given) == len(other.index):
            positions = self.of(other.of(np.arange(len(other.given))))
            return replace(other, positions=positions)
        if other.given.equals(pd.RangeIndex(len(other.given))):
            return self  # those labels are positions
        raise InputError(
            f"{name} has no index, so it is matched by position, but it has "
            f"{len(self.given):,} rows and the other data have {len(other.given):,}. "
            "Fit it to a Series and a DataFrame, with the same index as the others."
        )

    def _wrong_shape(self, name: str, values: Any) -> InputError:
        return InputError(
            f"{name} has shape {np.shape(values)}, but the data have "
            f"{len(self.given):,} rows. Its length must match: one value a row."
        )

    def aligned(self, name: str, values: Any) -> pd.Series:
        """Return one value for each fitted row, as `match` finds them."""
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        elif np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.asarray(values)[:, 0]
        if np.ndim(values) != 1:
            raise self._wrong_shape(name, values)
        return taken(values, self.match(name, values))


def is_array(value: Any) -> bool:
    """Whether a value is a vector or a matrix, which might have one entry a row."""
    if not hasattr(value, "__len__") or isinstance(value, str | Mapping | type):
        return False
    try:
        return np.ndim(value) in (1, 2)
    except ValueError:  # ragged
        return False


def taken(values: Any, positions: Array | None) -> Any:
    """Copy the rows that `Rows.match` found into a Series or a DataFrame."""
    if np.ndim(values) == 1:
        table = standard(pd.Series(native(values), copy=True))
    else:
        table = pd.DataFrame(native(values), copy=True)
    if positions is None:
        return table
    if (positions < 0).any():
        return table.reset_index(drop=True).reindex(positions)
    return table.iloc[positions]


def _are_keys(subset: Any, index: pd.Index) -> bool:
    """Whether a subset is a list of a MultiIndex's tuples."""
    return isinstance(subset, list) and np.shape(subset)[1:] == (index.nlevels,)


def choose_subset(rows: Rows, subset: Any) -> Rows:
    """Return those of all rows that a boolean mask, or a list of labels, selects."""
    if subset is None:
        return rows
    return replace(rows, positions=_chosen(rows, subset))


def _chosen(rows: Rows, subset: Any) -> Array:
    index = rows.given
    if isinstance(subset, slice):
        return pd.Series(range(len(index)), index).loc[subset].to_numpy()
    if np.ndim(subset) != 1 and not _are_keys(subset, index):
        raise InputError("subset must be a boolean mask or a list of index labels.")
    if pd.api.types.infer_dtype(subset) == "boolean":
        mask = rows.aligned("subset", subset).astype("boolean").fillna(False)
        return np.flatnonzero(mask.to_numpy(dtype=bool))
    labels = pd.Index(native(subset))
    if not labels.is_unique:
        raise InputError(
            "subset repeats some labels, so it is unclear which rows it means. Give a "
            "boolean mask; zeros and ones need .astype(bool)."
        )
    positions = index.get_indexer_for(labels)
    if (positions < 0).any():
        raise InputError("subset holds labels that are not in the data's index.")
    return positions


def has_labels(data: Any) -> bool:
    """Whether some data bring an index of their own."""
    parts = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def complete_rows(rows: Rows, gaps: Mapping[str, PerRow], missing: str) -> Array:
    """Return a mask of the rows without missing values, as `missing` directs."""
    check_choice("missing", missing, ("drop", "raise", "none"))
    index = rows.index
    complete = np.ones(len(index), dtype=bool)
    for name, gap in gaps.items():
        if missing != "drop" and gap.any():
            raise InputError(
                f"{name!r} is missing in {name_rows(index, gap)}. Fill those in, or "
                'use missing="drop".'
            )
        complete &= ~gap
    if not complete.any():
        counts = [
            f"{name!r} lacks {gap.sum():,}" for name, gap in gaps.items() if gap.any()
        ]
        detail = f": of {len(index):,} rows, {', '.join(counts)}" if counts else ""
        raise InputError(f"No complete rows are left to fit{detail}.")
    return complete


def keep_rows(columns: Mapping[str, Any], keep: Array) -> dict[str, Any]:
    """Return some rows of each column, in plain types and numbered from zero."""
    kept = {}
    for name, column in columns.items():
        column = column if keep.all() else column[keep]
        if isinstance(column, pd.DataFrame) or column.hasnans:
            kept[name] = column.reset_index(drop=True)
        else:
            kept[name] = plain(column)
    return kept
