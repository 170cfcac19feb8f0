"""The results of DEA's second stage."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.options import check_alpha, check_flag
from sfmastats.storage import saving
from sfmastats.tables.summary import Report, Summary, Tabular


@dataclass(frozen=True)
class TruncatedRegression:
    """What a second stage regresses, and on what."""

    formula: str
    endog_names: str


@dataclass(frozen=True, repr=False, eq=False)
class SecondStageResults(saving.Saveable, Tabular):
    """A truncated regression of 1 / score. A positive coefficient is less efficient.

    Attributes
    ----------
    model : TruncatedRegression
        The formula and the outcome's name.
    params : Series
        The coefficients, and ``sigma``: those of the normal law before it is cut at 1.
    replicates : DataFrame
        A line of `params` for each replicate that has a maximum.
    scores : Series or None
        The score of each of DEA's rows: under algorithm 2, corrected for its bias.
    algorithm, reps : int
        As asked for.
    llf : float
        The log-likelihood.
    nobs : int
        The rows used: those that are complete, and off the frontier.
    rows_missing : int
        The rows that lack a determinant.
    """

    model: TruncatedRegression
    params: pd.Series
    replicates: pd.DataFrame
    scores: pd.Series | None
    algorithm: int
    reps: int
    llf: float
    nobs: int
    rows_missing: int

    cov_type = "bootstrap"

    def _state(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def failed(self) -> int:
        """The number of replicates whose likelihood has no maximum."""
        return self.reps - len(self.replicates)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the replicates."""
        return self.replicates.cov()

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the replicates."""
        return self.replicates.std()

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over `bse`. Tests and limits don't rely on these."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The least `alpha` at which each interval leaves out zero; NaN for sigma."""
        is_above = 2 * self.params - self.replicates > 0
        rarer = np.minimum(is_above.sum(), (~is_above).sum())
        pvalues = 2 * (rarer + 1) / (len(is_above) + 1)
        return pvalues.clip(upper=1).mask(self.params.index == "sigma")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the basic bootstrap limits, in the columns 0 and 1."""
        tail = check_alpha(alpha) / 2
        quantiles = self.replicates.quantile([1 - tail, tail])
        limits = (2 * self.params - quantiles).T.set_axis([0, 1], axis=1)
        limits.loc["sigma"] = limits.loc["sigma"].clip(lower=0)
        return limits

    def _failure_note(self) -> str:
        return (
            f"In {self.failed:,} of {self.reps:,} replicates sigma ran to infinity. "
            "They are left out, so the limits may be too narrow."
        )

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the regression, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the name of the outcome, those of the parameters, and the title.
        alpha : float
            One less the level of the limits.

        Returns
        -------
        Summary
        """
        columns = {"coef": self.params, "std err": self.bse, "P>|z|": self.pvalues}
        table, limits = pd.DataFrame(columns), self.conf_int(alpha)
        table[f"[{alpha / 2:g}"], table[f"{1 - alpha / 2:g}]"] = limits[0], limits[1]
        if xname is not None:
            if len(xname) != len(table):
                raise InputError(f"xname needs {len(table)} names, sigma's included.")
            table.index = list(xname)
        facts = [
            ("Dep. Variable", yname or self.model.endog_names),
            ("Model", "Truncated regression"),
            ("Algorithm", str(self.algorithm)),
            ("Replicates", str(self.reps)),
            ("Rows used", str(self.nobs)),
            ("Rows dropped (missing)", str(self.rows_missing)),
            ("Log-Likelihood", f"{self.llf:.3f}"),
        ]
        notes = [
            *[self._failure_note()] * bool(self.failed),
            "A positive coefficient means less efficient. Limits and p-values are the "
            "bootstrap's (Simar and Wilson, 2007). They take rows for independent, and "
            "assume that the determinants don't move the frontier.",
            *["Rows on the frontier are left out."] * (self.algorithm == 1),
        ]
        title = title or "DEA Second Stage Results"
        return Report(title, facts, [table], notes).summary()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save them for ``sfmastats.load``; `remove_data` leaves out `scores`."""
        is_light = check_flag("remove_data", remove_data)
        saving.save(replace(self, scores=None) if is_light else self, fname)
