"""Factoring a covariance matrix once, whether it is definite or only semi-definite."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsim._runtime.arguments import is_traced, require


class Factored(NamedTuple):
    """``root @ root.T`` is the covariance, and ``inverse_root`` maps a point back to white noise.

    A zero column of ``root`` is a direction without variance. An unusable matrix gives NaN.
    """

    root: Array
    inverse_root: Array
    log_volume: Array  # half the log of the product of the eigenvalues that are not zero

    @property
    def is_valid(self) -> Array:
        return jnp.isfinite(self.log_volume)

    @property
    def has_variance(self) -> Array:
        return (self.root != 0).any(axis=-2)


def check_square(name: str, matrix: Any, dimension: int) -> None:
    if matrix.shape[-2:] != (dimension, dimension):
        raise ValueError(
            f"{name} must end in shape {(dimension, dimension)} to match the mean, "
            f"got {matrix.shape}"
        )


def checked_factor(name: str, cov: Any) -> Factored:
    """Factor a covariance; a concrete one that is asymmetric or indefinite is refused."""
    # Inside a caller's jit, a concrete matrix is still factored now: once, and with its errors.
    with jax.ensure_compile_time_eval() if not is_traced(cov) else jax.named_scope("factor"):
        factored, is_symmetric = _factor(cov)
        require(is_symmetric, f"{name} must be symmetric")
        require(
            factored.is_valid,
            f"{name} must be positive semi-definite, but it has a negative eigenvalue",
        )
    return factored


@jax.jit
def from_cholesky(lower: Array) -> Factored:
    """The factors from a lower triangular root with no zero on its diagonal."""
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    inverse = lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
    log_volume = jnp.log(abs(jnp.diagonal(lower, axis1=-2, axis2=-1))).sum(axis=-1)
    is_lower = ((jnp.triu(lower, 1) == 0) & jnp.isfinite(lower)).all(axis=(-2, -1))
    return Factored(lower, inverse, jnp.where(is_lower, log_volume, jnp.nan))


@jax.jit
def definite_root(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor and whether there is one. If not, the identity stands in for it."""
    fixed = lax.stop_gradient(matrix)
    sizes = jnp.sqrt(fixed.diagonal(0, -2, -1))
    tolerance = jnp.finfo(matrix.dtype).eps ** 0.5 * sizes[..., None] * sizes[..., None, :]
    trial = jnp.linalg.cholesky(fixed, symmetrize_input=False)
    is_definite = ((abs(fixed - fixed.mT) <= tolerance) & jnp.isfinite(trial)).all(axis=(-2, -1))
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    usable = jnp.where(is_definite[..., None, None], matrix / 2 + matrix.mT / 2, identity)
    return jnp.linalg.cholesky(usable, symmetrize_input=False), is_definite


@jax.jit
def _factor(cov: Array) -> tuple[Factored, Array]:
    *factors, is_symmetric = jnp.vectorize(_factor_one, signature="(d,d)->(d,d),(d,d),(),()")(cov)
    return Factored(*factors), is_symmetric


def _factor_one(cov: Array) -> tuple[Array, ...]:
    # On the scale of correlations, tolerances mean the same whatever the units.
    eps, size, variances = jnp.finfo(cov.dtype).eps, len(cov), jnp.diag(cov)
    scale = jnp.sqrt(jnp.where(variances == 0, 1, abs(variances)))
    correlation = cov / scale[:, None] / scale
    is_symmetric = (abs(correlation - correlation.T) <= jnp.sqrt(eps)).all()
    # Rounding can give a singular matrix a Cholesky factor, but not a well-conditioned one.
    trial = from_cholesky(jnp.linalg.cholesky(lax.stop_gradient(correlation)))
    is_definite = (trial.inverse_root**2).sum() * abs(correlation).sum(axis=0).max() < 0.25 / eps

    # Under vmap both branches run; a matrix with distinct eigenvalues is harmless in either.
    harmless = jnp.diag(jnp.arange(1, size + 1, dtype=cov.dtype))
    root, inverse_root, log_volume = lax.cond(
        is_definite,
        lambda: from_cholesky(
            scale[:, None] * jnp.linalg.cholesky(jnp.where(is_definite, correlation, harmless))
        ),
        lambda: _from_eigenvalues(jnp.where(is_definite, harmless, correlation), scale),
    )
    is_constant = (variances == 0)[:, None]
    is_valid = is_symmetric & ~(is_constant & (cov != 0)).any()
    log_volume = jnp.where(is_valid, log_volume, jnp.nan)
    return jnp.where(is_constant, 0, root), inverse_root, log_volume, is_symmetric


def _from_eigenvalues(correlation: Array, scale: Array) -> Factored:
    values, vectors = jnp.linalg.eigh(correlation)
    eps, largest = jnp.finfo(scale.dtype).eps, jnp.maximum(values[-1], 1)
    rounding = 10 * eps * (len(scale) + largest)
    is_zero = values < 4 * eps * largest
    widths = jnp.sqrt(jnp.where(is_zero, rounding, values))
    root = scale[:, None] * vectors * jnp.where(is_zero, 0, widths)
    # The volume is that of the columns with variance; eigh puts them last, and QR wants them first.
    sides = abs(jnp.diag(jnp.linalg.qr((scale[:, None] * vectors * widths)[:, ::-1], mode="r")))
    log_volume = jnp.where(is_zero[::-1], 0, jnp.log(sides)).sum()
    return Factored(
        root,
        (vectors / widths).T / scale,
        jnp.where(values[0] >= -rounding, log_volume, jnp.nan),
    )


def apply(matrix: Array, vectors: Array) -> Array:
    """``matrix @ vector`` along the last axis of ``vectors``, in full precision on every device."""
    return jnp.einsum("...ij,...j->...i", matrix, vectors, precision="highest")
