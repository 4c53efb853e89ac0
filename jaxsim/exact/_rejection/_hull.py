"""The tangents above a concave log density and the chords below it, and draws under the former."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._runtime.bits import fold_in
from jaxsim._runtime.fusion import unfused, unfused_pair
from jaxsim._runtime.host import namespace, stored
from jaxsim._runtime.uniforms import two_sided_uniform
from jaxsim._runtime.vectors import take
from jaxsim.random._alias import AliasTable, alias_draws


class Nodes(NamedTuple):
    """Points in ascending order."""

    x: Array
    height: Array
    slope: Array

    def clearances(self) -> tuple[Array, Array]:
        """How far each tangent passes above the next node, and the next tangent above this node."""
        step, rise = (x[1:] - x[:-1] for x in (self.x, self.height))
        return self.slope[:-1] * step - rise, rise - self.slope[1:] * step

    def meetings(self) -> Array:
        """Where neighbouring tangents cross, and the envelope is farthest from the target."""
        xp, x = namespace(self.x), self.x
        # Every tangent is a bound everywhere, so a crossing that rounding misplaces does no harm.
        ahead, behind = (xp.maximum(gap, 0) for gap in self.clearances())
        fraction = xp.where(ahead + behind > 0, behind / (ahead + behind), 0.5)
        return xp.minimum(x[:-1] + fraction * xp.diff(x), x[1:])


class Hull(NamedTuple):
    """One piece for each node, over which its tangent is the lowest."""

    nodes: Nodes
    start: Array  # the end of the piece at which the tangent is highest
    span: Array  # from there to the other end
    chords: Array  # the slope of the chord that ends at each node, and one more; NaN for none
    areas: Array  # in proportion
    log_area: Array

    @classmethod
    def over(cls, nodes: Nodes, ends: Array) -> "Hull":
        xp, (x, height, slope) = namespace(ends), nodes
        edges = stored(xp.concatenate([ends[:1], nodes.meetings(), ends[1:]]))
        start = xp.where(slope > 0, edges[1:], edges[:-1])
        span = xp.where(slope > 0, -xp.diff(edges), xp.diff(edges))
        fall = _fall(slope, span)
        log_areas = height + slope * (start - x) + xp.log(abs(span) * (-xp.expm1(-fall) / fall))
        largest = log_areas.max()
        areas = xp.exp(log_areas - largest)
        chords = xp.pad(xp.diff(height) / xp.diff(x), 1, constant_values=np.nan)
        return cls(nodes, start, span, chords, areas, largest + xp.log(areas.sum()))

    def sample(self, key: Array, size: int, table: AliasTable) -> tuple[Array, Array]:
        """Points with the density exp(hull), and the piece of each. ``table`` is of the areas."""
        dtype = self.start.dtype
        piece = unfused(lambda: alias_draws(fold_in(key, 0), (size,), table))
        # The look-ups get kernels of their own, so that the arithmetic is vectorised.
        start, span = unfused_pair(lambda: (take(self.start, piece), take(self.span, piece)))
        fall = unfused(lambda: take(_fall(self.nodes.slope, self.span), piece))

        # A truncated exponential, measured from whichever end keeps the digits of its tail.
        u = two_sided_uniform(fold_in(key, 1), (size,), dtype)
        mass = -jnp.expm1(-fall)
        before = jnp.where(u.upper, 1 - u.distance, u.distance) * mass
        after = jnp.exp(-fall) + u.distance * mass
        depth = jnp.where(before > 0.5, jnp.log(after), jnp.log1p(-before))
        return start - span * (depth / fall), piece

    def bounds(self, x: Array, piece: Array) -> tuple[Array, Array]:
        """The chord and the tangent at each point. Outside the nodes the chord is NaN."""

        def look_up() -> tuple[Array, Array]:
            node, height, slope = (take(leaf, piece) for leaf in self.nodes)
            chord = take(self.chords, piece + (x > node))
            return height + chord * (x - node), height + slope * (x - node)

        return unfused_pair(look_up)


def _fall(slope: Array, span: Array) -> Array:
    """How far a tangent falls over its piece; never quite 0, so that it can divide."""
    return namespace(span).maximum(abs(slope * span), jnp.finfo(span.dtype).eps)
