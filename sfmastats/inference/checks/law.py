"""Whether another law of inefficiency fits better."""

from sfmastats.inference.checks.outcome import Outcome, Untestable
from sfmastats.inference.checks.subject import Rival, Subject
from sfmastats.likelihood.law import ETA

# From a long tail to a hump. Their closed forms keep the test quick.
_LAWS = ("exponential", "half-normal", "rayleigh")


def check_law(subject: Subject) -> Outcome:
    """Try the plain laws, and past the one at either end a free shape."""
    own = subject.specification.settings.inefficiency
    if ETA not in subject.estimates.point:
        raise Untestable("the fit has no inefficiency")
    laws = [law for law in _LAWS if law != own]
    laws += ["weibull"] * (own in (_LAWS[0], _LAWS[-1]))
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
