"""Derivatives of elementwise functions by forward mode alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsim._runtime.settings import under_our_settings


def elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a function of arrays that broadcast, and give its floats one dtype.

    Its partial derivatives are then found in forward mode, whichever mode the caller uses. Reverse
    mode would store every round of a loop, and let NaN through from the unused side of a ``where``.
    """
    differentiable = _by_partials(function)

    @jax.jit
    @functools.wraps(function)
    def promoted(*args: Array) -> Array:
        dtype = jnp.result_type(*filter(_is_float, args))
        return differentiable(*(x.astype(dtype) if _is_float(x) else x for x in args))

    return promoted


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _by_partials(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def value_and_partials(*args: Array) -> tuple[Any, Any]:
            def of_moving(*moved: Array) -> Any:
                replaced = dict(zip(moving, moved, strict=True))
                return function(*(replaced.get(i, x) for i, x in enumerate(args)))

            def along(direction: Array) -> tuple[Any, Any]:
                start = [args[i] for i in moving]
                steps = [jnp.full_like(x, step) for x, step in zip(start, direction, strict=True)]
                return jax.jvp(of_moving, start, steps)

            value, stacked = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
            return value, [jax.tree.map(lambda x, j=j: x[j], stacked) for j in range(len(moving))]

        def combine(*partials: Array) -> Any:
            return sum(partial * tangents[i] for partial, i in zip(partials, moving, strict=True))

        value, partials = _by_partials(value_and_partials)(*primals)
        return value, jax.tree.map(combine, *partials)

    differentiable = jax.custom_jvp(function)
    differentiable.defjvp(under_our_settings(rule), symbolic_zeros=True)
    return differentiable
