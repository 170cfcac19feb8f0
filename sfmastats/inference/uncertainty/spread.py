"""The one way from a fit's `cov_type` to the uncertainty of what is made from it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import Estimates
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.covariance import Covariance
from sfmastats.inference.uncertainty.band import Band, normal_quantile
from sfmastats.inference.uncertainty.profiles import Profiles
from sfmastats.inference.uncertainty.refits import analytic_beside
from sfmastats.inference.uncertainty.region import Region, pulled_inside
from sfmastats.likelihood.law import FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.limits import MAX_CELLS, check_limit
from sfmastats.options import check_count
from sfmastats.typing import Array

MAX_DRAWS = 1_000_000
_BATCH = 1024
_STEP = 1e-5
# A variance whose error is this many times itself is as good as unknown.
_MOST_LOG_MOVE = 20.0


def check_size(size: Any, rows: int = 1) -> int:
    """Return a number of draws, each of so many values."""
    size = check_count("size", size, 1)
    check_limit("size", size, MAX_DRAWS, "Take fewer draws.")
    cure = "Take fewer draws, or ask for a few rows at a time: the draws stay the same."
    check_limit("The number of rows times size", rows * size, MAX_CELLS, cure)
    return size


@dataclass(frozen=True)
class Uncertainty:
    """The spread of a fit's parameters, and of any function of them.

    After a bootstrap, everything comes from the refits, but see `Refits` for a shape.
    Otherwise errors come from the delta method, and draws from the normal law,
    projected on the constraints.
    """

    specification: Specification
    estimates: Estimates
    covariance: Covariance
    profiles: Profiles = field(default_factory=dict)

    @cached_property
    def params(self) -> Array:
        """The estimates, in the order of the results' `params`."""
        return self.specification.params_of(self.estimates.point)

    @property
    def kind(self) -> str:
        """Where the uncertainty comes from, in a few words."""
        settings = self.estimates.settings
        if settings.cov_type == "bootstrap":
            drawn = "clusters" if settings.group_names else self.specification.unit_name
            return f"bootstrap of {drawn}"
        if settings.cov_type != "cluster":
            kinds = {"HC0": "robust", "knapp-hartung": "Knapp-Hartung"}
            return kinds.get(settings.cov_type, "model-based")
        names = settings.group_names
        if names and all(names):
            return f"clustered by {' and '.join(names)}"
        return "two-way clustered" if len(names) > 1 else "clustered"

    @cached_property
    def band(self) -> Band:
        """The limits of the frontier, and of linear functions of its coefficients."""
        return Band(
            self.specification.inputs.designs[PREDICTORS],
            self.estimates.point[FRONTIER],
            self.covariance,
            self.specification.settings.frontier_bounds,
            self.profiles,
        )

    @cached_property
    def _refits(self) -> Array | None:
        refits = self.covariance.refits
        return (
            None if refits is None else np.where(np.isnan(refits), self.params, refits)
        )

    def draws(self, size: int = 1000, seed: int = 0) -> Array:
        """Return a row of `params` for each draw. Each keeps every constraint."""
        return np.vstack(list(self.batches(check_size(size), seed)))

    def points(self, size: int = 1000, seed: int = 0) -> list[Point]:
        """Return `draws` as points, which lack the variances that are zero."""
        return [self.specification.point_of(row) for row in self.draws(size, seed)]

    def batches(self, size: int, seed: int) -> Iterator[Array]:
        """Yield `draws` a few at a time."""
        rng = np.random.default_rng(check_count("seed", seed, 0))
        if self.covariance.failure:
            raise InputError(
                "There are no draws, because there are no standard errors: "
                f"{self.covariance.failure}."
            )
        refits, starts = self._refits, range(0, size, _BATCH)
        if refits is None:
            return (self._normal_draws(min(_BATCH, size - i), rng) for i in starts)
        # Each refit is used once before any is used again.
        order = np.resize(rng.permutation(len(refits)), size)
        return (refits[order[i : i + _BATCH]] for i in starts)

    def _normal_draws(self, size: int, rng: np.random.Generator) -> Array:
        saved = self.covariance.region
        region = Region(**saved) if saved else self.band.region_of(self.specification)
        moves = rng.standard_normal((size, region.spread.shape[1])) @ region.spread.T
        if np.isfinite(df := self.covariance.df):  # the frontier's moves follow t
            own = region.to_params[self.specification.slices[FRONTIER]].any(axis=0)
            moves[:, own] *= np.sqrt(df / rng.chisquare(df, (size, 1)))
        moves = pulled_inside(moves, region.rows, region.room) @ region.to_params.T
        draws = self.params + moves
        for at in self.specification.logged.values():
            if value := self.params[at]:  # drawn on the log scale, as its interval is
                change = np.clip(moves[:, at] / value, -_MOST_LOG_MOVE, _MOST_LOG_MOVE)
                draws[:, at] = value * np.exp(change)
        return draws

    def errors(self, function: Callable[[Point], Array]) -> Array:
        """Return the standard error of each value of a smooth function."""

        def at(params: Array) -> Array:
            return np.asarray(function(self.specification.point_of(params)), float)

        if self.covariance.failure:
            return np.nan * at(self.params)
        if self._refits is not None:
            return np.std([at(refit) for refit in self._refits], axis=0, ddof=1)
        variance = 0 * at(self.params)
        for direction in self.covariance.root.T:
            step = self._safe_step(direction) * direction
            change = at(self.params + step) - at(self.params - step)
            variance += (change / (2 * self._safe_step(direction))) ** 2
        return np.sqrt(variance)

    def _safe_step(self, direction: Array) -> float:
        """Return a step that changes no variance by more than a sliver of itself."""
        where = [at for at in self.specification.logged.values() if self.params[at]]
        return _STEP / np.abs(direction[where] / self.params[where]).max(initial=1.0)

    def table(
        self, function: Callable[[Point], pd.Series], name: str, alpha: float
    ) -> pd.DataFrame:
        """Tabulate a function's values under `name`, with Wald tests and intervals."""
        quantile, value = normal_quantile(alpha), function(self.estimates.point)
        error = pd.Series(self.errors(function), value.index)
        if analytic := analytic_beside(self.covariance):
            # Only the frontier's coefficients are cramped by its shape.
            root, own = 0 * analytic.root, self.specification.slices[FRONTIER]
            root[own] = analytic.root[own]
            least = replace(self, covariance=Covariance(root)).errors(function)
            error = error.clip(lower=least)
        z, half = value / error, self.covariance.widened(quantile) * error
        pvalue = self.covariance.pvalues(z)
        if self.estimates.status != "converged":
            pvalue *= np.nan
        columns = {name: value, "std_err": error, "z": z, "pvalue": pvalue}
        return pd.DataFrame({**columns, "lower": value - half, "upper": value + half})
