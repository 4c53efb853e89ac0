"""Vector draws with the signatures of ``jax.random``."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsim._numerics.covariance import apply, check_square, checked_factor
from jaxsim._runtime.arguments import (
    POSITIVE,
    POSITIVE_OR_INFINITE,
    REAL,
    Shape,
    as_count,
    as_parameter,
    as_shape,
    check_option,
    check_size,
    check_vector,
    common_float,
    has_usable_weight,
    working_dtype,
)
from jaxsim._runtime.bits import check_key
from jaxsim._runtime.failures import nan_unless
from jaxsim._tracing.entry import entry_point
from jaxsim.random import _gamma
from jaxsim.random._inversion import standard_normal
from jaxsim.random._request import narrowed, result_dtype, result_shape


@entry_point
def dirichlet(
    key: Array,
    alpha: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Points of the simplex, of shape ``shape + alpha.shape[-1:]``, differentiable in ``alpha``.

    >>> print(f"{js.random.dirichlet(key, jnp.array([0.01, 0.01, 0.01])).sum():.3f}")
    1.000
    """
    check_key(key)
    dtype = result_dtype("dirichlet", dtype, jnp.floating)
    checked = as_parameter("dirichlet: alpha", alpha, POSITIVE, working_dtype(dtype))
    check_vector("dirichlet: alpha", checked)
    shape = result_shape("dirichlet", shape, alpha=checked.shape[:-1])
    check_size(shape + checked.shape[-1:])
    return _dirichlet(key, checked, shape, dtype)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def _dirichlet(key: Array, alpha: Array, shape: Shape, dtype: np.dtype) -> Array:
    is_absent = alpha == 0  # which only a traced alpha can be
    draws = _gamma.dirichlet(key, shape, jnp.where(is_absent, jnp.finfo(alpha.dtype).tiny, alpha))
    return nan_unless(
        jnp.where(is_absent, 0, narrowed(draws, dtype)), has_usable_weight(alpha)[..., None]
    )


@entry_point
def ball(
    key: Array,
    d: int,
    p: ArrayLike = 2,
    shape: Shape = (),
    dtype: DTypeLike | None = None,
    *,
    out_sharding: Any = None,
) -> Array:
    """Uniform points of the unit ball of the ``p``-norm in ``d`` dimensions.

    >>> points = js.random.ball(key, 3, p=1, shape=(100,))
    >>> points.shape, bool(abs(points).sum(axis=-1).max() <= 1)
    ((100, 3), True)
    """
    check_key(key)
    dtype = result_dtype("ball", dtype, jnp.floating)
    shape = as_shape((*as_shape(shape), as_count("ball: d", d)))
    norm = as_parameter("ball: p", p, POSITIVE_OR_INFINITE, working_dtype(dtype))
    return _ball(key, norm, result_shape("ball", shape, p=norm.shape), dtype)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def _ball(key: Array, p: Array, shape: Shape, dtype: np.dtype) -> Array:
    return nan_unless(narrowed(_gamma.ball(key, shape, p), dtype), p > 0)


@entry_point
def multivariate_normal(
    key: Array,
    mean: ArrayLike,
    cov: ArrayLike,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
    method: str = "cholesky",
    *,
    out_sharding: Any = None,
) -> Array:
    """Normal vectors. ``cov`` may be semi-definite, whatever the ``method``, but not indefinite.

    >>> x, y = js.random.multivariate_normal(key, jnp.zeros(2), jnp.ones((2, 2)))
    >>> bool(jnp.isclose(x, y))
    True
    """
    owner = "multivariate_normal"
    check_key(key)
    check_option(f"{owner}: method", method, ("cholesky", "eigh", "svd"))
    working = common_float(mean, cov)
    if dtype is None:
        given = {getattr(x, "dtype", working) for x in (mean, cov)}
        is_half = given in ({np.dtype(jnp.float16)}, {np.dtype(jnp.bfloat16)})
        dtype = given.pop() if is_half else working
    dtype = result_dtype(owner, dtype, jnp.floating)
    centre = as_parameter(f"{owner}: mean", mean, REAL, working)
    matrix = as_parameter(f"{owner}: cov", cov, REAL, working)
    check_vector(f"{owner}: mean", centre)
    check_square(f"{owner}: cov", matrix, centre.shape[-1])
    shape = result_shape(owner, shape, mean=centre.shape[:-1], cov=matrix.shape[:-2])
    check_size(shape + centre.shape[-1:])
    factored = checked_factor(f"{owner}: cov", matrix, cov)
    return _multivariate_normal(key, centre, factored.root, shape, dtype)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def _multivariate_normal(
    key: Array, mean: Array, root: Array, shape: Shape, dtype: np.dtype
) -> Array:
    noise = standard_normal(key, shape + mean.shape[-1:], jnp.promote_types(mean.dtype, dtype))
    # The root of an unusable matrix is NaN already.
    centre = nan_unless(mean, REAL.holds(mean).all(axis=-1, keepdims=True))
    return (centre + apply(root, noise)).astype(dtype)
