"""Standard laws whose quantile has a closed form: 64 bits for each draw."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsim._numerics.floats import keep_between, keep_log_slope, ratio, times_exp_below_overflow
from jaxsim._numerics.special.normal import (
    LOG_SQRT_2PI,
    normal_deviate,
    normal_isf,
    normal_isf_of_log,
    normal_log_sf,
)
from jaxsim._numerics.special.series import quick_log
from jaxsim._numerics.truncation import Tails, Truncation
from jaxsim._runtime.arguments import Shape
from jaxsim._runtime.bits import Block
from jaxsim._runtime.blocks import from_bits
from jaxsim._runtime.seams import seamless
from jaxsim._runtime.uniforms import TwoSided, mirrored, to_two_sided, two_sided_uniform, uniform


def _signed(deviate: Callable[[Array, Array], Array], block: Block, dtype: DTypeLike) -> Array:
    p, upper = to_two_sided(block, dtype)
    size = deviate(p, to_two_sided(mirrored(block), dtype).distance)
    return jnp.where(upper, size, -size)


def _normal_deviate(p: Array, to_centre: Array) -> Array:
    return normal_deviate(p, 2 * to_centre)


def to_normal(block: Block, dtype: DTypeLike) -> Array:
    """A standard normal: never 0, and as far out as 9.1."""
    return _signed(_normal_deviate, block, dtype)


def _exponential_quantile(u: TwoSided) -> Array:
    above = jnp.where(u.upper, u.distance, 1 - u.distance)
    # One log serves both sides: the last term gives back what 1 - distance rounded away.
    return -quick_log(above) + jnp.where(u.upper, 0, u.distance - (1 - above))


def to_exponential(block: Block, dtype: DTypeLike) -> Array:
    return _exponential_quantile(to_two_sided(block, dtype))


def standard_exponential(key: Array, shape: Shape, dtype: DTypeLike) -> Array:
    return from_bits(key, shape, dtype, lambda block: to_exponential(block, dtype))


def standard_gumbel(key: Array, shape: Shape, dtype: DTypeLike) -> Array:
    return from_bits(key, shape, dtype, lambda block: -quick_log(to_exponential(block, dtype)))


def weibull(key: Array, shape: Shape, scale: Array, concentration: Array) -> Array:
    power = -standard_gumbel(key, shape, scale.dtype) / concentration
    return keep_log_slope(times_exp_below_overflow(scale, power), jnp.log(scale) + power)


def cauchy_deviate(p: Array, to_centre: Array) -> Array:
    """The z >= 0 with P(Z > z) = p, given ``to_centre = 1/2 - p``; the tangent avoids its pole."""
    is_far = p < to_centre
    tangent = jnp.tan(jnp.pi * jnp.where(is_far, p, to_centre))
    return jnp.where(is_far, ratio(jnp.ones_like(tangent), jnp.where(is_far, tangent, 1)), tangent)


def _symmetric(
    deviate: Callable[[Array, Array], Array], key: Array, shape: Shape, dtype: DTypeLike
) -> Array:
    """Draws from ``deviate(p, 1/2 - p)``, the z >= 0 with P(Z > z) = p."""
    return from_bits(key, shape, dtype, lambda block: _signed(deviate, block, dtype))


def to_cauchy(block: Block, dtype: DTypeLike) -> Array:
    return _signed(cauchy_deviate, block, dtype)


def _laplace_deviate(p: Array, to_centre: Array) -> Array:
    is_far = p < to_centre
    return _exponential_quantile(TwoSided(2 * jnp.where(is_far, p, to_centre), is_far))


def _logistic_deviate(p: Array, to_centre: Array) -> Array:
    return jnp.log1p(2 * to_centre / p)


standard_normal = functools.partial(_symmetric, _normal_deviate)
standard_cauchy = functools.partial(_symmetric, cauchy_deviate)
standard_laplace = functools.partial(_symmetric, _laplace_deviate)
standard_logistic = functools.partial(_symmetric, _logistic_deviate)


@seamless
def triangular_quantile(u: TwoSided, left: Array, mode: Array, right: Array) -> Array:
    sides = mode / 2 - left / 2, right / 2 - mode / 2  # a whole width may overflow
    half = sides[0] + sides[1]
    rise, fall = (jnp.where(half > 0, x / jnp.where(half > 0, half, 1), 0.5) for x in sides)
    below, above = (jnp.where(u.upper == x, u.distance, 1 - u.distance) for x in (False, True))
    is_rising = below * fall < above * rise
    # The side has this share of the mass, of which ``outer`` lies beyond the draw.
    share = jnp.where(is_rising, rise, fall)
    outer, inner = jnp.where(is_rising, below, above), jnp.where(is_rising, above, below)
    near = jnp.sqrt(outer * share)
    # From the other end, in case that is the nearer: 1 - near, without the difference.
    other = jnp.where(is_rising, fall, rise)
    far = (inner + outer * other) / (1 + near)
    return uniform_quantile(
        TwoSided(jnp.where(near < far, near, far), is_rising != (near < far)), left, right
    )


def uniform_quantile(u: TwoSided, low: Array, high: Array) -> Array:
    step = (high / 2 - low / 2) * u.distance  # in halves, since high - low may overflow
    return 2 * jnp.where(u.upper, high / 2 - step, low / 2 + step)


@seamless
def uniform_between(key: Array, shape: Shape, low: Array, high: Array) -> Array:
    # Measured from the end nearer to 0, where floats are finer.
    u = TwoSided(uniform(key, shape, low.dtype), abs(high) < abs(low))
    return keep_between(uniform_quantile(u, low, high), low, high)


def bernoulli(key: Array, shape: Shape, p: Array) -> Array:
    distance, upper = two_sided_uniform(key, shape, p.dtype)
    is_rare = ~upper & (distance <= jnp.minimum(p, 1 - p))
    return is_rare ^ (p > 0.5)


def truncated_normal(key: Array, shape: Shape, low: Array, high: Array) -> Array:
    def log_tail(z: Array, upper: ArrayLike) -> Array:
        return normal_log_sf(jnp.where(upper, z, -z))

    def invert_log_tail(log_p: Array, upper: Array) -> Array:
        return jnp.where(upper, 1, -1) * normal_isf_of_log(log_p)

    def invert_tail(p: Array, upper: Array) -> Array:
        return jnp.where(upper, 1, -1) * normal_isf(p)

    def log_density(z: Array) -> Array:
        return -0.5 * z * z - LOG_SQRT_2PI

    # Beyond this the log tails overflow. The law there is far narrower than one float.
    limit = 0.5 * math.sqrt(jnp.finfo(low.dtype).max)
    start, end = jnp.clip(low, -limit, limit / 2), jnp.clip(high, -limit / 2, limit)
    law = Tails(log_tail, invert_log_tail, log_density, invert_tail=invert_tail)
    truncation = Truncation(law, start, end)
    return truncation.draw(key, shape)
