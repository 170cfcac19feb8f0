"""What predictions need of a band, whether of one fit or of a mixture."""

# ruff: noqa: D102

from typing import Any, Protocol

import pandas as pd

from sfmastats.typing import Array


class Columns(Protocol):
    """Makes the columns that a band's coefficients multiply."""

    def on_new(self, new: Any, /) -> tuple[Array, pd.Index]: ...


class Limits(Protocol):
    """A frontier with its errors and limits; `Band` documents these."""

    @property
    def design(self) -> Columns: ...
    @property
    def coefficients(self) -> Array: ...
    def errors(self, x: Array) -> Array: ...
    def limits(
        self, x: Array, alpha: float, simultaneous: bool = False
    ) -> tuple[Array, Array]: ...
