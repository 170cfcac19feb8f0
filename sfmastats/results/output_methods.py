"""The tables and figures of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from sfmastats.likelihood.law import ETA
from sfmastats.results.frontier_methods import FrontierMethods
from sfmastats.results.score_methods import ScoreMethods
from sfmastats.tables.fit_summary import sfma_report
from sfmastats.tables.summary import Summary, Summary2

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from sfmastats.plots.frontier import Decoration


class OutputMethods(FrontierMethods, ScoreMethods):
    """Summaries and plots."""

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the names of the outcome and of the parameters, and the title.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        Summary
        """
        return sfma_report(self, yname, xname, title, alpha).summary()

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """Summarise the fit as `summary` does, with `tables` that are DataFrames."""
        return sfma_report(self, yname, xname, title, alpha).summary2(float_format)

    def _decoration(self, alpha: float | None) -> "Decoration":
        from sfmastats.plots.frontier import Decoration

        se = self.inputs.with_rows().numbers.get("se")
        curve = "Frontier" if ETA in self.model.specification.names else "Mean"
        return Decoration(self._scores.trimmed, se, self.get_prediction, alpha, curve)

    def plot_efficiency(
        self, ax: "Axes | None" = None, *, alpha: float = 0.05, scale: str = "log"
    ) -> "Figure":
        """Draw the ranked efficiencies with their intervals; see `efficiency_frame`.

        A panel shows each entity once, in its last period.
        """
        from sfmastats.plots.scores import plot_efficiency

        frame = self.efficiency_frame(alpha, scale)
        return plot_efficiency(frame, self._scores, alpha, ax)

    def plot_diagnostics(self) -> "Figure":
        """Draw the residuals against the fitted law, in three panels."""
        from sfmastats.plots.scores import plot_diagnostics

        return plot_diagnostics(self._scores, self.fittedvalues.to_numpy())
