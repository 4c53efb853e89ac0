import functools
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._tracing.staging import stage
from tests.checks import assert_no_compilation

call = jax.jit(lambda function, x: function(x))
X = np.float32(2)


def test_a_changed_variable_is_never_stale():
    settings = {"shift": 1.0, "data": np.ones(3), "power": 2, "function": jnp.sin}

    def function(x):
        inner = jax.lax.fori_loop(0, 1, lambda _, y: y + settings["shift"], x)
        return settings["function"](inner) + (settings["data"] * x).sum() ** settings["power"]

    for change in (
        {},
        {"shift": 2.0},
        {"data": np.arange(3.0)},
        {"power": 3},
        {"function": jnp.cos},
    ):
        settings.update(change)
        np.testing.assert_allclose(call(stage("f", function, X), X), function(X), rtol=1e-6)


def test_fresh_functions_with_new_values_do_not_recompile():
    def value(a, data):
        return call(stage("f", lambda x: jax.nn.softplus(a * x) + (data * x).sum(), X), X)

    value(1.0, np.ones(3))
    with assert_no_compilation():
        result = value(0.0, np.zeros(3))
    np.testing.assert_allclose(result, np.log(2), rtol=1e-6)


def test_what_a_function_closes_over_has_a_gradient():
    assert jax.grad(lambda a: call(stage("f", lambda x: a**2 * x, X), X))(3.0) == 12


@pytest.mark.parametrize("function", [np.exp, float, lambda x: x if x > 0 else -x])
def test_a_function_that_needs_values_is_named(function):
    with pytest.raises(TypeError, match=r"cannot trace target: write it with jax\.numpy"):
        stage("target", function, X)


def by_defjvp(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, dx: (function(*x), slope * dx[0]))
    return function


def by_defjvps(slope):
    function = jax.custom_jvp(jnp.floor)
    function.defjvps(lambda dx, *_: slope * dx)
    return function


def by_nondiff_argnums(slope):
    function = jax.custom_jvp(lambda _, x: x, nondiff_argnums=(0,))
    function.defjvp(lambda a, x, dx: (x[0], a() * dx[0]))
    return lambda x: function(lambda: slope, x)


def by_defvjp(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, dy: (slope * dy,))
    return function


def by_custom_gradient(slope):
    return jax.custom_gradient(lambda x: (x, lambda dy: slope * dy))


def by_custom_root(slope):
    return lambda x: jax.lax.custom_root(lambda y: y - x, x, lambda *_: x, lambda _, b: slope * b)


def by_equinox(slope):
    function = eqx.filter_custom_jvp(lambda x: x)
    function.def_jvp(lambda x, dx: (x[0], slope * dx[0]))
    return function


def inside_jit(slope):
    return jax.jit(by_defjvp(slope))


def after_pickling(slope):
    return pickle.loads(pickle.dumps(stage("f", by_defjvp(slope), X)))


FACTORIES = [
    by_defjvp,
    by_defjvps,
    by_nondiff_argnums,
    by_defvjp,
    by_custom_gradient,
    by_custom_root,
    by_equinox,
    inside_jit,
    after_pickling,
]
slope_of = jax.jit(lambda function, x: jax.grad(function)(x))


@pytest.mark.parametrize("factory", FACTORIES)
@pytest.mark.parametrize("kind", [float, jnp.float32])
def test_functions_that_differ_only_in_their_rule_are_told_apart(factory, kind):
    for slope in (2, 3, 2):
        assert slope_of(stage("f", factory(kind(slope)), X), X) == slope


def test_a_rule_that_differs_only_in_its_own_derivative_is_told_apart():
    def factory(curvature):
        function, slope = jax.custom_jvp(lambda x: x), by_defjvp(curvature)
        function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
        return function

    second = jax.jit(lambda function, x: jax.grad(jax.grad(function))(x))
    assert [second(stage("f", factory(a), X), X) for a in (2.0, 3.0)] == [2, 3]


@pytest.mark.parametrize(
    "make",
    [
        *(functools.partial(factory, 2.0) for factory in (by_defjvp, by_defjvps, by_defvjp)),
        lambda: lambda x: jax.nn.relu(x) + jnp.logaddexp(x, 1) + jax.scipy.special.logit(x / 4),
        lambda: lambda x: js.Gamma(2.0).log_prob(x) + js.Gamma(2.0).quantile(x / 4),
    ],
)
@pytest.mark.medium
def test_the_same_rule_compiles_nothing(make):
    call(stage("f", make(), X), X)
    with assert_no_compilation():
        call(stage("f", make(), X), X)


def test_a_rule_that_cannot_be_traced_does_not_stop_the_values():
    function = jax.custom_jvp(lambda x: 3 * x)
    function.defjvp(lambda *_: 1 / 0)
    assert call(stage("f", function, X), X) == 6
