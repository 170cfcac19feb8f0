"""Likelihood-ratio tests of exogeneity, and of the instruments' validity."""

from dataclasses import replace

import numpy as np

from sfmastats.estimation.estimate import Estimates, kept_problem
from sfmastats.estimation.specification import Specification
from sfmastats.inference.hypothesis_tests import FrontierTest, mixture_test
from sfmastats.likelihood.reduced_form import ReducedForm, basis_beside, coefficients
from sfmastats.likelihood.structures.instrumented import DIRECT, Instrumented, keys_of
from sfmastats.solvers.maximise import Climber, maximise
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.progress import Solution
from sfmastats.typing import Array


def _test(name: str, gain: float, df: int, *statuses: str) -> FrontierTest:
    is_sound = {*statuses} <= {"converged", "drifting"}
    remark = "" if is_sound else ", roughly, as a fit did not converge"
    return mixture_test(name, 2 * gain, np.eye(df + 1)[df], df, remark)


def _fitted(
    specification: Specification, estimates: Estimates
) -> tuple[Problem, Solution]:
    """Return the problem, and its maximum; any penalty is part of the value."""
    problem = kept_problem(specification, estimates)
    point = problem.inward(estimates.point)
    value = estimates.llf - problem.prior_cost(point)
    return problem, Solution(point, value, "converged", 0, 0.0)


def exogeneity_test(specification: Specification, estimates: Estimates) -> FrontierTest:
    """Test that all controls are zero, where the likelihood falls into two parts."""
    (problem, fit), stages = (
        _fitted(specification, estimates),
        specification.first_stages,
    )
    assert stages and problem.sample.first_step
    plain = replace(problem.sample.first_step[0], y=problem.sample.y)
    null, form = maximise(problem.on(plain), Climber()), stages.reduced_form
    rest = -form.mass / 2 * np.linalg.slogdet(2 * np.pi * np.e * form.omega)[1]
    gain, df = fit.value - null.value - rest, len(stages.endogenous)
    name = "Likelihood-ratio test of exogeneity"
    return _test(name, gain, df, null.status, estimates.status)


def _spare_instruments(problem: Problem, means: list[Array], z: Array) -> Array:
    """Return what the instruments span beside the frontier and the first stages."""
    sample = problem.sample
    form = ReducedForm.of(sample.y, sample.x, np.column_stack(means), z, sample.counts)
    spare = basis_beside(form.z, np.c_[form.x, form.inputs])
    # The spare directions are partly the frontier's, and that part is already free.
    weights = coefficients(spare, np.c_[form.z, form.x])
    return np.c_[z, sample.x] @ weights * np.sqrt(form.mass)


def overidentification_test(
    specification: Specification, estimates: Estimates
) -> FrontierTest:
    """Test against the model whose frontier has the instruments that can be spared."""
    problem, fit = _fitted(specification, estimates)
    (sample, theta), name = (
        problem.sample.at(fit.point),
        "Likelihood-ratio test of the instruments' validity",
    )
    every = keys_of(specification.settings.endogenous)
    means = [sample.linear(keys.mean, theta) for keys in every]
    assert isinstance(sample.structure, Instrumented)
    spare = _spare_instruments(problem, means, sample.structure.design(sample))
    if not (df := spare.shape[1]):
        return FrontierTest(name, 0.0, np.nan, "nothing, as none can be spared", 0)
    wider = replace(problem.sample, designs={**problem.sample.designs, DIRECT: spare})
    problem, start = problem.on(wider), {**fit.point, DIRECT: np.zeros(df)}
    found = maximise(problem, Climber(), start)
    if (
        found.status == "drifting"
    ):  # as to a frontier without noise, where no theory holds
        near = Climber()(problem.at(start)[0], start)
        found = near if near.status == "converged" else found
    return _test(name, found.value - fit.value, df, found.status, estimates.status)
