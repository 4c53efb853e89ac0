"""A very large draw made a part at a time, so that its working arrays stay small."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.arguments import Shape, is_large
from jaxsim._runtime.bits import fold_in, split
from jaxsim._runtime.fusion import keep_threads
from jaxsim._runtime.settings import is_sharded

# A part's working arrays, some tens of bytes a draw, then fit a CPU's last cache.
_PART = 2**19


def in_parts(draw: Callable[[Array, Shape], Any], key: Array, shape: Shape) -> Any:
    """Draws like ``draw(key, shape)``, for a law that is the same at every index."""
    size = math.prod(shape)
    if not is_large(size, 8 * _PART):
        return draw(key, shape)

    if is_sharded.value:  # the same draws with no loop, so that each device can make its own
        count = -(-size // _PART)
        parts = jax.vmap(lambda key: draw(key, (_PART,)))(split(key, count))

        def join(x: Array) -> Array:
            x = x.reshape(count * _PART, *x.shape[2:])
            x = jnp.concatenate([x[: size - _PART], x[-_PART:]]) if size % _PART else x
            return x.reshape(shape + x.shape[1:])

        return jax.tree.map(join, parts)

    def add_part(i: Array, whole: Any) -> Any:
        part = draw(fold_in(key, keep_threads(i)), (_PART,))
        # The last part is moved back to fit, over the end of the one before.
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, i * _PART, 0), whole, part
        )

    like = jax.eval_shape(lambda: draw(key, (_PART,)))
    whole = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
    whole = lax.fori_loop(np.int32(0), np.int32(-(-size // _PART)), add_part, whole)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), whole)
