"""Tuned proposals against the optima that theory gives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, special, stats

import jaxsim as js
from tests.checks import assert_lowers_for_accelerators, assert_no_compilation


def gamma_density(a):
    return lambda x: (a - 1) * jnp.log(x) - x


def bell(x):
    return -(x**2) / 2


@pytest.mark.medium
def test_the_best_exponential_envelope_of_a_gamma_law(key, dtype):
    # After the grid: three starts with no finite bound, a target that has none, a bad start.
    a = np.array([1.1, 1.5, 2, 5, 10, 20, 50, 2, 2, 2, 0.5, 2])
    start = np.array([0.001] * 7 + [1, 2, 1000, 0.5, -1])
    tuned = jax.jit(jax.vmap(lambda a, rate: js.tune(key, gamma_density(a), js.Exponential, rate)))(
        a, start
    )
    assert tuned.params.dtype == dtype
    assert tuned.status.name == ["ok"] * 10 + ["unbounded_ratio", "invalid_parameters"]
    assert np.isnan(tuned.params[10:]).all()
    a = a[:10]
    np.testing.assert_allclose(tuned.params[:10], 1 / a, rtol=1e-3)
    np.testing.assert_allclose(tuned.loss[:10], a * np.log(a) + 1 - a, rtol=1e-5, atol=1e-4)
    assert np.exp(tuned.losses[2, 0]) == pytest.approx(np.exp(-1) / 0.001 / 0.999, rel=1e-4)
    assert np.isinf(tuned.losses[7:10, 0]).all()


@pytest.mark.parametrize(("optimizer", "error"), [(None, 2e-3), (optax.adam(0.03), 0.02)])
@pytest.mark.slow
def test_an_optimum_with_two_equal_peaks(key, optimizer, error):
    def family(p):
        return js.Cauchy(p["loc"], jnp.exp(p["log_scale"]))

    tuned = js.tune(key, bell, family, {"loc": 2, "log_scale": 1}, optimizer=optimizer)
    np.testing.assert_allclose(jax.tree.leaves(tuned.params), 0, atol=error)
    assert tuned.loss == pytest.approx(np.log(2 * np.pi) - 0.5, abs=error)
    np.testing.assert_array_equal(js.plot.tuning(tuned).lines[0].get_ydata()[:5], tuned.losses[:5])


@pytest.mark.slow
def test_a_multivariate_t_whose_best_peak_is_a_whole_ellipse(key):
    mean, cov = np.array([3.0, -2.0]), np.array([[4, 1.8], [1.8, 1]])
    precision = np.linalg.inv(cov)

    def family(p):
        return js.MultivariateT(5, p[0], cholesky=jnp.tril(p[1]))

    init = (jnp.zeros(2), jnp.eye(2))
    tuned = js.tune(key, lambda x: -(x - mean) @ precision @ (x - mean) / 2, family, init)
    # With the target's covariance as its scale, the ratio peaks at a squared distance of 2.
    best = -1 - stats.multivariate_t(mean, cov, 5).logpdf(mean + np.linalg.cholesky(cov) @ [1, 1])
    assert tuned.loss == pytest.approx(best, abs=0.01)
    np.testing.assert_allclose(tuned.params[0], mean, atol=0.02)


@pytest.mark.slow
def test_kl_matches_moments_and_ess_minimises_the_second_moment_of_the_weights(key):
    def target(x):
        return jnp.logaddexp(-2 * (x - 102) ** 2, -2 * (x - 98) ** 2) - 1000

    x = np.linspace(-8, 8, 4001)
    log_p = np.logaddexp(-2 * (x - 2) ** 2, -2 * (x + 2) ** 2)
    best = optimize.minimize_scalar(
        lambda s: special.logsumexp(2 * log_p - stats.norm.logpdf(x, 0, s)), bounds=(1, 5)
    ).x
    for objective, scale in (("kl", 4.25**0.5), ("ess", best)):
        tuned = js.tune(key, target, lambda p: js.Normal(*p), (0, 1), objective=objective)
        np.testing.assert_allclose(tuned.params, (100, scale), atol=0.05)


@pytest.mark.slow
def test_a_mixture_recovers_the_target_it_can_equal(key):
    def family(p):
        return js.Mixture(jax.nn.softmax(p["logits"]), js.Normal(p["loc"], p["scale"]))

    truth = {"logits": np.log([0.3, 0.7]), "loc": np.array([-2, 3]), "scale": np.array([0.5, 1])}
    init = {"logits": jnp.zeros(2), "loc": jnp.array([-1, 1]), "scale": jnp.full(2, 2)}
    tuned = js.tune(key, family(truth), family, init, objective="kl")
    np.testing.assert_allclose(jax.nn.softmax(tuned.params["logits"]), [0.3, 0.7], atol=0.01)
    for name in ("loc", "scale"):
        np.testing.assert_allclose(tuned.params[name], truth[name], atol=0.02)


@pytest.mark.slow
def test_the_best_shift_for_a_rare_event(key):
    def shift_for(level):
        return js.tune(key, bell, js.Normal, 0, objective="variance", f=lambda x: x > level)

    def best(level):
        """The second moment of weight times indicator is exp(m^2) P(Z > level + m)."""
        return optimize.minimize_scalar(lambda m: m**2 + stats.norm.logsf(level + m)).x

    levels = np.array([2.0, 4, 8, 12])
    shifts = jax.vmap(shift_for)(levels).check().params
    np.testing.assert_allclose(shifts, [best(level) for level in levels], atol=0.03)
    assert_lowers_for_accelerators(shift_for, 2.0)


@pytest.mark.slow
def test_a_discrete_family_and_new_values_that_compile_nothing(key):
    def fit(mean):
        return js.tune(key, js.Binomial(20, mean / 20), js.Poisson, 1.0, objective="kl").params

    assert fit(6.0) == pytest.approx(6, abs=0.05)
    with assert_no_compilation():
        rate = fit(11.0)
    assert rate == pytest.approx(11, abs=0.05)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"family": js.Normal()}, TypeError, "family must be a function"),
        ({"family": lambda loc: loc}, TypeError, "what family returns"),
        ({"objective": "elbo"}, ValueError, "objective"),
        ({"objective": "variance"}, ValueError, "needs f"),
        ({"f": jnp.exp}, ValueError, "does not use f"),
        ({"init": {}}, ValueError, "at least one number"),
        ({"init": np.nan}, ValueError, "init"),
        ({"steps": 0}, ValueError, "steps"),
        ({"optimizer": optax.adam}, TypeError, "optimizer"),
        ({"key": 0}, TypeError, "key"),
    ],
)
def test_mistaken_arguments(key, change, error, message):
    with pytest.raises(error, match=message):
        js.tune(**{"key": key, "target": bell, "family": js.Cauchy, "init": 0.0} | change)
