"""What a fit says about each row."""

from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.new_rows import NewRows, read_new_rows, refuse_rows_as
from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.inference.efficiency import Efficiency, choose_efficiency
from sfmastats.inference.parts import PARTS, part_keys
from sfmastats.inference.score_table import ScoreTable, draw_count
from sfmastats.inference.uncertainty.free_shape import warn_of_shape
from sfmastats.likelihood.law import ETA
from sfmastats.options import check_alpha, check_flag
from sfmastats.results.fit_state import FitState
from sfmastats.typing import Array


class ScoreMethods(FitState):
    """Inefficiency, efficiency and the trimmed rows."""

    @property
    def _cut_rows(self) -> Array | None:
        return None if self._estimates.cut_rows is None else self._scores.trimmed

    def _new_rows(self, new: Any, se: Any) -> NewRows:
        specification, sources = self.model.specification, self.inputs.option_sources
        if self.inputs.matrices:
            return read_new_rows(specification, new, se, sources, self._cut_rows)
        digest = self._digest
        if not sources:  # an old file does not say where these came from
            had = {"se": digest.known, "entity": digest.entities}
            sources = dict.fromkeys(option for option in had if had[option])
        rows = read_new_rows(specification, new, se, sources)
        entities = rows.specification.entities if rows.complete.any() else None
        if entities and entities.sizes.max() < digest.rows / digest.entities / 2:
            warn(
                "remove_data() took away the entities' fitted rows, so each is scored "
                "on its few new rows alone. Give its earlier rows in new too.",
                InferenceWarning,
            )
        if self._estimates.cut_rows is not None:
            warn(
                "remove_data() took away which rows were trimmed, so every new row "
                "bears on its entity's scores. Leave any outliers out of new.",
                InferenceWarning,
            )
        return rows

    def _table(self, method: str, new: Any, se: Any, part: str) -> ScoreTable:
        specification, point = self.model.specification, self._estimates.point
        if ETA not in specification.names:
            raise InputError(
                f"{method} has no meaning with inefficiency=None. For how far each "
                "study lies from the mean, see random_effects()."
            )
        check_choice("part", part, PARTS)
        if new is not None:
            rows = self._new_rows(new, se)
        elif se is not None:
            raise InputError("se belongs to new rows here. Give new too, or drop it.")
        else:
            index = self.inputs.with_rows().index
            rows = NewRows(
                specification, index, np.ones(len(index), bool), self._cut_rows
            )
        if rows.complete.any():
            part_keys(rows.specification, part)
        has_rows = bool(self.inputs.matrices)
        floor = specification.problem.floor if has_rows else 1e-20 * self._digest.eta
        return ScoreTable(*rows, point, floor, part)

    def _ratio(self, scale: str | None) -> Efficiency:
        specification = self.model.specification
        cost = specification.settings.cost
        return choose_efficiency(specification.outcome_scale, scale, cost)

    def inefficiency(
        self,
        method: str = "mean",
        new: Any = None,
        *,
        part: str = "overall",
        se: Any = None,
    ) -> pd.Series:
        """Return each row's distance from the frontier, in the left side's units.

        Parameters
        ----------
        method : {"mean", "mode"}
            Which summary of inefficiency given the residual; the paper uses the mode.
        new : DataFrame, dict or tuple, optional
            Rows to score against this frontier, which they don't move: the outcome,
            the inputs, and any `se`, determinants, entity and time, under the fit's
            names; or ``(endog, exog)``. A missing value gives NaN. In a panel, an
            entity's fitted rows count too, but for those whose time is given anew.
        part : {"overall", "transient", "persistent"}
            Which inefficiency, in a panel that tells them apart.
        se : str, float or array_like, optional
            The standard errors of `new`, if they are not found as the fit's were.

        Returns
        -------
        Series
        """
        refuse_rows_as("method", method)
        check_choice("method", method, ("mean", "mode"))
        return self._table("inefficiency", new, se, part).inefficiency(method)

    def efficiency(
        self,
        scale: str | None = None,
        new: Any = None,
        *,
        part: str = "overall",
        se: Any = None,
    ) -> pd.Series:
        """Return each row's efficiency, at most one.

        It is the expected ratio of the noise-free outcome to the frontier, in the
        outcome's own units, and the inverse ratio for cost. For a natural log that is
        E[exp(-v)] given the residual. In levels it is (f - v) / f, or f / (f + v) for
        cost, with v at its conditional mean.

        Parameters
        ----------
        scale : {"log", "level", "logit", "log10", "log2"}, optional
            What the left side holds; by default the model's `outcome_scale`. If that
            is unknown, it is taken for a natural log, with a warning.
        new, part, se
            As in `inefficiency`.

        Returns
        -------
        Series
        """
        refuse_rows_as("scale", scale)
        return self._table("efficiency", new, se, part).efficiency(self._ratio(scale))

    def efficiency_frame(
        self,
        alpha: float = 0.05,
        scale: str | None = None,
        new: Any = None,
        *,
        estimation_error: bool = False,
        part: str = "overall",
        se: Any = None,
    ) -> pd.DataFrame:
        """Return inefficiency and efficiency, with intervals and ranks.

        Rank 1 is the most efficient row, or entity where its rows share one score.
        With `new`, the ranks are among those rows. Each counts once, whatever its
        weight, unless that is zero.

        Parameters
        ----------
        alpha : float
            One less the intervals' level.
        scale : str, optional
            As in `efficiency`.
        new, part, se
            As in `inefficiency`.
        estimation_error : bool
            By default the intervals are Horrace and Schmidt's, which take the
            parameters as known. If True they allow for the parameters' uncertainty,
            as `cov_type` measures it, and ``rank_lower`` and ``rank_upper`` bound the
            true rank. These are simulated, with a fixed seed.

        Returns
        -------
        DataFrame
        """
        refuse_rows_as("alpha", alpha)
        table, points = self._table("efficiency_frame", new, se, part), None
        alpha, ratio = check_alpha(alpha), self._ratio(scale)
        if check_flag("estimation_error", estimation_error):
            points = self._uncertainty.points(draw_count(table.complete.sum(), alpha))
            table.warn_if_certain(points)
        elif self.model.specification.settings.law.own:
            warn_of_shape(self._covariance)
        return table.frame(ratio, alpha, points)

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
