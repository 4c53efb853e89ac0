"""Mixtures that join point masses and densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_count, assert_law

slow, close = pytest.mark.slow, np.testing.assert_allclose
POSITIVE = stats.lognorm(1)


def inflated(weight=0.3, loc=0.0):
    return js.Mixture([weight, 1 - weight], [0.0, js.LogNormal(loc, 1.0)])


@pytest.mark.medium
def test_a_zero_inflated_lognormal(key):
    dist = inflated()
    draws = np.asarray(dist.sample(key, 100_000))
    assert_count((draws == 0).sum(), len(draws), 0.3)
    assert_law(draws[draws > 0], POSITIVE)
    close(np.exp(dist.log_prob([-1, 0, 2])), [0, 0.3, 0.7 * POSITIVE.pdf(2)], rtol=1e-5)
    close(dist.cdf([-1e-9, 0, 2]), [0, 0.3, 0.3 + 0.7 * POSITIVE.cdf(2)], rtol=1e-5)
    close(dist.quantile([0.1, 0.3, 0.65]), [0, 0, 1], rtol=1e-4)
    close(dist.mean, 0.7 * POSITIVE.mean(), rtol=1e-6)


@slow
def test_an_atom_does_not_count_the_density_under_it(key):
    dist = js.Mixture([1, 1], [js.Poisson(2.0), js.Normal()])
    close(2 * np.exp(dist.log_prob([1, 1.5])), [stats.poisson(2).pmf(1), stats.norm.pdf(1.5)], 1e-5)
    nested = js.Mixture([1, 1], [inflated(), js.Normal()])
    close(np.exp(nested.log_prob(0)), 0.15, rtol=1e-6)
    assert js.Mixture([0, 1], [0.0, js.Normal()]).log_prob(0) == -np.inf
    assert_count((dist.sample(key, 10_000) == 1).sum(), 10_000, stats.poisson(2).pmf(1) / 2)


@slow
def test_truncation_keeps_an_atom_at_its_end(key):
    dist, mass = js.Truncated(inflated(), 0.0, 1.0), 0.3 + 0.35
    assert_count((dist.sample(key, 20_000) == 0).sum(), 20_000, 0.3 / mass)
    close([dist.cdf(0), np.exp(dist.log_prob(0))], 0.3 / mass, rtol=1e-5)
    close(dist.mean, 0.7 * POSITIVE.expect(ub=1) / mass, rtol=1e-3)


@slow
def test_gradients(key):
    def log_likelihood(weight, shape):
        dist = js.Mixture([weight, 1 - weight], [0.0, js.Gamma(shape)])
        return dist.log_prob(jnp.array([0.0, 0.0, 1.0])).sum()

    close(jax.grad(log_likelihood, (0, 1))(0.25, 0.5), [8 - 4 / 3, 1.96351], rtol=1e-4)
    close(jax.jacrev(lambda loc: inflated(loc=loc).quantile([0.1, 0.65]))(0.0), [0, 1], rtol=1e-4)
    for f, expected in (jnp.sqrt, [-1.133, 0.397]), (lambda x: x > 1, [-0.5, 0.279]):
        mean = lambda *x, f=f: js.expectation(key, f, inflated(*x), 10**6).value  # noqa: E731
        close(jax.grad(mean, (0, 1))(0.3, 0.0), expected, atol=0.01)
    with pytest.raises(TypeError, match="point masses"):
        jax.grad(lambda weight: inflated(weight).sample(key))(0.3)


REFUSALS = {
    "from_density": lambda key: js.from_density(inflated()),
    "a function of it": lambda key: js.from_density(lambda x: inflated().log_prob(x) - x),
    "rejection": lambda key: js.rejection(key, inflated(), js.Cauchy(), 9),
    "a proposal": lambda key: js.importance(key, js.LogNormal(), inflated(), 9),
    "a chain": lambda key: js.mcmc.run(key, js.mcmc.random_walk(inflated()), 1.0, 9),
    "a chain's proposal": lambda key: js.mcmc.independent(js.LogNormal(), inflated()),
    "a prior": lambda key: js.importance(key, js.posterior(inflated(), abs), js.Cauchy(), 9),
    "smc": lambda key: js.smc(key, js.Joint(x=inflated()), lambda s: -s["x"], 99),
    "Transformed": lambda key: js.Transformed(inflated(), jnp.exp, jnp.log),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_method_that_needs_a_density_refuses(key, name):
    with pytest.raises(TypeError, match="joins point masses and a density"):
        REFUSALS[name](key)


@slow
def test_as_a_likelihood_it_is_welcome(key):
    data = np.float32([0, 0, 0, 1.5, 0.2])
    target = js.posterior(js.Uniform(), lambda weight: inflated(weight).log_prob(data))
    estimate = js.importance(key, target, js.Uniform(), 20_000).expectation(lambda x: x)
    assert abs(estimate.value - 4 / 7) < 5 * estimate.std_error
