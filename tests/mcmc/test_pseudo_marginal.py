"""Chains on targets that can only be estimated, against exact posteriors."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_law, assert_lowers_for_accelerators, assert_near

CHAINS = 2000


def log_normal(key, sd):
    """The log of a factor whose mean is 1."""
    return sd * jax.random.normal(key) - sd**2 / 2


def noisy_normal(sd):
    return js.mcmc.pseudo_marginal(lambda key, x: log_normal(key, sd) - x**2 / 2)


def uneven(key, x):
    """Gamma(3), with more noise on the right. A chain that renewed its estimate would shun that."""
    return 2 * jnp.log(x) - x + log_normal(key, 1.5 * jax.nn.sigmoid(2 * (x - 3)))


UNEVEN = js.mcmc.pseudo_marginal(uneven, (0, jnp.inf), scale=1.0)


@pytest.mark.medium
def test_the_estimate_is_kept_across_many_short_runs(key):
    def segments(restart):
        chains = js.mcmc.run(key, UNEVEN, 1.0, 1, chains=CHAINS, warmup=200)
        for key_of_run in jax.random.split(key, 25):
            init = restart(chains.state)
            chains = js.mcmc.run(
                key_of_run, UNEVEN, init, 1, chains=CHAINS, warmup=1, per_chain=True
            )
        return chains.samples

    assert_law(segments(lambda state: state), stats.gamma(3))
    with pytest.raises(AssertionError):
        assert_law(segments(lambda state: state.position), stats.gamma(3))


@pytest.mark.medium
def test_a_run_in_two_parts_and_a_loop_of_ones_own(key):
    kernel = js.mcmc.pseudo_marginal(uneven, (0, jnp.inf))
    start = js.mcmc.run(key, kernel, 1.0, 40)
    first, whole = (js.mcmc.run(key, kernel, start.state, 40, warmup=n) for n in (0, 40))
    second = js.mcmc.run(key, kernel, pickle.loads(pickle.dumps(first)).state, 40, warmup=0)
    np.testing.assert_allclose(second.samples, whole.samples, rtol=1e-4)
    tuned = start.tuned(kernel)

    def chain(key):
        steps = jax.random.split(key, 300)
        return jax.lax.scan(lambda x, key: tuned.step(key, x), tuned.init(1.0), steps)[0].position

    assert_law(jax.vmap(chain)(jax.random.split(key, CHAINS)), stats.gamma(3))


@pytest.mark.medium
def test_burn_in_drops_the_value_of_another_estimate(key):
    def kernel(offset):
        return js.mcmc.pseudo_marginal(lambda _, x: offset - x**2 / 2, scale=2.0)

    state = js.mcmc.run(key, kernel(100.0), 0.0, 50).state
    assert js.mcmc.run(key, kernel(0.0), state, 50, warmup=1).acceptance_rate > 0.2


@pytest.mark.slow
def test_particle_mcmc_against_the_kalman_filter(key):
    generator, states = np.random.default_rng(0), [0.0]
    for _ in range(15):
        states.append(generator.normal(0.7 * states[-1], 1))
    data = np.float32(generator.normal(states[1:], 1))

    # Uniform priors for the slope on (-1, 1) and for the deviation on (0, 3).
    a, s = np.meshgrid(*((np.arange(400) + 0.5) / 400 * w + low for low, w in ((-1, 2), (0, 3))))
    mean, variance, log_likelihood = 0, 1, 0
    for y in data:
        log_likelihood += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
        gain = variance / (variance + 1)
        mean, variance = a * (mean + gain * (y - mean)), a**2 * gain + s**2
    weights = np.exp(log_likelihood - log_likelihood.max())

    def estimate(key, p):
        transition = lambda x: js.Normal(p["a"] * x, p["s"])  # noqa: E731
        model = js.Normal(), transition, js.Normal
        return js.particle_filter(key, *model, data, 40, check=False).log_likelihood

    def moments(p):
        return [p["a"], p["s"], p["a"] ** 2, p["s"] ** 2, p["a"] * p["s"]]

    kernel = js.mcmc.pseudo_marginal(estimate, {"a": (-1, 1), "s": (0, 3)})
    chains = js.mcmc.run(key, kernel, {"a": -0.9, "s": 0.05}, 4000, warmup=500)
    exact = [np.average(x, weights=weights) for x in moments({"a": a, "s": s})]
    assert_near(chains.expectation(lambda p: jnp.stack(moments(p))), exact)


def simulator(repeats):
    """Seven successes in twenty trials, and a flat prior: the posterior is Beta(8, 14)."""

    def estimate(key, p):
        successes = (jax.random.uniform(key, (repeats, 20)) < p).sum(axis=1)
        return jnp.log(jnp.mean(successes == 7, dtype=p.dtype))

    return js.mcmc.pseudo_marginal(estimate, (0, 1))


@pytest.mark.medium
def test_a_simulator_from_a_start_where_it_seldom_hits(key):
    chains = js.mcmc.run(key, simulator(5), 0.6, 10_000)
    assert_near(chains.expectation(lambda p: jnp.stack([p, p**2])), [8 / 22, 8 * 9 / (22 * 23)])
    with pytest.raises(ValueError, match="in every one of many tries"):
        js.mcmc.run(key, simulator(5), 0.999, 10_000)


@pytest.mark.slow
def test_warm_up_finds_scales_and_correlations_from_a_noisy_start(key):
    scales = np.geomspace(0.01, 100, 5)
    inverse = np.linalg.inv(np.linalg.cholesky(0.01 * np.eye(5) + 0.99))

    def whiten(x):
        return (x / np.float32(scales) - 30 * np.float32([1, -1, 1, -1, 1])) @ np.float32(inverse.T)

    # The best walk has an ESS of 0.3 / d a draw, and a noise of 1 about halves that.
    for noise, share in ((0.0, 0.2), (1.0, 0.08)):

        def estimate(key, x, noise=noise):
            squares = jnp.sum(whiten(x) ** 2)
            return log_normal(key, noise * jnp.sqrt(0.95 + squares / 100)) - squares / 2

        chains = js.mcmc.run(key, js.mcmc.pseudo_marginal(estimate), np.zeros(5), 20_000)
        assert_near(chains.expectation(lambda x: jnp.stack([whiten(x), whiten(x) ** 2 - 1])), 0)
        z = jax.vmap(jax.vmap(whiten))(chains.samples)
        assert js.diagnostics.ess(z).min() > share / 5 * 80_000


def told(call):
    with pytest.warns(js.SamplingWarning) as record:
        call()
    return " ".join(str(x.message) for x in record)


def figure(pattern, text):
    return float(re.search(pattern.replace("#", r"([\d.]+)"), text)[1])


@pytest.mark.medium
def test_much_noise_is_measured_and_told_after_jit(key):
    @jax.jit
    def run(key, left, right):
        def estimate(key, x):
            return log_normal(key, jnp.where(x < 1, left, right)) - x**2 / 2

        return js.mcmc.run(key, js.mcmc.pseudo_marginal(estimate), 0.0, 4000, chains=16)

    assert "standard deviation of" in told(run(key, 0.5, 4.0).check)
    text = told(run(key, 4.0, 4.0).check)
    assert abs(figure("deviation of #,", text) - 4) < 5 * 4 / np.sqrt(600)
    assert 8 < figure("least # times", text) < 24
    for own in jax.random.split(key, 20):
        run(own, 1.2, 1.2).check()


@pytest.mark.medium
def test_frequent_zeros_and_nans_are_told(key):
    def estimate(key, x):
        return jnp.where(jax.random.uniform(key) < 0.05, -(x**2) / 2, jnp.nan)

    text = told(lambda: js.mcmc.run(key, js.mcmc.pseudo_marginal(estimate, scale=2.0), 0.0, 2000))
    assert abs(figure("in #% of tries", text) - 95) < 5 * 100 * np.sqrt(0.05 * 0.95 / 400)
    assert "taken for zero" in text and "all_weights_zero" in text


@pytest.mark.slow
def test_an_estimate_as_the_result_under_vmap_and_on_accelerators(key):
    def mean(key, centre):
        def estimate(key, x):  # x ~ Normal(z, 1) and z ~ Normal(centre, 1)
            joint = lambda z: -((x - z) ** 2 + (z - centre) ** 2) / 2  # noqa: E731
            return js.importance(key, joint, js.Normal((x + centre) / 2, 2.0), 8).log_normalizer

        kernel = js.mcmc.pseudo_marginal(estimate, scale=3.0)
        return js.mcmc.run(key, kernel, 0.0, 2000).expectation()

    centres = jnp.array([-2.0, 3.0])
    assert_near(jax.jit(jax.vmap(mean))(jax.random.split(key), centres), np.array(centres))
    assert_lowers_for_accelerators(lambda key: js.mcmc.run(key, noisy_normal(1.0), 0.0, 100), key)


def test_what_would_lose_the_estimate_is_refused(key):
    with pytest.raises(TypeError, match="cannot be a block of gibbs"):
        js.mcmc.run(key, js.mcmc.gibbs([noisy_normal(1.0)]), [0.0], 10)
    with pytest.raises(TypeError, match="or the kernel of a particle method"):
        js.smc(key, js.Normal(), jnp.sin, 1000, kernel=lambda _: noisy_normal(1.0))
    with pytest.raises(TypeError, match="with its estimate"):
        UNEVEN.step(key, js.mcmc.random_walk(js.Normal()).init(1.0))


def test_a_gradient_is_refused(key):
    def mean(sd, start):
        return js.mcmc.run(key, noisy_normal(sd), start, 10).expectation().value

    for argument in (0, 1):
        with pytest.raises(TypeError, match="pseudo_marginal cannot be differentiated"):
            jax.grad(mean, argument)(1.0, 0.0)


@pytest.mark.parametrize(
    ("estimate", "error", "words"),
    [
        (lambda x: -(x**2), TypeError, r"function of \(key, position\)"),
        (js.Normal(), TypeError, r"function of \(key, position\)"),
        (lambda key, x: jax.random.normal(key, (3,)), ValueError, r"estimate must return one"),
        (lambda key, x: jax.random.normal(key) < x, TypeError, "estimate returned a boolean"),
    ],
)
def test_bad_estimates(key, estimate, error, words):
    with pytest.raises(error, match=words):
        js.mcmc.run(key, js.mcmc.pseudo_marginal(estimate), 0.0, 10)
