"""A promise to the readers of programs: formulas meet where this code switches between them."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

SEAMLESS = "jaxsim_seamless"
# The scope of a test that only ends a failed run early, and so changes no draw that counts.
GIVING_UP = "jaxsim_giving_up"


def seamless(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function whose tests only pick a form that keeps the digits, and make no jump."""

    @functools.wraps(function)
    def in_scope(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.named_scope(SEAMLESS):
            return function(*args, **kwargs)

    return in_scope
