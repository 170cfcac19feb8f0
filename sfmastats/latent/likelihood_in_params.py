"""A mixture's likelihood in terms of `params`, where variances are not logs."""

import numpy as np
from numpy.typing import ArrayLike

from sfmastats.latent.specification import ClassSpecification
from sfmastats.typing import Array


def by_unit(specification: ClassSpecification, params: ArrayLike) -> Array:
    """Return each unit's weighted log-likelihood."""
    shared, classes = specification.shared, specification.classes_of(params)
    fitted = shared.of_classes(classes, shared.problem.floor)
    return shared.members.posterior(fitted, classes.logits)[0] * shared.members.weights


def derivatives(
    specification: ClassSpecification, params: ArrayLike
) -> tuple[Array, Array]:
    """Return the gradient and the Hessian."""
    shared, classes = specification.shared, specification.classes_of(params)
    fitted = shared.of_classes(classes, shared.problem.floor)
    _, first, second = shared.members.derivatives(fitted, classes.logits)[0]
    point = specification.joined(classes)
    names = specification.names.items()
    is_free = np.array([key in point for key, own in names for _ in own])
    is_log = np.isin(np.flatnonzero(is_free), list(specification.logged.values()))
    rates = 1 / np.where(is_log, specification.params_of(point)[is_free], 1)
    second -= np.diag(first * is_log)
    gradient, hessian = (
        np.full(len(is_free), np.nan),
        np.full((len(is_free),) * 2, np.nan),
    )
    gradient[is_free] = first * rates
    hessian[np.ix_(is_free, is_free)] = second * np.outer(rates, rates)
    return gradient, hessian
