"""A box as callers give it, and points as the vectors that the search works on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._runtime.arguments import as_interval, as_numbers, default_float, is_traced, require
from jaxsim._runtime.host import namespace

MOST_COORDINATES = 5  # the boxes needed grow geometrically with the dimension
OTHER_METHODS = "use js.mcmc or js.smc"


class Layout(NamedTuple):
    """How a vector is cut into a point."""

    names: tuple[Any, ...] | None  # in the order written; None if the point is the vector itself
    shapes: tuple[tuple[int, ...], ...]

    def point(self, vectors: Any) -> Any:
        if self.names is None:
            return vectors
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)])
        return {
            name: vectors[..., start:end].reshape(vectors.shape[:-1] + shape)
            for name, shape, start, end in zip(
                self.names, self.shapes, ends, ends[1:], strict=False
            )
        }

    def vector(self, point: Any) -> Any:
        if self.names is None:
            return point
        return jnp.concatenate([jnp.ravel(point[name]) for name in self.names])

    def example(self, dtype: np.dtype) -> Any:
        leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape in self.shapes]
        return leaves[0] if self.names is None else dict(zip(self.names, leaves, strict=True))


def is_box(support: Any) -> bool:
    if isinstance(support, Mapping):
        return True
    is_pair = hasattr(support, "__len__") and len(support) == 2
    return is_pair and any(as_numbers("support", end).ndim for end in support)


def as_box(support: Any) -> tuple[Layout, Any, Any]:
    """The layout of a point, and two opposite corners as vectors."""
    is_named = isinstance(support, Mapping)
    pairs = support if is_named else {None: support}
    ends = [
        as_interval(f"support[{name!r}]" if is_named else "support", pair, default_float())
        for name, pair in pairs.items()
    ]
    xp = jnp if is_traced(ends) else namespace()
    ends = [xp.broadcast_arrays(*pair) for pair in ends]
    size = sum(low.size for low, _ in ends)
    require(
        1 <= size <= MOST_COORDINATES,
        f"a box may have 1 to {MOST_COORDINATES} coordinates, and this has {size}; {OTHER_METHODS}",
    )
    require(is_named or ends[0][0].ndim == 1, "the corners of a box must be vectors")
    low, high = (xp.concatenate([pair[i].ravel() for pair in ends]) for i in (0, 1))
    require(
        xp.isfinite(low / 2 - high / 2).all(),
        f"a box must be finite, though it may be far wider than the law; or {OTHER_METHODS}",
    )
    return Layout(tuple(pairs) if is_named else None, tuple(x.shape for x, _ in ends)), low, high


def inner_box(low: Array, high: Array) -> tuple[Array, Array]:
    """The box less its sides, where the target may have no value.

    A side at 0 moves in far enough that the square of the distance does not underflow.
    """
    xp, info = namespace(low), np.finfo(low.dtype)
    min_spacing = xp.clip((high / 2 - low / 2) * info.eps**2, info.tiny, info.tiny**0.45)
    return xp.maximum(xp.nextafter(low, high), low + min_spacing), xp.minimum(
        xp.nextafter(high, low), high - min_spacing
    )
