"""Entities whose rows share one inefficiency.

Row t has r = e - d v, where d is the decay factor. An entity's likelihood is that
of one pooled residual, under any law, times a normal density for the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sfmastats.likelihood.law import (
    DECAY,
    ETA,
    FRONTIER,
    GAMMA,
    Conditional,
    Terms,
)
from sfmastats.likelihood.normal_tail import LOG_2PI
from sfmastats.likelihood.parameters import Parameter
from sfmastats.likelihood.structure import (
    Data,
    Part,
    Pooled,
    Predictors,
    carry_to_gamma,
    design_links,
    times,
)
from sfmastats.likelihood.structures.entity_windows import (
    decay_factor,
    entity_windows,
    level_ends,
    scatter_terms,
    stretch_link,
)
from sfmastats.likelihood.structures.grouped import Grouped
from sfmastats.likelihood.window import STRETCH, window_log_mass, windowed_terms
from sfmastats.typing import Array, PerRow


class EntityTerms(NamedTuple):
    """Derivatives of a panel, in two parts whose sum is the whole.

    `rows` is linear in the designs of the rows. `entities` holds the second
    derivatives in the pooled residual and log noise, and `gradients` holds, for
    both, each row's share of their derivative in the rows' predictors.
    """

    rows: Terms
    entities: Terms
    gradients: dict[str, dict[str, PerRow]]


class SharedInefficiency(Grouped):
    """Pitt and Lee's panel, with Battese and Coelli's decay."""

    residual_name = "Pooled residual of an entity"
    parameters = (Parameter(DECAY, "rate", needs=ETA),)
    part_keys = {"persistent": ETA}  # noqa: RUF012
    block_factor = 2  # much of the work is on the entities, whose arrays are short

    def pool(self, at: Predictors) -> Pooled:
        reach = decay_factor(at) / at.noise
        noise = 1 / self.total(reach * decay_factor(at))
        resid = self.total(reach * at.resid) * noise
        return Pooled(resid, noise, at.resid - decay_factor(at) * self.for_rows(resid))

    def log_likelihoods(self, sample: Data, at: Predictors) -> Array:
        pooled = self.pool(at)
        arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
        values = sample.law.log_density(*arguments) + log_within(sample, at, pooled)
        if sample.windows is not None:
            values -= window_log_mass(sample.law, *arguments, level_ends(sample, at))
            values += scatter_terms(sample, at, pooled).value
        return values

    def windows(self, sample: Data, at: Predictors, cut: float, kept: Array) -> Array:
        pooled = self.pool(at)
        level_cut = cut * self.sizes - log_within(sample, at, pooled)
        return entity_windows(sample, at, pooled, level_cut, kept)

    def parts(self, sample: Data, at: Predictors, plain_gamma: bool) -> list[Part]:
        links, pooled = design_links(sample), self.pool(at)
        scatter = None if sample.windows is None else scatter_terms(sample, at, pooled)
        rows, entities, gradients = entity_terms(sample, at, pooled, scatter)
        rate = carry_to_gamma(sample, at, rows, plain_gamma)

        def linked(shares: dict[str, PerRow]) -> Array:
            link = np.zeros((sample.n_params, len(sample.counts))).T
            for key, share in shares.items():
                share = share * rate if key == GAMMA else share
                link[:, sample.slices[key]] = self.total(
                    times(share, sample.designs[key])
                )
            return link

        unit_links = {link[0]: link for link in links if self.is_by_unit(link[0])}
        if STRETCH in entities.first:
            unit_links[STRETCH] = (STRETCH, sample.slices[DECAY], stretch_link(sample))
        first = {key: entities.first[key] for key in unit_links}
        for key, shares in gradients.items():
            unit_links[key] = (key, slice(None), linked(shares))
        order = (*sample.law.order(), STRETCH)
        ordered = [unit_links[key] for key in order if key in unit_links]
        row_links = [link for link in links if not self.is_by_unit(link[0])]
        parts = [
            Part(rows, row_links, by_row=True),
            Part(entities._replace(first=first), ordered),
        ]
        if scatter:
            shares = {key: -share for key, share in gradients[GAMMA].items()}
            if GAMMA in shares:
                shares[GAMMA] += 1
            link = linked(shares)
            if DECAY in shares:
                link[:, sample.slices[DECAY]] += 2 * stretch_link(sample)
            parts.append(Part(scatter._replace(first={}), [(GAMMA, slice(None), link)]))
        return parts

    def conditional(self, sample: Data, at: Predictors) -> Conditional:
        pooled = self.pool(at)
        law = sample.law.conditional(pooled.resid, pooled.noise, at.eta, at.mu)
        return law.for_rows(self.for_rows(np.arange(len(self.sizes))), decay_factor(at))

    def tails(self, sample: Data, at: Predictors, exact_below: float = 1.0) -> Array:
        """Return twice the smaller probability: that of the level, or the scatter."""
        pooled = self.pool(at)
        arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
        level = sample.law.two_sided_tails(*arguments, exact_below)
        scatter = self.total(pooled.within**2 / at.noise)
        within = special.chdtrc(np.maximum(self.sizes - 1, 1), scatter)
        both = np.minimum(2 * np.minimum(level, within), 1.0)
        return np.where(self.sizes > 1, both, level)

    def shared_variance(self, resid: Array) -> float | None:
        pairs = self.sizes @ (self.sizes - 1)
        products = self.total(resid) ** 2 - self.total(resid * resid)
        return float(products.sum() / pairs) if pairs else None


def log_within(sample: Data, at: Predictors, pooled: Pooled) -> Array:
    """Return the log density of what pooling leaves over, for each entity."""
    rows = pooled.within * pooled.within / at.noise + (np.log(at.noise) + LOG_2PI)
    return 0.5 * (np.log(pooled.noise) + LOG_2PI - sample.total(rows))


def entity_terms(
    sample: Data, at: Predictors, pooled: Pooled, scatter: Terms | None
) -> EntityTerms:
    """Differentiate each entity's likelihood by the chain rule through `pool`."""
    ends = None if sample.windows is None else level_ends(sample, at)
    arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
    value, first, second = windowed_terms(
        sample.law, *arguments, True, ends, stretch=DECAY in sample.designs
    )
    in_resid, in_noise = first[FRONTIER], first[GAMMA] + 0.5
    in_each_noise: PerRow = -0.5
    if scatter:
        value, in_volume = value + scatter.value, scatter.first[GAMMA]
        in_noise, in_each_noise = in_noise - in_volume, sample.for_rows(in_volume - 0.5)
        if STRETCH in first:
            first[STRETCH] = first[STRETCH] + 2 * in_volume
    second[FRONTIER, FRONTIER] = second[FRONTIER, FRONTIER] + 1 / pooled.noise
    second[FRONTIER, GAMMA] = second[FRONTIER, GAMMA] + in_resid
    second[GAMMA, GAMMA] = second[GAMMA, GAMMA] + in_noise

    d, within, precision = decay_factor(at), pooled.within, 1 / at.noise
    noise = sample.for_rows(pooled.noise)
    pull = sample.for_rows(in_resid * pooled.noise) * d
    share = noise * (precision * d)
    slope = precision * (pull - within)
    row_first = {FRONTIER: slope}
    row_second = {(FRONTIER, FRONTIER): np.broadcast_to(-precision, within.shape)}
    gradients: dict[str, dict[str, PerRow]] = {FRONTIER: {FRONTIER: share}, GAMMA: {}}
    spread = sample.for_rows(in_noise * pooled.noise) * (d * d)
    if GAMMA in sample.designs:
        bend = precision * (within * (pull - 0.5 * within) - spread)
        row_first[GAMMA] = in_each_noise - bend
        row_second[FRONTIER, GAMMA] = -slope
        row_second[GAMMA, GAMMA] = bend
        gradients[FRONTIER][GAMMA] = -share * within
        gradients[GAMMA][GAMMA] = share * d
    if DECAY in sample.designs:
        level = sample.for_rows(pooled.resid) * d
        in_decay = precision * (within * level + pull * (within - level) - 2 * spread)
        row_first[DECAY] = in_decay
        row_second[FRONTIER, DECAY] = precision * (level + pull)
        row_second[GAMMA, DECAY] = -in_decay
        row_second[DECAY, DECAY] = in_decay - precision * (
            level * (level + 2 * pull) + 2 * spread
        )
        gradients[FRONTIER][DECAY] = share * (within - level)
        gradients[GAMMA][DECAY] = -2 * share * d
    value = value + log_within(sample, at, pooled)
    return EntityTerms(
        Terms(value, row_first, row_second), Terms(value, first, second), gradients
    )
