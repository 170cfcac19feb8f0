"""`te_shape`: a smooth surface in two inputs, with a shape along each."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.data.columns import as_numbers
from sfmastats.formula.terms.shaped_spline import (
    Learnt,
    check_penalty,
    refuse_flags_with_values,
    warn_of_bare_columns,
)
from sfmastats.limits import MAX_DEGREE, MAX_DF, check_limit
from sfmastats.options import check_count, check_flag, reject_unknown
from sfmastats.splines.knots import count_distinct, place_knots
from sfmastats.splines.shapes import check_shape
from sfmastats.splines.surface import SurfaceBasis
from sfmastats.typing import Array

DEFAULT_DF = 7
TWO_INPUTS = "te_shape takes two inputs, as in te_shape(x, z, incr, concave)"
_PROBE_ROWS = 200


def _shapes(shape: Any, names: Sequence[Sequence[str]]) -> tuple[tuple[str, ...], ...]:
    """Return each input's flags; `names` holds what each input may be called."""
    if not isinstance(shape, Mapping):
        return (check_shape(() if shape is None else shape),) * 2
    known = [{"".join(name.split()) for name in each} for each in names]
    if not {"x", "z"} & (known[0] | known[1]):
        known = [known[0] | {"x"}, known[1] | {"z"}]
    shapes: dict[int, tuple[str, ...]] = {}
    for key, flags in shape.items():
        axes = [axis for axis in (0, 1) if "".join(str(key).split()) in known[axis]]
        axes = [axis for axis in axes if key == names[axis][0]] or axes
        if len(axes) != 1 or axes[0] in shapes:
            raise InputError(
                f"the keys of shape must name each input at most once, as "
                f"{names[0][0]!r} or {names[1][0]!r}; got {list(shape)}."
            )
        shapes[axes[0]] = check_shape(() if flags is None else flags)
    return shapes.get(0, ()), shapes.get(1, ())


def _move_together(values: Array) -> bool:
    """Whether one input is an increasing or a decreasing function of the other."""
    steps = np.sign(np.diff(values[np.argsort(values[:, 0])], axis=0))
    return bool(
        abs(steps[:, 1].sum()) == steps[:, 0].sum() == steps[:, 1] @ steps[:, 1]
    )


def _sizes(
    df: Any, degree: int | None, values: Array, names: Sequence[Sequence[str]]
) -> list[int]:
    """Return the number of B-splines along each input."""
    if df is not None:
        given = list(df) if np.ndim(df) else [df, df]
        if len(given) != 2:
            raise InputError(f"df must be one number, or one for each input: {df!r}.")
        sizes = [check_count("df", size, 2) for size in given]
        what, cure = "the number of columns", "Use a smaller df."
        check_limit(what, sizes[0] * sizes[1], MAX_DF, cure)
    else:
        fewest = (3 if degree is None else degree) + 1
        most = max(min(DEFAULT_DF, int(np.sqrt(len(values) / 2))), fewest)
        sizes = [max(count_distinct(x, most), fewest) for x in values.T]
    for x, size, (name, *_) in zip(values.T, sizes, names, strict=True):
        if (distinct := count_distinct(x, size)) < size:
            cure = "Give a smaller df, or use C() for a factor"
            raise InputError(
                f"a surface needs {size} distinct values of {name}, and there are "
                f"{distinct}. {cure if distinct > 1 else 'Drop it'}."
            )
    return sizes


