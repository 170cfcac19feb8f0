"""What a panel with entity effects needs before it is fitted."""

from dataclasses import replace

import numpy as np

from sfmastats.estimation.settings import ModelSettings
from sfmastats.estimation.smooth_terms import check_penalised_rank
from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.design import Block, Design
from sfmastats.formula.imposed.penalties import penalties
from sfmastats.formula.imposed.restrictions import Restrictions
from sfmastats.formula.inputs import PREDICTORS, Inputs
from sfmastats.formula.rank import list_names
from sfmastats.formula.update import updated
from sfmastats.likelihood.law import ETA_ENTITY, GAMMA
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structures.effects.structure import (
    FixedEffects,
)
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array

# With gamma at zero, this share of the rows' deviation is kept as noise.
_LEAST_NOISE = 1e-6
_LEVEL = "Intercept"


def intercept_column(inputs: Inputs) -> int | None:
    """Return where the frontier's design has its intercept, if it has one."""
    blocks = inputs.designs[PREDICTORS].blocks
    return next((block.start for block in blocks if block.term == _LEVEL), None)


def with_intercept(inputs: Inputs) -> Inputs:
    """Return inputs whose frontier has an intercept, to hold the mean fixed effect."""
    design, x = inputs.designs[PREDICTORS], inputs.matrices[PREDICTORS]
    if intercept_column(inputs) is not None:
        return inputs
    if not design.from_array:
        formula = inputs.formulas[PREDICTORS]
        found = updated(inputs, {PREDICTORS: f"{formula} + 1"}, {}, "drop", {}, {})
        return replace(found, formulas=inputs.formulas)
    names, blocks = design.names, list(design.blocks)
    for column in np.flatnonzero((x == 1).all(axis=0))[:1]:
        blocks[column] = replace(blocks[column], term=_LEVEL)
    if blocks == list(design.blocks):
        blocks.append(Block(_LEVEL, (), (), len(names), len(names) + 1))
        names, x = (*names, _LEVEL), np.asfortranarray(np.c_[x, np.ones(len(x))])
    design = replace(design, names=names, blocks=tuple(blocks))
    return replace(
        inputs,
        designs={**inputs.designs, PREDICTORS: design},
        matrices={**inputs.matrices, PREDICTORS: x},
    )


def _within(sample: Sample, values: Array) -> Array:
    return values - sample.for_rows((sample.total(values).T / sample.structure.sizes).T)


def check_effects(inputs: Inputs, settings: ModelSettings, sample: Sample) -> None:
    """Raise if the entities' effects can't be told from the rest of the model."""
    if ETA_ENTITY in inputs.designs and not settings.persistent:
        raise InputError(
            "eta_entity_formula explains persistent inefficiency, so it needs "
            'PanelSFMA with effects="random" and persistent=True.'
        )
    is_shared = sample.structure.free_levels or GAMMA in sample.designs
    if sample.has_effects and sample.n_units == len(sample.y) and is_shared:
        raise InputError(
            "Every entity has one row, so its effect can't be told from that row's "
            "noise. Check entity=, or use SFMA."
        )


def check_fixed(
    inputs: Inputs, settings: ModelSettings, sample: Sample, imposed: Restrictions
) -> None:
    """Raise if a term, or what is imposed on it, is lost among free effects."""
    level, design = intercept_column(inputs), inputs.designs[PREDICTORS]
    if settings.frontier_bounds:
        raise InputError(
            'frontier_bounds has no meaning with effects="fixed": each entity\'s '
            'frontier has a free level, which no bound holds. Use effects="random".'
        )
    names = design.names
    assert level is not None
    rules = np.vstack([imposed.rows, imposed.equal_rows, imposed.prior_rows])
    if rules[:, level].any():
        raise InputError(
            f'With effects="fixed" there is no {names[level]} to constrain or to give '
            "a prior. The entities' effects take its place."
        )
    rows = len(sample.y) - sample.n_units
    if rows < sample.n_params:
        raise InputError(
            f"There are {sample.n_params - 1} parameters for only {rows} rows beyond "
            "the first of each entity, which its fixed effect takes. Use fewer terms, "
            'or effects="random".'
        )
    within = _within(sample, sample.x)
    within[:, level] = 1
    _check_variation(design, sample.x, within)
    try:
        check_penalised_rank(within, names, penalties(design))
    except InputError as error:
        raise InputError(f"Once the fixed effects are taken out: {error}") from None


def _check_variation(design: Design, x: Array, within: Array) -> None:
    """Name the terms, or else the columns, that are constant within every entity."""
    is_lost = np.linalg.norm(within, axis=0) <= 1e-12 * np.linalg.norm(x, axis=0)
    within[:, is_lost] = 0
    penalised = {i for penalty in penalties(design) for i in penalty.columns}
    named = []
    for term, columns in design.term_columns().items():
        if is_lost[columns].all() and x[:, columns].any():
            named.append(term)
        else:
            lost = (i for i in columns if is_lost[i] and i not in penalised)
            named += [design.names[i] for i in lost if x[:, i].any()]
    if named:
        verb, it = ("vary", "them") if named[1:] else ("varies", "it")
        raise InputError(
            f'{list_names(named)} never {verb} within an entity, so effects="fixed" '
            f"can't tell {it} from the entities' effects. Drop {it}, or use "
            'effects="random".'
        )


def with_effects(problem: Problem) -> Problem:
    """Give a problem with entity effects its least noise and its mean fixed effect."""
    sample, structure = problem.sample, problem.sample.structure
    if not sample.has_effects:
        return problem
    x, y = _within(sample, sample.x), _within(sample, sample.y)
    ridge = 1e-12 * len(y) * problem.root.T @ problem.root
    slopes = np.linalg.solve(x.T @ x + ridge, y @ x)
    scatter = np.abs(y - x @ slopes)[sample.for_rows(structure.sizes > 1)]
    if (
        len(scatter)
        and scatter.max() < 1e-9 * problem.scale
        and not np.all(sample.known)
    ):
        raise InputError(
            "The formula and the entities' effects fit the outcome exactly, so there "
            "is no noise or inefficiency to estimate. Check that the outcome varies "
            "within entities."
        )
    typical = np.quantile(scatter, 0.68) if len(scatter) else problem.scale
    typical = max(typical, 1e-9 * problem.scale)
    if isinstance(structure, FixedEffects):
        unit = 0.1 * typical / np.sqrt(structure.sizes.max())
        sample = replace(sample, structure=replace(structure, anchor_unit=unit))
    floor = max(problem.floor, (_LEAST_NOISE * typical) ** 2)
    return replace(problem, sample=sample, floor=floor)


def check_trim_by(trim_by: str | None, trim: float | str, sample: Sample) -> str:
    """Return `trim_by`, if the model and `trim` allow it."""
    if isinstance(sample.structure, IndependentRows):
        if trim_by not in (None, "row"):
            raise InputError(f"trim_by={trim_by!r} needs PanelSFMA. SFMA trims rows.")
        return "entity"  # each row is a unit by itself
    trim_by = "entity" if trim_by is None else trim_by
    check_choice("trim_by", trim_by, ("entity", "row"))
    if trim_by == "row" and not sample.has_effects:
        raise InputError(
            'trim_by="row" judges a row given its entity\'s effect, so it needs '
            'effects="random" or "fixed".'
        )
    if trim_by == "row" and trim != "auto":
        raise InputError(
            'trim_by="row" needs trim="auto". The rows of an entity have one '
            "likelihood, so there is no ranking from which to cut a fixed share."
        )
    return trim_by
