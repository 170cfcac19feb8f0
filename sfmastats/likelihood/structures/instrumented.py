"""Rows with endogenous inputs (Kutlu, 2010; Karakaplan and Kutlu, 2017).

Each input has a linear first stage, with normal errors e. The noise is a combination of
those, the control, plus an independent part. The errors' joint density is a product of
regressions, of each on those before it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfmastats.likelihood.law import FRONTIER, GAMMA, Terms
from sfmastats.likelihood.laws.no_inefficiency import NoInefficiency
from sfmastats.likelihood.parameters import Parameter
from sfmastats.likelihood.reduced_form import ReducedForm
from sfmastats.likelihood.structure import (
    Data,
    FirstStep,
    Part,
    Predictors,
    Structure,
    design_links,
)
from sfmastats.likelihood.structures.rows import IndependentRows
from sfmastats.linalg import take
from sfmastats.typing import Array, PerRow

#: The instruments' own effect on the outcome, which only a test allows.
DIRECT = "direct effect"
_NORMAL = NoInefficiency()


class Keys(NamedTuple):
    """The keys of one endogenous expression's parameters.

    Attributes
    ----------
    control : str
        The coefficient of its error in the noise.
    mean : str
        The coefficients of its first stage.
    earlier : tuple of str
        The coefficient of each earlier error in its own.
    variance : str
        The variance of the rest of its error.
    """

    control: str
    mean: str
    earlier: tuple[str, ...]
    variance: str

    @property
    def hidden(self) -> tuple[str, ...]:
        """The keys that `params` leaves out."""
        return self.mean, *self.earlier, self.variance


def keys_of(names: Sequence[str]) -> list[Keys]:
    """Return the keys of each endogenous expression."""
    return [
        Keys(
            f"control:{name}",
            f"first_stage:{name}",
            tuple(f"first_stage_error:{name}:{other}" for other in names[:at]),
            f"first_stage_variance:{name}",
        )
        for at, name in enumerate(names)
    ]


def declare(names: Sequence[str]) -> Iterator[Parameter]:
    """Yield the parameters that some endogenous expressions add."""
    for keys in keys_of(names):
        for key in (keys.control, keys.mean, *keys.earlier):
            yield Parameter(key, "length")
        yield Parameter(keys.variance, "positive")


class _Residual(NamedTuple):
    """A residual, its slopes in some predictors, and its bends in pairs of them."""

    value: Array
    slopes: dict[str, PerRow]
    bends: dict[tuple[str, str], float]


def _chained(
    sample: Data, terms: Terms, kept: Mapping[str, str], residual: _Residual
) -> Part:
    """Carry a law's terms to the predictors in its residual; `kept` renames keys."""
    (value, first, second), (_, slopes, bends) = terms, residual
    slopes = {key: slope for key, slope in slopes.items() if key in sample.designs}
    one = {new: first[key] for key, new in kept.items()}
    two = {(kept[a], kept[b]): t for (a, b), t in second.items() if {a, b} <= {*kept}}
    for at, (key, slope) in enumerate(slopes.items()):
        one[key] = first[FRONTIER] * slope
        for old, new in kept.items():
            two[new, key] = second[FRONTIER, old] * slope
        curved = second[FRONTIER, FRONTIER] * slope
        for other in list(slopes)[at:]:
            two[key, other] = curved * slopes[other]
            if (key, other) in bends:
                two[key, other] += bends[key, other] * first[FRONTIER]
    links = [(key, sample.slices[key], sample.designs[key]) for key in one]
    return Part(Terms(value, one, two), links)