def learn_surface(
    values: Array,
    names: Sequence[Sequence[str]] = (("x",), ("z",)),
    /,
    df: Any = None,
    degree: int | None = None,
    include_intercept: bool = False,
    spacing: str = "quantile",
    shape: Any = (),
    penalty: Any = "auto",
    **unknown: Any,
) -> Learnt:
    """Check the arguments of `te_shape`, and learn its basis from two columns."""
    refuse_flags_with_values(unknown)
    options = ("df", "degree", "include_intercept", "spacing", "shape", "penalty")
    reject_unknown(unknown, also=options)
    check_choice("spacing", spacing, ("quantile", "uniform"))
    shapes, penalty = _shapes(shape, names), check_penalty(penalty)
    if degree is not None:
        degree = check_count("degree", degree, 1)
        check_limit("degree", degree, MAX_DEGREE, "Raise df instead.")
    sizes = _sizes(df, degree, values, names)
    if _move_together(values[:_PROBE_ROWS]) and _move_together(values):
        raise InputError(
            "the two inputs are identical, or one is a function of the other, so the "
            "data lie on a curve and not on a surface. Use bs_shape of one of them."
        )
    margins = tuple(
        place_knots(
            x,
            size,
            None,
            degree or min(3, size - 1),
            True,
            (None, None),
            spacing,
            None,
            is_penalised=True,
        )
        for x, size in zip(values.T, sizes, strict=True)
    )
    intercept = check_flag("include_intercept", include_intercept)
    shown = shapes[0]
    if shapes[0] != shapes[1]:
        pairs = zip(shapes, names, strict=True)
        shown = tuple(f"{flag} in {name[0]}" for flags, name in pairs for flag in flags)
    return Learnt(SurfaceBasis(margins, shapes, intercept), shown, penalty or 0.0)


def _two_columns(x: Any, z: Any) -> Array:
    return np.column_stack([as_numbers("x", np.ravel(x)), as_numbers("z", np.ravel(z))])


class ShapedSurface:
    """Make the columns of a smooth surface that has a given shape along each input.

    A patsy stateful transform. In the formula of one of this package's models, the
    bare flags ``incr``, ``decr``, ``concave`` and ``convex`` may stand after `z`. Each
    holds along either input with the other fixed, everywhere, also beyond the data.
    That is weaker than joint concavity or convexity.

    Parameters
    ----------
    x, z : array_like
        The two inputs.
    df : int or pair of int, optional
        The number of B-splines along each input; by default 7, or fewer in a small
        sample.
    degree : int, optional
        The degree of the pieces; by default 3, or less where `df` is below 4.
    include_intercept : bool
        Whether the columns span a constant.
    spacing : {"quantile", "uniform"}
        Where the inner knots go.
    shape : tuple of str, or dict
        The flags, as valid Python. A dict gives each input its own:
        ``{"x": ("incr",), "z": ("decr",)}``.
    penalty : "auto", float or None
        The weight of the roughness penalty; "auto" chooses it from the data.

    Returns
    -------
    ndarray or DataFrame
        A column for each product of two B-splines, but for the first. A concave or
        convex input adds two, for its slopes beyond the data.
    """

    def __init__(self) -> None:
        self._chunks: list[Array] = []
        self._options: dict[str, Any] = {}

    def memorize_chunk(self, *inputs: Any, **options: Any) -> None:
        """Collect some of the fitted values."""
        inputs += tuple(options.pop(name) for name in "xz" if name in options)
        if len(inputs) != 2:
            raise InputError(f"{TWO_INPUTS}, and its options by name.")
        self._chunks.append(_two_columns(*inputs))
        self._options = options

    def memorize_finish(self) -> None:
        """Place the knots."""
        values, options = np.concatenate(self._chunks), self._options
        self._chunks, self._options = [], {}
        learnt = learn_surface(values[np.isfinite(values).all(axis=1)], **options)
        self.basis = learnt.basis
        warn_of_bare_columns("te_shape", learnt)

    def transform(
        self,
        x: Any,
        z: Any,
        *,
        df: Any = None,
        degree: int | None = None,
        include_intercept: bool = False,
        spacing: str = "quantile",
        shape: Any = (),
        penalty: Any = "auto",
    ) -> Any:
        """Evaluate the columns; the other arguments have done their work."""
        columns = self.basis(_two_columns(x, z))
        is_pandas = isinstance(x, pd.Series | pd.DataFrame)
        return pd.DataFrame(columns, index=x.index) if is_pandas else columns


te_shape = patsy.stateful_transform(ShapedSurface)
te_shape.__name__ = te_shape.__qualname__ = "te_shape"
te_shape.__wrapped__ = ShapedSurface().transform  # so that help() shows the arguments
