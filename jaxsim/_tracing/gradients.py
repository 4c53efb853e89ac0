"""Refusing a derivative that would be wrong."""

import functools
from typing import Any, TypeVar

import jax

from jaxsim._runtime.arguments import is_traced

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
