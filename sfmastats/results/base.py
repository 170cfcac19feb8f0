"""What the results of every model have in common."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import OUTCOME, Inputs
from sfmastats.options import check_flag
from sfmastats.storage import saving
from sfmastats.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from sfmastats.plots.frontier import Decoration


class FrontierResults(saving.Saveable):
    """Rows, plots and saving. A subclass gives `predict` and its saved state."""

    model: Any

    @property
    def inputs(self) -> Inputs:
        """The complete rows and their designs."""
        return self.model.inputs

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.inputs.with_rows().index, name=name)

    def predict(self, exog: Any = None) -> pd.Series:
        """Return the frontier at new data, or by default at the rows."""
        raise NotImplementedError

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The frontier at each row."""
        return self.predict()

    @cached_property
    def resid(self) -> pd.Series:
        """The outcome less the frontier."""
        outcome = self.inputs.with_rows().matrices[OUTCOME][:, 0]
        return self._by_row(outcome - self.fittedvalues.to_numpy(), "resid")

    def _moved(self, outcome: Array, rows: pd.DataFrame) -> Array:
        """Return the outcome as it would be at other inputs, with the same gap."""
        return outcome + self.predict(rows).to_numpy() - self.fittedvalues.to_numpy()

    def _decoration(self, alpha: float | None) -> "Decoration":
        from sfmastats.plots.frontier import Decoration

        return Decoration()

    def plot_frontier(
        self,
        x: str | None = None,
        ax: "Axes | None" = None,
        *,
        alpha: float | None = 0.05,
        original_scale: bool = True,
        label: Any = None,
        highlight: Any = None,
        simultaneous: bool = False,
    ) -> "Figure":
        """Draw the frontier over the data.

        With several inputs, the others are held at their medians and the points are
        moved to match. A category with up to ten groups gets a curve for each. Where
        no kept row supports a curve it is dotted, and does not set the axes.

        Parameters
        ----------
        x : str, optional
            The variable on the horizontal axis; by default the first spline's.
        ax : Axes, optional
            Where to draw.
        alpha : float or None
            One less the level of the band, in models that have one; None for no band.
        original_scale : bool
            Whether to show the outcome in its own units, undoing a log or a logit.
        label : str or array_like, optional
            The names of the rows, or their column; by default a panel's entities, or
            else the index. Without `highlight`, five rows are named.
        highlight : int or list, optional
            Name this many of the rows that are furthest from the frontier, or ring
            the rows with these labels. A label is written once, at its furthest row.
        simultaneous : bool
            Whether the band holds along the whole curve at once.

        Returns
        -------
        Figure
        """
        from sfmastats.plots.frontier import plot_frontier

        own_units = check_flag("original_scale", original_scale)
        decoration = self._decoration(alpha)
        if check_flag("simultaneous", simultaneous) and decoration.alpha is None:
            raise InputError(
                "simultaneous=True needs a band. DEA and StoNED have none, and "
                "alpha=None turns it off."
            )
        return plot_frontier(
            self, x, ax, decoration, own_units, label, highlight, bool(simultaneous)
        )

    def plot_surface(
        self,
        x: str | None = None,
        z: str | None = None,
        ax: "Axes | None" = None,
        *,
        at: dict[str, Any] | None = None,
        original_scale: bool = True,
    ) -> "Figure":
        """Draw contours of the frontier in two inputs, over the data.

        The plot is blank where no kept row is near. An input whose rows crowd at its
        low end is drawn on logs.

        Parameters
        ----------
        x, z : str, optional
            The variables on the horizontal and the vertical axis; by default those of
            a ``te_shape`` term, or else the first two.
        ax : Axes, optional
            Where to draw.
        at : dict, optional
            Values for the other variables; by default their medians, and the most
            common level of a category.
        original_scale : bool
            Whether to show the outcome in its own units, undoing a log or a logit.

        Returns
        -------
        Figure
        """
        from sfmastats.plots.surface import plot_surface

        own_units = check_flag("original_scale", original_scale)
        return plot_surface(self, x, z, ax, self._decoration(None), own_units, at)

    def remove_data(self) -> None:
        """Forget the rows, and keep what prediction and the summary need.

        Other results of the same model keep theirs.
        """
        state = self._state()
        state["model"] = self.model._without_rows()
        self.__dict__ = vars(self._from_state(**state))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the fit, for ``sfmastats.load`` or ``statsmodels.api.load``.

        Parameters
        ----------
        fname : str, path or file
            Where to write. A file at that path is replaced only once all is written.
        remove_data : bool
            Leave the rows out of the file. These results keep them.
        """
        saved = self
        if check_flag("remove_data", remove_data):
            saved = copy.copy(self)
            saved.remove_data()
        saving.save(saved, fname)

    def __copy__(self) -> Any:
        return self._from_state(**self._state())

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Open a saved fit, as `sfmastats.load` does."""
        return saving.load(fname)
