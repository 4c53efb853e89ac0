"""Densities, tails and quantiles of the continuous families against mpmath."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.distributions._continuous import invert_continuous
from jaxsim.distributions._scalar import ScalarDistribution
from tests.checks import assert_count
from tests.distributions import references
from tests.distributions.references import mp, table

pytestmark = pytest.mark.optimized

SHAPES = [1e-3, 0.3, 1.0, 2.5, 60.0, 1e8]
TAILS = [(c, 0.0, 1.0) for c in (0.0, 1e-20, -1e-4, 0.01, 0.5, -0.3, -1.0, -2.5, 4.0)]
TAILS += [(0.3, 7.0, 2.1), (-0.3, -7.0, 2.1), (0.1, 500.0, 3.0), (2.0, 0.0, 1e-9)]
PARAMETERS = {
    "Normal": [(0.0, 1.0), (-50.0, 3.0)],
    "Cauchy": [(0.0, 1.0), (0.0, 1e-3)],
    "Laplace": [(0.0, 1.0), (500.0, 3.0)],
    "Uniform": [(0.0, 1.0), (-3.0, 0.0), (-1.0, 1.0), (-3e38, 3e38)],
    "Exponential": [(1.0,), (1e5,), (1e-9,)],
    "HalfNormal": [(1.0,), (1e9,)],
    "LogNormal": [(0.0, 1.0), (2.0, 5.0), (0.0, 1e-4)],
    "Gamma": list(itertools.product([*SHAPES, 0.99, 1e4], [1.0, 3e-4])),
    "Beta": [*itertools.product(SHAPES[:5], SHAPES), (1e8, 0.3), (1e8, 3e7)],
    "F": [(0.01, 0.01), (0.02, 1.0), (1.0, 1.0), (2.0, 9.0), (9.0, 1e8), (1e8, 0.5), (1e6, 3e6)],
    "StudentT": [*((df, 0.0, 1.0) for df in [*SHAPES, 2.0, 9.0, 1e4]), (30.0, -9e3, 2.0)],
    "Logistic": [(0.0, 1.0), (500.0, 3.0)],
    "Gumbel": [(0.0, 1.0), (500.0, 3.0)],
    "Weibull": [(1.5, 2.0), (0.1, 1e-9), (1.0, 1.0), (1e3, 3.0)],
    "Pareto": [(3.0, 2.0), (0.01, 1e-9), (1e4, 7.0)],
    "GeneralizedPareto": TAILS,
    "GeneralizedExtremeValue": TAILS,
    "InverseGamma": list(itertools.product(SHAPES, [1.0, 3e-4])),
    "InverseGaussian": [(1.0, 1.0), (1e9, 1e-3), (30.0, 1.0), (2.0, 1e7), (1e-9, 1e-8)],
}
# The last two lie far below what any float could hold as a probability.
LOG_TAILS = [*np.log([1e-30, 1e-7, 0.003, 0.15, 0.4]), -2000.0, -1e6]


@jax.jit
def round_trip(dist, log_p, upper):
    x = dist._invert_log_tail(log_p, upper)
    return x, dist._log_tail_anywhere(x, upper), dist.log_prob(x)


@pytest.mark.parametrize("name", PARAMETERS)
@pytest.mark.slow
def test_quantiles_tails_and_densities(name, dtype):
    *parameters, log_p, upper = table(dtype, PARAMETERS[name], LOG_TAILS, [False, True])
    dist, info = getattr(js, name)(*parameters), np.finfo(dtype)
    results = map(np.asarray, round_trip(dist, log_p, upper))
    lows, highs = (np.broadcast_to(end, log_p.shape) for end in dist.support)
    tolerance, eps = 1e-4 if dtype == np.float32 else 1e-10, float(info.eps)

    rows = zip(*results, log_p, upper, lows, highs, *parameters, strict=True)
    for x, log_tail, log_prob, wanted, side, low, high, *row in rows:
        case = f"{name}{tuple(map(float, row))}, {wanted=}, {side=}, {x=}"
        assert low <= x <= high, case
        # The true quantile is between two neighbours of x, or beyond the floats on that side.
        centre = mp.mpf(float(np.clip(x, -info.max, info.max)))
        reach = max(abs(centre) * tolerance, float(info.tiny) * 2)
        for sign in (-1, 1):
            point = centre + sign * reach
            if max(float(low), -float(info.max)) < point < min(float(high), float(info.max)):
                gap = references.log_tail(name, side, point, *row) - float(wanted)
                assert gap * sign * (-1 if side else 1) >= 0, case
        if low < x < high:
            for value, truth in (
                (log_tail, references.log_tail(name, side, x, *row)),
                (log_prob, references.log_prob(name, x, *row)),
            ):
                assert value == pytest.approx(float(truth), rel=40 * eps, abs=80 * eps), case


@pytest.mark.medium
def test_chi_square_quantiles_against_scipy():
    dist, law, u = js.Chi2([1, 7]), stats.chi2([1, 7]), np.array([[1e-15], [0.3], [0.75]])
    np.testing.assert_allclose(dist.isf(u), law.isf(u), rtol=1e-5)


@pytest.mark.parametrize("dist", [js.StudentT(3), js.Cauchy(), js.Laplace(), js.Normal()], ids=str)
@pytest.mark.slow
def test_quantiles_near_a_median_of_zero_keep_their_relative_precision(dist):
    law = {"StudentT": stats.t(3), "Normal": stats.norm()}.get(type(dist).__name__)
    law = law or getattr(stats, type(dist).__name__.lower())()
    step = np.array([0, 2**-24, -(2**-25), 2**-14, -(2**-14)])
    u = np.array([0, 1, *(0.5 + step)], np.float32)
    np.testing.assert_allclose(dist.quantile(u), [-np.inf, np.inf, *step / law.pdf(0)], rtol=1e-4)


@pytest.mark.slow
def test_a_huge_df_gives_the_normal_law():
    dist, x = js.StudentT(np.array([1e12, 1e25, 3e38])), np.linspace(-9, 9, 10)[:, None] + [0, 0, 0]
    np.testing.assert_allclose(dist.log_prob(x), stats.norm.logpdf(x), rtol=1e-5)
    np.testing.assert_allclose(dist.sf(x[:, :1]), stats.norm.sf(x), rtol=1e-4)


@pytest.mark.slow
def test_log_prob_at_and_beyond_the_ends_of_the_support():
    x = np.array([-np.inf, -1, 0, 1e-37, 1, 3e38, np.inf, np.nan], np.float32)[:, None]
    a = np.array([0.5, 1, 2])
    pairs = [
        (js.Gamma(a, 4), stats.gamma(a, scale=1 / 4)),
        (js.Chi2(2 * a), stats.chi2(2 * a)),
        (js.Beta(a, a[::-1]), stats.beta(a, a[::-1])),
        (js.F(2 * a, 5), stats.f(2 * a, 5)),
        (js.StudentT(a), stats.t(a)),
    ]
    for dist, law in pairs:
        with np.errstate(all="ignore"):
            expected = np.where(np.isinf(x), -np.inf, law.logpdf(x.astype(float))).astype(x.dtype)
        np.testing.assert_allclose(
            dist.log_prob(x), expected, rtol=1e-6, atol=2e-6, err_msg=str(dist)
        )


@pytest.mark.slow
def test_tails_at_and_beyond_the_ends_of_the_support():
    x = np.array([-np.inf, -1, 0, 1e-37, 1e-5, 1, 1e30, 3e38, np.inf, np.nan], np.float32)[:, None]
    a = np.array([0.01, 1, 1e3], np.float32).astype(float)
    pairs = [
        (js.Gamma(a, 4), stats.gamma(a, scale=1 / 4)),
        (js.F(a, a[::-1]), stats.f(a, a[::-1])),
        (js.StudentT(a), stats.t(a)),
    ]
    for dist, law in pairs:
        expected = law.sf(x.astype(float))
        np.testing.assert_allclose(dist.sf(x), expected, rtol=2e-5, atol=1e-37, err_msg=str(dist))


def test_moments_that_diverge_or_do_not_exist():
    df = np.array([0.5, 1, 1.5, 2, 3, 4, 9])
    t, f = js.StudentT(df, 1, 2), js.F(3, df)
    np.testing.assert_allclose(t.mean, [np.nan, np.nan, 1, 1, 1, 1, 1])
    np.testing.assert_allclose(t.variance, stats.t(df, 1, 2).var(), rtol=1e-6)
    np.testing.assert_allclose(f.mean, stats.f(3, df).mean(), rtol=1e-6)
    np.testing.assert_allclose(f.variance, stats.f(3, df).var(), rtol=1e-6)


@pytest.mark.medium
def test_a_small_rate_brings_back_gamma_draws_that_would_underflow(key):
    draws = np.asarray(js.Gamma(0.01, 1e-20).sample(key, 20_000))
    assert_count((draws < 1e-30).sum(), draws.size, stats.gamma(0.01).cdf(1e-50))


class TwoParts(ScalarDistribution):
    """An even mixture, to give the search a density with gaps, jumps and separated modes."""

    parts: ScalarDistribution
    batch_shape = ()

    def _log_prob(self, x):
        return jax.nn.logsumexp(self.parts._log_prob_anywhere(x[..., None]), axis=-1, b=0.5)

    def _log_tail(self, x, upper):
        log_tails = self.parts._log_tail_anywhere(x[..., None], upper[..., None])
        return jax.nn.logsumexp(log_tails, axis=-1, b=0.5)

    _invert_log_tail = _mean = _variance = None


@pytest.mark.parametrize(
    ("parts", "law"),
    [
        (js.Normal([-10, 3e4], [1e-3, 50]), stats.norm([-10, 3e4], [1e-3, 50])),
        (js.Uniform([-2, 1e6], [-1, 3e6]), stats.uniform([-2, 1e6], [1, 2e6])),
    ],
)
@pytest.mark.lenient
def test_the_search_needs_neither_a_good_guess_nor_a_finite_bracket(parts, law):
    guesses = [(0.0,), (-1e30,), (np.inf,), (np.nan,)]
    guess, p, upper = table(np.float32, guesses, [1e-30, 1e-3, 0.2, 0.49], [False, True])
    x = eqx.filter_jit(invert_continuous)(TwoParts(parts), np.log(p), upper, guess)
    doubled = 2 * p.astype(float)[:, None]
    np.testing.assert_allclose(
        x, np.where(upper, law.isf(doubled)[:, 1], law.ppf(doubled)[:, 0]), 2e-6
    )


@pytest.mark.slow
def test_the_search_leaves_a_bad_element_to_itself():
    x = jax.vmap(lambda a: js.Gamma(a).quantile(0.3))(jnp.array([2.0, -1.0, jnp.nan, jnp.inf]))
    np.testing.assert_allclose(x, [stats.gamma(2).ppf(0.3), np.nan, np.nan, np.nan], rtol=1e-6)
