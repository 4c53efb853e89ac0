"""Choices from a finite population, with the signatures of ``jax.random``."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim._core.arguments import (
    LOG_WEIGHT,
    NON_NEGATIVE,
    Shape,
    as_count,
    as_parameter,
    as_shape,
    check_option,
    check_weights,
    common_float,
    default_int,
    has_usable_weight,
    require,
)
from jaxsim._core.bits import check_key
from jaxsim._core.narrowing import scaled_weights, shifted_logs
from jaxsim._core.status import spoil
from jaxsim._core.weights import summable
from jaxsim._programs.entry import entry_point
from jaxsim.random import _choice
from jaxsim.random._alias import MAX_CLASSES
from jaxsim.random._request import result_shape

_MODES = (None, "low", "high", "highest")


@entry_point
def categorical(
    key: Array,
    logits: ArrayLike,
    axis: int = -1,
    shape: Shape | None = None,
    replace: bool = True,
    mode: str | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Class indices with probabilities ``softmax(logits)``, in the memory of classes plus draws.

    >>> print(js.random.categorical(key, jnp.array([-jnp.inf, 0.0]), shape=(3,)))
    [1 1 1]
    """
    check_key(key)
    check_option("categorical: mode", mode, _MODES)
    logits, _ = shifted_logs("categorical: logits", logits, axis)
    checked = as_parameter("categorical: logits", logits, LOG_WEIGHT, common_float(logits))
    if checked.ndim:
        checked = checked.__array_namespace__().moveaxis(checked, axis, -1)
    _check_classes("categorical: logits", checked, log=True)
    shape = result_shape("categorical", shape, logits=checked.shape[:-1])
    if not replace:
        _check_enough(
            "categorical", _count_per_row(shape, checked), checked.shape[-1], checked > -np.inf
        )
    return _categorical(key, checked, shape, replace)


def _count_per_row(shape: Shape, logits: Array) -> int:
    return math.prod(shape[: len(shape) - logits.ndim + 1])


@functools.partial(jax.jit, static_argnames=("shape", "replace"))
def _categorical(key: Array, logits: Array, shape: Shape, replace: bool) -> Array:
    logits = jax.lax.stop_gradient(logits)
    if replace:  # a class of logit +inf is certain, and a NaN stays one
        logits = jnp.where(logits == jnp.inf, jnp.finfo(logits.dtype).max, logits)
    is_valid = has_usable_weight(logits, log=True)
    if replace:
        return spoil(_choice.categorical(key, shape, logits), is_valid)
    count, batch = _count_per_row(shape, logits), shape[len(shape) - logits.ndim + 1 :]
    indices = _choice.distinct_categorical(key, count, batch, logits).reshape(shape)
    return spoil(indices, is_valid & ((logits > -jnp.inf).sum(axis=-1) >= count))


@entry_point
def choice(
    key: Array,
    a: int | ArrayLike,
    shape: Shape = (),
    replace: bool = True,
    p: ArrayLike | None = None,
    axis: int = 0,
    mode: str | None = None,
) -> Array:
    """Elements of ``a``, or of ``arange(a)``, with weights ``p``. A zero weight is never drawn.

    Few draws without replacement do not sort the population, however large it is.

    >>> len(set(js.random.choice(key, 10**9, (5,), replace=False).tolist()))
    5
    """
    check_key(key)
    check_option("choice: mode", mode, _MODES)
    shape = as_shape(shape)
    count = math.prod(shape)
    population = None if np.ndim(a) == 0 else jnp.asarray(a)
    size = as_count("choice: a", a) if population is None else population.shape[axis]
    if count and not size:
        raise ValueError("choice: the population is empty")
    weights = None
    if p is not None:
        weights = as_parameter(
            "choice: p", scaled_weights("choice: p", p), NON_NEGATIVE, common_float(p)
        )
        if weights.shape != (size,):
            raise ValueError(f"choice: p must have shape {(size,)}, got {weights.shape}")
        _check_classes("choice: p", weights)
    if not replace:
        _check_enough("choice", count, size, None if weights is None else weights > 0)
    return _choose(key, population, weights, size, shape, replace, axis)


@functools.partial(jax.jit, static_argnames=("size", "shape", "replace", "axis"))
def _choose(
    key: Array,
    population: Array | None,
    weights: Array | None,
    size: int,
    shape: Shape,
    replace: bool,
    axis: int,
) -> Array:
    if not math.prod(shape):
        indices = jnp.zeros(shape, default_int())
    elif weights is not None:
        weights = summable(weights)
        logits = jnp.log(weights / weights.max())
        indices = _categorical(
            key, jnp.where(has_usable_weight(weights), logits, jnp.nan), shape, replace
        )
    elif replace:
        indices = _choice.uniform_indices(key, shape, size)
    else:
        indices = _choice.distinct_indices(key, math.prod(shape), size).reshape(shape)
    if population is None:
        return indices.astype(default_int())
    return spoil(jnp.take(population, indices, axis=axis), (indices >= 0).all())


def _check_classes(name: str, weights: Any, *, log: bool = False) -> None:
    check_weights(name, weights, log=log)
    as_count(f"{name}: the number of classes", weights.shape[-1], maximum=MAX_CLASSES)


def _check_enough(owner: str, count: int, size: int, is_possible: Any) -> None:
    problem = f"{owner}: cannot draw {count} without replacement from"
    require(count <= size, f"{problem} a population of {size}")
    if is_possible is not None:
        require(is_possible.sum(axis=-1) >= count, f"{problem} fewer classes of positive weight")
