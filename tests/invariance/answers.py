"""Asks results everything that they can be asked, and compares two sets of answers.

A new method needs no entry here, unless it has a required argument of a new name
(`ARGUMENTS`) or rightly breaks a rule (the exemptions in test_invariance.py).
"""

import dataclasses
import inspect
import re
import warnings
from collections.abc import Mapping
from fnmatch import translate
from functools import cache
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sfmastats.exceptions import InputError

#: The value for a parameter of each name. A function is given the results.
ARGUMENTS = {
    "variable": "x",
    "target": 2.3,
    "r_matrix": "np.log(k) = 0.2",
    "other": lambda fit: fit.model.update(inefficiency="exponential").fit(),
    "prices": [1.0, 2.0],
    "formula": "z",
    "method": "qle",
}
#: Optional ones, which keep simulations short and quiet, and plots along one input.
OPTIONS = {"reps": 20, "bias_reps": 10, "size": 20, "progress": False}
OPTIONS |= {"groups": "region", "x": "x"}
NOT_QUESTIONS = {
    "save": "writes a file",
    "load": "reads a file",
    "remove_data": "changes the results",
    "initialize": "is statsmodels' constructor",
    "add_*": "changes a summary",
    "model": "is the question",
    "averaged": "combines several predictions",
    "robustness": "is walked as results of its own",
    "row_labels": "is the index of the other answers",
    "inputs": "is the question",
    "mle_* peaks": "tell how the search went",
    "as_[chl]*": "marks up what as_text gives",
    "summary2": "lays out what summary gives",
}
_DEPTH = 2
_DECIMAL = re.compile(r"-?\d+\.\d+(?:e[+-]\d+)?")


class Refusal(NamedTuple):
    message: str


class Unasked(Refusal):
    """A method that needs an argument which the walk does not have."""


@cache
def _compiled(patterns):
    names = (name for each in patterns for name in each.split())
    return re.compile("|".join(translate(f"*.{name}.*") for name in names))


def matches(path, patterns):
    """Whether a pattern names an answer, or one of the steps to it."""
    return bool(_compiled(tuple(patterns)).match(f".{path}."))


def _call(method, fit, rows):
    given = {}
    for name, parameter in inspect.signature(method).parameters.items():
        is_named = parameter.kind not in (
            parameter.VAR_POSITIONAL,
            parameter.VAR_KEYWORD,
        )
        if is_named and parameter.default is parameter.empty:
            if name not in ARGUMENTS:
                return Unasked(f"{method.__qualname__}: add {name} to ARGUMENTS")
            value = ARGUMENTS[name]
            given[name] = value(fit) if callable(value) else value
        elif name in OPTIONS:
            given[name] = OPTIONS[name]
        elif name in ("new", "exog", "endog") and rows is not None:
            given[name] = rows
    return method(**given)


def _is_dear(name, method):
    parameters = inspect.signature(method).parameters
    return name.startswith("plot") or "n_jobs" in parameters or name == "check"


def _takes_rows(method):
    return bool({"new", "exog", "endog"} & {*inspect.signature(method).parameters})


def _has_own_columns(table):
    """Whether each column is an answer, as it is not in a covariance or in draws."""
    return not (table.columns.equals(table.index) or table.columns.name == "draw")


def _drawn(figure):
    """A figure's titles, and three points of each curve."""
    found = {}
    for i, ax in enumerate(figure.axes):
        found[f"title{i}"] = ax.get_title() + ax.get_title("left") + ax.get_xlabel()
        curves = [c for line in ax.lines if len(c := line.get_xydata()) > 150]
        for j, (x, y) in enumerate(np.transpose(c) for c in curves):
            at = np.linspace(np.nanmin(x), np.nanmax(x), 5)[1:-1]
            found[f"curve{i}{j}"] = np.interp(at, x, y).round(2)
    plt.close(figure)
    return found


