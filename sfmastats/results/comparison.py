"""Several fits side by side: their frontiers, and their efficiencies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sfmastats.estimation.outcome_scale import SCALES, scale_of
from sfmastats.exceptions import DataWarning, InputError, about, check_choice, warn
from sfmastats.formula.inputs import OUTCOME
from sfmastats.inference.efficiency import choose_efficiency
from sfmastats.options import check_flag
from sfmastats.results.base import FrontierResults
from sfmastats.results.named_fits import name_fits
from sfmastats.tables.summary import Report, Summary
from sfmastats.typing import Array, Fits

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
class EfficiencyComparison:
    """The efficiencies of several fits.

    Attributes
    ----------
    efficiencies : DataFrame
        A column for each fit, on the data's index; NaN where a fit lacks the row.
    table : DataFrame
        A line for each fit: its scale, and the count and spread of its scores.
    correlations : DataFrame
        Spearman's rank correlation of each pair, on the rows that both have; NaN for
        a fit whose scores are all equal.
    counted : ndarray or None
        Which of `efficiencies` the two tables describe: all but those of weight zero.
    """

    efficiencies: pd.DataFrame
    table: pd.DataFrame
    correlations: pd.DataFrame
    counted: Array | None = None

    def summary(self) -> Summary:
        """Return both tables, as text, HTML or LaTeX."""
        used = self.efficiencies.notna() if self.counted is None else self.counted
        rows, shared = used.any(axis=1).sum(), used.all(axis=1).sum()
        facts = [("Rows", str(rows)), ("In every fit", str(shared))]
        frames = [self.table, self.correlations.rename_axis("Spearman")]
        return Report("Efficiency Comparison", facts, frames, []).summary()

    def to_frame(self) -> pd.DataFrame:
        """Return both tables as one DataFrame, ready for ``to_excel``."""
        return self.summary().to_frame()

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def compare_efficiencies(
    fits: Mapping[Any, FrontierResults] | Sequence[FrontierResults],
    scale: str | Mapping[Any, str] | None = None,
) -> EfficiencyComparison:
    """Line up the efficiencies of several fits, with their rank correlations.

    Parameters
    ----------
    fits : dict or list
        Results by name. Those in a list are named after their models.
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
    named = name_fits(fits)
    chosen = dict(scale) if isinstance(scale, Mapping) else dict.fromkeys(named, scale)
    for name in chosen:
        check_choice("A name in scale", str(name), map(str, named))
    index, places = _match_rows(named)
    _warn_if_mismatched(named, places, len(index))
    scales, values = [], np.full((len(index), len(named)), np.nan)
    counted = np.zeros(values.shape, dtype=bool)
    for column, (name, fit) in enumerate(named.items()):
        with about(name):
            label, values[places[name], column] = _efficiency(fit, chosen.get(name))
        scales.append(label)
        counted[places[name], column] = fit.inputs.numbers.get("weights", 1.0) > 0
    scores = pd.DataFrame(values, index, pd.Index(list(named), tupleize_cols=False))
    described = scores.where(counted)
    table = described.describe().T.astype({"count": int})
    table.insert(0, "scale", scales)
    return EfficiencyComparison(
        scores, table, described.corr(method="spearman"), counted
    )


def _efficiency(fit: Any, given: str | None) -> tuple[str, pd.Series]:
    """Return the scale of a fit's efficiencies, and those."""
    check_choice("scale", given, (*SCALES, None))
    if hasattr(fit.model, "rts"):  # DEA, whose solver need not be imported to tell
        return "level", fit.efficiency()
    scale = scale_of(fit.model)
    if given is None and scale.kind is None:
        given = choose_efficiency(scale, None, False, default="level").kind
    label = given or ("log" if scale.doubt else str(scale.kind))
    return label, fit.efficiency(scale=given)


def _match_rows(fits: Fits) -> tuple[pd.Index, dict[Any, Array]]:
    """Return the labels of all rows, and where each fit's rows stand among them."""
    rows = {name: fit.inputs.rows for name, fit in fits.items()}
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
        return index, dict.fromkeys(fits, np.arange(len(index)))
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
