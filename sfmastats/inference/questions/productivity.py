"""The growth of productivity between an entity's rows, and its sources.

The split is Orea's (2002): each source is averaged over the two rows, which is exact
for a translog frontier. Everything is a change in natural logs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.estimation.periods import Clock
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, suggestion, warn
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.efficiency import TINY, Efficiency
from sfmastats.inference.questions.elasticities import default_inputs
from sfmastats.typing import Array

_FLAT = 1e-9


def _as_names(option: str, given: Any, valid: Sequence[str]) -> list[str]:
    """Return one name or several as a list, if the frontier uses them all."""
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    for name in names:
        if not isinstance(name, str) or name not in valid:
            raise InputError(
                f"{option} names {name!r}, which is not a variable of the frontier; "
                f"those are {list(valid)}.{suggestion(name, valid)}"
            )
    return list(dict.fromkeys(names))


@dataclass(frozen=True)
class Productivity:
    """A fitted panel's pairs of successive rows.

    Attributes
    ----------
    specification : Specification
        The model.
    coefficients : ndarray
        Those of its frontier.
    ratio : Efficiency
        What the left side is taken to hold.
    """

    specification: Specification
    coefficients: Array
    ratio: Efficiency

    @cached_property
    def _periods(self) -> Array:
        """Each row's time, as a number."""
        entities, inputs = self.specification.entities, self.specification.inputs
        assert entities is not None
        if "time" not in inputs.labels:
            warn(
                "The model has no time, so each entity's rows are taken in the order "
                "of the data. Give PanelSFMA time= to be sure of it.",
                InferenceWarning,
            )
            return pd.Series(entities.of_row).groupby(entities.of_row).cumcount().values
        time = inputs.labels["time"]
        if isinstance(time.dtype, pd.CategoricalDtype) and time.cat.ordered:
            return time.cat.codes.to_numpy()
        return Clock.of(time).count(time)

    @property
    def _design(self) -> Design:
        return self.specification.inputs.designs[PREDICTORS]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """Each row that has an earlier one in its entity, after that earlier row."""
        assert self.specification.entities is not None
        owners = self.specification.entities.of_row
        order = np.lexsort((self._periods, owners))
        follows = np.diff(owners[order]) == 0
        before, after = order[:-1][follows], order[1:][follows]
        return before[np.argsort(after)], np.sort(after)

    @cached_property
    def _table(self) -> pd.DataFrame:
        inputs = self.specification.inputs
        columns = {
            n: pd.Series(inputs.columns[n]).array for n in self._design.variables()
        }
        return pd.DataFrame(columns, pd.RangeIndex(len(inputs.index)))

    def _trend(self, given: Any, quantities: Sequence[str]) -> list[str]:
        """Return the variables that move with time alone and stand for technology."""
        table = self._table
        if given is not None:
            return _as_names("trend", given, list(table))
        counts, found = table.groupby(self._periods).nunique().max(), []
        for name in table.columns[(counts == 1) & (table.nunique() > 1)]:
            if name not in quantities or self._is_clock(table[name]):
                found.append(name)  # a price that all entities share is no technology
        return found

    def _is_clock(self, column: pd.Series) -> bool:
        """Whether a column counts the periods, or is the time itself."""
        clocks = [self._periods, np.unique(self._periods, return_inverse=True)[1]]
        return bool(
            np.corrcoef(column.to_numpy(float), clocks)[0, 1:].max() > 1 - 1e-12
        )

    def _logs(self, x: Array, index: pd.Index) -> tuple[Array, Array]:
        """Return the log of the frontier in the outcome's units, and its derivative."""
        left = x @ self.coefficients
        if self.ratio.kind == "log":
            return self.ratio.rate * left, np.full(len(left), self.ratio.rate)
        if self.ratio.kind == "logit":
            return special.log_expit(left), special.expit(-left)
        self.ratio.check(left, index)
        return np.log(left), 1 / left

    def _log_frontier(self, rows: Array, trend: list[str], dated: Array) -> Array:
        """Return the log frontier at some rows' inputs and other rows' dates."""
        table = self._table.iloc[rows].reset_index(drop=True)
        for name in trend:
            table[name] = self._table[name].array.take(dated)
        index = self.specification.inputs.index[rows]
        return self._logs(self._design.on_new(table)[0], index)[0]

    def _technical(self, trend: list[str]) -> Array:
        before, after = self._pairs
        if not trend or not len(after):
            return np.zeros(len(after))
        shift = sum(
            self._log_frontier(rows, trend, after)
            - self._log_frontier(rows, trend, before)
            for rows in self._pairs
        )
        return np.divide(shift, -2 if self.ratio.cost else 2)

    def _efficiency(self, inefficiency: Array) -> Array:
        inputs, (before, after) = self.specification.inputs, self._pairs
        if self.ratio.kind == "log":
            return self.ratio.rate * (inefficiency[before] - inefficiency[after])
        frontier = inputs.matrices[PREDICTORS] @ self.coefficients
        self.ratio.check(frontier, inputs.index)
        logs = np.log(np.maximum(self.ratio.at(inefficiency, frontier), TINY))
        return logs[after] - logs[before]

    def _quantities(self, inputs: Any, outputs: Any) -> list[str] | None:
        """Return the variables that were named to measure the scale, if any were."""
        if self.ratio.cost and inputs is not None:
            raise InputError("A cost frontier's scale is in its outputs. Use outputs=.")
        if not self.ratio.cost and outputs is not None:
            raise InputError("outputs is for a cost frontier. Here, use inputs=.")
        option, given = ("outputs", outputs) if self.ratio.cost else ("inputs", inputs)
        numeric = self._design.variables(numeric=True)
        return None if given is None else _as_names(option, given, numeric)

    def _scale(self, names: list[str], in_logs: bool) -> Array:
        inputs, (before, after) = self.specification.inputs, self._pairs
        values = self._table[names].to_numpy(float)
        if not in_logs and (bad := (values <= 0).any(axis=1)).any():
            raise InputError(
                f"Growth is a change in logs, but {names} are not all positive in "
                f"{name_rows(inputs.index, bad)}. If they are logs already, give "
                "in_logs=True; else name the right ones."
            )
        slopes = [
            self._design.derivative(inputs.columns, inputs.index, n) for n in names
        ]
        each = np.column_stack([slope @ self.coefficients for slope in slopes])
        each *= self._logs(inputs.matrices[PREDICTORS], inputs.index)[1][:, None]
        logs, each = (values, each) if in_logs else (np.log(values), each * values)
        total = each.sum(axis=1, keepdims=True)
        shares = np.full_like(each, 1 / len(names))  # for where the frontier is flat
        np.divide(each, total, shares, where=np.abs(total) > _FLAT)
        weights = shares * (1 - total if self.ratio.cost else total - 1)
        growth = logs[after] - logs[before]
        return ((weights[before] + weights[after]) / 2 * growth).sum(axis=1)

    def table(
        self, inefficiency: Array, inputs: Any, outputs: Any, trend: Any, in_logs: bool
    ) -> pd.DataFrame:
        """Return the three sources and their sum; see ``productivity_change``."""
        names, usual = self._quantities(inputs, outputs), default_inputs(self._design)
        if in_logs and names is None:
            raise InputError(
                "in_logs describes the columns that inputs or outputs names."
            )
        trend = self._trend(trend, [*usual, *(names or ())])
        if names is None and not self.ratio.cost:
            names = [name for name in usual if name not in trend]
        if both := [name for name in names or () if name in trend]:
            raise InputError(
                f"{both} would count twice, as the trend and in the scale."
            )
        after = self._pairs[1]
        columns = {
            "technical": self._technical(trend),
            "efficiency": self._efficiency(inefficiency),
            "scale": self._scale(names, in_logs) if names else np.nan,
        }
        if not names:
            option = "outputs" if self.ratio.cost else "inputs"
            warn(
                f"It is not known which variables are {option}, so scale is NaN and "
                f"total leaves it out. Name them with {option}=, and add in_logs=True "
                "for columns of logs.",
                InferenceWarning,
            )
        table = pd.DataFrame(columns, self.specification.inputs.index[after])
        return table.assign(total=table.sum(axis=1))
