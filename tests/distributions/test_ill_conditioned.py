"""Covariances near the edge of what float32 can factor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxsim as js
from tests.checks import assert_law


def kernel(n, name="smooth"):
    gap = abs(np.subtract.outer(*[np.linspace(0, 10, n)] * 2))
    return np.exp(-(gap**2) / 8) if name == "smooth" else (1 + gap / 3) * np.exp(-gap / 3)


def data(n, sd):
    return np.sin(np.linspace(0, 10, n)) + sd * np.random.default_rng(0).normal(size=n)


def exact(cov, y):
    lower = np.linalg.cholesky(cov)
    z = linalg.solve_triangular(lower, y, lower=True)
    return stats.norm.logpdf(z).sum() - np.log(lower.diagonal()).sum()


def log_prob(cov, y):
    return js.MultivariateNormal(jnp.zeros(len(y)), cov).log_prob(y)


@pytest.mark.parametrize(
    ("n", "name", "jitter"), [(500, "smooth", 1e-4), (500, "matern", 1e-4), (20, "smooth", 1e-5)]
)
@pytest.mark.medium
def test_a_matrix_with_a_cholesky_factor_is_definite(n, name, jitter):
    cov, y = kernel(n, name) + jitter * np.eye(n), data(n, jitter**0.5)
    # Rounding the matrix to float32 moves each small eigenvalue by about eps.
    expected = pytest.approx(exact(cov, y), abs=2 * n * 2.0**-23 / jitter)
    assert log_prob(np.float32(cov), y) == expected
    assert jax.jit(log_prob)(cov, y) == expected
    assert jax.vmap(log_prob, (0, None))(np.stack([cov, np.ones((n, n))]), y)[0] == expected
    student = js.MultivariateT(5, np.zeros(n), cov).log_prob(y)
    assert student == pytest.approx(stats.multivariate_t(np.zeros(n), cov, 5).logpdf(y), abs=0.01)


@pytest.mark.medium
def test_the_posterior_of_a_noise_level():
    smooth, y, logs = kernel(500), data(500, 0.01), np.log(0.01) + np.linspace(-0.2, 0.2, 21)

    def likelihood(log_sd):
        return log_prob(smooth + jnp.exp(2 * log_sd) * jnp.eye(500), y)

    found, slopes = jax.lax.map(jax.value_and_grad(likelihood), logs)
    expected = np.array([exact(smooth + np.exp(2 * x) * np.eye(500), y) for x in logs])
    means = [np.average(logs, weights=np.exp(x - x.max())) for x in (np.float64(found), expected)]
    assert means[0] == pytest.approx(means[1], abs=0.01)  # a third of the posterior's deviation
    np.testing.assert_allclose(slopes[1:-1], np.gradient(expected, logs)[1:-1], atol=10)


@pytest.mark.parametrize("jitter", [1e-6, 1e-8, 1e-10])
@pytest.mark.medium
def test_a_float64_matrix_keeps_its_digits(key, jitter):
    cov, y = kernel(500) + jitter * np.eye(500), data(500, jitter**0.5)
    assert log_prob(cov, y) == pytest.approx(exact(cov, y), rel=1e-3)
    assert jax.jit(lambda y: log_prob(cov, y))(y) == pytest.approx(exact(cov, y), rel=1e-3)
    x = np.float64(js.random.multivariate_normal(key, np.zeros(500), cov, (20,)))
    if jitter > 1e-9:  # or else the rounding of the draws shows
        assert_law(np.linalg.solve(np.linalg.cholesky(cov), x.T).ravel(), stats.norm())


@pytest.mark.parametrize("sd", [1e-3, 1.0])
def test_a_variance_lost_to_rounding_is_told(sd):
    cov, y = np.float32(kernel(500) + 1e-7 * np.eye(500)), data(500, sd)
    with pytest.warns(js.SamplingWarning, match="singular to within.*diagonal"):
        assert np.isnan(log_prob(cov, y))
    value, slope = jax.jit(jax.value_and_grad(log_prob, 1))(cov, y)
    assert np.isnan(value) and np.isnan(slope).all()


@pytest.mark.parametrize(("size", "rank"), [(3, 2), (10, 9), (10, 3)])
@pytest.mark.medium
def test_float32_products_of_deficient_rank_stay_singular(size, rank):
    rng = np.random.default_rng(0)
    roots, z = np.float32(rng.normal(size=(100, size, rank))), rng.normal(size=(100, rank, 1))
    law = js.MultivariateNormal(np.zeros(size), roots @ roots.mT)
    volumes = np.linalg.slogdet(np.float64(roots).mT @ roots)[1] / 2
    expected = stats.norm.logpdf(z).sum(axis=(1, 2)) - volumes
    np.testing.assert_allclose(law.log_prob((roots @ z)[..., 0]), expected, atol=0.05)


@pytest.mark.lenient
@pytest.mark.medium
def test_a_singular_proposal_is_told(key):
    proposal = js.MultivariateNormal(np.zeros(2), np.ones((2, 2)))
    for target in (js.MultivariateNormal(np.zeros(2), np.eye(2)), js.Normal(np.zeros(2))):
        with pytest.warns(js.SamplingWarning, match="does not cover"):
            js.importance(key, target, proposal, 1000).expectation()
