"""A replacement for ``jax.random``: the same arguments and laws, faster, and right in the tails.

Every name not listed here, such as ``key``, ``split`` and ``bits``, is JAX's own.
"""

import typing as _typing

import jax as _jax

from jaxsim.random._draw_choices import categorical, choice, permutation, randint
from jaxsim.random._draw_compound import double_sided_maxwell, generalized_normal, maxwell, wald
from jaxsim.random._draw_counts import (
    bernoulli,
    binomial,
    geometric,
    multinomial,
    negative_binomial,
    poisson,
)
from jaxsim.random._draw_inverted import (
    gumbel,
    laplace,
    logistic,
    pareto,
    rayleigh,
    triangular,
    weibull_min,
)
from jaxsim.random._draw_reals import (
    beta,
    cauchy,
    chisquare,
    exponential,
    f,
    gamma,
    loggamma,
    lognormal,
    normal,
    t,
    truncated_normal,
    uniform,
)
from jaxsim.random._draw_vectors import ball, dirichlet, multivariate_normal

__all__ = [
    "ball",
    "bernoulli",
    "beta",
    "binomial",
    "categorical",
    "cauchy",
    "chisquare",
    "choice",
    "dirichlet",
    "double_sided_maxwell",
    "exponential",
    "f",
    "gamma",
    "generalized_normal",
    "geometric",
    "gumbel",
    "laplace",
    "loggamma",
    "logistic",
    "lognormal",
    "maxwell",
    "multinomial",
    "multivariate_normal",
    "negative_binomial",
    "normal",
    "pareto",
    "permutation",
    "poisson",
    "randint",
    "rayleigh",
    "t",
    "triangular",
    "truncated_normal",
    "uniform",
    "wald",
    "weibull_min",
]
# So that a star import brings ``key`` and ``split`` too.
__all__ += [
    name
    for name, item in vars(_jax.random).items()
    if callable(item) and not name.startswith("_") and name not in __all__
]


def __getattr__(name: str) -> _typing.Any:
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_jax.random, name)


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in dir(_jax.random) if not name.startswith("_"))})
