"""Refusing a derivative that would be wrong."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxsim._runtime.arguments import is_float, is_traced
from jaxsim._runtime.host import frozen
from jaxsim._runtime.settings import under_our_settings

T = TypeVar("T")


def refuse_gradient(tree: T, message: str, error: type[Exception] = TypeError) -> T:
    """``tree``, unless a derivative reaches it."""
    return _refusing(message, error, tree) if is_traced(tree) else tree


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _refusing(message: str, error: type[Exception], tree: Any) -> Any:
    return tree


@_refusing.defjvp
def _refuse(message: str, error: type[Exception], *_: Any) -> Any:
    raise error(message)


def zero_of(source: Any, dtype: Any) -> jax.Array:
    """A zero to carry a derivative. Under ``vmap`` it needs every axis that its source has."""
    floats = filter(is_float, jax.tree.leaves(source))
    return sum((jnp.ravel(x)[:0].sum().astype(dtype) for x in floats), jnp.zeros((), dtype))


def refuse_if_used(tree: T, source: Any, message: str) -> T:
    """``tree``, which depends on ``source`` in a way that has no derivative.

    Other results of the same call may have one, so the error waits until ``grad`` asks for that of
    ``tree``. Forward mode computes them all, used or not, and gives NaN.
    """
    moving = [x for x in jax.tree.leaves(source) if is_traced(x) and is_float(x)]
    if not moving:
        return tree
    blame = _blame(message, moving)
    return jax.tree.map(lambda x: frozen(x) - blame.astype(x.dtype) if is_float(x) else x, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _blame(message: str, source: list[Any]) -> jax.Array:
    return zero_of(source, np.float32)


@_blame.defjvp
@under_our_settings
def _blame_jvp(message: str, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    change = sum(x.sum().astype(np.float32) for x in tangents[0])
    return _blame(message, *primals), _no_derivative.bind(change, message=message)


def _spoil(change: Any, message: str) -> Any:
    return change * np.float32(np.nan)


def _refuse_transpose(cotangent: Any, _: Any, message: str) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise TypeError(message)


# A primitive, since JAX has no other way to write a transpose that is traced only when it is used.
_no_derivative = core.Primitive("no_derivative")
_no_derivative.def_impl(_spoil)
_no_derivative.def_abstract_eval(lambda change, message: change)
ad.deflinear2(_no_derivative, _refuse_transpose)
batching.defvectorized(_no_derivative)
mlir.register_lowering(_no_derivative, mlir.lower_fun(_spoil, multiple_results=False))
