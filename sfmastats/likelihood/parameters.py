"""The declaration of a parameter of the error.

A law lists its own in `Law.own`, and a structure in `Structure.parameters`. Names,
starts, steps, boundaries, errors and tests are all worked out from the declaration.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Parameter:
    """A parameter of the error.

    Attributes
    ----------
    key : str
        Its name in `params`, and the key of the derivatives in it.
    kind : {"variance", "positive", "length", "rate"}
        A variance may be zero. It and a positive number are fitted as logs. A length
        is any number, in the units of y. A rate is a log factor per period.
    meaning : str
        What a summary says that it is.
    needs : str or None
        The variance that it vanishes with.
    may_vary : bool
        Whether it may have a formula of its own.
    starts : tuple of float
        Values of a positive number to start from, the likeliest first.
    limits : tuple of float
        The values past which a positive number has run off.
    humped : float
        A value at which the law's density vanishes at zero, for fits without noise.
    rival : str or None
        The variance that only skew tells this one from.
    absent : float
        Its value on the boundary, where a point lacks it.
    """

    key: str
    kind: Literal["variance", "positive", "length", "rate"]
    meaning: str = ""
    needs: str | None = None
    may_vary: bool = False
    starts: tuple[float, ...] = (1.0,)
    limits: tuple[float, float] = (0.0, np.inf)
    humped: float = 1.0
    rival: str | None = None
    absent: float = 0.0

    @property
    def is_log(self) -> bool:
        """Whether its linear predictor is a log."""
        return self.kind != "length"

    def names(self, terms: tuple[str, ...]) -> list[str]:
        """Return its names in `params`, given the terms of any formula."""
        return [f"{'log_' * self.is_log}{self.key}:{t}" for t in terms] or [self.key]


def variance(key: str, meaning: str, rival: str, may_vary: bool = True) -> Parameter:
    """Declare a variance."""
    return Parameter(key, "variance", meaning, may_vary=may_vary, rival=rival)
