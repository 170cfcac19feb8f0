"""``lag`` and ``diff``: the same entity's values some periods before.

Only columns are lagged, so ``lag(np.log(x))`` becomes the log of a new column named
``lag(x)``. What is left works row by row, and has slopes and values for new data.
"""

import ast
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import DataWarning, InputError, warn
from sfmastats.formula.data.clock import TIME_NAME, count_periods, warn_if_packed_dates
from sfmastats.formula.data.columns import is_missing, name_rows
from sfmastats.formula.data.file_mishaps import without_blanks
from sfmastats.formula.data.option_sources import OptionSource, option_values
from sfmastats.formula.data.other_rows import read_expression
from sfmastats.formula.data.rows import Rows, keep_rows
from sfmastats.formula.data.source import Source
from sfmastats.formula.terms.expression import Expression, syntax_tree
from sfmastats.formula.terms.row_wise import with_totals_frozen
from sfmastats.typing import Array

#: The columns in which rows that are kept for lags hold their entity and time.
KEYS = {"entity": "(entity)", "time": "(time)"}
_ENTITY, _TIME = KEYS.values()
_CALL = re.compile(r"(?<![\w.])(lag|diff)\s*\(")
_BY_POSITION = re.compile(r"\.(shift|diff|pct_change|rolling|roll)\(")
_GROUP = re.compile(r"groupby\((?:by=|level=)?\[?(?:\w+[.\[])?'?(\w+)")


@dataclass(frozen=True)
class Lag:
    """A column, so many periods before."""

    column: str
    periods: int

    @property
    def name(self) -> str:
        """That of the column which holds it."""
        return f"lag({self.column}{f', {self.periods}' * (self.periods != 1)})"


def _periods(time: pd.Series, fitted: pd.Series) -> Array:
    """Count times in periods, each as long as the least step between fitted times."""
    known = np.unique(count_periods(fitted, fitted))
    step = np.diff(known).min() if len(known) > 1 else 1.0
    steps = np.diff(known, prepend=known[0]) / step
    if np.abs(steps - steps.round()).max() > 0.15:
        raise InputError(
            "A lag needs times that are a whole number of periods apart, and these "
            f"have steps such as {np.unique(np.diff(known))[:4].tolist()}. Give time "
            'as dates, or number the periods, as with .rank(method="dense").'
        )
    # Rounded times, such as 2019.08, would drift if counted from the first.
    places = np.cumsum(steps.round())
    counts = count_periods(time, fitted)
    nearest = np.minimum(np.searchsorted(known, counts), len(known) - 1)
    return np.round(places[nearest] + (counts - known[nearest]) / step, 1)


def _keys(table: pd.DataFrame, times: pd.Series) -> pd.DataFrame:
    """Return the rows whose entity and time are known, with time in periods."""
    table = table.reset_index(drop=True).dropna(subset=[_ENTITY, _TIME])
    return table.assign(**{_TIME: _periods(table[_TIME], times) if len(table) else 0})


def _look_up(
    lag: Lag, rows: pd.DataFrame, known: pd.DataFrame, count: int
) -> pd.Series:
    """Return a lag for `count` rows; both tables are from `_keys`."""
    known = known[[_ENTITY, _TIME, lag.column]].dropna().drop_duplicates()
    keys = pd.MultiIndex.from_frame(known[[_ENTITY, _TIME]])
    wanted = pd.MultiIndex.from_arrays([rows[_ENTITY], rows[_TIME] - lag.periods])
    again = keys.duplicated()
    if (unclear := wanted.isin(keys[again])).any():
        raise InputError(
            f"{lag.name} is unclear for entity {rows[_ENTITY][unclear].tolist()[0]!r}, "
            "because its (entity, time) pair is repeated. Drop the duplicate rows."
        )
    found = np.full(count, -1)
    found[rows.index] = keys[~again].get_indexer(wanted)
    values = known[lag.column][~again].reset_index(drop=True)
    if values.dtype.kind in "biu":  # gaps would turn these into floats or objects
        values = values.convert_dtypes()
    return values.reindex(found).reset_index(drop=True)


