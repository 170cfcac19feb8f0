"""The panel model."""

from dataclasses import replace
from typing import Any

import pandas as pd

from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.data.source import caller_names
from sfmastats.models.likelihood_model import (
    FrontierLikelihoodModel,
    specify_arrays,
    specify_formula,
)
from sfmastats.options import check_flag


def _labels(data: Any, entity: Any, time: Any) -> dict[str, Any]:
    """Take entity and time from a MultiIndex, unless the entity is given."""
    if entity is None:
        index = getattr(data, "index", None)
        if not isinstance(index, pd.MultiIndex) or index.nlevels != 2:
            raise InputError(
                "PanelSFMA needs entity=, or data with a MultiIndex of entity and time."
            )
        entity = index.get_level_values(0)
        time = index.get_level_values(1) if time is None else time
    return {"entity": entity, "time": time}


def _with_decay(specification: Specification, decay: bool) -> Specification:
    if specification.settings.inefficiency is None:
        raise InputError(
            "With inefficiency=None, the rows of an entity share nothing. Use SFMA, "
            "with cov_type='cluster'."
        )
    settings = replace(specification.settings, decay=check_flag("decay", decay))
    return replace(specification, settings=settings)


class PanelSFMA(FrontierLikelihoodModel):
    r"""A frontier for panels, with one inefficiency for each entity.

    .. math:: y_{it} = x_{it}'b + u_{it} - \exp(-\mathrm{decay}\,(t - T))\,v_i + e_{it}

    Panels may be unbalanced and unsorted. Trimming, weights and the bootstrap take
    whole entities, and the determinants of eta and mu must be constant within one.

    Parameters
    ----------
    endog, exog : array_like
        As in `SFMA`.
    entity, time : array_like, optional
        Labels for each row; by default the two levels of a MultiIndex.
    decay : bool
        Whether inefficiency changes over time, up to the sample's last period T
        (Battese and Coelli, 1992). It needs a numeric `time`.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    **options
        Those of `SFMA`.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        entity: Any = None,
        time: Any = None,
        *,
        decay: bool = False,
        missing: str = "drop",
        **options: Any,
    ) -> None:
        labels = _labels(endog, entity, time)
        specification = specify_arrays(endog, exog, missing, options, labels)
        self._attach(_with_decay(specification, decay), missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        entity: Any = None,
        time: Any = None,
        decay: bool = False,
        missing: str = "drop",
        eval_env: Any = 0,
        **options: Any,
    ) -> "PanelSFMA":
        """Make the model from a formula.

        The arguments are those of `SFMA.from_formula` and of `PanelSFMA`; `entity` and
        `time` may also name columns or levels of the index.

        Returns
        -------
        PanelSFMA
        """
        caller, labels = caller_names(eval_env), _labels(data, entity, time)
        specification = specify_formula(
            formula, data, caller, subset, missing, options, labels
        )
        return cls._from_state(
            specification=_with_decay(specification, decay), missing=missing
        )
