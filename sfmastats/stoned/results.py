"""The results of StoNED."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.new_rows import read_matrices, refuse_rows_as
from sfmastats.exceptions import (
    BoundaryWarning,
    DataWarning,
    InputError,
    SkewWarning,
    check_choice,
    warn,
)
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.inputs import OUTCOME, PREDICTORS
from sfmastats.inference.efficiency import Efficiency, choose_efficiency, own_efficiency
from sfmastats.likelihood.law import Conditional
from sfmastats.likelihood.laws import LAWS
from sfmastats.results.nonparametric import NonparametricResults
from sfmastats.stoned.cnls import CNLSFit, predict_cnls
from sfmastats.stoned.decomposition import Decomposition, decompose
from sfmastats.tables.fit_summary import share_beyond, variance_ratios
from sfmastats.tables.summary import Report, number
from sfmastats.typing import Array

_STAY_POSITIVE = (
    'Fit a positive outcome with error="multiplicative", whose frontier stays positive.'
)


def second_stage(model: Any, curve: CNLSFit, method: str) -> "StoNEDResults":
    """Split a curve's residuals, and warn of anything unusual."""
    split = decompose(curve.resid, method=method, cost=curve.cost)
    for message, category in _findings(curve, split):
        warn(message, category)
    results = StoNEDResults(model, curve, split, method)
    if note := results._negative_note():
        warn(note, DataWarning)
    return results


def _findings(curve: CNLSFit, split: Decomposition) -> Iterator[tuple[str, type]]:
    if split.wrong_skew:
        side = "production" if curve.cost else "cost"
        yield (
            f"eta is on its boundary, 0: the residuals' skew, {split.skewness:.3g}, "
            f"has the wrong sign, so no inefficiency is found. If this is a {side} "
            f"frontier, use cost={not curve.cost}. Outliers can do this too.",
            SkewWarning,
        )
    if split.excess_skew:
        yield (
            f"gamma is on its boundary, 0: the residuals' skew, {split.skewness:.3g}, "
            "is more than a half-normal law can have, so all of their variance is "
            'taken as inefficiency. Look for outliers, or use method="qle".',
            BoundaryWarning,
        )
    if split.perfect_fit:
        yield (
            "eta and gamma are on their boundary, 0: the curve passes through every "
            "row. Use more rows, or fewer inputs.",
            BoundaryWarning,
        )
    if curve.ridge > 0:
        yield (
            "Some rows have nearly the same inputs, which called for slopes too steep "
            f"to compute, so a ridge of {curve.ridge:g} was put on the slopes. It ties "
            "those rows, and ssr may be above its minimum. Round the inputs to avoid "
            "it.",
            DataWarning,
        )


