"""Quantiles and spreads of draws that have weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._numerics.sums import norm
from jaxsim._runtime.platform import sort_by
from jaxsim._runtime.scans import running_sum
from jaxsim._spaces.layout import flatten, split_like
from jaxsim.diagnostics._summary import Statistics


def weighted_quantile(samples: Array, weights: Array, u: Array) -> Array:
    """For each coordinate, the least sample with a share ``u`` of the weight at or below it."""
    weights = lax.stop_gradient(weights)

    def of_coordinate(x: Array) -> Array:
        # Samples of no weight go last, so that not even u = 0 or 1 can find them.
        keys = (weights == 0).astype(np.uint8), lax.stop_gradient(x)
        order = sort_by(keys, lax.iota(np.int32, len(x)))
        x, ordered = x[order], weights[order]
        below = running_sum(ordered)
        last = (ordered > 0).sum() - 1
        place = jnp.searchsorted(below, u * below[-1])
        return x[jnp.where(u == 1, last, jnp.minimum(place, last))]

    columns = jax.vmap(of_coordinate, 1, -1)(samples.reshape(len(samples), -1))
    return columns.reshape(u.shape + samples.shape[1:])


@jax.jit
def weighted_statistics(
    samples: Any, weights: Array, mean: Any, error: Any, level: Array
) -> Statistics:
    """The effective size is that of independent draws whose mean would have this error."""
    rows, (centre, errors) = flatten(samples), (flatten(x, n_axes=0) for x in (mean, error))
    weights = weights.astype(rows.dtype)
    sd = norm(jnp.where(weights[:, None] > 0, rows - centre, 0) * jnp.sqrt(weights)[:, None])
    low, high = weighted_quantile(rows, weights, jnp.stack([1 - level, 1 + level]) / 2)
    none = jnp.full_like(sd, jnp.nan)
    ess = jnp.where(sd > 0, jnp.square(sd / errors), 0)
    columns = centre, errors, sd, low, high, ess, none, none
    return Statistics(*(split_like(x, mean) for x in columns))
