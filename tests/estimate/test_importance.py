"""Importance weights, their diagnostics, and resampling from them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxsim as js
from tests import checks

N = 20_000
COUNTS = np.array([8, 3, 4, 3, 1, 7, 2, 6, 2, 7])


def count_model():
    prior = js.LogNormal(np.log(4), 0.5)
    return js.posterior(prior, lambda rate: js.Poisson(rate).log_prob(COUNTS)), prior


def count_model_moment(g):
    def integrand(rate):
        return (
            g(rate) * stats.lognorm(0.5, scale=4).pdf(rate) * stats.poisson(rate).pmf(COUNTS).prod()
        )

    return integrate.quad(integrand, 0.5, 15, epsabs=0)[0]


def assert_near(estimate, truth, rounding=0.0):
    assert abs(float(estimate.value) - truth) <= 5 * float(estimate.std_error) + rounding


@pytest.mark.medium
def test_count_model(key, dtype):
    weighted = js.importance(key, *count_model(), N)
    evidence = count_model_moment(lambda rate: 1)
    assert_near(weighted.log_normalizer, np.log(evidence))
    assert_near(weighted.expectation(lambda rate: rate), count_model_moment(lambda x: x) / evidence)
    weights = special.softmax(np.float64(weighted.log_weights))
    np.testing.assert_allclose(weighted.ess, 1 / np.square(weights).sum(), rtol=1e-5)
    assert weighted.log_weights.dtype == weighted.log_normalizer.value.dtype == dtype
    assert repr(pickle.loads(pickle.dumps(weighted))) == repr(weighted)


@pytest.mark.slow
def test_sir_on_the_count_model_gives_draws_in_random_order(key):
    result = js.sir(key, *count_model(), N // 10)
    assert result.pool.samples.shape == (N,)
    checks.assert_mean(result.samples, 4.27746)
    checks.assert_mean((result.samples - 4.27746) ** 2, 0.62546**2)
    ordered = js.WeightedSamples(jnp.arange(N), jnp.zeros(N)).resample(key, N)
    assert (np.sort(ordered) == np.arange(N)).all()
    checks.assert_independent(ordered, np.arange(N))


@pytest.mark.slow
def test_conjugate_models(key):
    data, prior = np.array([0.5, 1.5, 2.0]), js.Normal(0, 2)
    target = js.posterior(prior, lambda mean: js.Normal(mean, 1).log_prob(data))
    weighted = js.importance(key, target, prior, N)
    marginal = stats.multivariate_normal(np.zeros(3), np.eye(3) + 4)
    assert_near(weighted.log_normalizer, marginal.logpdf(data))
    assert_near(weighted.expectation(lambda mean: mean), data.sum() / 3.25)

    # The likelihood is NaN where this proposal leaves the prior's support.
    target = js.posterior(js.Beta(2, 3), lambda p: js.Binomial(10, p).log_prob(7))
    weighted = js.importance(key, target, js.Normal(0.5, 0.5), N)
    assert_near(weighted.log_normalizer, stats.betabinom(10, 2, 3).logpmf(7))
    assert_near(weighted.expectation(jnp.log), special.digamma(9) - special.digamma(15))


@pytest.mark.medium
def test_log_weights_near_minus_1e5(key):
    weighted = js.importance(key, lambda x: -x * x / 2 - 1e5, js.Laplace(), N)
    assert_near(weighted.log_normalizer, np.log(2 * np.pi) / 2 - 1e5, rounding=2**-8)
    assert_near(weighted.expectation(jnp.square), 1)
    with pytest.raises(js.SamplingError, match="needs a normalised target"):
        weighted.expectation(jnp.square, self_normalized=False)


def test_probability_of_1e_minus_30_with_its_error(key):
    edge = stats.norm.isf(1e-30)
    with pytest.warns(js.SamplingWarning, match="rare event"):
        weighted = js.importance(key, js.Normal(), js.Normal(edge), N)
    estimate = weighted.expectation(lambda x: x > edge, self_normalized=False)
    assert_near(estimate, 1e-30)
    relative_variance = np.exp(edge**2 + stats.norm.logsf(2 * edge)) / 1e-60 - 1
    np.testing.assert_allclose(estimate.std_error, 1e-30 * (relative_variance / N) ** 0.5, rtol=0.1)


def test_millions_of_weights_lose_no_digits():
    rng = np.random.default_rng(0)
    x, log_weights = 1000 + rng.random(2**21, np.float32), rng.random(2**21, np.float32)
    weighted, weights = js.WeightedSamples(x, log_weights), np.exp(np.float64(log_weights))
    assert abs(weighted.expectation(lambda x: x).value - np.average(x, weights=weights)) < 1e-4
    assert abs(weighted.log_normalizer.value - np.log(weights.mean())) < 1e-6


@pytest.mark.medium
def test_pareto_k_and_smoothing_agree_with_arviz(dtype):
    """At 3,600 weights, the versions of ArviZ agree with each other on the length of the tail."""
    arviz = pytest.importorskip("arviz")
    rng = np.random.default_rng(0)
    cases = [k * rng.exponential(size=3600) for k in (0.2, 0.6, 1.0, 3.0)]
    cases += [-rng.exponential(size=3600), rng.normal(size=3600) - 300]
    log_weights = np.array(cases, dtype)
    if hasattr(arviz, "psislw"):
        expected, k = arviz.psislw(np.float64(log_weights))
    else:
        from arviz_stats.base import array_stats

        expected, k = array_stats.psislw(-np.float64(log_weights))

    smoothed = jax.jit(jax.vmap(lambda x: js.WeightedSamples(x, x).smoothed()))(log_weights)
    tolerance = 2e-3 if dtype == np.float32 else 1e-8
    np.testing.assert_allclose(smoothed.pareto_k, k, atol=tolerance)
    found = special.log_softmax(np.float64(smoothed.log_weights), axis=1)
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=5 * tolerance)


@pytest.mark.slow
def test_unreliable_weights_warn(key):
    with pytest.warns(js.SamplingWarning, match="heavier tails"):
        js.importance(key, js.Normal(), js.Normal(0, 0.4), N)
    with pytest.warns(js.SamplingWarning, match="a few weights dominate"):
        js.WeightedSamples(np.arange(N), np.where(np.arange(N) == 7, 20.0, 0.0))
    with pytest.warns(js.SamplingWarning, match="heavier tails"):
        js.sir(key, js.Normal(), js.Normal(0, 0.4), 2000)
    with pytest.warns(js.SamplingWarning, match="too skewed"):
        js.sir(key, js.Normal(), js.Normal(0, 50.0), 2000)


def test_flat_tied_and_rounded_weights_do_not_warn():
    rng = np.random.default_rng(0)
    for log_weights in (
        np.zeros(N),
        np.where(rng.random(N) < 0.1, 0, -np.inf),
        np.log(rng.choice([1.0, 2.0, 3.0], N, p=[0.9, 0.0999, 0.0001])),
        1e-6 * rng.standard_cauchy(N),
    ):
        assert 1 <= js.WeightedSamples(np.arange(N), log_weights).ess <= N


@pytest.mark.medium
def test_weighted_quantiles_match_numpy(key):
    rng = np.random.default_rng(0)
    samples = {"a": rng.standard_normal((200, 2), np.float32), "b": rng.integers(0, 9, 200)}
    weights = rng.random(200) * (abs(samples["a"][:, 0]) < 1)
    with np.errstate(divide="ignore"):
        weighted = js.WeightedSamples(samples, np.log(weights))
    u = np.array([0, 0.05, 0.5, 0.95, 1])
    for name, found in weighted.quantile(u).items():
        x, w = samples[name][weights > 0], weights[weights > 0]
        expected = np.quantile(x, u, axis=0, weights=w, method="inverted_cdf")
        assert (found == expected).all()
        assert all(
            (end[name] == expected[i]).all()
            for end, i in zip(weighted.interval(0.9), (1, 3), strict=True)
        )


@pytest.mark.parametrize(
    ("log_density", "message"),
    [(-np.inf, "every log weight is -inf"), (np.nan, "target is NaN"), (np.inf, r"is \+inf")],
)
def test_no_usable_weight_says_which(key, log_density, message):
    def target(x):
        return jnp.where(x > 2, log_density, -jnp.inf)

    with pytest.raises(js.SamplingError, match=message):
        js.importance(key, target, js.Normal(), N)


@pytest.mark.medium
def test_eager_jit_and_vmap_agree_and_one_bad_element_fails_alone(key):
    def run(scale):
        return js.sir(key, js.Normal(), js.Normal(0.0, scale), 2000)

    eager, batch = run(2.0), jax.jit(jax.vmap(run))(jnp.array([2.0, -1.0]))
    np.testing.assert_allclose(batch.samples[0], eager.samples, rtol=1e-5)
    assert jnp.isnan(batch.samples[1]).all() and jnp.isnan(batch.pool.log_normalizer.value[1])
    assert batch.status.name == ["ok", "invalid_proposal"]
    with pytest.raises(ValueError, match="came out of"):
        batch.pool.expectation(jnp.square)
    with checks.assert_no_compilation():
        run(3.0)
    checks.assert_lowers_for_accelerators(run, 2.0)


def test_mistakes_are_named(key):
    with pytest.raises(TypeError, match="order of the arguments"):
        js.importance(key, js.Normal(), lambda x: -x * x, 10)
    with pytest.raises(TypeError, match="order of the arguments"):
        js.posterior(lambda x: -x * x, js.Normal())
    with pytest.raises(ValueError, match="a row for each"):
        js.WeightedSamples(np.zeros(3), np.zeros(4))
    with pytest.raises(ValueError, match=r"log_weights\[1\] is NaN"):
        js.WeightedSamples([1, 2, 3], [0, np.nan, 0])
    with pytest.raises(js.SamplingError, match="f is NaN"):
        js.WeightedSamples([-1.0, 2.0, 3.0], [0.0, 0, 0]).expectation(jnp.log)
