"""The tests that a fit offers beyond those of Wald."""

from typing import TYPE_CHECKING

from sfmastats.inference import hypothesis_tests
from sfmastats.inference.hypothesis_tests import FrontierTest, Heterogeneity
from sfmastats.options import check_alpha
from sfmastats.results.fit_state import FitState

if TYPE_CHECKING:
    pass


class HypothesisMethods(FitState):
    """Tests of the model."""

    def lr_test(self) -> FrontierTest:
        """Test for no inefficiency by the likelihood ratio, on a chi-square mixture."""
        return hypothesis_tests.lr_test(self.model.specification, self._estimates)

    def skew_test(self) -> FrontierTest:
        """Test for no inefficiency by the skew of the residuals (Coelli, 1995)."""
        return hypothesis_tests.skew_test(self.model.specification, self._estimates)

    def heterogeneity(self, alpha: float = 0.05) -> Heterogeneity:
        """Return a meta-analysis's Q, I2 and 1 - alpha interval for gamma."""
        arguments = (self.model.specification, self._estimates, self.gamma)
        return hypothesis_tests.heterogeneity(*arguments, check_alpha(alpha))
