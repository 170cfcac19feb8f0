"""From the options that a user gives to a specification."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sfmastats.estimation.endogenous import ENDOGENOUS, INSTRUMENTS, as_sides
from sfmastats.estimation.law_choice import law_as_given
from sfmastats.estimation.outcome_scale import OutcomeScale, check_se_scale, read_scale
from sfmastats.estimation.settings import (
    ModelSettings,
    check_endogenous,
    check_model_options,
    has_noise_by_default,
    varying_keys,
)
from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError
from sfmastats.formula.arrays import read_arrays
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs, read_formula
from sfmastats.formula.update import updated
from sfmastats.likelihood.law import GAMMA
from sfmastats.options import reject_unknown

_PER_ROW = ("se", "weights")
_SCALES = ("outcome_scale", "se_scale")
_SETTINGS = tuple(inspect.signature(check_model_options).parameters)[2:]


def _varying(
    options: Mapping[str, Any], has_formula: bool, also: Iterable[str]
) -> dict[str, str]:
    """Refuse unknown options, and return the one that gives each parameter's design."""
    pattern = "{}_formula" if has_formula else "exog_{}"
    varying = {key: pattern.format(key) for key in varying_keys()}
    for key, option in varying.items():
        if f"{key}_formula" in options.keys() - {option}:
            raise InputError(f"{key}_formula needs from_formula. Here, give {option}.")
    valid = [*_PER_ROW, *_SETTINGS, INSTRUMENTS, *_SCALES, *varying.values()]
    unknown = {name: value for name, value in options.items() if name not in valid}
    reject_unknown(unknown, also=[*valid, *also])
    return varying


def _only(options: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: options[name] for name in names if name in options}


def _designs(options: Mapping[str, Any], varying: Mapping[str, str]) -> dict[str, Any]:
    return {key: options[name] for key, name in varying.items() if name in options}


def _first_stages(
    options: Mapping[str, Any], endogenous: Sequence[str], has_formula: bool
) -> dict[str, Any]:
    """Return the designs of the first stages that some options change."""
    instruments = options.get(INSTRUMENTS)
    if instruments is not None and not endogenous:
        raise InputError("instruments needs endogenous, the inputs that they move.")
    found = {INSTRUMENTS: instruments}
    if has_formula:
        found[ENDOGENOUS], found[INSTRUMENTS] = as_sides(endogenous, instruments)
    return (
        _only(found, (key for key in found if key in options)) if endogenous else found
    )


def _specify(
    read: Callable[[dict[str, Any], dict[str, Any]], Inputs],
    options: Mapping[str, Any],
    varying: Mapping[str, str],
    has_formula: bool,
) -> Specification:
    """Check the settings, and then read the rows, given designs and numbers."""
    designs = {k: v for k, v in _designs(options, varying).items() if v is not None}
    settings = check_model_options(
        options.get("se") is not None,
        _only(varying, designs),
        **_only(options, _SETTINGS),
    )
    stages = _first_stages(options, settings.endogenous, has_formula).items()
    designs |= {key: given for key, given in stages if given is not None}
    inputs = read(designs, _only(options, _PER_ROW))
    return _with_scale(
        inputs,
        settings,
        read_scale(inputs, options.get("outcome_scale")),
        options.get("se_scale"),
    )


def _with_scale(
    inputs: Inputs, settings: ModelSettings, scale: OutcomeScale, se_scale: str | None
) -> Specification:
    in_levels = check_se_scale(se_scale, inputs, scale)
    return Specification(
        inputs, replace(settings, outcome_scale=scale, se_in_levels=in_levels)
    )


def specify_arrays(
    endog: Any,
    exog: Any,
    missing: str,
    options: Mapping[str, Any],
    labels: Mapping[str, Any],
) -> Specification:
    """Specify a model from arrays."""
    arrays = {OUTCOME: endog, PREDICTORS: np.ones(len(endog)) if exog is None else exog}

    def read(designs: dict[str, Any], numbers: dict[str, Any]) -> Inputs:
        return read_arrays({**arrays, **designs}, missing, numbers, labels)

    return _specify(
        read, options, _varying(options, False, ("missing", *labels)), False
    )


def specify_formula(
    formula: str,
    data: Any,
    caller: Mapping[str, Any],
    subset: Any,
    missing: str,
    options: Mapping[str, Any],
    labels: Mapping[str, Any],
) -> Specification:
    """Specify a model from a formula."""

    def read(designs: dict[str, Any], numbers: dict[str, Any]) -> Inputs:
        formulas = {PREDICTORS: formula, **designs}
        return read_formula(formulas, data, caller, subset, missing, numbers, labels)

    also = ("subset", "missing", *labels)
    return _specify(read, options, _varying(options, True, also), True)


def respecify(
    old: Specification,
    formula: str | None,
    caller: Mapping[str, Any],
    missing: str,
    options: Mapping[str, Any],
    labels: Mapping[str, Any],
    also: Iterable[str],
) -> Specification:
    """Specify a model as another but for some options; `also` names a class's own."""
    inputs, before = old.inputs.with_rows(), old.settings
    varying = _varying(options, bool(inputs.formulas), ("missing", *also))
    sides, numbers = _designs(options, varying), _only(options, _PER_ROW)
    if formula is not None:
        sides[PREDICTORS] = formula
    if options.keys() & {ENDOGENOUS, INSTRUMENTS}:
        endogenous = check_endogenous(options.get(ENDOGENOUS, before.endogenous))
        sides |= _first_stages(options, endogenous, bool(inputs.formulas))
    if sides or numbers or labels:
        inputs = updated(inputs, sides, caller, missing, numbers, labels)
    given = {name: getattr(before, name) for name in _SETTINGS}
    given["inefficiency"] = law_as_given(before.inefficiency, before.distribution)
    given["homogeneous"] = before.homogeneous or None
    if options.get("noise") == "normal":
        given["noise_df"] = None
    had = "se" in old.inputs.numbers, GAMMA in old.inputs.designs
    is_default = before.random_effect == has_noise_by_default(*had, before.inefficiency)
    if is_default and not before.keeps_random_effect:
        given["random_effect"] = None
    settings = check_model_options(
        "se" in inputs.numbers,
        _only(varying, inputs.designs),
        **{**given, **_only(options, _SETTINGS)},
    )
    scale, left = old.outcome_scale, inputs.designs[OUTCOME].names
    if "outcome_scale" in options or left != old.inputs.designs[OUTCOME].names:
        scale = read_scale(inputs, options.get("outcome_scale"))
    se_scale = "level" if before.se_in_levels and "se" in inputs.numbers else None
    return _with_scale(inputs, settings, scale, options.get("se_scale", se_scale))
