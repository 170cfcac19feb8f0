"""The likelihood-ratio test of a fit against one that is nested in it."""

import numpy as np

from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.inference.hypothesis_tests import (
    FrontierTest,
    boundary_weights,
    mixture_test,
    warn_of_clusters,
)
from sfmastats.inference.two_fits.inequalities import FrontierLaw, frontier_law
from sfmastats.inference.two_fits.nesting import Nesting, NotNested, nest
from sfmastats.inference.two_fits.pair import Fit, warn_of_doubts
from sfmastats.likelihood.law import GAMMA


def strictly_nested(restricted: Fit, full: Fit) -> tuple[Nesting, FrontierLaw] | str:
    """Return how a model is a narrower case of another; or why not, "" if the same."""
    try:
        nesting = nest(restricted, full)
        law = frontier_law(restricted, full, nesting.frontier)
    except NotNested as reason:
        return str(reason)
    return (nesting, law) if law.is_narrower or nesting.others else ""


def _check_maxima(restricted: Fit, full: Fit) -> None:
    for fit in (restricted, full):
        if fit.specification.settings.priors:
            raise InputError(
                "lr_test compares maxima of the likelihood, so fit without priors."
            )
        if any(smooth.weight for smooth in fit.estimates.smooths):
            raise InputError(
                "Under a penalty the likelihood ratio is not chi-square. Compare aic, "
                "or fit both with a fixed df and no penalty."
            )
    if restricted.estimates.settings.reml != full.estimates.settings.reml:
        raise InputError(
            "Only one of the fits is by REML, whose likelihood is of another kind. Fit "
            "both with reml=False."
        )


def _nesting(restricted: Fit, full: Fit) -> tuple[Nesting, FrontierLaw]:
    found = strictly_nested(restricted, full)
    if not isinstance(found, str):
        return found
    if not isinstance(strictly_nested(full, restricted), str):
        raise InputError(
            "The fits are nested the other way round. Call lr_test on the larger one, "
            "as in full.lr_test(restricted)."
        )
    if not found:
        raise InputError(
            "The fits are of the same model, so nothing is restricted. lr_test needs "
            "one that is nested in the other."
        )
    raise InputError(
        f"The fits are not nested: the restricted one {found}. Use vuong_test, or "
        "compare aic."
    )


def lr_test(restricted: Fit, full: Fit) -> FrontierTest:
    """Test a restricted fit against the full one."""
    _check_maxima(restricted, full)
    nesting, frontier = _nesting(restricted, full)
    size, kept = nesting.frontier.matrix.shape
    if full.estimates.settings.reml and size > kept:
        raise InputError(
            "REML likelihoods compare only where the terms and constraints are the "
            "same. To test coefficients, fit both with reml=False."
        )
    warn_of_doubts("lr_test", (restricted, full))
    if restricted.clusters is not None or full.clusters is not None:
        warn_of_clusters("lr_test", " wald_test allows for them.")
    statistic = 2 * (full.estimates.llf - restricted.estimates.llf)
    doubts = {
        "the larger fit has the lower likelihood, so it is not at its maximum. Fit it "
        "again from start_params near the restricted fit's": statistic < -1e-4,
        "inequalities of the frontier bind, and bear on what is tested": (
            frontier.is_rough
        ),
        f"the restricted fit has {' and '.join(nesting.unidentified)} at 0, where the "
        "parameters that are tested have no effect": bool(nesting.unidentified),
        "a fit finds no noise at all, where the likelihood is not regular": any(
            GAMMA not in fit.estimates.point
            and np.min(fit.specification.sample.known) == 0
            for fit in (restricted, full)
        ),
    }
    for doubt in (doubt for doubt, holds in doubts.items() if holds):
        warn(f"The p-value of lr_test is only rough: {doubt}.", InferenceWarning)
    weights = boundary_weights(nesting.others, nesting.boundaries)
    return mixture_test(
        "Likelihood-ratio test against the restricted fit",
        statistic,
        np.convolve(frontier.weights, weights),
        size - kept + nesting.others,
        ", at its least favourable" * frontier.is_bound,
    )
