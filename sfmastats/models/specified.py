"""What every likelihood model has: a specification, its rows, and saving."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from statsmodels.base.model import LikelihoodModel

from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.formula.data.source import complete_rows
from sfmastats.formula.inputs import Inputs
from sfmastats.storage.saving import Saveable
from sfmastats.typing import Array


class SpecifiedModel(Saveable, LikelihoodModel):
    """A model that is made again from its `specification`, by its own ``_attach``."""

    def _state(self) -> dict[str, Any]:
        names = ("specification", "missing", "k_constant")
        return {name: getattr(self, name) for name in names}

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        model = cls.__new__(cls)
        model._attach(**state)
        return model

    def _on(self, inputs: Inputs) -> Self:
        """Return the same model on other inputs."""
        specification = replace(self.specification, inputs=inputs)
        return self._from_state(**{**self._state(), "specification": specification})

    def _without_rows(self) -> Self:
        return self._on(self.inputs.without_rows())

    def _where_grouped(self, groups: list[Any]) -> tuple[Self, list[Array]]:
        """Return the model on the rows that have a cluster, and each way's labels."""
        labels = [self.inputs.with_rows().labels_for("groups", g) for g in groups]
        gaps = {"groups": np.any([way.isna() for way in labels], axis=0)}
        complete = complete_rows(self.inputs.rows, gaps, self.missing)
        model = self if complete.all() else self._on(self.inputs.where(complete))
        return model, [way[complete].to_numpy() for way in labels]

    @property
    def inputs(self) -> Inputs:
        """The complete rows and their designs."""
        return self.specification.inputs

    @property
    def _scale(self) -> OutcomeScale:
        return self.specification.outcome_scale

    @property
    def outcome_scale(self) -> str | None:
        """What the left side holds: "level", "log", "logit", or None if unknown."""
        return self._scale.kind
