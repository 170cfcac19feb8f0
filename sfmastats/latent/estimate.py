"""One fit of a latent-class model, and what a user has to be told about it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from sfmastats.estimation.diagnosis import Finding
from sfmastats.estimation.estimate import Estimates
from sfmastats.estimation.settings import FitSettings
from sfmastats.exceptions import BoundaryWarning, InputError, NoMaximumWarning
from sfmastats.latent.climb import Climb, Peak
from sfmastats.latent.joint import Mixture
from sfmastats.latent.mixture import Classes
from sfmastats.latent.search import SAME, search
from sfmastats.latent.specification import ClassSpecification
from sfmastats.likelihood.law import ETA, GAMMA, NOISE_DF
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.typing import Array

NO_NOISE = "no noise"
# Past this log-odds, a term all but decides the class.
_CERTAIN = 12.0
_FEW_ENTITIES = 5


@dataclass(frozen=True)
class Survey:
    """What the search saw, and how the best peak divides the units.

    Attributes
    ----------
    height : float
        The objective at the peak that was chosen.
    heights : ndarray
        That where each start led; NaN if it was left on a subsample.
    endings : tuple of str
        Why each ended.
    reached : int
        How many led to the best peak.
    shares : ndarray
        Each class's mean probability.
    assigned : ndarray
        How many units have each as their likeliest class, counting weights.
    certainty : ndarray
        Their mean probability of being in it.
    entropy : float
        One less the units' mean entropy over its most: 1 if no class is in doubt.
    walls : tuple of int
        The classes that have rows without noise.
    is_separated : bool
        Whether `class_formula` leaves some units no chance of being in a class.
    floor : float
        The noise variance that stands for none.
    """

    height: float
    heights: Array
    endings: tuple[str, ...]
    reached: int
    shares: Array
    assigned: Array
    certainty: Array
    entropy: float
    walls: tuple[int, ...]
    is_separated: bool
    floor: float


def _ending(mixture: Mixture, end: Peak) -> str:
    is_wall = end.status == "converged" and mixture.walls(end.classes)
    return NO_NOISE if is_wall else end.status


def _survey(mixture: Mixture, best: Peak, ends: list[Peak], posterior: Array) -> Survey:
    members, count = mixture.members, len(posterior)
    weights, likeliest = members.weights, posterior.argmax(axis=0)
    assigned = np.bincount(likeliest, weights, count)
    sure = np.bincount(likeliest, weights * posterior.max(axis=0), count)
    doubt = -(posterior * np.log(np.maximum(posterior, 1e-300))).sum(axis=0) @ weights
    heights = np.array([end.value for end in ends])
    is_best = np.abs(heights - best.value) <= SAME * mixture.weight
    return Survey(
        best.value,
        heights,
        tuple(_ending(mixture, end) for end in ends),
        int(is_best.sum()),
        posterior @ weights / weights.sum(),
        assigned,
        sure / np.where(assigned > 0, assigned, np.nan),
        1 - doubt / weights.sum() / np.log(max(count, 2)),
        mixture.walls(best.classes),
        bool(members.prior(best.classes.logits)[0].min() < -_CERTAIN),
        mixture.problem.floor,
    )


def _one_class(mixture: Mixture, maxiter: int, hints: list[Classes]) -> Peak:
    hint = hints[0].points[0] if hints else None
    found = maximise(mixture.problem, Climber(maxiter=maxiter), hint)
    classes = Classes((found.point,), np.empty((0, mixture.members.z.shape[1])))
    return Peak(classes, found.value, found.status, found.iterations)


def estimate(
    specification: ClassSpecification,
    settings: FitSettings,
    starts: int | None,
    start: Classes | None,
) -> tuple[Estimates, Survey]:
    """Fit a model, also from a start in the user's units if there is one."""
    mixture, count = specification.mixture, specification.classes
    hints = [] if start is None else [specification.inward(start)]
    best: Peak | None
    if count == 1:
        ends = [best := _one_class(mixture, settings.maxiter, hints)]
    else:
        climb = Climb(mixture, settings.maxiter)
        best, ends = search(climb, count, starts, settings.seed, hints)
    if best is None:
        raise InputError(
            f"The data do not support {count} classes: in each of {len(ends)} starts, "
            "one shrank onto a few rows, where the likelihood has no bound. Use fewer "
            'classes or terms. If the few rows are outliers, use noise="t".'
        )
    values, posterior = mixture.posterior(best.classes)
    order = np.argsort(-posterior @ mixture.members.weights, kind="stable")
    best = replace(best, classes=best.classes.reordered(order))
    survey = _survey(mixture, best, ends, posterior[order])
    # A wall in a mixture is one of very many close peaks, on the edge of the space.
    is_edge = count > 1 and survey.walls and best.status == "converged"
    estimates = Estimates(
        settings,
        specification.joined(specification.outward(best.classes)),
        float(values @ mixture.members.weights),
        mixture.problem.mass,
        count * mixture.problem.sample.n_params + best.classes.logits.size,
        "drifting" if is_edge else best.status,
        best.iterations,
        None,
        0,
    )
    return estimates, survey


