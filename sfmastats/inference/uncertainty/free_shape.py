"""Whether the data settle a free mu or shape well enough for the scores' intervals."""

from dataclasses import replace

import numpy as np

from sfmastats.estimation.estimate import Estimates
from sfmastats.estimation.level import runaway
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, warn
from sfmastats.inference.covariance import Covariance
from sfmastats.inference.uncertainty.spread import Uncertainty
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.likelihood.sample import Point
from sfmastats.typing import Array

# The error of mean inefficiency may be this share of a score's own deviation; beyond,
# 95% intervals that ignore it were seen to cover under 90%. Where there is hardly any
# noise, it may be the second share of the deviation of inefficiency.
_OF_SCORE, _OF_LAW = 0.37, 0.1
_MOST_UNITS = 2_000
_OPENING = "The shape of the law of inefficiency is not identified"


def with_shape_note(
    specification: Specification, estimates: Estimates, covariance: Covariance
) -> Covariance:
    """Add a note, if a free mu or shape leaves the level of the scores vague."""
    if not specification.settings.law.own or ETA not in estimates.point:
        return covariance
    if estimates.status != "converged" or runaway(specification, estimates):
        return covariance  # a warning has said more
    sample = specification.sample
    units = np.flatnonzero(sample.counts)
    is_small = sample.counts.sum() <= _MOST_UNITS
    sample = sample.subset(units[:: len(units) // _MOST_UNITS + 1])

    def means(point: Point) -> Array:
        """Return the mean and the variance of inefficiency, and that of the noise."""
        part, theta = sample.at(point)
        at, weights = part.predictors(theta), part.for_rows(part.counts)
        own = (part.by_row(ETA, each) for each in part.law.moments(at.eta, at.mu)[:2])
        return np.array([np.sum(v * weights) for v in (*own, at.noise)]) / weights.sum()

    mean, variance, noise = means(estimates.point)
    error = Uncertainty(specification, estimates, covariance).errors(means)[0]
    share = max(_OF_SCORE * np.sqrt(noise / (noise + variance)), _OF_LAW)
    if error > share * np.sqrt(variance):
        why = f"mean inefficiency is {mean:.3g}, with a standard error of {error:.2g}"
        cure = " unless estimation_error=True"
    elif sample.may_be_wall and GAMMA not in estimates.point and is_small:
        why, cure = "it has taken the place of all noise, as it can by chance", ""
    else:
        return covariance
    note = (
        f"{_OPENING} by these rows: {why}. So eta and the level of the scores may be "
        f"far off, and the scores' intervals are too narrow{cure}. Prefer a law of "
        'fixed shape, such as "half-normal" or "rayleigh".'
    )
    return replace(covariance, notes=(*covariance.notes, note))


def warn_of_shape(covariance: Covariance) -> None:
    """Repeat that note as a warning, for intervals that take the shape as known."""
    for note in covariance.notes:
        if note.startswith(_OPENING):
            warn(note, InferenceWarning)
