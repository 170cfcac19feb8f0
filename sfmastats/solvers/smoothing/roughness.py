"""A roughness penalty, as a problem holds it."""

from dataclasses import dataclass

from sfmastats.typing import Array


@dataclass(frozen=True)
class Roughness:
    """A penalty of ``weight * |rows @ b - means|^2 / 2`` on the frontier.

    Attributes
    ----------
    rows, means : ndarray
        In the problem's coordinates.
    weight : float or None
        None while it is still to be chosen.
    is_applied : bool
        Whether the problem's prior rows hold it.
    """

    rows: Array
    means: Array
    weight: float | None
    is_applied: bool = False


def own_priors(prior_means: Array, terms: tuple[Roughness, ...]) -> slice:
    """Return which of a problem's prior rows are not those of penalties."""
    return slice(len(prior_means) - sum(len(t.means) for t in terms if t.is_applied))
