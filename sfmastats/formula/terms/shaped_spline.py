"""`bs_shape`: a B-spline term with a shape."""

from typing import Any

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
from sfmastats.typing import Array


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
    **unknown: Any,
) -> tuple[SplineBasis, tuple[str, ...]]:
    """Check the arguments of `bs_shape`, and return its basis and its flags."""
    for flag in unknown.keys() & FLAGS:
        raise InputError(f"write the flag {flag} bare, without a value.")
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
    basis = place_knots(x, df, knots, degree, intercept, bounds, spacing, linear_tails)
    return basis, shape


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
        The number of columns; 6 when neither `df` nor `knots` is given.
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
        self.basis, shape = learn_spline(x[np.isfinite(x)], *args, **kwargs)
        if shape:
            warn(
                "These columns do not carry their shape with them: it is imposed only "
                "when bs_shape stands in the formula of SFMA or PanelSFMA.",
                SFMAWarning,
            )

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
    ) -> Any:
        """Evaluate the columns; the other arguments have done their work."""
        columns = self.basis(as_numbers("x", np.ravel(x)))
        is_pandas = isinstance(x, pd.Series | pd.DataFrame)
        return pd.DataFrame(columns, index=x.index) if is_pandas else columns


bs_shape = patsy.stateful_transform(ShapedSpline)
bs_shape.__name__ = bs_shape.__qualname__ = "bs_shape"
bs_shape.__wrapped__ = ShapedSpline().transform  # so that help() shows the arguments
