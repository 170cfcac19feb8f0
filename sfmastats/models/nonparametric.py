"""What DEA and StoNED share: plain numeric inputs, and no coefficients."""

from collections.abc import Callable
from inspect import signature
from typing import Any, ClassVar, Self

import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.data.source import caller_names
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.formula.update import updated
from sfmastats.options import reject_unknown
from sfmastats.storage.saving import Saveable
from sfmastats.typing import Array


class NonparametricModel(Saveable):
    """A model that finds its frontier's form itself. It holds no fitted state.

    Attributes
    ----------
    inputs : Inputs
        The complete rows and their designs.
    """

    inputs: Inputs
    from_formula: ClassVar[Callable[..., Any]]

    def _attach(self, inputs: Inputs, **options: Any) -> None:
        """Keep the rows and the options, once both are checked."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, **state: Any) -> Any:
        model = cls.__new__(cls)
        model._attach(**state)
        return model

    def update(self, formula: str | None = None, **options: Any) -> Self:
        """Return a new model of the same rows, with some changes.

        Parameters
        ----------
        formula : str, optional
            The new formula. A dot stands for the old side, as in ``". ~ . + z"``.
        **options
            Any of `from_formula` but `data` and `subset`. Rows that this model dropped
            stay out.

        Returns
        -------
        DEA or StoNED
        """
        valid = set(signature(self.from_formula).parameters) - {
            "data",
            "subset",
            "unknown",
        }
        unknown = {name: options[name] for name in options if name not in valid}
        reject_unknown(unknown, also=sorted(valid))
        if formula is not None and not self.formula:
            raise InputError("This model is of arrays, and has no formula to change.")
        caller = caller_names(options.pop("eval_env", 0))
        missing = options.pop("missing", "drop")
        labels = {k: options.pop(k) for k in options.keys() & {"entity", "time"}}
        sides = {} if formula is None else {PREDICTORS: formula}
        inputs = updated(self.inputs, sides, caller, missing, {}, labels)
        return self._updated(inputs, options)

    def _updated(self, inputs: Inputs, options: dict[str, Any]) -> Any:
        """Return the model of these rows, with some of its own options changed."""
        raise NotImplementedError

    def _without_rows(self) -> Any:
        state = {**self._state(), "inputs": self.inputs.without_rows()}
        return self._from_state(**state)

    @property
    def _columns(self) -> slice:
        """The design's columns less a formula's intercept, which patsy puts first."""
        has_intercept = not self.inputs.designs[PREDICTORS].blocks[0].factors
        return slice(int(has_intercept), None)

    @property
    def formula(self) -> str | None:
        """The formula as written, or None for arrays."""
        return self.inputs.formulas.get(PREDICTORS)

    @property
    def exog_names(self) -> list[str]:
        """The names of the inputs."""
        return list(self.inputs.designs[PREDICTORS].names[self._columns])

    @property
    def exog(self) -> Array:
        """The inputs of the complete rows, one column each."""
        return self._exog_at(None)[0]

    def _exog_at(self, new: Any) -> tuple[Array, pd.Index]:
        matrix, index = self.inputs.matrix_at(PREDICTORS, new)
        return matrix[:, self._columns], index

    @property
    def _outcomes(self) -> Array:
        return self.inputs.with_rows().matrices[OUTCOME]

    def _check_terms(self) -> None:
        name = type(self).__name__
        for factor in self.inputs.designs[PREDICTORS].factors:
            if factor.spline:
                raise InputError(
                    f"{name} finds the frontier's shape itself, so it can't take "
                    f"{factor.name}. Write {factor.expression.code} alone, or use SFMA."
                )
            if factor.levels is not None:
                raise InputError(
                    f"{factor.name} is a category, and {name} takes only quantities "
                    "as inputs. Fit each group with subset=, or use SFMA."
                )
        if not self.exog_names:
            raise InputError(f"{name} needs at least one input, as in 'y ~ x'.")

    def _check_inputs_vary(self) -> None:
        for name, column in zip(self.exog_names, self.exog.T, strict=True):
            if column.min() == column.max():
                raise InputError(
                    f"The input {name} is constant: {column[0]:g} in every fitted row. "
                    f"Drop it; {type(self).__name__} needs no intercept."
                )
