"""From the options `endogenous` and `instruments` to the first stages' arrays."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import Any

import numpy as np

from sfmastats.exceptions import InputError, suggestion
from sfmastats.formula.design import Block
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.formula.rank import check_rank, list_names
from sfmastats.formula.terms.expression import names_in, syntax_tree
from sfmastats.formula.terms.factor import Factor
from sfmastats.formula.terms.transforms import translog
from sfmastats.likelihood.reduced_form import ReducedForm, basis_beside, residuals
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.likelihood.structures.instrumented import Instrumented, keys_of
from sfmastats.typing import Array

#: The options, which are also the keys of their designs.
ENDOGENOUS, INSTRUMENTS = "endogenous", "instruments"
# The sizes of residuals, which only set the solver's units, come from this many rows.
_PROBE_ROWS = 2000


def as_sides(endogenous: Sequence[str], instruments: Any) -> tuple[str | None, Any]:
    """Write both options as the right sides of formulas."""
    for expression in endogenous:
        syntax_tree(expression)
    side = " + ".join(["0", *(f"I({expression})" for expression in endogenous)])
    if isinstance(instruments, list | tuple) and all(
        isinstance(each, str) for each in instruments
    ):
        instruments = " + ".join(instruments)
    if not isinstance(instruments, str | None):
        raise InputError(
            'instruments must be the right side of a formula, such as "z1 + z2", not '
            f"{type(instruments).__name__}."
        )
    return side if endogenous else None, instruments


def _exogenous_columns(
    factor: Factor, contrast: Array | None, moved: set[str]
) -> Array:
    """Whether each of a factor's columns is free of some variables."""
    if factor.expression.is_call_to(translog):
        call = syntax_tree(factor.expression.code)
        assert isinstance(call, ast.Call)
        free = [not moved & {*names_in(argument)[0]} for argument in call.args]
        return np.array([*free, *free, *map(all, combinations(free, 2))])
    uses = [bool(moved & {*argument.variables}) for argument in factor.arguments]
    if any(uses) and not all(uses):
        raise InputError(
            f"{factor.brief} joins an endogenous input to an exogenous one, which the "
            "first stage would then lack. Give each a bs_shape of its own."
        )
    return np.full(
        factor.width if contrast is None else contrast.shape[1], not any(uses)
    )


def _is_constant(block: Block) -> bool:
    """Whether a block's columns sum to one."""
    return all(
        coding is not None and len(coding) == coding.shape[1]
        for coding in block.contrasts
    )


def _size(values: Array, columns: Array) -> Array:
    """Return roughly how large the residuals of a regression are, or else one."""
    stride = len(values) // _PROBE_ROWS + 1
    sizes = np.std(residuals(values[::stride], columns[::stride]), axis=0)
    return np.where(sizes > 0, sizes, 1.0)


