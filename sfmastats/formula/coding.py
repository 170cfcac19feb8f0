"""From patsy's terms to a design. patsy chooses the contrasts and the names."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.builtins import C

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import check_finite
from sfmastats.formula.data.lags import History
from sfmastats.formula.design import Block, Design
from sfmastats.formula.terms.expression import Columns, Expression
from sfmastats.formula.terms.factor import Factor, learn_factor
from sfmastats.formula.terms.transforms import naming_rows, translog, translog_names
from sfmastats.limits import MAX_CELLS, MAX_COLUMNS, check_limit
from sfmastats.typing import Array


@dataclass(frozen=True)
class Side:
    """One side of a formula, before anything is learnt from the rows.

    Attributes
    ----------
    terms : tuple
        For each term, the names of its factors.
    expressions : dict
        The code of each factor.
    history : History or None
        What gives new rows their lags.
    """

    terms: tuple[tuple[str, ...], ...]
    expressions: dict[str, Expression]
    history: History | None = None


class _StandIn:
    """Shows patsy the kind of a factor, so that it need not read the rows."""

    origin = None

    def __init__(self, position: int, factor: Factor, contrast: Any) -> None:
        self.position, self.factor, self.contrast = position, factor, contrast

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: dict, eval_env: Any) -> int:
        return 0

    def eval(self, state: dict, data: Any) -> Any:
        if self.factor.levels is None:
            return np.zeros((1, self.factor.width))
        return C([], self.contrast, self.factor.levels)


def check_size(rows: int, columns: int, what: str = "the design") -> None:
    """Raise if a matrix would be past the limits."""
    cure = "Use fewer levels, interactions or df."
    check_limit(f"The number of columns of {what}", columns, MAX_COLUMNS, cure)
    check_limit(f"Rows times columns of {what}", rows * columns, MAX_CELLS, cure)


def _readable(names: list[str], factors: Iterable[Factor]) -> tuple[str, ...]:
    """Give the columns of `translog` their own names, in place of numbers."""
    for factor in factors:
        if factor.width == 1 or not factor.expression.is_call_to(translog):
            continue
        labels = translog_names(factor.expression.arguments_of(translog)[0])
        for position, label in enumerate(labels if len(labels) == factor.width else ()):
            names = [n.replace(f"{factor.name}[{position}]", label) for n in names]
        for name in (n for n, count in Counter(names).items() if count > 1):
            raise InputError(
                f"The column {name} stands twice in the design, as {factor.name} "
                "already holds it. Drop one of the two."
            )
    return tuple(names)


def learn_design(
    side: Side, columns: Columns, index: pd.Index, counts: Array | None = None
) -> tuple[Design, Array]:
    """Return a side's design, and its matrix on the fitted rows."""
    stand_ins, values = {}, []
    for position, (name, expression) in enumerate(side.expressions.items()):
        with naming_rows(index):
            factor, value, contrast = learn_factor(
                name, expression, columns, index, counts
            )
        stand_ins[name] = _StandIn(position, factor, contrast)
        values.append(value)
    factors = {name: stand_in.factor for name, stand_in in stand_ins.items()}
    for term in side.terms:
        widths = (max(factors[n].width, 2 if factors[n].levels else 1) for n in term)
        check_size(1, prod(widths), ":".join(term))

    if () in side.terms and ("Intercept",) in side.terms:
        raise InputError(
            "The column 'Intercept' clashes with the formula's own intercept. Rename "
            'it, write Q("Intercept"), or start the terms with 0 +.'
        )
    terms = [patsy.Term([stand_ins[name] for name in term]) for term in side.terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"Can't code the formula's categories: {error}") from error
    check_size(len(index), len(info.column_names))
    blocks, stop = [], 0
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            codings = (subterm.contrast_matrices.get(f) for f in subterm.factors)
            contrasts = tuple(coding and coding.matrix for coding in codings)
            positions = tuple(stand_in.position for stand_in in subterm.factors)
            start, stop = stop, stop + subterm.num_columns
            if not subterm.num_columns:
                raise InputError(
                    f"{term.name()} has one level in the fitted rows. Drop it."
                )
            blocks.append(Block(term.name(), positions, contrasts, start, stop))
    names = _readable(info.column_names, factors.values())
    design = Design(names, tuple(factors.values()), tuple(blocks), history=side.history)
    matrix = design.build(values, len(index))
    for block in blocks:
        if len(block.factors) > 1:
            check_finite(block.term, matrix[:, block.start : block.stop], index)
    return design, matrix
