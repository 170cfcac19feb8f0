"""A roughness penalty, as a problem holds it."""

from dataclasses import dataclass

from sfmastats.typing import Array


@dataclass(frozen=True)
class Roughness:
    """A penalty of ``weight * |rows @ b - means|^2 / 2`` on one predictor.

    Attributes
    ----------
    key : str
        The predictor whose coefficients are b.
    rows, means : ndarray
        In the problem's coordinates.
    ties, tie_means : ndarray
        More of them, whose weight is always one.
    weight : float or None
        None while it is still to be chosen.
    is_applied : bool
        Whether the problem's objective holds it.
    """

    key: str
    rows: Array
    means: Array
    ties: Array
    tie_means: Array
    weight: float | None
    is_applied: bool = False
