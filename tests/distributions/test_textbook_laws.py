"""Where the urn laws, the von Mises, the Wisharts and log odds tend to break."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from tests.checks import assert_law, assert_mean
from tests.distributions.families import COV, polya_urn, urn
from tests.distributions.references import log_beta, log_choose, mp, partial, table

slow, optimized = pytest.mark.slow, pytest.mark.optimized


def hypergeometric(k, population, successes, draws):
    others = log_choose(population - successes, draws - k)
    return log_choose(successes, k) + others - log_choose(population, draws)


def beta_binomial(k, n, a, b):
    return log_choose(n, k) + log_beta(k + a, n - k + b) - log_beta(a, b)


def log_tails(first, log_ratios):
    """Both tails, from a log mass and the log ratio of each mass to the one before."""
    logs = first + np.r_[0, np.cumsum(np.longdouble(log_ratios))]
    above = np.logaddexp.accumulate(logs[::-1])[::-1]
    return np.float64(logs), np.float64(np.logaddexp.accumulate(logs)), np.float64(above[1:])


@jax.jit
def evaluate(dist, k):
    sides = jnp.array([[False], [True]])
    return dist.log_prob(k), *jax.vmap(lambda upper: dist._log_tail_anywhere(k, upper))(sides)


def assert_tails(dist, values, expected, places, dtype):
    places = np.clip(places, 0, len(values) - 2).astype(int)
    for computed, truth in zip(evaluate(dist, values[places]), expected, strict=True):
        tolerance = 1e-5 if dtype == np.float32 else 1e-10
        np.testing.assert_allclose(computed, truth[places], rtol=tolerance, atol=tolerance)


@slow
@optimized
@pytest.mark.lenient
def test_hypergeometric_tails_and_masses(dtype):
    cases = [
        (50, 20, 12),
        (10**4, 3000, 500),
        (10**9, 40, 10**8),
        (10**9, 10**9 - 99, 10**9 - 10**8),
    ]
    for case in [*cases, (10**9 + 7, 4 * 10**8 + 1, 5 * 10**8 + 3)]:
        (total, marked, n), dist = case, js.Hypergeometric(*case)
        mean, sd = n * marked / total, float(dist.variance) ** 0.5
        low = max(0, n + marked - total, int(mean - 30 * sd - 60))
        values = np.arange(low, min(marked, n, int(mean + 30 * sd + 60)) + 1)
        k = np.longdouble(values[:-1])
        ratios = np.log((marked - k) * (n - k) / (k + 1) / (total - marked - n + k + 1))
        expected = log_tails(float(hypergeometric(*map(mp.mpf, (low, *case)))), ratios)
        assert_tails(dist, values, expected, mean - low + sd * np.linspace(-12, 12, 25), dtype)


@slow
@optimized
@pytest.mark.lenient
def test_beta_binomial_tails_and_masses(dtype):
    for n, *shapes in [
        (12, 2, 3),
        (31, 1e-5, 1),
        (200, 0.01, 0.02),
        (10**6, 0.5, 7),
        (10**5, 4e4, 9e3),
    ]:
        (a, b), k = np.float64(np.array(shapes, dtype)), np.longdouble(np.arange(n))
        ratios = np.log((n - k) * (k + a) / (k + 1) / (n - k - 1 + b))
        expected = log_tails(float(beta_binomial(*map(mp.mpf, (0, n, a, b)))), ratios)
        dist = js.BetaBinomial(n, a, b)
        near = float(dist.mean) + float(dist.variance) ** 0.5 * np.linspace(-5, 5, 15)
        assert_tails(dist, np.arange(n + 1), expected, np.r_[near, np.linspace(0, n, 10)], dtype)


@slow
def test_gradients_of_the_beta_binomial():
    def log_cdf(*shapes):
        return mp.log(sum(mp.exp(beta_binomial(k, 90, *shapes)) for k in range(41)))

    for name, truth in ("log_cdf", log_cdf), ("log_prob", lambda *x: beta_binomial(40, 90, *x)):
        slope = jax.grad(lambda x, name=name: getattr(js.BetaBinomial(90, *x), name)(40))
        expected = [float(partial(truth, (0.5, 3.0), i)) for i in (0, 1)]
        np.testing.assert_allclose(slope((0.5, 3.0)), expected, rtol=1e-4)


@slow
@optimized
@pytest.mark.parametrize(
    ("family", "reference", "rows"),
    [
        (
            js.Hypergeometric,
            urn,
            [(50, 20, 12), (10**9, 3, 10**7), (10**9, 10**9 - 50, 10**9 - 10**7)],
        ),
        (js.BetaBinomial, polya_urn, [(12, 2.0, 3.0), (40, 0.01, 0.01)]),
    ],
)
def test_a_batch_of_urns_draws_without_a_table(key, family, reference, rows):
    draws = np.asarray(family(*map(np.array, zip(*rows, strict=True))).sample(key, 300_000))
    for column, row in zip(draws.T, rows, strict=True):
        assert_law(column, reference(*row))


@slow
def test_quantiles_of_urns():
    u = np.array([0, 1e-12, 0.013, 0.51, 0.93, 1])
    for dist, law in [
        (js.DiscreteUniform(-3, 6), stats.randint(-3, 7)),
        (js.Hypergeometric(500.0, 300.0, 420.0), stats.hypergeom(500, 300, 420)),
        (js.BetaBinomial(70, 0.4, 2.0), stats.betabinom(70, 0.4, 2.0)),
    ]:
        k = np.maximum(law.ppf(u), law.support()[0])
        np.testing.assert_array_equal(dist.quantile(u), k)
        np.testing.assert_allclose(dist.cdf(k + 0.5), law.cdf(k), rtol=1e-4)


def test_whole_numbers_are_kept_whole(key):
    dist = js.DiscreteUniform(1e9 + 1, 1e9 + 2)
    np.testing.assert_allclose(np.exp(dist.log_prob(10**9 + np.arange(4))), [0, 0.5, 0.5, 0])
    assert jax.jit(lambda high: js.DiscreteUniform(0, high).sample(key))(2.5) == -1
    for high in (2.5, 2**40):
        with pytest.raises(ValueError, match="high must be a whole number, and fit"):
            js.DiscreteUniform(0, high)


@slow
@optimized
@pytest.mark.lenient
def test_von_mises_tails_and_densities(dtype):
    def area(low, high, loc, kappa):
        # Pieces that start where the density is highest, and grow from there.
        steps = [sign * 8.0**-i for i in range(9) for sign in (-1, 0, 1)]
        cuts = {x + step for x in (low, high, loc) for step in steps}
        top = max(mp.cos(x - loc) for x in (low, high, min(max(loc, low), high)))
        cuts = sorted(x for x in cuts if low <= x <= high)
        with mp.workdps(25):
            total = mp.quad(
                lambda x: mp.exp(kappa * (mp.cos(x - loc) - top)), cuts, method="gauss-legendre"
            )
        return mp.log(total) + kappa * top

    rows = [(1.0, 2.0), (-2.0, 1e-6), (3.0, 40.0), (0.0, 1e6)]
    loc, kappa, x = table(dtype, rows, [-3.1, -0.002, 0.7, 3.05])
    dist, tolerance = js.VonMises(loc, kappa), 1e-5 if dtype == np.float32 else 1e-11
    computed = np.transpose(evaluate(dist, x))
    for row, *case in zip(computed, *(map(float, y) for y in (x, loc, kappa)), strict=True):
        y, m, k = map(mp.mpf, case)
        whole = mp.log(2 * mp.pi * mp.besseli(0, k))
        truth = k * mp.cos(y - m), area(-mp.pi, y, m, k), area(y, +mp.pi, m, k)
        expected = [float(value - whole) for value in truth]
        np.testing.assert_allclose(row, expected, tolerance, tolerance, err_msg=str(case))
    u = np.array([[1e-4], [0.3], [0.9]], dtype)
    x = np.asarray(dist.quantile(u))
    below, above = (dist.cdf(x + steps * abs(np.spacing(x))) for steps in (-2, 2))
    assert (below < u * (1 + tolerance)).all() and (above > u * (1 - tolerance)).all()


@slow
def test_a_von_mises_mean_has_its_gradient_across_the_ends(key):
    def mean(loc):
        return js.expectation(key, lambda x: x, js.VonMises(loc, 4.0), 400_000).value

    # What passes pi falls by a whole turn.
    expected = 1 - 2 * np.pi * stats.vonmises(4, 3).pdf(np.pi)
    assert jax.grad(mean)(3.0) == pytest.approx(expected, abs=0.05)
    slope = jax.grad(lambda kappa: js.VonMises(0.0, kappa).log_prob(0.0))(1e6)
    assert slope == pytest.approx(0.5e-6, rel=1e-4)


@slow
@optimized
def test_degrees_of_freedom_just_above_the_least(key):
    df, scale = np.float32(2.01), np.float32(COV)
    for family in (js.Wishart, js.InverseWishart):
        draws = family(df, scale).sample(key, 50_000)
        assert np.isfinite(family(df, scale).log_prob(draws)).all() and (draws == draws.mT).all()
        # Entries differ by 1e12 and more, which would drown the least eigenvalue even in float64.
        sizes = np.sqrt(np.float64(draws).diagonal(0, 1, 2))
        assert (np.linalg.eigvalsh(np.float64(draws) / sizes[:, None] / sizes[..., None]) > 0).all()
    assert_mean(js.Wishart(df, scale).sample(key, 50_000), df * scale)
    assert_mean(draws[:, 2, 2] < 1e20, stats.invgamma((df - 2) / 2, 0, 1).cdf(1e20))


@slow
def test_a_wishart_in_a_batch_and_off_its_support(key):
    dist = js.Wishart(np.array([3.5, 9.0]), COV)
    assert_mean(dist.sample(key, 20_000), np.array([3.5, 9.0])[:, None, None] * COV)
    assert (dist.log_prob(np.stack([-COV, np.triu(COV)])) == -np.inf).all()
    slope = jax.grad(lambda df: js.InverseWishart(df, COV).log_prob(COV))(5.0)
    assert slope == pytest.approx(-(3 * np.log(2) + special.psi([2.5, 2, 1.5]).sum()) / 2, 1e-4)


@slow
def test_log_odds_keep_their_digits_at_both_ends():
    logits, k = np.array([[-300.0], [-20.0], [0.0], [0.7], [20.0], [300.0]]), np.array([0, 2, 5])
    log_p, log_q = special.log_expit(logits), special.log_expit(-logits)
    logs = np.log(special.comb(5, j := np.arange(6))) + j * log_p + (5 - j) * log_q
    dist, close = js.Binomial(5, logits=logits), np.testing.assert_allclose
    close(dist.log_prob(k), logs[:, k], rtol=1e-5, atol=1e-20)
    close(dist.log_cdf(2)[:, 0], special.logsumexp(logs[:, :3], 1), rtol=1e-5, atol=1e-12)
    close(dist.log_sf(2)[:, 0], special.logsumexp(logs[:, 3:], 1), rtol=1e-5, atol=1e-12)
    close(js.Bernoulli(logits=logits).log_prob([1, 0]), np.c_[log_p, log_q], 1e-6, 1e-37)
    slopes = jax.grad(lambda x: js.Binomial(5, logits=x).log_prob(2).sum())(jnp.asarray(logits))
    close(slopes, 2 - 5 * np.exp(log_p), rtol=1e-5)
    assert js.Binomial(5, logits=np.inf).log_prob(5) == 0 and js.Bernoulli(logits=0.0).p == 0.5
    with pytest.raises(TypeError, match="either p or logits"):
        js.Bernoulli(0.5, logits=0.0)


@slow
def test_a_conjugate_gibbs_sampler_and_a_wishart_prior(key):
    y = np.float32([1.2, -0.4, 2.5, 0.9, 1.7, 0.1, 3.0, 1.1, 0.6, 1.9])
    blocks = {
        "mean": lambda s: js.Normal(y.mean(), jnp.sqrt(s["variance"] / 10)),
        "variance": lambda s: js.InverseGamma(5, ((y - s["mean"]) ** 2).sum() / 2),
    }
    chains = js.mcmc.run(key, js.mcmc.gibbs(blocks), {"mean": 0.0, "variance": 1.0}, 5000)
    estimate = chains.expectation(lambda s: s["variance"])
    assert abs(estimate.value - 10 * y.var() / 7) < 5 * estimate.std_error
    law = js.InverseWishart(12.0, COV[:2, :2])
    estimate = js.mcmc.run(key, js.mcmc.slice_sampler(law), law, 2000).expectation(lambda x: x)
    assert (abs(estimate.value - COV[:2, :2] / 9) < 5 * estimate.std_error).all()
