"""Whether another law of inefficiency fits better."""

import numpy as np

from sfmastats.inference.checks.outcome import Outcome, Untestable
from sfmastats.inference.checks.subject import Rival, Subject
from sfmastats.likelihood.law import ETA, Law
from sfmastats.likelihood.laws import LAWS

# From a long tail to a hump. Their closed forms keep the test quick.
_LAWS = ("exponential", "half-normal", "rayleigh")


def check_law(subject: Subject) -> Outcome:
    """Try the plain laws, and past the one at either end a free shape."""
    own = subject.specification.settings.inefficiency
    if ETA not in subject.estimates.point:
        raise Untestable("the fit has no inefficiency")
    laws = [
        name
        for name in _LAWS
        if not _is_same(LAWS[name], subject.specification.settings.law)
    ]
    laws += ["weibull"] * (_LAWS[0] not in laws or _LAWS[-1] not in laws)
    rivals = [
        Rival(
            {"inefficiency": law},
            f"The {law} law of inefficiency fits better than the {own}.",
            one_sided=law in _LAWS,
        )
        for law in laws
    ]
    sound = "No other law fits plainly better, but the data seldom settle the law."
    return subject.judge("law", rivals, sound)


def _is_same(plain: Law, own: Law) -> bool:
    """Whether a law is a plain one but for its scale, under whatever name."""
    one, other = plain.moments(1.0, 0.0), own.moments(1.0, 0.0)
    spreads = one.variance / one.mean**2, other.variance / other.mean**2
    return not own.own and bool(np.isclose(spreads[0], spreads[1]))
