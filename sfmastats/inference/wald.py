"""Standard errors, intervals and Wald tests of the parameters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from sfmastats.estimation.covariance_options import KNAPP_HARTUNG
from sfmastats.estimation.estimate import Estimates
from sfmastats.exceptions import InferenceWarning, InputError, suggestion, warn
from sfmastats.formula.imposed.constraint_parser import parse_constraints
from sfmastats.formula.inputs import PREDICTORS
from sfmastats.formula.rank import list_names
from sfmastats.inference.covariance import Covariance
from sfmastats.inference.fit_facts import Digest
from sfmastats.inference.uncertainty.band import normal_quantile
from sfmastats.options import is_number
from sfmastats.typing import Array


def _without_repeats(rows: Array, values: Array, units: Array) -> tuple[Array, Array]:
    """Drop the hypotheses that follow from others; refuse those that contradict."""
    lengths = np.linalg.norm(rows * units, axis=1)
    scaled, targets = rows * units / lengths[:, None], values / lengths
    triangle, order = linalg.qr(scaled.T, mode="r", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)])
    if len(kept) < len(rows):
        implied = scaled @ np.linalg.lstsq(scaled, targets, rcond=1e-12)[0]
        if np.abs(implied - targets).max() > 1e-8 * np.abs(targets).max():
            raise InputError("The parts of that hypothesis contradict each other.")
    return rows[kept], values[kept]


class WaldInference(LikelihoodModelResults):
    """statsmodels' inference, made to respect constraints and boundaries."""

    _estimates: Estimates
    _covariance: Covariance
    _digest: Digest

    def _mask(self, positions: Any) -> Array:
        """Mark those of `params` that have some positions in the specification."""
        return np.isin(self.model.specification.reported, list(positions))

    @property
    def _root(self) -> Array:
        return self._covariance.root[self.model.specification.reported]

    @cached_property
    def _is_variance(self) -> Array:
        return self._mask(self.model.specification.logged.values())

    @cached_property
    def _on_boundary(self) -> Array:
        names, point = self.model.specification.names, self._estimates.point
        absent = [key not in point for key in names for _ in names[key]]
        return self._mask(np.flatnonzero(absent))

    @cached_property
    def _by_percentiles(self) -> Array:
        """The variances that are zero in some refits, and what is infinite in some."""
        refits, specification = self._covariance.refits, self.model.specification
        if refits is None:
            return self._mask(())
        fits = np.vstack([refits, specification.params_of(self._estimates.point)])
        mixed = (fits == 0).any(axis=0) & (fits > 0).any(axis=0)
        zeros = [at for at in specification.variances.values() if mixed[at]]
        return self._mask([*zeros, *np.flatnonzero(np.isinf(fits).any(axis=0))])

    @property
    def _is_finite(self) -> Array:
        """Whether a parameter is finite in the fit and in any refits."""
        refits, is_finite = self._covariance.refits, np.isfinite(self.params.to_numpy())
        if refits is None:
            return is_finite
        return is_finite & ~np.isinf(refits[:, self.model.specification.reported]).any(
            0
        )

    @cached_property
    def _is_constrained(self) -> Array:
        design = self.model.inputs.designs[PREDICTORS]
        shaped = [
            b for b in design.blocks if any(design.factors[i].shape for i in b.factors)
        ]
        columns = [
            column for block in shaped for column in range(block.start, block.stop)
        ]
        columns += [at for smooth in self._estimates.smooths for at in smooth.columns]
        return self._mask([*columns, *self._digest.held])

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals rest on the t law, as Knapp and Hartung's do."""
        return self._estimates.settings.cov_type == KNAPP_HARTUNG

    @use_t.setter
    def use_t(self, value: bool) -> None:
        if bool(value) != self.use_t:
            raise InputError(
                "use_t can't be set for a whole fit, as it follows from cov_type. Give "
                "use_t to t_test, or use f_test. A meta-analysis has "
                f'cov_type="{KNAPP_HARTUNG}".'
            )

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests: any clusters, less one."""
        if self.use_t:
            return self._covariance.df
        clusters = self._covariance.clusters
        return clusters - 1 if clusters else self.df_resid

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates; a parameter on its boundary has zeros."""
        root, names = self._root, self.params.index
        return pd.DataFrame(root @ root.T, names, names)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the estimates, or of linear functions of them.

        The arguments are those of statsmodels. A parameter on its boundary is held
        there, so its row and column are zero.
        """
        if r_matrix is column is cov_p is other is None:
            return self.normalized_cov_params * (1.0 if scale is None else scale)
        if column is not None:
            found = self._positions("column", column)
            column = found.item() if np.isscalar(column) else found
        return self._plain().cov_params(r_matrix, column, scale, cov_p, other)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for one on its boundary, unless refits leave it."""
        errors = np.linalg.norm(self._root, axis=1)
        errors[self._by_percentiles & ~self._is_finite] = np.inf
        is_held = self._on_boundary & ~self._by_percentiles
        return pd.Series(np.where(is_held, np.nan, errors), self.params.index)

    @cached_property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error; NaN where that is zero."""
        return self.params / self.bse.where(self.bse > 0)

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values.

        They are NaN where the test is not valid: for a variance, a shaped or
        penalised spline, a coefficient that an inequality holds, and a fit that did
        not converge.
        """
        invalid = self._is_variance | self._is_constrained
        invalid = invalid | (self._estimates.status != "converged")
        return self._covariance.pvalues(self.tvalues).mask(invalid)

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Return Wald intervals; those of eta and gamma are formed on the log scale.

        After a bootstrap, a variance that some fits put at zero gets percentiles.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        cols : array_like, optional
            The parameters to return, by name, by position or as a mask.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1; NaN for a parameter on its boundary.
        """
        params, normal = self.params, normal_quantile(alpha)
        quantiles = np.where(
            self._is_variance, normal, self._covariance.widened(normal)
        )
        half = quantiles * self.bse
        factor = np.exp((half / params.where(params > 0)).clip(upper=300))
        lower = (params - half).mask(self._is_variance, params / factor)
        upper = (params + half).mask(self._is_variance, params * factor)
        limits = pd.DataFrame({0: lower, 1: upper})
        if (refits := self._covariance.refits) is not None:
            refits = refits[:, self.model.specification.reported]
            for at in np.flatnonzero(self._by_percentiles):
                method: Any = "linear" if self._is_finite[at] else "inverted_cdf"
                shares = [alpha / 2, 1 - alpha / 2]
                low, high = np.quantile(refits[:, at], shares, method=method)
                limits.iloc[at] = [
                    min(low, params.iloc[at]),
                    max(high, params.iloc[at]),
                ]
        return limits if cols is None else limits.iloc[self._positions("cols", cols)]

    def _positions(self, option: str, given: Any) -> Array:
        """Return the positions of parameters, in the shape in which they were given."""
        names = self.params.index
        if isinstance(given, slice):
            return pd.Series(range(len(names)), names)[given].to_numpy()
        chosen = np.atleast_1d(np.asarray(given, dtype=object))
        if chosen.shape == names.shape and np.asarray(given).dtype == bool:
            return np.flatnonzero(chosen)

        def position(item: Any) -> int:
            if isinstance(item, str) and item in names:
                return list(names).index(item)
            if is_number(item) and item in range(-len(names), len(names)):
                return int(item) % len(names)
            raise InputError(
                f"{option} has {item!r}, which is not the name or position of one of "
                f"the {len(names)} parameters: {list_names(list(names))}."
                + suggestion(item, names)
            )

        return np.vectorize(position, otypes=[int])(chosen)

    def _plain(self) -> LikelihoodModelResults:
        """Return the same estimates as arrays, which is how statsmodels tests them."""
        covariance = self.normalized_cov_params.to_numpy()
        params = np.nan_to_num(self.params.to_numpy(), posinf=0.0)  # 0 * inf is NaN
        plain = LikelihoodModelResults(self.model, params, covariance)
        plain.df_resid = self.df_resid_inference
        return plain

    def _hypothesis(self, given: Any) -> tuple[Array, Array]:
        names = list(self.params.index)
        texts = [given] if isinstance(given, str) else given
        try:
            if isinstance(texts, list) and all(isinstance(text, str) for text in texts):
                found = parse_constraints(texts, names, is_hypothesis=True)
                return np.array([c.row for c in found]), np.array(
                    [c.bound for c in found]
                )
            linear = patsy.DesignInfo(names).linear_constraint(given)
        except (patsy.PatsyError, ValueError) as error:
            raise InputError(f"Can't test that hypothesis. {error}") from error
        return linear.coefs, linear.constants[:, 0]

    def _invalid(self, rows: Array, values: Array) -> Array:
        """Warn of hypotheses that suit no Wald test; return those it can't test."""
        if self._estimates.status != "converged":
            message = "The fit is not at a maximum, so a Wald test's p-value is NaN."
            warn(message, InferenceWarning)
            return np.ones(len(rows), dtype=bool)
        used = rows != 0
        at_zero = ~used[:, ~self._is_variance].any(axis=1) & (values == 0)
        at_zero &= np.abs(np.sign(rows).sum(axis=1)) == used.sum(axis=1)
        invalid = at_zero | used[:, self._on_boundary].any(axis=1)
        invalid |= ~(
            np.linalg.norm(rows @ self._root, axis=1)
            > 1e-9 * (np.abs(rows) @ self.bse.fillna(0).to_numpy())
        )
        if invalid.any():
            warn(
                "A Wald test is not valid for a variance at zero, or for what a "
                "boundary or a constraint holds fixed, so its p-value is NaN. "
                "lr_test() tests eta = 0.",
                InferenceWarning,
            )
        elif used[:, self._is_constrained].any():
            warn(
                "Under a shape, a penalty or an inequality, a Wald test is rough.",
                InferenceWarning,
            )
        return invalid

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses, such as ``"x1 + x2 = 1"``.

        The arguments are those of statsmodels. A test that is not valid warns, and
        gets a p-value of NaN.
        """
        rows, values = self._hypothesis(r_matrix)
        invalid = self._invalid(rows, values)
        with np.errstate(invalid="ignore"):  # the root of a variance held at zero
            use_t = self.use_t if use_t is None else bool(use_t)
            test = self._plain().t_test((rows, values), cov_p, use_t)
        test.pvalue = np.where(
            invalid.reshape(np.shape(test.pvalue)), np.nan, test.pvalue
        )
        return test

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test some linear hypotheses jointly; see `t_test`."""
        rows, values = self._hypothesis(r_matrix)
        is_valid = not self._invalid(rows, values).any()
        if is_valid and invcov is None:
            units = np.where(self.bse > 0, self.bse, 1.0)
            rows, values = _without_repeats(rows, values, units)
            # statsmodels judges rank without regard to units.
            errors = np.linalg.norm(rows @ self._root, axis=1)
            rows, values = rows / errors[:, None], values / errors
            is_valid = cov_p is not None or self._has_full_rank(rows)
        if not is_valid:
            invcov = np.full((len(rows), len(rows)), np.nan)
        use_f = self.use_t if use_f is None else bool(use_f)
        return self._plain().wald_test(
            (rows, values), cov_p, invcov, use_f, df_constraints, scalar
        )

    def _has_full_rank(self, rows: Array) -> bool:
        """Warn unless rows of unit variance vary in as many ways as there are rows."""
        if np.linalg.matrix_rank(rows @ self._root, 1e-7) == len(rows):
            return True
        warn(
            "This joint test is not valid, so its p-value is NaN: a constraint ties "
            "its parts together, or there are too few clusters for so many.",
            InferenceWarning,
        )
        return False

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the frontier, with all of its columns at once.

        The arguments are those of statsmodels. A term under a shape gets no p-value,
        because a flat curve lies on the edge of what the shape allows.
        """
        terms = self.model.inputs.designs[PREDICTORS].term_columns()
        place = {at: i for i, at in enumerate(self.model.specification.reported)}
        terms = {n: [place[i] for i in at] for n, at in terms.items() if at[0] in place}
        chosen = {
            name: at for name, at in terms.items() if len(at) > 1 or not skip_single
        }
        for part in combine_terms or ():
            chosen[part] = [i for name, at in terms.items() if part in name for i in at]
            if not chosen[part]:
                raise InputError(f"combine_terms has {part!r}, which is in no term.")
        identity, table = np.eye(len(self.params)), {}
        for name, at in chosen.items():
            if self._is_constrained[at].any():
                table[name] = (np.nan, np.nan, len(at))
            else:
                test = self.wald_test(identity[at], scalar=scalar)
                table[name] = (test.statistic, test.pvalue, len(at))
        for name, hypothesis in extra_constraints or ():
            test = self.wald_test(hypothesis, scalar=scalar)
            table[name] = (
                test.statistic,
                test.pvalue,
                int(test.df_num if self.use_t else test.df_denom),
            )
        columns = ["statistic", "pvalue", "df_constraint"]
        frame = pd.DataFrame.from_dict(table, orient="index", columns=columns)
        if self.use_t:
            frame["df_denom"] = self.df_resid_inference
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: state each comparison to `t_test` instead."""
        raise NotImplementedError(
            "t_test_pairwise is not offered. Give the comparisons to t_test, as in "
            '"C(g)[T.b] = C(g)[T.c]", and their p-values to multipletests.'
        )
