"""DEA of ``output ~ cost``, turned round so that it can be drawn as a cost frontier."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import pandas as pd

from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.plots.frontier_slice import Drawable
from sfmastats.typing import Array


@runtime_checkable
class _Invertible(Protocol):
    def least_input(self, endog: pd.DataFrame | None = None) -> pd.Series: ...


@dataclass(frozen=True)
class LeastInput:
    """The least of a fit's one input, as a frontier in its outputs."""

    fit: _Invertible
    inputs: Inputs

    @classmethod
    def of(cls, fit: Drawable) -> "LeastInput | None":
        """Turn a fit round, if it has one input and can say how much is needed."""
        inputs = fit.inputs
        design = inputs.designs[PREDICTORS]
        if not isinstance(fit, _Invertible) or len(design.factors) != 1:
            return None
        block = design.blocks[-1]  # after any intercept
        if block.stop - block.start != 1:
            return None
        only = (replace(block, start=0, stop=1),)
        cost = replace(design, names=design.names[-1:], blocks=only)
        designs = {OUTCOME: cost, PREDICTORS: inputs.designs[OUTCOME]}
        matrices = {
            OUTCOME: inputs.matrices[PREDICTORS][:, -1:],
            PREDICTORS: inputs.matrices[OUTCOME],
        }
        return cls(fit, replace(inputs, designs=designs, matrices=matrices))

    @property
    def model(self) -> "LeastInput":
        """What holds the `inputs`, from which the outcome's scale is read."""
        return self

    def predict(self, exog: pd.DataFrame | None = None) -> pd.Series:
        """Return the least input at some outputs."""
        return self.fit.least_input(exog)

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The least input of each row."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """Each row's input less the least."""
        return self.inputs.matrices[OUTCOME][:, 0] - self.fittedvalues

    def _moved(self, outcome: Array, rows: pd.DataFrame) -> Array:
        """Keep each row's multiple of the least input."""
        return outcome * self.predict(rows).to_numpy() / self.fittedvalues.to_numpy()
