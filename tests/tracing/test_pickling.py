import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._tracing.staging import stage

KNOTS = np.linspace(-3, 3, 7)

LAWS = {
    "from_density": (
        lambda: js.from_density(lambda x: 2 * jnp.log(x) - x, (0, np.inf)),
        stats.gamma(3),
    ),
    "from_pmf": (lambda: js.from_pmf(lambda k: -k * jnp.log(2), (1, np.inf)), stats.geom(0.5)),
    "from_quantile": (lambda: js.from_quantile(lambda u: -jnp.log1p(-u)), stats.expon()),
    "transformed": (lambda: js.Transformed(js.Normal(), jnp.exp, jnp.log), stats.lognorm(1)),
}


def round_trip(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize("duplicate", [round_trip, copy.deepcopy])
@pytest.mark.parametrize("name", LAWS)
def test_a_law_survives(key, name, duplicate):
    make, truth = LAWS[name]
    law, x = make(), np.array([1.0, 2, 3])
    twin = duplicate(law)
    np.testing.assert_array_equal(twin.sample(key, 5), law.sample(key, 5))
    log_prob = truth.logpmf(x) if name == "from_pmf" else truth.logpdf(x)
    np.testing.assert_allclose(twin.log_prob(x), log_prob, atol=1e-5)


@jax.custom_jvp
def steeper(x):
    return x


steeper.defjvp(lambda x, dx: (steeper(x[0]), 3 * x[0] * dx[0]))


@jax.custom_vjp
def reversed_slope(x):
    return x


reversed_slope.defvjp(lambda x: (x, None), lambda _, change: (-change,))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.interp(x, KNOTS, KNOTS**2) + jnp.logaddexp(x, 1) + jax.nn.relu(x),
        lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x),
        lambda x: jax.lax.scan(lambda c, t: (c * x + t, None), 0.0, KNOTS)[0],
        lambda x: jnp.zeros(3).at[1].add(x).sum() ** 2,
        jax.jit(lambda x: (x * KNOTS).max() * x),
        js.Beta(2, 3).log_prob,
        js.Truncated(js.Normal(), 0, 1).log_prob,
        steeper,
        reversed_slope,
    ],
)
@pytest.mark.slow
def test_values_and_two_derivatives_are_kept(function):
    twin = round_trip(stage("f", function, np.float32(0)))
    for change in (lambda f: lambda x: f(x), jax.grad, lambda f: jax.grad(jax.grad(f))):
        expected = jax.jit(change(function))(0.7)
        np.testing.assert_allclose(jax.jit(change(twin))(0.7), expected, rtol=1e-5, atol=1e-6)


def test_a_callback_is_refused_by_name():
    with pytest.raises(pickle.PicklingError, match="pure_callback"):
        pickle.dumps(stage("f", lambda x: jax.pure_callback(np.sin, x, x), np.float32(0)))
