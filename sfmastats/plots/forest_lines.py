"""What a forest plot shows, line by line, before anything is drawn."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_frame
from sfmastats.formula.inputs import PREDICTORS, Inputs
from sfmastats.inference.covariance import Covariance
from sfmastats.inference.fit_facts import Digest
from sfmastats.inference.meta.studies import Studies
from sfmastats.inference.prediction import Prediction
from sfmastats.inference.uncertainty.band import normal_quantile
from sfmastats.likelihood.law import GAMMA, GAMMA_ENTITY
from sfmastats.plots import names, style
from sfmastats.plots.frontier_slice import Drawable
from sfmastats.typing import Array

_MOST_SUBGROUPS, _MOST_NEW, _LONGEST_NAME = 12, 30, 45
_FITTED = ["mean", "mean_ci_lower", "mean_ci_upper"]


class Pooling(Drawable, Protocol):
    """A fitted meta-analysis."""

    params: pd.Series
    converged: bool

    @property
    def _digest(self) -> Digest: ...

    @property
    def _covariance(self) -> Covariance: ...

    def get_prediction(self, exog: Any = None) -> Prediction:
        """Return the mean effect at some rows, with its band."""


@dataclass(frozen=True)
class Line:
    """One line of the plot.

    Attributes
    ----------
    kind : str
        What it shows. A heading without text is a gap.
    text : str
        Its name, escaped for matplotlib.
    limits : tuple of float
        The estimate, and the ends of its interval.
    share : float
        Its weight.
    fitted : tuple of float
        The same as `limits` for a study's fitted value, if that is to be shown.
    entity : int
        The code of a study's entity, in a panel.
    """

    kind: Literal["heading", "study", "trimmed", "pooled", "prediction"]
    text: str = ""
    limits: tuple[float, ...] = (np.nan,) * 3
    share: float = np.nan
    fitted: tuple[float, ...] = ()
    entity: int = -1


def _order(inputs: Inputs, studies: Studies, sort: Any) -> Array:
    """Return the rows to draw, in order; an entity stands where its first row would."""
    key: Any = np.arange(len(studies.y))
    own = {"effect": studies.y, "weight": -studies.shares}
    if isinstance(sort, str) and sort in own:
        key = own[sort]
    elif sort is not None:
        key = inputs.labels_for("sort", sort).array
    rows = pd.Series(key).sort_values(kind="stable").index.to_numpy()
    if studies.entities is not None:
        rows = rows[np.argsort(pd.factorize(studies.entities[rows])[0], kind="stable")]
    return rows[studies.counted[rows]]


def _subgroups(inputs: Inputs, rows: Array) -> dict[str, Array] | None:
    """Split the rows by the moderators; None if those are not a few categories."""
    factors = inputs.designs[PREDICTORS].factors
    if not np.ptp(inputs.matrices[PREDICTORS][rows], axis=0).any():
        return {"": rows}
    if any(factor.levels is None for factor in factors):
        return None
    values = inputs.designs[PREDICTORS].values(inputs.columns, inputs.index)
    cells, cell_of = np.unique(np.array(values).T[rows], axis=0, return_inverse=True)
    if len(cells) > _MOST_SUBGROUPS:
        return None
    groups = {}
    for number, codes in enumerate(cells):
        parts = []
        for factor, code in zip(factors, codes, strict=True):
            variables = factor.expression.variables
            is_coded = factor.name.startswith("C(") and len(variables) == 1
            name = variables[0] if is_coded else factor.name
            parts.append(f"{name}: {(factor.levels or ())[code]}")
        groups[", ".join(parts)] = rows[cell_of.ravel() == number]
    return groups


def _diamond(text: str, predicted: pd.DataFrame, share: float) -> Iterator[Line]:
    """Yield the mean that some rows share, and any prediction interval they share."""
    first = predicted.iloc[0]
    yield Line("pooled", style.literal(text), tuple(first[_FITTED]), share)
    if "pi_lower" in predicted and not np.ptp(predicted["pi_lower"]) > 1e-12:
        limits = (np.nan, first["pi_lower"], first["pi_upper"])
        if not np.allclose(limits[1:], first[_FITTED[1:]], 1e-9, 0):
            yield Line("prediction", "Prediction interval", limits)


def _at_new(fit: Pooling, new: Any, alpha: float) -> Iterator[Line]:
    frame = as_frame(new)
    if not 0 < len(frame) <= _MOST_NEW:
        raise InputError(
            f"new needs 1 to {_MOST_NEW} rows, each of which is a diamond."
        )
    predicted = fit.get_prediction(frame).summary_frame(alpha)
    if predicted["mean"].isna().any():
        raise InputError("new has a missing value, so that row has no diamond.")
    used = frame[fit.inputs.designs[PREDICTORS].variables()]
    for i in range(len(frame)):
        values = (f"{name} = {style.value(used[name].iloc[i])}" for name in used)
        yield from _diamond(f"At {', '.join(values)}", predicted.iloc[[i]], np.nan)


def _remark(fit: Pooling, has_moderators: bool) -> str:
    """Return the line of statistics that journals expect under the plot."""
    digest, facts = fit._digest, []
    has_levels = GAMMA_ENTITY in fit.params
    if has_levels:
        facts.append(f"τ² = {fit.params[GAMMA_ENTITY]:.3g} between entities")
    if GAMMA in fit.params or GAMMA in fit.inputs.designs:
        mean = "mean " * (GAMMA in fit.inputs.designs)
        facts.append(f"{mean}τ² = {digest.gamma:.3g}" + " within" * has_levels)
    if digest.heterogeneity:
        q, df, pvalue, i2 = digest.heterogeneity
        p = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
        facts += [f"I² = {i2:.1f}%", f"Q({df:g}) = {q:.1f}, {p}"]
    start = "Residual heterogeneity" if has_moderators else "Heterogeneity"
    lines = [f"{start}: {'; '.join(facts)}"] * bool(facts)
    lines += ["The fit did not converge."] * (not fit.converged)
    return "\n".join(lines)


@dataclass(frozen=True)
class Forest:
    """The lines of a forest plot from the top, their level, and the text under them."""

    lines: list[Line]
    alpha: float
    remark: str

    @classmethod
    def of(
        cls,
        fit: Pooling,
        studies: Studies,
        alpha: float,
        label: Any,
        sort: Any,
        new: Any,
    ) -> "Forest":
        """Lay out a fit; see ``plot_forest`` of the results."""
        inputs, prediction = fit.inputs, fit.get_prediction()
        rows, texts = _order(inputs, studies, sort), names.row_labels(inputs, label)
        groups, predicted = _subgroups(inputs, rows), prediction.summary_frame(alpha)
        fitted = predicted[_FITTED].to_numpy()
        reach = normal_quantile(alpha) * np.outer(studies.se, [0, -1, 1])

        def study(row: int) -> Line:
            return Line(
                "trimmed" if studies.trimmed[row] else "study",
                names.shortened(texts.iloc[row], _LONGEST_NAME),
                tuple(studies.y[row] + reach[row]),
                studies.shares[row],
                tuple(fitted[row]) if groups is None else (),
                -1 if studies.entities is None else studies.entities[row],
            )

        is_random = {GAMMA, GAMMA_ENTITY} & {*fit.params.index, *inputs.designs}
        model = "Random-effects model" if is_random else "Equal-effects model"
        lines = []
        for heading, members in (groups or {"": rows}).items():
            lines += [Line("heading", style.literal(heading))] * bool(heading)
            lines += [*map(study, members), *[Line("heading")] * (not heading)]
            if groups:
                share, text = (
                    studies.shares[members].sum(),
                    "Subgroup" if heading else model,
                )
                lines += _diamond(text, predicted.iloc[members], share)
                lines += [Line("heading")] * bool(heading)
        if new is not None:
            lines += _at_new(fit, new, alpha)
        elif groups is None:
            mean = prediction.averaged(studies.shares).summary_frame(alpha)
            lines += _diamond("At the moderators' mean", mean, 1.0)
        while lines[-1].kind == "heading":
            lines.pop()
        return cls(lines, alpha, _remark(fit, groups is None or len(groups) > 1))
