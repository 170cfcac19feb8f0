"""What a bootstrap's refits can't be trusted for: breakdowns, and room at a shape."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfmastats.estimation.estimate import Estimates, row_weights
from sfmastats.estimation.specification import Specification
from sfmastats.inference.covariance import Covariance, covariance, covariance_of_refits
from sfmastats.likelihood.law import ETA, FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.typing import Array

# A refit whose scatter is the first multiple of the fit's is sound, and one past the
# second is not. Between them, it may lie this many deviations above the typical refit.
_SOUND, _BLOWN_UP, _DEVIATIONS = 1.5, 10.0, 6.0


@dataclass(frozen=True)
class Refits(Covariance):
    """The covariance of refits, of which none broke down.

    Attributes
    ----------
    analytic : Covariance or None
        Under a shape, what the fit would have had without a bootstrap. The estimates
        lie on more of the shape's constraints than the truth does, which cramps the
        refits around them (Andrews, 2000). So no limit is narrower than this one's.
    """

    analytic: Covariance | None = None

    @classmethod
    def of(
        cls,
        specification: Specification,
        estimates: Estimates,
        clusters: Array | None,
        refits: Array,
    ) -> "Refits":
        """Return the covariance of a row of `params` for each refit."""
        found = cls(**vars(covariance_of_refits(refits)))
        if not specification.restrictions.shapes:
            return found
        cov_type = "nonrobust" if clusters is None else "cluster"
        asked = replace(
            estimates, settings=replace(estimates.settings, cov_type=cov_type)
        )
        analytic = covariance(specification, asked, clusters)
        return found if analytic.failure else replace(found, analytic=analytic)


def analytic_beside(found: Covariance) -> Covariance | None:
    """Return the covariance, if any, whose limits those of `found` must hold."""
    return found.analytic if isinstance(found, Refits) else None


def broken_down(
    specification: Specification, estimates: Estimates, refits: Sequence[Point]
) -> Array:
    """Mark the refits that outliers have taken over.

    A refit's scatter is the variance of its errors, plus that of its frontier about
    the fit's. A trade between noise, inefficiency and the level leaves that alone.
    """
    weights = specification.units.sorted(row_weights(specification, estimates))

    def scatter(point: Point) -> float:
        sample, theta = specification.fitted(point)
        at = sample.predictors(theta)
        total = at.noise + sample.by_row(
            ETA, sample.law.moments(at.eta, at.mu).variance
        )
        for each in sample.structure.parameters:
            if each.kind == "variance":
                total = total + sample.by_row(each.key, at.of.get(each.key, 0.0))
        move = sample.x @ (point[FRONTIER] - estimates.point[FRONTIER])
        move -= np.average(move, weights=weights)
        return float(np.average(total + move**2, weights=weights))

    logs = np.log([scatter(point) for point in refits]) - np.log(
        scatter(estimates.point)
    )
    limit = np.log(_BLOWN_UP)
    if estimates.is_trimmed and (logs <= limit).any():
        # Breakdowns only add scatter, so the lower half shows what is usual.
        low, middle = np.quantile(logs[logs <= limit], [0.16, 0.5])
        limit = np.clip(middle + _DEVIATIONS * (middle - low), np.log(_SOUND), limit)
    return logs > limit
