"""Densities typed as a textbook prints them, which underflow, overflow or lose their digits."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from jax.scipy.special import factorial
from scipy import integrate, special, stats

import jaxsim as js
from tests.checks import assert_law, assert_mean

DATA = np.random.default_rng(0).normal(size=61)
UNIT, N = (0, 1), 20_000

ON_THE_LINE = {
    "from_density": lambda key, f, ends: js.from_density(f, ends).sample(key, N),
    "ratio_of_uniforms": lambda key, f, ends: js.ratio_of_uniforms(key, f, N, support=ends).samples,
    "adaptive_rejection": lambda key, f, ends: (
        js.adaptive_rejection(key, f, N, support=ends).samples
    ),
    "rejection": lambda key, f, ends: js.rejection(key, f, js.Uniform(*ends), N).samples,
}
BY_DRAWS = {
    "sir": lambda key, f, ends: js.sir(key, f, js.Uniform(*ends), 1000, n_proposals=10**5).samples,
    "importance": lambda key, f, ends: js.importance(key, f, js.Uniform(*ends), 10**5),
    "random_walk": lambda key, f, ends: js.mcmc.run(
        key, js.mcmc.random_walk(f, support=ends), 0.05, N
    ),
    "independent": lambda key, f, ends: js.mcmc.run(
        key, js.mcmc.independent(f, js.Uniform(*ends)), 0.05, N
    ),
}
SAMPLERS = ON_THE_LINE | BY_DRAWS


def product_of(count):
    # Scaled so that, whatever the data, the greatest product is e^-85 for 61 of them.
    y = (DATA[:count] - DATA[:count].mean()) / DATA[:count].std() * 0.974
    return lambda m: jnp.log(jnp.prod(jax_stats.norm.pdf(y, m)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_product_that_underflows_is_told_and_a_shorter_one_is_not(key, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", js.SamplingWarning)
        with pytest.raises((js.SamplingError, js.SamplingWarning), match=r"underflow.*log space"):
            SAMPLERS[name](key, product_of(61), (-2, 2))
        draws = SAMPLERS[name](key, product_of(40), (-2, 2))
    if name in ON_THE_LINE:
        assert_law(draws, stats.norm(0, 40**-0.5))


@pytest.mark.medium
def test_a_power_that_underflows_is_right_or_told_and_the_remedy_works():
    try:  # some versions of XLA take the power out of the log, and then nothing underflows
        law = js.from_density(lambda e: jnp.log(e**-2.7), (1e13, 1e20))
        assert law.mean == pytest.approx(2.4285e13, rel=1e-4)
    except js.SamplingError as error:
        assert "underflows" in str(error) and "log space" in str(error)
    law = js.from_density(lambda e: -2.7 * jnp.log(e), (1e13, 1e20))
    assert law.mean == pytest.approx(2.4285e13, rel=1e-4)


@pytest.mark.parametrize("support", [(0, np.inf), (0, 200)])
@pytest.mark.medium
def test_a_factorial_that_overflows(support, dtype):
    def target(k):
        return k * jnp.log(30) - jnp.log(factorial(k))

    if dtype == np.float32:
        with pytest.raises(js.SamplingError, match=r"overflows at 35.*gammaln"):
            js.from_pmf(target, support)
    else:
        law = js.from_pmf(target, support)
        assert law.mean == pytest.approx(30, abs=1e-10) and law.u_error < 1e-10


def test_the_rounding_of_one_minus_p_is_counted():
    k, n, u = 10, 1e7, np.linspace(0.01, 0.99, 99)
    law = js.from_density(lambda p: k * jnp.log(p) + (n - k) * jnp.log(1 - p), UNIT)
    error = abs(stats.beta.cdf(law.quantile(u), k + 1, n - k + 1) - u).max()
    assert error <= law.u_error < 10 * 3.7e-3


def planck(x):
    return jnp.log(x**2 / (jnp.exp(x) - 1))


@pytest.mark.medium
def test_an_infinity_that_holds_no_mass_is_excused():
    assert js.from_density(planck, (0, np.inf)).mean == pytest.approx(2.70118, abs=1e-5)


@pytest.mark.slow
def test_every_sampler_excuses_it(key):
    for result in (
        js.rejection(key, planck, js.Exponential(0.3), N),
        js.ratio_of_uniforms(key, planck, N, support=(0, np.inf)),
        js.adaptive_rejection(key, planck, N, support=(0, np.inf)),
    ):
        assert_mean(result.samples, 2.70118)


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_THE_LINE)
def test_a_logistic_likelihood_that_is_nan_far_from_its_mass(key, name):
    y = np.float32(np.random.default_rng(1).random(61) < special.expit(DATA))

    def likelihood(xp, b):
        p = 1 / (1 + xp.exp(-b * DATA))
        return (y * xp.log(p) + (1 - y) * xp.log(1 - p)).sum(-1)

    b = np.linspace(-2, 5, 5001)
    mass = np.diff(integrate.cumulative_trapezoid(np.exp(likelihood(np, b[:, None])), b, initial=0))
    ends = (-50, 50) if name == "rejection" else (-np.inf, np.inf)
    draws = ON_THE_LINE[name](key, lambda b: likelihood(jnp, b), ends)
    assert_law(draws, stats.rv_histogram((mass, b), density=False))


@pytest.mark.slow
def test_a_measured_table_needs_no_options():
    t = np.float32(np.linspace(0, 10, 2000))
    y = np.float32(np.exp(-((t - 5) ** 2) / 8) * np.random.default_rng(0).uniform(0.5, 1.5, 2000))
    law = js.from_density(lambda x: jnp.log(jnp.interp(x, t, y)), (0, 10))
    cdf = integrate.cumulative_trapezoid(np.float64(y), np.float64(t), initial=0)
    assert abs(law.cdf(t) - cdf / cdf[-1]).max() <= law.u_error < 1e-5
    assert law.certified


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_density_in_place_of_its_log_is_told(key, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", js.SamplingWarning)
        with pytest.raises(js.SamplingWarning, match="read as the log"):
            SAMPLERS[name](key, lambda x: x**2 * (1 - x) ** 5, UNIT)


@pytest.mark.filterwarnings("error::jaxsim.SamplingWarning")
def test_honest_logs_that_are_never_negative_are_not():
    for target in (lambda x: 0 * x, lambda x: 3 * x, lambda x: 1 + x * (1 - x)):
        assert js.from_density(target, UNIT).ok
