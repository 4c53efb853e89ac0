"""The capped loop of the rejection methods whose draws each have their own parameters.

Its cost follows the mean number of trials, and not the unluckiest draw's.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxsim._runtime.arguments import Shape, is_large
from jaxsim._runtime.bits import Block, key_words, lane_indices
from jaxsim._runtime.blocks import bulk_block
from jaxsim._runtime.failures import failure_value
from jaxsim._runtime.fusion import has_short_rows, unfused
from jaxsim._runtime.masks import GROUP, lowest_bit, pack
from jaxsim._runtime.platform import by_platform, is_on_mesh
from jaxsim._runtime.settings import is_sharded, under_our_settings

# Every method that uses ``retry`` accepts over half its trials, so no valid draw gets this far.
MAX_ATTEMPTS = 128

# Below this many draws, trying them all again is cheaper than finding the rejected ones.
_FEW_DRAWS = 256

Bits = Callable[[int], Block]
Trial = Callable[..., tuple[Array, Array]]


def retry(trial: Trial, key: Array, shape: Shape, *parameters: Array) -> Array:
    """Repeat ``trial(bits, *parameters) -> (value, accepted)`` until all are accepted.

    The trial works elementwise on ``bits(0)``, ``bits(1)`` and the parameters, which broadcast to
    ``shape``. Each draw is its first accepted value, whatever the schedule. One that reaches
    ``MAX_ATTEMPTS`` is NaN, or -1; those values mark a rejection, so a trial must not accept them.
    """
    return _Draws(trial, shape, shape).run(*key_words(key), *parameters)


class _Draws(NamedTuple):
    """The work of one call, or under ``vmap`` of many. Operands are key words, then parameters."""

    trial: Trial
    shape: Shape
    shape_of_call: Shape

    def run(self, *operands: Array) -> Array:
        # To pick out the rejected among sharded draws would gather them all on every device.
        is_spread = is_sharded.value
        if is_on_mesh(map(jax.typeof, operands)):
            is_spread |= self.shape != self.shape_of_call
            return self._finish(is_spread, *operands)
        # Left to itself, vmap would try all draws again until the unluckiest was accepted.
        call = custom_vmap(lambda *operands: self._finish(is_spread, *operands))
        call.def_vmap(self._run_batch)
        return call(*operands)

    @under_our_settings
    def _run_batch(self, size: int, is_batched: list[bool], *operands: Array) -> tuple[Array, bool]:
        def aligned(x: Array, has_batch: bool) -> Array:
            return jnp.expand_dims(x, range(1, len(self.shape) + 2 - x.ndim)) if has_batch else x

        batch = self._replace(shape=(size, *self.shape))
        return batch.run(*map(aligned, operands, is_batched)), True

    def _finish(self, is_spread: bool, *operands: Array) -> Array:
        if is_spread or not is_large(math.prod(self.shape), _FEW_DRAWS + 1):
            return self._retry_all(operands)
        # An accelerator waits at each round, and trying all again takes the fewest.
        return by_platform(self._retry_in_rows, self._retry_all, operands)

    def _retry_in_rows(self, operands: Any) -> Array:
        if not has_short_rows(self.shape):
            return self._retry_rejected(operands)
        flat = [x.reshape(()) if x.size == 1 else _spread(x, self.shape) for x in operands]
        in_one_row = self._replace(shape=(math.prod(self.shape),))
        return in_one_row._retry_rejected(flat).reshape(self.shape)

    def _attempt(self, position: Array, attempt: Array, operands: Any) -> Array:
        first, second, *parameters = operands
        index = position
        if math.prod(self.shape) != (size := math.prod(self.shape_of_call)):
            index = lax.rem(position, jnp.asarray(size, np.uint32))
        value, accepted = self.trial(
            lambda slot: bulk_block((first, second), index, 2 * attempt + slot), *parameters
        )
        # XLA's CPU backend fuses only kernels with one output, so the verdict rides in the value.
        return jnp.where(accepted, value, failure_value(value.dtype))

    def _retry_all(self, operands: Any) -> Array:
        attempt_all = functools.partial(self._attempt, lane_indices(self.shape), operands=operands)

        def unfinished(state: tuple[Array, Array]) -> Array:
            attempt, values = state
            return (attempt < MAX_ATTEMPTS) & _is_rejected(values).any()

        def try_again(state: tuple[Array, Array]) -> tuple[Array, Array]:
            attempt, values = state
            return attempt + 1, jnp.where(_is_rejected(values), attempt_all(attempt), values)

        first = jnp.uint32(0)
        failures = jnp.full(self.shape, failure_value(jax.eval_shape(attempt_all, first).dtype))
        return lax.while_loop(unfinished, try_again, (first, failures))[1]

    def _retry_rejected(self, operands: Any) -> Array:
        """One trial for all; then, each round, one for the first rejected in each group of 32."""
        everyone = lane_indices(self.shape)
        values = unfused(lambda: self._attempt(everyone, jnp.uint32(0), operands)).ravel()
        waiting = pack(_is_rejected(values))
        group_start = lane_indices(waiting.shape) * GROUP

        def try_again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values, waiting, attempt = state
            # A finished group tries its first draw again, and writes past the end.
            position = group_start + lowest_bit(waiting) % GROUP
            own = [_take(x, self.shape, position) for x in operands]
            fresh = unfused(lambda: self._attempt(position, attempt, own))
            place = jnp.where(waiting != 0, position, group_start + np.uint32(values.size))
            values = values.at[place].set(fresh, mode="drop", unique_indices=True)
            moves_on = ~_is_rejected(fresh) | (attempt + 1 >= MAX_ATTEMPTS)
            waiting = jnp.where(moves_on, waiting & (waiting - 1), waiting)
            return values, waiting, jnp.where(moves_on, 1, attempt + 1)

        start = (values, waiting, jnp.ones_like(waiting))
        values = lax.while_loop(lambda state: state[1].max() > 0, try_again, start)[0]
        return values.reshape(self.shape)


def _is_rejected(values: Array) -> Array:
    return jnp.isnan(values) if jnp.issubdtype(values.dtype, jnp.floating) else values == -1


def _spread(operand: Array, shape: Shape) -> Array:
    return unfused(lambda: jnp.broadcast_to(operand, shape)).ravel()


def _take(operand: Array, shape: Shape, position: Array) -> Array:
    """``broadcast_to(operand, shape).ravel()[position]``, without the broadcast."""
    if operand.size == 1:
        return operand.reshape(())
    flat = jnp.broadcast_to(operand, shape).ravel()
    return unfused(lambda: flat.at[position].get(mode="promise_in_bounds"))
