"""The particle filter, against the Kalman filter and the forward algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_frequencies, assert_mean, assert_near

slow = pytest.mark.slow
rng = np.random.default_rng(0)
DATA = np.float32(np.sin(np.arange(30)) + rng.normal(size=30))
DATA[[0, 7, 8]] = np.nan


def transition(x, t):
    return js.Normal(0.8 * x + jnp.cos(t.astype(x.dtype)), 0.6)


def observation(x):
    return js.Normal(x, 0.7)


def kalman(data):
    mean, variance, total, rows = 1.0, 4.0, 0.0, []
    for t, y in enumerate(np.float64(data)):
        if t:
            mean, variance = 0.8 * mean + np.cos(t), 0.64 * variance + 0.36
        if not np.isnan(y):
            total += stats.norm.logpdf(y, mean, (variance + 0.49) ** 0.5)
            gain = variance / (variance + 0.49)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        rows.append((mean, variance))
    return total, *np.transpose(rows)


def run(key, n, data=DATA, **options):
    return js.particle_filter(key, js.Normal(1.0, 2.0), transition, observation, data, n, **options)


@pytest.mark.medium
def test_moments_and_likelihood_are_the_kalman_filters(key, dtype):
    results = jax.vmap(lambda key: run(key, 20_000))(jax.random.split(key, 40)).check()
    total, means, variances = kalman(DATA)
    assert results.mean.dtype == dtype and (results.ess[:, 0] == 20_000).all()
    assert_mean(np.exp(np.float64(results.log_likelihood) - total), 1)
    assert_mean(results.mean, means)
    assert_mean(results.variance, variances)


@slow
def test_the_likelihood_is_unbiased_with_few_particles(key):
    logs = jax.vmap(lambda key: run(key, 8, DATA[:6], check=False).log_likelihood)(
        jax.random.split(key, 200_000)
    )
    assert logs.std() > 0.5
    assert_mean(np.exp(np.float64(logs) - kalman(DATA[:6])[0]), 1)


@slow
def test_paths_of_a_discrete_state_follow_the_posterior(key):
    matrix, y = np.float32([[0.9, 0.1], [0.3, 0.7]]), np.float32([0.1, 1.9, 0.4])
    model = js.Categorical([0.5, 0.5]), lambda k: js.Categorical(jnp.asarray(matrix)[k])

    def one(key):
        result = js.particle_filter(
            key, *model, lambda k: js.Normal(k.astype(float), 0.4), y, 2000, paths=True, check=False
        )
        return result.paths[0]

    paths = np.asarray(jax.vmap(one)(jax.random.split(key, 4000)))
    states = np.array(list(np.ndindex(2, 2, 2)))
    weights = matrix[states[:, :-1], states[:, 1:]].prod(1) * stats.norm.pdf(y, states, 0.4).prod(1)
    assert_frequencies(np.bincount(paths @ [4, 2, 1], minlength=8), weights)


@slow
def test_a_pytree_state_and_a_reading_that_is_partly_missing(key):
    initial = js.Joint(a=js.Normal(np.full(2, 1e4)), b=js.Normal())
    result = js.particle_filter(
        key,
        initial,
        lambda s: js.Joint(a=js.Normal(s["a"]), b=js.Normal(s["b"])),
        lambda s: js.Normal(s["a"]),
        [[1e4 + 1, np.nan], [np.nan, np.nan]],
        100_000,
    )
    # Five standard errors at an ESS of 70,000.
    np.testing.assert_allclose(result.mean["a"] - 1e4, [[0.5, 0], [0.5, 0]], atol=0.03)
    np.testing.assert_allclose(result.variance["a"], [[0.5, 1], [1.5, 2]], rtol=0.03)


@pytest.mark.medium
def test_named_readings_are_skipped_one_by_one(key):
    def log_likelihood(blur, data):
        def readings(x):
            return js.Joint(a=js.Normal(x, blur), b=js.Normal(x), c=lambda a: js.Normal(a, blur))

        return js.particle_filter(
            key, js.Normal(), js.Normal, readings, data, 50_000
        ).log_normalizer

    def exact(blur):  # of a at time 0, and of b at time 1
        covariance = [[1 + blur**2, 1], [1, 3]]
        return stats.multivariate_normal([0, 0], covariance).logpdf([0.5, 2])

    data = {"a": [0.5, np.nan], "b": [np.nan, 2.0], "c": [np.nan, np.nan]}
    assert_near(log_likelihood(1.0, data), exact(1.0))
    slope = jax.grad(lambda blur: log_likelihood(blur, data).value)(1.0)
    # One path's slope has a standard deviation of about 1, and they are worth over 10,000.
    assert slope == pytest.approx((exact(1.001) - exact(0.999)) / 0.002, abs=0.05)
    with pytest.raises(js.SamplingError, match=r"time index 1.*no other depends on it"):
        log_likelihood(1.0, data | {"c": [np.nan, 1.0]})


@pytest.mark.medium
def test_a_state_that_stays_fixed(key):
    def fit(transition):
        start = js.Normal(np.zeros(1))
        return js.particle_filter(key, start, transition, js.Normal, [[1.0], [2.0]], 10_000)

    with pytest.raises(ValueError, match="MultivariateNormal with a variance of 0"):
        fit(lambda x: js.Normal(x, 0.0))
    result = fit(lambda x: js.MultivariateNormal(x, np.zeros((1, 1))))
    assert_near(result.log_normalizer, stats.multivariate_normal(cov=1 + np.eye(2)).logpdf([1, 2]))


@pytest.mark.parametrize(
    ("transition", "observation", "message"),
    [
        (js.Normal, lambda x: js.Uniform(x - 9, x + 9), "weight zero at time index 2"),
        (js.Normal, lambda x, t: js.Normal(x, 1.0 - t.astype(float)), "NaN.*time index 1"),
        (lambda x, t: js.Normal(x, 2.0 - t.astype(float)), js.Cauchy, "index 2.*stays fixed"),
    ],
)
@pytest.mark.medium
def test_a_failure_names_its_time(key, transition, observation, message):
    with pytest.raises(js.SamplingError, match=message):
        js.particle_filter(key, js.Normal(), transition, observation, [0.0, 1.0, 99.0, 0.0], 100)


@pytest.mark.medium
def test_an_outlier_warns(key):
    with pytest.warns(js.SamplingWarning, match="time index 3"):
        run(key, 100, [0.0, 1.0, 0.0, 50.0])


def test_a_gradient_of_the_means_is_refused(key):
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda y: run(key, 10, y).mean.sum()), jnp.ones(3))


@pytest.mark.parametrize(
    ("observation", "data", "error", "message"),
    [
        (js.Normal(), [1.0], TypeError, "must be a function"),
        (js.Normal, 1.0, ValueError, "axis of time"),
        (lambda x: js.Normal(jnp.stack([x, x])), [1.0, 2.0], ValueError, "shape"),
    ],
)
def test_mistakes(key, observation, data, error, message):
    with pytest.raises(error, match=message):
        js.particle_filter(key, js.Normal(), js.Normal, observation, data, 10)