def _boundaries(
    specification: ClassSpecification, estimates: Estimates, survey: Survey
) -> Iterator[Finding]:
    points = specification.split(estimates.point).points
    for which, (label, point) in enumerate(
        zip(specification.labels, points, strict=True)
    ):
        absent = specification.shared.names.keys() - point.keys()
        if ETA in absent:
            yield (
                f"{label}:eta is on its boundary, 0: no inefficiency is found in that "
                "class, whose skew has the wrong sign or is too weak.",
                BoundaryWarning,
            )
        if which in survey.walls:
            found = f"{label}:gamma is on its boundary, 0, so that class has no noise"
            if specification.classes > 1:
                found = f"There is no interior maximum: {found}"
            yield (
                f"{found}, and its frontier envelops its rows. The likelihood has many "
                "close peaks there, and the usual theory fails: that frontier's "
                "standard errors are those of least squares, as a rough guide. Give a "
                "small se if the rows are known to have some noise.",
                NoMaximumWarning if specification.classes > 1 else BoundaryWarning,
            )
        elif GAMMA in absent:
            yield (
                f"{label}:gamma is on its boundary, 0: no noise is found beyond se in "
                "that class.",
                BoundaryWarning if ETA in specification.shared.names else None,
            )
        if NOISE_DF in absent and which not in survey.walls:
            yield f"{label}:noise_df is infinite: that class's noise is normal.", None


def findings(
    specification: ClassSpecification, estimates: Estimates, survey: Survey
) -> Iterator[Finding]:
    """Yield everything that is unusual about a fit."""
    status = estimates.status
    if status == "drifting" and not survey.walls:
        cause = (
            "a parameter of a class's law or variances runs off. Use fewer classes, or "
            'inefficiency="half-normal" without formulas for eta, gamma or mu.'
        )
        if survey.is_separated:
            cause = (
                "class_formula tells the classes apart exactly, so its logits run off. "
                "Drop the term that does so, or fit those groups apart."
            )
        yield f"There is no interior maximum: {cause}", NoMaximumWarning
    elif status not in ("converged", "drifting"):
        why = "no step gains likelihood. Use fewer classes, or give start_params"
        if status == "maxiter":
            why = f"it reached maxiter={estimates.settings.maxiter}. Raise maxiter"
        message = f"The fit did not converge: {why}. These estimates are not a maximum."
        yield message, ConvergenceWarning
    elif status == "converged" and survey.reached == 1 < len(survey.endings):
        yield (
            f"Only one of {len(survey.endings)} starts reached this peak, so a higher "
            "one may have been missed. Raise starts, or use fewer classes.",
            ConvergenceWarning,
        )
    higher = survey.heights[np.array(survey.endings) == NO_NOISE]
    if not survey.walls and (higher > survey.height).any():
        yield (
            f"The log-likelihood is {np.nanmax(higher) - survey.height:.2f} higher at "
            "a narrow peak where a class has no noise. That much comes by chance when "
            "a frontier rests on a few rows, so this regular peak is reported.",
            None,
        )
    yield from _boundaries(specification, estimates, survey)
    if specification.shared.unit_name == "entities":
        for label, count in zip(specification.labels, survey.assigned, strict=True):
            if count < _FEW_ENTITIES:
                yield (
                    f"{label} is the likeliest class of only {count:g} entities, so it "
                    "may describe those and not a technology.",
                    None,
                )
