"""Several fits side by side: their frontiers, and their efficiencies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.weightstats import DescrStatsW

from sfmastats.estimation.outcome_scale import SCALES, HasInputs, scale_of
from sfmastats.exceptions import DataWarning, InputError, about, check_choice, warn
from sfmastats.formula.data import weighted
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.data.rows import Rows
from sfmastats.formula.inputs import OUTCOME
from sfmastats.inference.efficiency import choose_efficiency
from sfmastats.options import check_flag
from sfmastats.results.base import FrontierResults
from sfmastats.results.named_fits import Fits, by_name, check_fit, name_fits
from sfmastats.tables.footer import not_converged
from sfmastats.tables.summary import Report, Summary, Tabular
from sfmastats.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_QUANTILES = {"min": 0, "25%": 0.25, "50%": 0.5, "75%": 0.75, "max": 1}


class Scored(Protocol):
    """A fit with efficiencies."""

    @property
    def model(self) -> HasInputs:
        """What was fitted."""

    def efficiency(self, *, scale: str | None = ...) -> pd.Series:
        """Return each row's score."""


def plot_frontiers(
    fits: Mapping[Any, FrontierResults] | Sequence[FrontierResults],
    x: str | None = None,
    ax: "Axes | None" = None,
    *,
    logx: bool | None = None,
    logy: bool | None = None,
    trimmed: Any = None,
    label: Any = None,
    highlight: Any = None,
) -> "Figure":
    """Draw the frontiers of several fits of one outcome over their data.

    The outcome is shown in its own units, whichever fits took its log. Other inputs
    are held at the same medians or commonest groups in every fit, and the points are
    moved to match by the first fit, or by the one whose trimmed rows are marked.
    Beside a cost frontier, the DEA of ``output ~ cost`` is drawn as the least cost.

    Parameters
    ----------
    fits : dict or list
        Results by name. Those in a list are named after their models.
    x : str, optional
        The variable on the horizontal axis; by default the first that all fits use.
    ax : Axes, optional
        Where to draw.
    logx, logy : bool, optional
        Whether that axis is logarithmic. If neither is given, the axes are those
        that ``plot_frontier`` chooses for the first fit, or for the marked one.
    trimmed : name or False, optional
        The fit whose trimmed rows are marked; by default the only one that trims.
    label, highlight : optional
        Names on the points, as in ``plot_frontier`` of the first or the marked fit.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the fits are of different outcomes, or one lacks the variable.
    """
    from sfmastats.plots.several_frontiers import draw_frontiers

    given = {"x": logx, "y": logy}
    logs = {k: check_flag(f"log{k}", v) for k, v in given.items() if v is not None}
    return draw_frontiers(name_fits(fits), x, ax, logs, trimmed, label, highlight)


@dataclass(frozen=True, repr=False)
class EfficiencyComparison(Tabular):
    """The efficiencies of several fits.

    Attributes
    ----------
    efficiencies : DataFrame
        A column for each fit, on the data's index; NaN where a fit lacks the row.
    table : DataFrame
        A line for each fit: its scale, and the count and spread of its scores. A
        weight counts as that many rows.
    correlations : DataFrame
        Spearman's rank correlation of each pair, on the rows that both have; NaN for
        a fit whose scores are all equal.
    counted : ndarray or None
        Which of `efficiencies` the two tables describe: all but those of weight zero.
    notes : tuple of str
        What a reader must know, such as that a fit did not converge.
    """

    efficiencies: pd.DataFrame
    table: pd.DataFrame
    correlations: pd.DataFrame
    counted: Array | None = None
    notes: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """Return both tables, as text, HTML or LaTeX."""
        used = self.efficiencies.notna() if self.counted is None else self.counted
        rows, shared = used.any(axis=1).sum(), used.all(axis=1).sum()
        facts = [("Rows", str(rows)), ("In every fit", str(shared))]
        frames = [self.table, self.correlations.rename_axis("Spearman")]
        return Report("Efficiency Comparison", facts, frames, self.notes).summary()


