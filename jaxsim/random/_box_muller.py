"""Two normals from two uniforms (Box and Muller 1958)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim._runtime.arguments import PROBABILITY, as_parameter, broadcast_shapes, common_float
from jaxsim._runtime.failures import nan_unless
from jaxsim._tracing.entry import entry_point

# Stands for a uniform of 0: half the first step of a 32-bit generator. The least float would
# also be finite, but would put a draw at 13 standard deviations.
NEARLY_ZERO = 2.0**-33


@entry_point
def box_muller(u1: ArrayLike, u2: ArrayLike) -> tuple[Array, Array]:
    """Two arrays of independent standard normals from two of independent uniforms on [0, 1].

    They are the coordinates of the point at radius sqrt(-2 log u1) and angle 2 pi u2.
    A ``u1`` of 0 is read as 2^-33, so every draw is finite.

    >>> x, y = js.box_muller(jnp.exp(-2.0), 1 / 12)
    >>> print(f"{x:.4f} {y:.4f}")
    1.7321 1.0000
    """
    dtype = common_float(u1, u2)
    first = as_parameter("box_muller: u1", u1, PROBABILITY, dtype)
    second = as_parameter("box_muller: u2", u2, PROBABILITY, dtype)
    broadcast_shapes("box_muller", u1=first.shape, u2=second.shape)
    return _box_muller(first, second)


@jax.jit
def _box_muller(u1: Array, u2: Array) -> tuple[Array, Array]:
    radius = jnp.sqrt(-2 * jnp.log(jnp.where(u1 == 0, NEARLY_ZERO, u1)))
    radius = nan_unless(radius, PROBABILITY.holds(u1) & PROBABILITY.holds(u2))
    angle = 2 * jnp.pi * (u2 - jnp.round(u2))  # a smaller angle rounds less
    return radius * jnp.cos(angle), radius * jnp.sin(angle)
