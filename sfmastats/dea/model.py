"""Data envelopment analysis."""

import re
from typing import Any

import pandas as pd

from sfmastats.dea.checks import sides_above_zero
from sfmastats.dea.results import DEAResults
from sfmastats.dea.scoring import ORIENTATIONS, solve_dea, technology
from sfmastats.estimation.entities import group_rows
from sfmastats.exceptions import DataWarning, InputError, check_choice, warn
from sfmastats.formula.arrays import read_arrays
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.data.source import caller_names
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs, read_formula
from sfmastats.models.nonparametric import NonparametricModel
from sfmastats.options import OptionError, reject_unknown
from sfmastats.typing import Array

# A call that takes logs, in a term that does not undo them.
_IN_LOGS = re.compile(r"(?!(\w+\.)?exp\().*\b(log(2|10|1p|it)?|ln|translog)\(")


class DEA(NonparametricModel):
    """Data envelopment analysis: the tightest frontier that no row lies beyond.

    There is no noise in this model, so every gap to the frontier is inefficiency.

    Parameters
    ----------
    endog : array_like
        The outputs, one column each. None may be negative.
    exog : array_like
        The inputs, one column each, without a constant. None may be negative.
    rts : {"vrs", "crs", "nirs", "ndrs", "fdh"}
        Variable, constant, non-increasing or non-decreasing returns to scale, or the
        free disposal hull, which compares a row with single rows and not with their
        mixtures. "drs" is another name for "nirs", and "irs" for "ndrs".
    orientation : {"output", "input"}
        Whether a row reaches the frontier by making more, or by using less.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    entity, time : array_like, optional
        Labels for each row of a panel, which ``productivity_change`` needs. All else
        is still judged against the one frontier of all rows.

    Examples
    --------
    >>> from sfmastats import DEA
    >>> DEA([1, 2, 4], [1, 2, 3]).fit().efficiency().tolist()
    [1.0, 0.8, 1.0]
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        rts: str = "vrs",
        orientation: str = "output",
        missing: str = "drop",
        entity: Any = None,
        time: Any = None,
        **unknown: Any,
    ) -> None:
        reject_unknown(unknown, DEA.__init__)
        labels = {"entity": entity, "time": time}
        inputs = read_arrays({OUTCOME: endog, PREDICTORS: exog}, missing, None, labels)
        self._attach(inputs, rts=rts, orientation=orientation)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        rts: str = "vrs",
        orientation: str = "output",
        missing: str = "drop",
        eval_env: Any = 0,
        entity: Any = None,
        time: Any = None,
        **unknown: Any,
    ) -> "DEA":
        """Make the model from a formula.

        Parameters
        ----------
        formula : str
            Outputs and inputs, as in ``"y1 + y2 ~ x1 + x2"``. The intercept is not
            an input.
        data : DataFrame or dict
            The data.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        rts, orientation, missing : str
            See `DEA`.
        eval_env : int or dict
            How many frames above the caller its names are found, or the names.
        entity, time : str or array_like, optional
            As in `DEA`, or the names of columns or of levels of the index.

        Returns
        -------
        DEA
        """
        reject_unknown(unknown, cls.from_formula)
        caller, labels = caller_names(eval_env), {"entity": entity, "time": time}
        inputs = read_formula(
            {PREDICTORS: formula}, data, caller, subset, missing, None, labels
        )
        model = cls._from_state(inputs=inputs, rts=rts, orientation=orientation)
        model._warn_if_in_logs()
        return model

    def _updated(self, inputs: Inputs, options: dict[str, Any]) -> "DEA":
        model = self._from_state(**{**self._state(), **options, "inputs": inputs})
        if model.formula != self.formula:
            model._warn_if_in_logs()
        return model

    def _warn_if_in_logs(self) -> None:
        factors = (f for design in self.inputs.designs.values() for f in design.factors)
        if logged := [f.name for f in factors if _IN_LOGS.match(f.name)]:
            warn(
                f"DEA takes quantities, and the formula has logs: {', '.join(logged)}. "
                "Its scores are then ratios of logs, which change with the units and "
                "are not shares of an input or output. Write the variables without "
                "the log.",
                DataWarning,
            )

    def _attach(self, inputs: Inputs, **options: Any) -> None:
        self.inputs = inputs
        self.rts, self.orientation = technology(options["rts"]), options["orientation"]
        check_choice("orientation", self.orientation, ORIENTATIONS)
        self._check_terms()
        if not all(block.factors for block in inputs.designs[OUTCOME].blocks):
            raise InputError("The left side takes outputs, and no intercept.")
        for name in (name for name in self.exog_names if name in self.endog_names):
            raise InputError(f"{name} is both an input and an output. Drop one.")
        if not inputs.matrices:
            return
        if inputs.labels:
            if len(inputs.labels) == 1:
                raise InputError("DEA takes entity and time together. Give both.")
            entity, time = inputs.labels["entity"], inputs.labels["time"]
            group_rows(entity, time, inputs.index, to_fit=False)  # refuses repeats
        # Several outputs for one unit of a single input is a model in its own right.
        if len(self.exog_names) > 1 or len(self.endog_names) == 1:
            self._check_inputs_vary()
        self._check_points(self.exog, self.endog, inputs.index, self.rts)

    def _state(self) -> dict[str, Any]:
        return {"inputs": self.inputs, "rts": self.rts, "orientation": self.orientation}

    @property
    def endog_names(self) -> list[str]:
        """The names of the outputs."""
        return list(self.inputs.designs[OUTCOME].names)

    @property
    def endog(self) -> Array:
        """The outputs of the complete rows, one column each."""
        return self._outcomes

    def _check_signs(self, side: str, values: Array, index: pd.Index) -> None:
        names = self.exog_names if side == "inputs" else self.endog_names
        for name, column in zip(names, values.T, strict=True):
            if column.min(initial=0) < 0:
                cure = "Use it without the log" if "log" in name else "Correct them"
                raise InputError(
                    f"DEA can't take negative {side}, and {name} is negative in "
                    f"{name_rows(index, column < 0)}. {cure}, or leave those rows out."
                )

    def _check_points(self, x: Array, y: Array, index: pd.Index, rts: str) -> None:
        """Raise, by column and label, for rows that have no score."""
        sides = {"inputs": (x, self.exog_names), "outputs": (y, self.endog_names)}
        for side, (values, _) in sides.items():
            self._check_signs(side, values, index)
        for side in sides_above_zero(rts, self.orientation):
            values, names = sides[side]
            if not values.all() and (idle := values.max(axis=1) == 0).any():
                raise InputError(
                    f"The {side} ({', '.join(names)}) are all zero in "
                    f"{name_rows(index, idle)}, which DEA can't score with rts={rts!r} "
                    f"and orientation={self.orientation!r}. Leave those rows out."
                )

    def fit(self, **unknown: Any) -> DEAResults:
        """Score each row against the frontier of all rows.

        Returns
        -------
        DEAResults
        """
        for name in unknown:
            raise OptionError(
                f"{name!r} is not an option here: DEA's fit has none. The model takes "
                "rts and orientation; for trimming and standard errors, use SFMA."
            )
        solution = solve_dea(self.exog, self.endog, self.rts, self.orientation)
        return DEAResults(self, solution)
