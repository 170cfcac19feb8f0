"""The facts about a fit's rows that its summary shows, and that outlive the rows."""

from dataclasses import dataclass

import numpy as np

from sfmastats.estimation.diagnosis import findings
from sfmastats.estimation.estimate import Estimates, kept_problem, row_weights
from sfmastats.estimation.level import level_note
from sfmastats.estimation.specification import Specification
from sfmastats.inference import hypothesis_tests
from sfmastats.inference.covariance import binding_rows
from sfmastats.inference.row_scores import RowScores
from sfmastats.likelihood.law import ETA, ETA_ENTITY, FRONTIER, GAMMA
from sfmastats.likelihood.skew import lean, skew_statistic
from sfmastats.typing import Array

# Residuals this many standard errors skewed the wrong way are worth a note.
_PLAINLY_WRONG_SKEW = 4.0


@dataclass(frozen=True)
class Digest:
    """Counts, means and remarks. Means are over the kept rows.

    Attributes
    ----------
    rows, trimmed_rows, entities, trimmed_entities : int
        Counts of complete rows that have weight, and in a panel of entities.
    share_above : float
        The share of all complete rows that lie above the frontier.
    mean_inefficiency, mean_efficiency : float
        The latter is NaN unless the outcome's scale is known.
    eta, gamma, known : float
        The mean of each variance.
    inequalities : int
        How many there are; the frontier's bounds count as one.
    active : tuple of str
        Those that bind.
    held : tuple of int
        The coefficients in one of the user's inequalities that binds, and those of a
        shaped term in the formula of eta, gamma or mu.
    heterogeneity : tuple
        Q, its degrees of freedom and p-value, and I2, in a meta-analysis.
    remarks : tuple of str
        What is unusual about the fit.
    mean_persistent : float
        The persistent part of `mean_inefficiency`, in a model that has both parts.
    weightless_rows : int
        The complete rows of weight zero, which no other count includes.
    """

    rows: int
    trimmed_rows: int
    entities: int
    trimmed_entities: int
    share_above: float
    mean_inefficiency: float
    mean_efficiency: float
    eta: float
    gamma: float
    known: float
    inequalities: int
    active: tuple[str, ...]
    held: tuple[int, ...]
    heterogeneity: tuple[float, ...]
    remarks: tuple[str, ...]
    weightless_rows: int = 0
    mean_persistent: float = 0.0


def binding_restrictions(specification: Specification, estimates: Estimates) -> Array:
    """Return which of the frontier's inequalities hold with equality."""
    imposed, coefficients = specification.restrictions, estimates.point[FRONTIER]
    problem = kept_problem(specification, estimates)
    rounding = 1e-14 * (np.abs(imposed.rows) @ np.abs(coefficients))
    slack = imposed.rows @ coefficients - imposed.bounds - rounding
    return binding_rows(problem, imposed.rows @ problem.bases[FRONTIER], slack)


def _skew_remark(specification: Specification) -> list[str]:
    """Note a wrong skew in a model that has no gamma, and so can't put eta at zero."""
    sample = specification.problem.sample
    if GAMMA in specification.names or sample.has_effects:
        return []
    standard = sample.y / np.sqrt(sample.known + specification.problem.scale**2)
    skew = skew_statistic(standard, sample.for_rows(sample.weights))
    if sample.sign * lean(sample.law) * skew < _PLAINLY_WRONG_SKEW:
        return []
    other = f"cost={not specification.settings.cost}"
    return [
        "The least-squares residuals are skewed the wrong way: consider trim, or "
        f"{other}."
    ]


def digest(scores: RowScores) -> Digest:
    """Go over the rows once for all that a summary needs."""
    specification, estimates, at = scores.specification, scores.estimates, scores.at
    weights, entities = row_weights(specification, estimates), specification.entities

    def mean(values: Array) -> float:
        return float(np.average(values, weights=weights))

    imposed = specification.restrictions
    binding, labelled = (
        binding_restrictions(specification, estimates),
        len(imposed.labels),
    )
    active = [label for label, on in zip(imposed.labels, binding, strict=False) if on]
    own = slice(imposed.shapes, labelled)
    held = np.flatnonzero(imposed.rows[own][binding[own]].any(axis=0)).tolist()
    inequalities = labelled + (len(binding) > labelled)
    for key, shape in specification.law_shapes.items():
        inequalities += len(shape.labels)
        held += [specification.slices[key].start + at for at in shape.columns]
        active += shape.active(estimates.point[key]) if key in estimates.point else []
    gamma, heterogeneity = mean(scores.of_rows(at.gamma)), tuple[float, ...]()
    if not hypothesis_tests.why_no_heterogeneity(specification):
        found = hypothesis_tests.heterogeneity(specification, estimates, gamma, 0.05)
        heterogeneity = (found.Q, found.df, found.pvalue, found.I2)
    remarks = [message for message, _ in findings(specification, estimates)]
    remarks += level_note(specification, estimates)
    if ETA in estimates.point and estimates.trimmed is None:
        remarks += _skew_remark(specification)
    sample = specification.sample
    weightless = int((~scores.trimmed & (weights == 0)).sum())
    counted = specification.counted
    persistent = 0.0
    if ETA_ENTITY in estimates.point:
        fitted = scores.fitted[0]
        law = fitted.structure.part_conditional(fitted, at, "persistent")
        persistent = mean(scores.of_rows(law.mean()))
    return Digest(
        len(weights) - weightless,
        int(scores.trimmed.sum()),
        len(entities.sizes if counted is None else counted) if entities else 0,
        int(estimates.trimmed.sum())
        if entities and estimates.trimmed is not None
        else 0,
        float(
            np.average(
                sample.y > sample.x @ estimates.point[FRONTIER],
                weights=sample.for_rows(sample.weights),
            )
        ),
        mean(scores.conditional.mean()),
        mean(scores.own_efficiency()),
        mean(np.broadcast_to(specification.for_data(ETA, at.eta), weights.shape)),
        gamma,
        mean(scores.of_rows(sample.known)),
        inequalities,
        (*active, *["frontier_bounds"] * bool(binding[labelled:].any())),
        tuple(held),
        heterogeneity,
        tuple(remarks),
        weightless_rows=weightless,
        mean_persistent=persistent,
    )
