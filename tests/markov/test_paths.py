import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._runtime.bits import Block
from jaxsim.markov import _paths
from tests.checks import (
    assert_frequencies,
    assert_independent,
    assert_law,
    assert_lowers_for_accelerators,
    assert_no_compilation,
)

MATRIX = np.array(
    [
        [0.1, 0.2, 0.0, 0.3, 0.4],
        [0.0, 0.0, 1.0, 0.0, 0.0],
        [0.2, 0.2, 0.2, 0.2, 0.2],
        [0.9, 0.0, 1e-3, 0.099, 0.0],
        [0.0, 0.5, 0.0, 0.5, 0.0],
    ]
)


def test_a_finite_path_steps_by_the_rows(key, dtype):
    path = np.asarray(js.MarkovChain(MATRIX).sample(key, 1e6, start=1))
    assert (path.shape, path[0], path.dtype.itemsize) == ((10**6,), 2, dtype.itemsize)
    for state, row in enumerate(MATRIX):
        assert_frequencies(np.bincount(path[1:][path[:-1] == state], minlength=5), row)


def test_finite_paths_from_a_law_are_independent(key):
    law = np.array([0.5, 0, 0.2, 0.3, 0])
    paths = np.asarray(js.MarkovChain(MATRIX).sample(key, 2, law, chains=100_000))
    pairs = np.bincount(5 * paths[:, 0] + paths[:, 1], minlength=25)
    assert_frequencies(pairs, ((law @ MATRIX)[:, None] * MATRIX).ravel())
    assert_independent(paths[::2, 0], paths[1::2, 0])


def test_extreme_uniforms_find_rare_steps_and_never_impossible_ones(key, monkeypatch):
    high = jnp.array([0, 0, 0, 1, 2**32 - 1], np.uint32)  # the first picks the start
    low = jnp.array([0, 0, 2**30, 0, 2**32 - 1], np.uint32)
    monkeypatch.setattr(_paths, "random_block", lambda *_: Block(high, low))
    chain = js.MarkovChain([[0, 0.4, 1e-10, 0.6, 0]] * 5)
    assert chain.sample(key, 4, 0).tolist() == [2, 2, 1, 3]


def test_empty_paths_and_other_kinds_of_key():
    for key in (jax.random.PRNGKey(0), jax.random.key(0, impl="rbg")):
        assert js.MarkovChain([[1]]).sample(key, 0, 0).shape == (0,)
        assert js.sample_path(key, js.Normal, 0, 0.0).samples.shape == (0,)


def autoregression(key, a, start=0, chains=None):
    return js.sample_path(key, lambda x: js.Normal(a * x, 1), 60, start, chains=chains)


def test_an_autoregression_settles_to_its_invariant_law(key, dtype):
    x = np.asarray(autoregression(key, 0.8, js.Normal(10, 2), chains=10_000).samples)
    assert x.dtype == dtype
    assert_law(x[:, 0], stats.norm(8, np.hypot(0.8 * 2, 1)))
    assert_law(x[:, -1], stats.norm(0, (1 - 0.8**2) ** -0.5))
    noise = x[:, 1:] - 0.8 * x[:, :-1]
    assert_independent(noise[:, 0], noise[:, 1])
    assert_independent(noise[::2], noise[1::2])


class Walk:
    """A law from outside the library, on a pytree with an integer that may be -1."""

    def __init__(self, position):
        self.position = position

    def sample(self, key, shape):
        return {"k": self.position["k"] - 1, "x": self.position["x"] / 2}

    def log_prob(self, position):
        return jnp.where(position["k"] == self.position["k"] - 1, 0.0, -jnp.inf)


def test_pytree_positions_keep_integers_and_widen_the_rest(key):
    path = pickle.loads(pickle.dumps(js.sample_path(key, Walk, 3, {"k": 1, "x": [4, 8]}))).samples
    assert (path["k"].dtype, path["k"].tolist()) == (np.int32, [0, -1, -2])
    assert path["x"].tolist() == [[2, 4], [1, 2], [0.5, 1]]


def test_a_failed_integer_draw_is_no_position(key):
    class Failing(Walk):
        def log_prob(self, position):
            return jnp.where(position["k"] >= 0, 0.0, -jnp.inf)

    with pytest.raises(js.SamplingError, match="step 2 "):
        js.sample_path(key, Failing, 3, {"k": 1, "x": 0.0})


@pytest.mark.lenient
@pytest.mark.medium
def test_failures_name_their_step_and_spare_other_elements(key):
    paths = jax.jit(jax.vmap(autoregression, (None, 0)))(key, np.array([0.5, 1e20]))
    samples = np.asarray(paths.samples)
    assert paths.status.name == ["ok", "bad_step"]
    np.testing.assert_allclose(samples[0], autoregression(key, 0.5).samples, atol=1e-5)
    assert np.isnan(samples[1]).tolist() == [False] * 2 + [True] * 58
    with assert_no_compilation(), pytest.raises(js.SamplingError, match="step 3 "):
        autoregression(key, 1e20)
    with pytest.raises(ValueError, match="start must be finite"):
        autoregression(key, 0.5, np.nan)


@pytest.mark.lenient
def test_a_path_is_differentiable_and_lowers(key):
    slope = jax.grad(lambda start: autoregression(key, 0.5, start).samples[2])(1.0)
    assert slope == pytest.approx(0.5**3)
    assert_lowers_for_accelerators(autoregression, key, 0.5)


@pytest.mark.parametrize(
    ("transition", "error", "words"),
    [
        (js.Normal(), TypeError, "such as lambda"),
        (MATRIX, TypeError, r"js\.MarkovChain"),
        (lambda x: x + 1, TypeError, "must be a Distribution"),
        (lambda x: js.Normal(x + jnp.zeros(2)), ValueError, r"shape \(\) to one of \(2,\)"),
        (lambda x: js.Normal(np.sin(x)), TypeError, "cannot trace transition"),
    ],
)
def test_mistakes(key, transition, error, words):
    with pytest.raises(error, match=words):
        js.sample_path(key, transition, 5, 0.0)
