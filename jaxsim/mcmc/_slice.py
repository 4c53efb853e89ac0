"""Slice sampling along one axis at a time, by stepping out and shrinking (Neal 2003, section 4)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.bits import fold_in, lane_indices, random_block
from jaxsim._runtime.uniforms import to_uniform
from jaxsim._spaces.points import choose
from jaxsim._spaces.support import as_support
from jaxsim._tracing.entry import entry_point
from jaxsim.mcmc._kernel import Counts, Kernel, PathStats, Transition, hold_target
from jaxsim.mcmc._metric import steps_per_turn
from jaxsim.mcmc._unbounded import Place, Unbounded, as_scale
from jaxsim.targets._target import TargetLike

# The law stays exact at either cap. The second lets a width be 2^60 times too large.
_MOST_WIDTHS, _MOST_SHRINKS = 100, 120


class _Search(NamedTuple):
    """The ends are offsets in widths. An end is settled once it has no steps left."""

    ends: Array
    steps_left: Array
    place: Place
    is_found: Array
    counts: Array  # of evaluations, steps out, shrinks and NaNs


class Slice(Unbounded):
    def _optimum(self, size: int) -> tuple[float, float]:
        # As many steps out as shrinks (Tibbits, Groendyke, Haran and Liechty 2014).
        return 3.0, 0.5

    def _costs(self) -> tuple[int]:
        return (0,)

    @property
    def _has_path_stats(self) -> bool:
        return True

    def _move(self, noise: Array, state: Place, metrics: list[Any]) -> tuple[Place, Counts]:
        factor, size = self._step_factor(metrics), self.space.size

        def update(i: Array, carry: tuple[Place, Array, Array]) -> tuple[Place, Array, Array]:
            place, counts, was_capped = carry
            axis = factor.times((lane_indices((size,)) == i).astype(self.space.dtype))
            end = self._along(fold_in(noise, i), place, axis)
            is_capped = ~end.is_found | (end.counts[1] == _MOST_WIDTHS - 1)
            return end.place, counts + end.counts, was_capped | is_capped

        start = state, jnp.zeros(4, np.int32), np.False_
        place, counts, is_capped = lax.fori_loop(np.uint32(0), np.uint32(size), update, start)
        evaluations, outs, shrinks, nans = counts
        score = jnp.where(outs + shrinks > 0, outs / (outs + shrinks), 0.5)
        has_moved = (place.coordinates != state.coordinates).any()
        stats = PathStats(evaluations, score, saturated=is_capped)
        return place, Counts.of(Transition(has_moved, nans > 0), stats)

    def _along(self, key: Array, origin: Place, axis: Array) -> _Search:
        """One loop does all three searches, so that the target is compiled once."""
        level, shift, share = to_uniform(random_block(key, lane_indices((3,))), axis.dtype)

        def try_point(search: _Search) -> _Search:
            ends, steps_left = search.ends, search.steps_left
            is_side = jnp.stack([steps_left[0] > 0, (steps_left[0] == 0) & (steps_left[1] > 0)])
            shrinks = ~is_side.any()
            u = to_uniform(random_block(key, search.counts[2].astype(np.uint32), 1), axis.dtype)
            t = jnp.where(shrinks, ends[0] + u * (ends[1] - ends[0]), (ends * is_side).sum())
            place = self._at(origin.coordinates + t * axis)
            is_nan = ~(place.log_density < jnp.inf)
            is_in = (place.log_density - origin.log_density > jnp.log(level)) & ~is_nan
            ends = jnp.where(is_side & is_in, ends + np.array([-1, 1], ends.dtype), ends)
            ends = jnp.where(shrinks & jnp.stack([t < 0, t >= 0]), t, ends)
            events = jnp.stack([True, ~shrinks & is_in, shrinks & ~is_in, is_nan])
            return _Search(
                ends,
                jnp.where(is_side, (steps_left - 1) * is_in, steps_left),
                choose(shrinks & is_in, place, origin),
                shrinks & is_in,
                search.counts + events,
            )

        def goes_on(search: _Search) -> Array:
            return ~search.is_found & (search.counts[2] < _MOST_SHRINKS)

        most: Any = _MOST_WIDTHS
        if (wraps := self.space.wraps) is not None:  # a slice may go all round a circle
            most = jnp.ceil(jnp.minimum(steps_per_turn(axis, wraps), most)).astype(np.int32)
        left = jnp.minimum(share * most, most - 1).astype(np.int32)
        ends, steps = jnp.stack([-shift, 1 - shift]), jnp.stack([left, most - 1 - left])
        start = _Search(ends, steps, origin, jnp.array(False), jnp.zeros(4, np.int32))
        return lax.while_loop(goes_on, try_point, start)


@entry_point
def slice_sampler(target: TargetLike, width: Any = None, *, support: Any = None) -> Kernel:
    """Slice sampling, one coordinate at a time. It needs no gradient, and rejects nothing.

    ``width`` is a guess at the length of a slice: one number, or a value for each leaf or
    coordinate. A poor one costs only time. With None, warm-up learns it, and turns the coordinates
    so that they are uncorrelated. ``support`` is as for ``random_walk``.

    It steps out by up to 100 widths, and shrinks up to 120 times. The law is exact at both caps.
    Warm-up aims at as many steps out as shrinks.

    >>> kernel = js.mcmc.slice_sampler(lambda x: -abs(x - 3))
    >>> print(f"{js.mcmc.run(key, kernel, 0.0, 5_000).samples.mean():.1f}")
    3.0
    """
    return Slice(hold_target(target), as_scale("width", width), as_support(support))
