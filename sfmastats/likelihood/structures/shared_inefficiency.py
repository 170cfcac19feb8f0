"""Entities whose rows share one inefficiency.

Row t has r = e - d v, where d is the decay factor. An entity's likelihood is that
of one pooled residual, under any law, times a normal density for the rest.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sfmastats.likelihood.law import (
    DECAY,
    ETA,
    FRONTIER,
    GAMMA,
    ORDER,
    Conditional,
    Terms,
)
from sfmastats.likelihood.normal_tail import LOG_2PI
from sfmastats.likelihood.structure import (
    Part,
    Pooled,
    Predictors,
    carry_to_gamma,
    design_links,
    times,
)
from sfmastats.likelihood.structures.grouped import Grouped
from sfmastats.likelihood.tail_probability import two_sided_tails
from sfmastats.likelihood.window import find_windows, window_log_mass, windowed_terms
from sfmastats.typing import Array, PerRow

# The columns of a window that follow its two ends.
_SCATTER, _STRETCH_RATE, _LOG_DECAYS = 2, 3, 4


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
    part_keys = {"persistent": ETA}  # noqa: RUF012
    block_factor = 2  # much of the work is on the entities, whose arrays are short

    def pool(self, at: Predictors) -> Pooled:
        reach = at.decay / at.noise
        noise = 1 / self.total(reach * at.decay)
        resid = self.total(reach * at.resid) * noise
        return Pooled(resid, noise, at.resid - at.decay * self.for_rows(resid))

    def log_likelihoods(self, sample: Any, at: Predictors) -> Array:
        pooled = self.pool(at)
        arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
        values = sample.law.log_density(*arguments) + log_within(sample, at, pooled)
        if sample.windows is not None:
            values -= window_log_mass(sample.law, *arguments, self.ends(sample, at))
            values += self._scatter_terms(sample, at).value
        return values

    def windows(self, sample: Any, at: Predictors, cut: float, kept: Array) -> Array:
        """Return the level's window given the scatter, and the reverse.

        The largest scatter is a log, in the units of the noise. Two more columns tell
        `ends` how the window follows the decay.
        """
        pooled = self.pool(at)
        arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
        level_cut = cut * self.sizes - log_within(sample, at, pooled)
        ends = find_windows(sample.law, *arguments, level_cut, kept)
        room = np.maximum(sample.law.log_density(*arguments) - level_cut, 0)
        most = self.total(pooled.within**2 / at.noise) + 2 * room
        log_noise = self.total(np.log(at.noise)) / self.sizes
        scatter = np.log(np.maximum(most, 1e-12)) + log_noise
        rate = np.zeros(len(ends))
        if DECAY in sample.designs:
            periods = sample.designs[DECAY][:, 0]
            pull = self.total(periods * at.decay**2 / at.noise) * pooled.noise
            np.divide(pull, self.total(periods), out=rate, where=pull != 0)
        return np.column_stack([ends, scatter, rate, self.total(np.log(at.decay))])

    def ends(self, sample: Any, at: Predictors) -> Array:
        """Return how far each pooled residual can fall and rise, at this decay.

        A window is a fixed set of outcomes. Pooling divides by the decay factors, so
        the window shrinks with the pooled residual as they grow.
        """
        windows = sample.windows
        fall = windows[:, _LOG_DECAYS] - self.total(np.log(at.decay))
        stretch = np.exp(np.clip(windows[:, _STRETCH_RATE] * fall, -15, 15))
        return windows[:, :2] * stretch[:, None]

    def _scatter_terms(self, sample: Any, at: Predictors) -> Terms:
        """Return minus the log probability of a scatter that passes, in mean log w."""
        log_noise = self.total(np.log(at.noise)) / self.sizes
        x = np.exp(np.clip(sample.windows[:, _SCATTER] - log_noise, -60, 60)) / 2
        half_df, counts = np.maximum(self.sizes - 1, 1) / 2, self.sizes > 1
        counts = counts & (sample.windows[:, 0] > 0)
        log_mass = np.log(np.maximum(special.gammainc(half_df, x), 1e-300))
        rate = counts * np.exp(
            half_df * np.log(x) - x - special.gammaln(half_df) - log_mass
        )
        bend = rate * (rate + x - half_df)
        return Terms(-log_mass * counts, {GAMMA: rate}, {(GAMMA, GAMMA): bend})

    def parts(self, sample: Any, at: Predictors, plain_gamma: bool) -> list[Part]:
        links = design_links(sample)
        rows, entities, gradients = entity_terms(sample, at)
        scatter = None if sample.windows is None else self._scatter_terms(sample, at)
        if scatter:
            rows = rows._replace(value=rows.value + scatter.value)
            if GAMMA in sample.designs:
                rows.first[GAMMA] += self.for_rows(scatter.first[GAMMA] / self.sizes)
        rate = carry_to_gamma(sample, at, rows, plain_gamma)
        unit_links = {link[0]: link for link in links if link[0] in self.unit_keys}
        if DECAY in entities.first:
            periods = self.total(sample.designs[DECAY])
            link = times(-sample.windows[:, _STRETCH_RATE], periods)
            unit_links[DECAY] = (DECAY, sample.slices[DECAY], link)
        first = {key: entities.first[key] for key in unit_links}
        for pooled, shares in gradients.items():
            link = np.zeros((sample.n_params, sample.n_units)).T
            for key, share in shares.items():
                share = share * rate if key == GAMMA else share
                link[:, sample.slices[key]] = self.total(
                    times(share, sample.designs[key])
                )
            unit_links[pooled] = (pooled, slice(None), link)
        ordered = [unit_links[key] for key in ORDER if key in unit_links]
        row_links = [link for link in links if link[0] not in self.unit_keys]
        parts = [
            Part(rows, row_links, by_row=True),
            Part(entities._replace(first=first), ordered),
        ]
        if scatter and GAMMA in sample.designs:
            shares = rate / self.for_rows(self.sizes)
            link = self.total(times(shares, sample.designs[GAMMA]))
            parts.append(
                Part(scatter._replace(first={}), [(GAMMA, sample.slices[GAMMA], link)])
            )
        return parts

    def conditional(self, sample: Any, at: Predictors) -> Conditional:
        pooled = self.pool(at)
        law = sample.law.conditional(pooled.resid, pooled.noise, at.eta, at.mu)
        return law.for_rows(self.for_rows(np.arange(len(self.sizes))), at.decay)

    def tails(self, sample: Any, at: Predictors, exact_below: float = 1.0) -> Array:
        """Return twice the smaller probability: that of the level, or the scatter."""
        pooled = self.pool(at)
        arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
        level = two_sided_tails(sample.law, *arguments, exact_below)
        scatter = self.total(pooled.within**2 / at.noise)
        within = special.chdtrc(np.maximum(self.sizes - 1, 1), scatter)
        both = np.minimum(2 * np.minimum(level, within), 1.0)
        return np.where(self.sizes > 1, both, level)

    def shared_variance(self, resid: Array) -> float | None:
        pairs = self.sizes @ (self.sizes - 1)
        products = self.total(resid) ** 2 - self.total(resid * resid)
        return float(products.sum() / pairs) if pairs else None


def log_within(sample: Any, at: Predictors, pooled: Pooled) -> Array:
    """Return the log density of what pooling leaves over, for each entity."""
    rows = pooled.within * pooled.within / at.noise + (np.log(at.noise) + LOG_2PI)
    return 0.5 * (np.log(pooled.noise) + LOG_2PI - sample.total(rows))


def entity_terms(sample: Any, at: Predictors) -> EntityTerms:
    """Differentiate each entity's likelihood by the chain rule through `pool`."""
    pooled = sample.structure.pool(at)
    ends = None if sample.windows is None else sample.structure.ends(sample, at)
    arguments = (pooled.resid, pooled.noise, at.eta, at.mu)
    value, first, second = windowed_terms(
        sample.law, *arguments, True, ends, stretch=DECAY in sample.designs
    )
    in_resid, in_noise = first[FRONTIER], first[GAMMA] + 0.5
    second[FRONTIER, FRONTIER] = second[FRONTIER, FRONTIER] + 1 / pooled.noise
    second[FRONTIER, GAMMA] = second[FRONTIER, GAMMA] + in_resid
    second[GAMMA, GAMMA] = second[GAMMA, GAMMA] + in_noise

    d, within, precision = at.decay, pooled.within, 1 / at.noise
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
        row_first[GAMMA] = -0.5 - bend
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
