"""A fit's check of its own assumptions."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.inference.checks.outcome import Outcome
from sfmastats.inference.checks.points import Points
from sfmastats.inference.checks.run import run_tests
from sfmastats.inference.checks.sampling import on_units, sampled_units
from sfmastats.inference.checks.subject import Subject
from sfmastats.inference.quantile_residuals import quantile_residuals
from sfmastats.options import check_alpha, check_count, check_flag
from sfmastats.results.fit_state import FitState
from sfmastats.tables.summary import CODE, Report, Summary, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The most rows that a check takes by default.
MOST_ROWS = 20_000
# A likelihood that needs an integral for each row or entity gets this share of them.
_COSTLY_SHARE = 0.25
_MOST_FINDINGS = 3
_NO_PROOF = "That does not show that the model is right"


@dataclass(frozen=True, repr=False)
class Check(Tabular):
    """The tests of a fit's assumptions, from ``check``.

    Attributes
    ----------
    alpha : float
        The chance that a right model fails any of them.
    left_out : dict
        Why each test that is not in `table` could not be made.
    rows, all_rows : int
        How many rows were checked, and how many the fit has.
    """

    alpha: float
    left_out: dict[str, str]
    rows: int
    all_rows: int
    _outcomes: dict[str, Outcome]
    _points: Points | None

    @cached_property
    def _failed(self) -> dict[str, Outcome]:
        failed = (
            item for item in self._outcomes.items() if item[1].pvalue < self.alpha
        )
        return dict(sorted(failed, key=lambda item: -item[1].gain))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each test that was made.

        It has the ``statistic``, the ``pvalue`` adjusted for the number of tests,
        whether it ``failed``, and the ``finding``. A failed test has its ``cure``, as
        code in which ``res`` is the fit, and its ``shift``: the root mean square move
        of the frontier under that cure, in this fit's standard errors.
        """
        rows = {
            name: (each.statistic, each.pvalue, True, each.fault, each.cure, each.shift)
            if name in self._failed
            else (each.statistic, each.pvalue, False, each.sound, "", np.nan)
            for name, each in self._outcomes.items()
        }
        columns = ["statistic", "pvalue", "failed", "finding", "cure", "shift"]
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="test"), columns)
        return table.astype({"failed": bool})

    @property
    def passed(self) -> bool:
        """Whether no test failed."""
        return not self._failed

    @property
    def cures(self) -> dict[str, dict[str, Any]]:
        """The arguments of ``update`` for each failed test that a new model mends.

        The one that lowers the AIC most comes first.
        """
        return {
            k: dict(each.changes) for k, each in self._failed.items() if each.changes
        }

    def findings(self, most: int | None = None) -> list[str]:
        """Return the verdict as lines of text, with at most so many failed tests."""
        made, failed = len(self._outcomes), len(self._failed)
        sampled = f" on a sample of {self.rows:,} rows" * (self.rows < self.all_rows)
        tests = f"{made} test{'s' * (made != 1)}{sampled}"
        if not made:
            return ["check() could make no test of this fit."]
        if not failed:
            return [f"check() finds no fault in {tests}. {_NO_PROOF}."]
        advice = " One fault can fail several, so mend the first and check again."
        lines = [
            f"This fit fails {failed} of check()'s {tests}.{advice * (failed > 1)}"
        ]
        for number, (name, each) in enumerate(list(self._failed.items())[:most], 1):
            moves = f" The cure moves the frontier by {each.shift:.1f} standard errors."
            lines.append(
                f"{number}. {name}: {each.fault}{moves * (each.shift >= 0.05)}"
            )
            lines.append(
                f"{CODE}{each.cure}" if each.cure.startswith("res.") else each.cure
            )
        return lines

    def summary(self) -> Summary:
        """Return the report, as text, HTML or LaTeX."""
        table = self.table
        shown = pd.DataFrame(
            {
                "statistic": table.statistic.map("{:.1f}".format),
                "p-value": table.pvalue.map("{:.3f}".format),
                "result": table.failed.map({True: "FAILED", False: "passed"}),
                "shift": table["shift"].map("{:.1f}".format).replace("nan", ""),
            }
        )
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            by_reason.setdefault(reason, []).append(name)
        notes = self.findings()
        if by_reason:
            listed = (f"{', '.join(names)} ({why})" for why, names in by_reason.items())
            notes.append(f"Left out: {'; '.join(listed)}.")
        notes.append(
            "P-values are adjusted for the number of tests, and shift is in standard "
            "errors. No test settles the frontier's level: see robustness()."
        )
        facts = [
            ("Rows checked", str(self.rows)),
            ("Chance of a false alarm", f"{self.alpha:g}"),
        ]
        return Report("Check of Assumptions", facts, [shown], notes).summary()

    def plot(self) -> "Figure":
        """Draw the kept rows' quantile residuals against each input and the normal law.

        Each panel has the limits that a right model with independent rows keeps to, but
        for a chance of about `alpha`.

        Returns
        -------
        Figure
        """
        from sfmastats.plots.check import plot_check

        if self._points is None:
            raise InputError("The fit did not converge, so it has no law to plot.")
        return plot_check(self._points, self.alpha)


