"""A cusp is bounded, however sharp; a pole is not, however weak."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxsim as js
from tests.checks import assert_mean


def cusp(x, power=0.1, tip=0.5):
    return -(x**2) / 2 - 5 * abs(x - tip) ** power


@pytest.mark.parametrize(("power", "tip"), [(0.1, 0.5), (0.05, 0.3), (0.02, 0.0), (0.1, -1.7)])
def test_the_bound_at_a_cusp(power, tip):
    found = js.find_bound(lambda x: cusp(x, power, tip), js.Laplace())
    assert found.log_bound == pytest.approx(np.log(2) + abs(tip) - tip**2 / 2, abs=1e-3)


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: js.rejection(key, cusp, js.Laplace(), 5000),
        lambda key: js.ratio_of_uniforms(key, cusp, 5000),
    ],
)
def test_draws_around_a_cusp(key, draw):
    def moment(k):
        return integrate.quad(lambda x: x**k * np.exp(cusp(x)), -9, 9, points=[0.5])[0]

    assert_mean(draw(key).samples, moment(1) / moment(0))


@pytest.mark.parametrize(
    "pole",
    [
        lambda x: -0.01 * jnp.log(abs(x - 0.5)),
        lambda x: -0.01 * jnp.log(abs(x)),
        lambda x: jnp.log(jnp.log1p(1 / abs(x - 0.5))),
        lambda x: jnp.log(jnp.log1p(1 / abs(x))),
        lambda x: jnp.log(jnp.log1p(1 / abs(x * x - 2))),  # between two floats
    ],
)
def test_weak_poles_are_reported(pole):
    with pytest.raises(js.SamplingError, match="unbounded"):
        js.find_bound(lambda x: pole(x) - x**2 / 2, js.Laplace())


def test_a_logarithmic_pole_at_an_edge_is_reported():
    with pytest.raises(js.SamplingError, match="unbounded"):
        js.find_bound(lambda x: jnp.log(-jnp.log1p(-x)), js.Uniform())
