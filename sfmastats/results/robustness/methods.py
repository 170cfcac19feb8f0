"""A fit's way to its robustness table."""

from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from sfmastats.estimation.estimate import row_weights
from sfmastats.exceptions import InferenceWarning, InputError, warn
from sfmastats.formula.data.source import caller_names
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.inference.averaging.facts import summarising_rows
from sfmastats.options import check_flag
from sfmastats.results.output_methods import OutputMethods
from sfmastats.results.robustness.results import RobustnessResults
from sfmastats.results.robustness.search import Search
from sfmastats.results.robustness.weighing import Weighing
from sfmastats.tables.robustness import Evidence, better_failures


def _check_candidates(candidates: Any) -> None:
    is_sound = isinstance(candidates, Mapping) and all(
        isinstance(changes, Mapping) and all(isinstance(name, str) for name in changes)
        for changes in candidates.values()
    )
    if not (is_sound and candidates):
        raise InputError(
            "candidates must be a dict of labels to arguments of update, such as "
            '{"long tail": {"inefficiency": "exponential"}}.'
        )


class RobustnessMethods(OutputMethods):
    """The fit under other models."""

    def robustness(
        self,
        candidates: Mapping[str, Mapping[str, Any]] | None = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> RobustnessResults:
        """Refit under other laws, spreads and noises, and average by the evidence.

        A fit's own band takes its law as given, and a wrong law moves the frontier in
        ways that no test may see. The averaged band allows for that. Every candidate
        has this fit's rows, trimming, penalties and `cov_type`.

        Parameters
        ----------
        candidates : dict, optional
            Arguments of ``model.update``, by label. This fit is added if it is not
            among them. By default they are laws from a long tail to a hump, spreads
            that change with the inputs, and wider or heavier noise, as far as the model
            takes them. Each of those keeps all that this model allows for.
        n_jobs : int or None
            As in joblib; -1 uses every core, or every worker of a Dask cluster. The
            numbers do not depend on it.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        RobustnessResults

        Examples
        --------
        >>> from sfmastats import SFMA, datasets
        >>> data = datasets.rice.load_pandas().data
        >>> res = SFMA.from_formula("np.log(prod) ~ np.log(area)", data).fit()
        >>> averaged = res.robustness(progress=False)
        >>> round(float(averaged.weights.sum()), 6)
        1.0
        >>> band = averaged.get_prediction({"area": [1, 2]}).summary_frame()
        """
        caller, inputs = ChainMap(caller_names(0)), self.inputs.with_rows()
        search = Search(self, n_jobs, check_flag("progress", progress))
        if candidates is None:
            search.defaults()
        else:
            _check_candidates(candidates)
            search.given(candidates, caller)
        weighing = Weighing(search)
        table, results = weighing.table(), weighing.results
        kept = row_weights(self.model.specification, self._estimates)
        summaries = summarising_rows(inputs, kept)
        rows = {
            label: np.array([*summaries.values()]) @ fit.inputs.matrices[PREDICTORS]
            for label, fit in results.items()
        }
        if doubt := better_failures(table, weighing.divisor):
            warn(doubt, InferenceWarning)
        evidence = Evidence(weighing.effect, weighing.divisor, tuple(summaries), rows)
        changes = {
            label: dict(entry.changes) for label, entry in search.entries.items()
        }
        return RobustnessResults(table, results, changes, search.own, evidence)
