"""Import paths of released versions, which programs and saved fits still name."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "formula.shaped_spline": "formula.terms.shaped_spline",
    "likelihood.convolution": "likelihood.laws.convolution",
    "likelihood.exponential": "likelihood.laws.exponential",
    "likelihood.half_normal": "likelihood.laws.half_normal",
    "likelihood.no_inefficiency": "likelihood.laws.no_inefficiency",
    "likelihood.truncated_normal": "likelihood.laws.truncated_normal",
    "models.dea": "dea.model",
    "models.stoned": "stoned.model",
    "results.canvas": "plots.style",
    "results.choices": "results.selections",
    "results.compare": "results.comparison",
    "results.compare_plot": "plots.several_frontiers",
    "results.compare_table": "tables.compare_fits",
    "results.covariance": "inference.covariance",
    "results.dea": "dea.results",
    "results.digest": "inference.fit_facts",
    "results.faces": "inference.constrained_spread",
    "results.frontier_plot": "plots.frontier",
    "results.hypothesis_tests": "inference.hypothesis_tests",
    "results.marginal": "inference.marginal_effects",
    "results.markup": "tables.markup",
    "results.partial": "plots.frontier_slice",
    "results.plain_pandas": "storage.plain_pandas",
    "results.prediction": "inference.prediction",
    "results.row_scores": "inference.row_scores",
    "results.saving": "storage.saving",
    "results.scales": "inference.efficiency",
    "results.score_plots": "plots.scores",
    "results.sfma_report": "tables.fit_summary",
    "results.stoned": "stoned.results",
    "results.tables": "tables.summary",
    "results.user_objects": "storage.user_objects",
    "results.wald": "inference.wald",
}


class _Redirect:
    """Imports a moved module under its released name, when first asked for it."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package != "sfmastats" or path not in MOVED:
            return None
        return ModuleSpec(name, self, origin=f"sfmastats.{MOVED[path]}")  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # The import returns whatever stands in sys.modules afterwards.
        assert module.__spec__ and module.__spec__.origin
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.origin)


sys.meta_path.append(_Redirect())