@dataclass(frozen=True)
class History:
    """What gives new rows their lags.

    Attributes
    ----------
    lagged : dict
        The lagged columns, by name.
    sources : dict
        Where new rows hold their entity and time.
    times : Series
        The distinct times of the data, which set the length of a period.
    past : DataFrame or None
        The data's `KEYS` and the columns that are lagged; None once rows are removed.
    spellings : dict
        Each call of ``lag`` or ``diff`` as written, with the code that it became.
    """

    lagged: dict[str, Lag]
    sources: dict[str, OptionSource]
    times: pd.Series
    past: pd.DataFrame | None
    spellings: dict[str, str]

    def spelt_out(self, code: str) -> str:
        """Return a piece of the formula with its lags as the columns that they are."""
        known = self.spellings | {name: f"Q({name!r})" for name in self.lagged}
        calls = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
        return re.sub(f"(?<!')({calls})", lambda call: known[call[0]], str(code))

    def supply(self, source: Source) -> None:
        """Give new rows the lags that they lack: from each other, or from the data."""
        frame = source.frame
        for lag in (
            lag for name, lag in self.lagged.items() if not source.column(name)
        ):
            try:
                labels: Any = self.sources
                table = {KEYS[k]: option_values(k, labels[k], frame) for k in KEYS}
            except InputError as error:
                raise InputError(
                    f"{error} Or give the lag itself, as a column named {lag.name!r}."
                ) from None
            if source.column(lag.column):
                table[lag.column] = source.columns[lag.column].reset_index(drop=True)
            elif self.past is None:
                continue
            rows = _keys(pd.DataFrame(table), self.times)
            tables = [rows] if lag.column in rows else []
            tables += [] if self.past is None else [_keys(self.past, self.times)]
            first, *rest = (_look_up(lag, rows, each, len(frame)) for each in tables)
            for other in rest:
                if first.dtype != other.dtype:
                    first, other = first.astype(object), other.astype(object)
                first = first.where(first.notna(), other)
            source.columns[lag.name] = first


class _Renamer(ast.NodeTransformer):
    """Puts other columns in the place of some."""

    def __init__(self, names: Mapping[str, str]) -> None:
        self.names = names

    def visit(self, node: ast.AST) -> ast.AST:
        name = getattr(node, "id", "")
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q":
            name = getattr(node.args[0], "value", "")
        if name in self.names:
            return syntax_tree(f"Q({self.names[name]!r})")
        return self.generic_visit(node)


