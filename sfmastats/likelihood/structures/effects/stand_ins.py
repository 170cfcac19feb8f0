"""The chance that trimming would cut an entity with an effect, by importance sampling.

The outcomes that pass a cut have no simple form here. So each kept entity gets a few
simulated outcomes, and those that would have been cut stand in for all such. They are
drawn once, from a wider law than the fit's. Their densities at other parameters, over
the density they were drawn from, then estimate the chance, smoothly (Geyer and
Thompson, 1992). The simulation adds a few percent to an estimate's variance.

An entity's window holds the number of its dimensions, the log density of each draw
(infinite if it would be kept), and then by row each draw's distance from the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sfmastats.likelihood.law import Terms
from sfmastats.likelihood.structure import Part, Spread, times
from sfmastats.likelihood.structures.effects.integrand import Integrand, members
from sfmastats.likelihood.structures.effects.outliers import owners
from sfmastats.typing import Array, PerRow

_DRAWS = 8
_FIRST_ROW = 1 + _DRAWS
# The draws are wider by this many deviations of an entity's scatter, so half are cut.
_WIDER = 2.3
# A raw fit may have no noise, but the draws need some: a share of the inefficiency's.
_LEAST_NOISE = 0.15
# Through this much noise, a residual says nothing of its inefficiency.
_BLIND = 1e4
# 1 / (1 - p) as a series, since far from the fit an estimate of p can pass one.
_SERIES = [np.polyder(np.ones(6), order) for order in range(3)]

#: A function of each entity's chance of a cut, with two derivatives.
OfChance = Callable[[Array], tuple[Array, Array, Array]]


def correction(chances: Array) -> tuple[Array, Array, Array]:
    """Return minus the log chance of being kept. Far out, its bend is taken as none."""
    total, slope, bend = (np.polyval(series, chances) for series in _SERIES)
    return (
        np.log(total),
        slope / total,
        np.maximum(bend / total - (slope / total) ** 2, 0),
    )


def chance(chances: Array) -> tuple[Array, Array, Array]:
    """Return the chances themselves."""
    return chances, np.ones_like(chances), 0 * chances


def _uniforms(rng: np.random.Generator, *keys: Array) -> Array:
    """Deal out draws by rank, so that the order of the data does not matter."""
    uniforms = np.empty((_DRAWS, len(keys[0])))
    uniforms[:, np.lexsort(keys)] = rng.uniform(size=uniforms.shape[::-1]).T
    return uniforms.ravel()


def _draw(copies: Integrand, resid: Array, fits: Array) -> tuple[Array, PerRow]:
    """Return residuals from the law of `_DRAWS` copies of a panel, and their means."""
    rng, (_, noise, eta, mu) = np.random.default_rng(0), copies.rows
    keys = resid, np.repeat(fits, copies.sizes[: len(fits)])
    drawn = np.sqrt(noise) * special.ndtri(_uniforms(rng, *keys))
    mean, variance, _ = copies.law.moments(eta, mu)
    if copies.has_transient:
        law = copies.law.conditional(0 * drawn - mean, _BLIND * variance, eta, mu)
        drawn -= law.quantile(_uniforms(rng, *keys))
    prior, effects = copies.prior, np.zeros((2, len(copies.sizes)))
    effects[1] = prior.mean_and_precision()[0]
    if prior.gamma is not None:
        effects[0] += np.sqrt(prior.gamma) * special.ndtri(_uniforms(rng, fits))
    if prior.eta is not None:
        effects[0] += np.sqrt(prior.eta) * special.ndtri(_uniforms(rng, fits) / 2)
    effect, centre = np.repeat(effects, copies.sizes, axis=1)
    return drawn + effect, centre - mean


def draw_windows(
    whole: Integrand,
    dimensions: Array,
    log_density: Callable[[Integrand], Array],
    cut: float,
    kept: Array,
) -> Array:
    """Return the entities' windows, for a cut in log density per dimension."""
    count, rows = len(whole.sizes), whole.rows
    copies = whole.take(np.tile(np.arange(count), _DRAWS))
    variance = copies.law.moments(copies.rows.eta, copies.rows.mu).variance
    noise = np.maximum(copies.rows.noise, _LEAST_NOISE * variance)
    noisy = replace(copies, rows=copies.rows._replace(noise=noise))
    size = np.maximum(dimensions, 1)
    drawn, centre = _draw(noisy, rows.resid, log_density(whole) / size)
    stretch = np.tile(np.sqrt(1 + _WIDER * np.sqrt(2 / size)), _DRAWS)
    wider = centre + np.repeat(stretch, copies.sizes) * (drawn - centre)

    def at(law: Integrand, resid: Array) -> Array:
        moved = replace(law, rows=law.rows._replace(resid=resid))
        return log_density(moved).reshape(_DRAWS, count)

    is_cut = (at(copies, wider) < cut * dimensions) & kept & (dimensions > 0)
    proposal = at(noisy, drawn) - dimensions * np.log(stretch[:count])
    distances = np.zeros((count, whole.sizes.max(), _DRAWS))
    entity = owners(whole)
    period = np.arange(len(entity)) - whole.first_rows[entity]
    distances[entity, period] = (wider.reshape(_DRAWS, -1) - rows.resid).T
    proposal = np.where(is_cut, proposal, np.inf).T
    return np.column_stack([dimensions, proposal, distances.reshape(count, -1)])


