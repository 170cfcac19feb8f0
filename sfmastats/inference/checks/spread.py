"""Whether inefficiency or noise changes with an input."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sfmastats.inference.checks.covariates import (
    Covariate,
    exog_frame,
    promise,
    right_side,
)
from sfmastats.inference.checks.outcome import Outcome, Untestable
from sfmastats.inference.checks.subject import Rival, Subject
from sfmastats.likelihood.law import ETA, GAMMA

_WHAT = {ETA: "inefficiency", GAMMA: "noise"}
# Splines are tried in so few inputs, and with so many rows for each of their columns.
_MOST_CURVED, _SPLINE_DF, _ROWS_A_COLUMN = 3, 3, 30


def check_spread(subject: Subject) -> Outcome:
    """Try the inputs in each variance by itself, and splines of them in both."""
    found, specification = subject.covariates, subject.specification
    if not found:
        raise Untestable("the frontier has no inputs")
    keys = [ETA] * (ETA in subject.estimates.point) + [GAMMA]
    # Noise that is merely wider than `se` says is the finding of another test.
    wider = {} if GAMMA in specification.names else {"random_effect": True}

    def rival(
        keys: list[str], inputs: list[Covariate], is_curved: bool = False
    ) -> Rival:
        changes: dict[str, Any] = {}
        for key in keys:
            changes |= _varying(subject, key, inputs, is_curved)
        beyond = wider if GAMMA in keys else {}
        if changes and specification.settings.keeps_random_effect:
            changes |= beyond
        what = " and of ".join(_WHAT[key] for key in keys)
        names = (
            " or ".join(each.code for each in inputs)
            if len(inputs) < 4
            else "the inputs"
        )
        return Rival(
            changes, f"The spread of {what} changes with {names}.", beyond=beyond
        )

    # A panel may refuse a variance these inputs, and a formula may have them already.
    keys = [key for key in keys if subject.peak(rival([key], found).changes)]
    rivals = [rival([key], found) for key in keys]
    columns = _SPLINE_DF * sum(each.can_bend for each in found)
    has_room = subject.null.problem.mass >= _ROWS_A_COLUMN * columns * len(keys)
    if 0 < columns <= _SPLINE_DF * _MOST_CURVED and has_room:
        rivals.append(rival(keys, found, True))

    if not any(each.changes for each in rivals):
        raise Untestable("the spreads depend on the inputs as far as they can")

    def simpler() -> Iterator[Rival]:
        yield rival(keys, found)
        if len(found) > 1:
            bends = [each.polynomials(2, subject.weights) for each in found]
            sizes = np.abs(subject.residuals.clip(-4, 4))
            gains = promise(sizes, bends, np.empty((len(sizes), 0)), subject.weights)
            likeliest = [found[gains.argmax()]]
            yield from (rival([key], likeliest) for key in keys)
            yield rival(keys, likeliest)

    sound = "No change of spread shows along the inputs."
    return subject.judge("spread", rivals, sound, also=simpler())


def _varying(
    subject: Subject, key: str, found: list[Covariate], is_curved: bool
) -> dict[str, Any]:
    """Return the change that adds the inputs to what a variance depends on."""
    inputs = subject.specification.inputs
    if not inputs.formulas:
        if key in inputs.designs or is_curved:
            return {}
        x = exog_frame(inputs)
        return {f"exog_{key}": x[[each.code for each in found]].assign(const=1.0)}
    before = list(inputs.sides[key].terms) if key in inputs.sides else [()]
    factors = inputs.designs[key].factors if key in inputs.designs else ()
    terms = list(before)
    for each in found:
        holders = [f for f in factors if {*f.expression.variables} <= {*each.variables}]
        is_line = (each.code,) in terms and len(holders) == 1
        if is_curved and each.can_bend and (is_line or not holders):
            terms = [term for term in terms if term != (each.code,)]
            terms.append((f"bs_shape({each.code}, df={_SPLINE_DF})",))
        elif not holders:
            terms.append((each.code,))
    return {} if terms == before else {f"{key}_formula": right_side(terms)}
