import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._runtime.loop import collect
from jaxsim._runtime.mapping import map_in_blocks
from tests.checks import assert_independent, assert_law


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
@pytest.mark.medium
def test_a_very_large_draw_is_made_in_independent_parts(key):
    compiled = jax.jit(lambda key: js.Beta(0.5, 2).sample(key, (3, 1_500_000))).lower(key).compile()
    memory, draws = compiled.memory_analysis(), np.asarray(compiled(key)).ravel()
    assert memory.temp_size_in_bytes < 2 * memory.output_size_in_bytes
    assert_law(draws, stats.beta(0.5, 2))
    assert_independent(draws[: 2**16], draws[2**20 : 2**20 + 2**16])
