"""A replacement for ``jax.random``: the same arguments and laws, faster, and right in the tails.

Every name not listed here, such as ``key``, ``split`` and ``bits``, is JAX's own.

Keys of any implementation work. ``mode`` and ``method`` are ignored, and half precision is computed
in float32. A count that its dtype cannot hold is a failure. ``weibull_min`` makes a draw of its own
for each element of its parameters. In float32, the normal inside a gamma draw ends at 7 deviations,
which leaves out about 1e-12 of the mass. Two float32 draws may share a block of random bits, and
are independent down to cells of 2^-32 by 2^-32.

These values raise if they are concrete, but keep JAX's meaning if they are traced:

- ``bernoulli`` with ``p`` outside [0, 1]: always or never, as a Metropolis test needs.
- ``gamma``, ``loggamma`` and ``chisquare`` with a shape of 0 or infinity: the limit of the law.
- ``beta`` and ``dirichlet`` with a parameter of 0: that share is 0.
- ``categorical`` with a logit of +inf: that class comes first.
- ``lognormal`` with a negative ``sigma``, and ``truncated_normal`` with equal bounds.

Strict promotion applies to your own functions, and not to the library's arithmetic.
``jax_debug_nans``, ``jax_debug_infs`` and ``jax.transfer_guard`` are off inside a call. For
``jax_debug_key_reuse``, every call uses up its key. Symbolic shapes work here and for the draws of
a distribution, but the ``n`` of other samplers must be a number.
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
