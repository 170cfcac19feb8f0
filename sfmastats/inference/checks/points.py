"""What the plot of a check shows, apart from the fit."""

from dataclasses import dataclass

from sfmastats.inference.checks.subject import Subject
from sfmastats.typing import Array

_MOST_INPUTS = 8


@dataclass(frozen=True)
class Points:
    """The kept rows' quantile residuals and weights, and what to draw them against."""

    residuals: Array
    weights: Array
    against: dict[str, Array]

    @classmethod
    def of(cls, subject: Subject) -> "Points":
        """Take the inputs that have many values; a model may have none."""
        kept, found = subject.weights > 0, subject.covariates
        against = {each.code: each.values[kept] for each in found if each.can_bend}
        shown = dict(list(against.items())[:_MOST_INPUTS])
        return cls(subject.residuals[kept], subject.weights[kept], shown)
