"""The closed-form derivatives of log densities, and the quick forms for a law for each datum."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from jaxsim._numerics.special.logspace import log_sigmoid
from jaxsim._numerics.special.saddle_point import digamma_gap
from tests.distributions.references import mp

pytestmark = pytest.mark.lenient


def test_the_special_functions(dtype):
    eps, a = np.finfo(dtype).eps, np.geomspace(1e-20, 1e12, 97).astype(dtype)
    expected = [float(mp.log(float(x)) - mp.digamma(float(x))) for x in a]
    np.testing.assert_allclose(jax.jit(digamma_gap)(a), expected, rtol=40 * eps)
    x = np.r_[np.linspace(-80, 80, 641), -np.inf, np.inf].astype(dtype)
    np.testing.assert_allclose(
        jax.jit(log_sigmoid)(x), special.log_expit(np.float64(x)), rtol=8 * eps
    )


def negative_binomial(k, n, p):
    return mp.loggamma(k + n) - mp.loggamma(n) + n * mp.log(p) + k * mp.log(1 - p)


def binomial_of_logit(n):
    return lambda k, x: k * x - n * mp.log(1 + mp.exp(x))


# A law, its log density but for terms in x alone, a point, and parameters.
CASES = {
    "Poisson at 1e9": (js.Poisson, lambda k, m: k * mp.log(m) - m, 10**9 + 31_001, (1e9,)),
    "binomial at 1e9": (
        lambda p: js.Binomial(2 * 10**9, p),
        lambda k, p: k * mp.log(p) + (2 * 10**9 - k) * mp.log(1 - p),
        750_020_001,
        (0.375,),
    ),
    "logits": (lambda x: js.Binomial(40, logits=x), binomial_of_logit(40), 31, (0.7,)),
    "logits of 0": (lambda x: js.Binomial(40, logits=x), binomial_of_logit(40), 3, (0.0,)),
    "far logits": (lambda x: js.Binomial(40, logits=x), binomial_of_logit(40), 40, (30.0,)),
    "Bernoulli": (lambda x: js.Bernoulli(logits=x), binomial_of_logit(1), 1, (0.0,)),
    "geometric": (js.Geometric, lambda k, p: mp.log(p) + (k - 1) * mp.log(1 - p), 9, (0.25,)),
    "negative binomial": (js.NegativeBinomial, negative_binomial, 7, (2.5, 0.375)),
    "no failures": (js.NegativeBinomial, negative_binomial, 0, (2.5, 0.375)),
    "gamma": (
        js.Gamma,
        lambda x, a, b: a * mp.log(b * x) - b * x - mp.loggamma(a),
        1.5,
        (3.0, 2.0),
    ),
    "beta": (
        js.Beta,
        lambda x, a, b: a * mp.log(x) + b * mp.log(1 - x) - mp.log(mp.beta(a, b)),
        0.25,
        (1.0, 6.0),
    ),
    "Cauchy at its mode": (
        js.Cauchy,
        lambda x, m, s: mp.log(s / (s * s + (x - m) ** 2)),
        1.0,
        (1.0, 2.0),
    ),
    "a small count": (js.Poisson, lambda k, m: k * mp.log(m) - m, 1, (1e5,)),
    "a far gamma": (lambda b: js.Gamma(1, b), lambda x, b: mp.log(b) - b * x, 1e5, (50.0,)),
    "a far inverse gamma": (
        lambda b: js.InverseGamma(0.125, b),
        lambda x, b: mp.log(b) / 8 - b / x,
        2.0**-14,
        (50.0,),
    ),
    "von Mises": (
        js.VonMises,
        lambda x, m, k: k * mp.cos(x - m) - mp.log(mp.besseli(0, k)),
        1.0,
        (-0.5, 3.0),
    ),
}


@pytest.mark.parametrize(
    "name", [x if x == "Poisson at 1e9" else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_first_and_second_derivatives(name):
    family, formula, x, start = CASES[name]
    units = np.eye(len(start), dtype=int)

    def expected(orders):
        return float(mp.diff(lambda *p: formula(x, *p), tuple(map(mp.mpf, start)), tuple(orders)))

    slope = jax.grad(lambda p: family(*p).log_prob(np.full(2000, x)).mean())
    found = jax.jit(lambda p: (slope(p), jax.jacfwd(slope)(p), jax.jacrev(slope)(p)))(
        np.float32(start)
    )
    np.testing.assert_allclose(found[0], [expected(i) for i in units], rtol=1e-4, atol=1e-20)
    for bends in found[1:]:
        truth = [[expected(i + j) for i in units] for j in units]
        np.testing.assert_allclose(bends, truth, rtol=1e-4, atol=1e-20)


@pytest.mark.slow
def test_a_point_outside_one_component_spoils_no_derivative():
    def log_prob(a):
        return js.Mixture([1, 1], [js.Gamma(a, a), js.Normal(a)]).log_prob(-1.0)

    assert jax.jit(jax.grad(log_prob))(2.0) == pytest.approx(-3)
    assert jax.jit(jax.grad(jax.grad(log_prob)))(2.0) == pytest.approx(-1)


@pytest.mark.slow
def test_a_weight_of_zero_has_its_slope_in_a_batch():
    def log_prob(gate):
        return js.Mixture(jnp.stack([gate, 1 - gate]), [0, js.Poisson(2.0)]).log_prob(0)

    gates, zero = np.float32([0.25, 0, 1]), np.exp(-2)
    expected = (1 - zero) / (gates + (1 - gates) * zero)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(log_prob)))(gates), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("last", [0.0, -300.0], ids=["plain", "one far out"])
@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (-np.inf, 0), (-1, 0.5), (0, 1e-3)])
def test_a_truncated_law_for_each_datum(low, high, last):
    loc, x = np.float32([-8, -2, 0, 1, 8, last]), float(np.clip(1e-4, low, high))

    def expected(m):
        m = mp.mpf(m)
        a, b = (low - m, high - m) if m > 0 else (m - high, m - low)
        return mp.log(mp.npdf(x - m) / (mp.ncdf(b) - mp.ncdf(a)))

    def log_prob(loc):
        return js.Truncated(js.Normal(loc), low, high).log_prob(x)

    values, slopes = jax.jit(lambda m: (log_prob(m), jax.grad(lambda m: log_prob(m).sum())(m)))(loc)
    np.testing.assert_allclose(
        values, [float(expected(float(m))) for m in loc], rtol=2e-5, atol=2e-5
    )
    truth = [float(mp.diff(expected, float(m))) for m in loc]
    np.testing.assert_allclose(slopes, truth, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_truncated_gamma_low_in_its_range():
    shapes = np.float32([2, 9, 12])
    found = jax.jit(lambda a: js.Truncated(js.Gamma(a), 0.25, 0.5).log_prob(0.375))(shapes)
    law = stats.gamma(np.float64(shapes))
    np.testing.assert_allclose(
        found, np.log(law.pdf(0.375) / (law.cdf(0.5) - law.cdf(0.25))), atol=2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "expected"),
    [(js.Gamma, 4), (lambda a: js.Beta(a, 3), 4), (lambda b: js.Beta(3, b), -4 / 3)],
)
def test_the_mixed_derivative_at_a_shape_of_one(law, expected):
    bends = jax.jit(jax.hessian(lambda p: law(p[0]).log_prob(p[1])))(np.float32([1, 0.25]))
    np.testing.assert_allclose([bends[0, 1], bends[1, 0]], expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        lambda x: js.Mixture([1, 1], [js.Normal(x), js.Laplace(x)]),
        lambda x: js.Mixture([1, 1], [0, js.Poisson(jnp.exp(x))]),
        lambda x: js.MultivariateNormal(jnp.zeros(2), jnp.exp(x) * jnp.eye(2)),
    ],
)
def test_a_law_with_a_shortcut_inside_is_pickled(law):
    joint = js.Joint(x=js.Normal(), y=lambda x: js.Normal(law(x).log_prob(jnp.ones(2)).sum()))
    point, copy = {"x": 0.5, "y": -1.0}, pickle.loads(pickle.dumps(joint))
    found, expected = (
        jax.jit(jax.value_and_grad(lambda p, x=x: x.log_prob(p)))(point) for x in (copy, joint)
    )
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("df", "is_factored"), [(None, False), (None, True), (3.0, False)])
def test_derivatives_through_a_covariance(df, is_factored):
    t, points = np.float32([0, 0.4, 1.5]), np.float32([[0.3, -1, 2], [1, 0.5, 0]])

    def log_prob(p):
        cov = p[0] * jnp.exp(-((t[:, None] - t) ** 2) / p[1]) + 0.25 * np.eye(3)
        law = js.MultivariateT(df, p[2] * t, cov) if df else js.MultivariateNormal(p[2] * t, cov)
        if is_factored:  # the two kinds are one kind of pytree
            other = js.MultivariateNormal(p[2] * t, cholesky=jnp.linalg.cholesky(cov))
            law = jax.lax.cond(p[0] > 0, lambda: other, lambda: law)
        return law.log_prob(np.vstack([points, [0, np.inf, 0]]))[:2].sum()

    def formula(size, length, slope):
        rows = [[size * mp.exp(-float((a - b) ** 2) / length) for a in t] for b in t]
        cov = mp.matrix(rows) + mp.eye(3) / 4
        offsets = [mp.matrix(x.tolist()) - slope * mp.matrix(t.tolist()) for x in points]
        distances = [(x.T * cov**-1 * x)[0] for x in offsets]
        falls = [(df + 3) * mp.log(1 + x / df) if df else x for x in distances]
        return -sum(falls) / 2 - mp.log(mp.det(cov))

    start, units = np.float32([1.5, 2, -0.5]), np.eye(3, dtype=int)

    def expected(orders):
        return float(mp.diff(formula, tuple(map(mp.mpf, start.tolist())), tuple(orders)))

    slopes, bends = jax.jit(lambda p: (jax.grad(log_prob)(p), jax.hessian(log_prob)(p)))(start)
    np.testing.assert_allclose(slopes, [expected(i) for i in units], rtol=1e-4)
    np.testing.assert_allclose(bends, [[expected(i + j) for i in units] for j in units], rtol=1e-3)


@pytest.mark.slow
def test_the_slope_on_the_line_of_a_singular_covariance():
    def log_prob(scale):
        cov = scale**2 * np.float32([[1, 2], [2, 4]])
        return js.MultivariateNormal(np.zeros(2), cov).log_prob(np.float32([3, 6]))

    assert jax.jit(jax.grad(log_prob))(2.0) == pytest.approx(9 / 8 - 1 / 2, rel=1e-4)


@pytest.mark.slow
def test_many_truncated_laws_far_out_need_little_memory():
    loc = np.linspace(-300, 3, 2**17, dtype=np.float32)

    def log_prob(loc):
        values = js.Truncated(js.Normal(loc), 0.0).log_prob(0.01)
        return values.sum(), values

    compiled = jax.jit(jax.grad(log_prob, has_aux=True)).lower(loc).compile()
    (slopes, values), exact = compiled(loc), np.float64(loc)
    log_mass = special.log_ndtr(exact)
    hazard = np.exp(stats.norm.logpdf(exact) - log_mass)
    np.testing.assert_allclose(values, stats.norm.logpdf(0.01, exact) - log_mass, atol=1e-4)
    np.testing.assert_allclose(slopes, 0.01 - exact - hazard, rtol=1e-4, atol=1e-4)
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * loc.nbytes


def test_a_constant_count_keeps_its_last_digits():
    count, law = 10**9 + 31_004, stats.poisson(1e9)
    found = jax.jit(lambda rate: js.Poisson(rate).log_prob(count))(1e9)
    assert found == pytest.approx(law.logpmf(count), abs=2e-5)
