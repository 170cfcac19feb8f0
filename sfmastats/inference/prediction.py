"""The frontier at some rows, with its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.inference.covariance import Covariance
from sfmastats.options import check_alpha
from sfmastats.typing import Array, PerRow


def normal_quantile(alpha: float) -> float:
    """Return the half-width of a two-sided normal interval, in standard errors."""
    return float(-special.ndtri(check_alpha(alpha) / 2))


@dataclass(frozen=True)
class Prediction:
    """The frontier at some rows, from ``get_prediction``.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        The frontier and its standard error.
    row_labels : Index
        The rows.
    """

    predicted_mean: Array
    se_mean: Array
    row_labels: pd.Index
    _interval: Callable[[float], tuple[Array, Array]]
    _between: PerRow = None

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return pointwise confidence limits, in two columns."""
        return np.column_stack(self._interval(check_alpha(alpha)))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the frontier and its pointwise band.

        Parameters
        ----------
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. A
            meta-analysis adds ``pi_lower`` and ``pi_upper``, the prediction interval
            for a new study's true effect.
        """
        mean = self.predicted_mean
        lower, upper = self.conf_int(alpha).T
        columns = {"mean": mean, "mean_se": self.se_mean}
        columns.update(mean_ci_lower=lower, mean_ci_upper=upper)
        if self._between is not None:
            half = normal_quantile(alpha) * np.sqrt(self.se_mean**2 + self._between)
            columns.update(pi_lower=mean - half, pi_upper=mean + half)
        return pd.DataFrame(columns, index=self.row_labels)


def analytic_prediction(
    x: Array,
    index: pd.Index,
    coefficients: Array,
    covariance: Covariance,
    between: PerRow,
) -> Prediction:
    """Return the frontier with normal limits, widened where a shape is imposed."""
    size = len(coefficients)
    mean, lean = x @ coefficients, np.zeros(len(x))
    error = np.linalg.norm(x @ covariance.root[:size], axis=1)
    if covariance.scatter_root is not None and covariance.lean is not None:
        # At the ends of the range the mixture alone is too narrow, and sits too low.
        error = np.maximum(
            error, np.linalg.norm(x @ covariance.scatter_root[:size], axis=1)
        )
        lean = np.clip(x @ covariance.lean[:size], -error, error)

    def interval(alpha: float) -> tuple[Array, Array]:
        half = normal_quantile(alpha) * error
        return mean - half + np.minimum(lean, 0), mean + half + np.maximum(lean, 0)

    return Prediction(mean, error, index, interval, between)
