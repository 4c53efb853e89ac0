"""Positions as flat vectors with no bounds, where a walk can move freely."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._runtime.arguments import common_float, is_float
from jaxsim._spaces.constraints import Constraint, by_coordinate
from jaxsim._spaces.layout import per_leaf


class Space(eqx.Module):
    """The map between positions and coordinates. Integer leaves keep their values."""

    constraints: list[Any]
    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, point: Any, support: Any, default: Any = None) -> None:
        """``default`` is the support of the leaves that ``support`` leaves out."""
        leaves, self.structure = jax.tree.flatten(point)
        self.leaves = tuple(leaves)
        given, defaults = (
            per_leaf("support", by_coordinate(x, point), point, lambda x: isinstance(x, Constraint))
            for x in (support, default)
        )
        chosen = [first or second for first, second in zip(given, defaults, strict=True)]
        self.constraints = [x and x.fit(leaf) for x, leaf in zip(chosen, leaves, strict=True)]

    @property
    def free_leaves(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of each leaf's coordinates."""
        return [
            jax.ShapeDtypeStruct(ends.free_shape(leaf.shape), leaf.dtype) if ends else leaf
            for ends, leaf in zip(self.constraints, self.leaves, strict=True)
        ]

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.free_leaves)

    @property
    def dtype(self) -> np.dtype:
        return common_float(self.leaves)

    def contains(self, position: Any) -> Array:
        pairs = zip(self.constraints, jax.tree.leaves(position), strict=True)
        return jnp.array([True, *(ends.contains(x).all() for ends, x in pairs if ends)]).all()

    def is_at_bound(self, position: Any) -> Array:
        pairs = zip(self.constraints, jax.tree.leaves(position), strict=True)
        touches = [ends.is_last(x).any() for ends, x in pairs if ends and is_float(x)]
        return jnp.array([False, *touches]).any()

    def flatten(self, leaves: list[Any]) -> Array:
        return jnp.concatenate([jnp.ravel(x).astype(self.dtype) for x in leaves])

    def coordinates(self, position: Any) -> Array:
        pairs = zip(self.constraints, jax.tree.leaves(position), strict=True)
        return self.flatten([ends.to_line(x) if ends and is_float(x) else x for ends, x in pairs])

    def position(self, coordinates: Array) -> tuple[Any, Any]:
        """The position, and the log Jacobian of the map to it."""
        parts, start = [], 0
        log_jacobian: Any = 0.0
        for ends, leaf in zip(self.constraints, self.free_leaves, strict=True):
            x = coordinates[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
            if not is_float(leaf):
                # Past these limits the cast would wrap, or the coordinate would skip integers.
                limit = 2.0 ** (jnp.finfo(x.dtype).nmant + 1)
                is_held = (x.astype(leaf.dtype).astype(x.dtype) == x) & (abs(x) < limit)
                inside = is_held & ends.includes(x) if ends else is_held
                log_jacobian += jnp.where(inside.all(), 0, -jnp.inf)
            elif ends:
                x, log_slope = ends.from_line(x.astype(leaf.dtype))
                log_jacobian += log_slope.sum()
            parts.append(x.astype(leaf.dtype))
        return jax.tree.unflatten(self.structure, parts), log_jacobian

    def snap(self, step: Array) -> Array:
        """Round a step along the integer coordinates. Rounding keeps its law symmetric."""
        if all(map(is_float, self.leaves)):
            return step
        is_whole = np.concatenate([np.full(x.size, not is_float(x)) for x in self.free_leaves])
        return jnp.where(is_whole, jnp.round(step), step)
