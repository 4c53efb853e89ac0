"""Antithetic, stratified and Sobol draws of laws that have no one quantile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests import checks

slow = pytest.mark.slow


def joint():
    counts = js.Joint(rate=js.Exponential(0.5), count=lambda rate: js.Geometric(1 / (1 + rate)))
    return counts, lambda x: x["count"], 3


def copula():
    law = js.GaussianCopula(0.5, [js.LogNormal(0, 0.5), js.Normal(1)])
    return law, jnp.prod, 1.25 * np.exp(1 / 8)


def t_copula():
    law = js.StudentTCopula(3, 0.5, js.Uniform(jnp.zeros(3), 1))
    return law, lambda x: jnp.stack([x[2], (x > 0.5).all().astype(x.dtype)]), [0.5, 0.25]


def transformed():
    law = js.Transformed(js.MultivariateNormal(jnp.zeros(2), np.eye(2) / 4), jnp.exp, jnp.log)
    return law, jnp.sum, 2 * np.exp(1 / 8)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        pytest.param(joint, "sobol", marks=pytest.mark.medium),
        pytest.param(copula, "antithetic", marks=slow),
        pytest.param(t_copula, "sobol", marks=slow),
        pytest.param(transformed, "stratified", marks=slow),
    ],
)
def test_the_mean_is_right_and_its_error_smaller(key, make, method):
    law, f, truth = make()
    plain, spread = (js.expectation(key, f, law, 2**14, method=x) for x in ("iid", method))
    checks.assert_near(spread, truth)
    assert (spread.std_error < 0.8 * plain.std_error).all()


@slow
def test_a_gradient_and_a_failure_pass_through_the_map(key):
    def mean(scale):
        law = js.Joint(x=js.Uniform(scale, 2 * scale + 1), y=lambda x: js.Normal(0.0, x))
        return js.expectation(key, lambda point: abs(point["y"]), law, 2**14, method="sobol").value

    np.testing.assert_allclose(jax.grad(mean)(1.0), 1.5 * (2 / np.pi) ** 0.5, 0.01)
    with pytest.raises(js.SamplingError, match="a draw failed"):
        mean(-0.25)


def test_a_part_with_no_map_is_refused(key):
    with pytest.raises(TypeError, match="a part of this Joint lacks"):
        js.expectation(key, js.Joint(x=js.Dirichlet(jnp.ones(2))), 99, method="sobol")
