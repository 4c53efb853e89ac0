import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim._runtime.bits import lane_indices, random_block
from jaxsim._runtime.retry import MAX_ATTEMPTS, retry

pytestmark = pytest.mark.lenient  # as behind an entry point


def trial(bits, chance):
    return (bits(1).low >> 1).astype(jnp.int32), (bits(0).high >> 8).astype(jnp.float32) < chance


def first_accepted(key, shape, chance):
    """By making every attempt for every draw; -1 if all fail."""
    slots = 2 * np.arange(MAX_ATTEMPTS, dtype=np.uint32)[:, None]
    index = lane_indices(shape).reshape(1, -1)
    chances = np.broadcast_to(chance, shape).reshape(1, -1)
    values, accepted = map(
        np.asarray, trial(lambda i: random_block(key, index, slots + i), chances)
    )
    chosen = values[accepted.argmax(axis=0), np.arange(index.size)]
    return np.where(accepted.any(axis=0), chosen, -1).reshape(shape)


def chances(shape, low=0.3):
    return np.float32(2**24 * np.random.default_rng(0).uniform(low, 1, shape))


@pytest.mark.parametrize("shape", [(), (7,), (1001,), (500, 3), (3, 3000)])
def test_each_draw_is_its_first_accepted_trial_on_any_schedule(key, shape):
    chance = chances(shape[-1:])
    draws = jax.jit(lambda x: retry(trial, key, shape, x))(chance)
    np.testing.assert_array_equal(draws, first_accepted(key, shape, chance))


@pytest.mark.parametrize("size", [200, 1000])
def test_the_cap_marks_only_the_draws_that_reach_it(key, size):
    chance = np.float32(2**24 / MAX_ATTEMPTS)
    expected = first_accepted(key, (size,), chance)
    assert 0.2 < (expected == -1).mean() < 0.6  # about 1 / e
    np.testing.assert_array_equal(
        jax.jit(lambda x: retry(trial, key, (size,), x))(chance), expected
    )


@pytest.mark.parametrize("shape", [(), (2, 50)])
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_vmap_changes_no_draw(key, shape, axes):
    keys, chance = jax.random.split(key, (3, 5)), chances((5, *shape[-1:]))
    inner = jax.vmap(lambda key, x: retry(trial, key, shape, x), axes)
    given = keys if axes[0] == 0 else keys[:, 0], chance if axes[1] == 0 else chance[0]
    draws = jax.jit(jax.vmap(inner, (0, None)))(*given)
    for i, j in [(0, 0), (1, 4), (2, 3)]:
        own = keys[i, j * (axes[0] == 0)], shape, chance[j * (axes[1] == 0)]
        np.testing.assert_array_equal(draws[i, j], first_accepted(*own))


@pytest.mark.parametrize("n_keys", [1, 2**16])
def test_the_cost_follows_the_mean_number_of_trials(key, n_keys):
    size, sizes = 2**16, []

    def counted(bits):
        jax.debug.callback(lambda words: sizes.append(words.size), bits(0).high)
        return trial(bits, 0.9 * 2**24)

    draw = jax.vmap(lambda key: retry(counted, key, (size // n_keys,)))
    jax.block_until_ready(jax.jit(draw)(jax.random.split(key, n_keys)))
    jax.effects_barrier()
    # Retrying the whole array would take as many passes as the unluckiest draw: about five.
    assert size / 0.9 < sum(sizes) < 1.8 * size
