"""`logit` and `translog`, which every formula has in scope."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special

from sfmastats.exceptions import InputError
from sfmastats.formula.data.columns import as_numbers, name_rows
from sfmastats.limits import MAX_COLUMNS, check_limit
from sfmastats.typing import Array


class OutOfDomain(InputError):
    """An argument has values that a transform can't take.

    The transform sees only numbers. Callers that know the argument's text, or the
    labels of the rows, fill in `argument` and `index` on the way up.
    """

    def __init__(
        self, function: str, position: int, given: Any, bad: Array, text: str
    ) -> None:
        super().__init__(function, position, given, bad, text)
        self.function, self.position = function, position
        self.bad, self.text = bad, text
        self.argument = getattr(given, "name", None) or f"argument {position + 1}"
        is_series = isinstance(given, pd.Series)
        self.index = given.index if is_series else pd.RangeIndex(len(bad))

    def __str__(self) -> str:
        return self.text.format(self.argument, name_rows(self.index, self.bad))


@contextmanager
def naming_rows(index: pd.Index) -> Iterator[None]:
    """Let a transform's error name rows by their labels."""
    try:
        yield
    except OutOfDomain as error:
        if len(index) == len(error.bad):
            error.index = index
        raise InputError(str(error)) from None


def logit(p: Any) -> Any:
    """Return log(p / (1 - p)), for shares strictly between 0 and 1."""
    shares = as_numbers("The argument of logit", p if np.ndim(p) else [p])
    outside = (shares <= 0) | (shares >= 1)
    bad = outside.reshape(len(shares), -1).sum(axis=1) > 0
    if bad.any():
        if 1 < np.nanmax(shares) <= 100 and np.nanmin(shares) >= 0:
            cure = "If it is a percentage, divide it by 100; else leave those rows out."
        else:
            cure = "Leave those rows out, or fit the share itself."
        text = (
            "logit needs shares strictly between 0 and 1, but {} is 0, 1 or outside "
            f"in {{}}. {cure}"
        )
        raise OutOfDomain("logit", 0, p, bad, text)
    values = special.logit(shares)
    if isinstance(p, pd.Series):
        return pd.Series(values, p.index, name=p.name)
    return values if np.ndim(p) else values[0]


def translog_names(levels: Sequence[str]) -> list[str]:
    """Name the columns of `translog`: logs, half squares, then cross products."""
    logs = [f"log({level})" for level in levels]
    squares = [f"{log}^2/2" for log in logs]
    return [*logs, *squares, *map(":".join, combinations(logs, 2))]


def _logs(levels: Sequence[Any], unknown: dict[str, Any]) -> Array:
    """Return the log of each argument as a row."""
    if unknown or not levels:
        raise InputError(
            "translog takes one or more levels and no options, as in translog(x1, x2)."
        )
    width = len(levels) * (len(levels) + 3) // 2
    check_limit("The number of columns of translog", width, MAX_COLUMNS, "Use fewer.")
    logs = []
    for position, level in enumerate(levels):
        name = f"Argument {position + 1} of translog"
        if np.ndim(level) != 1 or len(level) != len(levels[0]):
            raise InputError(f"{name} must be one column, with a value for each row.")
        values = as_numbers(name, level)
        if (values <= 0).any():
            text = (
                "translog takes logs, so it needs levels above zero, but {} is zero or "
                "negative in {}. Give levels, not logs, or leave those rows out."
            )
            raise OutOfDomain("translog", position, level, values <= 0, text)
        logs.append(np.log(values))
    return np.array(logs)


class Translog:
    """Make the columns of a translog function of positive levels.

    A patsy stateful transform. Each log is centred on its mean in the fitted rows, so
    its coefficient is the elasticity at the geometric means of the levels.

    Parameters
    ----------
    *levels : array_like
        The variables, not in logs. An expression such as ``wl / wf`` will do.

    Returns
    -------
    ndarray or DataFrame
        The centred logs, half of each one's square, and the product of each pair. For
        ``translog(a, b)`` they are named ``log(a)``, ``log(b)``, ``log(a)^2/2``,
        ``log(b)^2/2`` and ``log(a):log(b)``.

    Examples
    --------
    >>> from sfmastats import SFMA, datasets
    >>> data = datasets.front41.load_pandas().data
    >>> formula = "np.log(output) ~ translog(capital, labour)"
    >>> res = SFMA.from_formula(formula, data).fit()
    >>> res.params.index[1:4].tolist()
    ['log(capital)', 'log(labour)', 'log(capital)^2/2']
    """

    def __init__(self) -> None:
        self._chunks: list[Array] = []

    def memorize_chunk(self, *levels: Any, **unknown: Any) -> None:
        """Collect the logs of some of the fitted rows."""
        self._chunks.append(_logs(levels, unknown))

    def memorize_finish(self) -> None:
        """Find the centres, from the complete rows."""
        logs, self._chunks = np.hstack(self._chunks), []
        self.centres = logs[:, np.isfinite(logs).all(axis=0)].mean(axis=1)

    def transform(self, *levels: Any, **unknown: Any) -> Any:
        """Evaluate the columns."""
        logs = _logs(levels, unknown) - self.centres[:, None]
        products = (a * b for a, b in combinations(logs, 2))
        columns = np.array([*logs, *logs**2 / 2, *products]).T
        names = [getattr(level, "name", None) for level in levels]
        if not isinstance(levels[0], pd.Series):
            return columns
        if None in names or len(set(names)) < len(names):
            names = [f"x{position + 1}" for position in range(len(levels))]
        return pd.DataFrame(
            columns, levels[0].index, translog_names(list(map(str, names))), copy=False
        )

    def partial(self, position: int, *levels: Any) -> Array:
        """Return the columns' derivative in one argument."""
        logs = _logs(levels, {}) - self.centres[:, None]
        rates = np.zeros_like(logs)
        rates[position] = 1 / np.asarray(levels[position], dtype=float)
        pairs = combinations(range(len(logs)), 2)
        products = (rates[i] * logs[j] + logs[i] * rates[j] for i, j in pairs)
        return np.array([*rates, *logs * rates, *products]).T


translog = patsy.stateful_transform(Translog)
translog.__name__ = translog.__qualname__ = "translog"
translog.__wrapped__ = Translog().transform  # so that help() shows the arguments
