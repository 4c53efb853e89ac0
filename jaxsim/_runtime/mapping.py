"""A function of one point, mapped over many in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsim._runtime.arguments import is_large
from jaxsim._runtime.bits import lane_indices
from jaxsim._runtime.progress import LONG_LOOP

# The numbers in the largest array of one block: 16 MB in float32. A few such are alive at once.
WORKSPACE = 2**22
# Fewer points at once would save little beside the data themselves, or beside the points.
_FEWEST = 4


def map_points(
    function: Callable[[Any], Any], points: Any, n_axes: int = 1, width: int = 1, **options: Any
) -> Any:
    """``vmap`` over so many leading axes. ``width`` is the largest array that one point needs."""
    leaves = jax.tree.leaves(points)
    shape, most = leaves[0].shape[:n_axes], max(_FEWEST, WORKSPACE // width)
    is_wide = is_large(width, _FEWEST * sum(math.prod(x.shape[n_axes:]) for x in leaves) + 1)
    if not (is_wide and is_large(math.prod(shape), most + 1)):
        for _ in shape:
            function = jax.vmap(function, **options)
        return function(points)
    rows = jax.tree.map(lambda x: x.reshape(math.prod(shape), *x.shape[n_axes:]), points)
    values = map_in_blocks(function, rows, most, **options)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), values)


def map_in_blocks(function: Callable[[Any], Any], rows: Any, most: int, **options: Any) -> Any:
    """``vmap`` over at most ``most`` rows at a time. ``lax.map`` compiles the function twice."""
    count, mapped = len(jax.tree.leaves(rows)[0]), jax.vmap(function, **options)
    if count <= most:
        return mapped(rows)
    blocks = -(-count // most)
    size = -(-count // blocks)
    index = jnp.minimum(lane_indices((blocks, size)), count - 1)
    # A derivative computes each block again, or it would keep the arrays of them all.
    block = jax.checkpoint(lambda i: mapped(jax.tree.map(lambda x: x[i], rows)), prevent_cse=False)
    with jax.named_scope(LONG_LOOP):
        results = lax.map(block, index)
    return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:])[:count], results)
