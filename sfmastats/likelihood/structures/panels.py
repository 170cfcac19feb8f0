"""The structures that a panel can have."""

from sfmastats.likelihood.structures.effects.structure import (
    FixedEffects,
    RandomEffects,
)
from sfmastats.likelihood.structures.grouped import Grouped
from sfmastats.likelihood.structures.shared_inefficiency import SharedInefficiency

#: By the option `effects`.
PANELS: dict[str | None, type[Grouped]] = {
    None: SharedInefficiency,
    "random": RandomEffects,
    "fixed": FixedEffects,
}
