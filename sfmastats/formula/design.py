"""One side of a formula, as plain data that builds its matrix on any rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_frame, as_numbers, check_finite
from sfmastats.formula.data.file_mishaps import missing_column
from sfmastats.formula.data.lags import History, Lag
from sfmastats.formula.data.rows import Rows, keep_rows
from sfmastats.formula.data.source import Source
from sfmastats.formula.terms.derivative import depends_on, rate_of_change, read_term
from sfmastats.formula.terms.expression import Columns, Expression
from sfmastats.formula.terms.factor import Factor
from sfmastats.formula.terms.transforms import naming_rows
from sfmastats.typing import Array

_CHUNK_CELLS = 250_000
#: Makes a matrix as wide as a design, from the columns and labels of complete rows.
Maker = Callable[[Columns, pd.Index], Array]


class DesignRows(NamedTuple):
    """The columns of the complete rows, the labels of all, and which are complete."""

    columns: Columns
    labels: pd.Index
    complete: Array


@dataclass(frozen=True)
class Block:
    """Adjacent columns: every product of one column from each of some factors.

    Attributes
    ----------
    term : str
        The term that they belong to.
    factors : tuple of int
        Positions in the design's factors. The first varies fastest.
    contrasts : tuple
        For each, the coding of a category, or None.
    start, stop : int
        Where the columns stand.
    """

    term: str
    factors: tuple[int, ...]
    contrasts: tuple[Array | None, ...]
    start: int
    stop: int


@dataclass(frozen=True)
class Design:
    """The columns of a linear predictor.

    Attributes
    ----------
    names : tuple of str
        A name for each column.
    factors, blocks : tuple
        How the columns are made.
    from_array : bool
        Whether the user gave the matrix, so that new data may be a matrix too.
    named : bool
        Whether the names are the user's, and not made up for an array.
    history : History or None
        What gives new rows their lags.
    """

    names: tuple[str, ...]
    factors: tuple[Factor, ...]
    blocks: tuple[Block, ...]
    from_array: bool = False
    named: bool = True
    history: History | None = None

    @classmethod
    def of_columns(cls, names: tuple[str, ...], named: bool = True) -> "Design":
        """Return the design of a matrix that was given as it is."""
        factors = tuple(Factor(name, Expression(name, (name,))) for name in names)
        blocks = tuple(Block(n, (i,), (None,), i, i + 1) for i, n in enumerate(names))
        return cls(names, factors, blocks, from_array=True, named=named)

    @property
    def lagged(self) -> dict[str, Lag]:
        """The variables that ``lag`` and ``diff`` have made."""
        return self.history.lagged if self.history else {}

    def variables(self, numeric: bool | None = None) -> list[str]:
        """Return the data's columns that numeric, categorical or all factors use."""
        chosen = (f for f in self.factors if numeric in (None, f.levels is None))
        return list(dict.fromkeys(v for f in chosen for v in f.expression.variables))

    def without_rows(self) -> "Design":
        """Return the design without the rows in which its lags look."""
        return replace(self, history=self.history and replace(self.history, past=None))

    def term_columns(self) -> dict[str, list[int]]:
        """Return the positions of each term's columns."""
        terms: dict[str, list[int]] = {}
        for block in self.blocks:
            terms.setdefault(block.term, []).extend(range(block.start, block.stop))
        return terms

    def values(self, columns: Columns, index: pd.Index) -> list[Array]:
        """Evaluate each factor."""
        with naming_rows(index):
            return [factor.values(columns, index) for factor in self.factors]

    def build(
        self,
        values: list[Array],
        rows: int,
        instead: Mapping[int, Array] | None = None,
        only_with: int | None = None,
    ) -> Array:
        """Multiply out the factors' values, a few rows at a time.

        `instead` gives the columns of some factors outright, and `only_with` leaves
        at zero the blocks that lack one factor.
        """
        matrix, instead = np.zeros((len(self.names), rows)).T, instead or {}
        step = _CHUNK_CELLS // max(len(self.names), 1)
        for start in range(0, rows, step):
            chunk = slice(start, start + step)
            parts = [
                instead[i][chunk]
                if i in instead
                else (factor.spline or np.asarray)(values[i][chunk])
                for i, factor in enumerate(self.factors)
            ]
            for block in self.blocks:
                if only_with is None or only_with in block.factors:
                    matrix[chunk, block.start : block.stop] = _product(block, parts)
        return matrix

    def matrix(self, columns: Columns, index: pd.Index) -> Array:
        """Return the matrix for complete rows."""
        return self.build(self.values(columns, index), len(index))

    def derivative(self, columns: Columns, index: pd.Index, variable: str) -> Array:
        """Return the matrix's derivative in a variable, or in a term.

        A term is any function of one variable, such as ``np.log(x)``, or of a
        combination that the formula has, such as ``np.log(a / b)``.
        """
        self._check_movable(variable)
        if variable in self.variables(numeric=True):
            return self._derivative_in(columns, index, variable)
        known = [f.expression for f in self.factors if f.levels is None]
        if self.history:
            variable = self.history.spelt_out(variable)
        term, part = read_term(variable, known)
        for name in term.variables:
            self._check_movable(name)
        total = self._derivative_in(columns, index, part)
        with naming_rows(index):
            check_finite(variable, as_numbers(variable, term(columns)), index)
        rate = rate_of_change(term, columns, part)
        if rate.shape[1] > 1 or not rate.all():
            raise InputError(
                f"There is no slope in {variable}. Ask for that in "
                f"{term.variables[0]!r}."
            )
        return total / rate

    def _check_movable(self, variable: str) -> None:
        """Raise if a change in one row's variable would reach other rows."""
        for factor in self.factors:
            expression = factor.expression
            behind = [name for names in expression.held.values() for name in names]
            if not (expression.by_row or expression.held):
                behind = list(expression.variables)
            if variable in behind:
                raise InputError(
                    f"There is no slope in {variable!r}, because {factor.name} depends "
                    "on other rows. Compute it as a column of the data, and fit again."
                )

    def _derivative_in(self, columns: Columns, index: pd.Index, part: str) -> Array:
        values = self.values(columns, index)
        total = np.zeros((len(index), len(self.names)))
        for i, factor in enumerate(self.factors):
            if factor.levels is None and depends_on(factor.expression, part):
                rate = rate_of_change(factor.expression, columns, part)
                if factor.spline:
                    rate = factor.spline.along(values[i], rate)
                total += self.build(values, len(index), {i: rate}, only_with=i)
        return total

    def on_new(self, new: Any, make: Maker | None = None) -> tuple[Array, pd.Index]:
        """Return the matrix, or what `make` makes, for new data; NaN in its gaps."""
        rows = self.read(new)
        return self.on_rows(rows, make), rows.labels

    def on_rows(self, rows: DesignRows, make: Maker | None = None) -> Array:
        """Do what `on_new` does, for rows that have been read."""
        columns, index, complete = rows
        if len(index) and complete.all():
            return (make or self.matrix)(columns, index)
        matrix = np.full((len(index), len(self.names)), np.nan)
        if complete.any():
            matrix[complete] = (make or self.matrix)(columns, index[complete])
        return matrix

    def read(self, new: Any) -> DesignRows:
        """Find the design's columns in new data."""
        frame = self._as_frame(new)
        source = Source(frame, Rows(frame.index), {})
        if self.history:
            self.history.supply(source)
        for factor in self.factors:
            expression = factor.expression
            # A held column may be given, unless another term would contradict it.
            held = expression.held
            is_given = held and all(
                name in frame.columns and not {*behind} & {*self.variables()}
                for name, behind in held.items()
            )
            if not is_given:
                factor.check_by_row()
            expression.warn_if_changed()
            for name in expression.variables:
                if not source.column(name):
                    raise missing_column(name, frame)
            source.require(expression)
        complete = source.complete()
        return DesignRows(keep_rows(source.columns, complete), frame.index, complete)

    def _as_frame(self, new: Any) -> pd.DataFrame:
        variables = self.variables()
        if isinstance(new, pd.Series) and new.name in variables:
            return new.to_frame()
        if isinstance(new, pd.Series) and set(variables) <= set(new.index):
            return self._as_frame(new.to_frame().T.infer_objects())
        named = isinstance(new, Mapping) or hasattr(new, "columns")
        named = named or bool(getattr(getattr(new, "dtype", None), "names", None))
        if not (self.from_array or named):
            raise InputError(
                f"The new data must name their columns, {variables}. Give a DataFrame "
                f"or a dict, not {type(new).__name__}."
            )
        if named:
            frame = as_frame(new)
            if self.from_array:
                frame = frame.rename(columns=str)
            by_name = self.named or isinstance(new, Mapping)
            return frame if by_name else self._by_position(frame)
        matrix = as_numbers("The new data", np.atleast_1d(new))
        if matrix.ndim == 1:
            matrix = matrix[:, None] if len(variables) == 1 else matrix[None, :]
        if matrix.shape[1] != len(variables):
            raise InputError(
                f"The new data need the {len(variables)} columns {variables}, "
                f"and have {matrix.shape[1]}."
            )
        index = (
            new.index
            if isinstance(new, pd.Series) and len(new) == len(matrix)
            else None
        )
        return pd.DataFrame(matrix, columns=variables, index=index)

    def _by_position(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give a frame the names that were made up for an array, in their order."""
        names, given = self.variables(), list(frame.columns)
        shared = [name for name in given if name in names]
        if len(given) == len(names):
            # With the constant elsewhere, it can't be laid out as the array was.
            is_ours = "const" in shared and given.index("const") != names.index("const")
            is_ours = is_ours and len(shared) == len(names)
            return frame if is_ours else frame.set_axis(names, axis=1)
        if shared != names:
            raise InputError(
                f"The fit was given an array without names, so new data are matched by "
                f"position. They need its {len(names)} columns in the same order, "
                f"{names}, and have {given[:12]}."
            )
        return frame


def _product(block: Block, parts: list[Array]) -> Array | float:
    product = None
    for position, contrast in zip(block.factors, block.contrasts, strict=True):
        part = parts[position] if contrast is None else contrast[parts[position]]
        part = part[:, None] if part.ndim == 1 else part
        if product is not None:
            part = (part[:, :, None] * product[:, None, :]).reshape(len(part), -1)
        product = part
    return 1.0 if product is None else product
