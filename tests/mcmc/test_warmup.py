"""Warm-up with no scale given, from starts and on shapes that need it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.mcmc import posteriors

arviz = pytest.importorskip("arviz")


def diagnose(function, draws):
    return np.array([float(function(x)) for x in np.moveaxis(np.asarray(draws, float), -1, 0)])


def assert_means(draws, expected, expected_error=0.0):
    draws = np.asarray(draws, float)
    error = np.hypot(diagnose(arviz.mcse, draws), expected_error)
    assert (abs(draws.mean(axis=(0, 1)) - expected) < 5 * error).all()


def assert_efficient(z, share=0.1):
    """Draws of N(0, I) with an ESS of ``share`` a draw, over the size. The best walk has 0.3."""
    z = np.asarray(z, float)
    assert_means(np.dstack([z, z * z - 1]), 0)
    assert diagnose(arviz.ess, z).min() > share * z[..., 0].size / z.shape[-1]


@pytest.mark.parametrize("name", posteriors.MODELS)
@pytest.mark.optimized
@pytest.mark.slow
def test_reference_posteriors(key, name):
    model, reference = posteriors.load(name)
    kernel = js.mcmc.random_walk(model.target, support=model.support)
    result = js.mcmc.run(key, kernel, model.init, 20_000, chains=4, warmup=5_000)
    draws = jax.jit(jax.vmap(jax.vmap(model.reported)))(result.samples)
    assert draws.dtype == np.float32
    assert_means(draws, reference["mean"], reference["mcse_mean"])
    assert diagnose(arviz.rhat, draws).max() < 1.01


@pytest.mark.slow
@pytest.mark.parametrize("name", posteriors.MODELS)
@pytest.mark.optimized
def test_reference_posteriors_by_nuts(key, name):
    model, reference = posteriors.load(name)
    result = js.mcmc.run(key, js.mcmc.nuts(model.target, support=model.support), model.init, 2000)
    draws = jax.jit(jax.vmap(jax.vmap(model.reported)))(result.samples)
    assert_means(draws, reference["mean"], reference["mcse_mean"])
    assert diagnose(arviz.rhat, draws).max() < 1.01 and diagnose(arviz.ess, draws).min() > 2000


def whitener(size, correlation=0.999, distance=300):
    """x -> N(0, I), for scales that differ by 1e4 and a mean many of them from the origin."""
    scales = np.geomspace(0.01, 100, size)
    inverse = np.linalg.inv(np.linalg.cholesky((1 - correlation) * np.eye(size) + correlation))
    return lambda x: (x / scales - distance * (-1.0) ** np.arange(size)) @ inverse.T


def normal_under(whiten):
    return lambda x: -0.5 * jnp.sum(whiten(x) ** 2)


@pytest.mark.slow
def test_a_far_start_unequal_scales_and_strong_correlation(key, dtype):
    whiten = whitener(10)
    result = js.mcmc.run(key, js.mcmc.random_walk(normal_under(whiten)), np.zeros(10), 10_000)
    assert result.samples.dtype == dtype
    assert_efficient(whiten(np.asarray(result.samples)))


@pytest.mark.slow
def test_mala_learns_the_same_shape(key):
    whiten = whitener(10)
    result = js.mcmc.run(key, js.mcmc.mala(normal_under(whiten)), np.zeros(10), 2_000)
    assert_efficient(whiten(np.asarray(result.samples)), share=1)
    assert abs(result.acceptance_rate - 0.574) < 0.1


@pytest.mark.medium
def test_a_target_that_jax_cannot_differentiate(key):
    whiten = whitener(4)

    def target(x):
        def body(carry):
            return carry[0] + 1, normal_under(whiten)(x)

        return jax.lax.while_loop(lambda carry: carry[0] < 1, body, (0, 0.0))[1]

    result = js.mcmc.run(key, js.mcmc.random_walk(target), np.zeros(4), 5_000)
    assert_efficient(whiten(np.asarray(result.samples)))


@pytest.mark.medium
def test_a_thin_slab_whose_gradient_is_zero(key):
    to_cube = np.array([[1, 0, 0], [50, -50, 0], [0, 0, 1e-4]])

    def target(x):
        return jnp.where((abs(to_cube @ x) < 1).all(), 0.0, -jnp.inf)

    result = js.mcmc.run(key, js.mcmc.random_walk(target), np.zeros(3), 5_000, warmup=3_000)
    u = np.asarray(result.samples) @ to_cube.T
    assert_means(np.dstack([u, u * u - 1 / 3]), 0)
    assert diagnose(arviz.ess, u).min() > 500


@pytest.mark.slow
def test_only_scales_are_learnt_in_high_dimension(key):
    scales = np.geomspace(0.01, 100, 120)
    kernel = js.mcmc.random_walk(normal_under(lambda x: x / scales - 100))
    result = js.mcmc.run(key, kernel, np.zeros(120), 500, warmup=3_000, thin=50)
    assert_efficient(np.asarray(result.samples)[..., ::17] / scales[::17] - 100, share=0.3)


@pytest.mark.slow
def test_dispersed_chains_stay_in_their_modes_and_are_reported(key):
    def target(x):
        return jnp.logaddexp(-0.5 * jnp.sum((x - 20) ** 2), -0.5 * jnp.sum((x + 20) ** 2) - 3)

    starts = np.array([[30.0, 50.0], [5.0, 1.0], [-30.0, -10.0], [-2.0, -60.0]])
    with pytest.warns(js.SamplingWarning, match="not mixed"):
        result = js.mcmc.run(key, js.mcmc.random_walk(target), starts, 5_000, per_chain=True)
    # The gap between the modes has not spoiled the proposal within them.
    assert_efficient(result.samples - 20 * np.sign(starts)[:, None])


@pytest.mark.slow
def test_chains_are_not_drawn_down_a_funnel(key):
    def target(p):  # Neal's funnel
        return -(p["v"] ** 2) / 18 - 0.5 * jnp.sum(p["x"] ** 2) * jnp.exp(-p["v"]) - 4.5 * p["v"]

    init = {"v": 0.0, "x": np.zeros(9)}
    v = js.mcmc.run(key, js.mcmc.random_walk(target), init, 1, chains=64).samples["v"]
    assert v.min() > -15 and abs(np.median(v)) < 3  # v is N(0, 3); the mode has v = -40.5


@pytest.mark.slow
def test_an_integer_walk_adapts(key):
    kernel = js.mcmc.random_walk(lambda k: -0.5 * ((k - 5_000) / 70) ** 2, integer=True)
    samples = js.mcmc.run(key, kernel, 0, 5_000).samples
    assert samples.dtype == np.int32
    assert_efficient((samples[..., None] - 5_000) / 70)


@pytest.mark.slow
def test_a_density_in_place_of_its_log_is_an_error(key):
    with pytest.raises(js.SamplingError, match="log of the density"):
        js.mcmc.run(key, js.mcmc.random_walk(lambda x: jnp.exp(-x * x)), 0.0, 100)


@pytest.mark.slow
@pytest.mark.lenient
def test_a_distant_bound_does_no_harm(key):
    dist = js.Normal(jnp.array([0.3, 10]), jnp.array([0.02, 1]))
    support = (np.array([-1e6, -5e6]), np.array([1e6, np.inf]))
    chains = js.mcmc.run(key, js.mcmc.random_walk(dist, support=support), dist.mean, 10_000)
    moments = chains.expectation(lambda x: ((x - dist.loc) / dist.scale) ** jnp.array([[1], [2]]))
    assert (abs(moments.value - np.array([[0], [1]])) < 5 * moments.std_error).all()


@pytest.mark.slow
def test_mala_reaches_a_tail_that_the_log_makes_steep(key):
    kernel = js.mcmc.mala(js.HalfNormal(), support=(0, np.inf))
    tail = js.mcmc.run(key, kernel, 1.0, 5000, chains=64).expectation(lambda x: x > 2.5)
    assert abs(tail.value - stats.halfnorm.sf(2.5)) < 5 * tail.std_error < 0.003


@pytest.mark.medium
def test_an_improper_target_behind_a_bound_is_reported(key):
    with pytest.raises(js.SamplingError, match="no finite integral"):
        js.mcmc.run(key, js.mcmc.random_walk(lambda x: jnp.exp(-x), support=(0, np.inf)), 1.0, 100)


def test_an_integer_walk_needs_an_integer_start(key):
    with pytest.raises(TypeError, match="integer start"):
        js.mcmc.run(key, js.mcmc.random_walk(lambda k: -(k**2), integer=True), 1.0, 100)
