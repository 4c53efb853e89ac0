"""A very large draw made in parts, which a CPU takes in turn so that its work stays in cache."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.arguments import Shape, is_large
from jaxsim._runtime.bits import example_key, fold_in, split
from jaxsim._runtime.fusion import keep_threads
from jaxsim._runtime.platform import by_platform
from jaxsim._runtime.settings import is_sharded

# A part's working arrays, some tens of bytes a draw, then fit a CPU's last cache.
_PART = 2**19


def in_parts(draw: Callable[[Array, Shape], Any], key: Array, shape: Shape) -> Any:
    """Draws like ``draw(key, shape)``, for a law that is the same at every index."""
    size = math.prod(shape)
    if not is_large(size, 8 * _PART):
        return draw(key, shape)

    count, part = -(-size // _PART), jax.jit(lambda key: draw(key, (_PART,)))

    # The last part is moved back to fit, over the end of the one before.
    def all_at_once() -> Any:
        def join(x: Array) -> Array:
            x = x.reshape(count * _PART, *x.shape[2:])
            return jnp.concatenate([x[: size - _PART], x[-_PART:]]) if size % _PART else x

        return jax.tree.map(join, jax.vmap(part)(split(key, count)))

    def add_part(i: Array, whole: Any) -> Any:
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, i * _PART, 0),
            whole,
            part(fold_in(key, keep_threads(i))),
        )

    def in_turn() -> Any:
        like = part.eval_shape(example_key())
        whole = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
        return lax.fori_loop(np.int32(0), np.int32(count), add_part, whole)

    # With no loop, each device of a mesh can make its own draws.
    whole = all_at_once() if is_sharded.value else by_platform(in_turn, all_at_once)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), whole)
