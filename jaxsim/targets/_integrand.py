"""The function whose mean is wanted."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsim._spaces.layout import size_of
from jaxsim._tracing.jumps import ANY_MOVING_JUMP, refusing
from jaxsim._tracing.staging import Staged, stage

_MOVING_JUMP = (
    "f may jump at a place that depends on the parameter being differentiated, and weights cannot "
    "give that derivative; smooth the step, or write a kink with jnp.maximum or jnp.abs"
)


def as_integrand(name: str, function: Any, point: Any) -> Staged:
    """``function`` of one point, staged, with an output that can be averaged. None is the point."""
    staged = stage(name, (lambda x: x) if function is None else function, point)
    check_averageable(name, staged.output)
    return staged


def at_fixed_draws(f: Any, point: Any) -> Staged:
    """The integrand ``f``, made to raise if a derivative moves a place where it jumps."""
    return refusing(ANY_MOVING_JUMP, _MOVING_JUMP, as_integrand("f", f, point), point)


def check_averageable(name: str, output: Any) -> None:
    """Refuse an output that holds no number, or one that is not real."""
    if size_of(output) == 0:
        raise TypeError(f"{name} returned nothing; it must return a number, an array or a pytree")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(output)):
        raise TypeError(f"{name} returned a complex number; return its real and imaginary parts")