class StoNEDResults(NonparametricResults):
    """A fit of `StoNED`. Values for rows are on the data's own index.

    With a multiplicative error, `ssr`, the variances and inefficiency are in natural
    logs. The frontier and `resid` stay in the outcome's own units.

    Attributes
    ----------
    method : str
        How the residuals were split.
    ssr : float
        The residual sum of squares of the first stage, the least-squares curve.
    eta, gamma : float
        The variance parameter of inefficiency, and the variance of the noise.
    mean_inefficiency : float
        The distance between the least-squares curve and the frontier.
    skewness : float
        The skewness of the residuals.
    """

    def __init__(
        self, model: Any, curve: CNLSFit, split: Decomposition, method: str
    ) -> None:
        self.model, self._curve, self._split, self.method = model, curve, split, method
        self.ssr, self.eta, self.gamma = curve.ssr, split.eta, split.gamma
        self.mean_inefficiency, self.skewness = split.mean_inefficiency, split.skewness
        self._sign = -1.0 if curve.cost else 1.0
        self._in_logs = model.error == "multiplicative"

    def _state(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "curve": self._curve,
            "split": self._split,
            "method": self.method,
            "digest": self._digest,
        }

    @classmethod
    def _from_state(cls, **state: Any) -> "StoNEDResults":
        model, curve = state["model"], state["curve"]
        if not model.inputs.matrices:
            curve = replace(curve, fitted=np.empty(0), resid=np.empty(0))
        results = cls(model, curve, state["split"], state["method"])
        vars(results)["_digest"] = state["digest"]
        return results

    @cached_property
    def _digest(self) -> dict[str, float]:
        digest = {"rows": len(self.resid), "above": float((self.resid > 0).mean())}
        digest["negative"] = self._count_negative()
        ratio = own_efficiency(self.model._scale, self.model.cost)
        ratio = self._ratio(None) if self._in_logs else ratio
        if ratio and ratio.is_defined(self.fittedvalues.to_numpy()):
            digest["efficiency"] = float(self._efficiency(ratio, None).mean())
        return digest

    def _count_negative(self) -> int:
        """Count the rows where the frontier of a positive quantity is not positive."""
        if self.model._scale.transformed or self.model.endog.min() <= 0:
            return 0
        return int((self._frontier(self._curve.fitted) <= 0).sum())

    def _negative_note(self, count: float | None = None) -> str:
        if not (count := self._count_negative() if count is None else count):
            return ""
        return (
            f"{self.model.endog_names} is always positive, but the frontier is zero or "
            f"negative in {count:,} of the rows: an additive error is as large for "
            f"small rows as for big ones. {_STAY_POSITIVE}"
        )

    def _frontier(self, curve: Array) -> Array:
        shift = self._sign * self.mean_inefficiency
        return curve * np.exp(shift) if self._in_logs else curve + shift

    def _frontier_at(self, x: Array) -> Array:
        curve = predict_cnls(self._curve, x)
        if self._in_logs and self.model.cost:  # a floor keeps it convex and positive
            curve = np.maximum(curve, self._curve.heights.min())
        elif self._in_logs:
            curve[curve <= 0] = np.nan
        return self._frontier(curve)

    def _moved(self, outcome: Array, rows: pd.DataFrame) -> Array:
        if not self._in_logs:
            return super()._moved(outcome, rows)
        return outcome * self.predict(rows).to_numpy() / self.fittedvalues.to_numpy()

    def with_method(self, method: str) -> "StoNEDResults":
        """Return the fit by "moments" or "qle", without solving for the curve again."""
        self.inputs.with_rows()
        return second_stage(self.model, self._curve, method)

    def predict(self, exog: Any = None) -> pd.Series:
        """Return the frontier.

        Between and beyond the data it is the envelope of the flattest supporting
        plane at each row. With one input, that joins the rows by straight lines. With
        a multiplicative error, a cost frontier is never below its least fitted value,
        and a production frontier is NaN where inputs below the data's take it to zero.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            New data; by default the fitted rows. A missing value gives NaN.

        Returns
        -------
        Series
        """
        x, index = self.model._exog_at(exog)
        if exog is None:
            return self._by_row(self._frontier(self._curve.fitted), "frontier")
        return pd.Series(self._frontier_at(x), index, name="frontier")

    def _gaps(self, new: Any) -> tuple[pd.Series, Array]:
        """Return how far each row falls short, noise included, and its frontier."""
        if new is None:
            self.inputs.with_rows()
            gaps = self.mean_inefficiency - self._sign * self._curve.resid
            return self._by_row(gaps, "gap"), self.fittedvalues.to_numpy()
        frame, matrices = read_matrices(self.inputs, new)
        frontier = self._frontier_at(matrices[PREDICTORS][:, self.model._columns])
        outcome = matrices[OUTCOME][:, 0]
        if self._in_logs:
            self.model._check_positive(outcome, frame.index)
        gaps = np.log(frontier / outcome) if self._in_logs else frontier - outcome
        return pd.Series(self._sign * gaps, frame.index), frontier

    def _conditional(self, gaps: Array) -> Conditional | None:
        """Return the law of inefficiency given the gap; None where it is certain."""
        if not (self.eta and self.gamma and len(gaps)):
            return None
        return LAWS["half-normal"].conditional(-gaps, self.gamma, self.eta, 0.0)

    def _certain(self, gaps: Array) -> Array:
        return np.maximum(gaps, 0) * (self.eta > 0)

    def inefficiency(self, method: str = "mean", new: Any = None) -> pd.Series:
        """Return each row's distance from the frontier, in the left side's units.

        With a multiplicative error it is in natural logs. With gamma = 0 it is the
        whole gap, or 0 for a row beyond the frontier.

        Parameters
        ----------
        method : {"mean", "mode"}
            Which summary of inefficiency given the residual.
        new : DataFrame, dict or tuple, optional
            Rows to score against this frontier, which they don't move: their outcome
            and inputs, or ``(endog, exog)``. A missing value gives NaN.

        Returns
        -------
        Series
        """
        refuse_rows_as("method", method)
        check_choice("method", method, ("mean", "mode"))
        scores = self._gaps(new)[0].rename("inefficiency").copy()
        known = scores.notna().to_numpy()
        gaps = scores.to_numpy()[known]
        law = self._conditional(gaps)
        scores[known] = self._certain(gaps) if law is None else getattr(law, method)()
        return scores

    def efficiency(self, scale: str | None = None, new: Any = None) -> pd.Series:
        """Return each row's efficiency, at most one, as `SFMAResults.efficiency` does.

        Parameters
        ----------
        scale : {"log", "level", "logit", "log10", "log2"}, optional
            What the left side holds; by default the model's `outcome_scale`. If that
            is unknown, it is taken for a natural log, with a warning. A multiplicative
            error needs no scale.
        new : DataFrame, dict or tuple, optional
            As in `inefficiency`.

        Returns
        -------
        Series
        """
        refuse_rows_as("scale", scale)
        return self._efficiency(self._ratio(scale), new)

    def _ratio(self, scale: str | None) -> Efficiency:
        if self._in_logs:  # the outcome is a level and the error a log: one ratio
            check_choice("scale", scale, (None, "level", "log"))
            return Efficiency("log", self.model.cost)
        return choose_efficiency(self.model._scale, scale, self.model.cost)

    def _efficiency(self, ratio: Efficiency, new: Any) -> pd.Series:
        scores, frontier = self._gaps(new)
        scores, known = scores.rename("efficiency").copy(), scores.notna().to_numpy()
        gaps, frontier = scores.to_numpy()[known], frontier[known]
        if not ratio.is_defined(frontier):
            raise InputError(
                "Efficiency in levels is a ratio to the frontier, which is not "
                f"positive in {name_rows(scores.index[known], frontier <= 0)}. "
                f"{_STAY_POSITIVE} Or use inefficiency()."
            )
        if (law := self._conditional(gaps)) is None:
            scores[known] = ratio.at(self._certain(gaps), frontier)
        else:
            scores[known] = ratio.expected(law, frontier)
        return scores

    def _report(self, yname: str | None) -> Report:
        digest, cost = self._digest, self.model.cost
        facts = [
            ("Dep. Variable", yname or self.model.endog_names),
            ("Model", "StoNED"),
            ("Inefficiency", "half-normal"),
            ("Frontier", "cost" if cost else "production"),
            ("Shape", "incr, convex" if cost else "incr, concave"),
            *[("Error", "multiplicative")] * self._in_logs,
            ("Method", self.method),
            *self._row_facts(),
            ("Residual sum of squares", number(self.ssr)),
            ("Residual skewness", number(self.skewness)),
            share_beyond(digest["above"], cost),
            ("Mean inefficiency", number(self.mean_inefficiency)),
        ]
        if "efficiency" in digest:
            facts.append(("Mean efficiency", number(digest["efficiency"])))
        values = {"eta": self.eta, "gamma": self.gamma}
        if self.eta and self.gamma:
            ratios = variance_ratios(self.eta, self.gamma, "gamma")
            values.update({name: ratio[0] for name, ratio in ratios.items()})
        notes = [
            *(message for message, _ in _findings(self._curve, self._split)),
            *filter(None, [self._negative_note(digest.get("negative", 0))]),
            self._terms_note(),
            *["Residuals and inefficiency are in natural logs."] * self._in_logs,
            "eta is the squared scale of inefficiency; gamma is the variance of the "
            "noise. StoNED gives no standard errors.",
        ]
        table = pd.DataFrame({"estimate": values})
        return Report("StoNED Results", facts, [table], notes)

    def __repr__(self) -> str:
        return f"<StoNED results: ssr = {number(self.ssr)}; see summary()>"