@dataclass(frozen=True, eq=False)
class Instrumented(IndependentRows):
    """Independent rows, whose likelihood includes the first stages.

    Every linear predictor is a length in the units of y, as the solver expects.

    Attributes
    ----------
    names : tuple of str
        The endogenous expressions.
    inputs : ndarray
        Their values in columns, each times its rate.
    rates : ndarray
        What gives each first stage's error about the size of `unit`.
    unit : float
        The size of the outcome's residuals. The designs of controls, and of the
        errors in each other, make their predictors this many times a coefficient.
    """

    names: tuple[str, ...]
    inputs: Array
    rates: Array
    unit: float

    is_linear = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        return *declare(self.names), Parameter(DIRECT, "length")

    def subset(self, units: Array | slice) -> tuple[Structure, Array | slice]:
        return replace(self, inputs=take(self.inputs, units)), units

    def design(self, sample: Data) -> Array:
        """Return the first stages' design; each one's own differs only by a factor."""
        z = sample.designs[keys_of(self.names)[0].mean]
        assert z is not None
        return z

    def _errors(self, of: Mapping[str, PerRow]) -> list[tuple[Keys, Array]]:
        pairs = zip(keys_of(self.names), self.inputs.T, strict=True)
        return [(keys, values - of[keys.mean]) for keys, values in pairs]

    def less_control(self, resid: Array, of: Mapping[str, PerRow]) -> Array:
        control = sum(of.get(keys.control, 0.0) * e for keys, e in self._errors(of))
        return resid - control / self.unit - of.get(DIRECT, 0.0)

    def _outcome(self, sign: float, at: Predictors) -> _Residual:
        found, rate = _Residual(at.resid, {DIRECT: -sign}, {}), sign / self.unit
        for keys, error in self._errors(at.of):
            found.slopes[keys.control] = -rate * error
            found.slopes[keys.mean] = rate * at.of.get(keys.control, 0.0)
            found.bends[keys.control, keys.mean] = rate
        return found

    def _stages(self, at: Predictors) -> Iterator[tuple[str, _Residual]]:
        """Yield the independent part of each error, in its input's own units."""
        errors = self._errors(at.of)
        for (keys, error), rate in zip(errors, self.rates, strict=True):
            value, slopes, bends = error / rate, {keys.mean: -1 / rate}, {}
            factor = 1 / (self.unit * rate)
            for key, (before, earlier) in zip(keys.earlier, errors, strict=False):
                value = value - factor * at.of[key] * earlier
                slopes[key], slopes[before.mean] = (
                    -factor * earlier,
                    factor * at.of[key],
                )
                bends[key, before.mean] = factor
            yield keys.variance, _Residual(value, slopes, bends)

    def stage_log_likelihoods(self, at: Predictors) -> Array:
        """Return the first stages' part of each row's log-likelihood."""
        parts = [
            _NORMAL.log_density(residual.value, at.of[key], 0.0, 0.0)
            for key, residual in self._stages(at)
        ]
        return np.sum(parts, axis=0)

    def log_likelihoods(self, sample: Data, at: Predictors) -> Array:
        return super().log_likelihoods(sample, at) + self.stage_log_likelihoods(at)

    def parts(self, sample: Data, at: Predictors, plain_gamma: bool) -> list[Part]:
        terms = super().parts(sample, at, plain_gamma)[0].terms
        own = {each.key for each in self.parameters}
        kept = {key: key for key, _, _ in design_links(sample) if key not in own}
        parts = [_chained(sample, terms, kept, self._outcome(sample.sign, at))]
        for key, residual in self._stages(at):
            stage = _NORMAL.terms(residual.value, at.of[key], 0.0, 0.0, True)
            parts.append(_chained(sample, stage, {GAMMA: key}, residual))
            terms.value[:] += stage.value
        return parts

    def first_step(self, sample: Data) -> FirstStep:
        """Return about the maximum of the likelihood, were all errors normal.

        A start from least squares can miss it: with weak instruments, the way there
        may lead through infinite coefficients.
        """
        every, weights = keys_of(self.names), sample.counts
        z, direct = self.design(sample), sample.designs.get(DIRECT)
        x = sample.x if direct is None else np.c_[sample.x, direct]
        form = ReducedForm.of(sample.y, x, self.inputs, z, weights)
        control, stages = form.normal_maximum()
        errors = self.inputs - z @ stages
        root = np.linalg.cholesky((errors.T * weights) @ errors / weights.sum())
        earlier = np.eye(len(root)) - np.linalg.inv(root / root.diagonal())
        of: dict[str, PerRow] = {DIRECT: 0.0}
        for at, keys in enumerate(every):
            of[keys.control], of[keys.mean] = control[at] * self.unit, z @ stages[:, at]
            of |= dict(zip(keys.earlier, earlier[at] * self.unit, strict=False))
            of[keys.variance] = 2 * np.log(root[at, at] / self.rates[at])
        of = {key: values for key, values in of.items() if key in sample.designs}
        point = {key: _coefficients(sample.designs[key], of[key]) for key in of}
        return FirstStep(self.less_control(sample.y, of), point)


def _coefficients(design: Array | None, values: PerRow) -> Array:
    """Return the coefficients that give a predictor some values."""
    if design is None:
        return np.array([values])
    lengths = np.linalg.norm(design, axis=0)
    scaled = design / np.where(lengths > 0, lengths, 1)
    moments = np.broadcast_to(values, len(design)) @ scaled
    found = np.linalg.lstsq(scaled.T @ scaled, moments, rcond=None)[0]
    return found / np.where(lengths > 0, lengths, 1)
