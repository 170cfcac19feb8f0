"""What a fit says about each row."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import Estimates
from sfmastats.estimation.specification import Specification
from sfmastats.inference.efficiency import own_efficiency
from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.law import FRONTIER, Conditional
from sfmastats.likelihood.sample import Sample
from sfmastats.likelihood.structure import Predictors
from sfmastats.likelihood.structures.effects.structure import RandomEffects
from sfmastats.typing import Array, PerRow


def learning_from(sample: Sample, kept: Array) -> Sample:
    """Return a sample whose entities' effects are learnt from some rows alone."""
    assert isinstance(sample.structure, RandomEffects)
    return replace(sample, structure=replace(sample.structure, informing=kept))


@dataclass(frozen=True)
class RowScores:
    """A fit's sample and parameters; what it returns is in the order of the data."""

    specification: Specification
    estimates: Estimates

    @cached_property
    def fitted(self) -> tuple[Sample, Array]:
        """The sample, less any parameters on the boundary, and the parameters."""
        sample, theta = self.specification.fitted(self.estimates.point)
        cut = self.estimates.cut_rows
        return sample if cut is None else learning_from(sample, ~cut), theta

    @cached_property
    def at(self) -> Predictors:
        """The predictors, in the order of the sample."""
        sample, theta = self.fitted
        return sample.predictors(theta)

    def of_rows(self, per_row: PerRow) -> Array:
        """Return a row quantity of the sample as an array in the order of the data."""
        return self.specification.units.unsorted(
            np.broadcast_to(per_row, self.at.resid.shape)
        )

    def of_units(self, per_unit: PerRow) -> Array:
        """Return a unit quantity as an array for the rows of the data."""
        return np.broadcast_to(
            self.specification.units.for_rows(per_unit), self.at.resid.shape
        )

    @cached_property
    def conditional(self) -> Conditional:
        """The law of each row's inefficiency, given its unit's residuals."""
        sample = self.fitted[0]
        law = sample.structure.conditional(sample, self.at)
        return law.for_rows(self.of_rows(np.arange(len(sample.y))), 1.0)

    @property
    def trimmed(self) -> Array:
        """Whether each row was trimmed."""
        if self.estimates.cut_rows is not None:
            return self.of_rows(self.estimates.cut_rows).copy()
        trimmed = self.estimates.trimmed
        return self.of_units(False if trimmed is None else trimmed).copy()

    def random_effects(self) -> Array:
        """Return the conditional mean of u."""
        sample = self.fitted[0]
        effects = sample.for_rows(sample.structure.effects(sample, self.at))
        noise = self.of_rows(self.at.resid - effects) + self.conditional.mean()
        return sample.sign * self.of_rows(self.at.gamma / self.at.noise) * noise

    def own_efficiency(self) -> Array:
        """Return efficiency on the model's scale; NaN if that gives it no meaning."""
        specification, (sample, theta) = self.specification, self.fitted
        ratio = own_efficiency(specification.outcome_scale, specification.settings.cost)
        frontier = self.of_rows(sample.linear(FRONTIER, theta))
        if ratio is None or not ratio.is_defined(frontier):
            return np.full(len(frontier), np.nan)
        return ratio.expected(self.conditional, frontier)

    def trimmed_report(self, frontier: pd.Series, resid: pd.Series) -> pd.DataFrame:
        """Return the trimmed rows, most extreme first."""
        sample, theta = self.fitted
        tails, fit = np.ones(sample.n_units), np.zeros(sample.n_units)
        if self.estimates.trimmed is not None:
            units = np.flatnonzero(self.estimates.trimmed)
            part = sample.subset(units)
            tails[units] = part.structure.tails(part, part.predictors(theta))
            fit[units] = log_likelihoods(part, theta)  # orders the tails that underflow
        tails, fit, rows = (
            self.of_units(tails),
            self.of_units(fit),
            np.flatnonzero(self.trimmed),
        )
        is_above = resid.to_numpy() > 0
        if (cut := self.estimates.cut_rows) is not None:  # judged within its entity
            structure = sample.structure
            assert isinstance(structure, RandomEffects)
            below = np.full(len(cut), 0.5)
            below[cut] = structure.shares_below(sample, self.at, np.flatnonzero(cut))
            below, fit = self.of_rows(below), -np.abs(resid.to_numpy())
            tails = 2 * np.minimum(below, 1 - below)
            is_above = sample.sign * (below - 0.5) > 0
        rows = rows[np.lexsort((fit[rows], tails[rows]))]
        report = self.specification.inputs.table().iloc[rows].copy()
        added = {
            "frontier": frontier.to_numpy()[rows],
            "residual": resid.to_numpy()[rows],
            "side": np.where(is_above[rows], "above", "below"),
            "tail_probability": tails[rows],
        }
        for name, values in added.items():
            while name in report.columns:
                name += "_fit"
            report[name] = values
        return report