class Lagger(ast.NodeTransformer):
    """Reads expressions for a source, and makes the lagged columns that they need.

    Parameters
    ----------
    source : Source
        That of the chosen rows.
    given, rows : DataFrame, Rows
        All rows in which a lag may look, and which of them are the chosen ones.
    labels : dict
        The model's entity and time, as the user gave them.
    """

    def __init__(
        self, source: Source, given: pd.DataFrame, rows: Rows, labels: Mapping[str, Any]
    ) -> None:
        self.source, self.rows = source, rows
        self.everyone = Source(
            given, Rows(given.index, labelled=rows.labelled), source.caller
        )
        self.labels = {k: v for k, v in labels.items() if v is not None}
        self.lagged: dict[str, Lag] = {}
        self.spellings: dict[str, str] = {}

    def expression(self, code: str) -> Expression:
        """Read a column's name, or code."""
        before = {*self.source.held}
        if _CALL.search(code) and self.source.find(code) is None:
            code = ast.unparse(self.visit(syntax_tree(code)))
            code = next((n for n in self.lagged if code == f"Q({n!r})"), code)
        found = read_expression(code, self.source)
        for part in self.source.held.keys() - before:
            with suppress(InputError):  # then time is no guide
                self._warn_of_gaps(part)
        return found

    def _label(self, given: Any) -> pd.Series:
        """Return an entity or a time for each of all rows."""
        everyone = self.everyone
        if isinstance(given, str):
            expression = read_expression(given, everyone)
            columns = {
                name: everyone.columns[name].array for name in expression.variables
            }
            return option_values("entity", expression, pd.DataFrame(columns))
        try:
            found = everyone.rows.aligned("entity or time", given)
        except InputError:  # it holds the chosen rows alone
            found = self.rows.aligned("entity or time", given)
            found = found.set_axis(self.rows.of(np.arange(len(everyone.frame))))
            found = found.reindex(range(len(everyone.frame)))
        return without_blanks(found).reset_index(drop=True)

    @cached_property
    def _panel(self) -> pd.DataFrame:
        return pd.DataFrame({KEYS[k]: self._label(self.labels[k]) for k in KEYS})

    @cached_property
    def _times(self) -> pd.Series:
        times = self._panel[_TIME].dropna().drop_duplicates().reset_index(drop=True)
        warn_if_packed_dates(times)
        return times

    def _with(self, names: Iterable[str]) -> pd.DataFrame:
        return self._panel.assign(**{n: self.everyone.columns[n].array for n in names})

    def _column(self, name: str, periods: int) -> str:
        """Make a column's lag, and return its name."""
        inner = self.lagged.get(name, Lag(name, 0))
        lag = Lag(inner.column, inner.periods + periods)
        if self.everyone.columns[lag.column].ndim > 1:
            raise InputError(f"lag takes single columns, and {name} has several.")
        table = _keys(self._with([lag.column]), self._times)
        values = _look_up(lag, table, table, len(self._panel))
        self.everyone.columns[lag.name], self.lagged[lag.name] = values, lag
        self.source.columns[lag.name] = self.rows.of(values)
        return lag.name

    def _arguments(self, call: ast.Call) -> tuple[ast.expr, int]:
        given: dict[Any, Any] = dict(zip("xk", call.args, strict=False))
        given.update((keyword.arg, keyword.value) for keyword in call.keywords)
        count = len(call.args) + len(call.keywords)
        periods = None
        if {"x"} <= given.keys() <= {"x", "k"} and len(given) == count:
            code = self.source.resolved(ast.unparse(given.get("k", ast.Constant(1))))
            periods = None if code.variables else code({})
        if not isinstance(periods, Integral) or isinstance(periods, bool):
            raise InputError(
                f"Can't read {ast.unparse(call)}. Write lag(x) or diff(x), or with a "
                "whole number of periods lag(x, 2)."
            )
        return given["x"], int(periods)

    def visit_Call(self, call: ast.Call) -> ast.AST:
        """Replace a call of ``lag`` or ``diff``, unless the caller has their own."""
        written, word = ast.unparse(call), getattr(call.func, "id", "")
        self.generic_visit(call)
        if word not in ("lag", "diff") or callable(self.source.caller.get(word)):
            return call
        if not self.labels.keys() >= KEYS.keys():
            raise InputError(
                f"{written} needs a model with entity= and time=, such as PanelSFMA. "
                "In any other, compute it as a column of the data."
            )
        node, periods = self._arguments(call)
        inner = read_expression(ast.unparse(node), self.everyone)
        if not inner.variables or (word == "diff" and inner.is_stateful):
            raise InputError(
                f"{written} needs a plain function of columns. Put splines and "
                f"centring outside it, as in center({word}(x))."
            )
        own = {name: self.everyone.columns[name] for name in inner.variables}
        present = ~np.any([is_missing(column) for column in own.values()], axis=0)
        inner = with_totals_frozen(inner, keep_rows(own, present))
        names = {name: self._column(name, periods) for name in inner.variables}
        code = f"Q({inner.code!r})" if inner.is_column else inner.frozen or inner.code
        found = _Renamer(names).visit(syntax_tree(code))
        if word == "diff":
            now = node if inner.held else syntax_tree(code)
            found = syntax_tree(f"({ast.unparse(now)}) - ({ast.unparse(found)})")
        self.spellings[written] = f"({ast.unparse(found)})"
        return found

    def history(
        self, expressions: Iterable[Expression], sources: dict[str, OptionSource]
    ) -> History | None:
        """Return what some expressions need on new rows, if they have lags."""
        names = [name for each in expressions for name in each.variables]
        lagged = {name: self.lagged[name] for name in names if name in self.lagged}
        if not lagged:
            return None
        past = self._with({lag.column for lag in lagged.values()})
        entities = self.rows.of(past[_ENTITY])
        past = past[past[_ENTITY].isin(entities)]
        return History(lagged, sources, self._times, past, dict(self.spellings))

    def unfitted(self, complete: Array) -> pd.DataFrame | None:
        """Return the other rows of a panel's fitted entities, with their `KEYS`."""
        rows, given = self.rows.where(complete), self.everyone.frame
        if len(rows.index) == len(given) or not self.labels.keys() >= KEYS.keys():
            return None
        try:
            entities = self._panel[_ENTITY]
        except InputError:  # in rows that the model has no use for
            return None
        others = entities.isin(rows.of(entities)).to_numpy(copy=True)
        others[rows.positions] = False
        keys = {name: column[others].array for name, column in self._panel.items()}
        return given[others].assign(**keys)

    def _warn_of_gaps(self, code: str) -> None:
        """Warn if code takes the row above for the period before, and it is not."""
        if not _BY_POSITION.search(code):
            return
        frame, group = self.everyone.frame, _GROUP.search(code)
        names = (n for n in (*frame.columns, *frame.index.names) if isinstance(n, str))
        guesses = {
            "entity": group and group[1],
            "time": next(filter(TIME_NAME.fullmatch, names), None),
        }
        labels = [self.labels.get(option, guesses[option]) for option in KEYS]
        if any(given is None for given in labels):
            return
        entity, time = (self.rows.of(self._label(given)).array for given in labels)
        table = pd.DataFrame({_ENTITY: entity, _TIME: time})
        table = (
            _keys(table, table[_TIME].dropna().drop_duplicates())
            if table[_TIME].notna().any()
            else table[:0]
        )
        if table.duplicated().any():
            return
        above = (
            table.groupby(_ENTITY, observed=True).shift() if group else table.shift()
        )
        is_off = (table[_TIME] - above[_TIME]).abs().ne(1) & above[_TIME].notna()
        is_off |= (table[_TIME] < above[_TIME]) & ("(-" not in code)
        if not group:
            is_off |= (
                table[_ENTITY].ne(above[_ENTITY]).fillna(False) & above[_TIME].notna()
            )
        wrong = is_off.reindex(range(len(entity)), fill_value=False).to_numpy(bool)
        if (wrong := wrong & ~is_missing(self.source.columns[code])).any():
            warn(
                f"{code} goes by the order of the rows, but in "
                f"{name_rows(self.rows.index, wrong)} the row before is not the same "
                "entity's previous period. In a model with entity= and time=, lag() "
                "and diff() go by time, and are missing across a gap.",
                DataWarning,
            )
