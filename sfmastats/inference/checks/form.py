"""Whether the frontier misses a bend, or a declared shape fights the data."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from sfmastats.formula.inputs import PREDICTORS
from sfmastats.formula.terms.flags import set_df, tokens, without_flags
from sfmastats.inference.checks.covariates import (
    Covariate,
    exog_frame,
    promise,
    right_side,
)
from sfmastats.inference.checks.outcome import Outcome, Untestable
from sfmastats.inference.checks.subject import Rival, Subject
from sfmastats.inference.fit_facts import binding_restrictions
from sfmastats.splines.basis import SplineBasis
from sfmastats.splines.shapes import FLAGS
from sfmastats.typing import Array

_MORE_DF, _SPLINE_DF = 4, 4
_MOST_IN_PAIRS = 8


def check_form(subject: Subject) -> Outcome:
    """Try more freedom in each spline, and the likeliest bend and product."""
    curved = [each for each in subject.covariates if each.can_bend]
    factors = subject.specification.inputs.designs[PREDICTORS].factors
    in_splines = {name for f in factors if f.spline for name in f.expression.variables}
    plain = [each for each in curved if not {*each.variables} <= in_splines]
    pairs = list(combinations(curved[:_MOST_IN_PAIRS], 2))
    rivals = list(_freer_splines(subject))
    tries = len(rivals) + 2 * len(plain) + len(pairs)
    if not tries:
        raise Untestable("the frontier has no input that could bend it")
    bends = [each.polynomials(3, subject.weights) for each in plain]
    products = [(a.values * b.values)[:, None] for a, b in pairs]
    resid, x = subject.residuals.clip(-4, 4), subject.held.problem.sample.x
    gains = promise(resid, bends + products, x, subject.weights)
    if plain:
        rivals += _bends(subject, plain[int(gains[: len(plain)].argmax())])
    if pairs and gains[len(plain) :].max() > 0:
        a, b = pairs[int(gains[len(plain) :].argmax())]
        fault = f"The effect of {a.code} on the frontier depends on {b.code}."
        rivals.append(
            Rival(_adding(subject, f"{a.code}:{b.code}", a.values * b.values), fault)
        )
    return subject.judge("form", rivals, "No missed bend shows in the frontier.", tries)


def _adding(subject: Subject, term: str, values: Array) -> dict[str, Any]:
    """Return the change that adds a term; a model of arrays gets its values."""
    inputs = subject.specification.inputs
    if inputs.formulas:
        return {"formula": f". ~ . + {term}"}
    column = np.zeros(len(inputs.index))
    column[subject.rows] = values
    return {"formula": exog_frame(inputs).assign(**{term: column})}


def _bends(subject: Subject, x: Covariate) -> Iterator[Rival]:
    inputs = subject.specification.inputs
    fault = f"The frontier bends in {x.code} in a way that the formula does not allow."
    for power in (2, 3):  # the square may be there already
        change = _adding(subject, f"I({x.code} ** {power})", x.values**power)
        if subject.peak(change):
            yield Rival(change, fault)
            break
    terms = inputs.sides[PREDICTORS].terms if inputs.formulas else ()
    if (x.code,) in terms:
        spline = (f"bs_shape({x.code}, df={_SPLINE_DF})",)
        written = right_side(spline if term == (x.code,) else term for term in terms)
        yield Rival({"formula": f". ~ {written}"}, fault)


def _freer_splines(subject: Subject) -> Iterator[Rival]:
    specification = subject.specification
    inputs, imposed = specification.inputs, specification.restrictions
    formula = inputs.formulas.get(PREDICTORS, "")
    for factor in inputs.designs[PREDICTORS].factors:
        if isinstance(factor.spline, SplineBasis):
            x = "".join(factor.expression.code.split())
            if (wider := set_df(formula, factor.width + _MORE_DF, x)) != formula:
                fault = f"The spline in {factor.expression.code} is too stiff."
                yield Rival({"formula": wider}, fault)
    # Given which constraints bind, the ratio is a chi-square on their number.
    rows = imposed.rows[: imposed.shapes]
    binding = rows[binding_restrictions(specification, subject.estimates)[: len(rows)]]
    if not len(binding):
        return
    df, seen = int(np.linalg.matrix_rank(binding)), {formula}
    for flags in (("concave", "convex"), FLAGS):
        if (freer := without_flags(formula, flags)) not in seen:
            seen.add(freer)
            dropped = [
                f for f in flags if tokens(freer).count(f) < tokens(formula).count(f)
            ]
            fault = f"The data contradict the declared shape ({', '.join(dropped)})."
            yield Rival({"formula": freer}, fault, df)
