"""The fits of a robustness table, all on the rows that the user's fit kept."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

import numpy as np

from sfmastats.estimation.held import Held
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import OUTCOME
from sfmastats.inference.averaging.menu import Menu, Version
from sfmastats.inference.averaging.refit import Refit, cut_limits, refit
from sfmastats.parallel import parallel_map
from sfmastats.results.candidates import Attempt, Fit, Options, attempt
from sfmastats.results.model import Model

OWN = "{} (this fit)"


@dataclass(frozen=True)
class Entry(Generic[Fit]):
    """A candidate's arguments of ``update``, and its model and fit if it has them."""

    changes: Options
    model: Model[Fit] | None
    found: Refit | None
    failure: str


def _check_comparable(own: Specification, other: Specification) -> None:
    """Raise unless two likelihoods are of the same thing."""
    one, two = own.inputs, other.inputs
    if lost := len(one.index) - len(two.index):
        raise InputError(
            f"it lacks {lost} of the fit's rows, in which its new columns are missing"
        )
    faults = {
        "another outcome": not np.array_equal(
            one.matrices[OUTCOME], two.matrices[OUTCOME]
        ),
        "other weights": not np.array_equal(one.weights, two.weights),
        "other entities": not np.array_equal(
            *(s.structure.sizes for s in (own, other))
        ),
        "deviations from the entities' means in only one of the two": (
            own.structure.free_levels != other.structure.free_levels
        ),
    }
    for fault in (fault for fault, holds in faults.items() if holds):
        raise InputError(f"its likelihood does not compare, as it is of {fault}")
    if [p.name for p in own.penalties] != [p.name for p in other.penalties]:
        raise InputError("its penalised terms are not those of the fit")


def _is_same(own: Specification, other: Specification) -> bool:
    """Whether an update has changed nothing that a fit depends on."""
    one, two = own.problem, other.problem
    pairs = [(one.sample.known, two.sample.known), (one.rows, two.rows)]
    pairs += [(one.prior_rows, two.prior_rows), (one.origin, two.origin)]
    pairs += [(x, two.sample.designs.get(k)) for k, x in one.sample.designs.items()]
    parts = ("inefficiency", "cost", "noise", "noise_df", "effects")
    return (
        own.param_names == other.param_names
        and all(getattr(own.settings, p) == getattr(other.settings, p) for p in parts)
        and all(np.array_equal(*pair) for pair in pairs)
    )


def _refit(
    held: Held, limits: tuple[float, ...], task: tuple[Specification, Held, bool]
) -> Attempt[Refit]:
    return attempt(partial(refit, held, limits, *task))


class Search(Generic[Fit]):
    """Fits candidates a round at a time, and keeps an `Entry` for each label."""

    def __init__(self, fit: Fit, n_jobs: int | None, progress: bool) -> None:
        self.fit, self.n_jobs, self.progress = fit, n_jobs, progress
        specification = fit.model.specification
        self.held = Held.of(specification, fit._estimates)
        self.limits = cut_limits(specification, self.held)
        self.menu = Menu(specification)
        self.own = OWN.format(self.menu.label(Version()))
        self.entries: dict[str, Entry[Fit]] = {}

    def _model(self, changes: Options, caller: Mapping[str, Any]) -> Model[Fit]:
        own = self.fit.model
        if not changes:
            return own
        model = own.update(**{"eval_env": caller, **changes})
        _check_comparable(own.specification, model.specification)
        return model

    def _run(
        self, tasks: Mapping[str, tuple[Options, Model[Fit], Held]], is_thorough: bool
    ) -> None:
        items = [(m.specification, near, is_thorough) for _, m, near in tasks.values()]
        work = partial(_refit, self.held, self.limits)
        done = parallel_map(work, items, self.n_jobs, self.progress, "Candidates")
        for (label, (changes, model, _)), each in zip(tasks.items(), done, strict=True):
            if isinstance(found := each.outcome, InputError):
                self.entries[label] = Entry(changes, model, None, str(found))
            else:
                self.entries[label] = Entry(changes, model, found, found.failure)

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
        menu, tried = self.menu, set[Version]()
        fitted: dict[Version, Entry[Fit]] = {}
        aics: dict[Version, float] = {}
        for versions in menu.rounds(aics):
            labels, tasks = {}, {}
            for version in (v for v in versions if v not in tried):
                tried.add(version)
                changes = menu.changes(version)
                model = attempt(partial(self._model, changes, {})).outcome
                if not isinstance(model, InputError):
                    label = menu.label(version) if changes else self.own
                    labels[label] = version
                    tasks[label] = changes, model, self._near(version, fitted)
            if tasks:
                self._run(tasks, is_thorough=False)
            for label, version in labels.items():
                entry = self.entries[label]
                if entry.found and not entry.failure:
                    fitted[version], aics[version] = entry, entry.found.aic

    def given(
        self, candidates: Mapping[str, Options], caller: Mapping[str, Any]
    ) -> None:
        """Fit the user's candidates, and the fit's own model if none is that."""
        tasks, own = {}, self.fit.model
        for label, changes in candidates.items():
            model = attempt(partial(self._model, changes, caller)).outcome
            if isinstance(model, InputError):
                self.entries[label] = Entry(changes, None, None, str(model))
            else:
                tasks[label] = changes, model, self.held
        same = (
            k
            for k, t in tasks.items()
            if _is_same(own.specification, t[1].specification)
        )
        self.own = next(same, self.own)
        if self.own in candidates and self.own not in tasks:
            raise InputError(
                f"The label {self.own!r} is the fit's own. Choose another."
            )
        self._run({self.own: ({}, own, self.held)} | tasks, is_thorough=True)
        order = dict.fromkeys([self.own] * (self.own not in candidates) + [*candidates])
        self.entries = {label: self.entries[label] for label in order}
