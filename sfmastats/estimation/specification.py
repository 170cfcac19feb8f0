"""A likelihood model as arrays, and the way back to names and rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.endogenous import FirstStages
from sfmastats.estimation.entities import (
    Entities,
    Units,
    group_rows,
)
from sfmastats.estimation.outcome_scale import OutcomeScale, stored_scale
from sfmastats.estimation.panels.effects import (
    check_effects,
    check_fixed,
    intercept_column,
    with_effects,
)
from sfmastats.estimation.periods import periods_before_last
from sfmastats.estimation.settings import FitSettings, ModelSettings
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
    FRONTIER,
    GAMMA,
)
from sfmastats.likelihood.sample import Point, Sample
from sfmastats.likelihood.structure import Structure
from sfmastats.likelihood.structures.instrumented import keys_of
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.limits import MAX_MAGNITUDE
from sfmastats.solvers.heavy_tails import WILD_SHARE
from sfmastats.solvers.problem import LinearRules, Problem, build_problem
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class Specification:
    """The inputs and settings of a model. Everything else is derived from them."""

    inputs: Inputs
    settings: ModelSettings

    @cached_property
    def names(self) -> dict[str, list[str]]:
        """The names of each predictor's parameters."""
        designs = self.inputs.designs
        names = {FRONTIER: list(designs[PREDICTORS].names)}
        for key, each in self.settings.parameters.items():
            names[key] = each.names(designs[key].names if key in designs else ())
        if stages := self.first_stages:
            for keys in keys_of(stages.endogenous):
                names[keys.mean] = [f"{keys.mean}:{term}" for term in stages.terms]
        return names

    @cached_property
    def first_stages(self) -> FirstStages | None:
        """Those of any endogenous inputs."""
        endogenous = self.settings.endogenous
        return FirstStages(self.inputs, endogenous) if endogenous else None

    @cached_property
    def hidden_keys(self) -> list[str]:
        """The predictors that are estimated, but are not in `params`."""
        return [
            key for keys in keys_of(self.settings.endogenous) for key in keys.hidden
        ]

    @cached_property
    def param_names(self) -> list[str]:
        """The names of all parameters."""
        return [name for names in self.names.values() for name in names]

    @cached_property
    def reported(self) -> list[int]:
        """The positions of the parameters that the user sees.

        With fixed effects the intercept is their mean. The frontier needs it, but it
        is no parameter of the likelihood. First stages come last, and are left out.
        """
        is_free = self.settings.panel.free_levels
        hidden = intercept_column(self.inputs) if is_free else None
        spare = sum(len(self.names[key]) for key in self.hidden_keys)
        return [i for i in range(len(self.param_names) - spare) if i != hidden]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each predictor's parameters stand."""
        stops = np.cumsum([len(names) for names in self.names.values()]).tolist()
        return dict(zip(self.names, map(slice, [0, *stops], stops), strict=False))

    def _constants(self, *kinds: str) -> dict[str, int]:
        return {
            key: self.slices[key].start
            for key, each in self.settings.parameters.items()
            if each.kind in kinds and key not in self.inputs.designs
        }

    @cached_property
    def variances(self) -> dict[str, int]:
        """The positions of the variances that are estimated as constants."""
        return self._constants("variance")

    @cached_property
    def logged(self) -> dict[str, int]:
        """The positions of the parameters of which a point holds the log."""
        return self._constants("variance", "positive")

    def params_of(self, point: Point) -> Array:
        """Return a point as `params`: variances, and values on the boundary."""
        params = np.zeros(len(self.param_names))
        for key, each in self.settings.parameters.items():
            params[self.slices[key]] = each.absent
        for key, values in point.items():
            params[self.slices[key]] = np.exp(values) if key in self.logged else values
        return params

    def point_of(self, params: Any, option: str = "params") -> Point:
        """Return `params` as a point, without what is on its boundary."""
        names, size = self.param_names, len(self.param_names)
        if np.shape(params) != (size,):
            names = [names[i] for i in self.reported]
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        edges = {key: each.absent for key, each in self.settings.parameters.items()}
        if values.shape != (len(names),) or not np.all(
            np.isfinite(values) | (values == [edges.get(name, 0) for name in names])
        ):
            raise InputError(
                f"{option} must be {len(names)} finite numbers: {list_names(names)}."
            )
        if len(names) < size:  # the likelihood is flat in a hidden intercept
            stages, given = self.inputs.matrices and self.first_stages, values
            values = self.params_of(stages.least_squares()) if stages else np.ones(size)
            values[self.reported] = given
        point = {key: values[where] for key, where in self.slices.items()}
        for key, each in self.settings.parameters.items():
            if each.needs and each.needs not in point:
                del point[key]
            elif key not in self.logged:
                continue
            elif np.isinf(point[key][0]):
                del point[key]
            elif point[key][0] > 0:
                point[key] = np.log(point[key])
            elif key not in self.variances:
                raise InputError(f"{key} must be positive in {option}.")
            elif point.pop(key)[0] < 0:
                raise InputError(
                    f"{key} is a variance, so it can't be negative in {option}."
                )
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
        if self.first_stages:
            return self.first_stages.structure
        entities = self.entities
        return self.settings.panel(entities.sizes) if entities else IndependentRows()

    def for_data(self, key: str, values: PerRow) -> PerRow:
        """Give each row of the data its value of one of the sample's predictors."""
        if self.structure.is_by_unit(key) or np.ndim(values) == 0:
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
        added = self.first_stages.designs() if self.first_stages else {}
        for key in self.names:
            matrix = inputs.matrices.get(key, added.get(key))
            if key == DECAY:
                time, fitted = inputs.labels.get("time"), inputs.fitted_times
                matrix = periods_before_last(time, inputs.index, fitted)[:, None]
            if matrix is not None and self.structure.is_by_unit(key):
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
            noise_df=self.settings.noise_df or np.inf,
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
        """The roughness penalties of the smooth terms in every formula."""
        designs = self.inputs.designs
        keys = (key for key in self.names if key in designs)
        return [each for key in keys for each in penalties(designs[key], key)]

    @cached_property
    def law_shapes(self) -> dict[str, LawShape]:
        """The shapes in the formulas of eta, gamma and mu."""
        designs = self.inputs.designs
        keys = (key for key in self.names if key != FRONTIER and key in designs)
        found = {key: LawShape.of(key, designs[key]) for key in keys}
        return {key: shape for key, shape in found.items() if shape}

    def check_enough(self, rows: int, units: int, advice: str) -> None:
        """Raise unless there are more data than parameters."""
        keys = filter(self.structure.is_by_unit, self.names)
        per_unit = [name for key in keys for name in self.names[key]]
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
        if self.first_stages:
            self.first_stages.check(sample)
        check_effects(self.inputs, self.settings, sample)
        if self.settings.panel.free_levels:
            check_fixed(self.inputs, self.settings, sample, self.restrictions)
        factors = {}
        for key, design in sample.designs.items():
            if key == DECAY and design is not None and not np.ptp(design):
                raise InputError("decay=True needs more than one period in time.")
            if design is not None:
                helping = [each for each in self.penalties if each.key == key]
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
        if sample.has_t_noise:
            problem = problem.tempered(np.arange(sample.n_units), WILD_SHARE)
        if self.law_shapes:
            shapes = {k: s.rows @ problem.bases[k] for k, s in self.law_shapes.items()}
            problem = replace(problem, law_shapes=shapes)
        return with_penalties(problem, sample, self.penalties)

    def _check_terms(self) -> None:
        self.inputs.check_one_outcome()
        self.inputs.check_rounding()
        for name in {*self.names[FRONTIER]} & {
            *self.param_names[self.slices[FRONTIER].stop :]
        }:
            raise InputError(
                f"The column {name!r} clashes with the model's own parameter {name}. "
                f'Rename it, or write Q("{name}") in the formula.'
            )

    def check_fit(self, settings: FitSettings) -> None:
        """Raise if the noise or the first stages rule out a way of fitting."""
        if settings.reml and not self.settings.is_normal_regression:
            raise InputError(
                "reml=True needs normal noise and exogenous terms. Use reml=False."
            )
        if settings.trim and self.first_stages:
            raise InputError(
                "trim can't go with endogenous: a row would be judged by its inputs "
                'too, and the correction does not allow for that. Use noise="t".'
            )

    def at_mean_effect(self, point: Point) -> Point:
        """Return a point with the mean fixed effect as its intercept; else as it is."""
        if not self.settings.panel.free_levels:
            return point
        sample, theta = self.fitted(point)
        effects = sample.structure.effects(sample, sample.predictors(theta))
        coefficients = point[FRONTIER].copy()
        shift = sample.sign * np.average(effects, weights=sample.weights)
        coefficients[intercept_column(self.inputs)] += shift
        return {**point, FRONTIER: coefficients}

    def fitted(self, point: Point) -> tuple[Sample, Array]:
        """Return the sample less the parameters that a point lacks, and its vector."""
        return self.sample.at(point, self.problem.floor)
