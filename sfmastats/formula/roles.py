"""What each of the frontier's variables stands for: an input, time, or neither."""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from patsy.builtins import I, bs, cc, center, cr, standardize, te

from sfmastats.formula.data.clock import TIME_NAME
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.design import Design
from sfmastats.formula.terms.expression import Columns, Expression, syntax_tree
from sfmastats.formula.terms.logs import log_form
from sfmastats.formula.terms.shaped_spline import bs_shape
from sfmastats.formula.terms.transforms import translog
from sfmastats.typing import Array

NAMED_AS_LOG = re.compile(r"ln_?[^\W\d]|log[_A-Z]|(np\.)?log\(")
_ONLY_TIME = re.compile(r"(time_?)?trend|year|yr|date|period|wave", re.I)
_SPLINES = (bs, cr, cc, bs_shape)


@dataclass(frozen=True)
class Roles:
    """The frontier's numeric variables, by what they stand for.

    Attributes
    ----------
    inputs : tuple of str
        The quantities that enter through a log or a spline; for cost, the outputs and
        prices. Time, dummies and earlier values of the outcome are not among them.
    logged : tuple of str
        All that enter through a log.
    time : tuple of str
        Those that count time.
    doubts : dict
        For a variable that may be wrongly in or out of `inputs`, the reason.
    """

    inputs: tuple[str, ...]
    logged: tuple[str, ...]
    time: tuple[str, ...]
    doubts: dict[str, str]


def _moving(whole: Expression, node: ast.AST) -> set[str]:
    """Return the variables that move a value smoothly: not those that only choose."""
    if isinstance(node, ast.Compare):
        return set()
    if isinstance(node, ast.Name) or getattr(getattr(node, "func", 0), "id", 0) == "Q":
        return {*whole.part(node).variables}  # type: ignore[arg-type]
    return {v for child in ast.iter_child_nodes(node) for v in _moving(whole, child)}


def _curved(design: Design, columns: Columns) -> Iterator[tuple[set[str], bool]]:
    """Yield the variables in each argument of a spline or a log, and if it is a log."""
    for factor in (f for f in design.factors if f.levels is None):
        whole = factor.expression
        if whole.is_column:
            yield {whole.code} if factor.spline else set(), False
            continue
        for each in factor.arguments if factor.spline else ():
            yield _moving(each, syntax_tree(each.code)), False
        for call in ast.walk(syntax_tree(whole.code)):
            if not isinstance(call, ast.Call):
                continue
            function, arguments = whole.function(call), [*call.args, *call.keywords]
            if function is translog:
                yield from ((_moving(whole, node), True) for node in arguments)
            elif any(function is spline for spline in _SPLINES):
                yield _moving(whole, arguments[0]), False
            elif log_form(whole, call, columns).kind in ("log", "log1p"):
                yield _moving(whole, call.args[0]), True


def _is_dummy(distinct: Array) -> bool:
    """Whether sorted values are one number, or two codes such as 0 and 1."""
    is_code = distinct[0] <= 0 or (distinct[0] == 1 and distinct[-1] == 2)
    return len(distinct) == 1 or (len(distinct) == 2 and is_code)


def _by_period(values: Array, periods: Array | None) -> pd.Series | None:
    """Return each period's value, if all entities share it."""
    if periods is None:
        return None
    ends = pd.Series(values).groupby(periods).agg(["min", "max"])
    return ends["min"] if ends["min"].equals(ends["max"]) else None


def _as_time(name: str, values: Array, periods: Array | None) -> tuple[bool, bool]:
    """Return whether a variable seems to count time, and whether that is sure."""
    is_named = bool(TIME_NAME.fullmatch(name))
    if _ONLY_TIME.fullmatch(name):
        return True, True
    if (shared := _by_period(values, periods)) is not None:
        clocks = [shared.index.to_numpy(float), np.arange(len(shared))]
        if is_named or np.corrcoef(shared, clocks)[0, 1:].max() > 1 - 1e-5:
            return True, True
        return False, abs(np.sign(np.diff(shared)).mean()) < 1
    distinct, counts = np.unique(values, return_counts=True)
    steps = np.diff(distinct)
    is_even = np.mean(steps < 1.12 * steps.min()) > 0.5
    in_calendar = distinct[0] >= 1800 and distinct[-1] <= 2100
    if in_calendar and (is_named or (is_even and counts.mean() >= 2)):
        return True, True
    if periods is not None or not is_even:
        return False, True
    is_balanced = counts.min() >= 0.9 * counts.max()
    # With more in its name, as in labor_time or days, it may measure an input.
    if is_named and name.isalpha() and not name.endswith("s"):
        return True, is_balanced
    is_count = is_balanced and counts.min() > 1 and (steps == 1).all()
    return False, not (is_count or (is_named and not name.endswith("s")))


