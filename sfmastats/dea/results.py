"""The results of DEA."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from sfmastats.dea import scoring
from sfmastats.dea.inference_methods import InferenceMethods
from sfmastats.dea.measure_methods import MeasureMethods
from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.inputs import OUTCOME
from sfmastats.tables.summary import Report, number
from sfmastats.typing import Array

if TYPE_CHECKING:
    from sfmastats.plots.frontier import Decoration

_QUANTILES = {"min": 0, "25%": 0.25, "50%": 0.5, "75%": 0.75, "max": 1}
# Scores from two programs that agree this closely are the same score.
_SAME_SCORE = 1e-7


def _pack(matrix: csr_array | None) -> tuple[Array, ...] | None:
    return None if matrix is None else (matrix.data, matrix.indices, matrix.indptr)


def _unpack(parts: Any, rows: int) -> Any:
    return None if parts is None else csr_array(parts, (rows, rows))


class DEAResults(InferenceMethods, MeasureMethods):
    """A fit of `DEA`. Values for rows are on the data's own index.

    Slacks and scale efficiency need further programs, which are solved when first
    asked for, and then kept and saved with the fit.
    """

    def __init__(self, model: Any, solution: scoring.DEASolution) -> None:
        self.model, self._solution = model, solution
        self._scores = {model.rts: solution.efficiency}

    def _state(self) -> dict[str, Any]:
        solution, slacks = self._solution, vars(self).get("_slacks")
        rows = solution.reference
        return {
            "model": self.model,
            "digest": self._digest,
            "reference": (rows, solution.x[rows], solution.y[rows]),
            "scores": dict(self._scores),
            "peers": _pack(solution.found_peers),
            "slacks": slacks and (slacks.inputs, slacks.outputs, _pack(slacks.peers)),
        }

    @classmethod
    def _from_state(cls, **state: Any) -> "DEAResults":
        model, (rows, x, y) = state["model"], state["reference"]
        if model.inputs.matrices:
            x, y = model.exog, model.endog
        else:  # The rows that span the frontier are enough for new points.
            rows, scores = np.arange(len(x)), {model.rts: np.ones(len(x))}
            state.update(scores=scores, peers=None, slacks=None)
        efficiency, peers = state["scores"][model.rts], _unpack(state["peers"], len(x))
        options = (model.rts, model.orientation)
        results = cls(
            model, scoring.DEASolution(efficiency, x, y, *options, rows, peers)
        )
        vars(results).update(_scores=state["scores"], _digest=state["digest"])
        if state["slacks"]:
            excess, shortfall, peers = state["slacks"]
            peers = _unpack(peers, len(x))
            vars(results)["_slacks"] = scoring.DEASlacks(excess, shortfall, peers)
        return results

    @cached_property
    def _digest(self) -> dict[str, float]:
        scores = self._solution.efficiency
        quantiles = np.quantile(scores, list(_QUANTILES.values())).tolist()
        return {
            "rows": len(scores),
            "efficient": int((scores == 1).sum()),
            "mean": float(scores.mean()),
            **dict(zip(_QUANTILES, quantiles, strict=True)),
        }

    @cached_property
    def _slacks(self) -> scoring.DEASlacks:
        self.inputs.with_rows()
        return scoring.max_slacks(self._solution)

    def efficiency(self, new: Any = None, *, scale: str = "level") -> pd.Series:
        """Return the radial efficiency, which for the fitted rows is in (0, 1].

        It is the share of its inputs that a row needs, or in the output orientation
        the share of the possible outputs that it makes.

        Parameters
        ----------
        new : DataFrame, dict or tuple, optional
            Points to score against the fitted frontier, which they don't join: their
            inputs and outputs, or ``(endog, exog)``. A point beyond the frontier
            scores above 1. One that no radial move brings to it, or that has a
            missing value, scores NaN.
        scale : {"level"}
            DEA's score is always a ratio of the quantities as given.

        Returns
        -------
        Series
        """
        check_choice("scale", scale, ("level",))
        if new is None:
            return self._by_row(self._solution.efficiency.copy(), "efficiency")
        is_pair = isinstance(new, tuple) and len(new) == 2
        if not (is_pair or hasattr(new, "keys") or hasattr(new, "columns")):
            raise InputError("Give new points as a DataFrame, or as (endog, exog).")
        endog, exog = new if is_pair else (new, new)
        x, index = self.model._exog_at(exog)
        y = self.inputs.matrix_at(OUTCOME, endog)[0]
        if len(x) != len(y):
            raise InputError(f"The new exog has {len(x):,} rows, and endog {len(y):,}.")
        known = ~np.isnan(np.hstack([x, y])).any(axis=1)
        x, y, scores = x[known], y[known], np.full(len(index), np.nan)
        self.model._check_points(x, y, index[known], self.model.rts)
        if known.any():
            scores[known] = scoring.score_points(self._solution, x, y).efficiency
        return pd.Series(scores, index, name="efficiency")

    def _need_one(self, side: str) -> None:
        names = self.model.exog_names if side == "input" else self.model.endog_names
        if len(names) > 1:
            raise InputError(
                f"With several {side}s ({', '.join(names)}) the frontier has no single "
                "value to predict or draw. Use efficiency() or targets()."
            )

    def _on_frontier(
        self, side: str, given: tuple[Array, pd.Index], solve: Callable[..., Array]
    ) -> pd.Series:
        values, index = given
        known, found = ~np.isnan(values).any(axis=1), np.full(len(index), np.nan)
        self.model._check_signs(side, values[known], index[known])
        if known.any():
            found[known] = solve(self._solution, values[known])
        return pd.Series(found, index, name="frontier")

    def predict(self, exog: Any = None) -> pd.Series:
        """Return the most output that some inputs can make, in a fit with one output.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            New inputs; by default the fitted rows.

        Returns
        -------
        Series
            NaN for a missing value, and under "vrs", "ndrs" and "fdh" for inputs
            below all that the data cover.
        """
        self._need_one("output")
        if exog is None and self.model.orientation == "output":
            most = self.model.endog[:, 0] / self._solution.efficiency
            return self._by_row(most, "frontier")
        given = self.model._exog_at(exog)
        return self._on_frontier("inputs", given, scoring.largest_output)

    def least_input(self, endog: Any = None) -> pd.Series:
        """Return the least input that some outputs need, in a fit with one input.

        Where that input is cost, this is the cost frontier.

        Parameters
        ----------
        endog : DataFrame, dict or array, optional
            New outputs; by default the fitted rows.

        Returns
        -------
        Series
            NaN for a missing value, and for outputs above all that the data cover.
        """
        self._need_one("input")
        given = self.inputs.matrix_at(OUTCOME, endog)
        return self._on_frontier("outputs", given, scoring.least_input)

    def _by_column(self, inputs: Array, outputs: Array) -> pd.DataFrame:
        names = [*self.model.exog_names, *self.model.endog_names]
        return pd.DataFrame(np.hstack([inputs, outputs]), self.inputs.index, names)

    def slacks(self) -> pd.DataFrame:
        """Return the excess inputs and missing outputs left after the radial move.

        They are in the data's units. Their sum, each as a share of its column's mean,
        is the largest possible.
        """
        return self._by_column(self._slacks.inputs, self._slacks.outputs)

    def targets(self) -> pd.DataFrame:
        """Return each row's inputs and outputs after the radial move and the slacks."""
        weights = self._slacks.peers
        return self._by_column(weights @ self.model.exog, weights @ self.model.endog)

    def peers(self) -> pd.DataFrame:
        """Return the rows whose weighted sum is each row's target.

        Returns
        -------
        DataFrame
            A line for each row and peer, under the row's label: the label of the
            ``peer``, its ``weight``, and its ``position`` among the fitted rows. Where
            several sets of peers give the target, this is one of them.
        """
        pairs, index = self._slacks.peers.tocoo(), self.inputs.index
        columns = {
            "peer": index[pairs.col].to_flat_index(),
            "weight": pairs.data,
            "position": pairs.col.astype(int),
        }
        return pd.DataFrame(columns).set_axis(index[pairs.row])

    def _scores_under(self, rts: str) -> Array:
        model = self.model
        if model.rts == "fdh":
            raise InputError(
                'Scale is judged between convex frontiers. Fit with rts="vrs".'
            )
        x, y = model.exog, model.endog
        if rts not in self._scores:
            model._check_points(x, y, self.inputs.index, rts)
            self._scores[rts] = scoring.solve_dea(
                x, y, rts, model.orientation
            ).efficiency
        return self._scores[rts]

    def scale_efficiency(self) -> pd.Series:
        """Return efficiency under constant returns over that under variable returns."""
        ratio = self._scores_under("crs") / self._scores_under("vrs")
        ratio[ratio > 1 - _SAME_SCORE] = 1
        return self._by_row(ratio, "scale_efficiency")

    def returns_to_scale(self) -> pd.Series:
        """Return "increasing", "constant" or "decreasing" at each row's projection."""
        is_best = self.scale_efficiency().to_numpy() == 1
        ratio = self._scores_under("nirs") / self._scores_under("vrs")
        others = np.where(ratio > 1 - _SAME_SCORE, "decreasing", "increasing")
        return self._by_row(np.where(is_best, "constant", others), "returns_to_scale")

    def _moved(self, outcome: Array, rows: pd.DataFrame) -> Array:
        """Keep each row's share of the frontier, which is what DEA measures."""
        frontier = self.fittedvalues.to_numpy()
        share = np.divide(outcome, frontier, np.ones(len(outcome)), where=frontier > 0)
        return share * self.predict(rows).to_numpy()

    def _decoration(self, alpha: float | None) -> "Decoration":
        self._need_one("output")
        return super()._decoration(alpha)

    def _report(self, yname: str | None) -> Report:
        model, digest = self.model, self._digest
        facts = [
            ("Dep. Variable", yname or ", ".join(model.endog_names)),
            ("Model", "DEA"),
            (
                "Returns to scale",
                f"{model.rts} ({scoring.RETURNS_TO_SCALE[model.rts]})",
            ),
            ("Orientation", model.orientation),
            *self._row_facts(),
            ("Efficient rows", str(digest["efficient"])),
            ("Mean efficiency", number(digest["mean"])),
        ]
        spread = pd.DataFrame({key: digest[key] for key in _QUANTILES}, ["efficiency"])
        notes = [
            self._terms_note(),
            "DEA allows for no noise: one wrong row can move the frontier. A row "
            "that scores 1 may still have slacks. Scores lean high: see bootstrap().",
        ]
        return Report("Data Envelopment Analysis Results", facts, [spread], notes)

    def __repr__(self) -> str:
        mean = number(self._digest["mean"])
        return f"<DEA results: mean efficiency = {mean}; see summary()>"
