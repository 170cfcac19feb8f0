"""What a fit says about each row."""

from typing import TYPE_CHECKING

import pandas as pd

from sfmastats.exceptions import InputError, check_choice
from sfmastats.inference.row_scores import RowScores
from sfmastats.likelihood.law import ETA
from sfmastats.options import check_alpha
from sfmastats.results.fit_state import FitState

if TYPE_CHECKING:
    pass


class ScoreMethods(FitState):
    """Inefficiency, efficiency and the trimmed rows."""

    def _need_inefficiency(self, method: str) -> RowScores:
        if ETA not in self.model.specification.names:
            raise InputError(
                f"{method} has no meaning with inefficiency=None. For how far each "
                "study lies from the mean, see random_effects()."
            )
        return self._scores

    def inefficiency(self, method: str = "mean") -> pd.Series:
        """Return each row's distance from the frontier, in the units of the outcome.

        Parameters
        ----------
        method : {"mean", "mode"}
            Which summary of inefficiency given the residual; the paper uses the mode.

        Returns
        -------
        Series
        """
        check_choice("method", method, ("mean", "mode"))
        law = self._need_inefficiency("inefficiency").conditional
        return self._by_row(
            law.mean() if method == "mean" else law.mode(), "inefficiency"
        )

    def efficiency(self, scale: str = "log") -> pd.Series:
        """Return each row's efficiency, at most one.

        Parameters
        ----------
        scale : {"log", "level"}
            For an outcome in logs, E[exp(-v)] given the residual. For one in levels,
            (f - v) / f, or f / (f + v) for cost, with v at its conditional mean.

        Returns
        -------
        Series
        """
        scores = self._need_inefficiency("efficiency")
        return self._by_row(scores.efficiency(scale, self.fittedvalues), "efficiency")

    def efficiency_frame(self, alpha: float = 0.05, scale: str = "log") -> pd.DataFrame:
        """Return inefficiency and efficiency, with intervals and ranks.

        The intervals are Horrace and Schmidt's, which take the parameters as known.
        Rank 1 is the most efficient row, or entity where its rows share one score.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.
        scale : {"log", "level"}
            As in `efficiency`.

        Returns
        -------
        DataFrame
        """
        scores = self._need_inefficiency("efficiency_frame")
        return scores.efficiency_frame(check_alpha(alpha), scale, self.fittedvalues)

    def random_effects(self) -> pd.Series:
        """Return the conditional mean of each row's random effect u."""
        return self._by_row(self._scores.random_effects(), "random_effect")

    def trimmed_report(self) -> pd.DataFrame:
        """Return the trimmed rows, most extreme first.

        Returns
        -------
        DataFrame
            The data's columns, then ``frontier``, ``residual``, ``side`` and the
            two-sided ``tail_probability``. A name that the data use gains ``_fit``.
        """
        return self._scores.trimmed_report(self.fittedvalues, self.resid)