def _past(design: Design, outcomes: list[str]) -> Iterator[str]:
    """Yield the variables that are the outcome's past, or the base of a change."""
    own = {*outcomes} - {*design.variables()}
    for expression in (factor.expression for factor in design.factors):
        yield from (n for n, origins in expression.held.items() if own & {*origins})
        for name in design.lagged.keys() & {*expression.variables}:
            if design.lagged[name].column in {*own, *expression.variables}:
                yield name


def read_roles(
    design: Design,
    outcomes: list[str],
    columns: Columns,
    counted: Array,
    periods: Array | None,
) -> Roles:
    """Sort a frontier's variables, by how they enter it and by their counted values.

    `outcomes` are the left side's variables, and `periods` each row's time, if any.
    """
    curved, past = list(_curved(design, columns)), {*_past(design, outcomes)}
    inputs, time, doubts = [], [], {}
    for name in (name for name in design.variables(numeric=True) if name not in past):
        company = [len(names) for names, _ in curved if name in names]
        column, is_time = columns.get(name), bool(_ONLY_TIME.fullmatch(name))
        if column is not None and column.ndim == 1:
            known = counted & column.notna().to_numpy()
            if column.dtype.kind not in "iuf" or not known.any():
                continue
            values = as_numbers(name, column)[known]
            at = None if periods is None else periods[known]
            if _is_dummy(np.unique(values)) and not is_time:
                continue
            is_time, is_sure = _as_time(name, values, at)
            if company and not is_sure:
                doubts[name] = "is taken for time" if is_time else "may stand for time"
            if (
                not is_time
                and max([0, *company]) > 1
                and _by_period(values, at) is not None
            ):
                doubts[name] = "may be a deflator, as all entities share it"
        if is_time:
            time.append(name)
        elif company:
            inputs.append(name)
        elif NAMED_AS_LOG.match(name):
            doubts[name] = "is left out, but may be the log of an input"
    logged = {name for names, is_log in curved if is_log for name in names}
    in_order = tuple(name for name in design.variables() if name in logged)
    return Roles(tuple(inputs), in_order, tuple(time), doubts)


class InputTerm(NamedTuple):
    """A quantity as the formula uses it: its variables, and its fitted values."""

    variables: tuple[str, ...]
    values: Array


def _unwrapped(whole: Expression, node: ast.expr) -> Iterator[Expression]:
    """Yield what stands inside splines, translogs and centring."""
    function = whole.function(node) if isinstance(node, ast.Call) else None
    arguments = getattr(node, "args", [])
    if function is translog:
        logs = (syntax_tree(f"np.log({ast.unparse(each)})") for each in arguments)
        yield from map(whole.part, logs)
    elif any(function is f for f in (*_SPLINES, te, center, standardize, I)):
        for each in arguments if function is te else arguments[:1]:
            yield from _unwrapped(whole, each)
    else:
        yield whole.part(node)


def input_terms(design: Design, columns: Columns) -> Mapping[str, InputTerm]:
    """Return each continuous quantity of a frontier, time included, by its code.

    That is ``np.log(x)`` for ``bs_shape(np.log(x))`` and for ``translog(x, z)``.
    Squares and products of quantities that also stand alone are left out. The code
    is valid inside a call, such as ``I()`` or ``bs_shape()``, in a new formula.
    """
    parts: list[Expression] = []
    for factor in (f for f in design.factors if f.levels is None):
        for each in factor.arguments:
            is_column = each.is_column
            parts += [each] if is_column else _unwrapped(each, syntax_tree(each.code))
    found: dict[str, InputTerm] = {}
    for part in sorted(parts, key=lambda p: (len(p.variables), len(p.code))):
        if {*part.variables} <= {v for t in found.values() for v in t.variables}:
            others = [{*term.variables} for term in found.values()]
            if "/" not in part.code or {*part.variables} in others:
                continue
        values = np.asarray(part(columns))
        if (
            values.ndim == 1
            and values.dtype.kind in "iuf"
            and len(np.unique(values)) > 2
        ):
            is_odd = part.is_column and not part.code.isidentifier()
            code = f"Q({part.code!r})" if is_odd else part.code
            for name in (*part.held, *design.lagged):
                code = code.replace(f"Q({name!r})", name)
            found[code] = InputTerm(part.variables, values.astype(float))
    return found