def compare_efficiencies(
    fits: Mapping[Any, FrontierResults | pd.Series]
    | Sequence[FrontierResults | pd.Series],
    scale: str | Mapping[Any, str] | None = None,
) -> EfficiencyComparison:
    """Line up the efficiencies of several fits, with their rank correlations.

    Parameters
    ----------
    fits : dict or list
        Results by name. Those in a list are named after their models. A Series of
        scores, such as DEA's ``super_efficiency()``, may stand in place of a fit.
    scale : {"log", "level", "logit"} or dict, optional
        The scale of every fit's ``efficiency``, or of some by name. By default it is
        each model's `outcome_scale`; if that is unknown, "level", with a warning.
        DEA's score is always its own ratio.

    Returns
    -------
    EfficiencyComparison

    Raises
    ------
    InputError
        If the fits' rows can't be matched.

    Notes
    -----
    Fits to one frame are matched by position in it, so its labels may repeat. Fits to
    different frames are matched by label, and a fit to arrays by position.
    """
    named = by_name(fits)
    fitted = {
        name: check_fit(name, fit)
        for name, fit in named.items()
        if not isinstance(fit, pd.Series)
    }
    chosen = dict(scale) if isinstance(scale, Mapping) else dict.fromkeys(named, scale)
    for name in chosen:
        check_choice("A name in scale", str(name), map(str, named))
    rows = {
        n: f.inputs.rows if n in fitted else Rows(f.index) for n, f in named.items()
    }
    index, places = _match_rows(rows)
    _warn_if_mismatched(fitted, places, len(index))
    scales, values = [], np.full((len(index), len(named)), np.nan)
    weights = np.zeros(values.shape)
    for column, (name, fit) in enumerate(named.items()):
        with about(name):
            label, values[places[name], column] = _efficiency(fit, chosen.get(name))
        scales.append(label)
        weights[places[name], column] = fit.inputs.weights if name in fitted else 1.0
    weights[~np.isfinite(values)] = 0
    names = pd.Index(list(named), tupleize_cols=False)
    table = pd.DataFrame(list(map(_described, values.T, weights.T)), names)
    if not (table["count"] % 1).any():
        table = table.astype({"count": int})
    table.insert(0, "scale", scales)
    return EfficiencyComparison(
        pd.DataFrame(values, index, names),
        table,
        pd.DataFrame(_rank_correlations(values, weights), names, names),
        weights > 0,
        tuple(_cautions(fitted)),
    )


def _described(values: Array, weights: Array) -> dict[str, float]:
    """Return what pandas' ``describe`` gives for the repeated rows."""
    values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return {"count": 0} | dict.fromkeys(["mean", "std", *_QUANTILES], np.nan)
    moments = DescrStatsW(values, weights, ddof=1)
    quantiles = weighted.quantile(values, weights, list(_QUANTILES.values()))
    return {
        "count": weights.sum(),
        "mean": moments.mean,
        "std": moments.std if weights.sum() > 1 else np.nan,
        **dict(zip(_QUANTILES, quantiles, strict=True)),
    }


def _rank_correlations(values: Array, weights: Array) -> Array:
    """Return Spearman's correlations. A pair has the weights of whichever has any."""
    is_weighted = [not np.isin(column, (0, 1)).all() for column in weights.T]
    found = np.full((values.shape[1],) * 2, np.nan)
    for pair in map(list, combinations_with_replacement(range(len(found)), 2)):
        both = weights[:, pair].min(axis=1) > 0
        counts = weights[both][:, [i for i in pair if is_weighted[i]] or pair].mean(1)
        ranks = []
        for column in values[both][:, pair].T:
            place = np.unique(column, return_inverse=True)[1]
            ties = np.bincount(place, counts)
            ranks.append((ties.cumsum() - ties / 2)[place])
        if both.any() and np.ptp(ranks, axis=1).all():
            correlation = DescrStatsW(np.transpose(ranks), counts).corrcoef[0, 1]
            found[pair, pair[::-1]] = 1.0 if pair[0] == pair[1] else correlation
    return found


