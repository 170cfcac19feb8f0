"""The frontier at some rows, with its uncertainty."""

import html
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.exceptions import SFMAWarning, warn
from sfmastats.inference.uncertainty.band import Band, normal_quantile
from sfmastats.inference.uncertainty.limits import Limits
from sfmastats.linalg import take
from sfmastats.options import check_alpha, check_flag
from sfmastats.typing import Array, PerRow

_SHOWN_AT_EACH_END = 5


@dataclass(frozen=True, repr=False)
class Prediction:
    """The frontier at some rows, from ``get_prediction``.

    The band rises or falls as the formula's splines must, and stays within
    `frontier_bounds`.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The frontier and its standard error.
    row_labels : Index
        The rows.
    kind : str
        Where the band comes from, such as "model-based", "clustered by farm" or
        "bootstrap of clusters".
    """

    predicted_mean: Array
    se_mean: Array
    row_labels: pd.Index
    _x: Array
    _band: Limits
    _between: PerRow
    _scale: OutcomeScale
    kind: str
    _df: float = np.inf

    @classmethod
    def of(
        cls,
        band: Limits,
        x: Array,
        index: pd.Index,
        kind: str,
        scale: OutcomeScale,
        between: PerRow = None,
        df: float = np.inf,
    ) -> "Prediction":
        """Predict at rows of the design; a new study is sqrt(between) times t(df)."""
        mean = x @ band.coefficients
        return cls(mean, band.errors(x), index, x, band, between, scale, kind, df)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Array:
        """Return the confidence limits, in two columns; see `summary_frame`."""
        at_once = check_flag("simultaneous", simultaneous)
        return np.column_stack(self._band.limits(self._x, check_alpha(alpha), at_once))

    def summary_frame(
        self,
        alpha: float = 0.05,
        simultaneous: bool = False,
        original_scale: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the frontier and its band.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        simultaneous : bool
            Widen the band until it holds at all of these rows at once. By default it
            holds at each row by itself.
        original_scale : bool
            Undo a log or a logit of the outcome. The frontier and its limits are
            transformed, and its standard error follows by the delta method.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. A
            meta-analysis adds ``pi_lower`` and ``pi_upper``, the prediction interval
            for one new study's true effect.
        """
        undo, mean = check_flag("original_scale", original_scale), self.predicted_mean
        lower, upper = self.conf_int(alpha, simultaneous).T
        columns = {"mean": mean, "mean_se": self.se_mean}
        columns.update(mean_ci_lower=lower, mean_ci_upper=upper)
        if self._between is not None:
            assert isinstance(self._band, Band)
            half = self._band.covariance.widened(normal_quantile(alpha))
            heavy = 1.0
            if self._df < np.inf:
                heavy = special.stdtrit(self._df, 1 - alpha / 2) / normal_quantile(
                    alpha
                )
            half = half * np.sqrt(self.se_mean**2 + self._between * heavy**2)
            columns.update(pi_lower=mean - half, pi_upper=mean + half)
        if undo:
            warn_if_unknown(self._scale, "original_scale=True changes nothing")
            columns = {name: self._scale.to_level(v) for name, v in columns.items()}
            columns["mean_se"] = self.se_mean * self._scale.level_slope(mean)
        return pd.DataFrame(columns, index=self.row_labels)

    def averaged(self, weights: Array) -> "Prediction":
        """Return the prediction of a weighted mean of these rows."""
        x, between = np.average(self._x, 0, weights)[None], self._between
        if np.ndim(between):
            between = np.average(between, weights=weights)
        index = pd.Index(["mean"])
        return self.of(self._band, x, index, self.kind, self._scale, between, self._df)

    def _preview(self) -> tuple[str, pd.DataFrame]:
        """Return a title, and the table at the first and last few rows."""
        count, few = len(self.row_labels), _SHOWN_AT_EACH_END
        where = f"{count:,} row{'s' * (count != 1)}"
        title = f"Frontier at {where}, with its 95% band ({self.kind})"
        if count <= 4 * few:
            return title, self.summary_frame()
        rows = np.r_[:few, count - few : count]
        part = replace(
            self,
            predicted_mean=self.predicted_mean[rows],
            se_mean=self.se_mean[rows],
            row_labels=self.row_labels[rows],
            _x=self._x[rows],
            _between=take(self._between, rows),
        )
        return f"{title}. These are the ends of summary_frame().", part.summary_frame()

    def __repr__(self) -> str:
        title, table = self._preview()
        return f"{title}\n{table.to_string()}"

    def _repr_html_(self) -> str:
        title, table = self._preview()
        return f"<p>{html.escape(title)}</p>\n{table.to_html(notebook=True)}"


def warn_if_unknown(scale: OutcomeScale, consequence: str) -> None:
    """Warn that an answer in the outcome's own units had to guess at its scale."""
    if scale.kind is None:
        warn(
            f"The scale of {scale.name} is unknown, so {consequence}. Give the model "
            'outcome_scale="level", "log" or "logit".',
            SFMAWarning,
        )
