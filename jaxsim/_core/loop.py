"""The capped, masked loops that every rejection method runs on.

``retry`` serves draws that each have their own parameters, and ``collect`` serves draws from one
law at any acceptance rate. Both keep one bit per trial in 32-bit masks, and both cost in
proportion to the mean number of trials, not to the unluckiest draw's.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim._core.arguments import Shape, is_large
from jaxsim._core.bits import lane_indices
from jaxsim._core.fusion import has_short_rows, keep_threads, unfused
from jaxsim._core.settings import is_sharded
from jaxsim._core.status import failure_value
from jaxsim._core.sums import running_sum

_GROUP = 32

# Every method that uses ``retry`` accepts over half its trials, so no valid draw gets this far.
MAX_ATTEMPTS = 128

# Below this many draws, trying them all again is cheaper than finding the rejected ones.
_FEW_DRAWS = 256
# From this many, a second core repays the cost of waking it.
_MANY_DRAWS = 2**16

Trial = Callable[..., tuple[Array, Array]]


def retry(trial: Trial, shape: Shape, *parameters: Array) -> Array:
    """Repeat ``trial(index, attempt, *parameters) -> (value, accepted)`` until all are accepted.

    The trial works elementwise, and the parameters broadcast to ``shape``. Each draw is its first
    accepted value, whatever the schedule. One that reaches ``MAX_ATTEMPTS`` is NaN, or -1; those
    values mark a rejection here, so a trial must not accept them.
    """

    # XLA's CPU backend fuses only computations with one output, so the verdict rides in the value.
    def marked_trial(index: Array, attempt: Array, *parameters: Array) -> Array:
        value, accepted = trial(index, attempt, *parameters)
        return jnp.where(accepted, value, failure_value(value.dtype))

    # To pick out the rejected among sharded draws would gather them all on every device.
    if is_large(math.prod(shape), _FEW_DRAWS + 1) and not is_sharded.value:
        return _retry_rejected(marked_trial, shape, parameters)
    return _retry_all(marked_trial, shape, parameters)


def _is_rejected(values: Array) -> Array:
    return jnp.isnan(values) if jnp.issubdtype(values.dtype, jnp.floating) else values == -1


def _retry_all(trial: Callable[..., Array], shape: Shape, parameters: tuple[Array, ...]) -> Array:
    index, first = lane_indices(shape), jnp.uint32(0)

    def unfinished(state: tuple[Array, Array]) -> Array:
        attempt, values = state
        return (attempt < MAX_ATTEMPTS) & _is_rejected(values).any()

    def try_again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, values = state
        fresh = trial(index, attempt, *parameters)
        return attempt + 1, jnp.where(_is_rejected(values), fresh, values)

    dtype = jax.eval_shape(trial, index, first, *parameters).dtype
    return lax.while_loop(unfinished, try_again, (first, jnp.full(shape, failure_value(dtype))))[1]


def _retry_rejected(
    trial: Callable[..., Array], shape: Shape, parameters: tuple[Array, ...]
) -> Array:
    """One trial for all; then, each round, one for the first rejected draw in each group of 32."""
    if has_short_rows(shape):
        flat = [x.reshape(()) if x.size == 1 else _spread(x, shape) for x in parameters]
        return _retry_rejected(trial, (math.prod(shape),), tuple(flat)).reshape(shape)
    values = unfused(lambda: trial(lane_indices(shape), jnp.uint32(0), *parameters)).ravel()
    waiting = _pack(_is_rejected(values))
    group_start = lane_indices(waiting.shape) * _GROUP

    def try_again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, waiting, attempt = state
        # A finished group tries its first draw again, and writes past the end.
        index = group_start + _lowest_bit(waiting) % _GROUP
        fresh = unfused(
            lambda: trial(index, attempt, *(_take(x, shape, index) for x in parameters))
        )
        place = jnp.where(waiting != 0, index, group_start + np.uint32(values.size))
        values = values.at[place].set(fresh, mode="drop", unique_indices=True)
        moves_on = ~_is_rejected(fresh) | (attempt + 1 >= MAX_ATTEMPTS)
        waiting = jnp.where(moves_on, waiting & (waiting - 1), waiting)
        return values, waiting, jnp.where(moves_on, 1, attempt + 1)

    start = (values, waiting, jnp.ones_like(waiting))
    return lax.while_loop(lambda state: state[1].max() > 0, try_again, start)[0].reshape(shape)


def append(kept: Any, count: Array, rows: Any, flags: Array) -> tuple[Any, Array]:
    """Write the flagged rows, in order, from place ``count`` on; also return how many there are.

    Each round moves one row from every group of 32, so the cost follows the number flagged.
    """
    masks = unfused(lambda: _pack(flags))
    sizes = lax.population_count(masks).astype(np.int32)
    ends = running_sum(sizes)
    room = len(jax.tree.leaves(kept)[0]) - count
    group_start = lane_indices(masks.shape) * _GROUP

    def move(_: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        kept, masks = state
        source = jnp.minimum(group_start + _lowest_bit(masks), flags.size - 1)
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
    masks = _pack(flags)
    sizes = lax.population_count(masks).astype(np.int32)
    is_passed = running_sum(sizes) < count
    groups, passed = is_passed.sum(dtype=np.int32), (sizes * is_passed).sum(dtype=np.int32)
    within = lax.population_count(masks[groups] << lane_indices((_GROUP,))).astype(np.int32)
    return groups * _GROUP + (within < count - passed).sum(dtype=np.int32) + 1


def map_in_blocks(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """``vmap`` over at most ``most`` rows at a time. ``lax.map`` compiles the function twice."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return jax.vmap(function)(rows)
    blocks = -(-count // most)
    size = -(-count // blocks)
    index = jnp.minimum(lane_indices((blocks, size)), count - 1)
    results = lax.map(lambda i: jax.vmap(function)(jax.tree.map(lambda x: x[i], rows)), index)
    return jax.tree.map(lambda x: x.reshape(blocks * size, *x.shape[2:])[:count], results)


def _pack(flags: Array) -> Array:
    """One word for each 32 flags in a row."""
    groups = jnp.pad(flags, (0, -flags.size % _GROUP)).reshape(-1, _GROUP)
    return (groups.astype(np.uint32) << lane_indices((1, _GROUP))).sum(axis=1, dtype=np.uint32)


def _lowest_bit(masks: Array) -> Array:
    return lax.population_count(~masks & (masks - 1))


def _spread(parameter: Array, shape: Shape) -> Array:
    return unfused(lambda: jnp.broadcast_to(parameter, shape)).ravel()


def _take(parameter: Array, shape: Shape, index: Array) -> Array:
    """``broadcast_to(parameter, shape).ravel()[index]``, without the broadcast."""
    if parameter.size == 1:
        return parameter.reshape(())
    return jnp.broadcast_to(parameter, shape).ravel().at[index].get(mode="promise_in_bounds")
