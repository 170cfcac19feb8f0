"""The covariance of all classes' estimates together, and each class's part of it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from sfmastats.estimation.estimate import Estimates
from sfmastats.exceptions import InferenceWarning, warn
from sfmastats.inference.constrained_spread import draw_faces, skew_shift
from sfmastats.inference.covariance import (
    Covariance,
    binding_rows,
    covariance_of_refits,
)
from sfmastats.inference.uncertainty.clusters import (
    cluster_doubts,
    clustered_products,
    count_clusters,
    two_way_note,
)
from sfmastats.inference.uncertainty.region import Region
from sfmastats.latent.climb import Climb
from sfmastats.latent.joint import Joint, Mixture
from sfmastats.latent.mixture import Classes
from sfmastats.latent.search import polished
from sfmastats.latent.specification import ClassSpecification
from sfmastats.linalg import cholesky, invert_triangle, unit_columns
from sfmastats.parallel import parallel_map
from sfmastats.solvers.step import stiffen
from sfmastats.typing import Array

# The skew of the likelihood shrinks as the root of the rows, and is left out past this.
_SKEW_ROWS = 50_000


def _to_params(specification: ClassSpecification, joint: Joint, theta: Array) -> Array:
    """Return the derivative of `params` in the solver's parameters."""
    shared, blocks = specification.shared, []
    for part, point in zip(joint.parts, joint.classes(theta).points, strict=True):
        block = np.zeros((len(shared.param_names), part.sample.n_params))
        for key, where in part.sample.slices.items():
            rate = np.exp(point[key]) if key in shared.logged else 1.0
            block[shared.slices[key], where] = part.bases.get(key, rate)
        blocks.append(block)
    return block_diag(*blocks, *[specification.whitening] * (len(blocks) - 1))


def _use_least_squares(
    mixture: Mixture, joint: Joint, theta: Array, information: Array, scores: Array
) -> None:
    """Replace the part of any frontier without noise, which is not regular."""
    classes, sample = joint.classes(theta), mixture.problem.sample
    posterior, units = mixture.posterior(classes)[1], mixture.members.units
    for point, place, shares in zip(
        classes.points, joint.places, posterior, strict=False
    ):
        if mixture.is_wall(point):
            own = slice(place.start, place.start + sample.x.shape[1])
            weights = mixture.of_class(shares).sample.counts
            resid = sample.y - sample.x @ theta[own]
            resid -= np.average(resid, weights=weights)
            variance = np.average(resid**2, weights=weights)
            information[own] = information[:, own] = 0
            information[own, own] = (sample.x.T * weights) @ sample.x / variance
            pulls = units.total(sample.x * (resid / variance)[:, None])
            scores[:, own] = pulls * shares[:, None]


def _failed(specification: ClassSpecification, failure: str) -> Covariance:
    root = np.full((len(specification.param_names), 1), np.nan)
    return Covariance(root, failure=failure)


def _outer_products(
    scores: Array, weights: Array, estimates: Estimates, clusters: Array | None
) -> Array:
    weighted, rows = scores.T * weights, estimates.nobs
    if clusters is None:
        return weighted @ scores
    factor = (rows - 1) / max(rows - len(weighted), 1)
    correction = factor if estimates.settings.use_correction else None
    return clustered_products(weighted, weights, clusters, correction)


def _factor(joint: Joint, information: Array, slack: Array) -> Array | None:
    """Factor the information, which need be definite only along what binds."""
    factor = cholesky(information)
    if factor is None:
        active = np.flatnonzero(binding_rows(joint, joint.rows, slack))
        return stiffen(joint, information, active)
    is_singular = (factor.diagonal() ** 2 < 1e-13 * information.diagonal()).any()
    return None if is_singular else factor


def doubts(
    specification: ClassSpecification, estimates: Estimates, clusters: Array | None
) -> tuple[str, ...]:
    """Say which robust errors rest on too few clusters to be believed."""
    first = specification.split(estimates.point).points[0]
    return cluster_doubts(
        specification.shared, replace(estimates, point=first), clusters
    )


def covariance(
    specification: ClassSpecification, estimates: Estimates, clusters: Array | None
) -> Covariance:
    """Return the covariance that a fit's settings ask for.

    It is that of the whole mixture, so it allows for not knowing the classes.
    """
    classes = specification.inward(specification.split(estimates.point))
    if estimates.settings.cov_type == "bootstrap":
        found = _bootstrap(Refitter(specification, classes, estimates, clusters))
    else:
        found = _analytic(specification, classes, estimates, clusters)
    weights = specification.mixture.members.weights
    count = 0 if clusters is None else count_clusters(clusters, weights)
    notes = doubts(specification, estimates, clusters) + found.notes
    return replace(found, clusters=count, notes=notes)