def _cautions(fits: Fits) -> Iterator[str]:
    for name, fit in fits.items():
        if not getattr(fit, "converged", True):
            yield not_converged(name)
    if names := [str(n) for n, f in fits.items() if np.any(getattr(f, "trimmed", 0))]:
        yield (
            f"The scores of {', '.join(names)} include the trimmed rows, unlike the "
            "mean in a fit's own summary."
        )
    if names := [str(n) for n, f in fits.items() if (f.inputs.weights != 1).any()]:
        yield f"In {', '.join(names)}, a weight counts as that many rows."


def _efficiency(fit: Scored | pd.Series, given: str | None) -> tuple[str, ArrayLike]:
    """Return the scale of a fit's efficiencies, and those."""
    check_choice("scale", given, (*SCALES, None))
    if isinstance(fit, pd.Series):
        return "as given", as_numbers("The Series of scores", fit)
    if hasattr(fit.model, "rts"):  # DEA, whose solver need not be imported to tell
        return "level", fit.efficiency()
    scale = scale_of(fit.model)
    if given is None and scale.kind is None:
        given = choose_efficiency(scale, None, False, default="level").kind
    label = given or ("log" if scale.doubt else str(scale.kind))
    return label, fit.efficiency(scale=given)


def _match_rows(rows: dict[Any, Rows]) -> tuple[pd.Index, dict[Any, Array]]:
    """Return the labels of all rows, and where each fit's rows stand among them."""
    if labelled := next((r for r in rows.values() if r.labelled), None):
        rows = {name: r.labelled_like(repr(name), labelled) for name, r in rows.items()}
    first = next(iter(rows.values()))
    if all(r.given.equals(first.given) for r in rows.values()):
        kept = {name: r.of(np.arange(len(r.given))) for name, r in rows.items()}
        used = np.unique(np.concatenate(list(kept.values())))
        return first.given[used], {n: np.searchsorted(used, k) for n, k in kept.items()}
    indexes = {name: r.index for name, r in rows.items()}
    index = first.index
    if all(other.equals(index) for other in indexes.values()):
        return index, dict.fromkeys(rows, np.arange(len(index)))
    for name, other in indexes.items():
        if not other.is_unique:
            raise InputError(
                f"The fits are to different frames, and labels repeat in that of "
                f"{name!r}, so rows can't be matched. Make the index unique, or fit to "
                "one frame with subset=."
            )
        if other.nlevels != index.nlevels or not other.isin(index).any():
            raise InputError(
                f"{name!r} shares no row label with the fits before it. Give the data "
                "of all fits the same index."
            )
        if not other.isin(index).all():
            index = index.append(other[~other.isin(index)])
    return index, {name: index.get_indexer(other) for name, other in indexes.items()}


def _warn_if_mismatched(fits: Fits, places: dict[Any, Array], count: int) -> None:
    """Catch labels that agree by chance, as they do after ``reset_index``."""
    seen: dict[str, Array] = {}
    for name, fit in fits.items():
        scale = scale_of(fit.model)
        outcome, values = scale.name, scale.to_level(fit.inputs.matrices[OUTCOME][:, 0])
        known = seen.setdefault(outcome, np.full(count, np.nan))
        before = known[places[name]]
        differs = ~np.isnan(before) & ~np.isclose(before, values, 1e-6, 0)
        if differs.any():
            warn(
                f"{outcome} differs between {name!r} and an earlier fit in "
                f"{differs.sum():,} matched rows. Check that a label means the same "
                "row in each fit's data.",
                DataWarning,
            )
        known[places[name]] = values
