"""The gradient of an answer that was found from draws of a density with no constant.

For a density p(x; t), d log Z = E[d log p] and d E[f] = E[d f] + Cov(f, d log p). Both follow if
the draws stay fixed, and each has the weight p(x; t) / p(x; t held still). That weight is 1, so it
changes no value, and its derivatives of every order are those of importance sampling. The run
itself is never differentiated, so memory is that of the draws.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim._runtime.arguments import is_traced
from jaxsim._runtime.host import frozen
from jaxsim._runtime.settings import under_our_settings
from jaxsim._spaces.layout import point_in
from jaxsim._tracing.gradients import zero_of
from jaxsim._tracing.jumps import ANY_MOVING_JUMP, refusing
from jaxsim._tracing.staging import Staged

MOVING_JUMP = (
    "the support of the target, or a place where its density may jump, depends on the parameter "
    "being differentiated, and fixed draws cannot give that derivative; change variables so that "
    "it stays still, or if the density is continuous there, write it with jnp.maximum or jnp.abs"
)


def log_tilts(log_density: Staged, draws: Any, n_axes: int) -> Array | None:
    """For each draw, a zero whose derivative is that of its log density. None if there is none.

    Call it outside ``jit``, as ``refusing`` asks.
    """
    if not is_traced(log_density):
        return None
    smooth = refusing(ANY_MOVING_JUMP, MOVING_JUMP, log_density, point_in(draws, n_axes))
    return _log_tilts(n_axes, smooth, frozen(draws))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_tilts(n_axes: int, log_density: Staged, draws: Any) -> Array:
    shape = jax.tree.leaves(draws)[0].shape[:n_axes]
    return jnp.full(shape, zero_of((log_density, draws), log_density.output.dtype))


@functools.partial(_log_tilts.defjvp, symbolic_zeros=True)
@under_our_settings
def _log_tilts_jvp(n_axes: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (log_density, draws), changes = primals, tangents[0].constants
    # Only what moves is differentiated: a slope in the data may be NaN, and is never cheap.
    is_zero = lambda x: isinstance(x, jax.custom_derivatives.SymbolicZero)  # noqa: E731
    moving = [i for i, change in enumerate(changes) if not is_zero(change)]

    def at_draws(*values: Array) -> Array:
        moved = dict(zip(moving, values, strict=True))
        constants = [moved.get(i, x) for i, x in enumerate(log_density.constants)]
        return Staged(constants, log_density.program).map(draws, n_axes)

    start = [log_density.constants[i] for i in moving]
    _, slopes = jax.jvp(at_draws, start, [changes[i] for i in moving])
    return _log_tilts(n_axes, log_density, draws), slopes


def shift_of_log_normalizer(tilts: Array | None, shares: Any = None) -> Any:
    """A zero to add to log Z. ``shares`` are the draws' weights, which sum to 1; None if even."""
    if tilts is None:
        return 0.0
    return jnp.log1p((_shares_like(tilts, shares) * jnp.expm1(tilts)).sum())


def shift_of_mean(tilts: Array | None, values: Array, mean: Array, shares: Any = None) -> Any:
    """A zero to add to ``mean``, the weighted mean of ``values``, which start with the draws' axes.

    The mean is to carry its own derivative, that of the values.
    """
    if tilts is None:
        return 0.0
    changes = _shares_like(tilts, shares) * jnp.expm1(tilts)
    weighted = changes.reshape(changes.shape + (1,) * mean.ndim) * (values - mean)
    return (weighted.sum(axis=range(tilts.ndim)) / (1 + changes.sum())).astype(mean.dtype)


def _shares_like(tilts: Array, shares: Any) -> Any:
    return 1 / max(math.prod(tilts.shape), 1) if shares is None else frozen(shares)