class Walk:
    """All answers of some results by path, such as "get_prediction.summary_frame".

    With `rows`, only the methods that take new rows are asked, and given these.
    """

    def __init__(self, results, fit=None, dear=False, rows=None, skip=()):
        self.fit, self.dear, self.rows = fit or results, dear, rows
        self.skip, self.answers, self.classes = [*NOT_QUESTIONS, *skip], {}, set()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            self._ask(results, "", _DEPTH)

    def _ask(self, results, path, depth):
        self.classes.add(type(results))
        for name in dir(results):
            if name.startswith("_") or matches(path + name, self.skip):
                continue
            try:
                value = getattr(results, name)
                is_method = inspect.ismethod(value)
                takes_rows = is_method and _takes_rows(value)
                if self.rows is not None and not (path or takes_rows):
                    continue
                if is_method:
                    if value.__self__ is not results:  # a constructor
                        continue
                    if _is_dear(name, value) and (path or not self.dear):
                        continue
                    value = _call(value, self.fit, self.rows)
            except (InputError, NotImplementedError) as error:
                value = Refusal(str(error))
            self._note(value, path + name, depth)

    def _note(self, value, path, depth):
        home = type(value).__module__
        if isinstance(value, Figure):
            value = _drawn(value)
        if hasattr(value, "_asdict") and not isinstance(value, Refusal):
            value = value._asdict()
        if isinstance(value, Mapping):
            for key, each in value.items():
                self._note(each, f"{path}.{key}", depth)
        elif isinstance(value, pd.DataFrame) and _has_own_columns(value):
            for key, column in value.items():
                self._note(column, f"{path}.{key}", depth)
        elif home.startswith("sfmastats.tables"):
            self.answers[path] = value.as_text() if hasattr(value, "as_text") else None
        elif home.startswith(("sfmastats.", "statsmodels.stats")):
            if type(value) is type(self.fit):  # another fit
                self.answers[path] = getattr(value, "llf", None)
            elif depth:
                self._ask(value, f"{path}.", depth - 1)
        elif (
            isinstance(value, np.ndarray)
            and value.ndim
            and len(value) == len(self._index)
        ):
            self.answers[path] = pd.DataFrame(
                value.reshape(len(value), -1), self._index
            )
        elif not (callable(value) or dataclasses.is_dataclass(value)):
            self.answers[path] = value

    @property
    def _index(self):
        return (self.fit.inputs if self.rows is None else self.rows).index


def _is_of_rows(index):
    """Rows are labelled r0, r1, ..., and entities e0, e1, ..."""
    return len(index) and re.fullmatch(r"[re]\d+.*", str(index.get_level_values(0)[0]))


def _aligned(one, other):
    if _is_of_rows(one.index):
        one, other = one[~one.index.duplicated()], other[~other.index.duplicated()]
        shared = one.index.intersection(other.index)
        assert len(shared) >= min(len(one), len(other)) * 0.9, "other rows"
        one, other = one.loc[shared], other.loc[shared]
    assert one.shape == other.shape, f"shapes {one.shape} and {other.shape}"
    if one.index.is_unique and {*one.index} == {*other.index}:
        other = other.loc[one.index]
        if one.ndim == 2 and {*one.columns} == {*other.columns}:
            other = other[one.columns]
    return one, other


def _assert_same(one, other, tolerance):
    assert isinstance(one, Refusal) == isinstance(other, Refusal), (
        f"{one!r:.99} {other!r:.99}"
    )
    if isinstance(one, Refusal):
        return
    if isinstance(one, str) and tolerance:  # each of its numbers, but for rounding
        one, other = (np.array(_DECIMAL.findall(text), float) for text in (one, other))
        near = np.isclose(one[:, None], other, 2e-3, 2e-3)
        assert near.any(axis=1).all(), f"lacks {one[~near.any(axis=1)][:5]}"
        return
    if isinstance(one, pd.Series | pd.DataFrame):
        one, other = _aligned(one, other)
    try:
        one, other = np.asarray(one, float), np.asarray(other, float)
    except (TypeError, ValueError):
        one, other = np.asarray(one, str), np.asarray(other, str)
        if tolerance:  # a column may hold numbers beside text
            numbers = [pd.to_numeric(each.ravel(), "coerce") for each in (one, other)]
            _assert_same(*numbers, tolerance)
            one, other = (each.ravel()[np.isnan(numbers[0])] for each in (one, other))
        assert np.array_equal(one, other), f"{one!s:.99} and {other!s:.99}"
    else:
        assert one.shape == other.shape, f"shapes {one.shape} and {other.shape}"
        off = ~np.isclose(one, other, tolerance or 1e-9, tolerance / 10 or 1e-12, True)
        assert not off.any(), f"{off.sum()} differ: {one[off][:3]}, {other[off][:3]}"


def _less_exempt(answer, path, skip):
    """Drop the exempt entries of a short table's column, such as "table.*.law"."""
    if not isinstance(answer, pd.Series) or _is_of_rows(answer.index):
        return answer
    return answer[[not matches(f"{path}.{label}", skip) for label in answer.index]]


def differences(one, other, tolerance, may_refuse=False):
    """Describe the answers in the second walk that are not those in the first."""
    found = {}
    for path, answer in other.answers.items():
        if matches(path, other.skip) or (may_refuse and isinstance(answer, Refusal)):
            continue
        try:
            assert path in one.answers, f"only on one side: {answer!r:.99}"
            both = (
                _less_exempt(w.answers[path], path, other.skip) for w in (one, other)
            )
            _assert_same(*both, tolerance)
        except AssertionError as error:
            found[path] = str(error)
    return found
