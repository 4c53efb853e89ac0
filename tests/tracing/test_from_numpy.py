"""Functions that JAX cannot trace, as targets and integrands."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_law, assert_near, assert_no_compilation

slow = pytest.mark.slow
LAW = stats.gamma(3)


def plain(x):
    if x <= 0:
        return -math.inf
    return math.log(x * x * math.exp(-x))


TARGET, FAST = js.from_numpy(plain), js.from_numpy(LAW.logpdf, vectorized=True)


@pytest.mark.parametrize("target", [TARGET, FAST], ids=["plain", "vectorized"])
@pytest.mark.medium
def test_from_density(key, target, dtype):
    law = js.from_density(target)
    assert not law.certified
    assert_law(law.sample(key, 100_000), LAW)


@slow
def test_rejection_and_importance(key):
    assert_law(js.rejection(key, TARGET, js.Exponential(0.3), 10_000).samples, LAW)
    assert_law(js.ratio_of_uniforms(key, FAST, 10_000).samples, LAW)
    assert_near(js.importance(key, TARGET, js.Exponential(0.3), 10_000).log_normalizer, np.log(2))
    bell = js.from_numpy(lambda x: -(x * x).sum(axis=-1) / 2, vectorized=True)
    draws = js.rejection(key, bell, js.Normal(jnp.zeros(2), 1.5), 10_000).samples
    assert_law(draws[:, 1], stats.norm())


@slow
@pytest.mark.parametrize("make", [js.mcmc.random_walk, js.mcmc.slice_sampler])
def test_a_chain_that_needs_no_gradient(key, make):
    assert_near(js.mcmc.run(key, make(TARGET), 1.0, 2000).expectation(lambda x: x), 3)


@slow
@pytest.mark.parametrize(
    "call",
    [
        lambda key: js.mcmc.run(key, js.mcmc.nuts(TARGET), 1.0, 100),
        lambda key: js.mcmc.run(key, js.mcmc.mala(TARGET), 1.0, 100),
        lambda key: js.adaptive_rejection(key, FAST, 100),
        lambda key: js.from_density(js.from_numpy(np.sum), ([0, 0], [1, 1])),
        lambda key: jax.grad(TARGET)(1.0),
    ],
)
def test_the_others_say_why_not(key, call):
    with pytest.raises((TypeError, ValueError), match=r"from_numpy"):
        call(key)


@pytest.mark.medium
def test_an_integrand_of_a_pytree_that_returns_an_array(key):
    def f(point):
        return [point["x"].sum(), math.factorial(point["k"])]

    law = js.Joint(x=js.Uniform(jnp.zeros(3)), k=js.DiscreteUniform(0, 3))
    assert_near(js.expectation(key, js.from_numpy(f, shape=2), law, 5000), [1.5, 2.5])
    with assert_no_compilation():
        js.expectation(key, js.from_numpy(f, shape=2), law, 5000)


def test_a_vectorized_function_gets_whole_arrays_of_doubles():
    seen = []
    f = js.from_numpy(lambda x: seen.append((x.shape, x.dtype)) or x[:, 1], vectorized=True)
    x = np.arange(24, dtype=np.float32).reshape(3, 4, 2)
    np.testing.assert_array_equal(jax.jit(jax.vmap(jax.vmap(f)))(x), x[..., 1])
    assert seen == [((12, 2), np.float64)]


@pytest.mark.medium
def test_mistakes(key):
    with pytest.raises(TypeError, match=r"js\.from_numpy"):
        js.from_density(plain)
    with pytest.raises(Exception, match="sum the terms"):
        js.importance(key, js.from_numpy(np.negative), js.Normal(jnp.zeros(2)), 10)
    with pytest.raises(js.SamplingError, match="NaN"):
        js.expectation(key, js.from_numpy(math.log), js.Normal(), 100)
