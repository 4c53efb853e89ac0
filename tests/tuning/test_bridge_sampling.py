import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsim as js
from tests.checks import assert_count, assert_near

pytestmark = pytest.mark.slow
SHAPES = np.float32([0.8, 3.0])
LOG_MASS = special.gammaln(np.float64(SHAPES)).sum()


def gammas(x):
    """It is finite below 0 too, so only the kernel's support ends it."""
    return ((SHAPES - 1) * jnp.log(abs(x)) - abs(x)).sum()


def without_gradient(x):
    return jax.lax.while_loop(lambda y: y > 1e30, lambda y: y / 2, gammas(x))


def walk(key, target=gammas, n=4000):
    return js.mcmc.run(key, js.mcmc.random_walk(target, support=(0, jnp.inf)), np.ones(2), n)


@pytest.mark.optimized
def test_the_error_bar_covers_on_dependent_draws(key):
    """With no gradient the proposal is only a normal, so the chains' part of the error is large."""

    def estimate(key):
        first, second = jax.random.split(key)
        return js.bridge_sampling(second, without_gradient, walk(first))

    estimates = jax.jit(jax.vmap(estimate))(jax.random.split(key, 200))
    scores = (estimates.value - LOG_MASS) / estimates.std_error
    assert_count((abs(scores) > 1.96).sum(), 200, 0.05)
    assert abs(scores.std() - 1) < 5 / 400**0.5


def test_the_evidence_and_its_gradient(key):
    def log_mass(rate):
        target = lambda x: gammas(x) - (rate - 1) * x.sum()  # noqa: E731
        estimate = js.bridge_sampling(jax.random.key(1), target, walk(key, target))
        return estimate.value, estimate

    slope, estimate = jax.grad(log_mass, has_aux=True)(1.0)
    assert_near(estimate, LOG_MASS)
    assert estimate.std_error < 0.005
    total = walk(key).expectation(jnp.sum)
    assert abs(slope + SHAPES.sum()) < 5 * total.std_error


def test_chains_of_another_target_are_told(key):
    chains = walk(key)
    with pytest.warns(js.SamplingWarning, match="do not follow this target"):
        js.bridge_sampling(key, lambda x: without_gradient(x * 2), chains)
    with pytest.raises(ValueError, match="pass the target of the run"):
        js.bridge_sampling(key, lambda x: jnp.where(x[0] < 3, gammas(x), -jnp.inf), chains)
    with pytest.raises(TypeError, match=r"result of js\.mcmc\.run"):
        js.bridge_sampling(key, gammas, chains.samples)


def test_a_proposal_from_chains_keeps_to_their_support(key):
    blocks = [js.mcmc.random_walk(lambda p: gammas(jnp.stack(p)), support=(0, jnp.inf))] * 2
    chains = js.mcmc.run(key, js.mcmc.gibbs(blocks), (1.0, 1.0), 2000)
    tuned = js.tune(key, lambda p: gammas(jnp.stack(p)), init=chains)
    assert tuned.effective_share > 0.9
    assert all(x.min() > 0 for x in tuned.proposal.sample(key, 1000))
