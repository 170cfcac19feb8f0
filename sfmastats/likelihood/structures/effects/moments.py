"""An entity's likelihood and its derivatives, as moments over the nodes.

With s and H the score and Hessian given the effect, the gradient is E[s] and the
Hessian is E[H] + Var[s], under the law of the effect given the rows (Louis, 1982).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfmastats.likelihood.law import GAMMA, Terms
from sfmastats.likelihood.structure import Data, Links, Predictors, carry_to_gamma
from sfmastats.likelihood.structures.effects.integrand import (
    Integrand,
    Prior,
    Rows,
    members,
    sum_runs,
)
from sfmastats.likelihood.structures.effects.nodes import Nodes
from sfmastats.linalg import take
from sfmastats.typing import Array

# The temporaries of this many evaluations of a law stay in the processor's cache.
_BATCH = 20_000


@dataclass(frozen=True)
class Batch:
    """Adjacent entities with their nodes. A cell is one row in one piece."""

    integrand: Integrand
    entities: slice
    nodes: Nodes

    @cached_property
    def owners(self) -> Array:
        """The entity of each piece."""
        entities = np.arange(self.entities.start, self.entities.stop)
        return np.repeat(entities, self.nodes.counts)

    @cached_property
    def sizes(self) -> Array:
        """The number of cells of each piece."""
        return self.integrand.sizes[self.owners]

    @cached_property
    def cell_rows(self) -> Array:
        """The row of each cell."""
        return members(self.integrand.first_rows[self.owners], self.sizes)

    @property
    def prior(self) -> Prior:
        """The law of the effect in each piece."""
        return self.integrand.prior.take(self.owners)

    def cells(self) -> Rows:
        """Return the law's arguments at each node of each cell."""
        effects = np.repeat(self.nodes.effects, self.sizes, axis=1)
        return self.integrand.rows.take(self.cell_rows).less(effects)

    def normalise(self, of_cells: Array, of_prior: Array) -> tuple[Array, Array]:
        """Do as `integrate`, given the log densities."""
        counts = self.nodes.counts
        logs = sum_runs(of_cells, self.sizes) + of_prior + self.nodes.log_weights
        top = np.maximum.reduceat(logs.max(axis=0), np.cumsum(counts) - counts)
        logs -= np.repeat(top, counts)
        rest = np.log(sum_runs(np.exp(logs).sum(axis=0), counts))
        return top + rest, logs - np.repeat(rest, counts)

    def integrate(self) -> tuple[Array, Array]:
        """Return the logs of the entities' integrals, and of the nodes' shares."""
        of_prior = self.prior.terms(self.nodes.effects, False).value
        return self.normalise(self.integrand.law.log_density(*self.cells()), of_prior)


def batches(integrand: Integrand, nodes: Nodes) -> Iterator[Batch]:
    """Cut the entities into runs of about equal work."""
    work = np.cumsum(nodes.counts * (integrand.sizes + 1)) * len(nodes.effects)
    shares = np.linspace(0, work[-1], round(work[-1] / _BATCH) + 1)[1:-1]
    edges = np.unique([0, *np.searchsorted(work, shares), len(work)])
    for start, stop in pairwise(edges.tolist()):
        yield Batch(integrand, slice(start, stop), nodes.run(slice(start, stop)))


class Moments(NamedTuple):
    """What one batch gives to the derivatives.

    Attributes
    ----------
    rows, entities : Terms
        E[s] and E[H] in the predictors of the rows, and of the entities.
    deviations : ndarray
        s less its mean, times the root of the node's share; a row for each node.
    owners : ndarray
        The entity of each of those.
    effects : ndarray
        Each entity's mean effect.
    effect_slopes : ndarray or None
        For free effects, its derivatives in the parameters: Cov[effect, s].
    """

    rows: Terms
    entities: Terms
    deviations: Array
    owners: Array
    effects: Array
    effect_slopes: Array | None


def _means(
    terms: Terms, links: Links, value: Array, mean: Callable[[Array], Array]
) -> Terms:
    keys = [key for key, _, _ in links]
    pairs = [(key, other) for i, key in enumerate(keys) for other in keys[i:]]
    return Terms(
        value,
        {key: mean(terms.first[key]) for key in keys},
        {pair: mean(terms.second[pair]) for pair in pairs},
    )


def _through_design(batch: Batch, term: Array, design: Array) -> Array:
    """Sum a term times the design's rows over the cells of each node."""
    count, pieces = len(term), len(batch.sizes)
    stops = np.concatenate([[0], np.cumsum(np.tile(batch.sizes, count))])
    layout = (term.ravel(), np.tile(batch.cell_rows, count), stops)
    matrix = sparse.csr_array(layout, shape=(count * pieces, len(design)))
    return (matrix @ design).reshape(count, pieces, -1)


def moments(
    batch: Batch,
    sample: Data,
    at: Predictors,
    links: tuple[Links, Links],
    plain_gamma: bool,
) -> Moments:
    """Differentiate a batch; `links` has those of the rows and of the entities."""
    (row_links, entity_links), cells = links, batch.cells()
    counts, effects = batch.nodes.counts, batch.nodes.effects
    terms = sample.law.terms(*cells, noise=GAMMA in sample.designs)
    in_cells = at._replace(gamma=take(at.gamma, batch.cell_rows), noise=cells.noise)
    carry_to_gamma(sample, in_cells, terms, plain_gamma)
    own = batch.prior.terms(effects, True)
    value, log_shares = batch.normalise(terms.value, own.value)
    shares = np.exp(log_shares)
    cell_shares = np.repeat(shares, batch.sizes, axis=1)
    local_rows = batch.cell_rows - batch.cell_rows[0]

    def by_row(term: Array) -> Array:
        return np.bincount(local_rows, np.einsum("kc,kc->c", cell_shares, term))

    def by_entity(term: Array) -> Array:
        return sum_runs(np.einsum("kp,kp...->...p", shares, term), counts)

    scores = np.empty((*shares.shape, sample.n_params))
    for key, where, design in row_links:
        if design is None:
            scores[..., where.start] = sum_runs(terms.first[key], batch.sizes)
        else:
            scores[..., where] = _through_design(batch, terms.first[key], design)
    for key, where, design in entity_links:
        link = 1.0 if design is None else design[batch.owners]
        scores[..., where] = own.first[key][..., None] * link
    roots, mean_effects = np.sqrt(shares), by_entity(effects)
    scores -= np.repeat(by_entity(scores).T, counts, axis=0)
    slopes = None
    if batch.prior.is_flat:
        gaps = effects - np.repeat(mean_effects, counts)
        slopes = by_entity(scores * gaps[..., None]).T
    scores *= roots[..., None]
    return Moments(
        _means(terms, row_links, value, by_row),
        _means(own, entity_links, value, by_entity),
        scores.reshape(-1, sample.n_params),
        np.tile(batch.owners, len(shares)),
        mean_effects,
        slopes,
    )


def join(parts: list[Terms]) -> Terms:
    """Put the terms of adjacent batches end to end."""
    _, first, second = parts[0]
    return Terms(
        np.concatenate([part.value for part in parts]),
        {k: np.concatenate([part.first[k] for part in parts]) for k in first},
        {k: np.concatenate([part.second[k] for part in parts]) for k in second},
    )
