"""The pieces under the gamma and beta families, against mpmath and exact arithmetic."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxsim._numerics.special.compensated import Count, binomial_excess, product_minus
from jaxsim._numerics.special.gamma_slope import gamma_log_slope
from jaxsim._numerics.special.saddle_point import log_peak, log_rising
from tests.distributions import references
from tests.distributions.references import exact, mp, partial, table

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize(("a", "b", "x"), [(1e-3, 2, 0.1), (40, 0.5, 0.97), (300, 200, 0.5)])
def test_the_references_agree_with_mpmath(a, b, x):
    a, b, x = exact(a, b, x)
    tails = references.beta_tails(a, b, x, 1 - x)
    assert mp.almosteq(tails[1], mp.betainc(a, b, x, 1, regularized=True), 1e-25)
    assert mp.almosteq(
        references.gamma_tails(a, b)[0], mp.gammainc(a, 0, b, regularized=True), 1e-25
    )


def test_log_peak(dtype):
    a = np.array([1e-37, 1e-3, 0.5, 1, 3.99, 4, 9.99, 10, 1e3, 1e8, 1e30], dtype)
    expected = [float(x * mp.log(x) - x - mp.loggamma(x + 1)) for x in exact(*a)]
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(jax.jit(log_peak)(a), expected, rtol=2 * eps, atol=16 * eps)


def test_log_rising_keeps_its_digits_for_a_tiny_step(dtype):
    b, a = table(dtype, [(0.0,), (1e-3,), (2.5,), (1e8,)], [1e-20, 1e-3, 0.5, 1.0])
    expected = [
        float((mp.loggamma(x + step + 1) - mp.loggamma(x + 1)) / step - mp.log1p(x))
        for x, step in zip(exact(*b), exact(*a), strict=True)
    ]
    np.testing.assert_allclose(
        jax.jit(log_rising)(b, a) / a, expected, atol=8 * np.finfo(dtype).eps
    )


def test_excesses_survive_cancellation(dtype):
    a, b = np.random.default_rng(0).uniform(1e5, 1e8, (2, 200)).astype(dtype)
    p = a / (a + b)
    rows = [[Fraction(float(x)) for x in row] for row in zip(a, b, p, strict=True)]
    limit = 1e8 * np.finfo(dtype).eps ** 1.4
    expected = [float((a + b) * p - a) for a, b, p in rows]
    np.testing.assert_allclose(jax.jit(binomial_excess)(a, b, p), expected, atol=limit)
    expected = [float(b * p - Fraction(float(z))) for (_, b, p), z in zip(rows, b * p, strict=True)]
    np.testing.assert_allclose(jax.jit(product_minus)(b, p, b * p), expected, atol=limit)


def test_counts_hold_every_int32_in_float32():
    n = np.array([5, 2**24, 2**24 + 1, 10**9 + 7, 2**31 - 1, 2**31 - 1], np.int32)
    k = np.array([2, 2**24 - 1, 2**24, 3, 2**31 - 2, 10**9 + 1], np.int32)

    @jax.jit
    def counts(n, k):
        n, k = Count.of(n, np.float32), Count.of(k, np.float32)
        return n.minus(k), n.next(), k.is_below(n) & ~n.is_below(k)

    difference, following, is_ordered = counts(n, k)
    np.testing.assert_array_equal(np.sum(difference, axis=0, dtype=float), n - k)
    np.testing.assert_array_equal(np.sum(following, axis=0, dtype=float), n + 1.0)
    assert is_ordered.all()


def true_log_slope(a, log_x):
    a, log_x = exact(a, log_x)
    if log_x < -100:  # P = x^a / a!
        return (mp.digamma(a + 1) - log_x) / a
    x, upper = mp.exp(log_x), mp.exp(log_x) > a
    log_tail = functools.partial(references.log_tail, "Gamma", upper, x)
    run = mp.exp(log_tail(a, 1) - references.log_prob("Gamma", x, a, 1) - log_x)
    return abs(partial(log_tail, (a, 1), 0)) * run


def test_gamma_log_slope(dtype):
    small = table(
        dtype, [(1e-37,), (1e-3,), (0.5,), (1.0,), (3.0,)], [-1e9, -30, -1, -1e-3, 0, 1, 4]
    )
    a, z = table(dtype, [(2.0,), (9.0,), (200.0,), (1e5,), (1e8,)], [-12.0, -2, -0.1, 0.1, 2, 7])
    a, log_x = np.concatenate([small, [a, np.log(a) + z / np.sqrt(a)]], axis=1)
    with np.errstate(over="ignore"):
        expected = np.array(
            [float(true_log_slope(*row)) for row in zip(a, log_x, strict=True)], dtype
        )
    np.testing.assert_allclose(gamma_log_slope(a, log_x), expected, rtol=100 * np.finfo(dtype).eps)


def test_gamma_log_slope_is_never_nan(dtype):
    info = np.finfo(dtype)
    shapes = [(float(a),) for a in (info.tiny, 1e-20, 1, 1e8, 1e30)]
    a, log_x = table(dtype, shapes, [-np.inf, float(info.min), -1e4, -87, 0, 69, 88, 1e4])
    assert (gamma_log_slope(a, log_x) >= 0).all()
