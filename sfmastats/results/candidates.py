"""Fits of several versions of one model, made so that they can be compared."""

import threading
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar

import numpy as np

from sfmastats.estimation.settings import check_trim
from sfmastats.exceptions import DataWarning, InputError, check_choice, warn
from sfmastats.parallel import parallel_map
from sfmastats.results.fit_state import FitState
from sfmastats.results.model import Model

Label = TypeVar("Label", bound=Hashable)
Fit = TypeVar("Fit", bound=FitState)
Made = TypeVar("Made")
Options = Mapping[str, Any]

# The warning filters belong to the process, so threads must take turns to catch.
_CATCHING = threading.RLock()


@dataclass(frozen=True)
class Attempt(Generic[Made]):
    """A fit or the reason that there is none, and the warnings that it gave."""

    outcome: Made | InputError
    warnings: list[tuple[str, type[Warning]]]

    def release(self, prefix: str = "") -> Made:
        """Return the fit after giving its warnings, or raise the error."""
        if isinstance(self.outcome, InputError):
            raise self.outcome
        for message, category in self.warnings:
            warn(prefix + message, category)
        return self.outcome


def attempt(make: Callable[[], Made]) -> Attempt[Made]:
    """Make a fit, and hold its warnings back, as a worker can't show them."""
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome: Made | InputError = make()
        except InputError as error:
            outcome = error
    return Attempt(outcome, [(str(each.message), each.category) for each in caught])


def _refit(model: Model[Fit], task: tuple[Options, Options]) -> Attempt[Fit]:
    changes, options = task
    return attempt(
        lambda: (model.update(**changes) if changes else model).fit(**options)
    )


def without_resampling(options: Options) -> Options:
    """Return options that fit the same rows without the bootstrap, if they have it."""
    keywords = options.get("cov_kwds") or {}
    if options.get("cov_type") != "bootstrap" or not isinstance(keywords, Mapping):
        return options
    if keywords.get("groups") is None:
        return {**options, "cov_type": "nonrobust", "cov_kwds": None}
    # Rows with no group are dropped.
    groups = {"groups": keywords["groups"]}
    return {**options, "cov_type": "cluster", "cov_kwds": groups}


def _share_trimmed(fit: FitState) -> float:
    """Return the value of `trim` that cuts as many units as a fit did."""
    if fit._estimates.settings.trim_by == "row":
        raise InputError(
            'Candidates compare only on equal numbers of rows, which trim_by="row" '
            "can't keep. Drop the rows that such a fit trims, and choose without trim."
        )
    trimmed, sample = fit._estimates.trimmed, fit.model.specification.problem.sample
    return 0.0 if trimmed is None else trimmed.sum() / sample.n_units


@dataclass(frozen=True)
class Candidates(Generic[Label, Fit]):
    """The attempt to fit each version of a model, by its label."""

    attempts: dict[Label, Attempt[Fit]]

    @classmethod
    def of(
        cls,
        model: Model[Fit],
        tasks: Mapping[Label, tuple[Options, Options]],
        n_jobs: int | None,
    ) -> Self:
        """Fit each, given its arguments of ``update`` and those of ``fit``."""
        found = parallel_map(partial(_refit, model), list(tasks.values()), n_jobs)
        return cls(dict(zip(tasks, found, strict=True)))

    @cached_property
    def failures(self) -> dict[Label, InputError]:
        """Why each that has no fit has none."""
        outcomes = ((label, each.outcome) for label, each in self.attempts.items())
        return {k: why for k, why in outcomes if isinstance(why, InputError)}

    @cached_property
    def fits(self) -> dict[Label, Fit]:
        """Those that could be fitted; if none could, the first error is raised."""
        outcomes = ((label, each.outcome) for label, each in self.attempts.items())
        fits = {k: fit for k, fit in outcomes if not isinstance(fit, InputError)}
        if not fits:
            raise next(iter(self.failures.values()))
        return fits

    def best(self, criterion: str, what: str) -> Label:
        """Return the best of the fits that are at a maximum, if any is."""
        fits = self.fits
        order = sorted(fits, key=lambda k: np.round(getattr(fits[k], criterion), 6))
        best = next((label for label in order if fits[label].converged), order[0])
        if best != order[0]:
            warn(
                f"{what.format(order[0])} has a lower {criterion.upper()} than {best}, "
                "but no maximum, so it is not chosen. Fit it alone to see why.",
                DataWarning,
            )
        return best


def choose(
    model: Model[Fit],
    changes: Mapping[Label, Options],
    criterion: str,
    n_jobs: int | None,
    options: Options,
    what: str,
) -> tuple[Candidates[Label, Fit], Label, Fit]:
    """Compare versions of a model, with as many rows trimmed from each.

    Returns
    -------
    tuple
        The candidates, the best one's label, and its fit under the user's own options.
    """
    check_choice("criterion", criterion, ("aic", "bic"))
    if options.get("reml") or options.get("start_params") is not None:
        raise InputError(
            "reml and start_params don't carry over between models. Drop them."
        )
    quick, trim = without_resampling(options), check_trim(options.get("trim", 0))
    own = compared = Candidates.of(
        model, {k: (v, quick) for k, v in changes.items()}, n_jobs
    )
    # Under "auto" each model trims its own number, and on one side it may fall short.
    while trim == "auto" or options.get("trim_side") == "beyond":
        shares = {label: _share_trimmed(fit) for label, fit in compared.fits.items()}
        if trim != "auto" and len(set(shares.values())) == 1:
            break
        # A model that misfits trims good rows, so the fewest that any trims are taken.
        equal = {**quick, "trim": (share := min(shares.values()))}
        again = {
            k: (v, equal) for k, v in changes.items() if share or shares.get(k) != 0
        }
        compared = Candidates(
            compared.attempts | Candidates.of(model, again, n_jobs).attempts
        )
        trim = share
    best = compared.best(criterion, what)
    chosen = (compared if best in own.failures else own).attempts[best]
    if quick is not options and isinstance(chosen.outcome, FitState):
        final = {**options, "trim": chosen.outcome._estimates.settings.trim}
        chosen = _refit(model, (changes[best], final))
    return compared, best, chosen.release()
