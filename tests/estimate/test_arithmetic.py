"""Arithmetic on estimates, against the delta method by hand and against repeated runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.checks import assert_mean


def estimate(value, error):
    return js.Estimate(jnp.asarray(value), jnp.asarray(error), js.Status.first({}))


A, B = estimate(6.0, 0.3), estimate(2.0, 0.04)


@pytest.mark.parametrize(
    ("formula", "value", "error"),
    [
        (lambda: A + B, 8, np.hypot(0.3, 0.04)),
        (lambda: A - B, 4, np.hypot(0.3, 0.04)),
        (lambda: A * B, 12, 12 * np.hypot(0.05, 0.02)),
        (lambda: A / B, 3, 3 * np.hypot(0.05, 0.02)),
        (lambda: 1 - np.float64(2) * -A, 13, 0.6),
        (lambda: jnp.array([1.0, 4.0]) / B, [0.5, 2], [0.01, 0.04]),
        (lambda: sum([A, B]) ** 2, 64, 16 * np.hypot(0.3, 0.04)),
        (lambda: 1 / B / np.int32(2), 0.25, 0.005),
        (lambda: B.map(jnp.log), np.log(2), 0.02),
        (lambda: estimate(1e-30, 1e-32) / estimate(2e-30, 0.0), 0.5, 0.005),
        (
            lambda: jax.jit(lambda a, b: (a - b).map(jnp.sqrt))(A, B).check(),
            2,
            np.hypot(0.3, 0.04) / 4,
        ),
    ],
)
def test_the_delta_method(formula, value, error):
    result = formula()
    assert isinstance(result, js.Estimate)
    np.testing.assert_allclose([result.value, result.std_error], [value, error], rtol=1e-5)


def test_floats_formats_and_pytrees():
    assert (float(A), f"{A:.3f}", f"{A}", repr(A + 0)) == (6, "6.000 ± 0.300", *["6.00 ± 0.30"] * 2)
    tree = js.Estimate({"x": jnp.ones(2)}, {"x": jnp.full(2, 0.1)}, A.status)
    assert f"{2 * tree:.1f}" == "{'x': [2.0 ± 0.2, 2.0 ± 0.2]}"
    with pytest.raises(TypeError, match="one number"):
        float(tree)


@pytest.mark.parametrize(
    "formula", [lambda a: a - a, lambda a: (a + B) / (2 * a), lambda a: a.map(jnp.exp) * a]
)
def test_an_estimate_is_not_combined_with_itself(formula):
    for call in (formula, jax.jit(formula)):
        with pytest.raises(ValueError, match="with itself"):
            call(A)


@pytest.mark.parametrize("f", [jnp.sum, jnp.cumsum, jax.nn.softmax, lambda x: x > 0])
def test_map_refuses_what_would_need_a_covariance(f):
    with pytest.raises(ValueError, match="each element alone"):
        estimate([1.0, 2.0], [0.1, 0.1]).map(f)


@pytest.mark.parametrize(
    "formula",
    [
        lambda: A / estimate(0.1, 0.05),
        lambda: estimate(0.0, 0.1) ** 2,
        lambda: estimate(-500.0, 0.01).map(jnp.exp),
        lambda: estimate(500.0, 0.01).map(jnp.exp),
        lambda: jax.jit(lambda: 2 * estimate(0.0, 2.0).map(jnp.exp))().check(),
    ],
)
def test_a_bar_that_cannot_be_trusted_warns(formula):
    with pytest.warns(js.SamplingWarning, match="bends"):
        formula()


def test_a_failure_is_passed_on(key):
    result = jax.jit(lambda: A - js.expectation(key, jnp.log, js.Normal(), 100))()
    with pytest.raises(js.SamplingError, match="NaN"):
        result.check()


@pytest.mark.medium
def test_the_error_of_a_ratio_matches_its_spread(key):
    def ratio(key):
        a, b = (js.expectation(k, jnp.exp, js.Uniform(), 500) for k in jax.random.split(key))
        result = a / b
        return (result.value - 1) / result.std_error

    assert_mean(jax.vmap(ratio)(jax.random.split(key, 4000)) ** 2, 1)
