"""The capped loop that collects the accepted proposals of one law, at any acceptance rate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._runtime.bits import lane_indices
from jaxsim._runtime.fusion import keep_threads, unfused
from jaxsim._runtime.masks import GROUP, lowest_bit, pack
from jaxsim._runtime.scans import running_sum

# From this many, a second core repays the cost of waking it.
_MANY_DRAWS = 2**16


def append(kept: Any, count: Array, rows: Any, flags: Array) -> tuple[Any, Array]:
    """Write the flagged rows, in order, from place ``count`` on; also return how many there are.

    Each round moves one row from every group of 32, so the cost follows the number flagged.
    """
    masks = unfused(lambda: pack(flags))
    sizes = lax.population_count(masks).astype(np.int32)
    ends = running_sum(sizes)
    room = len(jax.tree.leaves(kept)[0]) - count
    group_start = lane_indices(masks.shape) * GROUP

    def move(_: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        kept, masks = state
        source = jnp.minimum(group_start + lowest_bit(masks), flags.size - 1)
        # A finished group writes to the next free place. To skip it would cost a missed branch.
        offset = jnp.where(
            masks != 0, ends - lax.population_count(masks).astype(np.int32), ends[-1]
        )
        place = count + jnp.minimum(offset, room)

        def write(old: Array, new: Array) -> Array:
            chosen = new.at[source].get(mode="promise_in_bounds")
            return old.at[place].set(chosen, mode="drop", wrap_negative_indices=False)

        return jax.tree.map(write, kept, rows), masks & (masks - 1)

    return lax.fori_loop(0, sizes.max(), move, (kept, masks))[0], ends[-1]


class Collected(NamedTuple):
    """The state of ``collect``. It used ``blocks`` whole blocks and ``rest`` more proposals."""

    samples: Any
    kept: Array
    blocks: Array
    rest: Array
    carry: Any


def collect(
    propose: Callable[[Array, Any], tuple[Any, Array, Any]],
    carry: Any,
    n: int,
    gives_up: Callable[[Collected], Array],
) -> Collected:
    """The first ``n`` accepted of ``propose(block, carry) -> (points, accepted, carry)``.

    ``points`` is a pytree with one leading axis. ``gives_up`` is the cap: it ends the loop early,
    with ``kept < n``. Memory is the output plus one block.
    """

    def next_block(state: Collected) -> Collected:
        number = keep_threads(state.blocks) if n >= _MANY_DRAWS else state.blocks
        points, accepted, carry = propose(number, state.carry)
        samples, total = append(state.samples, state.kept, points, accepted)
        room = n - state.kept
        is_last = total >= room
        rest = lax.cond(is_last, lambda: _length_holding(room, accepted), lambda: state.rest)
        count = state.kept + jnp.minimum(total, room)
        return Collected(samples, count, state.blocks + ~is_last, rest, carry)

    zero = jnp.zeros((), np.int32)
    points = jax.eval_shape(propose, zero, carry)[0]
    samples = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape[1:]), leaf.dtype), points)
    start = Collected(samples, zero, zero, zero, carry)
    if n == 0:
        return start
    return lax.while_loop(lambda state: (state.kept < n) & ~gives_up(state), next_block, start)


def _length_holding(count: Array, flags: Array) -> Array:
    """The length of the shortest start of ``flags`` in which ``count`` are set."""
    masks = pack(flags)
    sizes = lax.population_count(masks).astype(np.int32)
    is_passed = running_sum(sizes) < count
    groups, passed = is_passed.sum(dtype=np.int32), (sizes * is_passed).sum(dtype=np.int32)
    within = lax.population_count(masks[groups] << lane_indices((GROUP,))).astype(np.int32)
    return groups * GROUP + (within < count - passed).sum(dtype=np.int32) + 1