def _analytic(
    specification: ClassSpecification,
    classes: Classes,
    estimates: Estimates,
    clusters: Array | None,
) -> Covariance:
    mixture, shared = specification.mixture, specification.shared
    members, settings = mixture.members, estimates.settings
    joint, theta = Joint.at_classes(mixture, classes)
    _, gradient, hessian = joint(theta)
    prior = members.derivatives(*joint.split(theta))[0].hessian - hessian
    information, scores = -hessian, members.scores(*joint.split(theta))
    if not (is_regular := not mixture.walls(classes)):
        _use_least_squares(mixture, joint, theta, information, scores)
    meat = _outer_products(scores, members.weights, estimates, clusters) + prior
    slack = joint.rows @ theta - joint.bounds
    factor = _factor(joint, meat if settings.cov_type == "opg" else information, slack)
    if factor is None:
        failure = "the information matrix is singular, so a class is not identified"
        if estimates.status != "converged":
            failure = "the fit is not at a maximum"
        return _failed(specification, failure)
    inverse, spread, notes = (
        invert_triangle(factor),
        np.eye(len(theta)),
        tuple[str, ...](),
    )
    if settings.cov_type in ("HC0", "cluster"):
        white = inverse @ meat @ inverse.T
        values, vectors = np.linalg.eigh(white)
        values[values < 1e-14 * values.max()] = 0
        spread = (vectors * np.sqrt(values)) @ vectors.T
        if clusters is not None:
            notes = two_way_note(settings.group_names, clusters, members.weights, white)
    has_shape = shared.restrictions.shapes > 0
    # The data may press against a bound that the user set, while a shape is believed.
    pull = inverse @ gradient * (is_regular and not (has_shape or shared.law_shapes))
    faces = draw_faces(joint, inverse, spread, pull, slack)
    carry = _to_params(specification, joint, theta) @ inverse.T
    root = carry @ (mixed := faces.mixture(spread))
    root[np.linalg.norm(unit_columns(carry.T).T @ mixed, axis=1) < 1e-9] = 0
    region = Region(carry, spread, faces.rows, faces.room).thinned(faces.counts)
    found = Covariance(root, keeps_shape=True, region=vars(region), notes=notes)
    if not has_shape:
        return found
    lean = np.zeros(len(theta))
    if is_regular and len(joint.sample.y) <= _SKEW_ROWS:
        lean = skew_shift(joint, theta, inverse, faces.mixture(np.eye(len(theta))))
    return replace(found, scatter_root=carry @ faces.scatter, lean=carry @ lean)


def part_of(whole: Covariance, place: slice) -> Covariance:
    """Return the covariance of some of the parameters."""

    def part(array: Array | None) -> Array | None:
        return None if array is None else array[place]

    region = whole.region
    return replace(
        whole,
        root=whole.root[place],
        scatter_root=part(whole.scatter_root),
        lean=part(whole.lean),
        region=region and {**region, "to_params": region["to_params"][place]},
        refits=None if whole.refits is None else whole.refits[:, place],
    )


@dataclass(frozen=True)
class Refitter:
    """Refits a resample from the estimates, so that each class keeps its number."""

    specification: ClassSpecification
    classes: Classes
    estimates: Estimates
    clusters: Array | None

    def __call__(self, number: int) -> Array | None:
        """Return the `params` of one refit, or None if it found no peak."""
        specification, settings = self.specification, self.estimates.settings
        rng = np.random.default_rng((settings.bootstrap_seed, number))
        weights = specification.mixture.members.weights
        if self.clusters is None:  # a weight stands for that many units
            draws = max(round(weights.sum()), len(weights))
            counts = rng.multinomial(draws, weights / weights.sum())
            weights = counts * weights.sum() / draws
        else:
            size = self.clusters.max() + 1
            counts = np.bincount(rng.integers(size, size=size), minlength=size)
            weights = counts[self.clusters] * weights
        drawn = specification.mixture.with_weights(weights)
        climb = Climb(drawn, settings.maxiter)
        peak = polished(climb, climb(self.classes), None)
        if peak.status != "converged":
            return None
        return specification.params_of(
            specification.joined(specification.outward(peak.classes))
        )


def _bootstrap(refit: Refitter) -> Covariance:
    asked = refit.estimates.settings
    numbers = range(asked.reps)
    outcomes = parallel_map(refit, numbers, asked.n_jobs, asked.progress, "Bootstrap")
    refits = [params for params in outcomes if params is not None]
    lost = f"{asked.reps - len(refits)} of {asked.reps} refits found no peak"
    if len(refits) < max(asked.reps / 2, 2):
        return _failed(refit.specification, lost)
    table = np.array(refits)
    found = covariance_of_refits(np.where(np.isfinite(table), table, np.nan))
    note = f"{lost}, or lost a class, so the errors may be too small."
    if len(refits) < 0.95 * asked.reps:
        warn(note, InferenceWarning)
    return replace(found, notes=(note,) * (len(refits) < asked.reps))
