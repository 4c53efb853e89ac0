"""The laws of extremes through a shape of 0, and the negative binomial far from its n."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.distributions import references
from tests.distributions.references import exact, mp, table

slow = pytest.mark.slow
EXTREMES = ["GeneralizedPareto", "GeneralizedExtremeValue"]
SHAPES = [0.0, 1e-30, -1e-7, 1e-3, -0.19, 0.21, 0.26, -0.45, 0.45]


def slopes_of(function, arguments):
    """By a step that is fixed, since one in proportion to a tiny shape would show nothing."""
    point, units = exact(*arguments), np.eye(len(arguments), dtype=int)
    return [float(mp.diff(function, point, tuple(unit), h=mp.mpf(1e-25))) for unit in units]


@slow
@pytest.mark.parametrize("name", EXTREMES)
def test_derivatives_through_a_shape_of_zero(name, dtype):
    def computed(p):
        law = getattr(js, name)(*p[1:])
        return jnp.stack([law.log_prob(p[0]), law.log_sf(p[0]), law.log_cdf(p[0])])

    rows = np.array([(x, c, 1, 2) for c in SHAPES for x in (1.5, 3.2, 5)], dtype)
    found = np.asarray(jax.jit(jax.vmap(jax.jacrev(computed)))(rows))
    truths = [functools.partial(references.log_prob, name)]
    truths += [functools.partial(references.log_tail, name, side) for side in (True, False)]
    tolerance = 200 * np.finfo(dtype).eps  # a slope is a sum of a few terms, which may cancel
    for row, slopes in zip(rows, found, strict=True):
        expected = [slopes_of(truth, row) for truth in truths]
        np.testing.assert_allclose(slopes, expected, tolerance, tolerance / 10, err_msg=str(row))


@slow
@pytest.mark.parametrize("name", EXTREMES)
def test_the_bend_and_a_return_level_at_a_shape_of_zero(name):
    law, x = getattr(js, name), 2.5
    bend = jax.jit(jax.hessian(lambda c: law(c).log_prob(x)))(0.0)
    truth = mp.diff(lambda c: references.log_prob(name, x, c, 0, 1), 0, 2, h=mp.mpf(1e-20))
    assert bend == pytest.approx(float(truth), rel=1e-5)
    level, slope = jax.jit(jax.value_and_grad(lambda c: law(c).isf(0.01)))(0.0)
    assert slope == pytest.approx(float(level) ** 2 / 2, rel=1e-5)


@slow
def test_the_moments_of_a_maximum(dtype):
    def moments(c):
        return jnp.stack([(law := js.GeneralizedExtremeValue(c)).mean, law.variance])

    def mean(c):
        return (mp.gamma(1 - c) - 1) / c

    def variance(c):
        return (mp.gamma(1 - 2 * c) - mp.gamma(1 - c) ** 2) / c**2

    shapes = np.array([*SHAPES, -3], dtype)
    found = jax.jit(jax.vmap(lambda c: jnp.stack([moments(c), jax.jacrev(moments)(c)])))(shapes)
    points = [c if abs(c) > 1e-20 else 1e-20 for c in shapes]
    expected = [
        [(float(f(*exact(c))), *slopes_of(f, [c])) for f in (mean, variance)] for c in points
    ]
    np.testing.assert_allclose(found.mT, expected, rtol=1e-4 if dtype == np.float32 else 1e-10)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("name", "sign"), [("GeneralizedPareto", 1), ("GeneralizedExtremeValue", -1)]
)
def test_the_ends_follow_the_sign_of_the_shape(name, sign):
    c, x = np.float32([-2, -0.5, 0, 0.5]), np.float32([-np.inf, -3, -2, -1, 0, 1, 2, 3])[:, None]
    dist = getattr(js, name)(shape=c)
    law = (stats.genpareto if sign > 0 else stats.genextreme)(sign * np.float64(c))
    np.testing.assert_array_equal(np.broadcast_arrays(*dist.support), law.support())
    np.testing.assert_allclose(dist.log_prob(x[1:]), law.logpdf(x[1:]), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(dist.cdf(x), law.cdf(x), rtol=1e-5)

    def total(*p):
        dist = getattr(js, name)(*p)
        return (dist.log_prob(x) + dist.sf(x)).sum()

    assert all(np.isfinite(g).all() for g in jax.jit(jax.grad(total, (0, 1, 2)))(c, 0.0, 1.0))
    assert not hasattr(dist, "shape") and "(shape=" in repr(dist)


@slow
def test_the_slopes_of_a_negative_binomial_by_its_mean(dtype):
    rows = [(1e6, 1e-3), (0.1, 1e8), (3.9, 4.5), (4.1, 4.5), (11.0, 0.5), (1e9, 40.0), (1e-3, 2.5)]
    n, mean, k = table(dtype, rows, [0, 2, 37, 10**8 + 3])
    one = jax.grad(lambda n, m, k: js.NegativeBinomial(n, mean=m).log_prob(k), (0, 1))
    found = np.transpose(jax.jit(jax.vmap(one))(n, mean, k))
    for slopes, count, *row in zip(found, k, n, mean, strict=True):
        truth = functools.partial(references.log_prob, "NegativeBinomial by its mean", count)
        expected = slopes_of(truth, row)
        np.testing.assert_allclose(slopes, expected, 200 * np.finfo(dtype).eps, err_msg=str(row))


@pytest.mark.medium
def test_a_negative_binomial_with_a_mean_of_zero():
    def masses(mean):
        return js.NegativeBinomial(2.5, mean=mean).log_prob(np.arange(2))

    np.testing.assert_array_equal(masses(0.0), [0, -np.inf])
    np.testing.assert_array_equal(jax.jit(jax.jacrev(masses))(0.0), [-1, 0])


def test_a_negative_binomial_takes_p_or_its_mean():
    assert js.NegativeBinomial(3, mean=9).p == js.NegativeBinomial(n=3, p=0.25).p == 0.25
    for arguments in ({}, {"p": 0.5, "mean": 1.0}):
        with pytest.raises(TypeError, match="either p or mean"):
            js.NegativeBinomial(3, **arguments)
