"""Simar and Wilson's (2007) regression of DEA's scores on their determinants."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.dea.resampling import OFF_FRONTIER, moved_to, replicate_scores
from sfmastats.dea.scoring import DEASolution
from sfmastats.dea.second_stage_results import SecondStageResults, TruncatedRegression
from sfmastats.dea.truncated_regression import draw_truncated, fit_truncated
from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.formula.data.columns import as_frame
from sfmastats.formula.data.rows import has_labels, taken
from sfmastats.formula.inputs import Inputs, read_formula
from sfmastats.formula.rank import check_rank
from sfmastats.parallel import parallel_map
from sfmastats.typing import Array

_KEY = "second_stage"
# Draws that are fitted at once.
_CELLS = 2**15


@dataclass(frozen=True)
class Determinants:
    """A second stage's design, on the fitted rows at `positions`: the complete ones."""

    formula: str
    names: list[str]
    matrix: Array
    positions: Array

    @classmethod
    def read(
        cls, formula: str, inputs: Inputs, data: Any, caller: Mapping[str, Any]
    ) -> "Determinants":
        """Evaluate a right-hand side on the fitted rows, of `data` if it is given."""
        frame = inputs.table()
        if data is not None:
            frame = as_frame(data)
            rows = inputs.rows.match("data", frame if has_labels(data) else frame.index)
            frame = taken(frame, rows).set_axis(inputs.index)
        labels = {name: values.array for name, values in inputs.labels.items()}
        read = read_formula({_KEY: formula}, frame, caller, labels=labels)
        design = read.designs[_KEY]
        for factor in (f for f in design.factors if f.spline):
            raise InputError(
                f"The second stage can't impose a shape or a penalty, as {factor.name} "
                "may. For a curve, use bs(x, df=4) or a square."
            )
        if "sigma" in design.names:
            raise InputError("sigma is the second stage's own. Rename that column.")
        positions = read.rows.of(np.arange(len(frame)))
        return cls(formula, list(design.names), read.matrices[_KEY], positions)

    def regress(self, distance: Array) -> tuple[Array, Array, float]:
        """Fit 1 / score less 1, off the frontier; return the design, params and llf."""
        distance = distance[self.positions]
        is_used = distance > OFF_FRONTIER
        design = self.matrix[is_used]
        if len(design) <= len(self.names) + 1:
            raise InputError(
                f"The second stage has {len(self.names) + 1} parameters, and only "
                f"{len(design)} complete rows are off the frontier. Use fewer terms, "
                "or fewer inputs and outputs."
            )
        try:
            check_rank(design, self.names)
        except InputError as error:
            raise InputError(f"Among the rows off the frontier: {error}") from error
        if np.abs(design @ self.constant - 1).max() > 1e-8:
            raise InputError("The second stage needs its intercept. Drop the 0 or -1.")
        (params,), (llf,) = fit_truncated(design, distance[None, is_used] - 1)
        if np.isnan(params).any():
            raise InputError(
                "The second stage's likelihood has no maximum: 1 / score has a longer "
                "tail than any truncated normal law, so sigma runs to infinity. Look "
                "for rows with very low scores, and leave them out or add a term that "
                "explains them."
            )
        return design, params, float(llf)

    @property
    def constant(self) -> Array:
        """The coefficients that give 1 in every row."""
        sizes = np.abs(self.matrix).max(axis=0)
        ones = np.ones(len(self.matrix))
        return np.linalg.lstsq(self.matrix / sizes, ones, rcond=None)[0] / sizes


@dataclass(frozen=True)
class _Regression:
    """Draws each row's score from a fitted regression; NaN marks an unknown mean."""

    mean: Array
    sigma: float

    def draw(
        self, fit: DEASolution, rng: np.random.Generator, count: int
    ) -> tuple[Array, Array]:
        # A row without determinants still shapes the frontier, so it borrows some.
        mean, is_unknown = self.mean.copy(), np.isnan(self.mean)
        mean[is_unknown] = rng.choice(mean[~is_unknown], is_unknown.sum())
        return moved_to(fit, 1 + draw_truncated(rng, mean, self.sigma, count))


def _refit_batch(
    design: Array, params: Array, batch: tuple[np.random.SeedSequence, int]
) -> Array:
    rng = np.random.default_rng(batch[0])
    outcomes = draw_truncated(rng, design @ params[:-1], params[-1], batch[1])
    return fit_truncated(design, outcomes, params)[0]


def fit_second_stage(
    fit: DEASolution,
    inputs: Inputs,
    determinants: Determinants,
    algorithm: int,
    reps: int,
    bias_reps: int,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> SecondStageResults:
    """Run either algorithm; the second corrects the scores by a bootstrap first."""
    first, second = np.random.SeedSequence(seed).spawn(2)
    distance = 1 / fit.efficiency
    design, params, llf = determinants.regress(distance)
    if algorithm == 2:
        mean = np.full(len(distance), np.nan)
        mean[determinants.positions] = determinants.matrix @ params[:-1]
        scheme = _Regression(mean, params[-1])
        scores = replicate_scores(fit, scheme, bias_reps, first, n_jobs, progress)
        distance = 2 * distance - np.mean(1 / scores, axis=0)
        design, params, llf = determinants.regress(distance)

    size = max(_CELLS // len(design), 1)
    counts = np.diff([*range(0, reps, size), reps]).tolist()
    batches = list(zip(second.spawn(len(counts)), counts, strict=True))
    task, label = partial(_refit_batch, design, params), "Second stage, in batches"
    refits = np.vstack(parallel_map(task, batches, n_jobs, progress, label))
    refits = refits[~np.isnan(refits).any(axis=1)]
    if len(refits) < 2:
        raise InputError(
            f"Only {len(refits)} of the second stage's {reps} replicates have a "
            "maximum. Use more reps, or fewer terms."
        )
    shift, names = np.r_[determinants.constant, 0], [*determinants.names, "sigma"]
    corrected = "corrected " * (algorithm == 2)
    results = SecondStageResults(
        TruncatedRegression(determinants.formula, f"1 / {corrected}efficiency"),
        pd.Series(params + shift, names),
        pd.DataFrame(refits + shift, columns=names),
        pd.Series(1 / distance, inputs.index, name="efficiency"),
        algorithm=algorithm,
        reps=reps,
        llf=llf,
        nobs=len(design),
        rows_missing=len(distance) - len(determinants.positions),
    )
    if results.failed > 0.025 * reps:
        warn(results._failure_note(), InferenceWarning)
    return results
