"""From shapes, constraints, bounds and priors to rows of numbers."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from sfmastats.exceptions import InputError, suggestion
from sfmastats.formula.design import Design
from sfmastats.formula.imposed.constraint_parser import Constraint, parse_constraints
from sfmastats.formula.imposed.curves import curves
from sfmastats.formula.inputs import PREDICTORS, Inputs
from sfmastats.formula.rank import list_names
from sfmastats.formula.terms.factor import Factor
from sfmastats.limits import check_limit
from sfmastats.options import is_number
from sfmastats.splines.basis import SplineBasis
from sfmastats.splines.shapes import enclosing_rows, shape_rows
from sfmastats.splines.surface import SurfaceBasis
from sfmastats.typing import Array

_TAIL_SLOPE = re.compile(r"(left|right)_slope\((.*)\)")
_FINE_CELLS, _MOST_CELLS = 2_000_000, 200_000_000


@dataclass(frozen=True)
class Restrictions:
    """Everything imposed on the frontier's coefficients b.

    Attributes
    ----------
    rows, bounds : ndarray
        ``rows @ b >= bounds``: first the shapes, then the user's, then the bounds.
    labels : tuple of str
        What each of those is, up to the first of the frontier's bounds.
    shapes : int
        How many of them come from shapes.
    equal_rows, equal_values : ndarray
        ``equal_rows @ b == equal_values``.
    prior_rows, prior_means : ndarray
        ``prior_rows @ b - prior_means`` is standard normal a priori.
    """

    rows: Array
    bounds: Array
    labels: tuple[str, ...]
    shapes: int
    equal_rows: Array
    equal_values: Array
    prior_rows: Array
    prior_means: Array


def _shapes_by_input(factor: Factor) -> Iterator[tuple[str, Array, list[str]]]:
    """Yield each input of a smooth term, with its shape's rows and their labels."""
    basis = factor.spline
    for axis, argument in enumerate(factor.arguments):
        if isinstance(basis, SurfaceBasis):
            yield argument.code, *basis.shape_rows(axis)
        elif basis:
            yield argument.code, *shape_rows(basis, factor.shape)


def shape_constraints(design: Design) -> list[Constraint]:
    """Return the inequalities of all of a design's flags."""
    found = []
    for position, factor in enumerate(design.factors):
        for curve in curves(design, position) if factor.shape else ():
            for code, rows, labels in _shapes_by_input(factor):
                where = code + f" ({curve.group})" * bool(curve.group)
                for row, label in zip(rows @ curve.mapping, labels, strict=True):
                    found.append(Constraint(row, 0.0, False, f"{where} {label}"))
    return found


_shape_constraints = shape_constraints


@dataclass(frozen=True)
class LawShape:
    """What the flags in the formula of eta, gamma or mu impose on its coefficients b.

    Attributes
    ----------
    rows : ndarray
        ``rows @ b >= 0``.
    labels : tuple of str
        What each row is.
    columns : tuple of int
        The columns of the terms that have flags.
    """

    rows: Array
    labels: tuple[str, ...]
    columns: tuple[int, ...]

    @classmethod
    def of(cls, key: str, design: Design) -> "LawShape | None":
        """Return the shapes of a parameter's design, if it has any."""
        found = shape_constraints(design)
        if not found:
            return None
        shaped = {i for i, factor in enumerate(design.factors) if factor.shape}
        blocks = (block for block in design.blocks if shaped & {*block.factors})
        return cls(
            np.array([constraint.row for constraint in found]),
            tuple(f"{key}: {constraint.text}" for constraint in found),
            tuple(i for block in blocks for i in range(block.start, block.stop)),
        )

    def active(self, coefficients: Array) -> list[str]:
        """Return the labels of the rows that hold with equality."""
        size = np.abs(self.rows).sum(axis=1) * (1e-3 + np.abs(coefficients).max())
        binds = self.rows @ coefficients <= 1e-8 * size
        return [label for label, on in zip(self.labels, binds, strict=True) if on]


def _check_pair(option: str, pair: Any, form: str) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list | np.ndarray) or np.shape(pair) != (2,):
        raise InputError(f"{option} must be a pair {form}, not {pair!r}.")
    return pair[0], pair[1]


def check_bounds(given: Any) -> tuple[float, float]:
    """Return `frontier_bounds` as two numbers, infinite where a side is open."""
    low, high = _check_pair("frontier_bounds", given, "(low, high)")
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if not (is_number(low) and is_number(high) and low < high):
        raise InputError(
            f"frontier_bounds needs numbers with low < high, not {given!r}."
        )
    return float(low), float(high)


