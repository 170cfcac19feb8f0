"""The tables and figures of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sfmastats.likelihood.law import ETA
from sfmastats.results.check import CheckMethods
from sfmastats.results.frontier_methods import FrontierMethods
from sfmastats.results.instrument_methods import InstrumentMethods
from sfmastats.results.score_methods import ScoreMethods
from sfmastats.tables.fit_summary import sfma_report
from sfmastats.tables.summary import Summary, Summary2

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from sfmastats.plots.frontier import Decoration


class OutputMethods(FrontierMethods, ScoreMethods, CheckMethods, InstrumentMethods):
    """Summaries and plots."""

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        check: bool = True,
    ) -> Summary:
        """Summarise the fit, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the names of the outcome and of the parameters, and the title.
        alpha : float
            One less the level of the intervals.
        check : bool
            Whether to run `check`, and show its three worst findings with their cures.

        Returns
        -------
        Summary
        """
        report = sfma_report(self, yname, xname, title, alpha)
        report = self._with_first_stages(report, alpha)
        return report.after(self._findings_if(check)).summary()

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
        check: bool = True,
    ) -> Summary2:
        """Summarise the fit as `summary` does, with `tables` that are DataFrames."""
        report = sfma_report(self, yname, xname, title, alpha)
        report = self._with_first_stages(report, alpha)
        return report.after(self._findings_if(check)).summary2(float_format)

    def _decoration(self, alpha: float | None) -> "Decoration":
        from sfmastats.plots.frontier import Decoration

        se = self.model.specification.se
        curve = "Frontier" if ETA in self.model.specification.names else "Mean"
        return Decoration(self._scores.trimmed, se, self.get_prediction, alpha, curve)

    def plot_efficiency(
        self,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        scale: str | None = None,
        label: Any = None,
        highlight: Any = None,
        new: Any = None,
        estimation_error: bool = False,
        part: str = "overall",
    ) -> "Figure":
        """Draw the ranked efficiencies with their intervals.

        A panel shows each entity once, in its last period. Up to 60 points have their
        names on the axis.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        alpha, scale, estimation_error, part
            As in `efficiency_frame`.
        label : str or array_like, optional
            The names of the rows, or their column; by default a panel's entities, or
            else the index. Among more than 60 points, the five lowest are named.
        highlight : int or list, optional
            Name this many of the least efficient points, or those with these labels.
        new : DataFrame, optional
            Draw these rows in place of the fitted ones, such as those of one year.

        Returns
        -------
        Figure
        """
        from sfmastats.plots.scores import fitted_points, new_points, plot_efficiency

        frame = self.efficiency_frame(
            alpha, scale, new, estimation_error=estimation_error, part=part
        )
        if new is None:
            units = self.model.specification.unit_name.capitalize()
            frame = fitted_points(frame, self._scores, label)
        else:
            units, frame = "Rows", new_points(frame, new, label)
        wants_names, units = (
            label is not None,
            label if isinstance(label, str) else units,
        )
        return plot_efficiency(frame, units, alpha, ax, wants_names, highlight, part)

    def plot_diagnostics(self) -> "Figure":
        """Draw the residuals against the fitted law, in three panels."""
        from sfmastats.plots.scores import plot_diagnostics

        return plot_diagnostics(self._scores, self.fittedvalues.to_numpy())
