"""Homogeneity of degree one, as linear equalities on the frontier's coefficients.

Multiplying the chosen variables by any factor must multiply the outcome by it. At one
row and one factor that is a linear equation in the coefficients, whatever the terms
are. Many rows, each with factors of its own, give all such equations, and a few of
those imply the rest.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from sfmastats.exceptions import InputError, SFMAWarning, suggestion, warn
from sfmastats.formula.data.columns import as_numbers, name_rows
from sfmastats.formula.design import Design
from sfmastats.formula.imposed.restrictions import Restrictions
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.formula.rank import list_names
from sfmastats.formula.terms.expression import syntax_tree
from sfmastats.typing import Array

_IN_LOGS = re.compile(r"(?:np\.)?exp\(\s*(.+?)\s*\)")
_LEAST_POINTS, _CHUNK_ROWS = 600, 20_000
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Homogeneity:
    """``rows @ b == values``, and the terms that this leaves no part to play."""

    rows: Array
    values: Array
    lost: tuple[str, ...]

    def added_to(self, imposed: Restrictions) -> Restrictions:
        """Return other restrictions with these equalities."""
        return replace(
            imposed,
            equal_rows=np.vstack([imposed.equal_rows, self.rows]),
            equal_values=np.r_[imposed.equal_values, self.values],
        )

    def warn_of_lost_terms(self) -> None:
        """Warn if a whole term must be zero."""
        if self.lost:
            warn(
                f"homogeneous= forces {list_names(self.lost)} to zero, as nothing else "
                "in the formula can balance it. Drop it, write it in ratios of the "
                "variables, or add the terms that it lacks, as translog() does.",
                SFMAWarning,
            )


def check_homogeneous(given: Any) -> tuple[str, ...]:
    """Return the option as distinct names."""
    if given is None:
        return ()
    names = [given] if isinstance(given, str) else given
    if not (
        isinstance(names, list | tuple | set | pd.Index | np.ndarray)
        and len(names)
        and all(isinstance(name, str) for name in names)
    ):
        raise InputError(
            'homogeneous must be a list of columns, such as ["wl", "wk"], not '
            f"{given!r}."
        )
    names = sorted(names) if isinstance(names, set) else list(map(str, names))
    if len(set(names)) < len(names):
        raise InputError(f"homogeneous names a column twice: {names}.")
    return tuple(names)


def column_of_logs(name: str) -> str | None:
    """Return the column that a name such as ``np.exp(lnwl)`` stands for, if it does."""
    found = _IN_LOGS.fullmatch(name)
    return found[1] if found else None


def _variables(inputs: Inputs, names: tuple[str, ...]) -> dict[str, bool]:
    """Return the columns to be scaled, each with whether it holds a log."""
    if not inputs.formulas:
        raise InputError(
            "homogeneous needs from_formula, to know how the columns are made. With "
            'arrays, write the equalities out, as in constraints="x1 + x2 = 1".'
        )
    known = [
        *inputs.designs[PREDICTORS].variables(numeric=True),
        *inputs.designs[OUTCOME].variables(),
    ]
    found = {}
    for name in names:
        in_logs = None if name in known else column_of_logs(name)
        column = in_logs or name
        if column not in known:
            raise InputError(
                f"homogeneous names {name!r}, which is not a numeric column among the "
                f"frontier's variables: {list(dict.fromkeys(known))}."
                f"{suggestion(name, known)}"
            )
        values = as_numbers(column, inputs.columns[column])
        if not in_logs and (values < 0).any():
            raise InputError(
                f"homogeneous needs levels, such as prices, but {name} is negative in "
                f"{name_rows(inputs.index, values < 0)}. If it holds logs, name it as "
                f'"np.exp({name})".'
            )
        found[column] = bool(in_logs)
    return found


class _Rays:
    """Evaluates designs along the ray from the origin through each row."""

    def __init__(self, inputs: Inputs, variables: dict[str, bool]) -> None:
        self.inputs, self.variables = inputs, variables

    def start(self, rows: Array, scattered: Iterable[str] = ()) -> dict[str, Any]:
        """Return some rows, with some variables drawn anywhere in their range."""
        given, rng = self.inputs.columns, np.random.default_rng(1)
        columns = {n: c.iloc[rows].reset_index(drop=True) for n, c in given.items()}
        for name in scattered:
            values = as_numbers(name, given[name])
            between = np.geomspace if values.min() > 0 else np.linspace
            grid = between(values.min(), values.max(), len(rows))
            columns[name] = pd.Series(rng.permutation(grid))
        for name, in_logs in self.variables.items():
            # A hair toward the middle keeps ratios within the bounds of patsy's bs.
            values, whole = (
                as_numbers(name, columns[name]),
                as_numbers(name, given[name]),
            )
            middle = (
                whole.mean() if in_logs else np.exp(np.log(whole[whole > 0]).mean())
            )
            columns[name] = pd.Series(
                values + 1e-6 * (middle - values)
                if in_logs
                else values ** (1 - 1e-6) * middle**1e-6
            )
        return columns

    def matrix(
        self, design: Design, rows: Array, start: dict[str, Any], log_factors: Array
    ) -> Array:
        """Return a design at a `start`, with the variables scaled."""
        inputs, columns, values = self.inputs, dict(start), []
        for name, in_logs in self.variables.items():
            x = start[name]
            columns[name] = x + log_factors if in_logs else x * np.exp(log_factors)
        for factor in design.factors:
            expression = factor.expression
            try:
                if expression.by_row or self.variables.keys() & {*expression.origins}:
                    factor.check_by_row()
                    values.append(factor.values(columns, inputs.index[rows]))
                else:
                    values.append(factor.values(inputs.columns, inputs.index)[rows])
            except InputError as error:
                raise InputError(
                    f"homogeneous needs {factor.name} at other values of "
                    f"{list_names(list(self.variables))}. Write it in their ratios, or "
                    f"drop it. ({error})"
                ) from error
        return design.build(values, len(rows))


def _is_plain(design: Design) -> bool:
    """Whether a left side is a column, or a product or a ratio of columns."""
    expression = design.factors[0].expression
    return expression.is_column or not any(
        isinstance(node, ast.Pow)
        or (isinstance(node, ast.Call) and ast.unparse(node.func) not in ("I", "Q"))
        for node in ast.walk(syntax_tree(expression.code))
    )


def _degree(rays: _Rays, rate: float | None) -> float:
    """Return the degree that the right side needs: 0 if the left is over a price."""
    design = rays.inputs.designs[OUTCOME]
    if not rays.variables.keys() & set(design.variables()):
        return 1.0
    rows = np.arange(len(rays.inputs.index))[:_CHUNK_ROWS]
    start, ones = rays.start(rows), np.ones(len(rows))
    here, there = (rays.matrix(design, rows, start, s * ones)[:, 0] for s in (0, 1))
    with np.errstate(all="ignore"):
        powers = (there - here) * rate if rate else np.log(there / here)[here != 0]
    if not (len(powers) and np.ptp(powers) < 1e-8 and powers[0] < 1e-8):
        raise InputError(
            f"The left side, {design.names[0]}, holds variables of homogeneous other "
            "than as a divisor. Make the outcome a column of its own."
        )
    return 1 + round(float(powers[0]), 7)


def _points(rays: _Rays, design: Design) -> Iterator[tuple[Array, dict[str, Any]]]:
    """Yield each row twice or more, some at a time."""
    count = len(rays.inputs.index)
    points = np.tile(np.arange(count), max(2, _LEAST_POINTS // count))
    for first in range(0, len(points), _CHUNK_ROWS):
        rows = points[first : first + _CHUNK_ROWS]
        yield rows, rays.start(rows)
    # A penalised term may have columns that no row reaches.
    for factor in (f for f in design.factors if f.penalty is not None):
        if rays.variables.keys() & set(factor.expression.variables):
            rows = np.linspace(0, count - 1, 40 * len(design.names)).astype(int)
            start = rays.start(rows, factor.expression.variables)
            with suppress(InputError):  # another term may not go so far
                rays.matrix(design, rows, start, np.zeros(len(rows)))
                yield rows, start


def _equations(rays: _Rays, rate: float | None, degree: float) -> tuple[Array, Array]:
    """Return the triangle of all equations, right side last, and the columns' sizes."""
    design, rng = rays.inputs.designs[PREDICTORS], np.random.default_rng(0)
    triangle = np.zeros((0, len(design.names) + 1))
    squares = np.zeros(len(design.names))
    for rows, start in _points(rays, design):
        steps = rng.uniform(-1.5, 1.5, len(rows))
        here, there = (rays.matrix(design, rows, start, s) for s in (0 * steps, steps))
        if rate:
            equations = np.c_[there - here, degree * steps / rate]
        else:
            equations = np.c_[there - np.exp(degree * steps)[:, None] * here, 0 * steps]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, equations]), "r"))
        squares += (here**2 + there**2).sum(axis=0)
    return triangle, np.sqrt(np.where(squares > 0, squares, 1))


