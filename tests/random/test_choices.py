import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxsim as js
from jaxsim import random
from jaxsim.random._alias import alias_table
from tests.checks import assert_frequencies, assert_law

build = jax.jit(alias_table)


def assert_table_holds(weights, dtype=np.float32):
    """Each class's exact probability, read off the table, is its weight to a few roundings."""
    weights = np.asarray(weights, dtype)
    own, cut, *aliases = jax.device_get(build(weights))
    own, cut = np.float64(own), np.clip(np.float64(cut), own, 1)
    mass = own + np.bincount(np.ravel(aliases), np.ravel([cut - own, 1 - cut]), len(own))
    expected = np.pad(weights / weights.sum(dtype=np.float64), (0, len(own) - len(weights)))
    np.testing.assert_allclose(mass / len(own), expected, rtol=64 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [1, 2, 1024, 1533, 10**6])
@pytest.mark.slow
@pytest.mark.lenient
def test_equal_weights_make_a_uniform_table(size):
    assert_table_holds(np.full(size, 0.1))


@pytest.mark.lenient
def test_weights_of_very_different_sizes(dtype):
    assert_table_holds(10.0 ** np.random.default_rng(0).uniform(-25, 5, 1533), dtype)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from([0, 1e-9, 0.1, 0.75, 1, 1 + 1e-7, 2, 3, 1e3]), min_size=12, max_size=12
    ).filter(any)
)
@pytest.mark.lenient
def test_any_small_table(weights):
    assert_table_holds(weights)


@pytest.mark.optimized
@pytest.mark.slow
def test_zero_weights_are_never_drawn(key):
    p = np.concatenate([np.ones(5_000_000, np.float32), np.zeros(2_000_000, np.float32)])
    draws = random.choice(key, len(p), (len(p),), p=p)
    assert draws.max() < 5_000_000
    assert_law(draws, stats.randint(0, 5_000_000))


def test_memory_is_classes_plus_draws(key):
    draw = jax.jit(lambda logits: random.categorical(key, logits, shape=(10**6,)))
    memory = draw.lower(jnp.zeros(10**6)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * 2 * 10**6


def test_a_batch_of_tables(key):
    weights = np.random.default_rng(0).dirichlet(np.ones(5), 2)
    draws = random.categorical(key, np.log(weights) - 1e3, shape=(100_000, 2))
    for column, row in zip(np.asarray(draws).T, weights, strict=True):
        assert_frequencies(np.bincount(column), row)


def test_a_huge_population_is_uniform(key):
    size = 3 * 2**29
    assert_law(random.choice(key, size, (100_000,)), stats.randint(0, size))
    few = jax.jit(lambda key: random.choice(key, size, (1000,), replace=False))
    assert len(np.unique(few(key))) == 1000
    assert few.lower(key).compile().memory_analysis().temp_size_in_bytes < 10**6


@pytest.mark.parametrize("weights", [np.ones(4), np.ones(16), np.array([5, 0, 1, 2, 0.5])])
def test_every_ordered_pair_without_replacement(key, weights):
    size, p = len(weights), weights / weights.sum()
    given = None if weights.all() else weights
    keys = jax.random.split(key, 100_000)
    pairs = np.asarray(jax.vmap(lambda key: random.choice(key, size, (2,), False, given))(keys))
    expected = [
        p[i] * p[j] / (1 - p[i]) * (i != j) for i, j in itertools.product(range(size), repeat=2)
    ]
    assert_frequencies(np.bincount(pairs @ [size, 1], minlength=size**2), expected)


def test_an_impossible_request(key):
    def draw(p):
        return random.choice(key, 6, (5,), replace=False, p=p)

    one_positive = np.float32([0, 0, 1, 0, 0, 0])
    with pytest.raises(ValueError, match="fewer classes of positive weight"):
        draw(one_positive)
    assert (jax.jit(draw)(one_positive) == -1).all()


@pytest.mark.medium
def test_inversion_is_right_at_the_jumps():
    dist = js.Categorical([0, 1, 0, 2, 1, 0], values=[-5, 7, 2, 0.5, 7, 9])
    assert dist.quantile([0, 0.25, 0.5, 0.5000001, 1]).tolist() == [0.5, 0.5, 0.5, 7, 7]
    assert dist.isf([0, 0.4999999, 0.5, 1]).tolist() == [7, 7, 0.5, 0.5]
    assert dist.cdf([0, 0.5, 6.9, 7, np.inf]).tolist() == [0, 0.5, 0.5, 1, 1]
    np.testing.assert_allclose(np.exp(dist.log_prob([7, 0.5, 2, 3])), [0.5, 0.5, 0, 0], rtol=1e-6)


def test_tiny_tails_of_a_table():
    dist = js.Categorical([1e-30, 1, 1e-20, 1e-30])
    np.testing.assert_allclose(dist.sf([1, 2]), [1e-20, 1e-30], rtol=1e-6)
    assert dist.isf([1e-19, 1e-25, 1e-31]).tolist() == [1, 2, 3]
    assert dist.quantile([1e-31, 1e-29]).tolist() == [0, 1]
    assert js.Categorical(logits=[0, -500]).log_sf(0) == -500
