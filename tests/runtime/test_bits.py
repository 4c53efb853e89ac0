import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from scipy import special, stats

import jaxsim as js
from jaxsim._runtime.bits import Block, fold_in, lane_indices, random_block, threefry
from jaxsim._runtime.uniforms import to_two_sided, to_uniform
from jaxsim.random._inversion import to_exponential, to_normal
from tests.checks import assert_independent, assert_law

ONES = 2**32 - 1


def block_of(numbers):
    return Block(*(jnp.array(np.uint32([x >> shift & ONES for x in numbers])) for shift in (32, 0)))


def test_threefry_is_jaxs_word_for_word():
    words = np.random.default_rng(0).integers(2**32, size=(4, 10_000), dtype=np.uint32)
    words[:, :2] = [0, ONES]
    np.testing.assert_array_equal(threefry(*words), threefry2x32_p.bind(*map(jnp.array, words)))


def test_uniforms_are_never_0_or_1(dtype):
    extremes = block_of([0, 2**63 - 1, 2**63, 2**64 - 1])
    u = np.asarray(to_uniform(extremes, dtype))
    assert u[0] == 2.0**-65
    assert u[-1] < 1
    distance, upper = to_two_sided(extremes, dtype)
    assert distance.tolist() == [2.0**-65, 0.5, 2.0**-65, 0.5]
    assert upper.tolist() == [False, False, True, True]


def test_normals_and_exponentials_are_accurate_in_both_tails(dtype):
    """Every size of tail that the bits can give, rather than those that a sample happens to."""
    cells = [int(x) for x in np.geomspace(1, 2**62, 3000)] + [0]
    p = (np.array(cells, float) + 0.5) * 2.0**-64
    lower, upper = block_of(cells), block_of([2**63 + x for x in cells])
    close = {"rtol": 8 * np.finfo(dtype).eps}
    normal = jax.jit(lambda block: to_normal(block, dtype))
    np.testing.assert_allclose(normal(lower), special.ndtri(p), **close)
    np.testing.assert_allclose(normal(upper), -special.ndtri(p), **close)
    central = block_of([2**63 - 1 - x for x in cells])
    np.testing.assert_allclose(normal(central), -np.sqrt(2) * special.erfinv(2 * p), **close)
    exponential = jax.jit(lambda block: to_exponential(block, dtype))
    np.testing.assert_allclose(exponential(lower), -np.log1p(-p), **close)
    np.testing.assert_allclose(exponential(upper), -np.log(p), **close)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_every_kind_of_key(impl):
    keys = jax.random.split(jax.random.key(1, impl=impl), 3)
    draws = jax.vmap(lambda key: js.random.normal(key, (5000,)))(keys)
    assert_law(draws, stats.norm())
    assert_independent(draws[0], draws[1])
    for key in (keys[2], jax.random.key_data(keys[2])):
        np.testing.assert_allclose(js.random.normal(key, (5000,)), draws[2], rtol=1e-6)


def test_draws_share_no_bits_with_the_keys_split_from_theirs(key):
    drawn = np.concatenate(random_block(key, lane_indices((100,))))
    derived = [jax.random.split(key, 100), fold_in(key, jnp.arange(100))]
    words = np.concatenate([drawn, *(jax.random.key_data(keys).ravel() for keys in derived)])
    assert len(np.unique(words)) == len(words)


@pytest.mark.parametrize(
    ("key", "error", "message"),
    [
        (42, TypeError, r"jax.random.key\(42\)"),
        (np.zeros(2), TypeError, "PRNG key"),
        (np.zeros((3, 2), np.uint32), ValueError, "vmap"),
    ],
)
def test_things_that_are_not_a_key(key, error, message):
    with pytest.raises(error, match=message):
        js.Normal().sample(key)
