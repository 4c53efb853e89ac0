"""Priors with much of their mass beyond the last float."""

import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js

DATA = np.random.default_rng(0).normal(0, 2, 30).astype(np.float32)
A = 0.001


def log_evidence(a):
    rate = a + np.square(DATA, dtype=float).sum() / 2
    gammas = special.gammaln(a + 15) - special.gammaln(a)
    return a * np.log(a / rate) + gammas - 15 * np.log(2 * np.pi * rate)


EVIDENCE = log_evidence(A)


def of_precision(t):
    return js.Normal(0.0, t**-0.5).log_prob(DATA)


CASES = {
    "precision": (js.Gamma(A, A), of_precision, EVIDENCE),
    "variance": (js.InverseGamma(A, A), lambda v: js.Normal(0.0, v**0.5).log_prob(DATA), EVIDENCE),
    "chance": (
        js.Beta(0.02, 0.02),
        lambda p: js.Binomial(20, p).log_prob(7),
        stats.betabinom(20, 0.02, 0.02).logpmf(7),
    ),
}


def assert_holds(estimate, truth):
    assert abs(estimate.value - truth) < 5 * estimate.std_error < 0.4


@pytest.mark.parametrize(
    "name", ["precision", *(pytest.param(x, marks=pytest.mark.slow) for x in list(CASES)[1:])]
)
@pytest.mark.medium
def test_the_evidence(key, name):
    prior, log_likelihood, truth = CASES[name]
    assert_holds(js.smc(key, prior, log_likelihood, 10_000).log_normalizer, truth)


@pytest.mark.slow
@pytest.mark.optimized
def test_with_a_kernel_in_float64(key, x64):
    def log_likelihood(t):
        return js.Normal(0.0, t**-0.5).log_prob(np.float64(DATA))

    def kernel(target):  # deep trees would only make the test slow
        return js.mcmc.nuts(target, max_depth=5)

    result = js.smc(key, js.Gamma(A, A), log_likelihood, 4000, kernel=kernel)
    assert_holds(result.log_normalizer, EVIDENCE)


@pytest.mark.slow
def test_importance_is_right_and_quiet_if_the_data_rule_those_draws_out(key):
    prior = js.Gamma(0.01, 0.01)  # two fifths of its draws underflow
    weighted = js.importance(key, js.posterior(prior, of_precision), prior, 10**6)
    assert_holds(weighted.log_normalizer, log_evidence(0.01))


@pytest.mark.slow
def test_a_posterior_that_stays_there_is_warned_of(key):
    with pytest.warns(js.SamplingWarning, match="last float"):
        js.smc(key, js.Gamma(0.01, 0.01), lambda rate: -5 * rate, 10_000)
