"""Response distributions, each a negative log-likelihood and a mean.

All are written on the public :class:`Family`. A parameter given as ``"learn"`` is fitted with the
coefficients, and ``fit.family.params`` holds its value.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxpmr._internal.basics import lookup
from jaxpmr.families.base import Coupling as Coupling
from jaxpmr.families.base import Family as Family
from jaxpmr.families.counts import (
    negative_binomial,
    poisson,
    zero_inflated_negative_binomial,
    zero_inflated_poisson,
)
from jaxpmr.families.glm import (
    bernoulli,
    binomial,
    exponential,
    gamma,
    gaussian,
    inverse_gaussian,
    probit,
    tweedie,
)
from jaxpmr.families.labels import multinomial, ordinal
from jaxpmr.families.robust import huber, quantile, student_t
from jaxpmr.families.shares import beta
from jaxpmr.families.survival import cox, weibull
from jaxpmr.families.vectors import location_scale, multi_gaussian

__all__ = [
    "bernoulli",
    "beta",
    "binomial",
    "cox",
    "exponential",
    "gamma",
    "gaussian",
    "huber",
    "inverse_gaussian",
    "location_scale",
    "multi_gaussian",
    "multinomial",
    "negative_binomial",
    "ordinal",
    "poisson",
    "probit",
    "quantile",
    "student_t",
    "tweedie",
    "weibull",
    "zero_inflated_negative_binomial",
    "zero_inflated_poisson",
]

BUILT_IN: dict[str, Callable[..., Family]] = {
    **{name: globals()[name] for name in __all__},
    "cox_breslow": lambda: cox("breslow"),
    "cox_efron": cox,
    "multinomial_reference": lambda: multinomial(reference=True),
}


def as_family(family: str | Family) -> Family:
    """Look a family up by name, or pass one through."""
    return family if isinstance(family, Family) else lookup("family", family, BUILT_IN)()


def options_of(family: Family) -> dict[str, Any]:
    """What, beside its name, ``params`` and ``n_outputs``, a saved family needs. JSON holds it."""
    learn = dict(family.learn)
    return {"y_columns": family.y_columns, "learn": learn, "dispersion": family.dispersion}


def with_options(family: Family, options: dict[str, Any]) -> Family:
    """The inverse of :func:`options_of`. A file without options had nothing learnt."""
    kept = {name: options[name] for name in ("y_columns", "dispersion") if name in options}
    return replace(family, learn=options.get("learn", ()), **kept)
