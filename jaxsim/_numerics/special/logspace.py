"""Differences of probabilities that are held as logs."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim._numerics.special.saddle_point import short_log1p
from jaxsim._runtime.settings import under_our_settings

LOG_HALF = -math.log(2)


def log_complement(log_p: Array) -> Array:
    """log(1 - p) (Maechler 2012). Unlike ``jax.nn.log1mexp``, its gradient at p = 0 is finite."""
    # Each form stays right a little past the switch, where XLA's copies of the test may disagree.
    from_small = jnp.log1p(-jnp.exp(jnp.minimum(log_p, -0.5)))
    return jnp.where(log_p < LOG_HALF, from_small, jnp.log(-jnp.expm1(jnp.maximum(log_p, -1))))


def this_or_other(log_tail: Array, is_this: Array) -> Array:
    """The log of a tail, or of its complement. Its derivative needs forward mode."""
    log_tail = jnp.where(log_tail > 0, 0, log_tail)
    other = jnp.where(log_tail < -1, jnp.log1p(-jnp.exp(log_tail)), jnp.log(-jnp.expm1(log_tail)))
    return jnp.where(is_this, log_tail, other)


@jax.custom_jvp
def log_sigmoid(x: Array) -> Array:
    """``jax.nn.log_sigmoid`` in half the time. As a call, it can be recognised and bounded."""
    return jnp.minimum(x, 0) - short_log1p(jnp.exp(-abs(x)))


log_sigmoid.defjvps(under_our_settings(lambda dx, _, x: jax.nn.sigmoid(-x) * dx))