def _reduced(triangle: Array, sizes: Array) -> tuple[Array, Array] | None:
    """Solve the equations for as many coefficients as they settle, if they agree."""
    scaled, target = triangle[:, :-1] / sizes, triangle[:, -1]
    q, r, order = linalg.qr(scaled, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(r)) > _NEGLIGIBLE).sum())
    settled, projected = order[:rank], q[:, :rank].T @ target
    if np.linalg.norm(target - q[:, :rank] @ projected) > 1e-7 * np.linalg.norm(target):
        return None
    if not rank:
        return np.zeros((0, len(sizes))), np.zeros(0)
    solved = linalg.solve_triangular(r[:rank, :rank], np.c_[r[:rank], projected])
    rows, values = solved[:, :-1][:, np.argsort(order)], solved[:, -1]
    found = np.c_[rows * sizes, values] / sizes[settled, None]
    # Restore the zeros, halves and whole numbers that rounding has blurred.
    lengths = np.r_[sizes, np.linalg.norm(target)]
    blur = 1e-13 / abs(r[rank - 1, rank - 1]) * lengths / sizes[settled, None]
    nearest = np.where(np.abs(found) <= blur, 0, np.round(2 * found) / 2)
    tidy = np.where(np.abs(found - nearest) <= blur, nearest, found)
    harm = np.linalg.norm(triangle[:, settled] @ (tidy - found), axis=0)
    found = np.where(harm <= 1e-12 * lengths, tidy, found)
    return found[:, :-1], found[:, -1]


