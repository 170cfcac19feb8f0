"""The inputs of a model, with some formulas or options changed."""

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError
from sfmastats.formula.arrays import read_arrays
from sfmastats.formula.data.lags import KEYS, Lagger
from sfmastats.formula.data.rows import Rows, complete_rows, taken
from sfmastats.formula.data.source import Source
from sfmastats.formula.inputs import OUTCOME, PREDICTORS, Inputs, extended
from sfmastats.formula.parse import check_text
from sfmastats.formula.terms.expression import Expression
from sfmastats.formula.terms.flags import tokens
from sfmastats.options import is_number

_BESIDE_DOT = re.compile(r"[~+\-*:/()]|")


def _sides(formula: str) -> tuple[list[str], list[str]]:
    """Return the tokens on each side of the tilde; without one, all are right."""
    found, depth = tokens(formula), 0
    for at, token in enumerate(found):
        depth += (token in "([{") - (token in ")]}")
        if token == "~" and not depth:
            return found[:at], found[at + 1 :]
    return [], found


def _without_dots(formula: str, old: str) -> str:
    """Put each old side in place of R's dot, and of a left side that is left out."""
    written = []
    for side, before in zip(_sides(formula), _sides(old), strict=True):
        was = "".join(before).strip()
        marks = ["", *(token for token in side if not token.isspace()), ""]
        parts, at = [], 0
        for token in side:
            at += not token.isspace()
            beside = marks[at - 1], marks[at + 1]
            if token == "." and all(map(_BESIDE_DOT.fullmatch, beside)):
                # Brackets would undo a "- 1" in the old side.
                token = (
                    was if beside in (("", ""), ("", "+"), ("", "-")) else f"({was})"
                )
            parts.append(token)
        written.append("".join(parts).strip() or was)
    return " ~ ".join(filter(None, written))


def _source(inputs: Inputs, caller: Any) -> Source:
    """Return a source of the fitted rows, which knows all that the model has read."""
    known = [e for side in inputs.sides.values() for e in side.expressions.values()]
    known += [e for e in inputs.sources.values() if isinstance(e, Expression)]
    names = ChainMap(
        {n: v for e in known for n, v in e.scope.items() if n not in e.held}, caller
    )
    source = Source(inputs.table(), inputs.rows, names, is_cut=True)
    source.columns.update(inputs.used)
    source.held.update(item for e in known for item in e.held.items())
    return source


def _lagger(inputs: Inputs, source: Source, labels: Mapping[str, Any]) -> Lagger:
    """Let lags look in the fitted rows, and in the other rows of their entities."""
    given = inputs.table()
    if labels or "time" not in inputs.labels:
        return Lagger(
            source, given, Rows(given.index, labelled=False), inputs.labels | {**labels}
        )
    keys = {KEYS[option]: inputs.labels[option].array for option in KEYS}
    given = pd.concat([given.assign(**keys), inputs.unfitted])
    return Lagger(source, given, Rows(given.index, np.arange(len(inputs.index))), KEYS)


def _with_arrays(
    inputs: Inputs,
    arrays: Mapping[str, Any],
    missing: str,
    numbers: Mapping[str, Any],
    labels: Mapping[str, Any],
) -> Inputs:
    """Add matrices and options to a model of arrays."""
    rows = inputs.rows

    def on_rows(name: str, given: Any) -> Any:
        if isinstance(given, str) or is_number(given):
            return given
        found = taken(given, rows.match(name, given)).reset_index(drop=True)
        return found if hasattr(given, "iloc") else found.to_numpy()

    for key in (key for key, given in arrays.items() if isinstance(given, str)):
        raise InputError(
            f"This model was made from arrays, so it takes no formula for {key}. Give "
            "a matrix, or use from_formula."
        )
    arrays, numbers, labels = (
        {name: on_rows(name, given) for name, given in each.items()}
        for each in (arrays, numbers, labels)
    )
    new = read_arrays(
        {OUTCOME: inputs.matrices[OUTCOME], **arrays}, "drop", numbers, labels
    )
    complete = np.zeros(len(rows.index), bool)
    complete[new.index] = True
    complete_rows(rows, {"a new array": ~complete}, missing)
    old = inputs.where(complete)
    return replace(
        old,
        designs=old.designs | {key: new.designs[key] for key in arrays},
        matrices=old.matrices | {key: new.matrices[key] for key in arrays},
        numbers=old.numbers | new.numbers,
        labels=old.labels | new.labels,
    )


def updated(
    inputs: Inputs,
    sides: Mapping[str, Any],
    caller: Any,
    missing: str,
    numbers: Mapping[str, Any],
    labels: Mapping[str, Any],
) -> Inputs:
    """Return the inputs with these changes, on the fitted rows that they leave.

    `sides` holds formulas by key, or matrices for a model of arrays. `numbers` and
    `labels` are as in `read_formula`. None drops any of them.
    """
    if labels and any(design.lagged for design in inputs.designs.values()):
        raise InputError(
            "The model's lags follow its entity and time, so those can't be changed. "
            "Make a new model with from_formula."
        )
    changed = {*sides, *numbers, *labels}
    fields = (
        "designs",
        "matrices",
        "formulas",
        "sides",
        "numbers",
        "labels",
        "sources",
    )
    kept: dict[str, Any] = {
        field: {k: v for k, v in getattr(inputs, field).items() if k not in changed}
        for field in fields
    }
    if "weights" in changed:  # they place the knots
        kept["designs"] = {
            key: design
            for key, design in kept["designs"].items()
            if key not in inputs.sides
        }
    old = replace(inputs.with_rows(), **kept)
    sides, numbers, labels = (
        {name: given for name, given in each.items() if given is not None}
        for each in (sides, numbers, labels)
    )
    if not inputs.formulas:
        return _with_arrays(old, sides, missing, numbers, labels)
    formulas = {
        key: _without_dots(
            check_text("the formula" if key == PREDICTORS else f"{key}_formula", text),
            inputs.formulas.get(key, "1"),
        )
        for key, text in sides.items()
    }
    lags = _lagger(inputs, _source(inputs, caller), labels)
    return extended(old, lags, formulas, missing, numbers, labels)
