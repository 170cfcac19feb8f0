"""The panel model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from sfmastats.estimation.law_choice import check_suits_effects
from sfmastats.estimation.panels.effects import with_intercept
from sfmastats.estimation.periods import warn_if_packed_dates, warn_if_time_first
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.data.source import caller_names
from sfmastats.likelihood.structures.panels import PANELS
from sfmastats.models.likelihood_model import FrontierLikelihoodModel
from sfmastats.models.specify import respecify, specify_arrays, specify_formula
from sfmastats.options import check_flag

_OPTIONS, _LABELS = ("decay", "effects", "persistent"), ("entity", "time")


def _labels(data: Any, entity: Any, time: Any) -> dict[str, Any]:
    """Take entity and time from a MultiIndex, unless the entity is given."""
    if entity is None:
        index = getattr(data, "index", None)
        if not isinstance(index, pd.MultiIndex) or index.nlevels != 2:
            raise InputError(
                "PanelSFMA needs entity=, or data with a MultiIndex of entity and time."
            )
        warn_if_time_first(index)
        entity = index.get_level_values(0)
        time = index.get_level_values(1) if time is None else time
    return {"entity": entity, "time": time}


def _as_panel(
    specification: Specification, decay: Any, effects: Any, persistent: Any
) -> Specification:
    """Check the options that only a panel has, and add them."""
    settings, inputs = specification.settings, specification.inputs
    decay, persistent = check_flag("decay", decay), check_flag("persistent", persistent)
    check_choice("effects", effects, PANELS)
    if settings.noise != "normal":
        raise InputError(
            'noise="t" is not available in panels, whose likelihood pools the rows of '
            "an entity as if their noise were normal. Trim, or use SFMA with "
            'cov_type="cluster".'
        )
    if settings.endogenous:
        raise InputError(
            "endogenous is not available in panels, whose first stages would need "
            'entity effects of their own. Use SFMA with cov_type="cluster".'
        )
    if persistent and effects != "random":
        why = (
            "A fixed effect takes up whatever lasts, inefficiency included."
            if effects
            else "With effects=None, all inefficiency is persistent already."
        )
        raise InputError(f'persistent=True needs effects="random". {why}')
    if decay and effects:
        raise InputError(
            "decay=True can't go with effects: it scales one inefficiency for each "
            "entity, and with effects each row has its own. For a trend in that, put "
            "time in eta_formula."
        )
    if settings.inefficiency is None and persistent:
        raise InputError("persistent=True has no meaning with inefficiency=None.")
    if settings.inefficiency is None and not effects:
        raise InputError(
            "With inefficiency=None, the rows of an entity share nothing. For a "
            'three-level meta-analysis give effects="random", or use SFMA with '
            "cov_type='cluster'."
        )
    if effects:
        check_suits_effects(settings.inefficiency, settings.law)
    if decay:
        warn_if_packed_dates(inputs.labels.get("time"))
    if effects == "fixed":
        inputs = with_intercept(inputs)
    settings = replace(settings, decay=decay, effects=effects, persistent=persistent)
    return Specification(inputs, settings)


class PanelSFMA(FrontierLikelihoodModel):
    r"""A frontier for panels.

    By default each entity has one inefficiency, which takes up every lasting
    difference between entities:

    .. math:: y_{it} = x_{it}'b - \exp(-\mathrm{decay}\,(t - T))\,v_i + u_{it} + e_{it}

    With `effects`, each entity has an effect :math:`a_i` that is not inefficiency, and
    each row its own inefficiency. `persistent` adds :math:`p_i \ge 0`:

    .. math:: y_{it} = x_{it}'b + a_i - p_i - v_{it} + u_{it} + e_{it}

    `random_effect` is the row's noise :math:`u_{it}`, as in `SFMA`; Greene's model is
    ``effects="random"``. Panels may be unbalanced and unsorted. Weights and the
    bootstrap take whole entities, and so does trimming unless ``trim_by="row"``.

    Parameters
    ----------
    endog, exog : array_like
        As in `SFMA`.
    entity, time : array_like, optional
        Labels for each row; by default the two levels of a MultiIndex.
    decay : bool
        Whether inefficiency changes over time, up to the sample's last period T
        (Battese and Coelli, 1992). It needs `time`, as numbers, dates or periods.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    effects : {None, "random", "fixed"}
        Normal effects with variance ``gamma_entity`` (Greene, 2005), or free ones, by
        the within likelihood (Chen, Schmidt and Wang, 2014). With ``"random"``, `se`
        and ``inefficiency=None``, the model is a three-level meta-analysis.
    persistent : bool
        With random effects, add a half-normal inefficiency for each entity, with
        parameter ``eta_entity`` (Colombi et al., 2014).
    **options
        Those of `SFMA`. Without `effects`, the determinants of eta and mu must be
        constant within an entity. So must those of ``eta_entity``, which are given as
        `exog_eta_entity`, or to `from_formula` as `eta_entity_formula`.

    Examples
    --------
    >>> from sfmastats import PanelSFMA, datasets
    >>> data = datasets.rice.load_pandas().data
    >>> formula = "np.log(prod) ~ np.log(area) + np.log(labor) + np.log(npk)"
    >>> model = PanelSFMA.from_formula(formula, data, entity="farm", effects="random")
    >>> round(model.fit().llf, 4)
    -68.0292
    """

    def _updated(
        self,
        formula: str | None,
        caller: Mapping[str, Any],
        missing: str,
        options: dict[str, Any],
    ) -> Specification:
        settings = self.specification.settings
        own = {name: options.pop(name, getattr(settings, name)) for name in _OPTIONS}
        labels = {name: options.pop(name) for name in _LABELS if name in options}
        if labels.get("entity", "") is None:
            raise InputError("A panel needs its entity. For pooled rows, use SFMA.")
        also = (*_OPTIONS, *_LABELS)
        found = respecify(
            self.specification, formula, caller, missing, options, labels, also
        )
        return _as_panel(found, **own)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        entity: Any = None,
        time: Any = None,
        *,
        decay: bool = False,
        missing: str = "drop",
        effects: str | None = None,
        persistent: bool = False,
        **options: Any,
    ) -> None:
        labels = _labels(endog, entity, time)
        specification = specify_arrays(endog, exog, missing, options, labels)
        self._attach(_as_panel(specification, decay, effects, persistent), missing)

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
        effects: str | None = None,
        persistent: bool = False,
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
            specification=_as_panel(specification, decay, effects, persistent),
            missing=missing,
        )
