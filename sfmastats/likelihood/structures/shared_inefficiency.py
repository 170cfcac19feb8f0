"""Entities whose rows share one inefficiency.

Row t has r = e - d v, where d is the decay factor. An entity's likelihood is that
of one pooled residual, under any law, times a normal density for the rest.
"""

from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.law import DECAY, FRONTIER, GAMMA, Terms
from sfmastats.likelihood.normal_tail import LOG_2PI
from sfmastats.likelihood.sample import Predictors, Sample
from sfmastats.typing import Array, PerRow


class Pooled(NamedTuple):
    """Each unit's precision-weighted residual, its noise, and the rows' remainders."""

    resid: Array
    noise: PerRow
    within: PerRow


class EntityTerms(NamedTuple):
    """Derivatives of a panel, in two parts whose sum is the whole.

    `rows` is linear in the designs of the rows. `entities` holds the second
    derivatives in the pooled residual and log noise, and `gradients` holds, for
    both, each row's share of their derivative in the rows' predictors.
    """

    rows: Terms
    entities: Terms
    gradients: dict[str, dict[str, PerRow]]


def pool(sample: Sample, at: Predictors) -> Pooled:
    """Reduce each unit to one residual."""
    if sample.sizes is None:
        return Pooled(at.resid, at.noise, 0.0)
    reach = at.decay / at.noise
    noise = 1 / sample.total(reach * at.decay)
    resid = sample.total(reach * at.resid) * noise
    return Pooled(resid, noise, at.resid - at.decay * sample.for_rows(resid))


def log_within(sample: Sample, at: Predictors, pooled: Pooled) -> Array:
    """Return the log density of what pooling leaves over, for each entity."""
    rows = pooled.within * pooled.within / at.noise + (np.log(at.noise) + LOG_2PI)
    return 0.5 * (np.log(pooled.noise) + LOG_2PI - sample.total(rows))


def entity_terms(sample: Sample, at: Predictors) -> EntityTerms:
    """Differentiate each entity's likelihood by the chain rule through `pool`."""
    pooled = pool(sample, at)
    value, first, second = sample.law.terms(
        pooled.resid, pooled.noise, at.eta, at.mu, noise=True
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
