"""Draws from a finite table in constant time: Walker's (1977) alias method, built in parallel.

Each of the equal columns holds the class of the same index, if that class fits in it. The classes
too heavy for a column lie end to end on a line, and the line fills what room the columns have left.
Since a heavy class is longer than any such room, a column needs two aliases at most. That costs one
more look-up than Walker's single alias, and in return the set-up is a few running sums in place of
a serial loop. A light class keeps its own probability to float precision, however small it is.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._numerics.weights import Fixed
from jaxsim._runtime.arguments import Shape
from jaxsim._runtime.bits import Block, lane_indices
from jaxsim._runtime.blocks import bulk_block, from_bits
from jaxsim._runtime.fusion import unfused
from jaxsim._runtime.scans import running_sum
from jaxsim._runtime.uniforms import to_uniform
from jaxsim._runtime.vectors import pick

MAX_CLASSES = 2**27  # the line, up to five times as long, is measured in int32

# The height of a column. At 2, no unit of the line holds the ends of two heavy classes.
_HEIGHT = 2
# Two draws may share a block while the column leaves each at least half of its word for the height.
MOST_SHARED_COLUMNS = 2**16


class AliasTable(NamedTuple):
    """A height u in column c gives class c below ``own``, and then ``first`` up to ``cut``."""

    own: Array
    cut: Array
    first: Array
    second: Array


def alias_table(weights: Array) -> AliasTable:
    """The table for weights along the last axis; leading axes are a batch."""
    build = jnp.vectorize(_build, signature="(k)->(c),(c),(c),(c)")
    return AliasTable(*unfused(lambda: build(weights)))


def _build(weights: Array) -> tuple[Array, ...]:
    dtype, classes = weights.dtype, weights.size
    # Spare columns leave a fifth of the mass or more to heavy classes, which absorb the rounding.
    columns = 2 ** math.ceil(math.log2(1.25 * classes))
    heights = weights * (_HEIGHT * columns / weights.sum())
    heights = jnp.pad(heights, (0, columns - classes))
    is_heavy = heights >= _HEIGHT
    own = jnp.where(is_heavy, 0, heights)

    lengths = Fixed.of(jnp.stack([_HEIGHT - own, heights - own]))
    ends = jax.vmap(Fixed.cumsum)(lengths)
    room_starts = ends.take(0).minus(lengths.take(0))
    class_ends = ends.take(1).stretched_to(ends.take(0).take(-1), dtype)

    # guide[i] is the first class that ends at i or later on the line.
    ending_before = jnp.zeros(_HEIGHT * columns + 2, np.int32).at[class_ends.whole + 1].add(1)
    last_heavy = jnp.where(is_heavy, jnp.arange(columns, dtype=np.int32), 0).max()
    guide = jnp.minimum(running_sum(ending_before), last_heavy)

    first = guide[room_starts.whole]
    has_ended = room_starts.minus(class_ends.take(first)).whole >= 0
    first = jnp.where(has_ended, guide[room_starts.whole + 1], first)
    first_end = class_ends.take(first)
    cut = own + first_end.minus(room_starts).to_float(dtype)
    return own / _HEIGHT, cut / _HEIGHT, first, guide[first_end.whole + 1]


def alias_draws(key: Array, shape: Shape, table: AliasTable, n_columns: Any = None) -> Array:
    """Class indices of a shape that the table's batch broadcasts to.

    If only the first columns are in use, ``n_columns`` is their number, a power of two.
    """
    most, dtype = table.own.shape[-1], table.own.dtype
    bits = 31 - lax.clz(jnp.asarray(most if n_columns is None else n_columns, np.uint32))

    def draw(block: Block) -> Array:
        high, low = block
        column = (high >> (32 - bits)).astype(np.int32)
        u = to_uniform(Block(high << bits | low >> (32 - bits), low << bits), dtype)
        own, cut, first, second = (pick(x, column) for x in table)
        return jnp.where(u < own, column, jnp.where(u < cut, first, second))

    if table.own.ndim == 1 and most <= MOST_SHARED_COLUMNS:
        return from_bits(key, shape, dtype, draw)
    return draw(bulk_block(key, lane_indices(shape), 0))
