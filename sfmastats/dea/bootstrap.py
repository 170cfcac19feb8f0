"""The bootstrap of DEA: corrected scores, and their limits."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sfmastats.dea.resampling import Smoothing, Subsampling, replicate_scores
from sfmastats.dea.scoring import DEASolution
from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.data.columns import name_rows
from sfmastats.options import check_alpha, check_count
from sfmastats.results.nonparametric import NonparametricResults
from sfmastats.tables.summary import Report, number
from sfmastats.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEAST_ROWS = 5
# A row is at the edge of the data if most of these subsamples can't reach it.
_EDGE_TRIALS = 200
_SHOWN = {
    "efficiency": "efficiency",
    "efficiency_corrected": "corrected",
    "efficiency_lower": "lower 95% limit",
    "efficiency_upper": "upper 95% limit",
}


def choose_scheme(
    fit: DEASolution, method: str, subsample: int | None
) -> Subsampling | Smoothing:
    """Return the way to resample that the options ask for, if it is valid."""
    check_choice("method", method, ("subsampling", "smoothed"))
    if len(fit.x) < _LEAST_ROWS:
        raise InputError(f"The bootstrap needs at least {_LEAST_ROWS} rows.")
    if method == "smoothed":
        if subsample is not None:
            raise InputError('subsample has no effect with method="smoothed". Drop it.')
        if fit.rts == "fdh":
            raise InputError(
                "The smoothed bootstrap is not valid for the free disposal hull, whose "
                'frontier is not smooth. Use method="subsampling".'
            )
        return Smoothing.of(fit)
    if subsample is None:
        return Subsampling.of(fit)
    if check_count("subsample", subsample, 1) >= len(fit.x):
        raise InputError(f"subsample must be well below the {len(fit.x):,} rows.")
    return Subsampling(int(subsample))


def run_bootstrap(
    model: Any,
    fit: DEASolution,
    scheme: Subsampling | Smoothing,
    reps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> "DEABootstrapResults":
    """Draw the replicates, and find the rows at the edge of the data."""
    main, edge = np.random.SeedSequence(seed).spawn(2)
    scores = trials = replicate_scores(fit, scheme, reps, main, n_jobs, progress)
    if scheme != Subsampling.of(fit) or reps < _EDGE_TRIALS:
        trials = replicate_scores(fit, Subsampling.of(fit), _EDGE_TRIALS, edge)
    reliable = np.max([np.isnan(s).mean(axis=0) for s in (scores, trials)], 0) <= 0.5
    shrinkage = scheme.shrinkage(fit) if isinstance(scheme, Subsampling) else 1.0
    return DEABootstrapResults(
        model, scheme, shrinkage, fit.efficiency, scores, reliable
    )


class DEABootstrapResults(NonparametricResults):
    """Replicates of a DEA fit's scores.

    DEA's frontier lies inside the true one, so its scores are too high. The corrected
    score and both limits are therefore at or below the fit's own score.

    Attributes
    ----------
    method : str
        "subsampling" or "smoothed".
    reps : int
        The number of replicates.
    subsample : int or None
        The rows in each subsample.
    bandwidth : float or None
        The smoothed method's, on the scale of 1 / score.
    """

    def __init__(
        self,
        model: Any,
        scheme: Subsampling | Smoothing,
        shrinkage: float,
        scores: Array,
        replicates: Array,
        reliable: Array,
    ) -> None:
        self.model, self._scheme, self._shrinkage = model, scheme, shrinkage
        self._scores, self._replicates, self._reliable = scores, replicates, reliable
        self.subsample = scheme.size if isinstance(scheme, Subsampling) else None
        self.bandwidth = scheme.bandwidth if isinstance(scheme, Smoothing) else None
        self.method = "subsampling" if self.subsample else "smoothed"
        self.reps = len(replicates)

    def _state(self) -> dict[str, Any]:
        names = ("scheme", "shrinkage", "scores", "replicates", "reliable", "digest")
        return {"model": self.model, **{n: getattr(self, f"_{n}") for n in names}}

    @classmethod
    def _from_state(cls, **state: Any) -> "DEABootstrapResults":
        digest = state.pop("digest")
        if not state["model"].inputs.matrices:
            for name in ("scores", "replicates", "reliable"):
                state[name] = state[name][..., :0]
        results = cls(**state)
        vars(results)["_digest"] = digest
        return results

    @property
    def replicates(self) -> pd.DataFrame:
        """Each row's score in each replicate, a column each; NaN if infeasible."""
        return pd.DataFrame(self._replicates.T.copy(), self.inputs.with_rows().index)

    def efficiency_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each row's score, corrected for its bias and with its limits.

        Parameters
        ----------
        alpha : float
            One less the level of the limits.

        Returns
        -------
        DataFrame
            ``efficiency``, ``efficiency_corrected``, ``efficiency_lower``,
            ``efficiency_upper`` and ``reliable``. The last is false for a row at the
            edge of the data, which most subsamples can't reach. Too few rows are near
            it to tell where the frontier is, and its lower limit may be too high.
        """
        index, tail = self.inputs.with_rows().index, check_alpha(alpha) / 2
        # Each error estimates the fit's score over the true one, less 1.
        errors = np.maximum(self._replicates / self._scores - 1, 0)
        if self.method == "smoothed":  # the basic interval for 1 / score
            errors /= 1 + errors
        is_known = ~np.isnan(errors).all(axis=0)
        known, found = errors[:, is_known], np.zeros((3, len(index)))
        found[0, is_known] = np.nanmean(known, axis=0)
        found[1:, is_known] = np.nanquantile(
            known, [1 - tail, tail], axis=0, method="normal_unbiased"
        )
        if self.method == "subsampling":
            # The few subsamples that reach an edge row may all hold the row itself,
            # and show no error. It is no better known than the worst tenth of the rest.
            rest = self._reliable | ~self._reliable.any()
            floor = np.quantile(found[:2, rest], 0.9, axis=1, keepdims=True)
            found[:2] = np.maximum(found[:2], floor * ~self._reliable)
        scores = [self._scores, *(self._scores / (1 + self._shrinkage * found))]
        columns = dict(zip(_SHOWN, scores, strict=True))
        return pd.DataFrame({**columns, "reliable": self._reliable}, index)

    def efficiency(self) -> pd.Series:
        """Return the corrected scores, which ``compare_efficiencies`` lines up."""
        return self.efficiency_frame()["efficiency_corrected"]

    def predict(self, exog: Any = None) -> pd.Series:
        """Raise: the bootstrap corrects scores, and has no frontier of its own."""
        raise InputError(
            "DEA's bootstrap gives scores and no frontier. Use plot_efficiency() here, "
            "or the fit itself for its frontier."
        )

    def plot_efficiency(
        self,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        label: Any = None,
        highlight: Any = None,
    ) -> "Figure":
        """Draw the corrected scores in order, with their limits and the fit's scores.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        alpha : float
            One less the level of the limits.
        label : str or array_like, optional
            The names of the rows, or their column; by default the entities, or else
            the index. Up to 60 rows are all named.
        highlight : int or list, optional
            Name this many of the least efficient rows, or the rows with these labels.

        Returns
        -------
        Figure
        """
        from sfmastats.dea.plots import plot_scores

        frame = self.efficiency_frame(alpha)
        return plot_scores(frame, self.inputs, alpha, ax, label, highlight)

    @cached_property
    def _digest(self) -> dict[str, Any]:
        frame, is_edge = self.efficiency_frame(), ~self._reliable
        spread = frame[list(_SHOWN)].describe().drop(["count", "std"])
        return {
            "rows": len(frame),
            "spread": spread.rename(columns=_SHOWN).T,
            "edge": int(is_edge.sum()),
            "edge rows": name_rows(frame.index, is_edge) if is_edge.any() else "",
        }

    def _report(self, yname: str | None) -> Report:
        digest, model = self._digest, self.model
        facts = [
            ("Dep. Variable", yname or ", ".join(model.endog_names)),
            ("Returns to scale", model.rts),
            ("Orientation", model.orientation),
            ("Rows used", str(self.nobs)),
            ("Method", self.method),
            ("Replicates", str(self.reps)),
            ("Rows in a subsample", str(self.subsample))
            if self.bandwidth is None
            else ("Bandwidth", number(self.bandwidth)),
            ("Unreliable rows", str(digest["edge"])),
        ]
        notes = [self._terms_note()]
        if digest["edge"]:
            notes.append(
                f"The limits of {digest['edge rows']} can't be trusted: at the edge of "
                "the data, the true score may be well below them."
            )
        if self.method == "smoothed":
            notes.append(
                "The smoothed bootstrap takes inefficiency to be unrelated to size and "
                'mix, and its limits cover too seldom. Prefer method="subsampling".'
            )
        return Report("DEA Bootstrap Results", facts, [digest["spread"]], notes)

    def __repr__(self) -> str:
        return f"<DEA bootstrap: {self.reps} replicates, {self.method}; see summary()>"
