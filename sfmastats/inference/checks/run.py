"""All tests of a fit, with one bound on the chance of a false alarm."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sfmastats.exceptions import InputError
from sfmastats.inference.checks.effects import check_effects
from sfmastats.inference.checks.form import check_form
from sfmastats.inference.checks.independence import check_independence
from sfmastats.inference.checks.known_errors import check_se
from sfmastats.inference.checks.law import check_law
from sfmastats.inference.checks.outcome import Outcome, Untestable
from sfmastats.inference.checks.spread import check_spread
from sfmastats.inference.checks.subject import Subject
from sfmastats.inference.checks.tails import check_tails
from sfmastats.inference.checks.trimming import check_trimming

#: The tests, in the order of the table.
TESTS: dict[str, Callable[[Subject], Outcome]] = {
    "form": check_form,
    "spread": check_spread,
    "tails": check_tails,
    "se": check_se,
    "law": check_law,
    "independence": check_independence,
    "trimming": check_trimming,
    "effects": check_effects,
}
# It may find clusters, which the others then allow for.
_FIRST = "independence"


def run_tests(subject: Subject) -> tuple[dict[str, Outcome], dict[str, str]]:
    """Return the outcomes, with Holm's p-values, and why the rest were left out."""
    if subject.estimates.status not in ("converged", "drifting"):
        return {}, dict.fromkeys(TESTS, "the fit did not converge")
    found, reasons = {}, {}
    for name in sorted(TESTS, key=lambda name: name != _FIRST):
        try:
            found[name] = TESTS[name](subject)
        except Untestable as reason:
            reasons[name] = str(reason)
        except (InputError, np.linalg.LinAlgError) as error:
            reasons[name] = f"it can't be worked out here ({error})"
        else:
            if not np.isfinite(found[name].pvalue):
                del found[name]
                reasons[name] = "the likelihood is too flat at this fit"
    least = 0.0
    for rank, name in enumerate(sorted(found, key=lambda name: found[name].pvalue)):
        least = max(least, min(found[name].pvalue * (len(found) - rank), 1.0))
        found[name] = replace(found[name], pvalue=least)
    return (
        {name: found[name] for name in TESTS if name in found},
        {name: reasons[name] for name in TESTS if name in reasons},
    )
