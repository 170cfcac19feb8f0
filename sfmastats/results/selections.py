"""The outcome of refits over df, the law or the share trimmed."""

import html
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sfmastats.results.sfma import SFMAResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class DfSelection:
    """The choice of a spline's `df`.

    Attributes
    ----------
    df : int
        The best candidate.
    results : SFMAResults
        Its fit, whose standard errors take `df` as given.
    table : DataFrame
        The log-likelihood and the criteria of each candidate that could be fitted.
        One that did not converge is passed over.
    criterion : str
        The one that was minimised.
    fits : dict
        The fit behind each row, without any bootstrap.
    """

    df: int
    results: SFMAResults
    table: pd.DataFrame
    criterion: str
    fits: dict[int, SFMAResults] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"df={self.df} has the lowest {self.criterion.upper()}.\n{self.table}"


@dataclass(frozen=True, repr=False)
class LawSelection:
    """The choice of a law of inefficiency.

    Attributes
    ----------
    law : str or frozen distribution
        The best candidate, as `inefficiency` takes it.
    results : SFMAResults
        Its fit, whose standard errors take the law as given.
    table : DataFrame
        For each candidate that could be fitted: ``llf``, ``aic``, ``bic``,
        ``mean_inefficiency``, the ``rank_correlation`` of its inefficiencies with the
        winner's, and ``converged``. One that did not converge is passed over.
    criterion : str
        The one that was minimised.
    label : str
        The winner's row of the table.
    fits : dict
        The fit behind each row, without any bootstrap.
    """

    law: Any
    results: SFMAResults
    table: pd.DataFrame
    criterion: str
    label: str
    fits: dict[str, SFMAResults]

    @property
    def _verdict(self) -> str:
        return f"The {self.label} law is chosen by {self.criterion.upper()}."

    def __repr__(self) -> str:
        return f"{self._verdict}\n{self.table.round(3).to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._verdict)}</p>{self.table.round(3).to_html()}"


@dataclass(frozen=True, repr=False)
class TrimSensitivity:
    """Fits with different shares trimmed.

    Attributes
    ----------
    fits : dict
        The results for each share.
    """

    fits: dict[float | str, SFMAResults]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each share.

        ``frontier_shift`` is the root mean square move of the frontier from the row
        before. It is small once the outliers are gone.
        """
        rows, before = [], None
        for fit in self.fits.values():
            digest, frontier = fit._digest, fit.fittedvalues.to_numpy()
            shift = (
                np.nan if before is None else np.sqrt(np.mean((frontier - before) ** 2))
            )
            rows.append(
                {
                    "trimmed": digest.trimmed_rows,
                    "llf_per_row": fit.llf / fit.nobs,
                    "eta": fit.eta,
                    "gamma": fit.gamma,
                    "mean_inefficiency": digest.mean_inefficiency,
                    "share_above": digest.share_above,
                    "frontier_shift": shift,
                    "converged": fit.converged,
                }
            )
            before = frontier
        return pd.DataFrame(rows, pd.Index(list(self.fits), name="trim"))

    def plot(self, x: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the frontier for each share; the arguments are `plot_frontiers`'s."""
        from sfmastats.results.comparison import plot_frontiers

        fits = {f"trim = {share}": fit for share, fit in self.fits.items()}
        return plot_frontiers(fits, x, ax)

    def __repr__(self) -> str:
        return self.table.to_string()

    def _repr_html_(self) -> str:
        return self.table.to_html()
