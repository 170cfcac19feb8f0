"""Laws that are a simpler one weighted by v, and so have closed forms.

The residual's density is the simpler law's, times that law's conditional mean of v,
over its mean. Given the residual, v is a cut normal that is weighted by v.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from sfmastats.likelihood.law import Conditional, Law
from sfmastats.likelihood.normal_tail import CutNormal, tail
from sfmastats.likelihood.quadrature.law import QuadratureLaw
from sfmastats.typing import Array, PerRow


@dataclass(frozen=True)
class WeightedCutNormal:
    """The law of v given the residual.

    Attributes
    ----------
    plain : CutNormal
        That law, before it is weighted by v.
    numerical : Conditional
        This law by quadrature, for the quantiles, which have no closed form.
    """

    plain: CutNormal
    numerical: Conditional

    def mean(self) -> Array:
        """Return the conditional mean."""
        cut = tail(self.plain.z)
        return self.plain.scale * (cut.mean + cut.variance / cut.mean)

    def mode(self) -> Array:
        """Return the conditional mode."""
        z = self.plain.z
        larger = (np.abs(z) + np.hypot(z, 2)) / 2
        return self.plain.scale * np.where(z > 0, larger, 1 / larger)

    def efficiency(self) -> Array:
        """Return E[exp(-v)]; that factor only shifts the normal law."""
        z, scale = self.plain.z, self.plain.scale
        return self.plain.efficiency() * tail(z - scale).mean / tail(z).mean

    def quantile(self, probability: PerRow) -> Array:
        """Return a conditional quantile."""
        return self.numerical.quantile(probability)

    def for_rows(self, unit_of_row: Array, factor: PerRow) -> "WeightedCutNormal":
        """Return the law of some of the units, which may repeat, times a factor."""
        return WeightedCutNormal(
            self.plain.for_rows(unit_of_row, factor),
            self.numerical.for_rows(unit_of_row, factor),
        )


class SizeBiased(QuadratureLaw):
    """A law that needs quadrature only for its quantiles and its far tails."""

    closed_form = True

    @property
    @abstractmethod
    def plain(self) -> Law:
        """The law that is weighted by v."""

    def conditional(self, r: Array, w: PerRow, eta: PerRow, mu: PerRow) -> Conditional:
        """Return the law of inefficiency given the residual."""
        plain = self.plain.conditional(r, w, eta, mu)
        assert isinstance(plain, CutNormal)
        return WeightedCutNormal(plain, super().conditional(r, w, eta, mu))