@dataclass(frozen=True)
class FirstStages:
    """The first stages of a model, which share one design.

    Attributes
    ----------
    inputs : Inputs
        The model's inputs.
    endogenous : tuple of str
        The endogenous expressions; for arrays, names of the frontier's columns.
    """

    inputs: Inputs
    endogenous: tuple[str, ...]

    def __post_init__(self) -> None:
        designs = self.inputs.designs
        if INSTRUMENTS not in designs:
            raise InputError(
                f"endogenous needs instruments: variables that move "
                f"{list_names(self.endogenous)}, and not the noise."
            )
        if ENDOGENOUS not in designs:
            names = designs[PREDICTORS].names
            for name in (name for name in self.endogenous if name not in names):
                raise InputError(
                    f"endogenous has {name!r}, which is not a column of exog: "
                    f"{list_names(names)}.{suggestion(name, names)}"
                )
        elif len(designs[ENDOGENOUS].names) != len(self.endogenous) or any(
            factor.levels is not None for factor in designs[ENDOGENOUS].factors
        ):
            raise InputError(
                "Each of endogenous must be one column of numbers, and differ from the "
                f"rest: {list_names(self.endogenous)}. For a spline in x, give x."
            )

    @property
    def controls(self) -> list[str]:
        """The names of the controls, in `params` and in a point."""
        return [keys.control for keys in keys_of(self.endogenous)]

    @cached_property
    def variables(self) -> set[str]:
        """The data's columns that are endogenous."""
        design = self.inputs.designs.get(ENDOGENOUS)
        return {*(design.variables() if design else self.endogenous)}

    @cached_property
    def is_exogenous(self) -> Array:
        """Whether each of the frontier's columns uses no endogenous variable."""
        design = self.inputs.designs[PREDICTORS]
        found = np.ones(len(design.names), dtype=bool)
        for block in design.blocks:
            parts = (
                _exogenous_columns(design.factors[at], contrast, self.variables)
                for at, contrast in zip(block.factors, block.contrasts, strict=True)
            )
            found[block.start : block.stop] = reduce(
                lambda product, part: np.outer(part, product).ravel(),
                parts,
                np.ones(1, bool),
            )
        return found

    @cached_property
    def _listed(self) -> tuple[list[int], list[int]]:
        """The instruments' intercept, unless the frontier has one; and the rest."""
        frontier, design = (self.inputs.designs[k] for k in (PREDICTORS, INSTRUMENTS))
        ones = [block.start for block in design.blocks if not block.factors]
        has_one = any(_is_constant(block) for block in frontier.blocks)
        rest = [at for at in range(len(design.names)) if at not in ones]
        return ones * (not has_one), rest

    @property
    def instruments(self) -> list[str]:
        """The names of the instruments' columns, which are the design's last."""
        return [self.inputs.designs[INSTRUMENTS].names[at] for at in self._listed[1]]

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The names of the design's columns."""
        frontier, listed = (
            self.inputs.designs[k].names for k in (PREDICTORS, INSTRUMENTS)
        )
        own = [
            name for name, kept in zip(frontier, self.is_exogenous, strict=True) if kept
        ]
        return *(listed[at] for at in self._listed[0]), *own, *self.instruments

    @cached_property
    def z(self) -> Array:
        """The design."""
        matrices, (ones, rest) = self.inputs.with_rows().matrices, self._listed
        own, listed = matrices[PREDICTORS][:, self.is_exogenous], matrices[INSTRUMENTS]
        return np.asfortranarray(np.hstack([listed[:, ones], own, listed[:, rest]]))

    @cached_property
    def values(self) -> Array:
        """The endogenous expressions, in columns."""
        matrices, names = (
            self.inputs.with_rows().matrices,
            self.inputs.designs[PREDICTORS].names,
        )
        if ENDOGENOUS in matrices:
            return matrices[ENDOGENOUS]
        return matrices[PREDICTORS][:, [names.index(name) for name in self.endogenous]]

    @cached_property
    def reduced_form(self) -> ReducedForm:
        """The least squares, in the user's units."""
        matrices, weights = self.inputs.with_rows().matrices, self.inputs.weights
        y, x = matrices[OUTCOME][:, 0], matrices[PREDICTORS]
        return ReducedForm.of(y, x, self.values, self.z, weights)

    @cached_property
    def structure(self) -> Instrumented:
        """The error structure."""
        matrices = self.inputs.with_rows().matrices
        unit = _size(matrices[OUTCOME], matrices[PREDICTORS]).item()
        rates = unit / _size(self.values, self.z)
        scaled = np.asfortranarray(self.values * rates)
        return Instrumented(self.endogenous, scaled, rates, unit)

    def designs(self) -> dict[str, Array]:
        """Return designs that turn the user's coefficients into lengths."""
        rates, unit = self.structure.rates, self.structure.unit
        ones, found = np.ones((len(self.z), 1)), {}
        for keys, rate in zip(keys_of(self.endogenous), rates, strict=True):
            found[keys.control], found[keys.mean] = ones * unit / rate, self.z * rate
            for key, earlier in zip(keys.earlier, rates, strict=False):
                found[key] = ones * unit * rate / earlier
        return found

    def least_squares(self) -> Point:
        """Return the first stages' parameters, as if each were fitted alone."""
        form, point = self.reduced_form, {}
        root = np.linalg.cholesky(form.omega)
        earlier = -np.linalg.inv(root / root.diagonal())
        for at, keys in enumerate(keys_of(self.endogenous)):
            point[keys.mean] = form.stages[:, at]
            point |= dict(zip(keys.earlier, earlier[at, :, None], strict=False))
            point[keys.variance] = 2 * np.log([root[at, at]])
        return point

    def check(self, sample: Sample) -> None:
        """Raise unless the instruments can identify the model."""
        self._check_variables(sample)
        form, count = self.reduced_form, len(self.instruments)
        for name, column in zip(self.instruments, form.z.T[-count:], strict=False):
            if column.any() and not basis_beside(column[:, None], form.x).size:
                raise InputError(
                    f"The instrument {name} is already in the frontier, so it can't "
                    "tell an input's effect from the noise. Drop it from instruments: "
                    "the frontier's exogenous terms join each first stage anyway."
                )
        if count < len(self.endogenous):
            raise InputError(
                "There are too few instruments: "
                f"{list_names(self.instruments) or 'none'} for "
                f"{list_names(self.endogenous)}. Give at least one for each."
            )
        check_rank(np.c_[form.z, form.inputs], [*self.terms, *self.endogenous])
        if form.excluded.shape[1] < len(self.endogenous):
            raise InputError(
                f"The instruments {list_names(self.instruments)} add too little to the "
                f"frontier's terms to identify {list_names(self.endogenous)}."
            )

    def _check_variables(self, sample: Sample) -> None:
        designs = self.inputs.designs
        keys = (PREDICTORS, *sample.parameters.keys() & designs.keys())
        used = {name for key in keys for name in designs[key].variables()}
        own = designs[ENDOGENOUS].factors if ENDOGENOUS in designs else ()
        for name, factor in zip(self.endogenous, own, strict=False):
            if not used & {*factor.expression.variables}:
                raise InputError(
                    f"endogenous has {name}, which the model does not use. Put it in "
                    "the formula, or drop it."
                )
        for factor in designs[INSTRUMENTS].factors:
            if factor.penalty is not None or factor.shape:
                raise InputError(
                    f"The instrument {factor.name} can't have a shape or a penalty, as "
                    "a first stage is linear. Use bs_shape with only a small df."
                )
            variables = {*factor.expression.variables}
            noisy = self.variables | {*designs[OUTCOME].variables()} - used
            if variables and variables <= noisy and factor.expression.by_row:
                raise InputError(
                    f"The instrument {factor.name} is made of the outcome, or of an "
                    "endogenous input that is already in the frontier, so it moves "
                    "with the noise. Drop it."
                )
