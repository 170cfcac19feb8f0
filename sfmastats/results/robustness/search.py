"""The fits of a robustness table, all on the rows that the user's fit kept."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

import numpy as np

from sfmastats.estimation.held import Held
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError, SolverError
from sfmastats.formula.inputs import OUTCOME
from sfmastats.inference.averaging.menu import Menu, Version
from sfmastats.inference.averaging.refit import Refit, Refitter
from sfmastats.parallel import parallel_map
from sfmastats.results.candidates import Fit, Options, attempt
from sfmastats.results.model import Model

#: By label: the changes, the model, and the fit to start from.
Tasks = Mapping[str, tuple[Options, Model[Fit], Held]]


@dataclass(frozen=True)
class Entry(Generic[Fit]):
    """A candidate's arguments of ``update``, and its model and fit if it has them."""

    changes: Options
    model: Model[Fit] | None
    found: Refit | None
    failure: str


def _check_comparable(
    own: Specification, other: Specification, is_trimmed: bool
) -> None:
    """Raise unless two likelihoods are of the same thing."""
    one, two = own.inputs, other.inputs
    if lost := len(one.index) - len(two.index):
        raise InputError(
            f"it lacks {lost} of the fit's rows, in which its new columns are missing"
        )
    pairs: dict[str, list[Any]] = {
        "another outcome": [each.matrices[OUTCOME] for each in (one, two)],
        "other weights": [one.weights, two.weights],
        "other entities": [each.labels.get("entity") for each in (one, two)],
        "other endogenous inputs": [each.settings.endogenous for each in (own, other)],
        "fixed effects in only one": [
            each.structure.free_levels for each in (own, other)
        ],
    }
    if is_trimmed:
        pairs["other effects, after trimming"] = [
            each.settings.effects for each in (own, other)
        ]
    for fault in (fault for fault, pair in pairs.items() if not np.array_equal(*pair)):
        raise InputError(f"its likelihood does not compare with the fit's: {fault}")


def _is_same(own: Specification, other: Specification) -> bool:
    """Whether an update has changed nothing that a fit depends on."""

    def parts(each: Specification) -> list[Any]:
        problem, settings = each.problem, each.settings
        return [
            each.param_names,
            [penalty.name for penalty in each.penalties],
            *(settings.inefficiency, settings.cost, settings.noise, settings.noise_df),
            *(problem.origin, problem.rows, problem.bounds),
            *(problem.prior_rows, problem.prior_means, problem.sample.known),
            *problem.sample.designs.values(),
        ]

    return all(map(np.array_equal, parts(own), parts(other)))


def _refit(refitter: Refitter, task: tuple[Specification, Held, bool]) -> Refit | str:
    """Return a fit, or why there is none. Its warnings are those of its failure."""
    try:
        found = attempt(partial(refitter, *task)).outcome
    except (SolverError, np.linalg.LinAlgError) as error:
        return f"the solver failed ({error})"
    return str(found) if isinstance(found, InputError) else found


class Search(Generic[Fit]):
    """Fits candidates a round at a time, and keeps an `Entry` for each label."""

    def __init__(self, fit: Fit, n_jobs: int | None, progress: bool) -> None:
        self.fit, self.n_jobs, self.progress = fit, n_jobs, progress
        specification = fit.model.specification
        self.refitter = Refitter.of(specification, fit._estimates, fit._clusters)
        self.held, self.menu = self.refitter.held, Menu(specification)
        self.own = f"{self.menu.label(Version())} (this fit)"
        found = attempt(partial(self.refitter.own, fit._estimates)).release()
        self.entries = {self.own: Entry({}, fit.model, found, found.failure)}

    def _model(self, changes: Options, caller: Mapping[str, Any]) -> Model[Fit] | str:
        """Return a candidate's model, or why there is none."""

        def make() -> Model[Fit]:
            model = own.update(**{"eval_env": caller, **changes})
            _check_comparable(own.specification, model.specification, is_trimmed)
            return model

        own, is_trimmed = self.fit.model, self.fit._estimates.is_trimmed
        found = attempt(make).outcome
        return str(found) if isinstance(found, InputError) else found

    def _run(self, tasks: Tasks[Fit], bar: str, is_thorough: bool) -> None:
        items = [(m.specification, near, is_thorough) for _, m, near in tasks.values()]
        shown = self.progress and bool(items)
        done = parallel_map(
            partial(_refit, self.refitter), items, self.n_jobs, shown, bar
        )
        for (label, (changes, model, _)), each in zip(tasks.items(), done, strict=True):
            if isinstance(each, str):
                self.entries[label] = Entry(changes, model, None, each)
            else:
                self.entries[label] = Entry(changes, model, each, each.failure)

    def _near(self, version: Version, fitted: Mapping[Version, Entry[Fit]]) -> Held:
        """Return the best of the fits that differ least from a version."""
        ranks = {
            v: (v.distance(version), e.found.aic) for v, e in fitted.items() if e.found
        }
        if not ranks:
            return self.held
        entry = fitted[min(ranks, key=ranks.__getitem__)]
        assert entry.model and entry.found
        problem = self.held.problem_for(entry.model.specification)
        estimates = entry.found.estimates
        return Held(estimates, problem, problem.inward(estimates.point))

    def defaults(self) -> None:
        """Fit the menu's candidates, but for those that this kind of model refuses."""
        menu, labels = self.menu, {Version(): self.own}
        aics: dict[Version, float] = {}

        def usable() -> dict[Version, Entry[Fit]]:
            found = ((v, self.entries.get(label)) for v, label in labels.items())
            return {v: entry for v, entry in found if entry and not entry.failure}

        for number, versions in enumerate(menu.rounds(aics), start=1):
            tasks, fitted = {}, usable()
            for version in (v for v in versions if v not in labels):
                labels[version], changes = menu.label(version), menu.changes(version)
                if not isinstance(model := self._model(changes, {}), str):
                    tasks[labels[version]] = changes, model, self._near(version, fitted)
            self._run(tasks, f"Candidates, round {number}", is_thorough=False)
            aics.update({v: e.found.aic for v, e in usable().items() if e.found})

    def given(
        self, candidates: Mapping[str, Options], caller: Mapping[str, Any]
    ) -> None:
        """Fit the user's candidates. The first that changes nothing names the fit."""
        tasks, own = {}, self.entries.pop(self.own)
        for label, changes in candidates.items():
            model = self._model(changes, caller)
            if isinstance(model, str):
                self.entries[label] = Entry(changes, None, None, model)
            elif self.own not in candidates and _is_same(
                self.refitter.specification, model.specification
            ):
                self.own = label
            elif label != self.own or changes:
                tasks[label] = changes, model, self.held
        if self.own in tasks or self.own in self.entries:
            raise InputError(
                f"The label {self.own!r} is the fit's own. Choose another."
            )
        self._run(tasks, "Candidates", is_thorough=True)
        self.entries[self.own] = own
        order = [self.own] * (self.own not in candidates) + [*candidates]
        self.entries = {label: self.entries[label] for label in order}
