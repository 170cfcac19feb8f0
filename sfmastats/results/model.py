"""What results know of the model that they came from."""

from typing import Any, Protocol, Self, TypeVar

import pandas as pd

from sfmastats.estimation.specification import Specification
from sfmastats.formula.inputs import Inputs
from sfmastats.typing import Array

Fit_co = TypeVar("Fit_co", covariant=True)


class Model(Protocol[Fit_co]):
    """A model such as `SFMA` or `PanelSFMA`, which documents these."""

    specification: Specification
    k_constant: int
    k_extra: int

    @property
    def inputs(self) -> Inputs: ...
    def update(self, formula: str | None = None, **options: Any) -> Self: ...
    def fit(self, *args: Any, **options: Any) -> Fit_co: ...
    def _on(self, inputs: Inputs) -> Self: ...
    def _state(self) -> dict[str, Any]: ...
    def _from_state(self, **state: Any) -> Self: ...
    def _design_matrix(self, exog: Any) -> tuple[Array, pd.Index]: ...
