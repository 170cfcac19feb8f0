"""A latent-class model as arrays, and the way back to names and rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sfmastats.estimation.estimate import in_users_units
from sfmastats.estimation.new_rows import ScoredSpecification
from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.estimation.settings import ModelSettings
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import Inputs
from sfmastats.formula.rank import check_rank, list_names
from sfmastats.latent.climb import FEWEST_ROWS
from sfmastats.latent.joint import Mixture
from sfmastats.latent.mixture import Classes, Fitted, Membership, Together
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.likelihood.structure import Structure
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.linalg import invert_triangle
from sfmastats.typing import Array

#: The key of the design of the log-odds.
MEMBERSHIP = "class"


@dataclass(frozen=True)
class SharedSpecification(ScoredSpecification):
    """What each class is a copy of: a frontier on rows that entities may group."""

    @cached_property
    def structure(self) -> Structure:
        """How the sample's rows form the units that belong to classes."""
        return Together(self.entities.sizes) if self.entities else IndependentRows()

    @cached_property
    def rows(self) -> Sample:
        """The sample, with each row as a unit."""
        return self.sample.as_rows()

    @cached_property
    def members(self) -> Membership:
        """All units, with the design of the log-odds in the user's units."""
        sample, z = self.sample, self.inputs.matrices.get(MEMBERSHIP)
        if z is None:
            z = np.ones((sample.n_units, 1))
        else:
            why = "an entity stays in one class. Use its mean, or its first value."
            z = self.units.one_each("A term of class_formula", z, why)
        return Membership(sample.structure, z, sample.counts)

    def of_classes(self, classes: Classes, floor: float) -> list[Fitted]:
        """Return each class's sample and vector, given them in the user's units."""
        return [self.rows.at(point, floor) for point in classes.points]


