"""A target in unbounded coordinates, with its gradient, at many points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._runtime.host import namespace
from jaxsim._runtime.mapping import map_points
from jaxsim._spaces.space import Space
from jaxsim._tracing.staging import Staged


class Unconstrained(eqx.Module):
    log_density: Staged
    space: Space
    has_gradient: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(cls, log_density: Staged, space: Space) -> "Unconstrained":
        target = cls(log_density, space)
        try:
            _with_gradients.eval_shape(target, np.zeros((target.block, space.size), space.dtype))
        except (ValueError, TypeError, NotImplementedError):  # a callback, or a while loop
            return cls(log_density, space, has_gradient=False)
        return target

    def __call__(self, coordinates: Array) -> Array:
        position, log_jacobian = self.space.position(coordinates)
        value = self.log_density(position) + log_jacobian
        return jnp.where(log_jacobian == -jnp.inf, -jnp.inf, value).astype(coordinates.dtype)

    @property
    def block(self) -> int:
        """How many climbs go together. Each keeps a matrix, so many dimensions allow fewer."""
        return 64 if self.space.size <= 100 else 16

    def with_gradients(self, rows: Array) -> tuple[Array, Array]:
        """The log density and its gradient at each row; -inf and 0 where either is not finite.

        If there is no gradient, it is given as 0. NumPy's rows give NumPy's arrays, through one
        program for a ``block`` of them.
        """
        if namespace(rows) is jnp:
            return _with_gradients(self, rows)
        block = self.block
        blocks = np.resize(rows, (-(-len(rows) // block), block, rows.shape[1]))
        parts = zip(*(_with_gradients(self, x) for x in blocks), strict=True)
        values, gradients = (np.concatenate(x)[: len(rows)] for x in parts)
        return values, gradients


@jax.jit
def _with_gradients(target: Unconstrained, rows: Array) -> tuple[Array, Array]:
    both = jax.value_and_grad(target) if target.has_gradient else lambda x: (target(x), 0 * x)
    values, gradients = map_points(both, rows, 1, target.log_density.width)
    is_usable = jnp.isfinite(values) & jnp.isfinite(gradients).all(axis=1)
    return jnp.where(is_usable, values, -jnp.inf), jnp.where(is_usable[:, None], gradients, 0)
