"""How mean inefficiency moves with its determinants."""

from collections.abc import Container, Iterator

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import Estimates, row_weights
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.inference.questions.switches import Matrices, Switches
from sfmastats.likelihood.law import DECAY, ETA, ETA_ENTITY, MU
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.sample import Point
from sfmastats.typing import PerRow


class MarginalEffects:
    """The effect of each determinant on each row, as a function of the parameters."""

    def __init__(self, specification: Specification, estimates: Estimates) -> None:
        inputs = specification.inputs.with_rows()
        self.specification, self.estimates, self.inputs = (
            specification,
            estimates,
            inputs,
        )
        self.designs = {
            key: inputs.designs[key]
            for key in (ETA, MU, ETA_ENTITY)
            if key in inputs.designs
        }
        self.matrices = {key: inputs.matrices[key] for key in self.designs}
        weights = row_weights(specification, estimates)
        self.shares = weights / weights.sum()
        switches = Switches(inputs, self.designs)
        self.switches = dict(iter(switches))
        self.rates = dict(self._rates(switches.changed))
        if not self.rates and not self.switches:
            raise InputError(
                "marginal_effects needs determinants of inefficiency. Name them in "
                "eta_formula, mu_formula or eta_entity_formula."
            )
        if not self.designs.keys() & estimates.point.keys():
            raise InputError(
                "eta is zero in this fit, so inefficiency has no determinants."
            )

    def _rates(self, labels: Container[str]) -> Iterator[tuple[str, Matrices]]:
        """Yield each numeric variable, with the designs' derivatives in it."""
        columns, index = self.inputs.columns, self.inputs.index
        for name in self._variables(numeric=True):
            if name not in labels and columns[name].nunique() > 1:
                rates = {
                    key: design.derivative(columns, index, name)
                    for key, design in self.designs.items()
                    if name in design.variables(numeric=True)
                }
                yield name, rates

    def _variables(self, numeric: bool) -> list[str]:
        names = (
            v for design in self.designs.values() for v in design.variables(numeric)
        )
        return list(dict.fromkeys(names))

    def _law_arguments(self, point: Point, matrices: Matrices) -> tuple[PerRow, PerRow]:
        log_eta = matrices[ETA] @ point[ETA] if ETA in matrices else point[ETA][0]
        own = self.specification.settings.law.own_at(point)
        return np.exp(log_eta), matrices[MU] @ point[MU] if MU in matrices else own

    def _persistent(self, point: Point, matrices: Matrices) -> PerRow:
        """Return mean persistent inefficiency, where that has determinants."""
        if ETA_ENTITY not in matrices:
            return 0.0
        eta = np.exp(matrices[ETA_ENTITY] @ point[ETA_ENTITY])
        return LAWS["half-normal"].moments(eta, 0.0).mean

    def _mean(self, point: Point, matrices: Matrices) -> PerRow:
        mean, law = self._persistent(point, matrices), self.specification.sample.law
        if ETA in point:
            mean = mean + law.moments(*self._law_arguments(point, matrices)).mean
        return mean

    def by_row(self, point: Point) -> pd.DataFrame:
        """Return the effects at some parameters."""
        sample = self.specification.sample
        effects, slopes = {}, {ETA_ENTITY: self._persistent(point, self.matrices) / 2}
        if ETA in point:  # a refit may have none
            slopes |= sample.law.mean_slopes(*self._law_arguments(point, self.matrices))
        for name, rates in self.rates.items():
            effects[name] = sum(
                slopes[key] * (rate @ point[key])
                for key, rate in rates.items()
                if key in point
            )
        for name, (there, first) in self.switches.items():
            effects[name] = self._mean(point, there) - self._mean(point, first)
        table = pd.DataFrame(effects, index=self.inputs.index, dtype=float)
        if DECAY not in point:
            return table
        decay = self.specification.units.unsorted(
            np.exp(sample.designs[DECAY] @ point[DECAY])
        )
        return table * decay[:, None]

    def mean(self, point: Point) -> pd.Series:
        """Return the mean effects over the kept rows, at some parameters."""
        return self.by_row(point).T @ self.shares
