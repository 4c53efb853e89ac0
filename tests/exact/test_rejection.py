import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import integrate, stats

import jaxsim as js
from tests.checks import (
    assert_count,
    assert_frequencies,
    assert_independent,
    assert_law,
    assert_lowers_for_accelerators,
    assert_mean,
    assert_no_compilation,
)

N = 200_000


def parabola(x):
    """The log density of Beta(2, 2)."""
    return jnp.where((x > 0) & (x < 1), jnp.log(6 * x * (1 - x)), -jnp.inf)


def bell(x):
    return -(x**2) / 2


def assert_rate(result, rate):
    assert_count(N, int(result.n_proposals), rate)
    np.testing.assert_allclose(result.acceptance_rate, N / int(result.n_proposals), rtol=1e-6)


def assert_estimates(estimate, exact):
    assert abs(estimate.value - exact) < 5 * estimate.std_error


@pytest.mark.medium
def test_uniform_points_under_the_curve(key, dtype):
    result = js.rejection(key, parabola, js.Uniform(), N, log_bound=np.log(1.5))
    assert result.samples.shape == (N,)
    assert result.samples.dtype == dtype
    assert_law(result.samples, stats.beta(2, 2))
    assert_independent(result.samples[1:], result.samples[:-1])
    assert_rate(result, 2 / 3)
    assert_estimates(result.log_normalizer, 0)


def test_a_fixed_number_of_proposals(key):
    trials = js.rejection_trials(key, parabola, js.Uniform(), N, log_bound=np.log(1.5))
    points, heights, accepted = map(np.asarray, (trials.points, trials.heights, trials.accepted))
    assert_law(points[accepted], stats.beta(2, 2))
    assert_law(heights, stats.uniform(0, 1.5))
    assert_count(accepted.sum(), N, 2 / 3)
    assert np.all(np.where(accepted, 1, -1) * (6 * points * (1 - points) - heights) > -1e-5)


@pytest.mark.parametrize("sampler", [js.rejection, js.rejection_trials])
@pytest.mark.slow
def test_a_violated_bound_is_reported(key, sampler):
    def run(scale):
        return sampler(key, parabola, js.Normal(0.5, scale), 2000, log_bound=np.log(1.3))

    results = jax.vmap(run)(jnp.array([0.25, 0.5, -1]))
    assert results.status.name == ["ok", "bound_violated", "invalid_parameters"]
    draws = results.samples if sampler is js.rejection else results.points
    assert np.isfinite(draws[0]).all()
    assert np.isnan(draws[1:]).all()
    with pytest.raises(js.SamplingError, match="bound is violated"):
        results.check()


@pytest.mark.lenient
@pytest.mark.slow
def test_the_count_model_from_its_prior(key):
    counts, prior = np.array([8, 3, 4, 3, 1, 7, 2, 6, 2, 7]), js.LogNormal(np.log(4), 0.5)

    def target(rate):
        return prior.log_prob(rate) + jax.scipy.stats.poisson.logpmf(counts, rate).sum()

    def joint(rate):
        return stats.lognorm.pdf(rate, 0.5, 0, 4) * stats.poisson.pmf(counts, rate).prod()

    evidence = integrate.quad(joint, 0, 20, epsabs=0)[0]
    mean = integrate.quad(lambda rate: rate * joint(rate), 0, 20, epsabs=0)[0] / evidence
    peak = stats.poisson.logpmf(counts, 4.3).sum()
    for log_bound in (None, peak):
        result = js.rejection(key, target, prior, N, log_bound=log_bound)
        assert_rate(result, evidence / np.exp(peak))
        assert_mean(result.samples, mean)
        assert_estimates(result.log_normalizer, np.log(evidence))


@pytest.mark.slow
def test_half_normal_from_an_exponential_then_a_sign(key):
    result = js.rejection(key, js.HalfNormal(), js.Exponential(), N)
    assert_rate(result, np.sqrt(np.pi / 2 / np.e))
    signs = np.random.default_rng(0).choice(np.float32([-1, 1]), N)
    assert_law(signs * result.samples, stats.norm())


