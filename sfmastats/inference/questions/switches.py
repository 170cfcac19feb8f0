"""The changes of category that marginal effects are measured for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sfmastats.formula.design import Design
from sfmastats.formula.inputs import Inputs
from sfmastats.formula.terms.expression import Columns
from sfmastats.formula.terms.factor import Factor
from sfmastats.typing import Array

Matrices = dict[str, Array]


def _same_partition(first: Array, second: Array) -> bool:
    return np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0])


@dataclass
class Switches:
    """Moves every row to one level, in all of the terms that the level bears on.

    Terms that split the rows alike, such as ``g`` and ``C(g)``, move together. Where a
    column of labels also enters in another way, the column itself is changed.
    """

    inputs: Inputs
    designs: Mapping[str, Design]
    _factors: dict[str, Factor] = field(init=False)
    _codes: dict[str, Array] = field(init=False)
    #: The columns that are changed outright, each with a term that names its levels.
    changed: dict[str, Factor | None] = field(init=False)

    def __post_init__(self) -> None:
        columns = self.inputs.columns
        self._factors = {f.name: f for d in self.designs.values() for f in d.factors}
        self._codes = {
            name: factor.values(columns, self.inputs.index)
            for name, factor in self._factors.items()
            if factor.levels
        }
        self.changed = {}
        for variable in dict.fromkeys(
            v for d in self.designs.values() for v in d.variables()
        ):
            column = columns[variable]
            users = [
                f for f in self._factors.values() if variable in f.expression.variables
            ]
            if column.ndim > 1 or all(self._are_alike(users[0], f) for f in users):
                continue
            own = [
                f
                for f in users
                if f.levels
                and f.expression.variables == (variable,)
                and _same_partition(self._codes[f.name], pd.factorize(column)[0])
            ]
            if own or column.dtype.kind not in "iufmM":
                self.changed[variable] = own[0] if own else None

    def _are_alike(self, first: Factor, second: Factor) -> bool:
        return bool(
            first.levels
            and second.levels
            and {*first.expression.variables} == {*second.expression.variables}
            and _same_partition(self._codes[first.name], self._codes[second.name])
        )

    def _matrices(self, columns: Columns, codes: Mapping[str, int]) -> Matrices:
        rows, matrices = len(self.inputs.index), {}
        for key, design in self.designs.items():
            values = [
                np.full(rows, codes[f.name])
                if f.name in codes
                else f.values(columns, self.inputs.index)
                for f in design.factors
            ]
            matrices[key] = design.build(values, rows)
        return matrices

    def _by_column(self, variable: str) -> Iterator[tuple[str, Matrices]]:
        column, factor = self.inputs.columns[variable], self.changed[variable]
        if factor:
            name, codes, levels = factor.name, self._codes[factor.name], factor.levels
        else:
            name, (codes, levels) = variable, pd.factorize(column, sort=True)
        for code, level in enumerate(() if levels is None else levels):
            rows = np.full(len(column), np.argmax(codes == code))
            moved = column.iloc[rows].reset_index(drop=True)
            columns = {**self.inputs.columns, variable: moved}
            yield f"{name}[T.{level}]", self._matrices(columns, {})

    def _by_term(self, alike: list[Factor]) -> Iterator[tuple[str, Matrices]]:
        for code, level in enumerate(alike[0].levels or ()):
            row = np.argmax(self._codes[alike[0].name] == code)
            codes = {f.name: int(self._codes[f.name][row]) for f in alike}
            matrices = self._matrices(self.inputs.columns, codes)
            yield f"{alike[0].name}[T.{level}]", matrices

    def __iter__(self) -> Iterator[tuple[str, tuple[Matrices, Matrices]]]:
        """Yield each later level, with the designs there and at the first level."""
        categories = [self._by_column(variable) for variable in self.changed]
        left = [
            f
            for f in self._factors.values()
            if f.levels and not self.changed.keys() >= {*f.expression.variables}
        ]
        while left:
            alike = [f for f in left if self._are_alike(left[0], f)]
            categories.append(self._by_term(alike))
            left = [f for f in left if not any(f is other for other in alike)]
        for levels in categories:
            _, first = next(levels)
            yield from ((name, (there, first)) for name, there in levels)
