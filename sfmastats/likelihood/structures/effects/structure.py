"""Entities with a random or a fixed effect, and inefficiency in each row."""

from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.likelihood.law import (
    ETA,
    ETA_ENTITY,
    FRONTIER,
    GAMMA_ENTITY,
    Conditional,
    Terms,
)
from sfmastats.likelihood.normal_tail import CutNormal
from sfmastats.likelihood.parameters import Parameter, variance
from sfmastats.likelihood.structure import (
    Data,
    Links,
    Part,
    Pooled,
    Predictors,
    Split,
    Spread,
    Structure,
    design_links,
)
from sfmastats.likelihood.structures.effects import nodes, outliers
from sfmastats.likelihood.structures.effects.conditional import (
    EffectConditional,
    Entities,
)
from sfmastats.likelihood.structures.effects.integrand import Integrand, Prior, Rows
from sfmastats.likelihood.structures.effects.moments import (
    Moments,
    batches,
    join,
    moments,
)
from sfmastats.likelihood.structures.effects.stand_ins import (
    StandIns,
    chance,
    correction,
    draw_windows,
)
from sfmastats.likelihood.structures.grouped import Grouped
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

_HALF_NORMAL_VARIANCE = 1 - 2 / np.pi


def _taken(links: Links, places: Array) -> Links:
    return [(key, where, take(design, places)) for key, where, design in links]