@pytest.mark.medium
def test_truncation_accepts_the_mass_kept_at_any_offset(key):
    for offset in (0.0, -10_000.0):

        def target(x, offset=offset):
            return jnp.where(x > 1, js.Normal().log_prob(x), -jnp.inf) + offset

        result = js.rejection(key, target, js.Normal(), N, log_bound=offset)
        assert_rate(result, stats.norm.sf(1))
        assert_law(result.samples, stats.truncnorm(1, np.inf))


@pytest.mark.slow
def test_unnormalised_counts(key):
    counts = np.array([530, 403, 304])
    result = js.rejection(key, lambda k: jnp.log(counts)[k], js.Categorical([1, 1, 1]), N)
    assert_frequencies(np.bincount(result.samples), counts)
    assert_estimates(result.log_normalizer, np.log(counts.sum()))


@pytest.mark.slow
def test_acceptance_falls_geometrically_with_dimension(key):
    for d in (2, 5):
        proposal, log_bound = js.Normal(jnp.zeros(d), 1.3), d * np.log(1.3 * np.sqrt(2 * np.pi))
        result = js.rejection(key, lambda x: -(x @ x) / 2, proposal, N, log_bound=log_bound)
        assert_rate(result, 1.3**-d)
        assert_law((result.samples**2).sum(axis=1), stats.chi2(d))


@pytest.mark.slow
@pytest.mark.lenient
def test_pytree_points(key):
    proposal = js.Joint(k=js.Bernoulli(0.5), x=lambda k: js.Normal(k, 2))
    result = js.rejection(key, lambda p: p["k"] + bell(p["x"] - p["k"]), proposal, N)
    assert_count(int(result.samples["k"].sum()), N, np.e / (1 + np.e))
    assert_law(result.samples["x"] - result.samples["k"], stats.norm())


@pytest.mark.medium
def test_a_numpyro_proposal(key):
    result = js.rejection(key, bell, numpyro.Laplace(), N, log_bound=0.5 + np.log(2))
    assert_law(result.samples, stats.norm())


@pytest.mark.slow
@pytest.mark.lenient
def test_a_squeeze_saves_evaluations(key):
    seen = []

    def counted(x):
        def evaluate(x):
            seen.append(x.size)
            return bell(x)

        return jax.pure_callback(evaluate, x, x, vmap_method="expand_dims")

    def squeeze(x):
        return jnp.log(jnp.maximum(1 - x**2 / 2, 0))

    result = js.rejection(
        key, counted, js.Laplace(), N, log_bound=0.5 + np.log(2), log_squeeze=squeeze
    )
    assert_law(result.samples, stats.norm())
    # One more evaluation serves the error message.
    assert sum(seen) == result.n_evaluations + 1
    squeezed = 4 * np.sqrt(2) / 3 / (2 * np.exp(0.5))
    assert result.n_evaluations < 1.4 * (1 - squeezed) * result.n_proposals


@pytest.mark.slow
@pytest.mark.lenient
def test_a_wrong_squeeze_is_reported(key):
    squeezes = [
        bell,
        lambda x: bell(x) + 0.01 * (x > 1.5),
        lambda x: 0.5 - abs(x),  # the envelope itself, which accepts everything
        jnp.log,
    ]

    def run(i):
        def squeeze(x):
            return jax.lax.switch(i, squeezes, x)

        return js.rejection(
            key, bell, js.Laplace(), 2000, log_bound=0.5 + np.log(2), log_squeeze=squeeze
        )

    assert jax.vmap(run)(jnp.arange(4)).status.name == ["ok"] + ["squeeze_violated"] * 3


@pytest.mark.slow
def test_the_cap(key):
    def run(width, **options):
        def target(x):
            return jnp.where(x < width, 0.0, -jnp.inf)

        return js.rejection(key, target, js.Uniform(), 2000, log_bound=0.0, **options)

    assert_law(run(1e-4).samples, stats.uniform(0, 1e-4))
    with pytest.raises(js.SamplingError, match=r"of 2000 draws .* acceptance rate of 0;"):
        run(1e-12)
    needed = int(run(0.5).n_proposals)
    assert run(0.5, max_proposals=needed).ok
    with pytest.raises(js.SamplingError, match="max_proposals"):
        run(0.5, max_proposals=needed - 1)


