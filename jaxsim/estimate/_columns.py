"""A function that may return any pytree, seen as one that returns a row of floats."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._runtime.arguments import common_float
from jaxsim._tracing.staging import Staged, stage


def as_integrand(name: str, function: Any, point: Any) -> Staged:
    """``function`` of one point, staged, with an output that can be averaged."""
    staged = stage(name, function, point)
    check_averageable(name, staged.output)
    return staged


def check_averageable(name: str, output: Any) -> None:
    """Refuse an output that holds no number, or one that is not real."""
    if width_of(output) == 0:
        raise TypeError(f"{name} returned nothing; it must return a number, an array or a pytree")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(output)):
        raise TypeError(f"{name} returned a complex number; return its real and imaginary parts")


def width_of(like: Any) -> int:
    """How many numbers a pytree holds."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(like))


def to_columns(tree: Any, dtype: np.dtype | None = None) -> Array:
    """Leaves that share their first axis, side by side in a matrix."""
    dtype = common_float(tree) if dtype is None else dtype
    leaves = [leaf.reshape(len(leaf), -1).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves, axis=1)


def from_columns(columns: Array, like: Any) -> Any:
    """The last axis, cut and folded into the leaves of ``like``."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(columns, np.cumsum([width_of(leaf) for leaf in leaves[:-1]], dtype=int), -1)
    shapes = [columns.shape[:-1] + leaf.shape for leaf in leaves]
    return jax.tree.unflatten(structure, map(jnp.reshape, parts, shapes))
