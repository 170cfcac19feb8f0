"""Whether one model is a special case of another, judged by what each can fit."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.two_fits.pair import Fit, same_units
from sfmastats.likelihood.law import (
    ETA,
    FRONTIER,
    NOISE_DF,
    Law,
)
from sfmastats.likelihood.laws import LAWS
from sfmastats.typing import Array

_TOLERANCE = 1e-7


class NotNested(Exception):
    """The restricted model can do what the other can't; the text says what."""


class Embedding(NamedTuple):
    """The restricted frontier s is the full one at ``matrix @ s + offset``.

    Both are in the coordinates of their problems, where equalities are eliminated.
    """

    matrix: Array
    offset: Array


class Nesting(NamedTuple):
    """What the restricted model takes away.

    Attributes
    ----------
    frontier : Embedding
        Where its frontier lies.
    others : int
        The number of other parameters that it removes.
    boundaries : int
        How many of those it holds on an edge, such as a variance at zero.
    unidentified : tuple of str
        The variances that it estimates at zero, though their parameters are tested.
    """

    frontier: Embedding
    others: int
    boundaries: int
    unidentified: tuple[str, ...]


class _Component(NamedTuple):
    """A random term of the error: its variance's key, its law, and its other keys."""

    key: str
    law: Law | None
    companions: tuple[str, ...]


def _components(fit: Fit) -> dict[str, _Component]:
    """Return a model's random terms, by what they are and whom they belong to."""
    sample, found = fit.specification.sample, {}
    structure, parts = sample.structure, sample.structure.part_keys.values()
    for key in sorted(sample.keys_of("variance"), key=lambda key: key not in parts):
        law = (
            sample.law if key == ETA else LAWS["half-normal"] if key in parts else None
        )
        own = tuple(k for k, each in sample.parameters.items() if each.needs == key)
        is_shared = structure.is_by_unit(key) and np.ndim(structure.sizes)
        kind = "an inefficiency" if law else "a random effect"
        owner = "entity" if is_shared else "row"
        found[f"{kind} for each {owner}"] = _Component(key, law, own)
    return found


def _size(fit: Fit, component: _Component) -> int:
    names = fit.specification.names
    return sum(len(names[key]) for key in (component.key, *component.companions))


def _design(fit: Fit, key: str) -> Array:
    specification = fit.specification
    if key in specification.sample.keys_of("rate"):
        return fit.take(specification.for_data(key, specification.sample.designs[key]))
    matrix = specification.inputs.matrices.get(key)
    return np.ones((len(fit.rows), 1)) if matrix is None else fit.take(matrix)


def _express(columns: Array, basis: Array, sizes: Array | None = None) -> Array | None:
    """Return the coefficients that make some columns from a basis, if any do."""
    lengths = np.linalg.norm(basis, axis=0)
    lengths[lengths == 0] = 1
    solution = (
        np.linalg.lstsq(basis / lengths, columns, rcond=None)[0] / lengths[:, None]
    )
    misfit = np.linalg.norm(columns - basis @ solution, axis=0)
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    return solution if (misfit <= _TOLERANCE * sizes).all() else None


def _embed(restricted: Fit, full: Fit) -> Embedding:
    def affine(fit: Fit) -> tuple[Array, Array]:
        problem, x = fit.specification.problem, _design(fit, PREDICTORS)
        return x @ problem.bases[FRONTIER], x @ problem.origin

    (columns, level), (basis, full_level) = affine(restricted), affine(full)
    spread = restricted.specification.problem.scale * np.sqrt(len(level))
    sizes = np.r_[
        np.linalg.norm(columns, axis=0), spread + 1e-5 * np.linalg.norm(level)
    ]
    solution = _express(np.c_[columns, level - full_level], basis, sizes)
    if solution is None:
        raise NotNested(
            "has frontiers that the other's terms and constraints can't make"
        )
    return Embedding(solution[:, :-1], solution[:, -1])