class CheckMethods(FitState):
    """Whether the data agree with the model."""

    @property
    def raw(self) -> "CheckMethods":
        """The results before any correction for trimming."""
        raise NotImplementedError

    def quantile_residuals(self) -> pd.Series:
        """Return each row's place in its fitted law, as a normal quantile.

        They are standard normal when the model is right, and rise with the outcome.
        Trimmed rows have theirs too, so the kept ones alone lack the tails. With entity
        effects, a row's law is that given its entity's other rows.

        Returns
        -------
        Series
        """
        self.inputs.with_rows()
        found = self._scores.of_rows(quantile_residuals(*self._scores.fitted))
        return self._by_row(found, "quantile_residual")

    def check(self, alpha: float = 0.05, max_rows: int | None = None) -> Check:
        """Test the fit's assumptions, and offer a cure for each that fails.

        Passing does not show that the model is right: see `robustness`.

        Parameters
        ----------
        alpha : float
            The chance that a right model fails any of the tests.
        max_rows : int, optional
            Of more rows than this, a sample is checked. By default it is 20,000, or
            5,000 with entity effects, t noise or a law that has no closed form.

        Returns
        -------
        Check
            With ``table``, ``passed``, ``cures`` and ``plot()``. It prints as a report.

        Examples
        --------
        >>> from sfmastats import SFMA, datasets
        >>> data = datasets.gapminder.load_pandas().data
        >>> res = SFMA.from_formula("lifeExp ~ np.log(gdpPercap)", data).fit()
        >>> "spread" in res.check().cures
        True
        """
        alpha = check_alpha(alpha)
        if max_rows is None:
            return replace(self._check, alpha=alpha)
        return replace(
            self._checked(check_count("max_rows", max_rows, 100)), alpha=alpha
        )

    @cached_property
    def _check(self) -> Check:
        self.inputs.with_rows()
        sample = self.model.specification.sample
        is_costly = (
            sample.has_effects or sample.has_t_noise or not sample.law.closed_form
        )
        return self._checked(int(MOST_ROWS * (_COSTLY_SHARE if is_costly else 1)))

    def _checked(self, most_rows: int) -> Check:
        model, estimates, clusters = self.model, self._estimates, self._clusters
        weights, errors = self.inputs.with_rows().weights, self._uncertainty.band.errors
        if (units := sampled_units(model.specification, most_rows)) is not None:
            inputs, estimates, clusters = on_units(
                model.specification, estimates, clusters, units
            )
            model = model._on(inputs)

        def update(**changes: Any) -> Specification:
            return model.update(**changes, eval_env={}).specification

        subject = Subject(model.specification, estimates, update, clusters, errors)
        with warnings.catch_warnings(action="ignore"):  # those of the rival models
            outcomes, left_out = run_tests(subject)
            points = Points.of(subject) if outcomes else None
        checked, whole = map(np.count_nonzero, (model.inputs.weights, weights))
        return Check(0.05, left_out, int(checked), int(whole), outcomes, points)

    @cached_property
    def _findings(self) -> list[str]:
        """What the summary says of the check; it outlives the rows."""
        return self._check.findings(_MOST_FINDINGS) if self.inputs.matrices else []

    def _findings_if(self, check: bool) -> list[str]:
        return self._findings if check_flag("check", check) else []

    def remove_data(self) -> None:
        """Forget the rows, and keep what prediction and the summary need.

        Other results of the same model keep theirs.
        """
        for fit in (self, self.raw):
            _ = fit._findings
        super().remove_data()
