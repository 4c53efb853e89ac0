"""The Fisher information of a family, as the measure of a step's length (Amari 1998).

A step of length 1 changes the log density at a typical draw by about 1, whether the parameter is a
rate of 0.001 or its log. That is what lets one default serve any parametrisation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsim._runtime.vectors import matmul
from jaxsim.tuning._objective import Objective

# Added to the correlations of the scores, which are singular if a parameter is redundant.
_RIDGE = 1e-3


class Information(NamedTuple):
    """``whitener.T @ whitener`` is the inverse of the information, for the flat parameters."""

    whitener: Array
    reach: Array  # for each parameter, a change that counts as long even if the law ignores it

    @classmethod
    def blank(cls, params: Any) -> "Information":
        flat, _ = ravel_pytree(params)
        return cls(jnp.eye(flat.size, dtype=flat.dtype), jnp.zeros_like(flat))

    def at(self, objective: Objective, params: Any, draws: Any) -> "Information":
        """The metric at the next parameters, from draws of their proposal."""
        flat, unravel = ravel_pytree(params)
        score_of = jax.grad(lambda flat, x: objective.log_proposal(unravel(flat), x))
        scores = jax.vmap(score_of, (None, 0))(flat, draws)
        scores = jnp.where(jnp.isfinite(scores), scores, 0)
        size = abs(scores).mean(axis=0)
        # Without a reach, a weight near 0 or a large df, which hardly matter, would jump wildly.
        first_reach = jnp.maximum(1, jnp.where(size > 0, 1 / size, 0))
        reach = jnp.maximum(jnp.where(self.reach > 0, self.reach, first_reach), abs(flat))
        unit = 1 / jnp.maximum(size, 1 / reach)
        scores *= unit
        information = matmul(scores.T, scores) / len(scores)
        information += jnp.diag(_RIDGE * information.diagonal() + (unit / reach / 4) ** 2)
        whitener = lax.linalg.triangular_solve(
            jnp.linalg.cholesky(information), jnp.diag(unit), left_side=True, lower=True
        )
        return Information(whitener, reach)

    def whiten(self, gradients: Array) -> Array:
        """Gradients along the last axis, in coordinates where lengths are Euclidean."""
        return matmul(gradients, self.whitener.T)

    def to_params(self, step: Array) -> Array:
        """A step in those coordinates, as a change in the flat parameters."""
        return matmul(step, self.whitener)


def length_of(vector: Array) -> Array:
    """The Euclidean norm, without overflow."""
    largest = abs(vector).max()
    return largest * jnp.linalg.norm(vector / jnp.where(largest > 0, largest, 1))
