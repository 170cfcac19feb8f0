"""The choice of the number of classes."""

import html
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from sfmastats.exceptions import DataWarning, InputError, check_choice, warn
from sfmastats.latent.results import LatentClassResults
from sfmastats.limits import check_limit
from sfmastats.options import check_count
from sfmastats.results.candidates import Candidates, Options, without_resampling

MAX_CLASSES = 20


def check_classes(classes: object) -> int:
    """Return a number of classes."""
    count = check_count("classes", classes, 1)
    check_limit("classes", count, MAX_CLASSES, "Data seldom support more than five.")
    return count


@dataclass(frozen=True, repr=False)
class ClassSelection:
    """The choice of a number of classes.

    Attributes
    ----------
    classes : int
        The best candidate.
    results : LatentClassResults
        Its fit, whose standard errors take that number as given.
    table : DataFrame
        For each candidate that could be fitted: ``llf``, ``aic``, ``bic``, the
        ``smallest_share`` of a class, the ``separation`` of the classes, how many
        starts ``reached`` its peak, and ``converged``.
    criterion : str
        The one that was minimised.
    fits : dict
        The fit behind each row, without any bootstrap.
    failures : dict
        Why each other candidate has no fit.
    """

    classes: int
    results: LatentClassResults
    table: pd.DataFrame
    criterion: str
    fits: dict[int, LatentClassResults]
    failures: dict[int, str]

    @property
    def _verdict(self) -> str:
        best = f"classes={self.classes} has the lowest {self.criterion.upper()}."
        lost = ", ".join(map(str, self.failures))
        return best + f" There is no fit with {lost}: see failures." * bool(lost)

    def __repr__(self) -> str:
        return f"{self._verdict}\n{self.table.round(3).to_string()}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._verdict)}</p>{self.table.round(3).to_html()}"


def select_classes(
    model: Any,
    counts: Iterable[int],
    criterion: str,
    n_jobs: int | None,
    options: Options,
) -> ClassSelection:
    """Fit each number of classes, and take the one with the lowest criterion."""
    check_choice("criterion", criterion, ("aic", "bic"))
    if options.get("start_params") is not None:
        raise InputError("start_params don't carry over between models. Drop them.")
    listed = islice(counts, MAX_CLASSES + 1) if isinstance(counts, Iterable) else ()
    if not (values := sorted(set(map(check_classes, listed)))):
        raise InputError("classes must hold the values to try, such as range(1, 5).")
    quick = without_resampling(options)
    tasks = {count: ({"classes": count}, quick) for count in values}
    tried: Candidates[int, Any] = Candidates.of(model, tasks, n_jobs)
    fits: dict[int, LatentClassResults] = tried.fits
    rows = [
        {
            **{fact: getattr(fit, fact) for fact in ("llf", "aic", "bic")},
            "smallest_share": fit._survey.shares.min(),
            "separation": fit._survey.entropy,
            "reached": fit._survey.reached,
            "converged": fit.converged,
        }
        for fit in fits.values()
    ]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="classes"))
    # A likelihood that levels off at an edge is bounded, so its criterion still holds.
    is_settled = [
        f._estimates.status in ("converged", "drifting") for f in fits.values()
    ]
    best = int(
        table[criterion][is_settled if any(is_settled) else slice(None)].idxmin()
    )
    if len(fits) > 1 and best == values[-1]:
        warn(f"The best number of classes, {best}, is the largest tried.", DataWarning)
    if quick is options:
        results = tried.attempts[best].release()
    else:
        results = model.update(classes=best).fit(**options)
    failures = {count: str(why) for count, why in tried.failures.items()}
    return ClassSelection(best, results, table, criterion, fits, failures)
