"""The figures of repeated estimates."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests import checks


def variance_of_five(key, scale=1.0):
    return js.Normal(0.0, scale).sample(key, 5).var()


def test_figures_of_a_biased_estimator(key, dtype):
    result = js.replicate(key, variance_of_five, 100_000, truth=1)
    errors = np.float64(result.estimates) - 1
    checks.assert_mean(errors, -0.2)
    checks.assert_mean(errors**2, 0.32 + 0.04)
    found = [result.bias, result.variance, result.mse, result.rmse**2, result.rae]
    mse = np.square(errors).mean()
    np.testing.assert_allclose(
        found, [errors.mean(), errors.var(), mse, mse, abs(errors).mean()], 1e-5
    )
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.medium
def test_chunks_and_a_vmap_over_parameters_change_nothing(key):
    def run(scale, chunk=None):
        return js.replicate(
            key, lambda key: variance_of_five(key, scale), 1000, truth=scale**2, chunk=chunk
        )

    whole, chunked = run(2.0), run(2.0, chunk=300)
    batch = jax.vmap(lambda scale: run(scale, chunk=300))(jnp.array([2.0, -1.0]))
    for estimates in (chunked.estimates, batch.estimates[0]):
        np.testing.assert_allclose(estimates, whole.estimates, rtol=1e-5)
    assert batch.ok.tolist() == [True, False] and jnp.isnan(batch.rmse[1])
    with checks.assert_no_compilation():
        run(3.0)


def test_memory_does_not_grow_with_the_repeats(key):
    def run(key):
        return js.replicate(key, lambda key: js.Normal().sample(key, 10**5).std(), 10**4, truth=1)

    assert jax.jit(run).lower(key).compile().memory_analysis().temp_size_in_bytes < 2**25


@pytest.mark.slow
def test_a_failed_repeat_is_reported_in_its_own_words(key):
    with pytest.raises(js.SamplingError, match="f is NaN"):
        js.replicate(key, lambda key: js.expectation(key, jnp.log, js.Normal(2), 3), 500, truth=0)


def test_mistakes_are_named(key):
    with pytest.raises(ValueError, match="truth has shape"):
        js.replicate(key, variance_of_five, 10, truth=np.ones(2))
    with pytest.raises(TypeError, match="numbers or an Estimate"):
        js.replicate(key, lambda key: js.importance(key, js.Normal(), js.Normal(), 9), 10, truth=0)
