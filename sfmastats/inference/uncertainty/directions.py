"""The part of a design's shapes that says which way the frontier runs."""

from collections.abc import Iterator

import numpy as np

from sfmastats.formula.design import Design
from sfmastats.formula.imposed.curves import curves
from sfmastats.formula.terms.factor import Factor
from sfmastats.splines.basis import SplineBasis
from sfmastats.splines.shapes import shape_rows, signs
from sfmastats.typing import Array

_FLAGS = {1: ("incr",), -1: ("decr",)}


def _own_rows(factor: Factor) -> Iterator[Array]:
    basis = factor.spline
    if isinstance(basis, SplineBasis):
        if direction := signs(factor.shape)[0]:
            yield shape_rows(basis, _FLAGS[direction])[0]
    elif basis:
        for axis, shape in enumerate(basis.shapes):
            direction, bend = signs(shape)
            if direction:
                along = shape_rows(basis.margins[axis], _FLAGS[direction])[0]
                yield basis._on_each_line(axis, along)
            if direction and bend:
                yield direction * basis._outer_slopes[2 * axis : 2 * axis + 2]


def monotone_rows(design: Design) -> Array:
    """Return rows A such that A b >= 0 makes each spline rise or fall as it must."""
    found = [
        rows @ curve.mapping
        for position, factor in enumerate(design.factors)
        for rows in _own_rows(factor)
        for curve in curves(design, position)
    ]
    return np.vstack([np.empty((0, len(design.names))), *found])
