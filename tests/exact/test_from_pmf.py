import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import jaxsim as js
from tests.checks import (
    assert_frequencies,
    assert_law,
    assert_lowers_for_accelerators,
    assert_no_compilation,
)

COUNTS, INTEGERS = (0, np.inf), (-np.inf, np.inf)


def poisson(rate):
    return lambda k: k * np.log(rate).item() - rate - gammaln(k + 1)


def bell(centre, scale):
    return lambda k: -(((k - centre) / scale) ** 2) / 2


def table(log_pmf, states):
    mass = np.exp(log_pmf(np.float64(states)))
    return stats.rv_discrete(values=(states, mass / mass.sum()))()


LAWS = [
    (poisson(3.5), COUNTS, stats.poisson(3.5)),
    (poisson(3.5), INTEGERS, stats.poisson(3.5)),
    (lambda k: -k / 500, (1, np.inf), stats.geom(-np.expm1(-1 / 500))),
    (lambda k: -abs(k + 40) / 2, INTEGERS, stats.dlaplace(0.5, -40)),
    (
        lambda k: -4.5 * jnp.log(k),
        (1, np.inf),
        table(lambda k: -4.5 * np.log(k), np.arange(1, 5000)),
    ),
    (lambda k: 0 * k, (0.5, 6.5), stats.randint(1, 7)),
    (bell(3e6, 4), COUNTS, table(bell(3e6, 4), 3_000_000 + np.arange(-40, 41))),
    (lambda k: jnp.log(3.5**k / jnp.exp(gammaln(k + 1))), COUNTS, stats.poisson(3.5)),  # overflows
]
FAILURES = [
    (lambda k: -jnp.log(k), (1, np.inf), "too_many_states"),
    (lambda k: -2 * jnp.log(k), (1, np.inf), "too_many_states"),
    (lambda k: 0 * k, INTEGERS, "too_many_states"),
    (lambda k: jnp.logaddexp(bell(5, 1)(k), bell(1e6, 1e3)(k)), COUNTS, "too_many_states"),
    (bell(1e8, 1e3), COUNTS, "too_many_states"),
    (lambda k: 0 * k - jnp.inf, COUNTS, "no_mass"),
    (lambda k: jnp.where(k == 7, jnp.nan, -k), COUNTS, "nan_density"),
    (lambda k: -3 * jnp.log(k), COUNTS, "nan_density"),
    (lambda k: -k, (0.2, 0.8), "empty_support"),
]


@jax.jit
def build(index, low, high):
    log_pmfs = [case[0] for case in LAWS + FAILURES]
    return js.from_pmf(lambda k: jax.lax.switch(index, log_pmfs, k), (low, high))


@pytest.mark.slow
def test_a_function_gives_its_law(key):
    u, tolerance = np.arange(1, 101) / 101, 2e-6
    for index, (_, support, truth) in enumerate(LAWS):
        law = build(index, *np.float32(support)).check()
        k = truth.ppf(u)
        np.testing.assert_allclose(law.cdf(k), truth.cdf(k), atol=tolerance, rtol=0)
        np.testing.assert_allclose(law.log_prob(k), truth.logpmf(k), atol=tolerance * 4)
        np.testing.assert_array_equal(law.quantile(u), k)
        np.testing.assert_allclose(law.mean, truth.mean(), rtol=1e-5)
        mean = truth.mean()
        spread = truth.expect(lambda k, m=mean: (k - m) ** 2) if index == 6 else truth.var()
        np.testing.assert_allclose(law.variance, spread, rtol=1e-4)
        for n in (2000, 50_000):  # by search, and by the alias method
            draws = law.sample(key, n)
            assert draws.dtype.kind == "i"
            assert_law(draws, truth)


def test_accuracy_follows_x64(x64):
    law, k = js.from_pmf(poisson(1e4), COUNTS), np.arange(9500, 10500)
    np.testing.assert_allclose(law.cdf(k), stats.poisson(1e4).cdf(k), atol=1e-10, rtol=0)


@pytest.mark.medium
def test_the_quantile_is_right_at_the_jumps():
    law, k = build(0, *np.float32(COUNTS)), np.arange(12.0)
    np.testing.assert_array_equal(law.quantile(law.cdf(k)), k)
    np.testing.assert_array_equal(law.isf(law.sf(k + 15)), k + 15)
    np.testing.assert_allclose(law.sf(k + 15), stats.poisson(3.5).sf(k + 15), rtol=1e-4)


def test_failures(key):
    for index, (_, support, fault) in enumerate(FAILURES, len(LAWS)):
        law = build(index, *np.array(support, np.float32))
        assert law.status.name == fault, index
        assert (law.sample(key, 2000) == -1).all()


def test_more_states_hold_a_heavy_tail():
    law = js.from_pmf(lambda k: -2 * jnp.log(k), (1, np.inf), max_states=2**20)
    assert law.log_normalizer == pytest.approx(np.log(np.pi**2 / 6), abs=2e-6)
    assert law.mean == np.inf


@pytest.mark.medium
def test_a_function_may_index_with_its_argument(key):
    weights = jnp.array([0.0, 1, 0, 3, 4, 0])
    law = js.from_pmf(lambda k: jnp.log(weights[k]), (0, 5))
    assert_frequencies(np.bincount(law.sample(key, 2000), minlength=6), weights)
    with assert_no_compilation():
        single = js.from_pmf(lambda k: jnp.log(weights[k]), (3, 3))
    assert single.log_normalizer == pytest.approx(np.log(3))


@pytest.mark.slow
def test_a_distribution_brings_its_support():
    law = js.from_pmf(js.Binomial(10, 0.25), (2, np.inf))
    assert law.log_normalizer == pytest.approx(stats.binom(10, 0.25).logsf(1), rel=1e-5)


@pytest.mark.slow
def test_gradients_under_vmap():
    def figures(rate):
        law = js.from_pmf(lambda k: k * jnp.log(rate) - gammaln(k + 1), (-3, 60))
        return jnp.stack([law.log_normalizer, law.mean, law.variance, law.cdf(2), law.log_prob(2)])

    slopes = jax.jit(jax.vmap(jax.jacrev(figures)))(jnp.array([4.0, -1.0]))
    np.testing.assert_allclose(slopes[0], [1, 1, 1, -stats.poisson(4).pmf(2), -0.5], rtol=1e-4)
    assert_lowers_for_accelerators(lambda: js.from_pmf(poisson(3.0), COUNTS))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((poisson(1.0),), TypeError, "needs a support"),
        ((poisson(1.0), range(2)), ValueError, "pair"),
        ((poisson(1.0), (3, 1)), ValueError, "low < high"),
        ((js.Normal(), COUNTS), TypeError, "from_density"),
        (([0.5, 0.5], (0, 1)), TypeError, "function"),
        ((stats.poisson(1).logpmf, COUNTS), TypeError, "jax.numpy"),
    ],
)
def test_mistakes(arguments, error, words):
    with pytest.raises(error, match=words):
        js.from_pmf(*arguments)


def test_moments_of_a_finite_support_far_wider_than_the_table():
    law, k = js.from_pmf(lambda k: -2.5 * jnp.log(k), (1, 1e8)), np.arange(1.0, 1e6)
    total, first, second = ((k**power).sum() for power in (-2.5, -1.5, -0.5))
    first, second = first + 2 * (1e-3 - 1e-4), second + 2 * (1e4 - 1e3)  # the rest, as integrals
    assert law.variance == pytest.approx(second / total - (first / total) ** 2, rel=1e-3)