def homogeneity(
    inputs: Inputs, names: tuple[str, ...], kind: str | None, rate: float
) -> Homogeneity:
    """Return the equalities that make a frontier homogeneous in some variables.

    `kind` is the outcome's scale, and `rate` the natural logs in one unit of a log.
    """
    variables = _variables(inputs, names)
    design, left = inputs.designs[PREDICTORS], inputs.designs[OUTCOME]
    if kind not in ("log", "level") and (kind or not _is_plain(left)):
        raise InputError(
            f"homogeneous needs an outcome in levels or in logs, not {left.names[0]}. "
            'If it is one of those, say which with outcome_scale="level" or "log".'
        )
    rays, log_rate = _Rays(inputs, variables), rate if kind == "log" else None
    degree = _degree(rays, log_rate)
    found = _reduced(*_equations(rays, log_rate, degree))
    lost: tuple[str, ...] = ()
    if found is not None:
        rows, values = found
        is_zero = rows[(np.count_nonzero(rows, axis=1) == 1) & (values == 0)].any(
            axis=0
        )
        lost = tuple(
            term
            for term, columns in design.term_columns().items()
            if term != "Intercept" and is_zero[columns].all()
        )
        has_frontier = len(rows) < len(design.names) or values.any()
        if has_frontier and (kind or not lost):
            return Homogeneity(rows, values, lost)
    raise InputError(_why_not(left.names[0], names, kind, lost))


def _why_not(
    left: str, names: tuple[str, ...], kind: str | None, lost: tuple[str, ...]
) -> str:
    cures = {
        "log": f"With a log outcome they must enter in logs, as in np.log({names[0]}) "
        "or translog(...), and not only as ratios, unless the outcome is divided too.",
        "level": "With an outcome in levels the terms must be of degree one "
        "themselves, as in y:wl or np.sqrt(wl * wk).",
        None: f"{left} was taken to be in levels. If it is, give outcome_scale="
        '"level"; if it holds logs, outcome_scale="log".',
    }
    unless = f" unless it loses {list_names(lost)}" if lost else ""
    in_logs = f' Name a column that holds logs as "np.exp({names[0]})".'
    return (
        f"This formula can't be homogeneous of degree one in {list_names(names)}"
        f"{unless}. {cures[kind]}{in_logs * ('exp(' not in names[0])}"
    )