@dataclass(frozen=True)
class StandIns:
    """The simulated outcomes that would have been cut, as entities of their own.

    Attributes
    ----------
    whole, integrand : Integrand
        The real entities, and these.
    entities, rows : ndarray
        The real entity of each, and the real row of each of their rows.
    proposal : ndarray
        The log density that each was drawn from.
    """

    whole: Integrand
    integrand: Integrand
    entities: Array
    rows: Array
    proposal: Array

    @classmethod
    def of(
        cls, whole: Integrand, dimensions: Array, windows: Array | None
    ) -> "StandIns | None":
        """Read the windows. Those that another kind of panel made say nothing here."""
        if windows is None or windows.shape[1] <= _FIRST_ROW:
            return None
        proposal, is_own = (
            windows[:, 1:_FIRST_ROW],
            windows[:, :1] == dimensions[:, None],
        )
        entities, draws = np.nonzero(np.isfinite(proposal) & is_own)
        if not len(entities):
            return None
        copies = whole.take(entities)
        rows, own = members(whole.first_rows[entities], copies.sizes), owners(copies)
        period = rows - whole.first_rows[entities[own]]
        distances = windows[entities[own], _FIRST_ROW + _DRAWS * period + draws[own]]
        copies = replace(copies, rows=copies.rows.less(-distances))
        return cls(whole, copies, entities, rows, proposal[entities, draws])

    def _chances(self, values: Array) -> tuple[Array, Array]:
        """Return each one's part of its entity's chance of a cut, and those chances."""
        shares = np.exp(np.minimum(values - self.proposal, 30)) / _DRAWS
        return shares, np.bincount(self.entities, shares, len(self.whole.sizes))

    def values(self, own: Array, of_chance: OfChance) -> Array:
        """Return a function of each real entity's chance, given their log densities."""
        return of_chance(self._chances(own)[1])[0]

    def parts(
        self, entities: Part, rows: Part, size: int, of_chance: OfChance
    ) -> tuple[Part, Part]:
        """Return `values` with its derivatives, from the parts of their likelihoods.

        The links are left as they are, and must be replaced by those of the real rows.
        """
        shares, chances = self._chances(entities.terms.value)
        value, slope, bend = of_chance(chances)
        weights, copies = shares * slope[self.entities], self.integrand

        scores = np.zeros((len(shares), size))
        for part in (entities, rows):
            for key, where, link in part.links:
                score = times(part.terms.first[key], link)
                scores[:, where] += copies.total(score.T).T if part.by_row else score
        pooled = np.zeros((len(chances), size))
        np.add.at(pooled, self.entities, shares[:, None] * scores)
        spreads = [
            Spread(scores * np.sqrt(weights)[:, None], self.entities),
            Spread(pooled * np.sqrt(bend)[:, None], np.arange(len(chances))),
            *(
                Spread(wide * np.sqrt(weights[units])[:, None], self.entities[units])
                for wide, units in entities.spreads
            ),
        ]
        by_entity = _folded(entities.terms, weights, self.entities, len(chances))
        weights, count = np.repeat(weights, copies.sizes), len(self.whole.rows.resid)
        return (
            entities._replace(terms=by_entity._replace(value=value), spreads=spreads),
            rows._replace(terms=_folded(rows.terms, weights, self.rows, count)),
        )


def _folded(terms: Terms, weights: Array, places: Array, count: int) -> Terms:
    """Sum weighted derivatives into the places of what they are copies of."""

    def fold(term: Array) -> Array:
        return np.bincount(places, weights * term, count)

    return Terms(
        terms.value,
        {key: fold(term) for key, term in terms.first.items()},
        {pair: fold(term) for pair, term in terms.second.items()},
    )
