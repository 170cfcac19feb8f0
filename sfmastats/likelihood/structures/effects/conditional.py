"""The law of inefficiency in each row, given all the rows of its entity.

Given the effect, the transient and the persistent part are independent cut normals.
Their laws, and that of their sum, are mixtures of those over the effect.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from sfmastats.likelihood.normal_tail import CutNormal, log_cdf, tail
from sfmastats.likelihood.structures.effects.integrand import Integrand, Rows
from sfmastats.likelihood.structures.effects.posterior import Posterior
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

_SCORES, _SCORE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_INNER, _INNER_WEIGHTS = np.polynomial.legendre.leggauss(12)
# A quantile is found when its normal score is this close.
_CLOSE, _MOST_STEPS = 1e-3, 60


@dataclass(frozen=True)
class Entities:
    """The entities' kept rows, with what they say about the effects."""

    integrand: Integrand

    @cached_property
    def posterior(self) -> Posterior:
        """The law of each effect."""
        return Posterior.of(self.integrand)

    def _slope(self, effect: Array) -> Array:
        """Differentiate the joint density, with inefficiency at its most likely."""
        integrand, prior = self.integrand, self.integrand.prior
        rows = integrand.given(effect)
        noise = rows.resid + integrand.law.conditional(*rows).mode()
        slope = integrand.total(noise / rows.noise)
        if prior.is_skew_normal:
            return slope - (effect + prior.persistent(effect).mode()) / prior.gamma
        if prior.is_flat:
            return slope
        return slope - effect / (prior.gamma if prior.eta is None else prior.eta)

    @cached_property
    def joint_mode(self) -> Array:
        """Each effect, where it and all the inefficiencies are most likely together."""
        centre, spread = self.integrand.as_if_normal
        low, high = centre - spread, centre + spread
        for _ in range(_MOST_STEPS):
            down, up = self._slope(low) < 0, self._slope(high) > 0
            if not (down | up).any():
                break
            low, high = low - down * (high - low), high + up * (high - low)
        for _ in range(_MOST_STEPS):
            middle = (low + high) / 2
            rising = self._slope(middle) > 0
            low, high = np.where(rising, middle, low), np.where(rising, high, middle)
        return np.minimum(low, self.integrand.prior.ceiling)


def _below(law: CutNormal, limit: Array) -> Array:
    """Return P(v <= limit)."""
    return -np.expm1(log_cdf(law.z - np.maximum(limit, 0) / law.scale) - log_cdf(law.z))


def _sum_below(one: CutNormal, other: CutNormal, limit: Array) -> Array:
    """Return P(v + v' <= limit), by a rule in the probability of the narrower."""
    means = [law.scale / np.maximum(1, -law.z) for law in (one, other)]
    swap = means[0] > means[1]
    narrow, wide = (
        CutNormal(np.where(swap, b.z, a.z), np.where(swap, b.scale, a.scale))
        for a, b in ((one, other), (other, one))
    )
    most, total = _below(narrow, limit), np.zeros(swap.shape)
    cut_narrow, cut_wide = log_cdf(narrow.z), log_cdf(wide.z)
    for point, weight in zip(_INNER, _INNER_WEIGHTS, strict=True):
        # This change of variable flattens the ends, where a quantile is steep.
        share, rate = (2 + 3 * point - point**3) / 4, 0.75 * (1 - point**2)
        value = narrow.z - special.ndtri_exp(np.log1p(-most * share) + cut_narrow)
        rest = np.maximum(limit - narrow.scale * value, 0)
        total -= (
            weight * rate * np.expm1(log_cdf(wide.z - rest / wide.scale) - cut_wide)
        )
    return most * total


