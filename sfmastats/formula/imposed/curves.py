"""The curves that a design's splines make: one for each group."""

from dataclasses import dataclass
from itertools import compress, product

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.formula.design import Design
from sfmastats.formula.terms.factor import Factor
from sfmastats.typing import Array


@dataclass(frozen=True)
class Curve:
    """One group's spline: its coefficients are ``mapping @ b``."""

    factor: Factor
    group: str
    mapping: Array


def _partners(design: Design, position: int) -> list[int]:
    """Return the factors that multiply a spline."""
    blocks = [block for block in design.blocks if position in block.factors]
    return sorted({i for block in blocks for i in block.factors} - {position})


def check_guaranteed(design: Design, position: int) -> None:
    """Raise unless one spline alone decides how the frontier moves with its x."""
    factor = design.factors[position]
    for other in (design.factors[i] for i in _partners(design, position)):
        if other.levels is None and factor.penalty is not None and not factor.shape:
            raise InputError(
                f"{factor.name} has a penalty, so only a category, C(...), may "
                f"multiply it, and {other.name} is numeric. For a smooth interaction "
                "of two inputs, use te_shape."
            )
        if other.levels is None:
            raise InputError(
                f"The shape of {factor.name} can't be guaranteed in an interaction "
                f"with {other.name}, which may take any sign. Only a category, C(...), "
                "may multiply a shaped spline."
            )
    shapes = getattr(factor.spline, "shapes", (factor.shape or factor.penalty is None,))
    for argument in compress(factor.arguments, shapes):
        own = set(argument.variables)
        sharing = [
            other
            for other in design.factors
            if other is not factor and own & set(other.expression.variables)
        ]
        if sharing and own <= {v for f in sharing for v in f.expression.variables}:
            raise InputError(
                f"The shape of {factor.name} can't be guaranteed, because its variable "
                f"also stands in {', '.join(other.name for other in sharing)}. Drop "
                "that term; a spline already holds the straight line."
            )


def curves(design: Design, position: int) -> list[Curve]:
    """Return a spline's curve for each cell of the categories that multiply it."""
    factor, partners = design.factors[position], _partners(design, position)
    assert factor.spline
    check_guaranteed(design, position)
    width, found = factor.width, []
    for codes in product(*(range(design.factors[i].width) for i in partners)):
        chosen = dict(zip(partners, codes, strict=True))
        instead = {
            i: np.full(width, chosen.get(i, 0))
            if other.levels
            else np.zeros((width, other.width))
            for i, other in enumerate(design.factors)
        }
        instead[position] = np.eye(width)
        mapping = design.build([], width, instead, only_with=position)
        group = ", ".join(
            str((design.factors[i].levels or ())[c]) for i, c in chosen.items()
        )
        found.append(Curve(factor, group, mapping))
    return found
