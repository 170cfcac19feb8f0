"""The laws that a user can ask for by name."""

from sfmastats.likelihood.law import Law
from sfmastats.likelihood.laws.exponential import Exponential
from sfmastats.likelihood.laws.gamma import Gamma
from sfmastats.likelihood.laws.half_normal import HalfNormal
from sfmastats.likelihood.laws.lognormal import Lognormal
from sfmastats.likelihood.laws.no_inefficiency import NoInefficiency
from sfmastats.likelihood.laws.rayleigh import Rayleigh
from sfmastats.likelihood.laws.truncated_normal import TruncatedNormal
from sfmastats.likelihood.laws.weibull import Weibull

LAWS: dict[str | None, Law] = {
    law.name: law
    for law in (
        HalfNormal(),
        Exponential(),
        TruncatedNormal(),
        Rayleigh(),
        Gamma(),
        Weibull(),
        Lognormal(),
        NoInefficiency(),
    )
}
