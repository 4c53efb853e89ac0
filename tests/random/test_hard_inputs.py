"""Inputs on which other samplers give a wrong law, an infinity or no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import random
from jaxsim.random._counts import CountLaw, transformed_proposal
from tests.checks import assert_count, assert_law, assert_mean

pytestmark = pytest.mark.optimized

N = 10**6


def total_over_keys(key, blocks, statistic):
    return jax.jit(lambda keys: jax.lax.map(statistic, keys))(jax.random.split(key, blocks)).sum(
        axis=0
    )


@pytest.mark.medium
def test_truncation_far_out_or_very_narrow(key):
    draw = jax.jit(lambda low, high: random.truncated_normal(key, low, high, (N,)))
    for low, high in np.float32(
        [(5.5, 1e6), (-np.inf, -50), (1e-6, 2e-6), (5, 5.001), (-1e-3, 3e-2)]
    ):
        assert_law(draw(low, high), stats.truncnorm(float(low), float(high)))
    assert_mean(draw(np.float32(5.5), np.float32(1e6)), stats.truncnorm(5.5, 1e6).mean())
    assert len(np.unique(draw(np.float32(4), np.float32(8)))) > 500_000
    np.testing.assert_allclose(draw(np.float32(1e25), np.float32(np.inf)), 1e25, rtol=1e-6)


@pytest.mark.slow
def test_an_idle_bound_does_no_harm(key):
    def draw(scale):
        return js.Truncated(js.Normal(10, scale), -5e6).sample(key, N)

    assert_law(draw(1e-4), stats.norm(10, 1e-4))
    assert np.isfinite(jax.grad(lambda scale: draw(scale).std())(1e-4))


@pytest.mark.slow
def test_tails_are_not_clipped(key):
    def beyond(key):
        z, x = random.normal(key, (4 * N,)), random.exponential(key, (4 * N,))
        return jnp.stack([(abs(z) > 5.45).sum(), (x > 16.7).sum(), (x < 1e-7).sum()])

    expected = [2 * stats.norm.sf(5.45), np.exp(-16.7), 1e-7]
    for hits, p in zip(total_over_keys(key, 100, beyond), expected, strict=True):
        assert_count(int(hits), 400 * N, p)


@pytest.mark.medium
def test_rare_events(key):
    def hits(key):
        return random.bernoulli(key, jnp.array([[1e-10], [1e-7]]), (2, 2 * N)).sum(axis=1)

    for count, p in zip(total_over_keys(key, 100, hits), [1e-10, 1e-7], strict=True):
        assert_count(int(count), 200 * N, p)


@pytest.mark.slow
def test_large_counts_keep_their_variance_and_every_integer(key):
    cases = [(random.poisson(key, rate, (N,)), rate, rate) for rate in (1e6, 1e7, 1e8, 2e9)]
    cases.append((random.binomial(key, 1e8, 0.3, (N,), int), 1e8 * float(np.float32(0.3)), 2.1e7))
    cases.append((random.binomial(key, 3e8, 0.75, (N,), int), 2.25e8, 5.625e7))
    for draws, mean, variance in cases:
        assert_mean((np.asarray(draws) - mean) ** 2, variance)
        assert_law(draws % 16, stats.randint(0, 16))
    assert_law(random.geometric(key, 2e-8, (N,)) % 16, stats.randint(0, 16))
    assert_mean((np.float64(random.binomial(key, 1e8, 0.3, (N,))) - 3e7) ** 2, 2.1e7)


@pytest.mark.lenient
@pytest.mark.medium
def test_counts_beyond_32_bits(key, x64):
    draws = random.poisson(key, 1e17, (100_000,))
    assert_law((draws - 10**17) / 1e17**0.5, stats.norm())
    assert_law(draws % 16, stats.randint(0, 16))


@pytest.mark.medium
def test_a_count_that_does_not_fit_is_reported(key):
    overflowing = [
        lambda: random.poisson(key, 3e9, (N,)),
        lambda: random.poisson(key, 120.0, (100,), jnp.int8),
        lambda: random.geometric(key, 1e-12),
        lambda: js.NegativeBinomial(1e6, 1e-6).sample(key),
    ]
    for draw in overflowing:
        with pytest.raises(js.SamplingError, match="does not fit"):
            draw()
    counts = jax.jit(random.poisson)(key, jnp.array([0, 3e9, 1e30, jnp.nan, -1]))
    assert counts.tolist() == [0, -1, -1, -1, -1]


@pytest.mark.lenient
def test_the_hat_covers_every_count_law(x64):
    mean = np.concatenate([np.arange(10, 60, 0.13), np.geomspace(60, 1e9, 60)])[:, None]
    to_end = np.linspace(1e-4, 0.5, 2001)

    @jax.jit
    def chance_of_acceptance(law, upper):
        offset, hat = transformed_proposal(law, to_end, upper)
        return (law.mass(offset) / hat).max()

    laws = [CountLaw(mean), *(CountLaw(mean, np.ceil(mean / p)) for p in (0.5, 0.3, 0.02))]
    assert 0.99 < max(chance_of_acceptance(law, side) for law in laws for side in (True, False)) < 1


def test_count_masses_match_scipy(dtype):
    offsets = np.arange(-12, 60, dtype=dtype)
    close = {"rtol": 3e-5 if dtype == np.float32 else 1e-12, "atol": 1e-36}
    mass = jax.jit(CountLaw.mass)
    np.testing.assert_allclose(
        mass(CountLaw(dtype.type(10.5)), offsets),
        stats.poisson.pmf(10 + offsets.astype(int), 10.5),
        **close,
    )
    np.testing.assert_allclose(
        mass(CountLaw(dtype.type(10), dtype.type(40)), offsets),
        stats.binom.pmf(10 + offsets.astype(int), 40, 0.25),
        **close,
    )


@pytest.mark.slow
def test_tiny_shapes(key):
    x = random.beta(key, 1e-3, 1e-3, (N,))
    assert_count(
        int(((x > 0.4) & (x < 0.6)).sum()), N, np.diff(stats.beta.cdf([0.4, 0.6], 1e-3, 1e-3))[0]
    )
    assert_count(int((x > 0.5).sum()), N, 0.5)
    shares = random.dirichlet(key, [0.01] * 3, (N,))
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-6)
    assert_count(int((shares.max(axis=1) > 0.99).sum()), N, 3 * stats.beta.sf(0.99, 0.01, 0.02))
    for draws in (random.t(key, 1e-3, (1000,)), random.f(key, 1e-3, 1e-3, (1000,))):
        assert np.isfinite(draws).all()


@pytest.mark.medium
def test_a_semi_definite_covariance(key):
    i = np.arange(100)
    cov = np.exp(-((i[:, None] - i) ** 2) / 100 - 10)
    dist = js.MultivariateNormal(np.zeros(100), cov)
    draws = np.float64(random.multivariate_normal(key, np.zeros(100), cov, (20_000,)))
    for row, column in [(0, 0), (0, 99), (50, 55), (30, 45)]:
        assert_mean(draws[:, row] * draws[:, column], cov[row, column])
    np.testing.assert_allclose(dist.cov, cov, atol=1e-5 * cov.max())
    assert np.isfinite(dist.log_prob(draws[:1000])).all()
    with pytest.raises(ValueError, match="negative eigenvalue"):
        js.MultivariateNormal(np.zeros(100), cov - 1e-2 * cov.max() * np.eye(100))


@pytest.mark.medium
def test_degenerate_parameters_return_at_once(key):
    n, p = jnp.array([0, 3, 0, 3, 3, jnp.nan]), jnp.array([0, 0, 1, 1, jnp.nan, 0.5])
    draws = jax.jit(jax.vmap(random.binomial, (None, 0, 0)))(key, n, p)
    np.testing.assert_array_equal(draws, [0, 0, 0, 3, np.nan, np.nan])
    assert random.geometric(key, 1.0) == 1
    assert random.uniform(key, (), float, 2.0, 2.0) == 2
    assert random.multinomial(key, 5, [0, 1, 0]).tolist() == [0, 5, 0]


@pytest.mark.medium
def test_gradients_at_extremes(key):
    def squares(alpha):
        return (random.dirichlet(key, alpha, (200,)) ** 2).sum()

    for differentiate in (jax.grad, jax.jacfwd):
        slopes = jax.jit(differentiate(squares))(jnp.array([2.5e-37, 2.4, 4.0, 0.08, 0.04, 0.03]))
        assert np.isfinite(slopes).all()


@pytest.mark.parametrize("half", [jnp.float16, jnp.bfloat16])
@pytest.mark.medium
def test_half_precision_draws_stay_inside_the_support(key, half):
    assert random.beta(key, 2.0, 0.5, (200,), half).max() < 1
    assert random.gamma(key, 0.01, (200,), half).min() > 0
