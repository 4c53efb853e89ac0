"""Error bars against the errors that are made: coverage, variance formulas and rates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats import qmc

import jaxsim as js
from jaxsim._runtime.bits import Block
from jaxsim.estimate import _sobol
from tests import checks

pytestmark = pytest.mark.optimized

REPEATS = 2000


def repeat(key, estimator, truth):
    """The replication, once its intervals are seen to cover at their nominal rates."""
    result = js.replicate(key, estimator, REPEATS, truth=truth)
    estimates = jax.tree.leaves(result.estimates, is_leaf=lambda x: isinstance(x, js.Estimate))
    for estimate, exact in zip(estimates, truth, strict=True):
        for level in (0.8, 0.95):
            low, high = map(np.asarray, estimate.interval(level))
            for hits in np.ravel(((low <= exact) & (exact <= high)).sum(axis=0)):
                checks.assert_count(hits, REPEATS, level)
    return result


def assert_variance(estimates, truth, variance):
    checks.assert_mean((np.float64(estimates.value) - truth) ** 2, variance)


@pytest.mark.slow
def test_independent_antithetic_and_controlled_estimates(key):
    n, mean, uniform = 1000, np.e - 1, js.Uniform()

    def estimators(key):
        return (
            js.expectation(key, jnp.exp, uniform, n),
            js.expectation(key, jnp.exp, uniform, n, method="antithetic"),
            js.expectation(key, jnp.exp, uniform, n, control=(lambda u: u, 0.5)),
            js.expectation(key, lambda u: u < 0.3, uniform, n),
            js.expectation(key, lambda x: x, js.Normal(), 4),
        )

    truths = (mean, mean, mean, 0.3, 0.0)
    variance = (np.e**2 - 1) / 2 - mean**2
    variances = (
        variance / n,
        (variance + np.e - mean**2) / n,
        (variance - 12 * (1 - mean / 2) ** 2) / n,
        0.21 / n,
        1 / 4,
    )
    result = repeat(key, estimators, truths)
    for estimates, truth, variance in zip(result.estimates, truths, variances, strict=True):
        checks.assert_mean(estimates.value, truth)
        assert_variance(estimates, truth, variance)


@pytest.mark.parametrize("method", ["stratified", "sobol"])
@pytest.mark.slow
@pytest.mark.lenient
def test_stratified_and_sobol_estimates(key, method):
    """Smooth, kinked, discontinuous and unbounded integrands; 64 replicates of 32 points."""

    def f(z):
        u = jax.scipy.special.erf(z / 2**0.5) / 2 + 0.5
        return jnp.stack([u[1], u.prod(), jnp.maximum(z.sum(), 0), z.sum() > 1, z[0] ** 2])

    truth = np.array([0.5, 0.125, np.sqrt(1.5 / np.pi), stats.norm.sf(3**-0.5), 1])
    normal = js.Normal(jnp.zeros(3))
    result = repeat(
        key, lambda key: (js.expectation(key, f, normal, 2048, method=method),), (truth,)
    )
    values = np.float64(result.estimates[0].value)
    checks.assert_mean(values, truth)
    checks.assert_mean((values[:, 0] - 0.5) ** 2, 1 / (12 * 32**3 * 64))
    # A Latin hypercube removes the additive part of the variance, and Sobol points more than that.
    interactions = (1 / 27 - 1 / 64 - 3 / (12 * 16)) / 2048
    assert result.mse[0][1] < interactions * (1.3 if method == "stratified" else 0.5)


@pytest.mark.slow
def test_estimates_that_stop_at_a_requested_error(key):
    def estimator(key):
        return (js.expectation(key, lambda u: u * u, js.Uniform(), 40_000, std_error=0.0023),)

    estimates = repeat(key, estimator, (1 / 3,)).estimates[0]
    assert (estimates.n < 40_000).all() and (estimates.std_error <= 0.0023).all()


@pytest.mark.slow
# The proposal for the tail means its weights to be uneven.
@pytest.mark.filterwarnings("ignore:(a few weights dominate|the weights have a heavy tail)")
def test_importance_estimates(key):
    n, target, proposal = 1000, stats.norm(), stats.laplace(0.5)

    def estimators(key):
        weighted = js.importance(key, js.Normal(), js.Laplace(0.5), n)
        tail = js.importance(key, js.Normal(), js.Normal(4.0), n)
        return (
            weighted.expectation(jnp.square, self_normalized=False),
            weighted.expectation(jnp.square),
            weighted.log_normalizer,
            tail.expectation(lambda x: x > 4, self_normalized=False),
            weighted.smoothed().expectation(jnp.square),
        )

    def second_moment(g):
        def integrand(x):
            return g(x) ** 2 * target.pdf(x) ** 2 / proposal.pdf(x)

        return integrate.quad(integrand, -9, 9, points=[0.5])[0]

    p = target.sf(4)
    truths = (1.0, 1.0, 0.0, p, 1.0)
    variances = (
        second_moment(np.square) - 1,
        second_moment(lambda x: x * x - 1),
        second_moment(lambda x: 1) - 1,
        np.exp(16) * target.sf(8) - p**2,
    )
    estimates = repeat(key, estimators, truths).estimates
    for estimate, truth, variance in zip(estimates, truths, variances, strict=False):
        assert_variance(estimate, truth, variance / n)
    checks.assert_mean(estimates[0].value, 1)
    checks.assert_mean(np.exp(estimates[2].value), 1)
    checks.assert_mean(estimates[3].value, p)


@pytest.mark.slow
def test_self_normalised_bias_is_of_order_one_over_n(key):
    """The bias is -E[w^2 (f - mean)] / n, here 0.2 exp(0.04) / n, to first order."""

    def estimator(key):
        weighted = js.importance(key, js.Normal(), js.Normal(0.2), 20)
        return weighted.expectation(lambda x: x).value

    checks.assert_mean(js.replicate(key, estimator, 200_000, truth=0).estimates, 0.0104)


@pytest.mark.slow
def test_rmse_falls_as_one_over_root_n(key):
    def estimator(key):
        return js.expectation(key, lambda u: u, js.Uniform(), 4096, running=True).running

    running = js.replicate(key, estimator, REPEATS, truth=0.5).estimates
    checks.assert_mean((np.float64(running.value) - 0.5) ** 2, 1 / (12 * running.n))


@pytest.mark.slow
def test_strata_stay_exact_across_blocks(key):
    """Every one of 4,096 strata is hit once by each replicate, so these means have no error."""

    def f(u):
        return jnp.floor(u * 4096)

    for method in ("stratified", "sobol"):
        estimate = js.expectation(key, f, js.Uniform(jnp.zeros(2)), 2**18 + 5, method=method)
        np.testing.assert_allclose(estimate.value, 2047.5, atol=1e-3)
        assert estimate.n == 2**18


@pytest.mark.lenient
def test_sobol_points_are_scipys_before_scrambling(monkeypatch):
    monkeypatch.setattr(_sobol, "_scramble", lambda x, seeds: x)
    index = jnp.arange(256, dtype=np.uint32)[:, None]
    seeds = Block(*jnp.zeros((2, 40), np.uint32))
    points = jax.jit(_sobol.sobol_strata, static_argnums=2)(index ^ (index >> 1), seeds, 8)
    assert (np.asarray(points) / 2**32 == qmc.Sobol(40, scramble=False).random(256)).all()
