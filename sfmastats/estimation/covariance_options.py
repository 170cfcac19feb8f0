"""The options that decide how a fit's uncertainty is measured."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sfmastats.exceptions import InputError, check_choice
from sfmastats.limits import check_limit
from sfmastats.options import check_count, check_flag, reject_unknown

KNAPP_HARTUNG = "knapp-hartung"
COV_TYPES = ("nonrobust", "opg", "HC0", "cluster", "bootstrap", KNAPP_HARTUNG)
MAX_REPS = 1_000_000
_KEYWORDS = {
    "cluster": ("groups", "use_correction"),
    "bootstrap": ("groups", "reps", "seed", "n_jobs", "progress"),
}


def check_reps(reps: Any) -> int:
    """Return a number of refits."""
    reps = check_count("reps", reps, 2)
    check_limit("reps", reps, MAX_REPS, "A few hundred refits serve most purposes.")
    return reps


def groupings(groups: Any) -> list[Any]:
    """Split `groups` into its ways of clustering: a name or labels for each."""
    if groups is None:
        return []
    ways = [groups]
    if isinstance(groups, pd.DataFrame):
        ways = [groups.iloc[:, i] for i in range(groups.shape[1])]
    elif isinstance(groups, list | tuple) and _lists_columns(groups):
        ways = list(groups)
    elif np.ndim(groups) == 2:
        ways = list(np.asarray(groups, object if isinstance(groups, list) else None).T)
    if not 1 <= len(ways) <= 2:
        raise InputError(
            f"groups has {len(ways)} columns, and clusters are one-way or two-way. "
            'Give one or two, as in ["farm", "year"].'
        )
    return ways


def _lists_columns(groups: list | tuple) -> bool:
    """Whether a list is too short, or its items too long, to hold the rows' labels."""
    is_column = [isinstance(item, str) or np.size(item) > 2 for item in groups[:5]]
    is_text = all(isinstance(item, str) for item in groups[:5])
    return all(is_column) and (len(groups) <= 3 or (not is_text and len(groups) <= 5))


def check_covariance_options(
    cov_type: str, cov_kwds: Any, seed: int
) -> tuple[dict[str, Any], list[Any]]:
    """Return the fields of `FitSettings` that these set, and the `groupings`."""
    if isinstance(cov_type, str) and cov_type.lower() in ("knha", "hksj", "hk", "kh"):
        raise InputError(f'For cov_type={cov_type!r}, write "{KNAPP_HARTUNG}".')
    check_choice("cov_type", cov_type, COV_TYPES)
    if not isinstance(cov_kwds, Mapping | None):
        raise InputError('cov_kwds must be a dict, such as {"groups": "column"}.')
    given, valid = dict(cov_kwds or {}), _KEYWORDS.get(cov_type, ())
    for key in (key for key in given if key not in valid):
        if takers := [f"cov_type={t!r}" for t in _KEYWORDS if key in _KEYWORDS[t]]:
            raise InputError(
                f"cov_kwds has no effect with cov_type={cov_type!r}, which takes no "
                f"{key!r}. Use {' or '.join(takers)}."
            )
        if not valid:
            raise InputError(f"cov_kwds has no effect with cov_type={cov_type!r}.")
        reject_unknown({key: None}, also=valid)
    ways = groupings(given.get("groups"))
    if cov_type == "cluster" and not ways:
        raise InputError("cov_type='cluster' needs cov_kwds={'groups': 'column'}.")
    if cov_type == "bootstrap":
        check_one_way(len(ways))
    correction = given.get("use_correction", True)
    fields = {
        "cov_type": cov_type,
        "use_correction": check_flag("use_correction", correction),
        "group_names": tuple(way if isinstance(way, str) else "" for way in ways),
        "reps": check_reps(given.get("reps", 200)),
        "bootstrap_seed": check_count("seed", given.get("seed", seed), 0),
        "n_jobs": given.get("n_jobs", 1),
        "progress": check_flag("progress", given.get("progress", True)),
    }
    return fields, ways


def check_one_way(ways: int) -> None:
    """Refuse to resample two-way clusters."""
    if ways > 1:
        raise InputError(
            "The bootstrap draws whole clusters of one kind. Give it one column as "
            "groups, or use cov_type='cluster' for two-way clusters."
        )
