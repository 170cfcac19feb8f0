"""The methods of DEA's results that measure efficiency in other ways."""

from typing import Any

import numpy as np
import pandas as pd

from sfmastats.dea import measures
from sfmastats.dea.other_columns import read_column, read_prices
from sfmastats.dea.productivity import malmquist
from sfmastats.dea.scoring import ORIENTATIONS, DEASolution
from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.data.columns import name_rows
from sfmastats.results.nonparametric import NonparametricResults
from sfmastats.typing import Array


class MeasureMethods(NonparametricResults):
    """Prices, directions, slacks and growth, on the model's returns to scale."""

    _solution: DEASolution

    def _refuse(self, rows: Any, problem: str, cure: str = "") -> None:
        if rows.any():
            where = name_rows(self.inputs.index, rows)
            raise InputError(f"{problem} in {where}. Leave those rows out{cure}.")

    def economic_efficiency(self, prices: Any) -> pd.DataFrame:
        """Return cost efficiency, or under the output orientation revenue efficiency.

        Parameters
        ----------
        prices : list, dict or DataFrame
            For each input, or under the output orientation for each output: a column's
            name, one number, or a value for each row. A list is in the formula's order,
            and a dict is by the quantities' names. Each row has its own prices.

        Returns
        -------
        DataFrame
            ``overall`` is the least cost over the actual, or the actual revenue over
            the most. ``technical`` is the radial score, and ``allocative`` the rest:
            their product is ``overall``.
        """
        inputs, model, fit = self.inputs.with_rows(), self.model, self._solution
        names = model.exog_names if fit.orientation == "input" else model.endog_names
        known = read_prices(inputs, prices, names, fit.orientation)
        overall = measures.economic_efficiency(fit, known)
        parts = {"technical": fit.efficiency, "allocative": overall / fit.efficiency}
        return pd.DataFrame({**parts, "overall": overall}, inputs.index)

    def super_efficiency(self) -> pd.Series:
        """Return each row's radial score against the others (Andersen and Petersen).

        Returns
        -------
        Series
            Above 1 is beyond the others' frontier, in either orientation. NaN is
            infeasible: no radial move brings the row to their technology.
        """
        self.inputs.with_rows()
        scores = measures.super_efficiency(self._solution)
        return self._by_row(scores, "super_efficiency")

    def directional_distance(
        self, direction: str = "both", undesirable: Any = None
    ) -> pd.Series:
        """Return how many steps each row can take in a direction. Zero is efficient.

        Parameters
        ----------
        direction : {"both", "outputs", "inputs", "mean"}
            One step is the row's own inputs and outputs, or one side of them, so that
            0.1 means 10% less and 10% more. For "mean" it is the columns' means.
        undesirable : str or list of str, optional
            Outputs such as pollution: some of the formula's, or other columns of the
            data. They shrink as the others grow, and stay put under "inputs". They are
            weakly disposable, in Kuosmanen's (2005) form: cutting them costs output.

        Returns
        -------
        Series
        """
        check_choice("direction", direction, ("both", "outputs", "inputs", "mean"))
        x, (y, bad) = self.model.exog, self._good_and_bad(undesirable)
        moved = {"inputs": [x], "outputs": [y, bad]}.get(direction, [x, y, bad])
        if direction != "mean":
            problem = f"With direction={direction!r}, all that would move is zero"
            self._refuse(~np.hstack(moved).any(axis=1), problem, ', or use "mean"')
        distance = measures.directional_distance(x, y, bad, self.model.rts, direction)
        return self._by_row(distance, "directional_distance")

    def _good_and_bad(self, undesirable: Any) -> tuple[Array, Array]:
        y, outputs = self.model.endog, self.model.endog_names
        listed = [] if undesirable is None else undesirable
        listed = [listed] if isinstance(listed, str) else listed
        if not (np.iterable(listed) and all(isinstance(n, str) for n in listed)):
            raise InputError("undesirable takes a column's name, or a list of names.")
        names = list(dict.fromkeys(listed))
        if names and self.model.rts == "fdh":
            raise InputError(
                "Weak disposability scales rows down, which the free disposal hull "
                'does not do. Fit with rts="vrs".'
            )
        if set(names) >= set(outputs):
            raise InputError("undesirable names every output. One must be desirable.")
        bad = np.empty((len(y), len(names)))
        for name, column in zip(names, bad.T, strict=True):
            if name in self.model.exog_names:
                raise InputError(
                    f"{name} is an input, so it can't be an undesirable output too. "
                    "Move it to the left of the formula."
                )
            is_output = name in outputs
            column[:] = (
                y[:, outputs.index(name)]
                if is_output
                else read_column(self.inputs, name, name)
            )
            self._refuse(column < 0, f"The undesirable output {name} is negative")
        return y[:, [name not in names for name in outputs]], bad

    def slacks_based_efficiency(self, orientation: str | None = None) -> pd.Series:
        """Return Tone's (2001) measure, which is 1 only for a row with no slack.

        It is one less the mean share of each input that can be saved, over one plus
        the mean share of each output that can be added. A zero input saves nothing.

        Parameters
        ----------
        orientation : {None, "input", "output"}
            Count the slacks of one side only. The model's orientation plays no part.

        Returns
        -------
        Series
        """
        check_choice("orientation", orientation, (None, *ORIENTATIONS))
        x, y = self.model.exog, self.model.endog
        if orientation != "input":
            problem = "Slacks count as shares of each output, and an output is zero"
            self._refuse(~y.all(axis=1), problem, ', or use orientation="input"')
        if orientation != "output":
            self._refuse(~x.any(axis=1), "There is no input to save")
        scores = measures.slacks_based_efficiency(self._solution, orientation)
        return self._by_row(scores, "slacks_based_efficiency")

    def productivity_change(self) -> pd.DataFrame:
        """Return the Malmquist index between adjacent periods, and its parts.

        The model needs `entity` and `time`. Each period's frontier is of all its rows.
        As in Färe et al. (1994), the index and the frontier's shift are under constant
        returns whatever the model's, since only then do they measure productivity.

        Returns
        -------
        DataFrame
            For each row after its entity's first, changes in natural logs, so that 0.02
            is 2% more productive: ``technical``, the frontier's shift; ``efficiency``,
            the change in the score under variable returns (or the model's "nirs" or
            "ndrs"); ``scale``, that in scale efficiency; and ``total``, their sum.
            A row that follows a gap is NaN, and an infeasible program leaves
            ``technical`` and ``total`` NaN. A warning counts them, and so does
            ``attrs``, under "gaps" and "infeasible".
        """
        inputs, model = self.inputs.with_rows(), self.model
        if not {"entity", "time"} <= inputs.labels.keys():
            raise InputError(
                "productivity_change follows entities through time. Give DEA both "
                "entity= and time=."
            )
        if model.rts == "fdh":
            raise InputError(
                'The Malmquist index is between convex frontiers. Fit with rts="vrs".'
            )
        model._check_points(model.exog, model.endog, inputs.index, "crs")
        return malmquist(self._solution, inputs)
