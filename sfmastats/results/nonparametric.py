"""What the results of DEA and StoNED share."""

from dataclasses import replace
from functools import cached_property

from sfmastats.results.base import FrontierResults
from sfmastats.tables.summary import Report, Summary, Summary2


class NonparametricResults(FrontierResults):
    """Summaries without coefficients. A subclass gives the report and the digest."""

    @cached_property
    def _digest(self) -> dict[str, float]:
        """The facts about the rows that the summary shows, and that outlive them."""
        raise NotImplementedError

    def _report(self, yname: str | None) -> Report:
        raise NotImplementedError

    @property
    def nobs(self) -> int:
        """The number of complete rows."""
        return int(self._digest["rows"])

    def _row_facts(self) -> list[tuple[str, str]]:
        return [
            ("Rows used", str(self.nobs)),
            ("Rows dropped (missing)", str(self.inputs.rows.dropped)),
        ]

    def _terms_note(self) -> str:
        if self.model.formula:
            return f"Formula: {self.model.formula}"
        return f"Inputs: {', '.join(self.model.exog_names)}"

    def _titled(self, yname: str | None, title: str | None) -> Report:
        report = self._report(yname)
        return replace(report, title=title or report.title)

    def summary(self, yname: str | None = None, *, title: str | None = None) -> Summary:
        """Summarise the fit, as text, HTML or LaTeX.

        Parameters
        ----------
        yname, title : str, optional
            Replace the name of the outcome, and the title.

        Returns
        -------
        Summary
        """
        return self._titled(yname, title).summary()

    def summary2(
        self,
        yname: str | None = None,
        *,
        title: str | None = None,
        float_format: str | None = None,
    ) -> Summary2:
        """Summarise the fit as `summary` does, with `tables` that are DataFrames."""
        return self._titled(yname, title).summary2(float_format)
