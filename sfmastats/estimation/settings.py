"""The options of a likelihood model and of its fit, once checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sfmastats.estimation.covariance_options import check_covariance_options
from sfmastats.estimation.law_choice import build_law, check_law
from sfmastats.estimation.outcome_scale import OutcomeScale
from sfmastats.exceptions import InputError, check_choice
from sfmastats.formula.imposed.homogeneity import check_homogeneous
from sfmastats.formula.imposed.restrictions import check_bounds, check_priors
from sfmastats.likelihood.law import DECAY, ETA_ENTITY, GAMMA, NOISE_DF, TAILS, Law
from sfmastats.likelihood.laws import LAWS
from sfmastats.likelihood.parameters import Parameter
from sfmastats.likelihood.sample import declared
from sfmastats.likelihood.structures.grouped import Grouped
from sfmastats.likelihood.structures.instrumented import declare, keys_of
from sfmastats.likelihood.structures.panels import PANELS
from sfmastats.options import check_count, check_flag, is_number
from sfmastats.solvers.maximise import METHODS


def varying_keys() -> list[str]:
    """Return the parameters, of any law or panel, that may have a formula."""
    pairs = (declared(law, panel) for panel in PANELS.values() for law in LAWS.values())
    return [*{p.key: p for each in pairs for p in each.values() if p.may_vary}]


@dataclass(frozen=True)
class ModelSettings:
    """The options of `SFMA` and `PanelSFMA` that do not vary by row."""

    inefficiency: str | None
    random_effect: bool
    cost: bool
    constraints: Any
    priors: dict[str, tuple[float, float]]
    frontier_bounds: tuple[float, float] | None
    decay: bool = False
    #: What rebuilds a scipy distribution, of which `inefficiency` is the label.
    distribution: Any = None
    outcome_scale: OutcomeScale | None = None
    se_in_levels: bool = False
    homogeneous: tuple[str, ...] = ()
    effects: str | None = None
    persistent: bool = False
    #: Whether `random_effect` was given, and so stays as other options change.
    keeps_random_effect: bool = False
    noise: str = "normal"
    #: The degrees of freedom of t noise, if they are given.
    noise_df: float | None = None
    endogenous: tuple[str, ...] = ()

    @cached_property
    def law(self) -> Law:
        """The law of inefficiency."""
        return build_law(self.inefficiency, self.distribution)

    @property
    def panel(self) -> type[Grouped]:
        """The structure of the entities, if the model has any."""
        return PANELS[self.effects]

    @property
    def is_normal_regression(self) -> bool:
        """Whether the noise is normal, and independent of every term."""
        return self.noise == "normal" and not self.endogenous

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters of the error that are estimated, in the order of `params`."""
        asked = {
            GAMMA: self.random_effect,
            NOISE_DF: self.noise == "t" and self.noise_df is None,
            DECAY: self.decay,
            ETA_ENTITY: self.persistent,
        }
        possible = declared(self.law, self.panel)
        if self.noise == "t":
            meaning = "the squared scale of the unknown noise"
            possible[GAMMA] = replace(possible[GAMMA], meaning=meaning)
        added = {each.key: each for each in declare(self.endogenous)}
        controls = {k.control: added[k.control] for k in keys_of(self.endogenous)}
        own = {key: each for key, each in possible.items() if asked.get(key, True)}
        return controls | own | added


def has_noise_by_default(has_se: bool, noise_varies: bool, law: str | None) -> bool:
    """Whether gamma is estimated when `random_effect` is not given."""
    return noise_varies or not (has_se and law)


def _check_noise_df(noise: Any, df: Any) -> float | None:
    check_choice("noise", noise, ("normal", "t"))
    if df is None:
        return None
    if noise != "t":
        raise InputError('noise_df belongs to Student\'s t, so give noise="t" too.')
    if not (is_number(df) and df >= TAILS.limits[0]):
        raise InputError(
            f"noise_df must be a number from {TAILS.limits[0]} up, or None to estimate "
            f"it, not {df!r}."
        )
    return float(df)


