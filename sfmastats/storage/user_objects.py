"""The caller's own functions and modules, which a formula may use."""

import importlib
import pickle
import sys
import sysconfig
from types import FunctionType, ModuleType
from typing import Any

from sfmastats.exceptions import SFMAWarning, warn
from sfmastats.formula.terms.expression import Unavailable


def _own_module(value: Any) -> list[ModuleType]:
    """Return a function's module if it is the user's, which others can't import."""
    module = (
        sys.modules.get(value.__module__) if isinstance(value, FunctionType) else None
    )
    installed = tuple(
        sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")
    )
    path = getattr(module, "__file__", None)
    if module is None or not path or path.startswith(installed):
        return []
    return [] if module.__name__.startswith("sfmastats") else [module]


def freeze(value: Any) -> dict[str, Any]:
    """Describe an object that is not plain data, or say why that can't be done."""
    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [m for m in _own_module(value) if m.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        pickled = cloudpickle.dumps(value)
    except Exception as error:  # an object's own pickling may raise anything
        warn(f"{value!r} can't be saved ({error}), and is left out.", SFMAWarning)
        return {"failure": str(error)}
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    has_code = b"cloudpickle" in pickled
    return {"pickled": pickled, "python": sys.version_info[:2] if has_code else None}


def thaw(parts: dict[str, Any]) -> Any:
    """Undo `freeze`. A failure spoils only what needs that object, not the fit."""
    if "failure" in parts:
        return Unavailable(parts["failure"])
    if parts.get("python") not in (None, sys.version_info[:2]):
        return Unavailable(
            "it is code compiled for Python {}.{}".format(*parts["python"])
        )
    try:
        if "module" in parts:
            return importlib.import_module(parts["module"])
        return pickle.loads(parts["pickled"])
    except Exception as error:
        return Unavailable(str(error))