@dataclass(frozen=True)
class EffectConditional:
    """Either part of inefficiency, or their sum, in some rows.

    Attributes
    ----------
    entities : Entities
        What is known of the effects.
    owners : ndarray
        The entity of each row.
    rows : Rows or None
        The rows' own arguments, if the transient part is included.
    persistent : bool
        Whether the persistent part is included.
    factor : ndarray or float
        What inefficiency is multiplied by.
    """

    entities: Entities
    owners: Array
    rows: Rows | None
    persistent: bool
    factor: PerRow = 1.0

    def _given(self, effect: Array, cases: Array) -> tuple[PerRow, list[CutNormal]]:
        """Return the part that the effect settles, and the laws of the rest."""
        integrand, factor = self.entities.integrand, take(self.factor, cases)
        settled, laws = 0.0, []
        if self.rows is not None:
            law = integrand.law.conditional(*self.rows.take(cases).less(effect))
            assert isinstance(law, CutNormal)
            laws.append(law)
        if self.persistent and integrand.prior.is_skew_normal:
            laws.append(integrand.prior.take(self.owners[cases]).persistent(effect))
        elif self.persistent:
            settled = -effect * factor
        return settled, [CutNormal(law.z, law.scale * factor) for law in laws]

    def _average(self, function: Callable[[PerRow, list[CutNormal]], Array]) -> Array:
        return self.entities.posterior.mean(
            lambda effect, cases: function(*self._given(effect, cases)), self.owners
        )

    @cached_property
    def _mean(self) -> Array:
        return self._average(lambda v, laws: v + sum(law.mean() for law in laws))

    @cached_property
    def _variance(self) -> Array:
        def spread(effect: Array, cases: Array) -> Array:
            mean, laws = self._given(effect, cases)
            variance = 0.0
            for law in laws:
                cut = tail(law.z)
                mean = mean + law.scale * cut.mean
                variance = variance + law.scale**2 * cut.variance
            return variance + (mean - self._mean[cases]) ** 2

        return self.entities.posterior.mean(spread, self.owners)

    def mean(self) -> Array:
        """Return E[v]."""
        return self._mean.copy()

    def mode(self) -> Array:
        """Return v where the entity's effect and inefficiencies are most likely."""
        effect = self.entities.joint_mode[self.owners]
        settled, laws = self._given(effect, np.arange(len(effect)))
        return settled + sum(law.mode() for law in laws) + 0.0

    def efficiency(self) -> Array:
        """Return E[exp(-v)]."""

        def product(settled: PerRow, laws: list[CutNormal]) -> Array:
            return np.exp(-settled) * np.prod(
                [law.efficiency() for law in laws], axis=0
            )

        return np.minimum(self._average(product), 1.0)

    def expect(self, function: Callable[[Array, Array], Array]) -> Array:
        """Return the mean of a smooth ``function(v, rows)``."""
        weights = _SCORE_WEIGHTS / _SCORE_WEIGHTS.sum()

        def inner(effect: Array, cases: Array) -> Array:
            settled, laws = self._given(effect, cases)
            rule = [(1.0, settled)]
            for law in laws:
                values = [law.quantile(p) for p in special.ndtr(_SCORES)]
                rule = [
                    (weight * own, v + value)
                    for weight, v in rule
                    for own, value in zip(weights, values, strict=True)
                ]
            return np.asarray(sum(weight * function(v, cases) for weight, v in rule))

        return self.entities.posterior.mean(inner, self.owners)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw v once in each row; the rows of an entity share its parts."""
        effects = self.entities.posterior.draw(rng)
        cases = np.arange(len(self.owners))
        settled, laws = self._given(effects[self.owners], cases)
        shares = [rng.random(len(cases))] if self.rows is not None else []
        shares.append(rng.random(len(effects))[self.owners])
        return settled + sum(
            law.quantile(share) for law, share in zip(laws, shares, strict=False)
        )

    def cdf(self, limits: Array, rows: Array) -> Array:
        """Return P(v <= limit) in some of the rows."""

        def below(effect: Array, cases: Array) -> Array:
            settled, laws = self._given(effect, rows[cases])
            rest = limits[cases] - settled
            if len(laws) == 2:
                return _sum_below(laws[0], laws[1], rest)
            return _below(laws[0], rest) if laws else (rest >= 0).astype(float)

        return self.entities.posterior.probability(below, self.owners[rows])

    def quantile(self, probability: PerRow) -> Array:
        """Return a quantile, by secant steps on the normal score within a bracket."""
        mean, spread = self._mean, np.sqrt(self._variance)
        target = np.broadcast_to(special.ndtri(probability), mean.shape)
        # The cube root of v is nearly normal, as Wilson and Hilferty found for gammas.
        unit = np.minimum(spread / mean, 1) / 3
        found = np.maximum(1 - unit**2 + unit * target, 0.05)
        rows, slope = np.arange(len(mean)), 1 / unit
        low, high, before = 0 * mean, np.full(len(mean), np.inf), None
        for _ in range(_MOST_STEPS):
            here = found[rows]
            share = self.cdf(mean[rows] * here**3, rows)
            miss = special.ndtri(np.clip(share, 1e-15, 1 - 1e-15)) - target[rows]
            low, high = np.where(miss < 0, here, low), np.where(miss < 0, high, here)
            with np.errstate(divide="ignore", invalid="ignore"):
                if before is not None:
                    slope = (miss - before[1]) / (here - before[0])
                trial = here - miss / slope
            inside = (low <= trial) & (trial <= np.minimum(high, 2 * here))
            going = (np.abs(miss) > _CLOSE) & (high - low > 1e-6 * unit[rows])
            fallback = np.where(going, np.minimum((low + high) / 2, 1.5 * here), here)
            found[rows] = np.where(inside, trial, fallback)
            if not going.any():
                break
            rows, low, high = rows[going], low[going], high[going]
            before = here[going], miss[going]
        return mean * found**3

    def for_rows(self, unit_of_row: Array, factor: PerRow) -> "EffectConditional":
        """Return the law of some of the rows, which may repeat, times a factor."""
        return replace(
            self,
            owners=self.owners[unit_of_row],
            rows=None if self.rows is None else self.rows.take(unit_of_row),
            factor=take(self.factor, unit_of_row) * factor,
        )
