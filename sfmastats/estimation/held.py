"""Other models of a fit's rows, with its trimming and its smoothness held.

Likelihoods compare only on the same rows. After a fixed share was trimmed, they are
those of the kept units, given that each fell in the window in which the fit kept it.
"""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from sfmastats.estimation.estimate import Estimates, kept_problem, maximised_problem
from sfmastats.estimation.specification import Specification
from sfmastats.likelihood.law import ETA, FRONTIER
from sfmastats.likelihood.sample import Point
from sfmastats.likelihood.structures.entity_windows import decay_factor
from sfmastats.solvers.problem import Problem
from sfmastats.solvers.starts import constant, least_squares
from sfmastats.typing import PerRow

# A variance that a model adds starts at this share of the residuals' variance.
_NEW_SHARE = 0.1


@dataclass(frozen=True)
class Held:
    """A fit, as the problem that other models are compared with.

    Attributes
    ----------
    estimates : Estimates
        The fit.
    problem : Problem
        Its kept units, in any windows, without the safeguards of the correction.
    point : dict
        The fit in that problem's coordinates.
    """

    estimates: Estimates
    problem: Problem
    point: Point

    @classmethod
    def of(cls, specification: Specification, estimates: Estimates) -> "Held":
        """Hold a fit. A raw trimmed one gets the windows of its correction."""
        estimates = replace(estimates, settings=replace(estimates.settings, reml=False))
        problem = kept_problem(specification, estimates)
        is_share = estimates.trimmed is not None and estimates.settings.trim != "auto"
        if estimates.chosen_at or (is_share and not problem.sample.has_effects):
            chosen = replace(
                estimates, chosen_at=estimates.chosen_at or estimates.point
            )
            problem = problem.on(maximised_problem(specification, chosen).sample)
        return cls(estimates, problem, problem.inward(estimates.point))

    def problem_for(self, other: Specification) -> Problem:
        """Return another model's problem; it has the same rows and penalised terms."""
        problem = kept_problem(other, self.estimates)
        return problem.on(replace(problem.sample, windows=self.problem.sample.windows))

    def start_for(self, problem: Problem, zeros: Container[str] = ()) -> Point:
        """Return the point of such a problem that is most like the fit.

        It has the same curve through the middle of the data, and the same variances.
        The parameters in `zeros` are left on their boundary.
        """
        fitted, theta = self.problem.at(self.point)
        old, new = fitted.sample, problem.sample
        new = new.without(*(key for key in new.designs if key in zeros))
        at = old.predictors(theta)
        values: dict[str, PerRow] = {
            key: old.linear(key, theta) for key in old.parameters
        }
        resid = old.y - old.linear(FRONTIER, theta)
        if ETA in new.designs and (new.law != old.law or ETA not in values):
            mode = new.law.own_starts()[0]
            before, unit = old.law.moments(at.eta, at.mu), new.law.moments(1.0, mode)
            spread = before.variance if ETA in values else _NEW_SHARE * problem.scale**2
            eta = spread / unit.variance
            values[ETA] = np.log(eta)
            if own := new.law.own:
                values[own.key] = mode if own.is_log else mode * np.sqrt(eta)
            rise = old.by_row(ETA, unit.mean * np.sqrt(eta) - before.mean)
            resid = resid - new.sign * rise * decay_factor(at)
        start = {FRONTIER: least_squares(problem.on(replace(new, y=new.y - resid)))}
        for key, each in new.parameters.items():
            first = (
                _NEW_SHARE * problem.scale**2
                if each.kind == "variance"
                else each.starts[0]
            )
            value, design = (
                values[key] if key in values else np.log(first),
                new.designs[key],
            )
            if design is None or np.ndim(value) == 0:
                start[key] = constant(new, key, float(np.mean(value)))
            else:
                start[key] = np.linalg.lstsq(design, value, rcond=None)[0]
        return start
