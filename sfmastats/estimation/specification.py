"""A likelihood model as arrays, and the way back to names and rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.entities import (
    Entities,
    Units,
    group_rows,
)
from sfmastats.estimation.outcome_scale import OutcomeScale, stored_scale
from sfmastats.estimation.panels.effects import (
    PANELS,
    check_effects,
    entity_keys,
    intercept_column,
    with_effects,
)
from sfmastats.estimation.periods import periods_before_last
from sfmastats.estimation.settings import VARYING, ModelSettings
from sfmastats.estimation.smooth_terms import check_penalised_rank, with_penalties
from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.imposed.homogeneity import Homogeneity, homogeneity
from sfmastats.formula.imposed.penalties import Penalty, penalties
from sfmastats.formula.imposed.restrictions import (
    LawShape,
    Restrictions,
    build_restrictions,
)
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs
from sfmastats.formula.rank import list_names
from sfmastats.likelihood.law import (
    DECAY,
    ETA,
    ETA_ENTITY,
    FRONTIER,
    GAMMA,
    GAMMA_ENTITY,
    MU,
    SHAPE,
)
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.likelihood.structure import Structure
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.limits import MAX_MAGNITUDE
from sfmastats.solvers.problem import LinearRules, Problem, build_problem
from sfmastats.typing import Array, PerRow

_PREFIXES = {ETA: "log_eta", GAMMA: "log_gamma", MU: "mu", ETA_ENTITY: "log_eta_entity"}
_KEYS = (ETA, GAMMA, MU, SHAPE, GAMMA_ENTITY, ETA_ENTITY)
_VARIANCES = (ETA, GAMMA, GAMMA_ENTITY, ETA_ENTITY)


@dataclass(frozen=True)
class Specification:
    """The inputs and settings of a model. Everything else is derived from them."""

    inputs: Inputs
    settings: ModelSettings

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """The names of each predictor's parameters."""
        settings, designs = self.settings, self.inputs.designs
        names = {FRONTIER: list(designs[PREDICTORS].names)}
        estimated = {*settings.law.parameters, *entity_keys(settings)}
        estimated |= {GAMMA} if settings.random_effect else set()
        for key in (key for key in _KEYS if key in estimated):
            terms = designs[key].names if key in designs else ()
            names[key] = [f"{_PREFIXES[key]}:{term}" for term in terms] or [key]
        return {**names, DECAY: [DECAY]} if settings.decay else names

    @cached_property
    def param_names(self) -> list[str]:
        """The names of all parameters."""
        return [name for names in self.names.values() for name in names]

    @cached_property
    def reported(self) -> list[int]:
        """The positions of the parameters that the user sees.

        With fixed effects the intercept is their mean. The frontier needs it, but it
        is no parameter of the likelihood.
        """
        is_free = self.settings.effects == "fixed"
        hidden = intercept_column(self.inputs) if is_free else None
        return [i for i in range(len(self.param_names)) if i != hidden]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each predictor's parameters stand."""
        stops = np.cumsum([len(names) for names in self.names.values()]).tolist()
        return dict(zip(self.names, map(slice, [0, *stops], stops), strict=False))

    @cached_property
    def variances(self) -> dict[str, int]:
        """The positions of the variances that are estimated as constants."""
        keys = (
            k for k in _VARIANCES if k in self.names and k not in self.inputs.designs
        )
        return {key: self.slices[key].start for key in keys}

    @cached_property
    def logged(self) -> dict[str, int]:
        """The positions of the parameters of which a point holds the log."""
        shape = {SHAPE: self.slices[SHAPE].start} if SHAPE in self.names else {}
        return {**self.variances, **shape}

    def params_of(self, point: Point) -> Array:
        """Return a point as `params`: variances, and zeros on the boundary."""
        params = np.zeros(len(self.param_names))
        for key, values in point.items():
            params[self.slices[key]] = np.exp(values) if key in self.logged else values
        return params

    def point_of(self, params: Any, option: str = "params") -> Point:
        """Return `params` as a point, without the variances that are zero."""
        names, size = self.param_names, len(self.param_names)
        if np.shape(params) != (size,):
            names = [names[i] for i in self.reported]
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise InputError(
                f"{option} must be {len(names)} finite numbers: {list_names(names)}."
            )
        if len(names) < size:  # the likelihood is flat in the one that is hidden
            values, given = np.zeros(size), values
            values[self.reported] = given
        point = {key: values[where] for key, where in self.slices.items()}
        for key, position in self.variances.items():
            if values[position] < 0:
                raise InputError(
                    f"{key} is a variance, so it can't be negative in {option}."
                )
            if values[position] > 0:
                point[key] = np.log(point[key])
            else:
                for gone in (ETA, MU, SHAPE, DECAY) if key == ETA else (key,):
                    point.pop(gone, None)
        if SHAPE in point:
            if point[SHAPE][0] <= 0:
                raise InputError(f"shape must be positive in {option}.")
            point[SHAPE] = np.log(point[SHAPE])
        return point

    @cached_property
    def entities(self) -> Entities | None:
        """The grouping of a panel's rows."""
        labels = self.inputs.labels
        if "entity" not in labels:
            return None
        return group_rows(labels["entity"], labels.get("time"), self.inputs.index)

    @cached_property
    def units(self) -> Units:
        """The way between the rows of the data and the units of the sample."""
        return self.entities or Units()

    @cached_property
    def structure(self) -> Structure:
        """How the sample's rows form independent units."""
        entities, panel = self.entities, PANELS[self.settings.effects]
        return panel(entities.sizes) if entities else IndependentRows()

    def for_data(self, key: str, values: PerRow) -> PerRow:
        """Give each row of the data its value of one of the sample's predictors."""
        if key in self.structure.unit_keys or np.ndim(values) == 0:
            return self.units.for_rows(values)
        return self.units.unsorted(values)

    @property
    def unit_name(self) -> str:
        """What is trimmed and resampled."""
        return self.structure.unit_name

    @cached_property
    def sample(self) -> Sample:
        """All complete rows, in the user's units."""
        inputs = self.inputs.with_rows()
        designs: dict[str, Array | None] = {}
        for key in self.names:
            matrix = inputs.matrices.get(key)
            if key == DECAY:
                time, fitted = inputs.labels.get("time"), inputs.fitted_times
                matrix = periods_before_last(time, inputs.index, fitted)[:, None]
            if matrix is not None and key in self.structure.unit_keys:
                why = "an entity has one inefficiency. Use entity means, or SFMA."
                designs[key] = self.units.one_each(
                    f"A term of {key}_formula", matrix, why
                )
            else:
                designs[key] = self.units.sorted(matrix)
        return Sample(
            self.units.sorted(inputs.matrices[OUTCOME][:, 0]),
            designs,
            self.settings.law,
            self.units.sorted(self._known_variance()),
            -1.0 if self.settings.cost else 1.0,
            self._weights(),
            self.structure,
        )

    def _refuse(self, option: str, bad: PerRow, problem: str, cure: str) -> None:
        if np.any(bad):
            where = f" in {name_rows(self.inputs.index, bad)}" if np.ndim(bad) else ""
            raise InputError(f"{option} is {problem}{where}. {cure}")

    @cached_property
    def outcome_scale(self) -> OutcomeScale:
        """What the left side holds."""
        return stored_scale(self.inputs, self.settings.outcome_scale)

    @property
    def se(self) -> PerRow:
        """The left side's known standard errors, by the delta method; or None."""
        inputs = self.inputs.with_rows()
        if not self.settings.se_in_levels:
            return inputs.numbers.get("se")
        left = inputs.matrices[OUTCOME][:, 0]
        with np.errstate(all="ignore"):
            se = inputs.numbers["se"] / self.outcome_scale.level_slope(left)
        too_large = ~(np.abs(se) < MAX_MAGNITUDE)
        cure = "Check outcome_scale and se_scale."
        self._refuse("se", too_large, "too large on the left side's scale", cure)
        return se

    def _known_variance(self) -> PerRow:
        if (se := self.se) is None:
            return 0.0
        self._refuse("se", se < 0, "negative", "A standard error is zero or more.")
        if not self.settings.random_effect:
            cure = "Give a positive se, or estimate gamma with random_effect=True."
            self._refuse("se", se < 1 / MAX_MAGNITUDE, "zero", cure)
        return se * se

    def _weights(self) -> Array | None:
        if "weights" not in self.inputs.numbers:
            return None
        weights = self.inputs.numbers["weights"]
        self._refuse("weights", weights < 0, "negative", "They are frequencies.")
        self._refuse("weights", not np.any(weights), "zero in every row", "Drop it.")
        weights = np.full(len(self.inputs.index), weights)
        return self.units.one_each("weights", weights, "it counts whole entities.")

    @cached_property
    def counted(self) -> Array | None:
        """The units with weight, if some have none."""
        weights = self.sample.weights
        return None if weights is None or weights.all() else np.flatnonzero(weights)

    @cached_property
    def restrictions(self) -> Restrictions:
        """What is imposed on the frontier."""
        settings = self.settings
        imposed = build_restrictions(
            self.inputs.with_rows(),
            settings.constraints,
            settings.priors,
            settings.frontier_bounds,
        )
        return self.homogeneity.added_to(imposed) if self.homogeneity else imposed

    @cached_property
    def homogeneity(self) -> Homogeneity | None:
        """The equalities that `homogeneous` stands for."""
        names, scale = self.settings.homogeneous, self.outcome_scale
        kind = "log1p" if scale.shift else scale.kind
        return homogeneity(self.inputs, names, kind, scale.rate) if names else None

    @cached_property
    def penalties(self) -> list[Penalty]:
        """The roughness penalties of the frontier's smooth terms."""
        return penalties(self.inputs.designs[PREDICTORS])

    @cached_property
    def law_shapes(self) -> dict[str, LawShape]:
        """The shapes in the formulas of eta, gamma and mu."""
        designs = self.inputs.designs
        keys = (key for key in self.names if key != FRONTIER and key in designs)
        found = {key: LawShape.of(key, designs[key]) for key in keys}
        return {key: shape for key, shape in found.items() if shape}

    def check_enough(self, rows: int, units: int, advice: str) -> None:
        """Raise unless there are more data than parameters."""
        keys = self.structure.unit_keys
        per_unit = [n for key in keys for n in self.names.get(key, ())]
        # Known errors leave a meta-analysis only gamma to learn from the residuals.
        spare = (
            ETA not in self.names and GAMMA in self.names and np.all(self.sample.known)
        )
        for count, kind, names, spare_rows in (
            (rows, "rows", self.param_names, spare),
            (units, "entities", per_unit, 0),
        ):
            if count + spare_rows <= len(names):
                raise InputError(
                    f"There are {len(names)} parameters for only {count} {kind}: "
                    f"{list_names(names)}. {advice}"
                )

    @cached_property
    def problem(self) -> Problem:
        """The solver's problem on the counted units; making it checks the model."""
        self._check_terms()
        sample = (
            self.sample if self.counted is None else self.sample.subset(self.counted)
        )
        self.check_enough(
            len(sample.y), sample.n_units, "Use fewer terms or a smaller df."
        )
        check_effects(self, sample)
        factors = {}
        for key, design in sample.designs.items():
            if key == DECAY and design is not None and not np.ptp(design):
                raise InputError("decay=True needs more than one period in time.")
            if design is not None:
                helping = self.penalties if key == FRONTIER else []
                factors[key] = check_penalised_rank(design, self.names[key], helping)
        imposed = self.restrictions
        rules = LinearRules(
            imposed.rows,
            imposed.bounds,
            imposed.equal_rows,
            imposed.equal_values,
            imposed.prior_rows,
            imposed.prior_means,
        )
        problem = with_effects(build_problem(sample, rules, factors))
        if self.law_shapes:
            shapes = {k: s.rows @ problem.bases[k] for k, s in self.law_shapes.items()}
            problem = replace(problem, law_shapes=shapes)
        return with_penalties(problem, sample, self.penalties)

    def _check_terms(self) -> None:
        designs = self.inputs.designs
        self.inputs.check_one_outcome()
        for key in designs.keys() & set(VARYING):
            for factor in (f for f in designs[key].factors if f.penalty is not None):
                raise InputError(
                    f"{factor.name} can't stand in {key}_formula: the data say too "
                    "little about a variance to choose its smoothness, so penalties "
                    "hold only in the frontier. Use bs_shape with a small df."
                )
        for name in {*self.names[FRONTIER]} & {
            *self.param_names[self.slices[FRONTIER].stop :]
        }:
            raise InputError(
                f"The column {name!r} clashes with the model's own parameter {name}. "
                f'Rename it, or write Q("{name}") in the formula.'
            )

    def fitted(self, point: Point) -> tuple[Sample, Array]:
        """Return the sample less the parameters that a point lacks, and its vector."""
        return self.sample.at(point, self.problem.floor)
