"""More draws with the signatures of ``jax.random``: those that are a formula of one uniform."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsim._numerics.floats import exp_below_overflow, keep_finite
from jaxsim._runtime.arguments import NON_NEGATIVE, POSITIVE_OR_INFINITE, REAL, Shape, check_option
from jaxsim._runtime.failures import nan_unless
from jaxsim._runtime.uniforms import two_sided_uniform
from jaxsim._tracing.entry import entry_point
from jaxsim.random import _inversion
from jaxsim.random._inversion import standard_exponential
from jaxsim.random._request import (
    MODES,
    check_order,
    elementwise,
    in_working_dtype,
    result_dtype,
    widened_shape,
)


@entry_point
def gumbel(
    key: Array,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    mode: str | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Standard Gumbel draws. The upper tail reaches 45 in every dtype and ``mode``.

    >>> print(f"{js.random.gumbel(key, (100_000,)).mean():.1f}")
    0.6
    """
    check_option("gumbel: mode", mode, MODES)
    dtype = result_dtype("gumbel", dtype, jnp.floating)
    return elementwise("gumbel", in_working_dtype(_inversion.standard_gumbel), key, shape, dtype)


@entry_point
def laplace(
    key: Array, shape: Shape = (), dtype: DTypeLike | None = None, *, out_sharding: Any = None
) -> Array:
    """Standard Laplace draws. The tails reach 44 in every dtype.

    >>> print(f"{abs(js.random.laplace(key, (100_000,))).mean():.1f}")
    1.0
    """
    dtype = result_dtype("laplace", dtype, jnp.floating)
    return elementwise("laplace", in_working_dtype(_inversion.standard_laplace), key, shape, dtype)


@entry_point
def logistic(
    key: Array, shape: Shape = (), dtype: DTypeLike | None = None, *, out_sharding: Any = None
) -> Array:
    """Standard logistic draws. The tails reach 45 in every dtype.

    >>> print(f"{js.random.logistic(key, (100_000,)).std():.1f}")
    1.8
    """
    dtype = result_dtype("logistic", dtype, jnp.floating)
    kernel = in_working_dtype(_inversion.standard_logistic)
    return elementwise("logistic", kernel, key, shape, dtype)


@entry_point
def pareto(
    key: Array,
    b: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Pareto draws, from 1 up, with ``P(X > x) = x ** -b``.

    >>> print(f"{js.random.pareto(key, 3.0, (100_000,)).mean():.1f}")
    1.5
    """
    dtype = result_dtype("pareto", dtype, jnp.floating)
    return elementwise("pareto", _pareto, key, shape, dtype, b=(b, POSITIVE_OR_INFINITE))


def _pareto(key: Array, shape: Shape, b: Array, _: np.dtype) -> Array:
    return exp_below_overflow(standard_exponential(key, shape, b.dtype) / b)


@entry_point
def rayleigh(
    key: Array,
    scale: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Rayleigh draws: the length of two independent normals with standard deviation ``scale``.

    >>> print(f"{(js.random.rayleigh(key, 1.0, (100_000,)) ** 2).mean():.1f}")
    2.0
    """
    dtype = result_dtype("rayleigh", dtype, jnp.floating)
    return elementwise("rayleigh", _rayleigh, key, shape, dtype, scale=(scale, NON_NEGATIVE))


def _rayleigh(key: Array, shape: Shape, scale: Array, _: np.dtype) -> Array:
    return keep_finite(scale * jnp.sqrt(2 * standard_exponential(key, shape, scale.dtype)))


@entry_point
def weibull_min(
    key: Array,
    scale: ArrayLike,
    concentration: ArrayLike,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
) -> Array:
    """Weibull draws, with ``P(X > x) = exp(-((x / scale) ** concentration))``.

    ``shape`` and the parameters broadcast together, and every element is a draw of its own.

    >>> js.random.weibull_min(key, jnp.array([1.0, 2.0]), 1.5).shape
    (2,)
    """
    dtype = result_dtype("weibull_min", dtype, jnp.floating)
    parameters = {
        "scale": (scale, NON_NEGATIVE),
        "concentration": (concentration, POSITIVE_OR_INFINITE),
    }
    shape = widened_shape("weibull_min", shape, scale=scale, concentration=concentration)
    return elementwise("weibull_min", _weibull, key, shape, dtype, **parameters)


def _weibull(key: Array, shape: Shape, scale: Array, concentration: Array, _: np.dtype) -> Array:
    return jnp.where(scale > 0, _inversion.weibull(key, shape, scale, concentration), 0)


@entry_point
def triangular(
    key: Array,
    left: ArrayLike,
    mode: ArrayLike,
    right: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Draws whose density rises in a line from ``left`` to ``mode``, and falls to ``right``.

    >>> print(f"{js.random.triangular(key, 0.0, 1.0, 5.0, (100_000,)).mean():.1f}")
    2.0
    """
    dtype = result_dtype("triangular", dtype, jnp.floating)
    corners = {"left": (left, REAL), "mode": (mode, REAL), "right": (right, REAL)}
    draws = elementwise("triangular", _triangular, key, shape, dtype, **corners)
    check_order("triangular", left=left, mode=mode, right=right)
    return draws


def _triangular(
    key: Array, shape: Shape, left: Array, mode: Array, right: Array, _: np.dtype
) -> Array:
    u = two_sided_uniform(key, shape, left.dtype)
    draws = _inversion.triangular_quantile(u, left, mode, right)
    return nan_unless(draws, (left <= mode) & (mode <= right))
