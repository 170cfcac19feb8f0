"""The first stages of a fit with endogenous inputs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.exceptions import check_choice
from sfmastats.inference.hypothesis_tests import FrontierTest
from sfmastats.inference.instruments.strength import Strength
from sfmastats.inference.uncertainty.band import normal_quantile
from sfmastats.tables.summary import Report, Summary, Tabular


@dataclass(frozen=True, repr=False, eq=False)
class FirstStage(Tabular):
    """The first stages, as they were fitted jointly with the frontier.

    ``first_stage[expression]`` is the table of one of them.

    Attributes
    ----------
    params, bse : DataFrame
        A row for each term, and a column for each endogenous expression.
    omega : DataFrame
        The covariance of their errors.
    instruments : tuple of str
        The terms that the frontier lacks.
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    omega: pd.DataFrame
    instruments: tuple[str, ...]
    _strength: Strength

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For each expression, the instruments' F test and partial R-squared."""
        found = self._strength
        columns = {
            "F": found.fvalue,
            "P>F": found.pvalue,
            "partial R2": found.partial_rsquared,
        }
        return pd.DataFrame(columns, self.params.columns)

    @property
    def fvalue(self) -> pd.Series:
        """The instruments' F statistics; from a sandwich, if `cov_type` is robust."""
        return self.diagnostics["F"]

    @property
    def cragg_donald(self) -> float:
        """The F statistic of the combination of inputs that is predicted worst."""
        return self._strength.cragg_donald

    @property
    def is_weak(self) -> bool:
        """Whether an F statistic is under 10."""
        return bool(self._strength.doubt)

    def table(self, expression: str, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients of one first stage, with tests and intervals."""
        check_choice("expression", expression, self.params.columns)
        coef, error = self.params[expression], self.bse[expression]
        half = normal_quantile(alpha) * error
        return pd.DataFrame(
            {
                "coef": coef,
                "std err": error,
                "z": coef / error,
                "P>|z|": 2 * special.ndtr(-np.abs(coef / error)),
                f"[{alpha / 2:g}": coef - half,
                f"{1 - alpha / 2:g}]": coef + half,
            }
        )

    def __getitem__(self, expression: str) -> pd.DataFrame:
        return self.table(expression)

    def _frames(self, alpha: float, terms: list[str]) -> list[pd.DataFrame]:
        return [
            self.table(name, alpha).loc[terms].rename_axis(f"First stage: {name}")
            for name in self.params
        ]

    def _facts(self) -> Iterator[tuple[str, str]]:
        kind = "Robust first-stage F" if self._strength.is_robust else "First-stage F"
        for name, value in self.fvalue.items():
            yield kind + f", {name}" * (len(self.fvalue) > 1), f"{value:.2f}"
        if len(self.fvalue) > 1:
            yield "Cragg-Donald F", f"{self.cragg_donald:.2f}"

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return every first stage in full."""
        facts = [("Instruments", str(len(self.instruments))), *self._facts()]
        frames = self._frames(alpha, list(self.params.index))
        notes = [self._strength.doubt] * self.is_weak
        return Report("First Stages", facts, frames, notes).summary()

    def added_to(
        self, report: Report, tests: dict[str, FrontierTest], alpha: float
    ) -> Report:
        """Return a fit's report with the instruments' rows, and some tests."""
        rows = {
            label: (f"{test.statistic:.3f}", test.df, f"{test.pvalue:.3g}")
            for label, test in tests.items()
            if test.df
        }
        table = pd.DataFrame.from_dict(rows, "index", columns=["chi2", "df", "P>chi2"])
        notes = [
            f"Endogenous: {', '.join(self.params)}. A control is the slope of the "
            "noise in a first stage's error, and gamma belongs to the rest of it. The "
            "log-likelihood includes the first stages, which .first_stage has in full."
        ]
        if any(not test.df for test in tests.values()):
            notes.append("With no instrument to spare, their validity can't be tested.")
        return Report(
            report.title,
            [*report.facts, *self._facts()],
            [
                *report.frames,
                *self._frames(alpha, list(self.instruments)),
                *[table.rename_axis("Null hypothesis")] * bool(rows),
            ],
            [*[self._strength.doubt] * self.is_weak, *report.notes, *notes],
        )
