"""The results of SFMA and PanelSFMA."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from sfmastats.estimation.estimate import Estimates
from sfmastats.likelihood.law import ETA, GAMMA
from sfmastats.results.hypothesis_methods import HypothesisMethods
from sfmastats.results.influence import InfluenceMethods
from sfmastats.results.meta_methods import MetaMethods
from sfmastats.results.model import Model
from sfmastats.results.panel_methods import PanelMethods
from sfmastats.results.robustness.methods import RobustnessMethods
from sfmastats.typing import Array


class SFMAResults(
    MetaMethods, InfluenceMethods, RobustnessMethods, HypothesisMethods, PanelMethods
):
    """A fit of `SFMA` or `PanelSFMA`.

    Values for rows are on the data's own index, for every complete row, trimmed or
    not. Whatever needs another pass over the rows waits until it is asked for.

    Attributes
    ----------
    nobs : int or float
        The number of kept rows, counting weights.
    converged : bool
        Whether the optimality conditions hold at a finite point.
    """

    def __init__(
        self, model: Model[Self], estimates: Estimates, clusters: Array | None = None
    ) -> None:
        # The base class would compute the covariance at once, so it is not called.
        self.model, self._estimates, self._clusters = model, estimates, clusters
        self.nobs = int(estimates.nobs) if estimates.nobs % 1 == 0 else estimates.nobs
        self.converged = estimates.status == "converged"
        self.cov_type = estimates.settings.cov_type
        self.scale, self.k_constant = 1.0, model.k_constant
        self.df_resid = self.nobs - estimates.free
        self.df_model = estimates.free - model.k_extra - model.k_constant
        self.mle_retvals = {
            "converged": self.converged,
            "iterations": estimates.iterations,
            "status": estimates.status,
        }
        self.mle_settings = {
            "optimizer": estimates.settings.method,
            **vars(estimates.settings),
        }

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: results are made by ``fit``, and do not change."""
        raise NotImplementedError(
            "Results do not change once made. Call the model's fit."
        )

    def _state(self) -> dict[str, Any]:
        raw = None if self.raw is self else self.raw
        return {
            "model": self.model,
            "estimates": self._estimates,
            "clusters": self._clusters,
            "covariance": self._covariance,
            "digest": self._digest,
            "profiles": self._profiles,
            "findings": [vars(fit).get("_findings") for fit in (self, self.raw)],
            "raw": raw and (raw._covariance, raw._digest),
            **self._instrument_state(),
        }

    @classmethod
    def _from_state(cls, **state: Any) -> "SFMAResults":
        clusters = state["clusters"] if state["model"].inputs.matrices else None
        results = cls(state["model"], state["estimates"], clusters)
        results._covariance, results._digest = state["covariance"], state["digest"]
        if state.get("profiles") is not None:
            results._profiles = state["profiles"]
        for fit, found in zip(
            (results, results.raw), state.get("findings", ()), strict=False
        ):
            if found is not None:
                fit._findings = found
        results.__dict__.update(state.get("instruments", {}))
        if state.get("raw"):
            results.raw._covariance, results.raw._digest = state["raw"]
        return results

    @cached_property
    def params(self) -> pd.Series:
        """The frontier's coefficients, then the parameters of the error."""
        specification = self.model.specification
        values = specification.params_of(self._estimates.point)
        return pd.Series(values, specification.param_names).iloc[specification.reported]

    @property
    def raw(self) -> "SFMAResults":
        """The results before the correction for trimming; these, if there was none."""
        return self if self._estimates.raw is None else self._raw

    @cached_property
    def _raw(self) -> "SFMAResults":
        assert self._estimates.raw is not None
        return SFMAResults(self.model, self._estimates.raw, self._clusters)

    @property
    def llf(self) -> float:
        """The log-likelihood of the kept rows at `raw`, with constants, less priors."""
        return self._estimates.llf

    def _variance(self, key: str) -> float:
        if key in self.inputs.designs:
            return float(getattr(self._digest, key))
        return float(np.exp(self._estimates.point.get(key, [-np.inf])[0]))

    @property
    def eta(self) -> float:
        """The variance parameter of inefficiency; with a formula, its mean."""
        return self._variance(ETA)

    @property
    def gamma(self) -> float:
        """The variance of the random effect; with a formula, its mean."""
        return self._variance(GAMMA)

    @property
    def edf(self) -> pd.Series:
        """The effective degrees of freedom of each penalised term; a line has 1."""
        found = {term.name: term.edf for term in self._estimates.smooths}
        return pd.Series(found, dtype=float, name="edf")

    @property
    def penalties(self) -> pd.Series:
        """The weight of each penalised term, as its ``penalty=`` takes it."""
        found = {term.name: term.weight for term in self._estimates.smooths}
        return pd.Series(found, dtype=float, name="penalty")

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts `edf`; inequalities do not lower the count."""
        return 2 * self._estimates.free - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion; after REML, on the residual degrees of freedom."""
        spent = (self.df_model + self.k_constant) * self._estimates.settings.reml
        return float(self._estimates.free * np.log(self.nobs - spent) - 2 * self.llf)

    @property
    def active_constraints(self) -> list[str]:
        """The inequalities that hold with equality."""
        return list(self._digest.active)

    @property
    def trimmed(self) -> pd.Series:
        """Whether each row was trimmed."""
        return self._by_row(self._scores.trimmed, "trimmed")

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        name = type(self.model).__name__
        return f"<{name} results: llf = {self.llf:.3f}{state}; see summary()>"
