"""Arguments that several functions share mean the same in each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_law

slow, LAW = pytest.mark.slow, js.Normal(3.0)
MEANS = {
    "by position": lambda key: js.expectation(key, LAW, 9999),
    "by name": lambda key: js.expectation(key, dist=LAW, n=9999),
    "with n by name": lambda key: js.expectation(key, LAW, n=9999),
    "None": lambda key: js.expectation(key, None, LAW, 9999),
    "weights": lambda key: js.importance(key, LAW, js.Laplace(3.0), 9999).expectation(),
}


@pytest.mark.parametrize("name", MEANS)
def test_f_is_optional(key, name):
    estimate = MEANS[name](key)
    assert abs(estimate.value - 3) < 5 * estimate.std_error


LONG_CALLS = {
    "expectation": lambda key, **options: js.expectation(key, LAW, 99, **options),
    "replicate": lambda key, **options: js.replicate(key, LAW.sample, 99, truth=3, **options),
    "quantile": lambda key, **options: js.quantile(key, None, LAW, 0.5, 99, **options),
    "run": lambda key, **options: js.mcmc.run(
        key, js.mcmc.random_walk(LAW, 2.0), 3.0, 99, **options
    ),
    "smc": lambda key, **options: js.smc(key, LAW, LAW.log_prob, 999, **options),
    "rare_event": lambda key, **options: js.rare_event(key, abs, LAW, 3.0, 999, **options),
    "particle_filter": lambda key, **options: js.particle_filter(
        key, LAW, js.Normal, js.Normal, [3.0], 99, **options
    ),
}


@slow
@pytest.mark.parametrize("name", LONG_CALLS)
def test_progress_and_mesh(key, name, capsys):
    for progress in (True, False, None):
        LONG_CALLS[name](key, progress=progress)
        assert bool(capsys.readouterr().err) == bool(progress)
    with pytest.raises(TypeError, match="progress must be True, False or None"):
        LONG_CALLS[name](key, progress="no")
    if name != "particle_filter":
        with pytest.raises(TypeError, match=r"mesh must be a jax\.sharding\.Mesh"):
            LONG_CALLS[name](key, mesh=jax.devices())


def in_blocks(target):
    return js.mcmc.gibbs([js.mcmc.slice_sampler(target), js.mcmc.random_walk(target)])


@slow
@pytest.mark.parametrize("make", [js.mcmc.random_walk, js.mcmc.mala, js.mcmc.nuts, in_blocks])
def test_a_loop_of_ones_own_with_the_tuning_of_a_run(key, make):
    scales = np.float32([1e-3, 1e3])
    kernel = make(js.Normal(0.0, scales))
    chains = js.mcmc.run(key, kernel, np.zeros(2), 1000)
    tuned = chains.tuned(kernel)

    def step(state, key):
        state, _ = tuned.step(key, state)
        return state, state.position

    _, path = jax.lax.scan(
        step, tuned.init(chains.state.position[0]), jax.random.split(key, 60_000)
    )
    again = js.mcmc.run(key, tuned, np.zeros(2), 500, thin=30).samples
    for draws in (path[::30], again):
        assert_law(np.asarray(draws) / scales, stats.norm())
    with pytest.raises(ValueError, match="the run's own kernel"):
        chains.tuned(js.mcmc.random_walk(js.Normal(jnp.zeros(2)), 1.0))
