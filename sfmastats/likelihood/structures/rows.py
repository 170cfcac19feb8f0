"""A cross-section, in which each row is a unit."""

from sfmastats.likelihood.law import GAMMA, Conditional, Terms
from sfmastats.likelihood.structure import (
    Data,
    Part,
    Pooled,
    Predictors,
    Structure,
    carry_to_gamma,
    design_links,
)
from sfmastats.likelihood.window import (
    cdf_terms,
    find_windows,
    window_log_mass,
    windowed_terms,
)
from sfmastats.typing import Array, PerRow


class IndependentRows(Structure):
    """Each row has its own noise and its own inefficiency."""

    sizes = 1
    unit_name, residual_name = "rows", "Residual"

    def for_rows(self, per_unit: PerRow) -> PerRow:
        return per_unit

    def total(self, per_row: PerRow) -> Array:
        return per_row

    def subset(self, units: Array | slice) -> tuple[Structure, Array | slice]:
        return self, units

    def log_likelihoods(self, sample: Data, at: Predictors) -> Array:
        arguments = (at.resid, at.noise, at.eta, at.mu)
        values = at.law.log_density(*arguments)
        if sample.windows is None:
            return values
        return values - window_log_mass(at.law, *arguments, sample.windows)

    def parts(self, sample: Data, at: Predictors, plain_gamma: bool) -> list[Part]:
        has_gamma = GAMMA in sample.slices
        terms = windowed_terms(
            at.law, at.resid, at.noise, at.eta, at.mu, has_gamma, sample.windows
        )
        carry_to_gamma(sample, at, terms, plain_gamma)
        return [Part(terms, design_links(sample))]

    def windows(self, sample: Data, at: Predictors, cut: float, kept: Array) -> Array:
        return find_windows(at.law, at.resid, at.noise, at.eta, at.mu, cut, kept)

    def cut_tails(self) -> tuple[Structure, ...]:
        return _CutTail(0), _CutTail(1)

    def pool(self, at: Predictors) -> Pooled:
        return Pooled(at.resid, at.noise, 0.0)

    def conditional(self, sample: Data, at: Predictors) -> Conditional:
        return at.law.conditional(at.resid, at.noise, at.eta, at.mu)

    def tails(self, sample: Data, at: Predictors, exact_below: float = 1.0) -> Array:
        arguments = (at.resid, at.noise, at.eta, at.mu)
        return at.law.two_sided_tails(*arguments, exact_below)


class _CutTail(IndependentRows):
    """Stands in for the likelihood, so that the assembler differentiates a tail."""

    def __init__(self, side: int) -> None:
        self.side, self.sign = side, 1 - 2 * side

    def _end(
        self, sample: Data, at: Predictors
    ) -> tuple[Array, PerRow, PerRow, PerRow]:
        end = at.resid - self.sign * sample.windows[:, self.side]
        return end, at.noise, at.eta, at.mu

    def log_likelihoods(self, sample: Data, at: Predictors) -> Array:
        return self.side + self.sign * at.law.cdf(*self._end(sample, at))

    def parts(self, sample: Data, at: Predictors, plain_gamma: bool) -> list[Part]:
        value, first, second = at.law.over_normal_noises(
            cdf_terms, *self._end(sample, at), GAMMA in sample.slices
        )
        terms = Terms(
            self.side + self.sign * value,
            {key: self.sign * term for key, term in first.items()},
            {pair: self.sign * term for pair, term in second.items()},
        )
        carry_to_gamma(sample, at, terms, plain_gamma)
        return [Part(terms, design_links(sample))]
