"""What a user has to be told about a panel, or about dummies that stand for one."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import (
    BoundaryWarning,
    DataWarning,
    InferenceWarning,
    SkewWarning,
)
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.likelihood.law import ETA, ETA_ENTITY, GAMMA, GAMMA_ENTITY
from sfmastats.likelihood.skew import lean, other_side, skew_statistic
from sfmastats.typing import Array

Findings = Iterator[tuple[str, type[Warning] | None]]

# In standard errors: a symmetric law leans this far in one sample of a hundred.
_WRONG_SKEW = 2.33
# Without any inefficiency, a frontier through the top of each group fits better than a
# mean for groups of up to about 10 units. With some, it does so for larger ones.
_SMALL_GROUP, _SMALL_IF_ENVELOPED = 15, 40
_MANY_GROUPS, _SHARE_IN_GROUPS = 8, 0.25


def panel_findings(specification: Specification, estimates: Estimates) -> Findings:
    """Yield what is unusual about a fit's entities."""
    if ETA in estimates.point and GAMMA in specification.names:
        yield from _many_dummies(specification, estimates)
    if specification.sample.has_effects:
        yield from _short_entities(specification)
        yield from _entity_boundaries(specification, estimates)
    elif specification.entities and ETA in estimates.point:
        yield from _shared_misfits(specification, estimates)


def _dummies(specification: Specification) -> Array:
    """Return the frontier's columns that mark groups, for each unit that has an eta."""
    sample, design = specification.sample, specification.inputs.designs[PREDICTORS]
    if specification.counted is not None:
        sample = sample.subset(specification.counted)
    x, is_dummy = sample.x, np.zeros(len(design.names), bool)
    for block in design.blocks:
        factors = [design.factors[i] for i in block.factors]
        is_dummy[block.start : block.stop] = all(f.levels for f in factors)
    extreme = (x == x.min(axis=0)) | (x == x.max(axis=0)) | (x == 0)
    x = x[:, is_dummy | extreme.all(axis=0)]
    if not sample.structure.is_by_unit(ETA) or sample.n_units == len(x):
        return x
    means = sample.total(x) / sample.structure.sizes[:, None]
    return means[:, np.isclose(sample.for_rows(means), x).all(axis=0)]


def _many_dummies(specification: Specification, estimates: Estimates) -> Findings:
    sample = specification.sample
    size = _SMALL_GROUP if GAMMA in estimates.point else _SMALL_IF_ENVELOPED
    units = sample.n_units if sample.structure.is_by_unit(ETA) else len(sample.y)
    if sample.x.shape[1] < max(_MANY_GROUPS, _SHARE_IN_GROUPS * units / size):
        return
    x = _dummies(specification)
    x = np.column_stack([np.ones(len(x)), x])
    # However the groups are coded, a unit's leverage is one over its group's size.
    leverage = (x @ np.linalg.pinv(x.T @ x, 1e-11, hermitian=True) * x).sum(axis=1)
    small = leverage[leverage > 1 / (size + 0.5)]
    if small.sum() < _MANY_GROUPS - 1e-6 or len(small) < _SHARE_IN_GROUPS * len(x):
        return
    name = "rows" if units == len(sample.y) else "entities"
    yield (
        f"The formula's dummies make {small.sum():.0f} groups of about "
        f"{len(small) / small.sum():.0f} {name} each. So many dummies invent "
        "inefficiency, as each can put the frontier through its group's best: eta, the "
        "efficiencies and lr_test are not valid. Drop them, and fit PanelSFMA with the "
        'groups as entity= and effects="fixed".',
        InferenceWarning,
    )


def _shared_misfits(specification: Specification, estimates: Estimates) -> Findings:
    """Yield what a shared eta hides, as it is positive however the entities differ."""
    problem = kept_problem(specification, estimates)
    sample = problem.sample
    if estimates.trimmed is None:
        means = sample.total(sample.y) / sample.total(1.0)
        side = sample.sign * lean(sample.law, sample.law.own_at(estimates.point))
        if side * skew_statistic(means, sample.weights) > _WRONG_SKEW:
            yield (
                "The entities' mean residuals have a skew of the wrong sign, so eta "
                f"may not be inefficiency. {other_side(sample.sign < 0, sample.law)}",
                SkewWarning,
            )
    if GAMMA not in specification.names:
        problem, theta = problem.at(problem.inward(estimates.point))
        at = problem.sample.predictors(theta)
        scatter = sample.total(problem.sample.structure.pool(at).within ** 2 / at.noise)
        chi2, df = scatter @ sample.counts, problem.mass - sample.counts.sum()
        if df and chi2 > 2 * df and special.chdtrc(df, chi2) < 1e-6:
            yield (
                f"The rows of an entity scatter {np.sqrt(chi2 / df):.1f} times as "
                "widely as se allows, so the standard errors are too small. Estimate "
                "the rest of the noise with random_effect=True.",
                DataWarning,
            )


def _short_entities(specification: Specification) -> Findings:
    sizes = specification.problem.sample.structure.sizes
    is_fixed = specification.settings.effects == "fixed"
    if single := np.count_nonzero(sizes == 1):
        count = "1 entity has" if single == 1 else f"{single} entities have"
        why = (
            "A fixed effect takes such a row whole, so it adds nothing to the "
            "estimates, and its inefficiency is the mean of the law."
            if is_fixed
            else "Such a row counts in the fit, but only the law can split its "
            "residual into lasting and passing parts."
        )
        yield f"{count} one row. {why}", DataWarning if is_fixed else None
    if is_fixed and sizes.max() == 2 and {ETA, GAMMA} <= specification.names.keys():
        yield (
            "No entity has more than two rows, whose difference has no skew, so eta "
            'and gamma can hardly be told apart. Use effects="random", or give se.',
            InferenceWarning,
        )


def _entity_boundaries(specification: Specification, estimates: Estimates) -> Findings:
    names, point = specification.names, estimates.point
    lost = [k for k in (GAMMA_ENTITY, ETA_ENTITY) if k in names and k not in point]
    category = BoundaryWarning if ETA in names else None
    if not lost:
        return
    if GAMMA_ENTITY not in point and ETA_ENTITY not in point:
        subject = " and ".join(lost) + (" are on their" if lost[1:] else " is on its")
        message = "no lasting differences between entities are found. This is the fit "
        message += "of SFMA to the pooled rows."
    elif lost == [ETA_ENTITY]:
        subject = "eta_entity is on its"
        message = (
            "the lasting differences are not skewed toward inefficiency. This is the "
            "fit with persistent=False, the true random effects model."
        )
    else:
        subject = "gamma_entity is on its"
        simpler = (
            "Kumbhakar and Heshmati's model, with persistent and transient "
            "inefficiency and no random effect"
            if ETA in point
            else "Pitt and Lee's model, the fit with effects=None"
        )
        message = (
            f"every lasting difference is counted as inefficiency. This is {simpler}."
        )
    yield f"{subject} boundary, 0: {message}", category
