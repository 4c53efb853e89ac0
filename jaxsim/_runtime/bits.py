"""Counter-based random bits: Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011).

The rounds are plain ``uint32`` operations, so XLA fuses the hash with whatever consumes it.
Every 64-bit block has an address, (index, slot): the index names a draw and the slot one of the
blocks that draw may need. A draw therefore does not depend on the order of the work.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)

# The first counter word keeps draws, derived keys and JAX's own use of a key (word 0) apart.
_DRAWS = np.uint32(1 << 31)
_DERIVED_KEYS = np.uint32(1 << 30)


Key = Array | tuple[Array, Array]  # JAX's, or its two words


class Block(NamedTuple):
    """64 random bits for each element of an array."""

    high: Array
    low: Array


@jax.jit
def threefry(key0: ArrayLike, key1: ArrayLike, x0: ArrayLike, x1: ArrayLike) -> Block:
    """Hash the counter (x0, x1) with 20 rounds. The four ``uint32`` arguments broadcast."""
    k0, k1 = jnp.asarray(key0), jnp.asarray(key1)
    schedule = (k0, k1, k0 ^ k1 ^ _KEY_PARITY)
    a, b = jnp.broadcast_arrays(x0 + k0, x1 + k1)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(bits))
            right = lax.shift_right_logical(b, np.uint32(32 - bits))
            b = lax.bitwise_xor(a, lax.bitwise_or(left, right))
        a = a + schedule[group % 3]
        b = b + (schedule[(group + 1) % 3] + np.uint32(group))
    return Block(a, b)


def check_key(key: Any) -> None:
    """Refuse anything but one typed key or one raw key."""
    if not isinstance(key, jax.Array | np.ndarray) or not (_is_typed(key) or _is_raw(key)):
        is_seed = isinstance(key, int | np.integer)
        advice = "make one with jax.random.key(seed)"
        if is_seed:
            advice = (
                f"if {key} is the number of draws, pass a key before it, as in sample(key, {key}); "
                f"if it is a seed, use jax.random.key({key})"
            )
        raise TypeError(
            f"the first argument must be a PRNG key, not {type(key).__name__}; {advice}"
        )
    if key.ndim != (0 if _is_typed(key) else 1):
        raise ValueError(
            f"expected one PRNG key, got an array of keys of shape {key.shape}; "
            "use jax.vmap to map over keys"
        )


def _is_typed(key: Array | np.ndarray) -> bool:
    return not isinstance(key.dtype, np.dtype)  # far cheaper than jax.dtypes.issubdtype


def _is_raw(key: Array | np.ndarray) -> bool:
    return key.dtype == np.uint32 and key.shape[-1:] in ((1,), (2,), (4,))


def key_words(key: Key) -> tuple[Array, Array]:
    """Two words from a key of any implementation; longer keys are hashed down."""
    if isinstance(key, tuple):
        return key
    data = jax.random.key_data(key) if _is_typed(key) else jnp.asarray(key)
    words = [data[..., i] for i in range(data.shape[-1])]
    words += [jnp.zeros_like(words[0])] * (len(words) % 2)
    first, second = words[:2]
    for i in range(2, len(words), 2):
        first, second = threefry(first, second, words[i], words[i + 1])
    return first, second


def as_key(words: Any) -> Array:
    """The typed key of two words, which broadcast."""
    data = jnp.stack(jnp.broadcast_arrays(*words), axis=-1)
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def example_key() -> jax.ShapeDtypeStruct:
    """The type of the keys that ``fold_in`` and ``split`` make, whatever JAX's default is."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def lane_indices(shape: tuple[int, ...]) -> Array:
    """The position of each element of an array of this shape, in row-major order."""
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def random_block(key: Key, index: Array, slot: ArrayLike = 0) -> Block:
    """The bits of draw ``index``; ``slot``, below 2^31, selects further bits for the same draw."""
    return threefry(*key_words(key), jnp.asarray(slot, np.uint32) | _DRAWS, index)


def fold_in(key: Array, data: ArrayLike) -> Array:
    """An independent typed key for each element of ``data``, an integer below 2^32."""
    return as_key(threefry(*key_words(key), _DERIVED_KEYS, jnp.asarray(data, np.uint32)))


def split(key: Array, shape: int | tuple[int, ...] = 2) -> Array:
    """Independent typed keys. ``split(key, n)[i]`` is ``fold_in(key, i)``: do not mix the two."""
    return fold_in(key, lane_indices((shape,) if isinstance(shape, int) else shape))


def lane_key(key: Array, index: ArrayLike) -> Array:
    """Keys that cost no hash, to use in place of ``key``, which must come from ``fold_in``.

    They differ in their last bits only, which Threefry is built to bear (Salmon and others 2011).
    """
    first, second = key_words(key)
    return as_key((first, second + jnp.asarray(index, np.uint32)))
