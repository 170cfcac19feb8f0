"""Stochastic frontier meta-analysis in the style of statsmodels.

Each name is imported when it is first used, so that no model pays for another's
solver.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sfmastats import _released_paths  # noqa: F401

if TYPE_CHECKING:
    from sfmastats import datasets, exceptions, simulate
    from sfmastats.dea.model import DEA
    from sfmastats.formula.terms.shaped_spline import bs_shape
    from sfmastats.formula.terms.shaped_surface import te_shape
    from sfmastats.formula.terms.transforms import translog
    from sfmastats.latent.model import LatentClassSFMA
    from sfmastats.models.panel import PanelSFMA
    from sfmastats.models.sfma import SFMA
    from sfmastats.results.comparison import compare_efficiencies, plot_frontiers
    from sfmastats.stoned.model import StoNED
    from sfmastats.storage.saving import load
    from sfmastats.tables.compare_fits import compare_fits

__version__ = "0.1.0"
__all__ = [
    "DEA",
    "SFMA",
    "LatentClassSFMA",
    "PanelSFMA",
    "StoNED",
    "bs_shape",
    "compare_efficiencies",
    "compare_fits",
    "datasets",
    "exceptions",
    "load",
    "plot_frontiers",
    "simulate",
    "te_shape",
    "translog",
]

_HOMES = {
    "DEA": "dea.model",
    "SFMA": "models.sfma",
    "LatentClassSFMA": "latent.model",
    "PanelSFMA": "models.panel",
    "StoNED": "stoned.model",
    "bs_shape": "formula.terms.shaped_spline",
    "compare_efficiencies": "results.comparison",
    "compare_fits": "tables.compare_fits",
    "load": "storage.saving",
    "plot_frontiers": "results.comparison",
    "te_shape": "formula.terms.shaped_surface",
    "translog": "formula.terms.transforms",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"sfmastats.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"sfmastats.{name}")
    raise AttributeError(f"module 'sfmastats' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
