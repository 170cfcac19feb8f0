"""The parts of inefficiency that a model tells apart."""

from sfmastats.estimation.specification import Specification
from sfmastats.exceptions import InputError, check_choice
from sfmastats.likelihood.law import ETA

PARTS = ("overall", "transient", "persistent")


def parts_of(specification: Specification) -> dict[str, str]:
    """Return the key of each part's variance; none for a cross-section."""
    if specification.entities is None:
        return {}
    keys = specification.structure.part_keys
    return {part: key for part, key in keys.items() if key in specification.names}


def part_keys(specification: Specification, part: str) -> list[str]:
    """Return the variances of a part of inefficiency; raise if the model lacks it."""
    check_choice("part", part, PARTS)
    keys = parts_of(specification)
    if part == "overall":
        return list(keys.values()) or [ETA]
    if part not in keys:
        why = "a cross-section can't tell what persists"
        if keys:
            why = f"all of this model's inefficiency is {next(iter(keys))}"
        raise InputError(
            f"part={part!r} has no meaning here, as {why}. PanelSFMA with "
            'effects="random" and persistent=True has both parts.'
        )
    return [keys[part]]
