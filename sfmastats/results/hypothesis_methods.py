"""The tests that a fit offers beyond those of Wald."""

from sfmastats.exceptions import InputError
from sfmastats.inference import hypothesis_tests
from sfmastats.inference.hypothesis_tests import FrontierTest, Heterogeneity
from sfmastats.inference.two_fits import likelihood_ratio, vuong
from sfmastats.inference.two_fits.pair import Fit, pair_up
from sfmastats.options import check_alpha
from sfmastats.results.fit_state import FitState


class HypothesisMethods(FitState):
    """Tests of the model."""

    def _paired_with(self, other: object, test: str) -> tuple[Fit, Fit]:
        if not isinstance(other, FitState):
            raise InputError(
                f"{test} takes what the fit() of SFMA or PanelSFMA returns, not "
                f"{type(other).__name__}. Least squares is SFMA with inefficiency=None."
            )
        one, two = (
            (f.model.specification, f._estimates, f._clusters) for f in (self, other)
        )
        return pair_up(test, one, two)

    def _of_units(self, test: str, outcome: FrontierTest) -> FrontierTest:
        """Return a test that takes the units as independent, with any warning."""
        if self._clusters is not None:
            hypothesis_tests.warn_of_clusters(test)
        return outcome

    def lr_test(
        self, restricted: FitState | None = None, *, part: str = "overall"
    ) -> FrontierTest:
        """Test by the likelihood ratio: for no inefficiency, or against a nested fit.

        The statistic is referred to a chi-square, or to a mixture of them where the
        null hypothesis puts a variance at zero or lies on an inequality.

        Parameters
        ----------
        restricted : SFMAResults, optional
            A fit of the same rows, by a model that is a special case of this one:
            with fewer terms or determinants, more constraints, or a simpler error.
        part : {"overall", "transient", "persistent", "effects"}
            Without `restricted`, what is tested in a panel: all inefficiency, one part
            of it, or the entities' random effects.

        Returns
        -------
        FrontierTest
            With ``statistic``, ``pvalue``, ``df`` and ``distribution``.

        Raises
        ------
        InputError
            If the fits are of different rows, or are not nested.
        """
        if restricted is None:
            specification = self.model.specification
            outcome = hypothesis_tests.lr_test(specification, self._estimates, part)
            return self._of_units("lr_test", outcome)
        if part != "overall":
            raise InputError("restricted says what is tested, so drop part.")
        full, smaller = self._paired_with(restricted, "lr_test")
        return likelihood_ratio.lr_test(smaller, full)

    def vuong_test(
        self, other: FitState, correction: str | None = None
    ) -> vuong.VuongTest:
        """Test against a fit of the same rows that is not nested (Vuong, 1989).

        A panel's entities, and the clusters of either fit, each count as one draw.

        Parameters
        ----------
        other : SFMAResults
            The rival.
        correction : {None, "aic", "bic"}
            Whether each fit is charged for its parameters, as by that criterion.

        Returns
        -------
        VuongTest
            A positive ``statistic`` favours this fit. The ``pvalue`` is two-sided.

        Raises
        ------
        InputError
            If the fits are of different rows, or one is nested in the other.
        """
        return vuong.vuong_test(*self._paired_with(other, "vuong_test"), correction)

    def skew_test(self) -> FrontierTest:
        """Test for no inefficiency by the skew of the residuals (Coelli, 1995)."""
        outcome = hypothesis_tests.skew_test(self.model.specification, self._estimates)
        return self._of_units("skew_test", outcome)

    def heterogeneity(self, alpha: float = 0.05) -> Heterogeneity:
        """Return a meta-analysis's Q, I2 and 1 - alpha interval for gamma."""
        arguments = (self.model.specification, self._estimates, self.gamma)
        return hypothesis_tests.heterogeneity(*arguments, check_alpha(alpha))
