"""Tests of no inefficiency, and of no heterogeneity."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.inference.cochran import cochran, gamma_limit
from sfmastats.inference.parts import PARTS, part_keys
from sfmastats.likelihood.law import ETA, GAMMA, GAMMA_ENTITY
from sfmastats.likelihood.sample import Point
from sfmastats.likelihood.skew import lean
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.typing import Array

# Maxima that differ by less than this are the same, to the solver's accuracy.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class FrontierTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
        Which test it is.
    statistic, pvalue : float
        Its outcome.
    distribution : str
        The statistic's law under the null hypothesis.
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
    return mixture_test("", statistic, boundary_weights(df, 1), df).pvalue


def boundary_weights(df: int, boundaries: int) -> Array:
    """Return the weights of chi2(0) to chi2(df), when some parameters are on an edge.

    Each is as likely to end on its edge as off it. That errs on the safe side for
    several variances, whose estimates compete.
    """
    halves = special.comb(boundaries, np.arange(boundaries + 1)) / 2**boundaries
    return np.r_[np.zeros(df - boundaries), halves]


def mixture_test(
    name: str, statistic: float, weights: Array, df: int, remark: str = ""
) -> FrontierTest:
    """Refer a likelihood ratio to chi2(0), chi2(1) and so on, with these weights."""
    statistic = float(statistic) if statistic > _ROUNDING else 0.0
    dfs = np.flatnonzero(weights)
    tails = special.chdtrc(dfs[dfs > 0], statistic)
    pvalue = float(weights[dfs[dfs > 0]] @ tails) if statistic else 1.0
    law = "the mixture " + " + ".join(f"{weights[k]:.3g} chi2({k})" for k in dfs)
    law = f"chi2({dfs[0]})" if len(dfs) == 1 else law
    return FrontierTest(name, statistic, pvalue, law + remark, int(df))


def warn_of_clusters(test: str, cure: str = "") -> None:
    """Warn that a test takes the units as independent."""
    warn(
        f"{test} ignores the clusters, so its p-value is too small if their rows are "
        f"correlated.{cure}",
        InferenceWarning,
    )


def _tested_keys(specification: Specification, test: str, part: str) -> list[str]:
    check_choice("part", part, (*PARTS, "effects"))
    if part == "effects":
        if GAMMA_ENTITY not in specification.names:
            raise InputError(
                'part="effects" tests gamma_entity, which only PanelSFMA with '
                'effects="random" has.'
            )
        return [GAMMA_ENTITY]
    if ETA not in specification.names:
        raise InputError(
            f"{test} tests for inefficiency, and this model has none. "
            "heterogeneity() tests gamma, and lr_test(restricted) any nested fit."
        )
    return part_keys(specification, part)


def _fit_without(
    keys: list[str], specification: Specification, estimates: Estimates, test: str
) -> tuple[Problem, Point, float]:
    """Maximise the likelihood of the kept rows with some variances at zero."""
    if estimates.trimmed is not None or estimates.cut_rows is not None:
        warn(
            f"{test} uses the kept rows, which were chosen to suit the frontier model, "
            "so its p-value is not valid. Test on an untrimmed fit.",
            InferenceWarning,
        )
    problem = kept_problem(specification, estimates)
    problem = problem.on(problem.sample.without(*keys))
    null = maximise(problem, Climber())
    if null.status != "converged":
        warn(
            f"{test}: the fit without {' and '.join(keys)} did not converge.",
            InferenceWarning,
        )
    return problem, null.point, null.value


def lr_test(
    specification: Specification, estimates: Estimates, part: str = "overall"
) -> FrontierTest:
    """Test the fit against the same model without some part of its error."""
    if specification.settings.priors:
        raise InputError(
            "lr_test compares maxima of the likelihood, so fit without priors."
        )
    estimates = estimates.raw or estimates
    keys = _tested_keys(specification, "lr_test", part)
    problem, _, null = _fit_without(keys, specification, estimates, "lr_test")
    if estimates.status not in ("converged", "drifting"):
        warn("lr_test is too small, as the fit did not converge.", InferenceWarning)
    # A spline's penalty is part of both maxima, at the weight that the fit chose.
    whole = kept_problem(specification, estimates)
    cost = whole.prior_cost(whole.inward(estimates.point))
    statistic = 2 * (estimates.llf - cost - null)
    df = whole.sample.n_params - problem.sample.n_params
    terms = zip(whole.roughness, estimates.smooths, strict=True)
    df -= sum(int(len(s.columns) - s.edf) for t, s in terms if not problem.holds(t))
    what = {"overall": "inefficiency", "effects": "entity effects"}
    return mixture_test(
        f"Likelihood-ratio test of no {what.get(part, f'{part} inefficiency')}",
        statistic if estimates.point.keys() & set(keys) else 0.0,
        boundary_weights(df, len(keys)),
        df,
    )


def skew_test(specification: Specification, estimates: Estimates) -> FrontierTest:
    """Test whether the residuals of the fit without inefficiency lean its way."""
    keys = _tested_keys(specification, "skew_test", "overall")
    if specification.settings.noise == "t":
        raise InputError("skew_test assumes normal noise. Use lr_test().")
    problem, point, _ = _fit_without(keys, specification, estimates, "skew_test")
    problem, theta = problem.at(point)
    sample = problem.sample
    statistic = sample.structure.skew(sample, sample.predictors(theta))
    name = f"Skewness test of no {sample.structure.skew_name}"
    law = specification.settings.law
    leans = lean(law)
    if not leans:
        warn(
            "This law is symmetric, so skew_test can't find it. Use lr_test.",
            InferenceWarning,
        )
    # A free shape that has turned the skew round might have leant either way.
    if not leans or lean(law, law.own_at(estimates.point)) == -leans:
        pvalue = float(2 * special.ndtr(-abs(statistic)))
        return FrontierTest(name, statistic, pvalue, "both tails of N(0, 1)", 1)
    side = "lower" if sample.sign * leans > 0 else "upper"
    pvalue = float(special.ndtr(sample.sign * leans * statistic))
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
    I2_entity : float
        In a three-level model, the part of `I2` that is between entities.
    """

    Q: float
    df: float
    pvalue: float
    I2: float
    H2: float
    gamma_lower: float
    gamma_upper: float
    I2_entity: float = 0.0


def why_no_heterogeneity(specification: Specification) -> str:
    """Return why Q has no meaning for a model, or ""."""
    if ETA in specification.names:
        return "it is for meta-analysis, with inefficiency=None"
    if not specification.settings.is_normal_regression:
        return "Q is chi-square only with normal noise and exogenous terms"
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
    sample = kept_problem(specification, estimates).sample.without(GAMMA)
    between = float(np.exp(estimates.point.get(GAMMA_ENTITY, [-np.inf])[0]))
    q, df, typical = cochran(sample, 0.0, bool(sample.structure.free_levels))
    is_estimated = GAMMA in specification.names or sample.has_effects
    h2 = 1 + (gamma + between) / typical if is_estimated else q / df
    return Heterogeneity(
        q,
        df,
        float(special.chdtrc(df, q)),
        float(100 * (1 - 1 / h2)) if h2 > 1 else 0.0,
        float(h2),
        gamma_limit(sample, alpha / 2),
        gamma_limit(sample, 1 - alpha / 2),
        100 * between / (gamma + between + typical) if between else 0.0,
    )
