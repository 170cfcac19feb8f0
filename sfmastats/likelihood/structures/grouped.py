"""What every structure of entities shares: adjacent rows form a unit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sfmastats.likelihood.structure import Structure
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class Grouped(Structure):
    """Entities of given sizes, whose rows are adjacent."""

    sizes: Array
    unit_name = "entities"

    @cached_property
    def first_rows(self) -> Array:
        """Where each entity starts."""
        return np.cumsum(self.sizes) - self.sizes

    def for_rows(self, per_unit: PerRow) -> PerRow:
        if np.ndim(per_unit) == 0:
            return per_unit
        return np.repeat(per_unit, self.sizes, axis=0)

    def total(self, per_row: PerRow) -> Array:
        if np.ndim(per_row) == 0:
            return per_row * self.sizes
        return np.add.reduceat(per_row.T, self.first_rows, axis=-1).T

    def subset(self, units: Array | slice) -> tuple[Structure, Array | slice]:
        sizes, first = self.sizes[units], self.first_rows[units]
        if isinstance(units, slice):
            return replace(self, sizes=sizes), slice(first[0], first[-1] + sizes[-1])
        shift = np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
        return replace(self, sizes=sizes), shift + np.arange(len(shift))
