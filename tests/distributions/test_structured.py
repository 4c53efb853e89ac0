"""Where the laws of correlations, sorted vectors and ordinal classes tend to break."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from tests.checks import assert_law, assert_mean, assert_near
from tests.distributions.references import exact, mp, partial
from tests.distributions.structured import lkj_log_prob, order_statistics

slow = pytest.mark.slow


@slow
def test_lkj_against_mpmath(key, dtype):
    c = np.array([0.5, 1, 3, 1e3, 1e7], dtype)
    x = np.asarray(js.LKJ(5, c + 2).sample(key))
    one = jax.value_and_grad(lambda c, x: js.LKJ(5, c).log_prob(x))
    values, slopes = map(np.asarray, jax.jit(jax.vmap(one))(c, x))
    tolerance = 200 * float(np.finfo(dtype).eps)  # ten terms, each a few roundings of a log
    for i in range(len(c)):
        assert values[i] == pytest.approx(float(lkj_log_prob(x[i], c[i])), tolerance, tolerance)
        step = float(c[i]) / 2**20
        ends = [lkj_log_prob(x[i], float(c[i]) + sign * step) for sign in (-1, 1)]
        truth = float((ends[1] - ends[0]) / (2 * step))
        assert slopes[i] == pytest.approx(truth, rel=1e-4, abs=1e-4 / float(c[i]))


@pytest.mark.medium
def test_lkj_off_its_set():
    bad = np.float32([[[1, 0.5], [0, 1]], [[1.01, 0], [0, 1]], [[1, 2], [2, 1]], [[1, 1], [1, 1]]])
    one = jax.value_and_grad(lambda c, x: js.LKJ(2, c).log_prob(x), (0, 1))
    values, slopes = jax.jit(jax.vmap(one, (None, 0)))(1.0, bad)
    assert (values == -np.inf).all() and not any(x.any() for x in slopes)


@slow
@pytest.mark.parametrize("dim", [2, 50])
def test_lkj_draws_stay_definite(key, dim):
    law = js.LKJ(dim, np.float32([1e-3, 0.1, 1]))
    x = law.sample(key, 300)
    assert np.isfinite(law.log_prob(x)).all()
    normal = js.MultivariateNormal(np.zeros(dim), x)
    assert normal._matrix.has_variance.all()
    b = 1 + np.arange(dim - 1) / 2  # the determinant is a product of betas
    expected = (special.digamma(b) - special.digamma(1 + (dim - 1) / 2)).sum()
    assert_mean(np.linalg.slogdet(np.float64(x[:, 2]))[1], expected)


@slow
@pytest.mark.parametrize(
    "loc", [[0.5] * 4, [0.5, 0.5, 0.5, 0.51], [-9.0, 0, 1, 30]], ids=["alike", "near", "far"]
)
def test_traced_elements_give_the_permanent_and_two_derivatives(loc):
    x, loc = np.float32([-1, 0, 0.5, 2]), np.float32(loc)
    values = _derivatives(loc, x)
    orders = x[list(itertools.permutations(range(4)))] - np.float64(loc)
    weights = special.softmax(-(orders**2).sum(axis=1) / 2)
    bends = np.cov(orders.T, aweights=weights, ddof=0) - np.eye(4)
    truths = order_statistics(stats.norm(np.float64(loc))).log_prob(x), weights @ orders, bends
    for found, truth in zip(values, truths, strict=True):
        np.testing.assert_allclose(found, truth, rtol=1e-4, atol=1e-4)


@jax.jit
def _derivatives(loc, x):
    def log_prob(loc):
        return js.Ordered(js.Normal(loc)).log_prob(x)

    return log_prob(loc), jax.grad(log_prob)(loc), jax.hessian(log_prob)(loc)


@pytest.mark.medium
def test_elements_with_different_supports():
    def log_prob(high, x):
        return js.Ordered(js.Uniform(0.0, high)).log_prob(x)

    x = np.float32([[0.5, 1.5, 3], [0.5, 0.6, 0.7], [1.5, 1.6, 1.7], [0.6, 0.5, 0.7]])
    high = np.float32([1, 2, 4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob), (None, 0)))(high, x)
    np.testing.assert_allclose(np.exp(values), [1 / 8, 6 / 8, 0, 0], rtol=1e-5)
    np.testing.assert_allclose(slopes, np.outer([1, 1, 0, 0], -1 / high), rtol=1e-5)


@pytest.mark.medium
def test_many_elements_are_right_or_refused():
    x = np.linspace(-2, 2, 40, dtype=np.float32)
    truth = math.lgamma(41) + stats.norm.logpdf(x).sum()
    traced = jax.jit(lambda loc: js.Ordered(js.Normal(loc)).log_prob(x))
    for law in (js.Ordered(js.Normal(0 * x)), js.Ordered(js.Normal(), size=40)):
        assert law.log_prob(x) == pytest.approx(truth, rel=1e-5)
    assert traced(0 * x) == pytest.approx(truth, rel=1e-5) and np.isnan(traced(x))
    with pytest.raises(ValueError, match="40 elements of dist differ"):
        js.Ordered(js.Normal(x))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: js.Poisson(np.ones(3)), TypeError, "Poisson has point masses"),
        (lambda: js.Mixture(np.ones((3, 2)), [0.0, js.Normal()]), TypeError, "point masses"),
        (lambda: js.Dirichlet(np.ones((2, 3))), TypeError, "single numbers"),
        (js.Normal, ValueError, "needs a batch"),
    ],
)
@pytest.mark.medium
def test_what_cannot_be_ordered(make, error, message):
    with pytest.raises(error, match=message):
        js.Ordered(make())


@slow
def test_priors_bring_their_supports_to_nuts(key):
    prior = js.Joint(
        c=js.LKJ(3, 2.0),
        times=js.Ordered(js.Exponential(np.ones(3))),
        shares=js.Ordered(js.Beta(np.full(2, 2.0), 1.0)),
    )
    draws = js.mcmc.run(key, js.mcmc.nuts(prior), prior, 2000).samples
    c, times, shares = (np.asarray(draws[name])[:, ::10] for name in ("c", "times", "shares"))
    assert_law(c[..., 2, 1], stats.beta(2.5, 2.5, -1, 2))
    assert_law(times[..., 0], stats.expon(0, 1 / 3))
    assert_law(shares[..., 1], stats.beta(4, 1))


@slow
def test_an_evidence_through_each_support(key):
    def target(p):
        terms = js.LKJ(3, 2.0).log_prob(p["c"]) - p["times"].sum()
        return terms - (p["effects"] ** 2).sum() / 2

    support = {"c": "correlation", "times": "positive_ordered", "effects": "sum_to_zero"}
    start = {"c": np.eye(3), "times": np.array([1.0, 2.0]), "effects": np.zeros(3)}
    tuned = js.tune(key, target, init=start, support=support)
    result = js.importance(jax.random.fold_in(key, 1), target, tuned.proposal, 20_000)
    assert_near(result.log_normalizer, np.log(1 / 2 * 2 * np.pi / np.sqrt(3)))


@slow
def test_particles_tell_of_the_mass_at_singular_correlations(key):
    with pytest.warns(js.SamplingWarning, match="last float"):
        result = js.smc(key, js.LKJ(2, 0.1), lambda c: 5 * c[1, 0], 4000)
        assert_near(result.log_normalizer, np.log(special.hyp1f1(0.1, 0.2, 10)) - 5)


def class_log_prob(k, loc, *cutpoints):
    with mp.extradps(200):  # the difference cancels
        below = [0, *(1 / (1 + mp.exp(loc - c)) for c in cutpoints), 1]
        return mp.log(below[k + 1] - below[k])


@slow
def test_ordinal_classes_against_mpmath(dtype):
    cuts, eps = np.array([-3, 0, 1e-20, 2, 2 + 2**-20], dtype), float(np.finfo(dtype).eps)
    loc, k = (x.ravel() for x in np.meshgrid(np.array([-200, -9, 0.5, 30, 200], dtype), range(6)))
    one = jax.value_and_grad(lambda loc, cuts, k: js.OrderedLogistic(loc, cuts).log_prob(k), (0, 1))
    values, slopes = jax.device_get(jax.jit(jax.vmap(one, (0, None, 0)))(loc, cuts, k))
    for i in range(len(k)):
        at, truth = (loc[i], *cuts), lambda *p, i=i: class_log_prob(k[i], *p)
        assert values[i] == pytest.approx(float(truth(*exact(*at))), rel=20 * eps, abs=1e-37)
        expected = [float(partial(truth, at, j)) for j in range(6)]
        np.testing.assert_allclose([slopes[0][i], *slopes[1][i]], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.medium
def test_ordinal_tails_quantiles_and_an_empty_class():
    cuts, loc = np.float32([-1, 0.5, 0.5, 2]), np.float32([[-60], [0], [60]])
    law, k = js.OrderedLogistic(loc, cuts), np.arange(4)
    np.testing.assert_allclose(law.cdf(k), special.expit(np.float64(cuts - loc)), rtol=1e-5)
    np.testing.assert_allclose(law.sf(k), special.expit(np.float64(loc - cuts)), rtol=1e-5)
    u = np.float32([0, 0.2, 0.3, 0.65, 0.9, 1])
    np.testing.assert_array_equal(law.quantile(u)[1], [0, 0, 1, 3, 4, 4])
    np.testing.assert_array_equal(law.log_prob(np.float32([-1, 0.5, 2, 5])), -np.inf)
    slopes = jax.jit(jax.grad(lambda c: js.OrderedLogistic(loc, c).log_prob(k).sum()))(cuts)
    assert jnp.isfinite(slopes).all()


@pytest.mark.medium
def test_the_slope_in_the_cutpoints_keeps_its_digits_over_many_rows():
    rows, cuts = 2**18, np.float32([-1, 0.5])
    slopes = jax.jit(jax.grad(lambda c, k: js.OrderedLogistic(0.3, c).log_prob(k).sum()))
    truth = [float(partial(lambda *p: class_log_prob(1, *p), (0.3, *cuts), j)) for j in (1, 2)]
    np.testing.assert_allclose(slopes(cuts, np.ones(rows, int)) / rows, truth, rtol=1e-4)