def _form(law: Law, shape: float) -> Array:
    """Return the spread and the skew of a law, which its scale does not change."""
    mean, variance, third = (float(np.squeeze(m)) for m in law.moments(1.0, shape))
    return np.array([variance / mean**2, third / mean**3])


def _has_member(family: Law, law: Law) -> bool:
    """Whether a law is one of a family's, but for its scale, under whatever name."""
    if law == family:
        return True
    if len(law.parameters) > 1:
        return False
    form, shape = _form(law, 0.0), 0.0
    if not np.isfinite(form).all():
        return False
    if family.own and family.own.is_log:

        def excess(shape: float) -> float:
            return _form(family, shape)[0] - form[0]

        low, high = np.log(family.own.limits)
        if not excess(low) * excess(high) < 0:
            return False
        shape = optimize.brentq(excess, low, high)
    return bool(np.allclose(_form(family, shape), form, rtol=1e-6, atol=1e-9))


def _is_on_edge(
    restricted: Fit, small: _Component, full: Fit, large: _Component
) -> bool:
    """Check that a term is a case of another; return whether it is a limit of it."""
    keys = [(small.key, large.key), *((key, key) for key in small.companions)]
    is_limit = False
    if small.law and large.law:
        if restricted.specification.settings.cost != full.specification.settings.cost:
            raise NotNested("has its inefficiency on the other side of the frontier")
        is_limit = bool(large.law.limit and _has_member(large.law.limit, small.law))
        if not (is_limit or _has_member(large.law, small.law)):
            raise NotNested("has a law of inefficiency that is no case of the other's")
    for key, other in keys:
        if other not in full.specification.names:
            raise NotNested(f"has {key}, which the other lacks")
        if _express(_design(restricted, key), _design(full, other)) is None:
            raise NotNested(f"lets {key} vary in a way that the other can't")
    return is_limit


def _tails(restricted: Fit, full: Fit) -> tuple[int, int]:
    """Return the noise's parameters that are removed, and those held on an edge."""
    small, large = (
        None
        if NOISE_DF in fit.specification.names
        else fit.specification.sample.noise_df
        for fit in (restricted, full)
    )
    if small == large:
        return 0, 0
    if large is not None:
        raise NotNested("has a law of noise that is no case of the other's")
    return 1, int(small == np.inf)


def _check_first_stages(restricted: Fit, full: Fit) -> None:
    """Raise unless any first stages are a case of the other's."""
    small, large = (fit.specification.first_stages for fit in (restricted, full))
    if small and large:
        one, other = restricted.take(small.z), full.take(large.z)
        if _express(one, other) is None:
            raise NotNested("has terms in its first stages that the other lacks")


def nest(restricted: Fit, full: Fit) -> Nesting:
    """Say how a model lies in another, leaving inequalities aside.

    Raises
    ------
    NotNested
        If it does not.
    """
    se, full_se = (
        fit.take(0.0 if fit.specification.se is None else fit.specification.se)
        for fit in (restricted, full)
    )
    if not np.allclose(se, full_se, rtol=1e-9, atol=0):
        raise NotNested("has other standard errors, se")
    small, large = _components(restricted), _components(full)
    boundaries, unidentified = len(large.keys() - small.keys()), []
    for what, component in small.items():
        if what not in large:
            raise NotNested(f"has {what}, which the other lacks")
        if what.endswith("entity") and not same_units(restricted, full):
            raise NotNested("has other entities")
        boundaries += _is_on_edge(restricted, component, full, large[what])
        is_tested = _size(full, large[what]) > _size(restricted, component)
        if is_tested and component.key not in restricted.estimates.point:
            unidentified.append(component.key)
    others = sum(_size(full, component) for component in large.values())
    others -= sum(_size(restricted, component) for component in small.values())
    _check_first_stages(restricted, full)
    removed, on_edge = _tails(restricted, full)
    for fit, sign in ((full, 1), (restricted, -1)):
        names = fit.specification.names
        removed += sign * sum(len(names[key]) for key in fit.specification.hidden_keys)
    return Nesting(
        _embed(restricted, full),
        others + removed,
        boundaries + on_edge,
        tuple(unidentified),
    )
