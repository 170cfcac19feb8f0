"""The rows of a meta-analysis, with the weight that each has in the fit."""

from dataclasses import dataclass

import numpy as np

from sfmastats.estimation.estimate import row_weights
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import OUTCOME
from sfmastats.inference.row_scores import RowScores
from sfmastats.likelihood.law import GAMMA_ENTITY
from sfmastats.typing import Array


def check_has_studies(specification: Specification, method: str) -> None:
    """Raise unless a model is a meta-analysis with known standard errors."""
    if specification.settings.inefficiency is not None:
        raise InputError(
            f"{method} is for meta-analysis, with inefficiency=None. A frontier's rows "
            "scatter to one side by design; see plot_frontier() and skew_test()."
        )
    if specification.se is None:
        raise InputError(
            f"{method} needs each study's standard error. Give the model se, as in "
            'se="np.sqrt(vi)".'
        )


@dataclass(frozen=True)
class Studies:
    """Each array has a value for each complete row, in the order of the data.

    Attributes
    ----------
    y, se : ndarray
        The effects and their standard errors.
    shares : ndarray
        The weight in a pooled mean. They sum to one.
    between : ndarray
        The variance of the true effect, over both levels of a three-level model.
    counted, trimmed : ndarray
        Whether the row has a frequency above zero, and whether it was trimmed.
    entities : ndarray or None
        In a panel, a code for the row's entity.
    """

    y: Array
    se: Array
    shares: Array
    between: Array
    counted: Array
    trimmed: Array
    entities: Array | None

    @classmethod
    def of(cls, scores: RowScores) -> "Studies":
        """Gather them from a fit that `check_has_studies` accepts."""
        specification, estimates = scores.specification, scores.estimates
        inputs, entities = specification.inputs, specification.entities
        y, counts = (
            inputs.matrices[OUTCOME][:, 0],
            row_weights(specification, estimates),
        )
        precision = (counts > 0) / scores.of_rows(scores.at.noise)
        if np.isfinite(df := getattr(scores.at.law, "df", np.inf)):
            # Under t noise, a study far from the fit is taken for an imprecise one.
            precision /= df + scores.of_rows(scores.at.resid**2 / scores.at.noise)
        shared = float(np.exp(estimates.point.get(GAMMA_ENTITY, [-np.inf])[0]))
        if entities:
            # The sums of the rows of the inverse covariance: an entity's rows share
            # its effect, and so together count for less.
            total = np.bincount(entities.of_row, precision)[entities.of_row]
            is_free = specification.structure.free_levels
            precision /= np.maximum(total, 1e-300) if is_free else 1 + shared * total
        return cls(
            y,
            np.broadcast_to(specification.se, y.shape),
            counts * precision / (counts @ precision),
            scores.of_rows(scores.at.gamma) + shared,
            inputs.weights > 0,
            scores.trimmed,
            entities.of_row if entities else None,
        )
