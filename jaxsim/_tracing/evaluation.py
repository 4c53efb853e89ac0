"""A function of one number, run or bounded at many places within bounded memory.

NumPy arrays give NumPy arrays. They go through one compiled program, whatever their shape.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.host import namespace, on_host
from jaxsim._runtime.loop import map_in_blocks
from jaxsim._tracing.staging import Staged
from jaxsim._tracing.switches import choice_code

# Elements in the largest array that one batch of points may need.
_WORKSPACE = 2**22


def map_in_batches(function: Callable[..., Any], like: Staged, *arrays: Array) -> Any:
    """Map over the elements of arrays, in batches if ``like`` holds much data for each."""
    batch = max(1, _WORKSPACE // max(like.width, like.table_size // 4))
    shape, size = arrays[0].shape, arrays[0].size
    if batch >= size:
        values = jax.vmap(function)(*(x.ravel() for x in arrays))
    else:
        parts = [jnp.pad(x.ravel(), (0, -size % batch), "edge").reshape(-1, batch) for x in arrays]
        values = lax.map(jax.checkpoint(lambda part: jax.vmap(function)(*part)), parts)
    return jax.tree.map(lambda leaf: leaf.ravel()[:size].reshape(shape), values)


def through_one_program(compiled: Callable[..., Any], block: int, *arrays: Any) -> Any:
    if namespace(*arrays) is jnp:
        return compiled(*arrays)
    shape, size = arrays[0].shape, arrays[0].size
    rows = zip(*(np.resize(x, (-(-size // block), block)) for x in arrays), strict=True)
    results = [compiled(*row) for row in rows]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:size].reshape(shape), *results)


def _points_per_block(dtype: np.dtype) -> int:
    """As many as a round of the search has nodes."""
    return 128 * (7 + dtype.itemsize)


def evaluate(function: Staged, x: Any) -> Any:
    """``function`` at every element of ``x``."""
    return through_one_program(
        functools.partial(_evaluate, function), _points_per_block(x.dtype), x
    )


@jax.jit
def _evaluate(function: Staged, x: Array) -> Array:
    return map_in_batches(function, function, x)


def at_points(functions: tuple[Any, ...], points: Any) -> Any:
    """Each function at each of these points, which may be pytrees and have one leading axis.

    The functions are pytrees. The first is ``Staged``, and sets the size of a batch.
    """
    values = _at_points(functions, points)
    return values if namespace(*jax.tree.leaves(points)) is jnp else on_host(values)


@jax.jit
def _at_points(functions: tuple[Any, ...], points: Any) -> Any:
    most = max(1, _WORKSPACE // functions[0].width)
    return map_in_blocks(lambda x: [function(x) for function in functions], points, most)


def value_and_slope(function: Staged, x: Any) -> Any:
    """In forward mode, where a NaN in the branch that ``jnp.where`` leaves out does no harm."""
    return through_one_program(functools.partial(_value_and_slope, function), 256, x)


@jax.jit
def _value_and_slope(function: Staged, x: Array) -> tuple[Array, Array]:
    return map_in_batches(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),)), function, x)


def choice_codes(function: Staged, x: Any) -> Any:
    """``choice_code`` at every element of ``x``."""
    return through_one_program(functools.partial(_codes, function), _points_per_block(x.dtype), x)


@jax.jit
def _codes(function: Staged, x: Array) -> Array:
    return map_in_batches(functools.partial(choice_code, function), function, x)
