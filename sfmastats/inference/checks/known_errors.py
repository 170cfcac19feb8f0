"""Whether the known standard errors are too small, or too large."""

from dataclasses import replace

import numpy as np

from sfmastats.formula.terms.expression import Expression
from sfmastats.inference.checks.outcome import Outcome, Untestable
from sfmastats.inference.checks.subject import Rival, Subject
from sfmastats.likelihood.assemble import log_likelihoods
from sfmastats.likelihood.law import GAMMA

_FACTORS = (0.8, 0.6, 0.4, 0.25, 0.1)


def check_se(subject: Subject) -> Outcome:
    """Try noise beyond `se`, and `se` times a factor below one."""
    specification = subject.specification
    if "se" not in specification.inputs.numbers:
        raise Untestable("the model has no se")
    rivals = []
    if GAMMA not in specification.names:
        fault = "The rows are noisier than their se says."
        rivals.append(Rival({"random_effect": True}, fault, one_sided=True))
    sound = "The scatter agrees with se."
    rivals += _smaller(subject)
    if not rivals:
        return Outcome(0.0, 1.0, "", sound, "")
    return subject.judge(
        "se", rivals, sound, tries=1 + (GAMMA not in specification.names)
    )


def _smaller(subject: Subject) -> list[Rival]:
    """Return the model with the best factor, if the likelihood rises as `se` falls."""
    null, inputs = subject.null, subject.specification.inputs
    sample = null.problem.sample
    nearby = replace(sample, known=0.98 * sample.known)
    gains = log_likelihoods(nearby, null.theta) - null.by_unit
    if not sample.counts @ np.where(sample.counts > 0, gains, 0) > 0:
        return []
    best, value, source = [], -np.inf, inputs.option_sources.get("se")
    for factor in _FACTORS:
        se = factor * inputs.numbers["se"]
        if isinstance(source, Expression) and inputs.formulas:
            code = f"Q({source.code!r})" if source.is_column else f"({source.code})"
            se = f"{factor} * {source.code if source.code.isidentifier() else code}"
        change = {"se": float(f"{se:.6g}") if isinstance(se, float) else se}
        if (peak := subject.peak(change)) is None or peak.value < value:
            break
        fault = (
            f"The rows are less noisy than their se says, by a factor near {factor}."
        )
        best, value = [Rival(change, fault, one_sided=True)], peak.value
        if value < null.value + 0.05:
            break
    return best
