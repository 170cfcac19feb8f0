"""The frontier's inputs as its formula writes them, for other formulas to use."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sfmastats.formula.inputs import PREDICTORS, Inputs
from sfmastats.formula.roles import input_terms
from sfmastats.formula.terms.expression import syntax_tree
from sfmastats.typing import Array

_MOST_LEVELS = 8
# With fewer distinct values, an input has no bend worth the name.
_FEWEST_VALUES = 5


@dataclass(frozen=True)
class Covariate:
    """An input of the frontier.

    Attributes
    ----------
    code : str
        A term of a formula that gives it.
    variables : tuple of str
        The columns that it is made from.
    values : ndarray
        Its values, or the codes of a category.
    is_number : bool
        Whether it is not a category or a dummy.
    can_bend : bool
        Whether it is a number that takes many values.
    """

    code: str
    variables: tuple[str, ...]
    values: Array
    is_number: bool
    can_bend: bool

    def polynomials(self, degree: int, weights: Array) -> Array:
        """Return Legendre's polynomials in its ranks, from the first degree."""
        codes = np.unique(self.values, return_inverse=True)[1]
        counts = np.bincount(codes, weights)
        ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
        return np.polynomial.legendre.legvander(2 * ranks[codes] - 1, degree)[:, 1:]


def as_term(code: str) -> str:
    """Write an expression so that a formula reads it as one factor."""
    return code if isinstance(syntax_tree(code), ast.Name | ast.Call) else f"I({code})"


def covariates(inputs: Inputs, rows: Array, kept: Array) -> list[Covariate]:
    """Return the quantities, and then the small categories, on some rows."""
    design, found = inputs.designs[PREDICTORS], []
    for code, (variables, values) in input_terms(design, inputs.columns).items():
        can_bend = len(np.unique(values[rows][kept])) >= _FEWEST_VALUES
        found.append(Covariate(as_term(code), variables, values[rows], True, can_bend))
    for factor in design.factors:
        is_plain = factor.levels is None and factor.width == 1 and not factor.spline
        variables = factor.expression.variables
        is_new = not any({*variables} & {*each.variables} for each in found)
        if is_new and (is_plain or 0 < len(factor.levels or ()) <= _MOST_LEVELS):
            values = np.ravel(factor.values(inputs.columns, inputs.index))[rows]
            found.append(Covariate(factor.name, variables, values, False, False))
    return [each for each in found if np.ptp(each.values[kept])]


def right_side(terms: Iterable[tuple[str, ...]]) -> str:
    """Write terms as a formula's right side; the empty term is the intercept."""
    terms = list(terms)
    written = [":".join(term) for term in terms if term]
    return " + ".join(["0"] * (() not in terms) + written) or "1"


def unexplained(columns: Array, basis: Array, weights: Array) -> Array:
    """Return what weighted least squares on a basis leaves of some columns."""
    roots = np.sqrt(weights)
    basis = basis / (np.linalg.norm(basis.T * roots, axis=1) + 1e-300)
    both = (basis.T * roots).T, (columns.T * roots).T
    return columns - basis @ np.linalg.lstsq(*both, rcond=1e-9)[0]


def exog_frame(inputs: Inputs) -> pd.DataFrame:
    """Return the frontier's columns, as a model of arrays takes them."""
    names = inputs.designs[PREDICTORS].names
    return pd.DataFrame(inputs.matrices[PREDICTORS], inputs.index, names)


def promise(
    response: Array, blocks: list[Array], basis: Array, weights: Array
) -> Array:
    """Return how much of a response each block of columns explains, beyond a basis."""
    if not blocks:
        return np.empty(0)
    columns, basis = (
        np.column_stack([response, *blocks]),
        np.c_[np.ones(len(basis)), basis],
    )
    left = unexplained(columns, basis, weights) * np.sqrt(weights)[:, None]
    left *= np.linalg.norm(left, axis=0) > 1e-7 * np.linalg.norm(columns, axis=0)
    edges = np.cumsum([1, *(block.shape[1] for block in blocks)])
    response, *blocks = np.split(left, edges[:-1], axis=1)
    fits = (block @ np.linalg.lstsq(block, response, rcond=None)[0] for block in blocks)
    return np.array([np.sum(fit**2) for fit in fits])
