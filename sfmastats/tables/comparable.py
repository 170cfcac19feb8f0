"""Whether the likelihoods of several fits can be compared, and if not, why."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sfmastats.formula.inputs import OUTCOME
from sfmastats.inference.wald import WaldInference
from sfmastats.tables.estimates import Fitted, is_mixed, is_restricted
from sfmastats.tables.numbers import count
from sfmastats.typing import Array

COUNTED_FAMILIES = ("Binomial", "Poisson", "NegativeBinomial")


@dataclass(frozen=True)
class _Basis:
    """What a likelihood is the probability of. What is not known is None.

    Attributes
    ----------
    outcome : str
        The name of the left side.
    rows : str
        How many rows it has, with weights and without the trimmed.
    y, weights : ndarray
        The left side's values, trimmed or not, and their frequencies.
    is_discrete : bool
        Whether it is a probability, and not a density.
    within : int
        The number of entities whose means are taken out.
    restricted : tuple of float
        Under REML, numbers that are equal only for equivalent terms; else empty.
    endogenous : frozenset of str
        The expressions whose first stages it includes.
    """

    outcome: str
    rows: str
    y: Array | None
    weights: Array | None
    is_discrete: bool = False
    within: int = 0
    restricted: tuple[float, ...] = ()
    endogenous: frozenset[str] = frozenset()


def _span(y: Array, x: Array, weights: Array | None) -> tuple[float, float]:
    """Return the rank and the least squares, which ignore coding and order."""
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    x = x * root[:, None]
    x = x / np.maximum(np.linalg.norm(x, axis=0), np.finfo(float).tiny)
    coefficients, _, rank, _ = np.linalg.lstsq(x, y * root, rcond=None)
    return float(rank), float(np.sum((y * root - x @ coefficients) ** 2))


def _of_ours(fit: WaldInference) -> _Basis:
    inputs, specification = fit.inputs, fit.model.specification
    y = weights = None
    span = (fit.df_model + fit.k_constant, np.nan)
    if inputs.matrices:
        y = inputs.matrices[OUTCOME][:, 0]
        weights = np.broadcast_to(inputs.numbers.get("weights", 1.0), y.shape)
        if is_restricted(fit):
            free = specification.problem.sample
            span = _span(free.y, free.x, free.weights)
    return _Basis(
        fit.model.endog_names,
        count(fit.nobs),
        y,
        weights,
        within=fit._digest.entities * (specification.settings.effects == "fixed"),
        restricted=(*span, 0.0) * is_restricted(fit),
        endogenous=frozenset(specification.settings.endogenous),
    )


def _of_any(fit: Fitted) -> _Basis:
    if isinstance(fit, WaldInference):
        return _of_ours(fit)
    model = getattr(fit, "model", None)
    y, weights = getattr(model, "endog", None), getattr(model, "freq_weights", None)
    y = y.astype(float) if isinstance(y, np.ndarray) and y.ndim == 1 else None
    if y is not None and getattr(weights, "shape", None) != y.shape:
        weights = np.ones(len(y))
    rows = getattr(fit, "nobs", 0) if weights is None else np.sum(weights)
    restricted: tuple[float, ...] = (np.nan,) * 3 * is_restricted(fit)
    if restricted and is_mixed(fit) and y is not None:
        # Unlike ours and metafor's, its likelihood depends on the terms' units.
        x = fit.model.exog
        restricted = (*_span(y, x, None), np.linalg.slogdet(x.T @ x)[1])
    family = type(getattr(model, "family", None)).__name__
    return _Basis(
        str(getattr(model, "endog_names", "")),
        count(rows),
        y,
        weights,
        family in COUNTED_FAMILIES or ".discrete." in type(model).__module__,
        restricted=restricted,
    )


def _agree(one: Array | tuple, other: Array | tuple) -> bool:
    """Whether numbers are equal, where both are known."""
    return not (np.abs(np.subtract(one, other)) > 1e-8 * np.abs(one)).any()


def _same_outcome(a: _Basis, b: _Basis) -> bool:
    if "".join(a.outcome.split()) == "".join(b.outcome.split()):
        return True
    known = a.y is not None and b.y is not None and a.y.shape == b.y.shape
    return known and np.allclose(np.asarray(a.y), np.asarray(b.y), 1e-9, 0)


def _same_rows(a: _Basis, b: _Basis) -> bool:
    """Compare sums that ignore the rows' order, and count a weight as repeated rows."""
    if a.y is None or b.y is None:
        return a.rows == b.rows
    centre, spread = a.y.mean(), a.y.std() or 1.0
    first, second = (
        np.asarray(weights) @ (2 + np.sin((y - centre)[:, None] / spread * [0, 1, 3]))
        for y, weights in ((a.y, a.weights), (b.y, b.weights))
    )
    return a.rows == b.rows and _agree(first, second)


#: What two likelihoods must share, the most basic first, and the note if they don't.
_RULES: dict[str, Callable[[_Basis, _Basis], bool]] = {
    "Likelihoods of different dependent variables can't be compared.": _same_outcome,
    "The fits are of different rows or weights, so their likelihoods, AICs and BICs "
    "can't be compared.": _same_rows,
    "The likelihood of a count is a probability, and can't be compared with a "
    "density.": lambda a, b: a.is_discrete == b.is_discrete,
    "With fixed effects the likelihood is of deviations from the entities' means, and "
    "can't be compared with the others.": lambda a, b: a.within == b.within,
    "A likelihood includes any first stages, so it can't be compared between fits with "
    "different endogenous inputs.": lambda a, b: a.endogenous == b.endogenous,
    "A restricted (REML) likelihood, AIC or BIC can't be compared with a full "
    "one.": lambda a, b: bool(a.restricted) == bool(b.restricted),
    "Restricted (REML) likelihoods, AICs and BICs can't be compared between fits with "
    "different terms; fit with reml=False for that.": lambda a, b: _agree(
        a.restricted[:2], b.restricted[:2]
    ),
    "MixedLM's restricted likelihood depends on the coding and units of its terms, and "
    "can't be compared with the others.": lambda a, b: _agree(
        a.restricted, b.restricted
    ),
}


def comparison_notes(fits: Mapping[str, Fitted]) -> Iterator[str]:
    """Yield why some likelihoods don't compare, and then which of them do."""
    bases = {label: _of_any(fit) for label, fit in fits.items()}
    groups: list[list[str]] = []
    reasons: set[str] = set()
    for label, basis in bases.items():
        faults = [
            next(
                (n for n, holds in _RULES.items() if not holds(bases[g[0]], basis)), ""
            )
            for g in groups
        ]
        if "" in faults:
            groups[faults.index("")].append(label)
        else:
            groups.append([label])
            reasons.update(faults)
    yield from (note for note in _RULES if note in reasons)
    if reasons and (alike := [", ".join(g) for g in groups if len(g) > 1]):
        yield f"Those that do compare: {'; '.join(alike)}."
