import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._core.bits import random_block
from jaxsim._core.loop import MAX_ATTEMPTS, collect, map_in_blocks, retry
from tests.checks import assert_independent, assert_law


@pytest.mark.parametrize("shape", [(), (7,), (1001,), (500, 3), (3, 500)])
def test_each_draw_is_its_first_accepted_trial_on_any_schedule(shape):
    needed = np.random.default_rng(0).geometric(0.4, shape[-1:]).astype(np.uint32) - 1

    def trial(index, attempt, needed):
        return (1000 * index + attempt).astype(jnp.int32), attempt >= needed

    expected = 1000 * np.arange(np.prod(shape)).reshape(shape) + needed
    np.testing.assert_array_equal(jax.jit(lambda x: retry(trial, shape, x))(needed), expected)


@pytest.mark.parametrize("size", [8, 1000])
def test_the_cap_marks_only_the_draws_that_reach_it(size):
    def trial(index, attempt):
        needed = jnp.where(index == 2, MAX_ATTEMPTS, jnp.where(index == 3, MAX_ATTEMPTS - 1, 1))
        return index.astype(jnp.float32), attempt >= needed

    expected = np.where(np.arange(size) == 2, np.nan, np.arange(size))
    np.testing.assert_array_equal(jax.jit(lambda: retry(trial, (size,)))(), expected)


def test_the_cost_follows_the_mean_number_of_trials(key):
    size, sizes = 2**16, []

    def trial(index, attempt):
        jax.debug.callback(lambda index: sizes.append(index.size), index)
        return jnp.zeros(index.shape), random_block(key, index, attempt).high < np.uint32(
            0.9 * 2**32
        )

    jax.block_until_ready(jax.jit(lambda: retry(trial, (size,)))())
    jax.effects_barrier()
    # Retrying the whole array would take as many passes as the unluckiest draw: about five.
    assert size / 0.9 < sum(sizes) < 1.8 * size


@pytest.mark.parametrize("rate", [0.01, 0.6, 1.0])
@pytest.mark.lenient
def test_collect_keeps_the_first_accepted_in_order(rate):
    block, n = 128, 300
    flags = np.random.default_rng(0).random((400, block)) < rate

    def propose(number, carry):
        index = number * block + jnp.arange(block)
        return {"a": index, "b": jnp.stack([index, -index], 1)}, jnp.array(flags)[number], carry

    run = jax.jit(lambda: collect(propose, None, n, lambda run: run.blocks >= 400))()
    expected = np.flatnonzero(flags)[:n]
    np.testing.assert_array_equal(run.samples["a"], expected)
    np.testing.assert_array_equal(run.samples["b"][:, 1], -expected)
    assert run.blocks * block + run.rest == expected[-1] + 1


def test_map_in_blocks_covers_a_ragged_end():
    np.testing.assert_array_equal(map_in_blocks(jnp.square, jnp.arange(11), 4), np.arange(11) ** 2)


@pytest.mark.optimized
def test_a_very_large_draw_is_made_in_independent_parts(key):
    compiled = jax.jit(lambda key: js.Beta(0.5, 2).sample(key, (3, 1_500_000))).lower(key).compile()
    memory, draws = compiled.memory_analysis(), np.asarray(compiled(key)).ravel()
    assert memory.temp_size_in_bytes < 2 * memory.output_size_in_bytes
    assert_law(draws, stats.beta(0.5, 2))
    assert_independent(draws[: 2**16], draws[2**20 : 2**20 + 2**16])
