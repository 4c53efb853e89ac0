"""Families with many parameters, and Equinox modules as ``init``."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsim as js
from jaxsim.tuning._parameters import split


class NonTrainable(eqx.Module):
    """As Paramax's, which is known by its name."""

    tree: jax.Array


class Model(eqx.Module):
    loc: jax.Array
    raw_scale: jax.Array
    shift: NonTrainable
    order: jax.Array
    is_used: jax.Array
    activation: object
    floor: float

    def law(self):
        loc = jnp.where(self.is_used, self.loc[self.order], 0) + self.shift.tree
        return js.Normal(loc, self.activation(self.raw_scale) + self.floor)


class Numbers(eqx.Module):
    loc: float
    scale: int


def model():
    fixed = NonTrainable(jnp.ones(2)), jnp.array([1, 0]), jnp.array([True, True])
    return Model(jnp.zeros(2), jnp.ones(2), *fixed, jax.nn.relu, 0.25)


@pytest.mark.slow
def test_a_full_factor_with_more_parameters_than_a_matrix_is_formed_for(key):
    def family(p):
        return js.MultivariateNormal(p["mean"], cholesky=jnp.tril(p["factor"]))

    init = {"mean": jnp.zeros(16), "factor": jnp.eye(16)}
    target = js.Normal(np.ones(16), 0.05)
    tuned = js.tune(key, target, family, init, objective="kl", steps=100, n=544)
    np.testing.assert_allclose(tuned.params["mean"], 1, atol=0.005)
    np.testing.assert_allclose(tuned.params["factor"], 0.05 * np.eye(16), atol=0.005)


@pytest.mark.slow
def test_too_few_draws_for_the_parameters_name_the_number_that_serves(key):
    target, init = js.Normal(np.ones(100), 0.05), (jnp.zeros(100), jnp.ones(100))
    with pytest.warns(js.SamplingWarning, match="200 parameters; raise n to 400"):
        js.tune(key, target, lambda p: js.Normal(*p), init, objective="kl", n=64, steps=10)


@pytest.mark.slow
def test_a_module_is_tuned_in_its_float_arrays_and_comes_out_of_jit_and_vmap(key):
    def fit(scale):
        target = js.Normal(np.float32([3, -2]), scale)
        return js.tune(key, target, Model.law, model(), objective="kl", steps=60, n=256)

    tuned = jax.jit(jax.vmap(fit))(np.float32([0.75, 2])).check()
    found = tuned.params
    np.testing.assert_allclose(found.loc, [[-3, 2]] * 2, atol=0.01)
    np.testing.assert_allclose(found.raw_scale, [[0.5] * 2, [1.75] * 2], atol=0.01)
    assert found.activation is jax.nn.relu and found.floor == 0.25
    np.testing.assert_array_equal(found.order, [[1, 0]] * 2)
    np.testing.assert_array_equal(found.shift.tree, 1)
    assert found.order.dtype == np.int32 and found.is_used.dtype == bool
    assert jax.tree.map(lambda x: x[0], tuned).params.law().batch_shape == (2,)


@pytest.mark.medium
def test_an_optimiser_of_ones_own_leaves_the_fixed_parts_of_a_module(key):
    init = eqx.tree_at(lambda x: x.activation, model(), abs)
    options = {"objective": "kl", "optimizer": optax.adamw(0.01, weight_decay=1), "n": 64}
    tuned = js.tune(key, js.Normal(np.ones(2)), Model.law, init, steps=3, **options)
    for result in (tuned, pickle.loads(pickle.dumps(tuned))):
        np.testing.assert_array_equal(result.params.shift.tree, 1)
        assert result.params.activation is abs and (result.params.raw_scale < 1).all()
        assert "Model" in repr(result)


def test_plain_numbers_are_tuned_outside_a_module_and_in_one_that_has_no_arrays():
    params, _ = split({"model": model(), "count": 3, "counts": np.arange(2)})
    assert [x.dtype for x in jax.tree.leaves(params)] == [np.float32] * 4
    assert jax.tree.leaves(split(Numbers(0.5, 2))[0]) == [0.5, 2]
    with pytest.raises(ValueError, match="at least one number"):
        split(eqx.nn.Lambda(jnp.tanh))
