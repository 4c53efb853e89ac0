"""Backward simulation, against the exact law of a whole path."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_frequencies, assert_mean

slow, medium = pytest.mark.slow, pytest.mark.medium


def short_run(key, transition=js.Normal, data=(0.0, 1.0), **options):
    return js.particle_filter(key, js.Normal(), transition, js.Normal, list(data), 100, **options)


@slow
@pytest.mark.optimized
def test_the_start_of_a_long_series_is_the_kalman_smoothers(key):
    times, rng = np.arange(200), np.random.default_rng(0)
    # The path is a linear function of independent noise, so its posterior is a regression.
    carry = np.tril(0.9 ** abs(times[:, None] - times))
    mean, root = carry @ np.sin(times), carry * np.where(times, 0.4, 1)
    data = np.float32(rng.normal(mean + root @ rng.normal(size=200)))
    gain = root @ root.T @ np.linalg.inv(root @ root.T + np.eye(200))
    mean += gain @ (data - mean)

    def transition(x, t):
        return js.Normal(0.9 * x + jnp.sin(t.astype(x.dtype)), 0.4)

    def paths(keys):
        run = js.particle_filter(
            keys[0], js.Normal(), transition, js.Normal, data, 2000, paths=True, check=False
        )
        return run.smooth(keys[1], 300)

    found = np.float64(jax.jit(jax.vmap(paths))(jax.random.split(key, (40, 2)))) - mean
    assert found.shape == (40, 300, 200)
    assert min(len(np.unique(x[:, 0])) for x in found) > 200
    for t, s in ((0, 0), (0, 1), (100, 101), (199, 199)):
        assert_mean(found[..., s].mean(axis=1), 0)
        assert_mean((found[..., t] * found[..., s]).mean(axis=1), gain[t, s])  # the noise is 1


@slow
@pytest.mark.optimized
def test_a_pytree_with_a_discrete_part(key):
    matrix, y = np.float32([[0.9, 0.1], [0.3, 0.7]]), np.float32([0.1, 1.9, 0.4])

    def law(probabilities):
        return js.Joint(
            k=js.Categorical(probabilities), x=lambda k: js.Normal(k.astype(float), 0.3)
        )

    def one(keys):
        laws = law([0.5, 0.5]), lambda s: law(jnp.asarray(matrix)[s["k"]])
        run = js.particle_filter(
            keys[0], *laws, lambda s: js.Normal(s["x"], 0.4), y, 500, paths=True, check=False
        )
        return run.smooth(keys[1], 1)["k"][0]

    paths = np.asarray(jax.jit(jax.vmap(one))(jax.random.split(key, (1000, 2))))
    states = np.array(list(np.ndindex(2, 2, 2)))
    weights = matrix[states[:, :-1], states[:, 1:]].prod(1) * stats.norm.pdf(y, states, 0.5).prod(1)
    assert_frequencies(np.bincount(paths @ [4, 2, 1], minlength=8), weights)


@slow
def test_paths_that_share_few_states_warn(key):
    data = np.random.default_rng(0).normal(size=300)

    def transition(x):  # the second coordinate is fixed, so no path can change its ancestor
        return js.MultivariateNormal(x * jnp.array([0.0, 1.0]), np.diag([1.0, 0.0]))

    laws = js.Normal(np.zeros(2)), transition, lambda x: js.Normal(x[0])
    run = jax.jit(lambda: js.particle_filter(key, *laws, data, 50, paths=True, check=False))()
    with pytest.warns(js.SamplingWarning, match="distinct states"):
        run.smooth(key, 100)


@medium
def test_a_pickle_leaves_out_the_transition_and_a_copy_does_not(key):
    run = short_run(key, paths=True)
    contents = pickle.dumps(run)
    assert b"staging" not in contents
    opened = pickle.loads(contents)
    assert opened.log_normalizer.std_error == run.log_normalizer.std_error
    with pytest.raises(ValueError, match="a pickle leaves out"):
        opened.smooth(key, 9)
    for copied in (copy.copy(run), copy.deepcopy(run)):
        np.testing.assert_array_equal(copied.smooth(key, 9), run.smooth(key, 9))


class OnlyDrawn(js.Distribution):
    mean: jax.Array

    def sample(self, key, shape):
        return self.mean + jax.random.normal(key, shape)

    def log_prob(self, x):
        return 0 * x


def may_reset(x):
    return js.Mixture([0.5, 0.5], [js.Normal(x), js.Bernoulli(0.5)])


@pytest.mark.parametrize("transition", [OnlyDrawn, may_reset])
def test_a_transition_with_no_density_is_filtered_and_not_smoothed(key, transition):
    run = jax.eval_shape(lambda: short_run(key, transition, paths=True))
    assert run.paths.shape == (100, 2)
    with pytest.raises(TypeError, match="density of the transition"):
        run.smooth(key, 9)


def test_mistakes(key):
    def smooth(scale, **options):
        return short_run(key, lambda x: js.Normal(x, scale), **options).smooth(key, 9).sum()

    with pytest.raises(ValueError, match="paths=True"):
        jax.eval_shape(smooth, 1.0)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda scale: smooth(scale, paths=True)), 1.0)
