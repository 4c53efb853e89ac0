"""Inverting a user's monotone function, and the moments of a law known by its quantiles."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._numerics.floats import ordinal
from jaxsim._runtime.settings import under_our_settings
from jaxsim._tracing.staging import Staged, stage


def as_scalar_function(name: str, function: Any, dtype: np.dtype) -> Staged:
    """``function`` as a pytree that maps one number to one number."""
    if isinstance(function, type) or not callable(function):
        kind = "a class" if isinstance(function, type) else type(function).__name__
        raise TypeError(f"{name} must be a function of one number, not {kind}")

    def scalar(x: Array) -> Array:
        value = function(x)
        if not isinstance(value, float | int) and not hasattr(value, "dtype"):
            raise TypeError(f"{name} must return a number, not {type(value).__name__}")
        if jnp.size(value) != 1:
            raise ValueError(
                f"{name} must return one number for one number, but returned shape "
                f"{jnp.shape(value)}; use jax.vmap for many laws"
            )
        return jnp.asarray(value, dtype).reshape(())

    return stage(name, scalar, jax.ShapeDtypeStruct((), dtype))


def slope(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


Residual = Callable[[Any, Array], Array]


def least_root(residual: Residual, arguments: Any, low: Array, high: Array) -> Array:
    """The least float in (low, high] with ``residual(arguments, x) >= 0``, or else ``high``.

    The residual works elementwise on arrays shaped like ``low``. Halving the set of floats is
    slower than Newton's method, but exact at jumps and level stretches, and monotone under noise.
    """
    return _least_root(arguments, *lax.stop_gradient((low, high)), residual=residual)


@eqx.filter_custom_jvp
def _least_root(arguments: Any, low: Array, high: Array, *, residual: Residual) -> Array:
    def rank(x: Array) -> Array:
        return jnp.where(x < 0, -ordinal(abs(x)), ordinal(abs(x)))

    def value(rank: Array) -> Array:
        size = lax.bitcast_convert_type(abs(rank), low.dtype)
        return jnp.where(size < jnp.finfo(low.dtype).tiny, 0, jnp.where(rank < 0, -size, size))

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bracket
        middle = (below >> 1) + (above >> 1) + ((below | above) & 1)
        reaches = residual(arguments, value(middle)) >= 0
        return jnp.where(reaches, below, middle), jnp.where(reaches, middle, above)

    return value(lax.fori_loop(0, 8 * low.dtype.itemsize, halve, (rank(low), rank(high)))[1])


@_least_root.def_jvp
@under_our_settings
def _least_root_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...], *, residual: Residual
) -> tuple[Array, Array]:
    arguments, x = primals[0], _least_root(*primals, residual=residual)
    _, change = eqx.filter_jvp(lambda arguments: residual(arguments, x), (arguments,), tangents[:1])
    rise = slope(lambda x: residual(arguments, x), x)
    return x, jnp.zeros_like(x) if change is None else -change / rise


def quantile_moments(
    invert_tail: Callable[[Array, Array], Array], octaves: int, dtype: np.dtype
) -> tuple[Array, Array]:
    """The mean and variance by Gauss's rule on each halving of the tail probability.

    The halvings that are left out are summed as a geometric series. A moment is inf where that
    diverges, and NaN where it matters but the last terms do not follow one.
    """
    z, weights = np.polynomial.legendre.leggauss(4)
    t, weights = ((np.arange(16)[:, None] + (z + 1) / 2) / 16).ravel(), np.tile(weights / 32, 16)
    start = 2.0 ** -np.arange(2, octaves + 2)[:, None]
    p, weights = (start * (1 + t)).astype(dtype), (start * weights).astype(dtype)
    x = invert_tail(*jnp.broadcast_arrays(p, np.array([False, True])[:, None, None]))
    median = lax.stop_gradient(x[0, 0, -1])
    distance = x - median

    def integral(values: Array) -> tuple[Array, Array]:
        terms = values.sum(axis=-1)
        last = abs(terms[:, -5::2])
        is_spent = (last <= jnp.finfo(dtype).eps * abs(terms).sum() / 64).any(axis=1, keepdims=True)
        last = jnp.where(is_spent, np.array([4, 2, 1], dtype), last)
        rates = jnp.sqrt(last[:, 1:] / last[:, :-1])
        # At the pace that the rate is falling, the series may yet converge.
        is_slowing = (rates[:, 1] > 0.99) & (rates[:, 1] + 8 * jnp.diff(rates)[:, 0] < 0.95)
        diverges = (rates[:, 1] > 0.99) | jnp.isinf(terms).any(axis=1)
        rest = terms[:, -1:] * rates / (1 - jnp.minimum(rates, 0.99))
        rest = jnp.where(is_spent, 0, rest)
        total = terms.sum(axis=1) + jnp.where(
            diverges, jnp.where(terms[:, -1] > 0, jnp.inf, -jnp.inf), rest[:, 1]
        )
        doubt = jnp.where(diverges, 0, abs(rest[:, 1] - rest[:, 0])).sum()
        return total.sum(), is_slowing.any() | (doubt > 0.01 * abs(total).sum())

    shift, is_doubtful = integral(distance * weights)
    centred = distance - jnp.where(jnp.isfinite(shift), shift, 0)
    variance, variance_is_doubtful = integral(centred * weights * centred)
    mean = jnp.where(is_doubtful, jnp.nan, median + shift)
    return mean, jnp.where(variance_is_doubtful | jnp.isnan(mean), jnp.nan, variance)