@dataclass(frozen=True)
class ClassSpecification:
    """The inputs and settings of a latent-class model; all else is derived.

    It names and places `params` as a `Specification` does, under keys such as
    ``class1:eta`` and ``logit1``.
    """

    inputs: Inputs
    settings: ModelSettings
    classes: int

    @cached_property
    def shared(self) -> SharedSpecification:
        """The model of one class."""
        return SharedSpecification(self.inputs, self.settings)

    @cached_property
    def plain(self) -> Specification:
        """The same as `SFMA` has it, without entities or membership."""

        def others(by_key: dict) -> dict:
            return {k: v for k, v in by_key.items() if k not in (MEMBERSHIP, "entity")}

        fields = ("designs", "matrices", "formulas", "sides", "labels", "sources")
        kept = {field: others(getattr(self.inputs, field)) for field in fields}
        return Specification(replace(self.inputs, **kept), self.settings)  # type: ignore[arg-type]

    @property
    def outcome_scale(self) -> OutcomeScale:
        """What the left side holds."""
        return self.shared.outcome_scale

    @cached_property
    def labels(self) -> list[str]:
        """The names of the classes."""
        return [f"class{number + 1}" for number in range(self.classes)]

    @cached_property
    def terms(self) -> list[str]:
        """The columns of the log-odds."""
        design = self.inputs.designs.get(MEMBERSHIP)
        return list(design.names) if design else ["Intercept"]

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """The names of each predictor's parameters."""
        names = {
            f"{label}:{key}": [f"{label}:{name}" for name in own]
            for label in self.labels
            for key, own in self.shared.names.items()
        }
        for key in (f"logit{number}" for number in range(1, self.classes)):
            names[key] = [f"{key}:{term}" for term in self.terms]
        return names

    @cached_property
    def param_names(self) -> list[str]:
        """The names of all parameters."""
        return [name for names in self.names.values() for name in names]

    @cached_property
    def reported(self) -> list[int]:
        """The positions of the parameters that the user sees, which is all."""
        return list(range(len(self.param_names)))

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each predictor's parameters stand."""
        edges = np.cumsum([0, *map(len, self.names.values())]).tolist()
        return {
            k: slice(*run) for k, run in zip(self.names, pairwise(edges), strict=True)
        }

    @cached_property
    def places(self) -> list[slice]:
        """Where each class's parameters stand, and last the logits."""
        size = len(self.shared.param_names)
        own = (slice(i * size, (i + 1) * size) for i in range(self.classes))
        return [*own, slice(self.classes * size, len(self.param_names))]

    def _in_each(self, positions: dict[str, int]) -> dict[str, int]:
        return {
            f"{label}:{key}": place.start + at
            for label, place in zip(self.labels, self.places, strict=False)
            for key, at in positions.items()
        }

    @cached_property
    def variances(self) -> dict[str, int]:
        """The positions of the variances that are estimated as constants."""
        return self._in_each(self.shared.variances)

    @cached_property
    def logged(self) -> dict[str, int]:
        """The positions of the parameters of which a point holds the log."""
        return self._in_each(self.shared.logged)

    def joined(self, classes: Classes) -> Point:
        """Return the classes as one point, under the keys of `names`."""
        point = {
            f"{label}:{key}": values
            for label, own in zip(self.labels, classes.points, strict=True)
            for key, values in own.items()
        }
        return point | {f"logit{i + 1}": row for i, row in enumerate(classes.logits)}

    def split(self, point: Point) -> Classes:
        """Undo `joined`."""
        keys = self.shared.names
        points = (
            {key: point[name] for key in keys if (name := f"{label}:{key}") in point}
            for label in self.labels
        )
        logits = [point[f"logit{number}"] for number in range(1, self.classes)]
        return Classes(tuple(points), np.reshape(logits, (-1, len(self.terms))))

    def params_of(self, point: Point) -> Array:
        """Return a point as `params`."""
        points, logits = self.split(point)
        return np.concatenate([*map(self.shared.params_of, points), logits.ravel()])

    def classes_of(self, params: ArrayLike, option: str = "params") -> Classes:
        """Return `params` as classes, without what is on its boundary."""
        names = self.param_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        *own, odds = self.places
        if values.shape != (len(names),) or not np.isfinite(values[odds]).all():
            raise InputError(
                f"{option} must be {len(names)} finite numbers: {list_names(names)}."
            )
        points = tuple(self.shared.point_of(values[place], option) for place in own)
        return Classes(points, values[odds].reshape(-1, len(self.terms)))

    @cached_property
    def _counted(self) -> Membership:
        members, counted = self.shared.members, self.shared.counted
        return members if counted is None else members.subset(counted)[0]

    @cached_property
    def whitening(self) -> Array:
        """The map from the solver's logits to the user's."""
        z = self._counted.z
        root = check_rank(z, self.terms)[0] / np.sqrt(len(z))
        return invert_triangle(root, lower=False)

    @cached_property
    def mixture(self) -> Mixture:
        """The solver's problem on the counted units; making it checks the model."""
        problem, members = self.shared.problem, self._counted
        for penalty in self.shared.penalties:
            raise InputError(
                f"{penalty.name} can't have a penalty in latent classes: each would "
                "need a smoothness of its own, and peaks under different penalties do "
                "not compare. Use a small df, or select_df()."
            )
        own, rows = (
            len(self.shared.param_names),
            max(problem.mass, len(problem.sample.y)),
        )
        if self.classes > 1 and rows <= FEWEST_ROWS * own * self.classes:
            raise InputError(
                f"{self.classes} classes of {own} parameters each need more than "
                f"{FEWEST_ROWS * own * self.classes} rows, and there are {rows:g}. Use "
                "fewer classes or terms."
            )
        if (units := len(members.z)) < self.classes * len(self.terms):
            raise InputError(
                f"There are only {units} {self.shared.unit_name} for {self.classes} "
                "classes. Use fewer classes, or fewer terms in class_formula."
            )
        white = replace(members, z=np.asfortranarray(members.z @ self.whitening))
        return Mixture(problem.on(problem.sample.as_rows()), white)

    def outward(self, classes: Classes) -> Classes:
        """Carry classes from the solver's coordinates to the user's."""
        points = (in_users_units(self.shared, point) for point in classes.points)
        return Classes(tuple(points), classes.logits @ self.whitening.T)

    def inward(self, classes: Classes) -> Classes:
        """Undo `outward`, and make each class feasible."""
        points = tuple(map(self.shared.problem.inward, classes.points))
        root = invert_triangle(self.whitening, lower=False)
        return Classes(points, classes.logits @ root.T)
