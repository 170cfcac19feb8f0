"""The average of a fit's candidates."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sfmastats.estimation.new_rows import refuse_rows_as
from sfmastats.estimation.outcome_scale import scale_of
from sfmastats.exceptions import InputError, about
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.averaging.mixture import Designs, MixedBand, mixed_table
from sfmastats.inference.averaging.scores import MEMBER, MixedScores, allotted
from sfmastats.inference.prediction import Prediction
from sfmastats.inference.questions.required import required
from sfmastats.inference.score_table import draw_count
from sfmastats.inference.uncertainty.spread import check_size
from sfmastats.options import check_alpha, check_count, check_flag
from sfmastats.results.base import FrontierResults
from sfmastats.results.output_methods import OutputMethods
from sfmastats.tables.robustness import Evidence, robustness_report
from sfmastats.tables.summary import Summary, Tabular
from sfmastats.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from sfmastats.plots.frontier import Decoration


def _with_shared_bytes(encoded: Any, seen: dict[bytes, bytes]) -> Any:
    if isinstance(encoded, list | tuple):
        return type(encoded)(_with_shared_bytes(item, seen) for item in encoded)
    return seen.setdefault(encoded, encoded) if isinstance(encoded, bytes) else encoded


class RobustnessResults(Tabular, FrontierResults):
    """A frontier under several laws, spreads and noises, weighed by their evidence.

    Its methods are those of a fit, and describe the weighted mixture of the fits.

    Attributes
    ----------
    table : DataFrame
        A row for each candidate: ``llf``, ``aic`` and ``weight``; ``frontier_shift``,
        the mean height of its frontier over the user's; ``mean_inefficiency``;
        ``mean_efficiency``, if the outcome's scale is known; the ``rank_correlation``
        of its scores with the user's; and ``failure``, why it can have no weight, or
        "". Means are over the kept rows. After a fixed share was trimmed, ``llf`` is
        that of the kept rows given the user's trimming, and not the fit's raw one.
    results : dict
        The fit of each candidate that has one, by label.
    candidates : dict
        The arguments of ``update`` that give each candidate, by label.
    own : str
        The label of the user's fit.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        results: Mapping[str, OutputMethods],
        candidates: Mapping[str, Mapping[str, Any]],
        own: str,
        evidence: Evidence,
    ) -> None:
        self.table, self.results, self.candidates = table, results, candidates
        self.own, self._evidence = own, evidence
        self._fit = results[own]
        self.model = self._fit.model
        # What the user does to the table must not move the band.
        weights = table["weight"][table["weight"] > 0]
        self._members = {label: results[label] for label in weights.index}
        self._weights = weights.to_numpy(copy=True)
        self._table = table.copy()

    def _state(self) -> dict[str, Any]:
        return {
            "table": self._table,
            "results": self.results,
            "candidates": self.candidates,
            "own": self.own,
            "evidence": self._evidence,
        }

    def __reduce__(self) -> tuple:
        # Every fit holds the rows, and a pickle writes one object only once.
        restore, arguments = super().__reduce__()
        return restore, _with_shared_bytes(arguments, {})

    def remove_data(self) -> None:
        """Forget the rows, and keep what prediction and the summary need."""
        results = {label: copy.copy(fit) for label, fit in self.results.items()}
        for fit in results.values():
            fit.remove_data()
            fit._estimates = replace(fit._estimates, windows=None)
        candidates = {
            label: {k: v for k, v in changes.items() if np.ndim(v) == 0}
            for label, changes in self.candidates.items()
        }
        state = self._state() | {"results": results, "candidates": candidates}
        self.__dict__ = vars(self._from_state(**state))

    @property
    def weights(self) -> pd.Series:
        """The weight of each candidate; they sum to one."""
        return self._table["weight"].copy()

    @cached_property
    def _band(self) -> MixedBand:
        fits = list(self._members.values())
        formulas = [fit.inputs.formulas.get(PREDICTORS) for fit in fits]
        distinct = list(dict.fromkeys(formulas))
        bands = [fit._uncertainty.band for fit in fits]
        designs = Designs(tuple(bands[formulas.index(f)].design for f in distinct))
        places = [distinct.index(formula) for formula in formulas]
        return MixedBand(bands, self._weights, places, designs)

    def _matrix(self, exog: Any, transform: bool) -> tuple[Array, pd.Index]:
        fits, places = list(self._members.values()), self._band.places
        found = [
            fits[places.index(place)]._frontier_matrix(exog, transform)
            for place in sorted(set(places))
        ]
        return np.hstack([x for x, _ in found]), found[0][1]

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """Return the weighted mean of the frontiers; see ``SFMAResults.predict``."""
        x, index = self._matrix(exog, transform)
        return pd.Series(x @ self._band.coefficients, index, name="frontier")

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """Return that mean, with the central interval of the mixture as its band.

        The band keeps the frontier's direction and its bounds.
        """
        kind = f"averaged over models; {self._fit._uncertainty.kind}"
        x, index = self._matrix(exog, transform)
        return Prediction.of(self._band, x, index, kind, scale_of(self.model))

    def draws(
        self,
        new: Any = None,
        size: int = 1000,
        seed: int = 0,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """Draw frontiers, from each fit by its weight; see ``SFMAResults.draws``."""
        index = self._matrix(new, True)[1]
        size = check_size(size, len(index))
        rng = np.random.default_rng(check_count("seed", seed, 0))
        member, draws = allotted(self._weights, size, rng), np.empty((len(index), size))
        for position, fit in enumerate(self._members.values()):
            own, its_seed = member == position, int(rng.integers(2**31))
            if own.any():
                draws[:, own] = fit.draws(new, int(own.sum()), its_seed, original_scale)
        return pd.DataFrame(draws, index, pd.RangeIndex(size, name="draw"), copy=False)

    def required(
        self,
        variable: str,
        target: Any,
        at: Any = None,
        alpha: float = 0.05,
        divided: bool | None = None,
    ) -> pd.DataFrame:
        """Invert the averaged frontier and its band; see ``SFMAResults.required``."""
        # The fit with most variables says at what values the others are held.
        inputs = max(
            (fit.inputs for fit in self._members.values()),
            key=lambda each: len(each.designs[PREDICTORS].variables()),
        )
        scale = scale_of(self.model)
        return required(inputs, self._band, scale, variable, target, at, alpha, divided)

    def _stacked(self, tables: list[pd.DataFrame]) -> Array:
        first = tables[0]
        if any(
            not (t.index.equals(first.index) and t.columns.equals(first.columns))
            for t in tables
        ):
            raise InputError(
                "The candidates' formulas have different inputs. Give inputs=."
            )
        return np.array(tables, dtype=float)

    def elasticities(
        self, new: Any = None, inputs: Any = None, outputs: Any = None
    ) -> pd.DataFrame:
        """Return the weighted mean of ``SFMAResults.elasticities``."""
        tables = [f.elasticities(new, inputs, outputs) for f in self._members.values()]
        mean = np.tensordot(self._weights, self._stacked(tables), 1)
        return pd.DataFrame(mean, tables[0].index, tables[0].columns)

    def average_elasticities(
        self, alpha: float = 0.05, inputs: Any = None, outputs: Any = None
    ) -> pd.DataFrame:
        """Return the mixture of ``SFMAResults.average_elasticities``."""
        fits = self._members.values()
        tables = [fit.average_elasticities(alpha, inputs, outputs) for fit in fits]
        stacked, first = self._stacked(tables), tables[0]
        mean = np.tensordot(self._weights, stacked, 1)
        means, errors = (
            stacked[..., first.columns.get_loc(c)] for c in ("elasticity", "std_err")
        )
        mixed = mixed_table(self._weights, means, errors, alpha)
        return pd.DataFrame(mean, first.index, first.columns).assign(**mixed)

    def _scores(self, method: str, new: Any, se: Any, part: str) -> MixedScores:
        tables = []
        for label, fit in self._members.items():
            with about(label):
                tables.append(fit._table(method, new, se, part))
        if any((t.complete != tables[0].complete).any() for t in tables):
            raise InputError("new has missing values that only some candidates need.")
        return MixedScores.of(tables, self._weights)

    def inefficiency(
        self, new: Any = None, *, part: str = "overall", se: Any = None
    ) -> pd.Series:
        """Return the weighted mean of ``SFMAResults.inefficiency``."""
        tables = self._scores("inefficiency", new, se, part).tables
        return self._mean([table.inefficiency("mean") for table in tables])

    def efficiency(
        self,
        scale: str | None = None,
        new: Any = None,
        *,
        part: str = "overall",
        se: Any = None,
    ) -> pd.Series:
        """Return the weighted mean of ``SFMAResults.efficiency``."""
        refuse_rows_as("scale", scale)
        tables, ratio = (
            self._scores("efficiency", new, se, part).tables,
            self._fit._ratio(scale),
        )
        return self._mean([table.efficiency(ratio) for table in tables])

    def _mean(self, each: list[pd.Series]) -> pd.Series:
        return pd.Series(
            self._weights @ np.array(each), each[0].index, name=each[0].name
        )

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
        """Return the mixture's scores and ranks; see ``SFMAResults.efficiency_frame``.

        The intervals allow for the choice of model. With `estimation_error` they allow
        for each fit's parameters too, and the ranks have limits.
        """
        refuse_rows_as("alpha", alpha)
        table, points = self._scores("efficiency_frame", new, se, part), None
        alpha, ratio = check_alpha(alpha), self._fit._ratio(scale)
        if check_flag("estimation_error", estimation_error):
            size = draw_count(table.complete.sum(), alpha)
            member = allotted(self._weights, size, np.random.default_rng(0))
            fits = list(self._members.values())
            points = [
                {**point, MEMBER: np.array([at])}
                for at, count in enumerate(np.bincount(member))
                for point in (fits[at]._uncertainty.points(count, at) if count else ())
            ]
        return table.frame(ratio, alpha, points)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the robustness table, and what the data do and don't settle.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        Summary
        """
        rows, own, band = self._evidence.rows, self._fit._uncertainty.band, self._band
        labels, places = list(self._members), band.places
        x = np.hstack([rows[labels[places.index(at)]] for at in sorted(set(places))])
        alone = (
            rows[self.own] @ own.coefficients,
            *own.unbounded_limits(rows[self.own], check_alpha(alpha)),
        )
        mixed = x @ band.coefficients, *band.unbounded_limits(x, alpha)
        found = np.array([alone, mixed])
        return robustness_report(
            self._fit, self._table, self.own, self._evidence, found, alpha
        )

    def _decoration(self, alpha: float | None) -> "Decoration":
        return replace(
            self._fit._decoration(alpha),
            get_prediction=self.get_prediction,
            curve="Average",
        )

    def plot_frontier(  # type: ignore[override]
        self,
        x: str | None = None,
        ax: "Axes | None" = None,
        *,
        alpha: float | None = 0.05,
        original_scale: bool = True,
        simultaneous: bool = False,
    ) -> "Figure":
        """Draw the averaged band, the user's own, and each candidate that has weight.

        The arguments are those of ``SFMAResults.plot_frontier``. A category is held at
        its commonest level.
        """
        from sfmastats.plots.robustness import plot_robustness

        flags = (
            check_flag("original_scale", original_scale),
            check_flag("simultaneous", simultaneous),
        )
        curves = {
            label: (fit, weight)
            for (label, fit), weight in zip(
                self._members.items(), self._weights, strict=True
            )
        }
        bands = self._decoration(alpha), self._fit._decoration(alpha)
        return plot_robustness(self, self._fit, curves, bands, x, ax, *flags)