def check_endogenous(given: Any) -> tuple[str, ...]:
    """Return the endogenous expressions."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(
        isinstance(name, str) and name.strip() for name in names
    ):
        raise InputError(
            'endogenous must be a list of expressions, such as ["np.log(labor)"]; for '
            "arrays, of the names of columns of exog."
        )
    names = tuple(name.strip() for name in names)
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"endogenous has {name} twice.")
    return names


def check_model_options(
    has_se: bool,
    varying: Mapping[str, str],
    /,
    inefficiency: Any = "half-normal",
    random_effect: bool | None = None,
    cost: bool = False,
    constraints: Any = None,
    priors: Any = None,
    frontier_bounds: Any = None,
    homogeneous: Any = None,
    noise: str = "normal",
    noise_df: float | None = None,
    endogenous: Any = None,
) -> ModelSettings:
    """Check a model's options; `varying` names the option that makes each key vary."""
    inefficiency, distribution = check_law(inefficiency)
    for key, option in varying.items():
        if key not in declared(build_law(inefficiency, distribution), PANELS["random"]):
            laws = [name for name, law in LAWS.items() if key in law.parameters]
            raise InputError(
                f"{option} has no meaning with inefficiency={inefficiency!r}, which "
                f"has no {key}. Use one of {laws}."
            )
    cost, is_given = check_flag("cost", cost), random_effect is not None
    if not is_given:
        random_effect = has_noise_by_default(has_se, GAMMA in varying, inefficiency)
    random_effect = check_flag("random_effect", random_effect)
    if not random_effect and GAMMA in varying:
        raise InputError(f"{varying[GAMMA]} needs gamma, so drop random_effect=False.")
    if not random_effect and not has_se:
        raise InputError(
            "random_effect=False leaves no noise at all. Give se, or drop it."
        )
    return ModelSettings(
        inefficiency,
        random_effect,
        cost,
        list(constraints) if isinstance(constraints, list | tuple) else constraints,
        {} if priors is None else check_priors(priors),
        None if frontier_bounds is None else check_bounds(frontier_bounds),
        distribution=distribution,
        homogeneous=check_homogeneous(homogeneous),
        keeps_random_effect=is_given,
        noise=noise,
        noise_df=_check_noise_df(noise, noise_df),
        endogenous=check_endogenous(endogenous),
    )


@dataclass(frozen=True)
class FitSettings:
    """The options of `fit` that do not vary by row."""

    method: str = "newton"
    trim: float | str = 0.0
    reml: bool = False
    maxiter: int = 200
    seed: int = 0
    cov_type: str = "nonrobust"
    use_correction: bool = True
    debias: bool = False
    trim_by: str = "entity"
    group_names: tuple[str, ...] = ()  # of each way of clustering; "" for labels
    reps: int = 200
    bootstrap_seed: int = 0
    n_jobs: int | None = 1
    progress: bool = True
    trim_side: str = "both"


def check_trim(trim: Any) -> float | str:
    """Return a share below one half, or "auto"."""
    if (isinstance(trim, str) and trim == "auto") or (
        is_number(trim) and 0 <= trim < 0.5
    ):
        return trim if isinstance(trim, str) else float(trim)
    if is_number(trim) and 1 <= trim < 50:
        nearest = f" For {trim:g}%, write trim={trim / 100:g}."
    else:
        nearest = " Did you mean trim='auto'?" * isinstance(trim, str)
    raise InputError(
        f"trim must be a share from 0 to below 0.5, or 'auto', not {trim!r}.{nearest}"
    )


def check_fit_options(
    method: str,
    trim: Any,
    reml: bool,
    maxiter: int,
    seed: int,
    cov_type: str,
    cov_kwds: Any,
    debias: bool,
) -> tuple[FitSettings, list[Any]]:
    """Check the options of `fit`; return them, and each way of clustering."""
    check_choice("method", method, METHODS)
    seed = check_count("seed", seed, 0)
    covariance, groups = check_covariance_options(cov_type, cov_kwds, seed)
    settings = FitSettings(
        method,
        check_trim(trim),
        check_flag("reml", reml),
        check_count("maxiter", maxiter, 0),
        seed,
        debias=check_flag("debias", debias),
        **covariance,
    )
    return settings, groups
