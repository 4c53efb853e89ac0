"""Uniform numbers that are never 0 or 1 and resolve both ends of the interval.

Floats are dense near 0 and sparse near 1. So a uniform that feeds a quantile is kept as its
distance to the nearer end, plus which end that is, and reaches 2^-65 on both sides in any dtype.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsim._runtime.bits import Block
from jaxsim._runtime.blocks import from_bits

_LOW_31_BITS = np.uint32(2**31 - 1)


class TwoSided(NamedTuple):
    """A uniform u: ``1 - distance`` where ``upper``, else ``distance``, which is in (0, 1/2]."""

    distance: Array
    upper: Array


def _fraction(block: Block, dtype: DTypeLike) -> Array:
    """The middle of the block's cell among 2^64 equal cells of (0, 1), rounded."""
    low = (block.low.astype(dtype) + 0.5) * 2.0**-32
    return (block.high.astype(dtype) + low) * 2.0**-32


def to_uniform(block: Block, dtype: DTypeLike) -> Array:
    """A uniform in (0, 1) with full relative precision near 0."""
    return jnp.minimum(_fraction(block, dtype), 1 - jnp.finfo(dtype).epsneg)


def to_two_sided(block: Block, dtype: DTypeLike) -> TwoSided:
    """A uniform whose top bit picks the end and whose other 63 bits give the distance to it."""
    distance = _fraction(Block(block.high & _LOW_31_BITS, block.low), dtype)
    return TwoSided(distance, block.high > _LOW_31_BITS)


def mirrored(block: Block) -> Block:
    """The block whose two-sided distance is 1/2 minus this one's, without cancellation."""
    return Block(~block.high, ~block.low)


def uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array of uniforms in (0, 1) with full relative precision near 0."""
    return from_bits(key, shape, dtype, lambda block: to_uniform(block, dtype))


def signed_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array of uniforms in [-1, 1] with full relative precision near 0."""

    def draw(block: Block) -> Array:
        distance, upper = to_two_sided(block, dtype)
        return jnp.where(upper, 2, -2) * distance

    return from_bits(key, shape, dtype, draw)


def two_sided_uniform(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> TwoSided:
    """An array of uniforms with full relative precision near both ends."""
    signed = signed_uniform(key, shape, dtype)
    return TwoSided(abs(signed) / 2, signed > 0)
