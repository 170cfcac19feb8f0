"""The growth of productivity between an entity's rows, and its sources.

The split is Orea's (2002): each source is averaged over the two rows, which is exact
for a translog frontier. Everything is a change in natural logs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.estimation.outcome_scale import OutcomeScale, with_divisors
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.formula.data.clock import count_periods
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.design import Design
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.efficiency import TINY, Efficiency
from sfmastats.inference.questions.quantities import (
    Quantities,
    check_names,
    choose_quantities,
)
from sfmastats.typing import Array

_FLAT = 1e-9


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
        return count_periods(time)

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

    @cached_property
    def _left(self) -> OutcomeScale:
        """The model's scale, or the one that `ratio` puts in its place."""
        own, kind, rate = (
            self.specification.outcome_scale,
            self.ratio.kind,
            self.ratio.rate,
        )
        if (own.kind, own.rate, own.shift) == (kind, rate, 0):
            return own
        return with_divisors(
            OutcomeScale(kind, own.name, rate), self.specification.inputs
        )

    def _trend(self, given: Any, quantities: Quantities) -> list[str]:
        """Return the variables that move with time alone and stand for technology."""
        table, roles = self._table, self.specification.inputs.roles
        if given is not None:
            return check_names("trend", given, list(table)) if np.size(given) else []
        named = {*roles.inputs, *map(quantities.column, quantities.summed)}
        is_shared = table.groupby(self._periods).nunique().max() == 1
        # A price that all entities share is no technology.
        return [
            name
            for name in table.columns[table.nunique() > 1]
            if name in roles.time or (is_shared[name] and name not in named)
        ]

    def _logs(self, x: Array, index: pd.Index) -> Array:
        """Return the log of the frontier, in the outcome's units."""
        left = x @ self.coefficients
        if self.ratio.kind == "log":
            return self.ratio.rate * left
        if self.ratio.kind == "logit":
            return special.log_expit(left)
        self.ratio.check(left, index)
        return np.log(left)

    def _log_frontier(self, rows: Array, trend: list[str], dated: Array) -> Array:
        """Return the log frontier at some rows' inputs and other rows' dates."""
        table = self._table.iloc[rows].reset_index(drop=True)
        for name in trend:
            table[name] = self._table[name].array.take(dated)
        index = self.specification.inputs.index[rows]
        return self._logs(self._design.on_new(table)[0], index)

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

    def _quantities(
        self, inputs: Any, outputs: Any, trend: Any, in_logs: bool
    ) -> Quantities:
        """Return the variables that measure the scale."""
        if self.ratio.cost and inputs is not None:
            raise InputError("A cost frontier's scale is in its outputs. Use outputs=.")
        named = [inputs, outputs]
        if in_logs:
            if inputs is None and outputs is None:
                raise InputError(
                    "in_logs describes the columns that inputs or outputs names."
                )
            named = [
                None if n is None else [f"np.exp({c})" for c in np.atleast_1d(n)]
                for n in named
            ]
        found = choose_quantities(self.specification, named[0], named[1], self._left)
        if inputs is None and outputs is None and trend is not None:
            others = [n for n in found.summed if n not in np.atleast_1d(trend)]
            return replace(found, summed=others)
        return found

    def _growth(self, quantities: Quantities) -> Array:
        """Return the change in each quantity's log; NaN where it starts or stops."""
        inputs, (before, after) = self.specification.inputs, self._pairs
        growth = []
        for name in quantities.summed:
            values = inputs.columns[quantities.column(name)].to_numpy(float)
            if quantities.column(name) != name:
                growth.append(values[after] - values[before])
                continue
            if (values < 0).any():
                raise InputError(
                    f"Growth is a change in logs, but {name} is negative in "
                    f"{name_rows(inputs.index, values < 0)}. If it is a log already, "
                    "give in_logs=True; else name the right variables."
                )
            logs = np.log(np.where(values > 0, values, np.nan))
            is_same = values[after] == values[before]
            growth.append(np.where(is_same, 0, logs[after] - logs[before]))
            if (unknown := np.isnan(growth[-1])).any():
                warn(
                    f"{name} moves to or from zero in "
                    f"{name_rows(inputs.index[after], unknown)}, which is no change in "
                    "logs. There, scale and total are NaN.",
                    InferenceWarning,
                )
        return np.column_stack(growth)

    def _scale(self, quantities: Quantities) -> Array:
        inputs, (before, after) = self.specification.inputs, self._pairs
        names, growth = quantities.summed, self._growth(quantities)
        frontier = inputs.matrices[PREDICTORS] @ self.coefficients
        rates = {n: quantities.rate(n, inputs.columns, inputs.index) for n in names}
        each = np.column_stack(
            [
                quantities.elasticity(n, frontier, r @ self.coefficients)
                for n, r in rates.items()
            ]
        )
        total = each.sum(axis=1, keepdims=True)
        shares = np.full_like(each, 1 / len(names))  # for where the frontier is flat
        np.divide(each, total, shares, where=np.abs(total) > _FLAT)
        weights = shares * (1 - total if self.ratio.cost else total - 1)
        return ((weights[before] + weights[after]) / 2 * growth).sum(axis=1)

    def table(
        self, inefficiency: Array, inputs: Any, outputs: Any, trend: Any, in_logs: bool
    ) -> pd.DataFrame:
        """Return the three sources and their sum; see ``productivity_change``."""
        quantities = self._quantities(inputs, outputs, trend, in_logs)
        names, trend = quantities.summed, self._trend(trend, quantities)
        if both := [name for name in map(quantities.column, names) if name in trend]:
            raise InputError(
                f"{both} would count twice, as the trend and in the scale."
            )
        after = self._pairs[1]
        columns = {
            "technical": self._technical(trend),
            "efficiency": self._efficiency(inefficiency),
            "scale": self._scale(quantities) if names else np.nan,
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
        table["total"] = table.sum(axis=1, skipna=not names)
        table.attrs = {
            "outputs" if self.ratio.cost else "inputs": names,
            "trend": trend,
        }
        return table
