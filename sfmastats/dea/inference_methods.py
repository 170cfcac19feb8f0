"""The methods of DEA's results that resample."""

from typing import Any

from sfmastats.dea.bootstrap import DEABootstrapResults, choose_scheme, run_bootstrap
from sfmastats.dea.scoring import DEASolution
from sfmastats.dea.second_stage import Determinants, fit_second_stage
from sfmastats.dea.second_stage_results import SecondStageResults
from sfmastats.exceptions import InputError
from sfmastats.formula.data.source import caller_names
from sfmastats.options import check_count, is_number
from sfmastats.results.nonparametric import NonparametricResults


class InferenceMethods(NonparametricResults):
    """Limits for the scores, and for what determines them."""

    _solution: DEASolution

    def bootstrap(
        self,
        reps: int = 2000,
        method: str = "subsampling",
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        *,
        subsample: int | None = None,
    ) -> DEABootstrapResults:
        """Correct the scores for their bias, and give them limits.

        Rows are taken for independent, also in a model with `entity`.

        Parameters
        ----------
        reps : int
            The number of replicates.
        method : {"subsampling", "smoothed"}
            Subsampling (Kneip, Simar and Wilson, 2008) holds for any returns to scale,
            and lets inefficiency vary with size and mix. The smoothed bootstrap (Simar
            and Wilson, 1998) covers less often, and is there to match published work.
        seed : int
            Fixes the draws, whatever `n_jobs` is.
        n_jobs : int, optional
            As in joblib; by default it follows ``joblib.parallel_config``.
        progress : bool
            Whether to show a progress bar.
        subsample : int, optional
            The rows in each subsample; by default the square root of their number.

        Returns
        -------
        DEABootstrapResults
        """
        self.inputs.with_rows()
        reps, seed = check_count("reps", reps, 2), check_count("seed", seed, 0)
        scheme = choose_scheme(self._solution, method, subsample)
        return run_bootstrap(
            self.model, self._solution, scheme, reps, seed, n_jobs, progress
        )

    def second_stage(
        self,
        formula: str,
        algorithm: int = 2,
        reps: int = 2000,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        *,
        bias_reps: int | None = None,
        data: Any = None,
        eval_env: Any = 0,
    ) -> SecondStageResults:
        """Regress 1 / score on its determinants, as Simar and Wilson (2007) do.

        The errors are normal, and truncated so that no score is above 1. A positive
        coefficient means less efficient.

        Parameters
        ----------
        formula : str
            A right-hand side, such as ``"age + C(region)"``. A row that lacks a value
            stays in the frontier, and is left out of the regression.
        algorithm : {1, 2}
            The first takes the scores as they are, without the rows on the frontier.
            The second corrects them for their bias, and so keeps all rows.
        reps : int
            The number of replicates of the regression.
        seed, n_jobs, progress
            As in `bootstrap`.
        bias_reps : int, optional
            The replicates of DEA with which algorithm 2 corrects; by default 500.
        data : DataFrame or dict, optional
            Where the determinants are, if not in the model's data.
        eval_env : int or dict
            How many frames above the caller its names are found, or the names.

        Returns
        -------
        SecondStageResults
        """
        inputs, fit, caller = (
            self.inputs.with_rows(),
            self._solution,
            caller_names(eval_env),
        )
        if not (is_number(algorithm) and algorithm in (1, 2)):
            raise InputError(f"algorithm must be 1 or 2, not {algorithm!r}.")
        if algorithm == 1 and bias_reps is not None:
            raise InputError("bias_reps has no effect with algorithm=1. Drop it.")
        if algorithm == 2 and fit.rts == "fdh":
            raise InputError(
                "Algorithm 2 draws rows from a smooth frontier, which the free "
                "disposal hull lacks. Use algorithm=1, or a convex technology."
            )
        counts = (
            int(algorithm),
            check_count("reps", reps, 2),
            check_count("bias_reps", 500 if bias_reps is None else bias_reps, 1),
            check_count("seed", seed, 0),
        )
        determinants = Determinants.read(formula, inputs, data, caller)
        return fit_second_stage(fit, inputs, determinants, *counts, n_jobs, progress)
