"""Verdicts packed 32 to a word, so that a loop can visit only those that are set."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.bits import lane_indices

GROUP = 32  # the bits of a word


def pack(flags: Array) -> Array:
    """One word for each 32 flags in a row."""
    groups = jnp.pad(flags, (0, -flags.size % GROUP)).reshape(-1, GROUP)
    return (groups.astype(np.uint32) << lane_indices((1, GROUP))).sum(axis=1, dtype=np.uint32)


def lowest_bit(masks: Array) -> Array:
    """The place of the first flag that is set, or 32 if none is."""
    return lax.population_count(~masks & (masks - 1))
