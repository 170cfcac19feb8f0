"""The laws that a user can ask for by name."""

from sfmastats.likelihood.law import Law
from sfmastats.likelihood.laws.exponential import Exponential
from sfmastats.likelihood.laws.half_normal import HalfNormal
from sfmastats.likelihood.laws.no_inefficiency import NoInefficiency
from sfmastats.likelihood.laws.truncated_normal import TruncatedNormal

LAWS: dict[str | None, Law] = {
    law.name: law
    for law in (HalfNormal(), Exponential(), TruncatedNormal(), NoInefficiency())
}
