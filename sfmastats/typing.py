"""Array types shared by every layer."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# A quantity that may be the same for all rows stays a number, to save an array.
PerRow = Any


#: Results by the names that a comparison gives them.
Fits = dict[Any, Any]
