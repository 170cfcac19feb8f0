"""Tests of no inefficiency, and of no heterogeneity."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from sfmastats.estimation.diagnosis import skew_statistic
from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.likelihood.law import DECAY, ETA, GAMMA, MU
from sfmastats.likelihood.reml import expected_information
from sfmastats.likelihood.sample import Point
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem


@dataclass(frozen=True)
class FrontierTest:
    """The outcome of a test of no inefficiency.

    Attributes
    ----------
    name : str
        Which test it is.
    statistic, pvalue : float
        Its outcome.
    distribution : str
        The statistic's law when there is no inefficiency.
    df : int
        The number of parameters that the null hypothesis removes.
    """

    name: str
    statistic: float
    pvalue: float
    distribution: str
    df: int

    def __repr__(self) -> str:
        return (
            f"{self.name}: statistic = {self.statistic:.4f}, p-value = "
            f"{self.pvalue:.4g}, from {self.distribution}"
        )


def mixture_pvalue(statistic: float, df: int) -> float:
    """Return the tail of an equal mixture of chi2(df - 1) and chi2(df)."""
    if statistic <= 0:
        return 1.0
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else 0.0
    return float(fewer + special.chdtrc(df, statistic)) / 2


def _without_inefficiency(
    specification: Specification, estimates: Estimates, test: str
) -> tuple[Problem, Point, float]:
    if ETA not in specification.names:
        raise InputError(
            f"{test} tests for inefficiency, and this model has none. "
            "heterogeneity() tests gamma."
        )
    if estimates.trimmed is not None:
        warn(
            f"{test} uses the kept rows, which were chosen to suit the frontier model, "
            "so its p-value is not valid. Test on an untrimmed fit.",
            InferenceWarning,
        )
    if estimates.settings.cov_type == "cluster":
        warn(
            f"{test} ignores the clusters, so its p-value is too small if their rows "
            "are correlated.",
            InferenceWarning,
        )
    problem = kept_problem(specification, estimates)
    problem = problem.on(problem.sample.without(ETA))
    null = maximise(problem, Climber())
    if null.status != "converged":
        warn(
            f"{test}: the fit without inefficiency did not converge.", InferenceWarning
        )
    return problem, null.point, null.value


def lr_test(specification: Specification, estimates: Estimates) -> FrontierTest:
    """Test the fit against the same model without inefficiency."""
    if specification.settings.priors:
        raise InputError(
            "lr_test compares maxima of the likelihood, so fit without priors."
        )
    *_, null = _without_inefficiency(specification, estimates, "lr_test")
    if estimates.status not in ("converged", "drifting"):
        warn("lr_test is too small, as the fit did not converge.", InferenceWarning)
    statistic = max(2 * (estimates.llf - null), 0.0) if ETA in estimates.point else 0.0
    df = sum(len(specification.names.get(key, ())) for key in (ETA, MU, DECAY))
    return FrontierTest(
        "Likelihood-ratio test of no inefficiency",
        statistic,
        mixture_pvalue(statistic, df),
        f"the mixture 0.5 chi2({df - 1}) + 0.5 chi2({df})",
        df,
    )


def skew_test(specification: Specification, estimates: Estimates) -> FrontierTest:
    """Test whether the residuals of the fit without inefficiency lean its way."""
    problem, point, _ = _without_inefficiency(specification, estimates, "skew_test")
    problem, theta = problem.at(point)
    sample = problem.sample
    at = sample.predictors(theta)
    resid = sample.sign * at.resid / np.sqrt(at.noise)
    statistic = skew_statistic(resid, sample.for_rows(sample.weights))
    side = "lower" if sample.sign > 0 else "upper"
    pvalue = float(special.ndtr(sample.sign * statistic))
    name = "Skewness test of no inefficiency (M3T)"
    return FrontierTest(name, statistic, pvalue, f"the {side} tail of N(0, 1)", 1)


@dataclass(frozen=True)
class Heterogeneity:
    """How much the studies of a meta-analysis differ, beyond their standard errors.

    Attributes
    ----------
    Q, df, pvalue : float
        Cochran's test of gamma = 0, given the moderators.
    I2 : float
        The percentage of the variance that is between studies.
    H2 : float
        The total variance over the sampling variance.
    gamma_lower, gamma_upper : float
        The Q-profile interval for gamma.
    """

    Q: float
    df: float
    pvalue: float
    I2: float
    H2: float
    gamma_lower: float
    gamma_upper: float


def why_no_heterogeneity(specification: Specification) -> str:
    """Return why Q has no meaning for a model, or ""."""
    if ETA in specification.names:
        return "it is for meta-analysis, with inefficiency=None"
    if np.min(specification.sample.known) == 0:
        return "it needs a positive se in every row"
    if len(specification.restrictions.rows) or specification.settings.priors:
        return "Q is not chi-square under shapes, inequalities or priors"
    return ""


def heterogeneity(
    specification: Specification, estimates: Estimates, gamma: float, alpha: float
) -> Heterogeneity:
    """Return Q and I2 as metafor defines them; `gamma` is its fitted mean."""
    if reason := why_no_heterogeneity(specification):
        raise InputError(f"There is no heterogeneity() for this model: {reason}.")
    problem = kept_problem(specification, estimates)
    sample = problem.sample.without(GAMMA)
    counts = np.ones(len(sample.y)) if sample.weights is None else sample.weights
    df = problem.mass - sample.x.shape[1]

    def q_at(between: float) -> float:
        precision = counts / (sample.known + between)
        information = expected_information(
            replace(sample, known=sample.known + between), problem.level, reml=False
        )
        fitted = sample.x @ np.linalg.solve(
            information, (sample.y * precision) @ sample.x
        )
        return float(precision @ (sample.y - fitted) ** 2)

    def q_profile(tail: float) -> float:
        target = special.chdtri(df, tail)
        if target >= q:
            return 0.0
        most = 2 * (counts @ sample.y**2) / target
        return optimize.brentq(lambda g: q_at(g) - target, 0, most, xtol=1e-14 * most)

    q = q_at(0.0)
    basis = np.linalg.qr(sample.x * np.sqrt(counts / sample.known)[:, None])[0]
    typical = df / ((counts - (basis**2).sum(axis=1)) / sample.known).sum()
    h2 = 1 + gamma / typical if GAMMA in specification.names else q / df
    return Heterogeneity(
        q,
        df,
        float(special.chdtrc(df, q)),
        float(100 * (1 - 1 / h2)) if h2 > 1 else 0.0,
        float(h2),
        q_profile(alpha / 2),
        q_profile(1 - alpha / 2),
    )
