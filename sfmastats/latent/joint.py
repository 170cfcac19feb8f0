"""All classes as one problem, so that one Newton step moves them together."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from sfmastats.latent.mixture import Classes, Fitted, Membership
from sfmastats.likelihood.assemble import Totals
from sfmastats.likelihood.law import FRONTIER, GAMMA
from sfmastats.likelihood.sample import Point
from sfmastats.linalg import take
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.step import parameter_units, reach
from sfmastats.typing import Array

# Without noise, a class's rows stay this many deviations of the floor below its wall.
_CLEARANCE = 12.0
_WALL_DAMPING = 1e-3


@dataclass(frozen=True)
class Mixture:
    """The problem that every class shares, and the units that its rows form."""

    problem: Problem
    members: Membership

    @property
    def weight(self) -> float:
        """What a row counts for on average, and so the unit of any tolerance."""
        return self.problem.mass / len(self.problem.sample.y)

    @cached_property
    def has_known_noise(self) -> bool:
        """Whether every row has some noise even where gamma is zero."""
        return bool(np.all(self.problem.sample.known))

    def subset(self, units: Array) -> "Mixture":
        """Return the mixture of some units."""
        members, rows = self.members.subset(units)
        return Mixture(self.problem.on(self.problem.sample.subset(rows)), members)

    def with_weights(self, weights: Array) -> "Mixture":
        """Return the mixture with other weights, less the units that have none."""
        members = replace(self.members, weights=weights)
        sample = replace(self.problem.sample, weights=members.units.for_rows(weights))
        return Mixture(self.problem.on(sample), members).subset(np.flatnonzero(weights))

    def of_class(self, probabilities: Array) -> Problem:
        """Return the problem with each unit weighted by its chance of being in it."""
        weights = self.members.units.for_rows(self.members.weights * probabilities)
        return self.problem.on(replace(self.problem.sample, weights=weights))

    def is_wall(self, point: Point) -> bool:
        """Whether a class has rows with no noise, which can't cross its frontier."""
        return GAMMA not in point and not self.has_known_noise

    def walls(self, classes: Classes) -> tuple[int, ...]:
        """Return the positions of the classes that are walls."""
        return tuple(i for i, point in enumerate(classes.points) if self.is_wall(point))

    def fitted(self, classes: Classes) -> list[Fitted]:
        """Return each class's sample and vector."""
        return [self.problem.sample.at(p, self.problem.floor) for p in classes.points]

    def posterior(self, classes: Classes) -> tuple[Array, Array]:
        """Return each unit's log-likelihood, and each class's probability given it."""
        return self.members.posterior(self.fitted(classes), classes.logits)


@dataclass(frozen=True, kw_only=True)
class Joint(Problem):
    """A mixture as a `Problem` whose coefficients are all of its parameters.

    Attributes
    ----------
    members : Membership
        The units.
    parts : tuple of Problem
        Each class's own, less its parameters on the boundary.
    """

    members: Membership
    parts: tuple[Problem, ...]

    @classmethod
    def at_classes(
        cls, mixture: Mixture, classes: Classes, walls: dict[int, Array] | None = None
    ) -> tuple["Joint", Array]:
        """Return the problem of the parameters that some classes have, and its vector.

        `walls` holds, for any class without noise, the rows that it must envelop.
        """
        whole, walls = mixture.problem, walls or {}
        parts, vectors = zip(*map(whole.at, classes.points), strict=True)
        theta = np.concatenate([*vectors, classes.logits.ravel()])
        # Steps are scaled as if only the frontiers were known well.
        vague, roots, rows, bounds = whole.scale / np.sqrt(whole.mass), [], [], []
        start = 0
        for which, part in enumerate(parts):
            roots += [whole.root, np.diag(vague / parameter_units(part))]
            wall = [_wall(part, walls[which])] if which in walls else []
            for own, least in [part.inequalities, *wall]:
                rows.append(np.zeros((len(own), len(theta))))
                rows[-1][:, start : start + own.shape[1]] = own
                bounds.append(least)
            start += part.sample.n_params
        nothing = np.empty((0, len(theta)))
        joint = cls(
            replace(whole.sample, designs={FRONTIER: nothing}),
            np.vstack(rows),
            np.concatenate(bounds),
            nothing,
            np.empty(0),
            np.zeros(len(theta)),
            {},
            block_diag(*roots, vague * np.eye(classes.logits.size)),
            np.zeros(len(theta)),
            whole.scale,
            whole.floor,
            damping=_WALL_DAMPING if walls else whole.damping,
            members=mixture.members,
            parts=parts,
        )
        return joint, theta

    @cached_property
    def places(self) -> list[slice]:
        """Where each class's parameters stand, and last the logits."""
        edges = np.cumsum([0, *(part.sample.n_params for part in self.parts)])
        return [slice(*run) for run in pairwise([*edges, len(self.level)])]

    def split(self, theta: Array) -> tuple[list[Fitted], Array]:
        """Return each class's sample and vector, and the logits."""
        pairs = zip(self.parts, self.places, strict=False)
        logits = theta[self.places[-1]].reshape(-1, self.members.z.shape[1])
        return [(part.sample, theta[where]) for part, where in pairs], logits

    def classes(self, theta: Array) -> Classes:
        """Undo the packing of a vector."""
        fitted, logits = self.split(theta)
        return Classes(tuple(sample.unpack(own) for sample, own in fitted), logits)

    def evaluate(self, theta: Array) -> tuple[Totals, Array]:
        """Return the likelihood with each class's priors, and the posterior."""
        (value, gradient, hessian), posterior = self.members.derivatives(
            *self.split(theta)
        )
        for part, at in zip(self.parts, self.places, strict=False):
            own = Totals(value, gradient[at], hessian[at, at])
            value, gradient[at], hessian[at, at] = part.penalised(own, theta[at])
        return Totals(value, gradient, hessian), posterior

    def __call__(self, theta: Array) -> Totals:
        """Return the objective, which is to be maximised, with its derivatives."""
        return self.evaluate(theta)[0]

    def moved(self, theta: Array, direction: Array, length: float) -> Array:
        """Follow a step for some share of its length, within the constraints."""
        nearest = self.nearest_feasible(theta + length * direction)
        return theta if nearest is None else nearest

    def reach(self, theta: Array, direction: Array) -> float:
        """Return the largest relative change in a variance, mu or a class's odds."""
        pairs = zip(self.parts, self.places, strict=False)
        own = (reach(part, theta[at], direction[at]) for part, at in pairs)
        odds = np.dot(self.split(direction)[1], self.members.z.T)
        return max(*own, np.abs(odds).max(initial=0))


def _wall(part: Problem, rows: Array) -> tuple[Array, Array]:
    sample, clearance = part.sample, _CLEARANCE * np.sqrt(part.floor)
    return sample.sign * take(sample.x, rows), sample.sign * sample.y[rows] + clearance
