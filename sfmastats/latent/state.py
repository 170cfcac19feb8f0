"""A latent-class fit's estimates, and each class as a fit of its own."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from sfmastats.estimation.new_rows import read_new_rows
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.formula.inputs import Inputs
from sfmastats.inference.covariance import Covariance
from sfmastats.inference.fit_facts import Digest
from sfmastats.inference.wald import WaldInference
from sfmastats.latent.covariance import covariance, part_of
from sfmastats.latent.estimate import Survey
from sfmastats.latent.mixture import Classes
from sfmastats.latent.scores import ClassScores
from sfmastats.latent.specification import ClassSpecification
from sfmastats.models.sfma import SFMA
from sfmastats.options import is_number
from sfmastats.results.base import FrontierResults
from sfmastats.results.sfma import SFMAResults
from sfmastats.typing import Array

# No row has weight zero in a class, as that would take it out of the class's design.
_LEAST_PROBABILITY = 1e-30


class ClassModel(Protocol):
    """What results know of `LatentClassSFMA`, which documents these."""

    specification: ClassSpecification
    k_constant: int
    missing: str
    endog_names: str

    @property
    def inputs(self) -> Inputs:
        """The complete rows and their designs."""


class ClassState(FrontierResults, WaldInference):
    """The estimates, and what is derived from them when it is first needed."""

    model: ClassModel
    _survey: Survey
    _clusters: Array | None

    @cached_property
    def _classes(self) -> Classes:
        return self.model.specification.split(self._estimates.point)

    @cached_property
    def _covariance(self) -> Covariance:  # type: ignore[override]
        found = covariance(self.model.specification, self._estimates, self._clusters)
        if found.failure:
            warn(f"There are no standard errors: {found.failure}.", InferenceWarning)
        return found

    def _which(self, cls: object, method: str = "") -> int:
        """Return the position of a class, given its number or its name."""
        labels = self.model.specification.labels
        if cls is None and len(labels) == 1:
            return 0
        if is_number(cls) and cls in range(1, len(labels) + 1):
            return labels.index(f"class{cls:.0f}")
        if isinstance(cls, str) and cls in labels:
            return labels.index(cls)
        choices = f"a number from 1 to {len(labels)}, or a name such as 'class1'"
        if cls is None:
            raise InputError(
                f"{method} is of one class's frontier. Give cls=, {choices}."
            )
        raise InputError(f"cls must be {choices}, not {cls!r}.")

    def _view(
        self, which: int, specification: Specification | None = None
    ) -> SFMAResults:
        """Return a class as a fit of `SFMA`, without errors or a likelihood."""
        model = self.model
        alone = SFMA._from_state(
            specification=specification or model.specification.plain,
            missing=model.missing,
            k_constant=model.k_constant,
        )
        point = self._classes.points[which]
        view = SFMAResults(alone, replace(self._estimates, point=point, llf=np.nan))
        view._profiles = {}
        if not self.inputs.matrices:
            view._digest = self._digests[which]
        return view

    def _of_members(self, which: int) -> Specification:
        """Return one class's model, with the rows' chances of it as weights."""
        plain = self.model.specification.plain
        shares = np.maximum(self._scores.posterior[which], _LEAST_PROBABILITY)
        numbers = {**plain.inputs.numbers, "weights": plain.inputs.weights * shares}
        return replace(plain, inputs=replace(plain.inputs, numbers=numbers))

    def _with_errors(self, which: int, of_members: bool = False) -> SFMAResults:
        """Return `_view` with the class's part of the whole covariance."""
        view = self._view(which, self._of_members(which) if of_members else None)
        place = self.model.specification.places[which]
        view._covariance = part_of(self._covariance, place)
        return view

    @cached_property
    def _digests(self) -> list[Digest]:
        """The facts about each class, of which the means are over its members."""
        classes = range(self.model.specification.classes)
        found = (self._view(i, self._of_members(i))._digest for i in classes)
        entities = self.model.specification.shared.entities
        count = len(self.model.specification.mixture.members.z) if entities else 0
        return [replace(each, remarks=(), entities=count) for each in found]

    @cached_property
    def _row_shares(self) -> Array:
        """Each class's share of the rows."""
        return np.average(self._scores.posterior, axis=1, weights=self.inputs.weights)

    @cached_property
    def _digest(self) -> Digest:  # type: ignore[override]
        labels, digests = self.model.specification.labels, self._digests
        means = {
            name: float(self._row_shares @ [getattr(each, name) for each in digests])
            for name in ("share_above", "mean_inefficiency", "mean_efficiency")
        }
        pairs = zip(labels, digests, strict=True)
        return replace(
            digests[0],
            inequalities=sum(each.inequalities for each in digests),
            active=tuple(f"{k}: {text}" for k, each in pairs for text in each.active),
            held=(),
            **means,  # type: ignore[arg-type]
        )

    @cached_property
    def _is_constrained(self) -> Array:
        found = np.zeros(len(self.params), dtype=bool)
        for which, place in enumerate(self.model.specification.places[:-1]):
            view = self._view(which)
            view._digest = self._digests[which]
            found[place] = view._is_constrained
        return found

    @cached_property
    def _scores(self) -> ClassScores:
        index, floor = self.inputs.with_rows().index, self._survey.floor
        everyone = np.ones(len(index), dtype=bool)
        return ClassScores(
            self.model.specification, index, everyone, self._classes, floor
        )

    def _scores_of(self, new: Any, se: Any) -> ClassScores:
        """Return the scores of the fitted rows, or of new ones."""
        if new is None:
            if se is not None:
                raise InputError(
                    "se belongs to new rows here. Give new too, or drop it."
                )
            return self._scores
        fitted, sources = self.model.specification, self.inputs.option_sources
        rows = read_new_rows(fitted.shared, new, se, sources)
        if "entity" in sources and not self.inputs.matrices:
            warn(
                "remove_data() took away the entities' fitted rows, so each is classed "
                "by its new rows alone. Give its earlier rows in new too.",
                InferenceWarning,
            )
        scored = replace(fitted, inputs=rows.specification.inputs)
        floor = self._survey.floor
        return ClassScores(scored, rows.index, rows.complete, self._classes, floor)

    def _by_class(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.model.specification.labels, name=name)
