"""What changes when there are many draws: shared blocks of bits, and tables of counts."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._numerics.special.series import quick_log
from jaxsim._runtime import blocks, settings
from jaxsim._runtime.bits import Block
from jaxsim._runtime.uniforms import to_uniform
from tests.calls import ELEMENTWISE, STANDARD
from tests.checks import assert_count, assert_frequencies, assert_independent, assert_law

pytestmark = pytest.mark.optimized
WEIGHTS = np.random.default_rng(0).dirichlet(np.full(30, 5.0))


def sharing_a_block(draws):
    return np.asarray(draws).reshape(-1, 2, blocks.ROW).swapaxes(0, 1).reshape(2, -1)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (js.random.uniform, stats.uniform()),
        (js.random.normal, stats.norm()),
        (js.random.exponential, stats.expon()),
        (js.Categorical(WEIGHTS).sample, stats.rv_discrete(values=(np.arange(30), WEIGHTS))),
    ],
)
@pytest.mark.medium
def test_two_draws_from_one_block_are_independent(key, draw, law):
    first, second = sharing_a_block(draw(key, (2**22 - 2**10,)))
    assert_independent(first, second)
    for one, other in (first, second), (second, first):
        assert_law(one, law)
        for is_far in one <= law.ppf(0.002), one >= law.isf(0.002):
            assert_law(other[is_far], law)
        # The last digits of a float are where the bits of the two would meet.
        assert_independent(one.view(np.uint32) % 256, other.view(np.uint32) % 256)


@pytest.mark.parametrize("far", [0, 1])
@pytest.mark.medium
def test_a_draw_beyond_its_own_word_has_the_right_tail_whatever_the_other_is(key, monkeypatch, far):
    """A word is 0 once in 2^32 draws, so here it is made so."""
    size = 2**19
    words = [np.random.default_rng(0).integers(2**32, size=size, dtype=np.uint32)] * 2
    words[far] = np.zeros(size, np.uint32)
    given = lambda _, index, slot=0: Block(*(jnp.asarray(x)[index] for x in words))  # noqa: E731
    monkeypatch.setattr(blocks, "random_block", given)
    pair = sharing_a_block(blocks.from_bits(key, (2 * size,), "f4", lambda x: to_uniform(x, "f4")))
    assert_law(pair[far] * 2.0**32, stats.uniform())
    assert_law(pair[1 - far], stats.uniform())
    assert_independent(*pair)


@pytest.mark.parametrize("shape", [(10_001,), (3333, 3), (3, 3333)])
def test_accelerators_and_shards_get_the_same_bits(key, dtype, shape):
    draw = jax.jit(lambda: blocks.from_bits(key, shape, dtype, lambda block: block))
    with settings.is_sharded(True):
        in_one_pass = jax.device_get(draw())
    np.testing.assert_array_equal(draw(), in_one_pass)
    assert len(np.unique(np.uint64(in_one_pass.high) << 32 | in_one_pass.low)) == np.prod(shape)


def test_the_quick_log_is_good_to_two_ulps(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    near_1 = 1 + np.outer([-1, 1], np.geomspace(info.eps, 0.5, 5000)).ravel()
    spread = 2.0 ** rng.uniform(info.minexp, info.maxexp - 1, 10**5)
    x = np.r_[near_1, spread, rng.uniform(0.3, 3, 10**5), 1, info.tiny, info.max].astype(dtype)
    expected = np.log(x.astype(np.longdouble))
    np.testing.assert_allclose(jax.jit(quick_log)(x), expected, rtol=2 * info.eps)


@pytest.mark.parametrize("mean", [5000, 6000, 10**5, 10**6, 6 * 10**6, 10**7])
@pytest.mark.medium
def test_a_wide_poisson_has_every_remainder_and_its_law(key, mean):
    """From one table, through 2 to 32 of them, to rejection."""
    draws = np.asarray(js.random.poisson(key, jnp.float32(mean), (2**21,)))
    assert_law(draws, stats.poisson(mean))
    assert_frequencies(np.bincount(draws % 64), np.ones(64))
    assert_count((draws == mean).sum(), draws.size, stats.poisson.pmf(mean, mean))


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (js.Binomial(10**6, 0.7), stats.binom(10**6, 0.7)),
        (js.BetaBinomial(3000, 0.05, 0.05), stats.betabinom(3000, 0.05, 0.05)),
    ],
)
@pytest.mark.slow
def test_other_wide_counts(key, law, reference):
    draws = np.asarray(law.sample(key, 2**20))
    assert_frequencies(np.bincount(draws), reference.pmf(np.arange(draws.max() + 1)))


@pytest.mark.medium
def test_a_concrete_mean_gives_the_draws_of_a_traced_one(key):
    traced = js.random.binomial(key, jnp.int32(20), jnp.float32(0.7), (2**14,))
    np.testing.assert_array_equal(js.random.binomial(key, 20, 0.7, (2**14,)), traced)


def writes_draws_one_by_one(draw, platform):
    text = jax.jit(draw).trace(jax.random.key(0), 2.5).lower(lowering_platforms=(platform,))
    writes = re.findall(r"dynamic_update_slice .*\(tensor<(\S+)>, tensor<(\S+)>", text.as_text())
    sizes = [[np.prod(list(map(int, x.split("x")[:-1]))) for x in write] for write in writes]
    return any(whole > 100 * part for whole, part in sizes)


@pytest.mark.slow
def test_no_draw_is_serial_on_an_accelerator():
    n = 2**20
    draws = [lambda key, a, f=f: f(key, a, (n,)) for f in ELEMENTWISE.values()]
    draws += [lambda key, _, x=x: getattr(js.random, x)(key, (n,)) for x in STANDARD]
    draws += [
        lambda key, a: js.Categorical(a * WEIGHTS).sample(key, n),
        lambda key, a: js.rejection(key, js.Normal(), js.Cauchy(), n, log_bound=a).samples,
        lambda key, _: js.random.permutation(key, n),
    ]
    assert writes_draws_one_by_one(draws[-1], "cpu")
    assert not any(writes_draws_one_by_one(draw, "cuda") for draw in draws)


@pytest.mark.medium
def test_counts_drawn_by_different_methods_share_no_bits(key):
    """Means over 10 go by rejection and the others by search. No two places may be related."""
    means = np.tile([100.0, 3.0, 3.0], 256)
    draw = jax.vmap(lambda key: js.random.poisson(key, means))
    sizes = abs(np.asarray(draw(jax.random.split(key, 2000))) - means)
    correlations = np.corrcoef(sizes.T) - np.eye(len(means))
    assert abs(correlations).max() < stats.norm.isf(1e-5 / correlations.size) / 2000**0.5
