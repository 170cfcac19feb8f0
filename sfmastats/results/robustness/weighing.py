"""From the candidates' fits to their weights and their table."""

from dataclasses import replace
from typing import Generic

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import row_weights
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.averaging.facts import ScoreFacts
from sfmastats.inference.averaging.weights import design_effect, discount, weights_of
from sfmastats.results.candidates import Fit, attempt
from sfmastats.results.fit_state import FitState
from sfmastats.results.robustness.search import Search

# On a flat ridge of the likelihood, a normal approximation means nothing.
_VAGUE = 1.25
_COLUMNS = (
    "llf",
    "aic",
    "weight",
    "frontier_shift",
    "mean_inefficiency",
    "mean_efficiency",
    "rank_correlation",
    "failure",
)


def _level_error(fit: FitState) -> float:
    mean = fit.inputs.matrices[PREDICTORS].mean(axis=0)
    return float(np.linalg.norm(mean @ fit._covariance.root[: len(mean)]))


class Weighing(Generic[Fit]):
    """The results, failures and weights of what a search has fitted."""

    def __init__(self, search: Search[Fit]) -> None:
        self.search, fit = search, search.fit
        self.found = {k: e.found for k, e in search.entries.items() if e.found}
        self.failures = {label: e.failure for label, e in search.entries.items()}
        self.effect = design_effect(search.held, fit._clusters)
        self.divisor = discount(search.held.problem.sample.counts.sum(), self.effect)
        self.results = {label: self._results(label, False) for label in self.found}
        self.weights = self._weights()
        # Errors are dear, so only a fit that has weight is asked for them.
        checked: set[str] = set()
        while waiting := [k for k in self.weights if k not in checked]:
            for label in waiting:
                self.results[label] = self._results(label, True)
                self.failures[label] = self._why_unusable(self.results[label])
            checked.update(waiting)
            self.weights = self._weights()

    def _results(self, label: str, has_weight: bool) -> Fit:
        search, fit = self.search, self.search.fit
        if label == search.own:
            return fit
        estimates = self.found[label].estimates
        settings = replace(estimates.settings, progress=search.progress)
        if search.n_jobs is not None:
            settings = replace(settings, n_jobs=search.n_jobs)
        if settings.cov_type == "bootstrap" and not has_weight:
            kind = "nonrobust" if fit._clusters is None else "cluster"
            settings = replace(settings, cov_type=kind)
        estimates = replace(estimates, settings=settings)
        return type(fit)(search.entries[label].model, estimates, fit._clusters)  # type: ignore[call-arg]

    def _why_unusable(self, fit: Fit) -> str:
        """Say why a fit's errors can't go into the band, or ""."""
        found = attempt(lambda: fit._covariance).outcome
        if why := str(found) if isinstance(found, InputError) else found.failure:
            return f"it has no standard errors, as {why}"
        error, scatter = _level_error(fit), self.search.held.problem.scale
        if error > _VAGUE * scatter and not error <= 2 * _level_error(self.search.fit):
            return (
                f"it can't place the frontier: the error of its mean height is "
                f"{error / scatter:.1f} times the scatter of the rows"
            )
        return ""

    def _weights(self) -> dict[str, float]:
        """Return the weights that are not zero."""
        usable = {k: each for k, each in self.found.items() if not self.failures[k]}
        if not usable:
            reasons = "; ".join(
                f"{k}: {why}" for k, why in list(self.failures.items())[:3]
            )
            raise InputError(f"No candidate has a fit that can be used ({reasons}).")
        llf, free = np.transpose(
            [(e.estimates.llf, e.estimates.free) for e in usable.values()]
        )
        is_own = np.array([label == self.search.own for label in usable])
        weights = weights_of(llf, free, is_own, self.divisor)
        return {k: float(w) for k, w in zip(usable, weights, strict=True) if w}

    def table(self) -> pd.DataFrame:
        """Return a row for each candidate."""
        fit = self.search.fit
        facts = ScoreFacts(
            fit._scores, row_weights(fit.model.specification, fit._estimates)
        )
        rows: dict[str, dict[str, object]] = {}
        for label, failure in self.failures.items():
            rows[label] = {"weight": self.weights.get(label, 0.0), "failure": failure}
            if found := self.found.get(label):
                rows[label].update(llf=found.estimates.llf, aic=found.aic)
                if found.estimates.status == "converged":
                    rows[label].update(facts.of(self.results[label]._scores))
        index = pd.Index(list(rows), name="candidate", tupleize_cols=False)
        return pd.DataFrame(list(rows.values()), index, _COLUMNS)
