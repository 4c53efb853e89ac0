"""Quantiles and shortfalls, against the draws in full and against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._runtime.bits import fold_in
from tests import checks

medium, slow = pytest.mark.medium, pytest.mark.slow
LEVELS = np.array([0.01, 0.5, 0.995])
BLOCKS, BLOCK = 16, 4096


def awkward(z):
    """Far from 0; with a cap that has mass; on integers; tiny; and in two narrow, distant modes."""
    modes = jnp.where(z > 1, 1e6, 1e3) + z
    return jnp.stack([1e4 + z, jnp.minimum(z, 2), jnp.round(3 * z), 1e-30 * jnp.exp(z), modes])


@medium
@pytest.mark.filterwarnings("ignore:only 0 draws lie above")  # the cap
def test_the_figures_are_those_of_the_sorted_draws(key, dtype):
    draws = np.concatenate([js.Normal().sample(fold_in(key, i), BLOCK) for i in range(BLOCKS)])
    values = np.float64(jax.vmap(awkward)(draws))
    quantiles = np.quantile(values, LEVELS, axis=0, method="inverted_cdf")
    excess = np.maximum(values[:, None] - quantiles, 0) / (1 - LEVELS[:, None])
    for function, expected in [
        (js.quantile, quantiles),
        (js.expected_shortfall, quantiles + excess.mean(axis=0)),
    ]:
        found = function(key, awkward, js.Normal(), LEVELS, BLOCKS * BLOCK)
        slack = 0.1 * np.asarray(found.std_error) + 2 * np.finfo(dtype).eps * abs(expected)
        assert (abs(found.value - expected) <= slack).all()
    np.testing.assert_allclose(found.std_error, excess.std(axis=0) / len(values) ** 0.5, 0.03)


@slow
def test_few_draws_on_both_sides_of_zero(key, dtype):
    def f(z):
        return jnp.stack([z, jnp.maximum(z, 0), jnp.sinh(9 * z), jnp.where(z > 1, 1e6, 1e3) + z])

    keys = jax.random.split(key, 200)
    found = jax.vmap(lambda key: js.quantile(key, f, js.Normal(), 0.695, 100))(keys)
    draws = jax.vmap(lambda key: jax.vmap(f)(js.Normal().sample(fold_in(key, 0), 100)))(keys)
    expected = np.sort(draws, axis=1)[:, 69]
    assert (abs(found.value - expected) <= 0.1 * found.std_error + 1e-5 * abs(expected)).all()
    np.testing.assert_allclose(found.std_error[:, 0].mean(), 0.46 / 10 / stats.norm.pdf(0.51), 0.1)


def shortfall_of(law, level):
    return law.expect(lambda x: x, lb=law.ppf(level)) / (1 - level)


@slow
@pytest.mark.optimized
@pytest.mark.parametrize("is_shortfall", [False, True])
def test_intervals_cover(key, is_shortfall):
    laws, levels = [stats.norm(), stats.lognorm(1), stats.pareto(3)], [0.5, 0.99]
    function = js.expected_shortfall if is_shortfall else js.quantile
    exact = shortfall_of if is_shortfall else lambda law, level: law.ppf(level)

    def three(z):
        return jnp.stack([z, jnp.exp(z), js.Normal().sf(z) ** (-1 / 3)])

    def estimate(key):  # without its warnings, which a few of the heavy tails give
        found = jax.jit(lambda key: function(key, three, js.Normal(), levels, 4000))(key)
        return jnp.stack(found.interval())

    low, high = np.asarray(js.replicate(key, estimate, 3000).estimates).swapaxes(0, 1)
    truth = np.array([[exact(law, level) for law in laws] for level in levels])
    shares = ((low <= truth) & (truth <= high)).mean(axis=0)
    assert ((shares > 0.92) & (shares < 0.98)).all(), shares


@slow
def test_a_level_at_a_step_of_a_discrete_law(key):
    level = stats.poisson.cdf(4, 3) + 0.002  # half a standard error above it
    estimate = lambda key: js.quantile(key, None, js.Poisson(3.0), level, 10_000)  # noqa: E731
    study = js.replicate(key, estimate, 400, truth=5)
    assert set(np.asarray(study.estimates.value)) == {4, 5}
    assert study.coverage().value > 0.95


@medium
def test_a_level_beyond_the_draws_is_told(key):
    with pytest.warns(js.SamplingWarning, match=r"only 1e-05 of the n draws.*js\.rare_event"):
        found = js.quantile(key, None, js.Normal(), 1 - 1e-9, 10_000)
    assert found.interval()[1] == found.std_error == np.inf
    with pytest.warns(js.SamplingWarning, match="no finite variance"):
        js.expected_shortfall(key, None, js.Pareto(1.2, 1.0), 0.9, 10_000)
    with pytest.warns(js.SamplingWarning, match="which is a point mass"):
        js.expected_shortfall(key, lambda x: x > 1e5, js.Pareto(1.2, 1.0), 0.9, 10_000)


@medium
def test_pytrees_infinities_and_failures(key):
    def f(x):
        return {"time": jnp.where(x > 0.5, np.inf, x), "pair": jnp.stack([x, -x])}

    found = js.quantile(key, f, js.Uniform(), [[0.25], [0.75]], 9999)
    assert found.value["pair"].shape == found.interval()[0]["pair"].shape == (2, 1, 2)
    assert found.value["time"][1, 0] == np.inf and abs(found.value["time"][0, 0] - 0.25) < 0.022
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    with pytest.raises(js.SamplingError, match="f is NaN"):
        js.quantile(key, jnp.log, js.Normal(), 0.9, 9999)


@slow
def test_a_mesh_and_tracing_change_nothing(key):
    def run(level, **options):
        return js.expected_shortfall(key, None, js.Exponential(), level, 100_001, **options)

    checks.assert_near(plain := run(0.75), 1 + np.log(4))
    spread = run(0.75, mesh=jax.make_mesh((4,), ("devices",)))
    batch = jax.vmap(run)(jnp.array([0.75, 1.5]))
    assert batch.status.name == ["ok", "invalid_level"]
    np.testing.assert_allclose([spread.value, batch.value[0]], plain.value, 1e-6)


@medium
@pytest.mark.cpu_only
def test_memory_does_not_grow_with_n(key):
    run = jax.jit(lambda key: js.quantile(key, None, js.Normal(), LEVELS, 10**11))
    assert run.lower(key).compile().memory_analysis().temp_size_in_bytes < 2**24


def test_mistakes_are_named(key):
    with pytest.raises(ValueError, match="level must be strictly between 0 and 1"):
        js.quantile(key, None, js.Normal(), 99.5, 999)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda x: js.quantile(key, None, js.Normal(x), 0.5, 999).value)(0.0)