@dataclass(frozen=True)
class RandomEffects(Grouped):
    """Greene's true random effects, and with eta_entity the four-component model.

    Attributes
    ----------
    informing : ndarray or None
        After rows were trimmed, those that the scores learn the effects from.
    is_cut_tail : bool
        Whether the chance of being trimmed stands in for each entity's likelihood.
    """

    informing: Array | None = None
    is_cut_tail: bool = field(default=False, kw_only=True)

    residual_name = "Residual less a draw of its entity's effect"
    skew_name = "transient inefficiency (M3T within entities)"
    parameters: ClassVar[tuple[Parameter, ...]] = (
        variance(
            GAMMA_ENTITY, "the variance of the entities' effects", ETA_ENTITY, False
        ),
        variance(
            ETA_ENTITY, "the squared scale of persistent inefficiency", GAMMA_ENTITY
        ),
    )
    part_keys = {"transient": ETA, "persistent": ETA_ENTITY}  # noqa: RUF012
    block_factor = 0.5
    accuracy = 1e-10

    def is_by_unit(self, key: str) -> bool:
        return key in (GAMMA_ENTITY, ETA_ENTITY)

    @classmethod
    def integrates(cls, keys: Container[str]) -> bool:
        return bool(cls.free_levels) or any(p.key in keys for p in cls.parameters)

    def subset(self, units: Array | slice) -> tuple[Structure, Array | slice]:
        part, rows = super().subset(units)
        assert isinstance(part, RandomEffects)
        return replace(part, informing=take(self.informing, rows)), rows

    def integrand(self, sample: Data, at: Predictors) -> Integrand:
        """Return the joint density of each entity's effect and all of its rows."""
        prior = Prior(at.of.get(GAMMA_ENTITY), at.of.get(ETA_ENTITY))
        rows = Rows(at.resid, at.noise, at.eta, at.mu)
        return Integrand(sample.law, rows, self.sizes, prior)

    def _nodes(self, sample: Data, integrand: Integrand) -> nodes.Nodes:
        if not self.integrates(sample.designs):
            return nodes.at_zero(len(integrand.sizes))
        if integrand.has_transient or ETA_ENTITY in sample.designs:
            return nodes.legendre_nodes(integrand)
        return nodes.normal_nodes(integrand)

    def _log_densities(self, sample: Data, integrand: Integrand) -> Array:
        runs = batches(integrand, self._nodes(sample, integrand))
        values = np.concatenate([batch.integrate()[0] for batch in runs])
        return values + self.free_levels * np.log(integrand.sizes)

    def log_likelihoods(self, sample: Data, at: Predictors) -> Array:
        whole, values = self.integrand(sample, at), np.zeros(len(self.sizes))
        if not self.is_cut_tail:
            values = self._log_densities(sample, whole)
        if cut := StandIns.of(whole, self.dimensions, sample.windows):
            own = self._log_densities(sample, cut.integrand)
            values += cut.values(own, chance if self.is_cut_tail else correction)
        return values

    def cut_tails(self) -> tuple[Structure, ...]:
        return (replace(self, is_cut_tail=True),)

    def windows(self, sample: Data, at: Predictors, cut: float, kept: Array) -> Array:
        whole, density = (
            self.integrand(sample, at),
            partial(self._log_densities, sample),
        )
        return draw_windows(whole, self.dimensions, density, cut, kept)

    def _differentiated(
        self,
        sample: Data,
        at: Predictors,
        integrand: Integrand,
        links: tuple[Links, Links],
        plain_gamma: bool,
    ) -> tuple[list[Part], list[Moments]]:
        """Return the parts of some entities and of their rows, with their moments."""
        found = [
            moments(batch, sample, at, links, plain_gamma)
            for batch in batches(integrand, self._nodes(sample, integrand))
        ]
        spread = [Spread(batch.deviations, batch.owners) for batch in found]
        terms = join([batch.entities for batch in found])
        value = terms.value + self.free_levels * np.log(integrand.sizes)
        entities = Part(terms._replace(value=value), links[1], False, spread)
        return [entities, Part(join([b.rows for b in found]), links[0], True)], found

    def _parts(
        self, sample: Data, at: Predictors, plain_gamma: bool, x: Array
    ) -> tuple[list[Part], list[Moments]]:
        whole, links = self.integrand(sample, at), design_links(sample)
        links[0] = (FRONTIER, links[0][1], np.ascontiguousarray(x))
        of_rows = [link for link in links if not self.is_by_unit(link[0])]
        of_entities = [link for link in links if self.is_by_unit(link[0])]
        parts = [Part(Terms(np.zeros(len(self.sizes)), {}, {}), [])]
        found: list[Moments] = []
        if not self.is_cut_tail:
            both = of_rows, of_entities
            parts, found = self._differentiated(sample, at, whole, both, plain_gamma)
        if cut := StandIns.of(whole, self.dimensions, sample.windows):
            own, _ = self._differentiated(
                sample,
                at._replace(gamma=take(at.gamma, cut.rows)),
                cut.integrand,
                (_taken(of_rows, cut.rows), _taken(of_entities, cut.entities)),
                plain_gamma,
            )
            of_chance = chance if self.is_cut_tail else correction
            entities, rows = cut.parts(own[0], own[1], sample.n_params, of_chance)
            parts[0].terms.value[:] += entities.terms.value
            parts += entities._replace(links=of_entities), rows._replace(links=of_rows)
        return parts, found

    def parts(self, sample: Data, at: Predictors, plain_gamma: bool) -> list[Part]:
        return self._parts(sample, at, plain_gamma, sample.x)[0]

    def _entities(self, sample: Data, at: Predictors) -> Entities:
        integrand, rows = self.integrand(sample, at), self.informing
        return Entities(integrand if rows is None else integrand.where(rows))

    def conditional(self, sample: Data, at: Predictors) -> Conditional:
        return self.part_conditional(sample, at, "overall")

    def part_conditional(self, sample: Data, at: Predictors, part: str) -> Conditional:
        transient = part != "persistent" and ETA in sample.designs
        persistent = part != "transient" and ETA_ENTITY in sample.designs
        if not (transient or persistent):
            return CutNormal(np.zeros_like(at.resid), 0.0)
        rows = Rows(at.resid, at.noise, at.eta, at.mu)
        if not self.integrates(sample.designs):
            return sample.law.conditional(*rows)
        return EffectConditional(
            self._entities(sample, at),
            self.for_rows(np.arange(len(self.sizes))),
            rows if transient else None,
            persistent,
        )

    def effects(self, sample: Data, at: Predictors) -> Array:
        if not (self.free_levels or GAMMA_ENTITY in sample.designs):
            return np.zeros(len(self.sizes))
        entities = self._entities(sample, at)
        prior = entities.integrand.prior

        def normal_part(effect: Array, cases: Array) -> Array:
            if not prior.is_skew_normal:
                return effect
            return effect + prior.take(cases).persistent(effect).mean()

        return entities.posterior.mean(normal_part, np.arange(len(self.sizes)))

    def independent(self, sample: Data, at: Predictors) -> tuple[Structure, Predictors]:
        # The mean of an effect would leave residuals that are too close together.
        effects = np.zeros(len(self.sizes))
        if self.integrates(sample.designs):
            effects = self._entities(sample, at).posterior.draw(
                np.random.default_rng(0)
            )
        return IndependentRows(), at._replace(resid=at.resid - self.for_rows(effects))

    def pool(self, at: Predictors) -> Pooled:
        raise NotImplementedError("With inefficiency in each row, rows do not pool.")

    def shares_below(self, sample: Data, at: Predictors, rows: Array) -> Array:
        """Return P(R <= r) for some rows, each given its entity's other kept rows."""
        whole = self.integrand(sample, at)
        if not self.integrates(sample.designs):
            return sample.law.cdf(*whole.rows.take(rows))
        return outliers.share_below(whole, self._kept(), rows)

    def row_shares(self, sample: Data, at: Predictors) -> tuple[Array, Array]:
        below = self.shares_below(sample, at, np.arange(len(at.resid)))
        return np.maximum(below, 1e-16), np.maximum(1 - below, 1e-16)

    def _kept(self) -> Array:
        rows = self.informing
        return np.ones(self.sizes.sum(), bool) if rows is None else rows

    def row_tails(self, sample: Data, at: Predictors) -> Array:
        """Return two-sided tails for cut rows and each entity's extremes, else 1."""
        kept, whole = self._kept(), self.integrand(sample, at)
        rows = np.union1d(np.flatnonzero(~kept), outliers.suspects(whole, kept))
        tails = np.ones(len(kept))
        tails[rows] = outliers.two_sided(self.shares_below(sample, at, rows))
        return tails

    def tails(self, sample: Data, at: Predictors, exact_below: float = 1.0) -> Array:
        """Return Bonferroni's bound from the entity's level and its oddest row."""
        whole = replace(self, informing=None)
        least = partial(np.minimum.reduceat, indices=self.first_rows)
        tails = self.sizes * least(whole.row_tails(sample, at))
        if self.integrates(sample.designs) and not self.free_levels:
            level = outliers.level_tails(self.integrand(sample, at))
            tails = 2 * np.minimum(tails, level)
        return np.minimum(tails, 1.0)

    def skew(self, sample: Data, at: Predictors) -> float:
        """Return the skew of the residuals about their entities' means."""
        precision, counts = np.broadcast_to(1 / at.noise, at.resid.shape), sample.counts
        shares = precision / self.for_rows(self.total(precision))
        gaps = at.resid - self.for_rows(self.total(shares * at.resid))
        z, own = sample.sign * gaps * np.sqrt(precision), 1 - shares
        if not counts @ (self.sizes > 2):
            raise InputError(
                "Within entities of two rows there is no skew. Use lr_test."
            )
        # Third Hermite polynomials covary as six times the cube of the covariance.
        spread = self.total(own**3 + shares**3) - self.total(shares**1.5) ** 2
        return float(
            counts @ self.total(z**3 - 3 * own * z) / np.sqrt(6 * counts @ spread)
        )

    def split(self, sample: Data, resid: Array) -> Split:
        if not self.integrates(sample.designs):
            return Split(resid, {}, 0.0)
        means, sizes = self.total(resid) / self.sizes, self.sizes
        counts = sample.counts
        within, freedom = resid / 2, counts @ (sizes - 1)
        if freedom > 0:
            within = (resid - self.for_rows(means)) * np.sqrt(counts @ sizes / freedom)
        row_variance = np.average(within**2, weights=self.for_rows(counts))
        spread = np.average(means**2, weights=counts)
        blur = row_variance * np.average(1 / sizes, weights=counts)
        between = max(spread - blur, 0.3 * spread, 0.05 * blur, 1e-200)
        share = float(ETA_ENTITY in sample.designs)
        if share and GAMMA_ENTITY in sample.designs:
            skew = -sample.sign * np.average(means**3, weights=counts) / between**1.5
            share = float(np.clip(np.cbrt(max(skew, 0)) ** 2, 0.4, 0.85))
        eta = share * between / _HALF_NORMAL_VARIANCE
        values = {GAMMA_ENTITY: (1 - share) * between, ETA_ENTITY: eta}
        logs = {key: np.log(value) for key, value in values.items() if value}
        return Split(within, logs, np.sqrt(eta * 2 / np.pi))


@dataclass(frozen=True)
class FixedEffects(RandomEffects):
    """The within likelihood: the density of each entity's deviations from its mean.

    It is flat in the intercept. For a solver, the intercept is therefore defined as
    the mean effect, by the term in `anchor`, which changes no other estimate.

    Attributes
    ----------
    anchor_unit : float or None
        A length well below the error of an effect; None to leave that term out.
    """

    anchor_unit: float | None = None

    parameters = ()
    free_levels = 1

    @property
    def dimensions(self) -> PerRow:
        return self.sizes - 1

    def parts(self, sample: Data, at: Predictors, plain_gamma: bool) -> list[Part]:
        means = self.total(sample.x) / self.sizes[:, None]
        within = sample.x - self.for_rows(means)  # the same sums, less their rounding
        (entities, *others), found = self._parts(sample, at, plain_gamma, within)
        if self.anchor_unit is None or self.is_cut_tail:
            return [entities, *others]
        slopes = np.concatenate([batch.effect_slopes for batch in found])
        slopes[:, sample.slices[FRONTIER]] += means
        effects = np.concatenate([batch.effects for batch in found])
        anchor = np.column_stack([effects, slopes]) / self.anchor_unit
        return [entities._replace(anchor=anchor), *others]
