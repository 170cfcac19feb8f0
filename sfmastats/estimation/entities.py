"""The way between the rows of the data and the units of a sample."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import name_rows
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow


class Units:
    """Rows that are units by themselves, and so keep their order."""

    def sorted(self, per_row: PerRow) -> PerRow:
        """Put rows of the data in the order of the sample."""
        return per_row

    def unsorted(self, per_row: Array) -> Array:
        """Put rows of the sample in the order of the data."""
        return per_row

    def for_rows(self, per_unit: PerRow) -> PerRow:
        """Give each row of the data its unit's value."""
        return per_unit

    def one_each(self, what: str, values: Array, why: str) -> Array:
        """Return each unit's value of something that must not vary within it."""
        return values


@dataclass(frozen=True)
class Entities(Units):
    """The entities of a panel.

    Attributes
    ----------
    labels : Index
        Their labels, in order of first appearance.
    of_row : ndarray
        The entity of each row of the data.
    sizes : ndarray
        The number of rows of each.
    order : ndarray or None
        The rows sorted by entity, or None if they already are.
    """

    labels: pd.Index
    of_row: Array
    sizes: Array
    order: Array | None

    def sorted(self, per_row: PerRow) -> PerRow:
        """Put each entity's rows side by side."""
        return per_row if self.order is None else take(per_row, self.order)

    def unsorted(self, per_row: Array) -> Array:
        """Undo `sorted`."""
        if self.order is None:
            return per_row
        result = np.empty_like(per_row)
        result[self.order] = per_row
        return result

    def for_rows(self, per_unit: PerRow) -> PerRow:
        """Give each row of the data its entity's value."""
        return take(per_unit, self.of_row)

    def one_each(self, what: str, values: Array, why: str) -> Array:
        """Return each entity's value of something that must not vary within it."""
        result = np.empty((len(self.sizes), *values.shape[1:]), values.dtype, order="F")
        result[self.of_row] = values
        varies = (result[self.of_row] != values).reshape(len(values), -1).any(axis=1)
        if varies.any():
            label = self.labels[self.of_row[varies][:1]].tolist()[0]
            raise InputError(f"{what} varies within entity {label!r}, but {why}")
        return result


def _factorize(entity: pd.Series) -> tuple[Array, pd.Index]:
    """Number the entities as they appear; sorted whole numbers need no hashing."""
    if entity.dtype != np.int64 or not entity.is_monotonic_increasing:
        return pd.factorize(entity)
    values = entity.to_numpy()
    is_new = np.append(True, values[1:] != values[:-1])
    return np.cumsum(is_new) - 1, pd.Index(values[is_new])


def group_rows(
    entity: pd.Series, time: pd.Series | None, index: pd.Index, to_fit: bool = True
) -> Entities:
    """Group the rows, and refuse a repeated pair of entity and time."""
    codes, labels = _factorize(entity)
    if to_fit and len(labels) < 2:
        raise InputError(
            "A panel needs two entities or more, and entity has one value."
        )
    if time is not None:
        periods, times = pd.factorize(time)
        pairs = codes * len(times) + periods
        if (
            not (np.diff(pairs) > 0).all()
            and (again := pd.Index(pairs).duplicated()).any()
        ):
            first = np.flatnonzero(again)[:1]
            pair = (labels[codes[first]].tolist()[0], times[periods[first]].tolist()[0])
            raise InputError(
                f"The (entity, time) pair {pair} is repeated, in "
                f"{name_rows(index, pairs == pairs[first])}. Drop the duplicate rows, "
                "or average them."
            )
    is_sorted = (np.diff(codes) >= 0).all()
    order = None if is_sorted else np.argsort(codes, kind="stable")
    return Entities(pd.Index(labels), codes, np.bincount(codes), order)
