"""From inefficiency on a model's left side to a ratio in the outcome's own units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sfmastats.estimation.outcome_scale import RATES, SCALES, OutcomeScale
from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.formula.data.columns import name_rows
from sfmastats.likelihood.law import Conditional, Joint
from sfmastats.typing import Array

TINY = float(np.finfo(float).tiny)
# Normal scores beyond this carry a probability of 1e-10.
_REACH = 6.5


@dataclass(frozen=True)
class Efficiency:
    """The noise-free outcome over the frontier; for cost, the frontier over it.

    Attributes
    ----------
    kind : {"level", "log", "logit"}
        What the left side is taken to hold.
    cost : bool
        Whether inefficiency raises the outcome.
    rate : float
        The natural logs in one unit of a log.
    """

    kind: str
    cost: bool
    rate: float = 1.0

    def check(self, frontier: Array, index: pd.Index) -> None:
        """Raise if the ratio has no meaning in some row."""
        if not self.is_defined(frontier):
            raise InputError(
                'Efficiency on the scale "level" is a ratio to the frontier, which is '
                f"not positive in {name_rows(index, frontier <= 0)}. Use "
                "inefficiency(), or bound the frontier."
            )

    def is_defined(self, frontier: Array) -> bool:
        """Whether the ratio has a meaning in every row."""
        return self.kind != "level" or not (frontier <= 0).any()

    def at(self, inefficiency: Array, frontier: Array) -> Array:
        """Return the ratio at a given inefficiency. It never rises with that."""
        if self.kind == "level":
            frontier = np.maximum(frontier, TINY)
            if self.cost:
                return frontier / (frontier + inefficiency)
            return 1 - np.minimum(inefficiency, frontier) / frontier
        return self._from_odds(np.exp(-self.rate * inefficiency), frontier)

    def _from_odds(self, share: Array, frontier: Array) -> Array:
        """Return the ratio, given exp(-v)."""
        share = np.maximum(share, TINY)
        if self.kind == "log":
            return share
        reached = special.expit(frontier)
        mixed = np.minimum(reached * share + (1 - reached), 1)
        return (
            share + reached * (1 - share) if self.cost else np.minimum(share / mixed, 1)
        )

    def expected(self, law: Conditional, frontier: Array) -> Array:
        """Return the expected ratio; in levels, the ratio at the expected shortfall."""
        if self.kind == "level":
            return self.at(law.mean(), frontier)
        if self.kind == "logit" and not self.cost:
            return self._integrate(law, frontier)
        if self.rate != 1:
            law = law.for_rows(np.arange(len(frontier)), self.rate)
        return self._from_odds(law.efficiency(), frontier)  # linear in exp(-v)

    def _integrate(self, law: Conditional, frontier: Array) -> Array:
        """Sum over quantiles at evenly spaced normal scores, which suits any law.

        The ratio bends over about one unit of v, so a wide law needs a finer step.
        """
        if isinstance(law, Joint):
            return np.minimum(law.expect(lambda v, rows: self.at(v, frontier[rows])), 1)
        widest = np.max(
            law.quantile(special.ndtr(3.0)) - law.quantile(special.ndtr(2.0))
        )
        step = float(np.clip(0.75 / max(widest, TINY), 0.05, 0.5))
        scores = step * np.arange(-(_REACH // step), _REACH // step + 1)
        weights = np.exp(-0.5 * scores**2)
        weights /= weights.sum()
        shortfall, total = np.zeros(len(frontier)), np.zeros(len(frontier))
        for probability, weight in zip(special.ndtr(scores), weights, strict=True):
            ratio = self.at(law.quantile(probability), frontier)
            total += weight * ratio
            shortfall += weight * (1 - ratio)
        return np.where(total < 0.5, total, 1 - shortfall)  # exact at both ends


def own_efficiency(scale: OutcomeScale, cost: bool) -> Efficiency | None:
    """Return the ratio that a model's scale implies, if that is beyond doubt."""
    if scale.kind is None or scale.doubt:
        return None
    return Efficiency(scale.kind, cost, scale.rate)


def choose_efficiency(
    scale: OutcomeScale, given: str | None, cost: bool, default: str = "log"
) -> Efficiency:
    """Return the ratio that is asked for, or the model's, or warn and guess."""
    check_choice("scale", given, (*SCALES, None))
    if given is not None:
        if given == "log" == scale.kind:
            return Efficiency("log", cost, scale.rate)
        return Efficiency("log" if given in RATES else given, cost, RATES.get(given, 1))
    if own := own_efficiency(scale, cost):
        return own
    if scale.doubt:
        warn(scale.doubt, InferenceWarning)
        return Efficiency("log", cost)
    taken = "a natural log" if default == "log" else "a level"
    warn(
        f"It is not known what {scale.name} holds, so its efficiency takes it for "
        f'{taken}. Give the model outcome_scale="level", "log" or "logit", or give '
        "scale= here.",
        InferenceWarning,
    )
    return Efficiency(default, cost)
