"""What a fit says about the entities of a panel."""

from typing import Any

import pandas as pd

from sfmastats.estimation.panels.effects import intercept_column
from sfmastats.exceptions import InputError
from sfmastats.inference.efficiency import choose_efficiency
from sfmastats.inference.questions.productivity import Productivity
from sfmastats.likelihood.law import ETA, FRONTIER
from sfmastats.options import check_flag
from sfmastats.results.fit_state import FitState


class PanelMethods(FitState):
    """The entities' effects, and their growth."""

    def entity_effects(self) -> pd.Series:
        """Return the mean of each entity's effect, given its rows.

        A random effect is measured from the frontier, and leaves out any persistent
        inefficiency. A fixed effect holds the intercept, and `predict` gives the
        frontier at the mean of them.

        Returns
        -------
        Series
            By entity, in the units of the left side.
        """
        specification = self.model.specification
        if specification.settings.effects is None:
            raise InputError(
                'entity_effects needs PanelSFMA with effects="random" or "fixed". '
                "Without them, whatever lasts is inefficiency."
            )
        inputs, sample = self.inputs.with_rows(), self._scores.fitted[0]
        effects = sample.sign * sample.structure.effects(sample, self._scores.at) + 0.0
        if sample.structure.free_levels:
            effects += self._estimates.point[FRONTIER][intercept_column(inputs)]
        source = inputs.option_sources.get("entity")
        name = getattr(source, "code", inputs.labels["entity"].name)
        assert specification.entities is not None
        index = specification.entities.labels.rename(name)
        return pd.Series(effects, index, name="entity_effect")

    def productivity_change(
        self,
        inputs: Any = None,
        outputs: Any = None,
        trend: Any = None,
        in_logs: bool = False,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """Split the growth of productivity since each entity's previous row.

        Parameters
        ----------
        inputs : str or list, optional
            The inputs of a production frontier; by default those of `elasticities`.
        outputs : str or list, optional
            The outputs of a cost frontier. Without them its ``scale`` is unknown.
        trend : str or list, optional
            The variables that stand for technology; by default those that change with
            `time` alone, such as a trend or dummies for years.
        in_logs : bool
            Whether the columns that `inputs` or `outputs` names are natural logs.
        scale : {"log", "level", "logit"}, optional
            What the left side holds; by default the model's `outcome_scale`.

        Returns
        -------
        DataFrame
            For each row after its entity's first, changes in natural logs, so that 0.02
            is 2% more productive: ``technical``, the frontier's shift; ``efficiency``,
            the fall in mean inefficiency; ``scale``, the gain from growing under
            returns that are not constant; and ``total``, their sum. Its ``attrs``
            name the ``inputs`` or ``outputs``, and the ``trend``, that were taken.
        """
        specification, _ = self.model.specification, self.inputs.with_rows()
        if specification.entities is None or ETA not in specification.names:
            raise InputError(
                "productivity_change follows entities along a frontier, so it needs "
                "PanelSFMA with inefficiency."
            )
        cost, coefficients = (
            specification.settings.cost,
            self._estimates.point[FRONTIER],
        )
        ratio = choose_efficiency(specification.outcome_scale, scale, cost)
        growth = Productivity(specification, coefficients, ratio)
        inefficiency = self._scores.conditional.mean()
        in_logs = check_flag("in_logs", in_logs)
        return growth.table(inefficiency, inputs, outputs, trend, in_logs)
