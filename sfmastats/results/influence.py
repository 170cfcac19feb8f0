"""Which rows, or groups of them, a fit rests on."""

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import stats

from sfmastats.exceptions import InferenceWarning, InputError, check_choice, warn
from sfmastats.formula.data.columns import name_rows
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.influence.leave_out import LeftOut, leave_out
from sfmastats.options import check_alpha, check_count
from sfmastats.results.fit_state import FitState
from sfmastats.tables.summary import Report, Summary, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN = 10


class Influence(Tabular):
    """What leaving out each row, or each group, does to a fit; from ``get_influence``.

    It prints as a table of the ten with the largest Cook's distance.

    Attributes
    ----------
    params : DataFrame
        The estimates without each; NaN where there are none.
    refitted : Series
        Whether each was refitted. The others' values are from one Newton step.
    failures : dict
        By label, why there are no estimates without it.
    """

    def __init__(
        self, fit: FitState, found: LeftOut, index: pd.Index, by_row: bool
    ) -> None:
        self._fit, self._found, self._by_row = fit, found, by_row
        self._reported = fit.model.specification.reported
        self.params = pd.DataFrame(
            found.params[:, self._reported], index, fit.params.index
        )
        self.refitted = pd.Series(found.refitted, index, name="refitted")
        self._refits = int((found.refitted & found.counted).sum())
        self.failures = {index[code]: why for code, why in found.failures.items()}

    def summary_frame(self) -> pd.DataFrame:
        """Return the measures of influence. A change is the fit without, less the fit.

        Returns
        -------
        DataFrame
            ``cooks_d`` is a squared distance in standard errors, not divided by the
            number of parameters. In a meta-analysis it is that of the coefficients, as
            in metafor. A frontier has that as ``curve_d``, and its ``cooks_d`` is of
            all parameters: twice the log-likelihood that all rows lose at the estimates
            without the group, or ``curve_d`` if a fit has no noise.
            ``student_resid`` is how far the row, or the group's mean, lies above what
            the fit without it expects, in standard deviations. ``eta_change``,
            ``gamma_change`` and so on are of each variance, or with a formula of its
            mean. ``mean_shift`` and ``largest_shift`` are how far the curve moves at
            the fitted rows, in the units of the left side.
        """
        frame = pd.DataFrame(self._found.columns, self.params.index, copy=True)
        is_exact = self.refitted.all()
        return frame if is_exact else frame.assign(refitted=self._found.refitted)

    def _coefficient(self, name: str | None) -> str:
        design = self._fit.inputs.designs[PREDICTORS]
        names = [each for each in self.params if each in design.names]
        if name is None and len(names) > 1:
            raise InputError(f"There are several coefficients, so name one of {names}.")
        check_choice("name", name := name or names[0], names)
        return name

    def leave_one_out(
        self, name: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Tabulate a meta-analysis's coefficient without each study, as ``leave1out``.

        Parameters
        ----------
        name : str, optional
            The coefficient, if there are several.
        alpha : float
            One less the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``pvalue``, ``lower``, ``upper``, the other
            parameters, such as ``gamma``, and ``Q`` and ``I2``. Errors follow the
            fit's `cov_type`; after a bootstrap, they are the sandwich.
        """
        if np.isnan(self._found.bse).all():
            raise InputError(
                "leave_one_out has errors for a meta-analysis without shapes or "
                "inequalities. For this fit, see params and summary_frame()."
            )
        name, (df, q, i2) = self._coefficient(name), self._found.facts.T
        estimate = self.params[name].to_numpy()
        error = self._found.bse[:, self._reported[self.params.columns.get_loc(name)]]
        half = stats.t.isf(check_alpha(alpha) / 2, df) * error
        ratio = np.abs(estimate) / np.where(error > 0, error, np.nan)
        design = self._fit.inputs.designs[PREDICTORS]
        others = self.params.loc[:, ~self.params.columns.isin(design.names)]
        columns = {"estimate": estimate, "std_err": error}
        columns.update(pvalue=2 * stats.t.sf(ratio, df))
        columns.update(lower=estimate - half, upper=estimate + half)
        columns.update({key: values.to_numpy() for key, values in others.items()})
        return pd.DataFrame({**columns, "Q": q, "I2": i2}, self.params.index)

    def _notes(self) -> Iterator[str]:
        yield "A change or a shift is the fit without it, less the fit."
        if not self.refitted.all():
            yield (
                f"The {self._refits:,} that seemed largest were refitted. The "
                'others are approximate, from one Newton step, unless refits="all".'
            )
        if self.failures:
            yield self._failure_note()

    def _failure_note(self) -> str:
        failed = np.isin(np.arange(len(self.params)), list(self._found.failures))
        causes = Counter(self._found.failures.values()).items()
        return (
            f"There are no estimates without {name_rows(self.params.index, failed)} of "
            f"the influence table: {'; '.join(f'{why} ({n})' for why, n in causes)}. "
            "Those may be the most influential of all."
        )

    def summary(self) -> Summary:
        """Return the ten with the largest Cook's distance, as text, HTML or LaTeX."""
        frame = self.summary_frame().drop(columns="refitted", errors="ignore")
        frame = frame[self._found.counted]
        largest = frame.sort_values("cooks_d", ascending=False, kind="stable")
        facts = [
            (
                f"{'Rows' if self._by_row else 'Groups'} left out in turn",
                str(len(frame)),
            ),
            ("Refitted", str(self._refits)),
        ]
        table = largest.head(_SHOWN)
        return Report("Influence", facts, [table], list(self._notes())).summary()

    def _labels(self, label: Any) -> pd.Series:
        from sfmastats.plots.names import row_labels

        if label is None:
            return pd.Series(self.params.index.to_flat_index().array)
        if not self._by_row:
            raise InputError("label names rows. These groups have their own names.")
        return row_labels(self._fit.inputs, label)

    def plot(
        self, ax: "Axes | None" = None, *, label: Any = None, highlight: Any = None
    ) -> "Figure":
        """Draw each Cook's distance, and name the largest.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        label : str, list of str or array_like, optional
            The names of the rows, or their columns; by default the index.
        highlight : int or list, optional
            How many to name, five by default; or their labels.

        Returns
        -------
        Figure
        """
        from sfmastats.plots.influence import draw_influence

        units = "Row" if self._by_row else str(self.params.index.name or "Group")
        found, labels = self._found, self._labels(label)
        distances = found.columns["cooks_d"]
        return draw_influence(distances, found.refitted, labels, units, highlight, ax)


class InfluenceMethods(FitState):
    """Leaving rows out."""

    def get_influence(
        self,
        groups: Any = None,
        *,
        refits: int | Literal["all"] | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Influence:
        """Leave out each row, or each group, and measure what that changes.

        Each refit starts from this fit, and repeats any trimming and its correction.
        The knots and the weights of penalties are held. A row goes with all its weight.

        Parameters
        ----------
        groups : str or array_like, optional
            A label for each row, or their column, such as a panel's entity or year.
        refits : int or "all", optional
            How many to refit: those whose influence seems largest from one Newton step,
            which stands in for the others. By default all are refitted, up to 1,000 of
            them and 5 million rows over all refits, and otherwise 10 to 100.
        n_jobs : int or None
            As in joblib.
        progress : bool, optional
            Whether to show a progress bar; by default, unless the work is slight.

        Returns
        -------
        Influence
            With ``params``, ``summary_frame()`` and ``plot()``, and for a
            meta-analysis ``leave_one_out()``.
        """
        inputs = self.inputs.with_rows()
        if self._estimates.status != "converged" or self._covariance.failure:
            raise InputError(
                "Influence is measured from a maximum, in its standard errors, and "
                "this fit lacks one or the other. See the notes of summary()."
            )
        if self._estimates.is_held:
            raise InputError(
                "This fit holds another fit's trimming, which a refit can't repeat. "
                "Ask that fit, or fit this model again."
            )
        codes, index = None, inputs.index
        if groups is not None:
            labels = inputs.labels_for("groups", groups)
            codes, found = pd.factorize(labels)
            name = groups if isinstance(groups, str) else getattr(groups, "name", None)
            index = pd.Index(found, name=name)
            if (codes < 0).any():
                rows = name_rows(inputs.index, codes < 0)
                raise InputError(f"groups is missing in {rows}. Give those a label.")
            if len(np.unique(codes[inputs.weights > 0])) < 2:
                raise InputError("groups has one value, so nothing would be left.")
        if isinstance(refits, str):
            check_choice("refits", refits, ["all"])
            refits = len(index)
        count = None if refits is None else check_count("refits", refits, 0)
        fit = self._scores, self._covariance, self._clusters
        left_out = leave_out(*fit, codes, count, n_jobs, progress)
        influence = Influence(self, left_out, index, groups is None)
        if influence.failures:
            warn(influence._failure_note(), InferenceWarning)
        return influence