@pytest.mark.medium
def test_nan_is_not_a_rejection(key):
    with pytest.raises(js.SamplingError, match="target is NaN at -"):
        js.rejection(key, lambda x: jnp.log(x) - x**2, js.Laplace(), 10, log_bound=1.0)


@pytest.mark.medium
def test_an_uncovered_target_is_reported_even_with_a_bound(key):
    with pytest.raises(js.SamplingError, match="does not cover"):
        js.rejection(key, js.Normal(), js.Exponential(), 10, log_bound=1.0)


@pytest.mark.slow
def test_gradients_are_refused(key):
    def mean(loc):
        return js.rejection(
            key, lambda x: bell(x - loc), js.Cauchy(), 10, log_bound=3.0
        ).samples.mean()

    with pytest.raises(TypeError, match="from_density"):
        jax.grad(mean)(0.0)
    assert jax.grad(lambda a: a * mean(jax.lax.stop_gradient(a)))(0.5) == pytest.approx(mean(0.5))


@pytest.mark.slow
def test_eager_jit_and_vmap_agree(key):
    def run(key, scale):
        return js.rejection(key, lambda x: bell(x / scale), js.Laplace(), 50, log_bound=3.0)

    keys, scales = jax.random.split(key, 3), [0.1, 1.0, 2.0]
    batch = jax.jit(jax.vmap(run))(keys, jnp.array(scales))
    for i, scale in enumerate(scales):
        np.testing.assert_allclose(batch.samples[i], run(keys[i], scale).samples, rtol=1e-5)
    with assert_no_compilation():
        result = run(key, 0.7)
    assert "acceptance_rate" in repr(pickle.loads(pickle.dumps(result)))
    assert_lowers_for_accelerators(run, key, 1.0)


@pytest.mark.cpu_only
@pytest.mark.medium
def test_memory_is_the_output_plus_a_block(key):
    def run(key):
        return js.rejection(key, bell, js.Cauchy(), 2**24, log_bound=2.0).samples

    memory = jax.jit(run).lower(key).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.output_size_in_bytes / 10


@pytest.mark.medium
def test_no_draws(key):
    assert js.rejection(key, bell, js.Cauchy(), 0, log_bound=2.0).samples.shape == (0,)
    assert js.rejection_trials(key, bell, js.Cauchy(), 0, log_bound=2.0).points.shape == (0,)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"target": js.Cauchy(), "proposal": bell}, TypeError, "order of the arguments"),
        ({"target": lambda x: jnp.stack([x, x])}, ValueError, "sum the terms"),
        ({"target": lambda x: np.exp(x)}, TypeError, "jax.numpy"),
        ({"target": lambda x: x > 0}, TypeError, "boolean"),
        ({"target": js.Normal(jnp.zeros(2))}, ValueError, "shape"),
        ({"n": 2.5}, ValueError, "whole number"),
        ({"n": 2**31}, ValueError, "limit"),
        ({"log_bound": np.inf}, ValueError, "finite"),
        ({"max_proposals": 0}, ValueError, "positive"),
    ],
)
def test_mistakes(key, arguments, error, message):
    with pytest.raises(error, match=message):
        js.rejection(**{"key": key, "target": bell, "proposal": js.Cauchy(), "n": 5, **arguments})


@pytest.mark.slow
def test_a_bound_that_fails_only_where_no_proposal_lands(key):
    def target(x):
        return jnp.logaddexp(-(x**2) / 2, -((x - 30) ** 2) / 2)

    with pytest.raises(js.SamplingError, match="bound is violated"):
        js.rejection(key, target, js.Normal(0, 2), 10_000, log_bound=np.log(2 * np.sqrt(2 * np.pi)))