def check_priors(given: Any) -> dict[str, tuple[float, float]]:
    """Return `priors` as names with a mean and a standard deviation each."""
    if not isinstance(given, Mapping):
        raise InputError(f"priors must be a dict, {{name: (mean, sd)}}, not {given!r}.")
    priors = {}
    for name, pair in given.items():
        mean, sd = _check_pair(f"priors[{name!r}]", pair, "(mean, sd)")
        if not (
            is_number(mean) and is_number(sd) and np.isfinite(mean + sd) and sd > 0
        ):
            raise InputError(
                f"priors[{name!r}] needs a finite mean and an sd above zero, not "
                f"{pair!r}. To fix a coefficient, use constraints."
            )
        priors[str(name)] = (float(mean), float(sd))
    return priors


def _prior_targets(design: Design, name: str) -> list[Array]:
    """Return the linear functions of b that a prior's name stands for."""
    squeezed, names = "".join(name.split()), design.names
    for position, known in enumerate(names):
        if known == name or (name not in names and "".join(known.split()) == squeezed):
            return [np.eye(1, len(names), position)[0]]
    tail, tail_names = _TAIL_SLOPE.fullmatch(squeezed), []
    for position, factor in enumerate(design.factors):
        if isinstance(factor.spline, SplineBasis):
            code = factor.expression.code
            tail_names += [f"left_slope({code})", f"right_slope({code})"]
            if tail and tail[2] == "".join(code.split()):
                slope = factor.spline.slope_coefficients[0 if tail[1] == "left" else -1]
                return [slope @ curve.mapping for curve in curves(design, position)]
    valid = [*tail_names, *names]
    raise InputError(
        f"priors names {name!r}, which is not a coefficient of the frontier or a "
        f"tail's slope.{suggestion(name, valid)} The names are {list_names(valid)}."
    )


def _enclosing(inputs: Inputs) -> Array:
    """Return rows whose values enclose the frontier's over the range of the data.

    Each spline runs over its whole range, while the other terms take the values
    that they have in the rows.
    """
    design, matrix = inputs.designs[PREDICTORS], inputs.matrices[PREDICTORS]
    splines = {i: f.spline for i, f in enumerate(design.factors) if f.spline}
    if not splines:
        return matrix
    values = [
        f.convert(f.expression(inputs.columns), inputs.index) for f in design.factors
    ]
    others = [value for i, value in enumerate(values) if i not in splines]
    distinct = np.zeros(1, dtype=int)
    if others:
        distinct = np.unique(np.column_stack(others), axis=0, return_index=True)[1]
    for pieces in (64, 8, 1):
        corners = {}
        for i, basis in splines.items():
            if isinstance(basis, SurfaceBasis):
                corners[i] = basis.enclosing_rows(pieces)
                continue
            low, high = values[i].min(), values[i].max()
            is_monotone = {"incr", "decr"} & set(design.factors[i].shape)
            corners[i] = (
                basis(np.array([low, high]))
                if is_monotone
                else enclosing_rows(basis, low, high, pieces)
            )
        cells = len(distinct) * matrix.shape[1] * prod(map(len, corners.values()))
        if cells <= _FINE_CELLS:
            break
    cure = "Make the splines monotone, or use fewer."
    check_limit("The size of frontier_bounds' constraints", cells, _MOST_CELLS, cure)
    choices = np.array(list(product(*(range(len(rows)) for rows in corners.values()))))
    instead = {
        i: np.repeat(rows[choice], len(distinct), axis=0)
        for (i, rows), choice in zip(corners.items(), choices.T, strict=True)
    }
    chosen = np.tile(distinct, len(choices))
    return design.build([value[chosen] for value in values], len(chosen), instead)


def build_restrictions(
    inputs: Inputs,
    constraints: Any,
    priors: Mapping[str, tuple[float, float]],
    frontier_bounds: tuple[float, float] | None,
) -> Restrictions:
    """Gather everything that is imposed on the frontier."""
    design = inputs.designs[PREDICTORS]

    def stacked(rows: list[Array]) -> Array:
        return np.array(rows, dtype=float).reshape(len(rows), len(design.names))

    shapes = shape_constraints(design)
    given = [] if constraints is None else parse_constraints(constraints, design.names)
    unequal = shapes + [c for c in given if not c.is_equality]
    equal = [c for c in given if c.is_equality]
    rows, bounds = (
        stacked([c.row for c in unequal]),
        np.array([c.bound for c in unequal]),
    )
    if frontier_bounds is not None:
        enclosing = _enclosing(inputs)
        for sign, bound in zip((1, -1), frontier_bounds, strict=True):
            if np.isfinite(bound):
                rows = np.vstack([rows, sign * enclosing])
                bounds = np.r_[bounds, np.full(len(enclosing), sign * bound)]
    beliefs = [
        (row / sd, mean / sd)
        for name, (mean, sd) in priors.items()
        for row in _prior_targets(design, name)
    ]
    return Restrictions(
        rows,
        bounds,
        tuple(c.text for c in unequal),
        len(shapes),
        stacked([c.row for c in equal]),
        np.array([c.bound for c in equal]),
        stacked([row for row, _ in beliefs]),
        np.array([mean for _, mean in beliefs]),
    )
