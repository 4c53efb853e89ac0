"""The derivatives of tuned results against those of the optima that theory gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxsim as js


def bell(loc, scale):
    return lambda x: -(((x - loc) / scale) ** 2) / 2


@pytest.mark.slow
def test_the_best_rate_for_a_gamma_law_has_the_slope_of_1_over_a(key):
    def fit(a, start):
        tuned = js.tune(key, lambda x: (a - 1) * jnp.log(x) - x, js.Exponential, start, steps=40)
        return tuned.params, tuned.loss, tuned.proposal.mean

    # The last two have no bound, and a start too far for so few steps.
    a, start = np.float32([1.5, 3, 20, 0.5, 3]), np.float32([0.1] * 4 + [1e-15])
    slopes = np.array(jax.jit(jax.vmap(jax.jacrev(fit)))(a, start))
    a = a[:3]
    np.testing.assert_allclose(slopes[:, :3], [-1 / a**2, np.log(a), np.ones(3)], rtol=3e-3)
    assert np.isnan(slopes[:, 3:]).all()


@pytest.mark.slow
def test_equal_peaks_of_which_one_is_at_an_end(key):
    def fit(a):
        def target(x):
            return jnp.logaddexp(-4 * a * x, -2 - (a * x - 2) ** 2)

        tuned = js.tune(key, target, lambda p: js.Exponential(p[0]), jnp.ones(2))  # p[1] is idle
        return jnp.append(tuned.params, tuned.loss), tuned.params[0]

    # Only the unit of x changes: the rate goes as a, and M as 1 / a.
    slopes, rate = jax.jacfwd(fit, has_aux=True)(2.0)
    np.testing.assert_allclose(slopes, [rate / 2, 0, -1 / 2], rtol=3e-3)


@pytest.mark.slow
def test_kl_follows_the_median_and_the_mean_deviation_through_a_bend(key):
    def fit(loc, scale, shift, steps=60):
        def family(p):
            return js.Laplace(p[0] + shift, p[1])

        tuned = js.tune(key, bell(loc, scale), family, (0, 1), objective="kl", steps=steps)
        return jnp.stack([*tuned.params, tuned.loss, tuned.proposal.mean])

    # The second is lost in rounding, and the third too far from the start to be reached.
    loc, scale, shift = np.float32([[1, 1e9, 0], [2, 1, 1e-15], [0.5, 0, 0]])
    slopes = np.array(jax.jacrev(jax.vmap(fit), (0, 1, 2))(loc, scale, shift))
    expected = [[1, 0, 0, 1], [0, (2 / np.pi) ** 0.5, 0, 0], [-1, 0, 0, 0]]
    # The noisiest comes from the 5,000 fresh draws beside the bend: 5 standard errors are 0.07.
    np.testing.assert_allclose(slopes[:, 0, :, 0], expected, atol=0.07)
    assert np.isnan(slopes[:, [1, 2], :, [1, 2]]).all()


@pytest.mark.slow
def test_variance_follows_a_parameter_of_f(key):
    def fit(t):
        def f(x):
            return jnp.stack([jnp.where(x > 1, jnp.exp(t * x), 0), 0 * x])

        tuned = js.tune(key, js.Normal(), js.Normal, 0, objective="variance", f=f, steps=60)
        return tuned.params, tuned.loss

    def best(t):
        def loss(m):
            second = m**2 / 2 + (2 * t - m) ** 2 / 2 + stats.norm.logsf(1 - 2 * t + m)
            return second - 2 * (t**2 / 2 + stats.norm.logsf(1 - t))

        found = optimize.minimize_scalar(loss)
        return np.array([found.x, found.fun])

    # 5 standard errors of a covariance from 100,000 effective draws.
    np.testing.assert_allclose(jax.jacrev(fit)(1.0), (best(1.01) - best(0.99)) / 0.02, atol=0.02)


def rare(key, level):
    return js.tune(key, js.Normal(), js.Normal, 0, objective="variance", f=lambda x: x > level)


def shifted(key, a, size=()):
    return js.tune(key, lambda x: bell(a, 1)(x).sum(), js.Normal, np.zeros(size), objective="kl")


@pytest.mark.medium
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda key, a: rare(key, a).proposal.mean, "may jump, moves"),
        (lambda key, a: shifted(key, a).losses[3], "on its way"),
        (lambda key, a: shifted(key, a, 513).params[0], "at most 512"),
        (jax.grad(lambda key, a: shifted(key, a).params, 1), "only first derivatives"),
    ],
)
def test_a_derivative_that_would_be_wrong_is_refused(key, function, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(function, 1), key, 2.0)


@pytest.mark.medium
def test_a_result_that_is_held_still_or_not_differentiated_needs_no_rule(key):
    jax.eval_shape(jax.grad(lambda a: a * jax.lax.stop_gradient(rare(key, a)).params), 2.0)
    assert "svd" not in str(jax.make_jaxpr(lambda a: shifted(key, a).params)(2.0))
