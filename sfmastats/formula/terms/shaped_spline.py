"""`bs_shape`: a B-spline term with a shape."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from sfmastats.exceptions import InputError, SFMAWarning, check_choice, warn
from sfmastats.formula.data.columns import as_numbers
from sfmastats.limits import MAX_DEGREE, MAX_DF, check_limit
from sfmastats.options import check_count, check_flag, is_number, reject_unknown
from sfmastats.splines.basis import SplineBasis
from sfmastats.splines.knots import TAILS, place_knots
from sfmastats.splines.shapes import FLAGS, check_shape
from sfmastats.splines.surface import SurfaceBasis
from sfmastats.typing import Array


class Learnt(NamedTuple):
    """A smooth term's basis, its flags, and its penalty: "auto", a weight or None."""

    basis: SplineBasis | SurfaceBasis
    shape: tuple[str, ...]
    penalty: float | str | None


def check_penalty(penalty: Any) -> float | str | None:
    """Return "auto", a weight, or None."""
    if penalty is None or (isinstance(penalty, str) and penalty == "auto"):
        return penalty
    if is_number(penalty) and 0 <= penalty < np.inf:
        return float(penalty)
    why = "It can't be negative: " if is_number(penalty) and penalty < 0 else ""
    raise InputError(
        f"penalty={penalty!r} is not a weight. {why}{'g' if why else 'G'}ive 'auto' "
        "in quotes, a finite number from 0 up, or None."
    )


def refuse_flags_with_values(options: Mapping[str, Any]) -> None:
    """Raise for the likes of ``incr=True``."""
    for flag in options.keys() & FLAGS:
        raise InputError(f"write the flag {flag} bare, without a value.")


def warn_of_bare_columns(function: str, learnt: Learnt) -> None:
    """Say that a model of another package gets the columns and nothing else."""
    if learnt.shape or learnt.penalty:
        warn(
            f"These columns do not carry their {'shape' if learnt.shape else 'penalty'}"
            f" with them: it is imposed only when {function} stands in the formula of "
            "SFMA or PanelSFMA.",
            SFMAWarning,
        )


def learn_spline(
    x: Array,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    spacing: str = "quantile",
    linear_tails: str | None = None,
    shape: Any = (),
    penalty: Any = None,
    **unknown: Any,
) -> Learnt:
    """Check the arguments of `bs_shape`, and learn its basis."""
    refuse_flags_with_values(unknown)
    reject_unknown(unknown, learn_spline)
    check_choice("spacing", spacing, ("quantile", "uniform"))
    check_choice("linear_tails", linear_tails, TAILS)
    shape = check_shape(() if shape is None else shape)
    degree = check_count("degree", degree, 0)
    check_limit("degree", degree, MAX_DEGREE, "Raise df instead.")
    if degree == 0 and (linear_tails or {"concave", "convex"} & set(shape)):
        raise InputError("steps (degree=0) can't bend or have tails. Raise the degree.")
    if df is not None:
        df = check_count("df", df, 1)
        check_limit("df", df, MAX_DF, "Use a smaller df.")
    if knots is not None:
        knots = as_numbers("knots", np.ravel(knots))
        check_limit("The number of knots", len(knots), MAX_DF, "Use fewer.")
        if spacing != "quantile":
            raise InputError("spacing has no effect beside knots. Give one of them.")
    bounds = (lower_bound, upper_bound)
    if not all(b is None or (is_number(b) and np.isfinite(b)) for b in bounds):
        raise InputError(f"lower_bound and upper_bound must be numbers, not {bounds}.")
    intercept = check_flag("include_intercept", include_intercept)
    penalty = check_penalty(penalty)
    basis = place_knots(
        x,
        df,
        knots,
        degree,
        intercept,
        bounds,
        spacing,
        linear_tails,
        penalty is not None,
    )
    return Learnt(basis, shape, penalty)


class ShapedSpline:
    """Make the columns of a B-spline whose curve has a given shape.

    A patsy stateful transform. In the formula of one of this package's models, the
    bare flags ``incr``, ``decr``, ``concave`` and ``convex`` may stand anywhere after
    `x`. The shape then holds at every x, and beyond the bounds the curve continues
    as its tangent line.

    Parameters
    ----------
    x : array_like
        The variable.
    df : int, optional
        The number of columns. When neither `df` nor `knots` is given it is 6, or
        with a penalty 20 (fewer in a small sample).
    knots : array_like, optional
        The inner knots.
    degree : int
        The degree of the pieces.
    include_intercept : bool
        Whether the columns span a constant.
    lower_bound, upper_bound : float, optional
        The outer knots; by default the range of the fitted rows.
    spacing : {"quantile", "uniform"}
        Where the inner knots go.
    linear_tails : {"left", "right", "both"}, optional
        The end pieces that are straight lines.
    shape : tuple of str
        The flags, as valid Python.
    penalty : "auto" or float, optional
        The weight of a roughness penalty, which draws the curve toward a straight
        line. "auto" chooses it from the data. It has no units.

    Returns
    -------
    ndarray or DataFrame
        One row for each x, and `df` columns.
    """

    def __init__(self) -> None:
        self._chunks: list[Array] = []
        self._arguments: tuple[tuple, dict[str, Any]] = ((), {})

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        """Collect some of the fitted values."""
        self._chunks.append(as_numbers("x", np.ravel(x)))
        self._arguments = (args, kwargs)

    def memorize_finish(self) -> None:
        """Place the knots."""
        x, (args, kwargs) = np.concatenate(self._chunks), self._arguments
        self._chunks, self._arguments = [], ((), {})
        learnt = learn_spline(x[np.isfinite(x)], *args, **kwargs)
        self.basis = learnt.basis
        warn_of_bare_columns("bs_shape", learnt)

    def transform(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        spacing: str = "quantile",
        linear_tails: str | None = None,
        shape: Any = (),
        penalty: Any = None,
    ) -> Any:
        """Evaluate the columns; the other arguments have done their work."""
        columns = self.basis(as_numbers("x", np.ravel(x)))
        is_pandas = isinstance(x, pd.Series | pd.DataFrame)
        return pd.DataFrame(columns, index=x.index) if is_pandas else columns


bs_shape = patsy.stateful_transform(ShapedSpline)
bs_shape.__name__ = bs_shape.__qualname__ = "bs_shape"
bs_shape.__wrapped__ = ShapedSpline().transform  # so that help() shows the arguments
