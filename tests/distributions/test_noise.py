"""Laws as maps from normal noise, against SciPy's quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.distributions._noise import noise_map

pytestmark = pytest.mark.lenient  # as it is behind an entry point
NOISE = np.linspace(-7, 7, 1001, dtype=np.float32)[:, None]


def quantiles(law, noise):
    tail = stats.norm.sf(abs(np.float64(noise)))
    return np.where(noise > 0, law.isf(tail), law.ppf(tail))


@jax.jit
def there_and_back(dist, noise):
    law = noise_map(dist)
    draws = jax.vmap(law.draw)(noise)
    return draws, jax.vmap(law.noise)(draws)


@pytest.mark.medium
def test_a_joint_law_with_a_batch_a_vector_and_a_map():
    cov = np.array([[4.0, 1.0], [1.0, 1.0]])
    dist = js.Joint(
        z=js.Weibull(np.array([0.7, 3.0]), 1.0),
        y=lambda z: js.Exponential(z[1]),
        x=js.Transformed(js.MultivariateNormal(np.zeros(2), cov), jnp.exp, jnp.log),
    )
    noise = NOISE * np.float32([0.5, -0.3, 1, -1, 0.9])
    draws, back = there_and_back(dist, noise)
    z = quantiles(stats.weibull_min([0.7, 3.0]), noise[:, 3:])
    np.testing.assert_allclose(draws["z"], z, rtol=1e-3)
    np.testing.assert_allclose(draws["y"], quantiles(stats.expon, noise[:, 2]) / z[:, 1], rtol=1e-3)
    np.testing.assert_allclose(
        np.log(draws["x"]), noise[:, :2] @ np.linalg.cholesky(cov).T, atol=1e-5
    )
    np.testing.assert_allclose(back, noise, atol=2e-4)


@pytest.mark.slow
def test_a_table_of_counts_is_exact():
    rates = np.array([1e-6, 3.0, 1e5])
    draws, back = there_and_back(js.Poisson(rates), NOISE.repeat(3, axis=1))
    np.testing.assert_array_equal(draws, quantiles(stats.poisson(rates), NOISE))
    np.testing.assert_array_equal(quantiles(stats.poisson(rates), np.asarray(back)), draws)


def test_some_laws_have_none():
    assert noise_map(js.Dirichlet(np.ones(3))) is None
    assert noise_map(js.Joint(a=js.Gamma(2.0), b=lambda a: js.Dirichlet(a * jnp.ones(3)))) is None
