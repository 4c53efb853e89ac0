"""Whether draws that stopped at the last float spoil the derivative of an expectation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim._runtime.arguments import is_float
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._gamma_ratios import Beta
from jaxsim.distributions._pointwise import laws_in
from jaxsim.distributions._simplex import Dirichlet
from jaxsim.distributions._truncated import Truncated
from jaxsim.random._gamma import moves_beside_one

_DRAWS = 1024  # enough to show a share of 1 %
_STEP = 16.0  # the factor by which a stopped draw is moved away from its end
# Of the standard deviation of f. The mass past the last float spreads over many such steps, so
# this stands for a bias of about 1 %.
_MOST_CHANGE = 1e-3


def spoils_slope(
    columns: Callable[[Any], Array], dist: Distribution, key: Array, keeps_logs: bool
) -> Array:
    """For each column of f, whether it is still changing where the draws stop.

    With ``keeps_logs``, draws that stop beside 0 or 1 carry the slope of their logs, so there f
    need only be linear in the log.
    """
    laws = list(laws_in(dist))
    if not any(law._has_pole or isinstance(law, Dirichlet) for law in laws):
        return jnp.array(False)
    draws = dist.sample(key, _DRAWS)

    def moved(near: float, far: float) -> Array:
        return columns(jax.tree.map(lambda x: _inward(x, near, far), draws))

    values, once = columns(draws), moved(_STEP, 1)
    is_kept = jnp.array(keeps_logs and not any(isinstance(law, Truncated) for law in laws))
    for law in laws:
        is_kept &= moves_beside_one(law.b).all() if isinstance(law, Beta) else True
    near = jnp.where(is_kept, moved(_STEP**2, 1) - 2 * once + values, once - values)
    change = (abs(near) + abs(moved(1, _STEP) - values)).mean(axis=0)
    # Where all the draws have stopped, f has no spread, and its size must serve.
    return change > _MOST_CHANGE * (values.std(axis=0) + 0.1 * abs(values).mean(axis=0))


def _inward(x: Array, near: float, far: float) -> Array:
    """``x``, so many times further from 0 or 1 if it stopped there, or smaller if it overflowed."""
    if not is_float(x):
        return x
    info = jnp.finfo(x.dtype)
    return jnp.select(
        [abs(x) <= info.tiny, x == 1 - info.epsneg, abs(x) > info.max / 4],
        [x * near, 1 - (1 - x) * near, x / far],
        x,
    )
