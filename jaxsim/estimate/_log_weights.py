"""What makes a vector of log weights usable."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim._results.narrowing import shifted_logs
from jaxsim._results.status import Fault, Status
from jaxsim._runtime.arguments import as_numbers, common_float

# Resampling addresses somewhat more slots than weights, by int32.
MAX_WEIGHTS = 2**30 - 1

GIVEN_FAULTS = (
    Fault(
        "nan_weight",
        "log_weights[{index}] is NaN; a weight of zero is written -inf",
        ValueError,
    ),
    Fault(
        "infinite_weight",
        "log_weights[{index}] is +inf, so the weights cannot be normalised; compute them as logs",
        ValueError,
    ),
    Fault(
        "no_weight",
        "every log weight is -inf, so all the weights are zero; at least one must be finite",
        ValueError,
    ),
)


def as_log_weights(log_weights: Any) -> tuple[Array, Any]:
    """A vector of floats, and a shift taken from it. Its values are for ``status_of`` to judge."""
    array, shift = shifted_logs("log_weights", log_weights)
    if not isinstance(array, Array) or not jnp.issubdtype(array.dtype, jnp.floating):
        array = as_numbers("log_weights", array)
    if array.dtype == bool:
        raise TypeError("log_weights is boolean; use jnp.where(keep, 0.0, -jnp.inf)")
    if array.ndim != 1 or not 0 < array.size <= MAX_WEIGHTS:
        raise ValueError(
            f"log_weights must be a vector of 1 to {MAX_WEIGHTS:,} numbers, got shape "
            f"{array.shape}; use jax.vmap for several vectors"
        )
    return jnp.asarray(array, common_float(array)), shift


def peak_of(log_weights: Array) -> Array:
    """The greatest log weight, as a shift that has no derivative."""
    return jax.lax.stop_gradient(log_weights).max()


def first_where(flags: Array) -> Array:
    """The first true place, or else the last place. ``argmax`` takes four times as long."""
    return jnp.where(flags, jax.lax.iota(jnp.int32, flags.size), flags.size - 1).min()


def status_of(log_weights: Array, faults: tuple[Fault, ...] = GIVEN_FAULTS) -> Status:
    """Whether a weight is NaN, one is infinite, or all are zero; ``faults`` are in that order."""
    index = first_where(~(log_weights < jnp.inf))
    culprit = log_weights[index]
    conditions = (jnp.isnan(culprit), culprit == jnp.inf, peak_of(log_weights) == -jnp.inf)
    return Status.first(dict(zip(faults, conditions, strict=True)), index=index)
