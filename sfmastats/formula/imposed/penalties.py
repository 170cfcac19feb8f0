"""The roughness penalty of each smooth term, as rows over a design's columns."""

from dataclasses import dataclass

import numpy as np

from sfmastats.formula.design import Design
from sfmastats.formula.imposed.curves import curves
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.splines.roughness import roughness_rows
from sfmastats.splines.surface import SurfaceBasis
from sfmastats.typing import Array


@dataclass(frozen=True)
class Penalty:
    """One term's penalty, over all of its groups.

    Attributes
    ----------
    name : str
        The term, as the user wrote it.
    weight : float or None
        What the user fixed it at; None if the data choose.
    rows : ndarray
        Independent rows; the roughness is ``|rows @ b|^2``, in the predictor's units.
    ties : ndarray
        Rows that settle a surface's slopes beyond the data, whatever the weight.
    columns : tuple of int
        The term's columns.
    key : str
        The predictor whose design they are in.
    """

    name: str
    weight: float | None
    rows: Array
    ties: Array
    columns: tuple[int, ...]
    key: str


def _independent(rows: Array) -> Array:
    """Return the fewest rows with the same sum of squares."""
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    kept = values > 1e-9 * values.max(initial=0)
    return values[kept, None] * vectors[kept]


def penalties(design: Design, key: str = PREDICTORS) -> list[Penalty]:
    """Return the penalty of each term that has one."""
    found = []
    for position, factor in enumerate(design.factors):
        if factor.penalty is None or factor.spline is None:
            continue
        basis = factor.spline
        if isinstance(basis, SurfaceBasis):
            rows, ties = basis.roughness_rows(), basis.tie_rows()
        else:
            rows, ties = roughness_rows(basis), np.empty((0, basis.size))
        mappings = [curve.mapping for curve in curves(design, position)]
        blocks = (block for block in design.blocks if position in block.factors)
        found.append(
            Penalty(
                factor.name,
                None if isinstance(factor.penalty, str) else factor.penalty,
                _independent(np.vstack([rows @ mapping for mapping in mappings])),
                _independent(np.vstack([ties @ mapping for mapping in mappings])),
                tuple(i for block in blocks for i in range(block.start, block.stop)),
                key,
            )
        )
    return found
