"""The derivative of a mean of logs, where draws stop at the last float."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import polygamma

import jaxsim as js
from jaxsim import random
from tests.checks import assert_mean, assert_near

N, A = 50_000, 0.01
ONE, TWO, THREE, TWENTY = (polygamma(1, k * A) for k in (1, 2, 3, 20))


def shares(a, classes):
    return jnp.full(classes, A).at[0].set(a)


CASES = {
    "gamma": (lambda key, a: random.gamma(key, a, (N,)), ONE),
    "Gamma": (lambda key, a: js.Gamma(a, 3.0).sample(key, N), ONE),
    "a rate": (lambda key, a: js.Gamma(A, a).sample(key, N), -1 / A),
    "chisquare": (lambda key, a: random.chisquare(key, 2 * a, (N,)), ONE),
    "beta": (lambda key, a: random.beta(key, a, A, (N,)), ONE - TWO),
    "1 - beta": (lambda key, a: 1 - js.Beta(A, a).sample(key, N), ONE - TWO),
    "f": (lambda key, a: random.f(key, 2 * a, 5.0, (N,)), ONE - 1 / A),
    "dirichlet": (lambda key, a: random.dirichlet(key, shares(a, 3), (N,))[:, 0], ONE - THREE),
    "Dirichlet": (lambda key, a: js.Dirichlet(shares(a, 20)).sample(key, N)[:, 0], ONE - TWENTY),
    "Weibull": (lambda key, a: js.Weibull(scale=1e-9, concentration=3 * a).sample(key, N),
                np.euler_gamma / (3 * A**2)),
    "LogNormal": (lambda key, a: js.LogNormal(-9000 * a, 5.0).sample(key, N), -9000),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
@pytest.mark.medium
def test_the_slope_of_a_mean_of_logs(key, name):
    draw, expected = CASES[name]
    slopes = np.float64(jax.jacfwd(lambda a: jnp.log(draw(key, a)))(A))
    if name in ("a rate", "LogNormal"):  # each draw has the same slope
        np.testing.assert_allclose(slopes, expected, rtol=1e-4)
    else:
        assert_mean(slopes, expected)
    backward = jax.grad(lambda a: jnp.log(draw(key, a)).mean())(A)
    assert backward == pytest.approx(slopes.mean(), rel=1e-3)


@pytest.mark.parametrize("b", [1e-2, 1e-3])
@pytest.mark.medium
def test_the_slope_of_a_plain_mean_is_not_disturbed(key, b):
    slopes = jax.jacfwd(lambda b: random.beta(key, 2.0, b, (20 * N,)))(b)
    assert_mean(slopes, -2 / (2 + b) ** 2)


@pytest.mark.medium
def test_the_slope_of_an_expectation(key):
    def mean(a):
        return js.expectation(key, lambda x: jnp.log(x[0]), js.Dirichlet(shares(a, 3)), N).value

    # The slope of one draw has a standard deviation of about 1 / A^2.
    with pytest.warns(js.SamplingWarning, match="the mean is biased"):  # but not its slope
        slope = jax.grad(mean)(A)
    assert slope == pytest.approx(ONE - THREE, abs=5 / A**2 / N**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "law", "options"),
    [
        (jnp.log, js.Gamma, {"gradient": "score"}),
        (jnp.log, lambda a: js.Truncated(js.Gamma(a), 0, 5), {}),
        (lambda x: jnp.log1p(-x), lambda a: js.Beta(2.0, a / 10), {}),
        (lambda x: jnp.log(x) ** 2, js.Gamma, {}),
        (jnp.log, js.InverseGamma, {}),
        (jnp.log, lambda a: js.Pareto(concentration=a, scale=1.0), {}),
    ],
)
@pytest.mark.filterwarnings("ignore:f still changes")
def test_a_slope_that_depends_on_the_lost_mass_is_nan(key, f, law, options):
    assert np.isnan(jax.grad(lambda a: js.expectation(key, f, law(a), 4096, **options).value)(A))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2])
def test_a_nearly_singular_wishart(key, size):
    def mean(df):
        law = js.Wishart(df, np.eye(size))
        return js.expectation(key, lambda x: jnp.linalg.slogdet(x)[1], law, 100_000).value

    with pytest.warns(js.SamplingWarning, match="last float"):
        assert np.isnan(jax.grad(mean)(0.03 if size == 1 else 1.3))
    expected = polygamma(1, (size + 3 - np.arange(size)) / 2).sum() / 2
    assert jax.grad(mean)(size + 3.0) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("f", "make", "bad"),
    [
        (jnp.log, js.Gamma, 0.02),
        pytest.param(
            lambda x: jnp.log1p(-x), lambda b: js.Beta(2.0, b), 0.1, marks=pytest.mark.slow
        ),
        (lambda x: (x - 1e6) ** 2, lambda scale: js.Normal(1e6, scale), 0.01),
    ],
)
@pytest.mark.medium
def test_a_mean_that_floats_spoil_is_told(key, f, make, bad):
    def mean(a):
        return js.expectation(key, f, make(a), 1000)

    compiled = jax.jit(mean)
    for call in (mean, lambda a: compiled(a).check()):
        assert call(0.9).ok
        with pytest.warns(js.SamplingWarning, match="float.*x64"):
            call(bad)


@pytest.mark.medium
def test_a_mean_that_the_last_float_does_not_move_is_quiet(key):
    assert_near(js.expectation(key, js.Gamma(0.02), 100_000), 0.02)


@pytest.mark.medium
def test_the_laws_of_conditionals(key):
    def mean(a):
        law = js.Joint(x=js.Gamma(a), y=lambda x: js.Normal(x), p=lambda x: js.Beta(2 + 0 * x, 2.0))
        return js.expectation(key, lambda z: z["y"] * z["p"], law, N)

    assert_near(mean(2.0), 1)
    assert jax.grad(lambda a: mean(a).value)(2.0) == pytest.approx(0.5, abs=0.02)
