"""What every group of the results' methods can count on."""

from functools import cached_property
from typing import TYPE_CHECKING

from sfmastats.exceptions import InferenceWarning, warn
from sfmastats.inference.covariance import Covariance, covariance
from sfmastats.inference.fit_facts import Digest, digest
from sfmastats.inference.row_scores import RowScores
from sfmastats.inference.wald import WaldInference
from sfmastats.results.base import FrontierResults
from sfmastats.typing import Array

if TYPE_CHECKING:
    pass


class FitState(FrontierResults, WaldInference):
    """The estimates, and what is derived from them when it is first needed."""

    _clusters: Array | None

    @cached_property
    def _scores(self) -> RowScores:
        return RowScores(self.model.specification, self._estimates)

    @cached_property
    def _digest(self) -> Digest:  # type: ignore[override]
        return digest(self._scores)

    @cached_property
    def _covariance(self) -> Covariance:  # type: ignore[override]
        found = covariance(self.model.specification, self._estimates, self._clusters)
        if found.failure:
            warn(f"There are no standard errors: {found.failure}.", InferenceWarning)
        return found
