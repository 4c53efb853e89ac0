import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.mcmc import random_walk, run
from tests.checks import (
    assert_count,
    assert_independent,
    assert_law,
    assert_lowers_for_accelerators,
    assert_no_compilation,
)

N = 2_500  # more than two blocks of steps


def walk(loc=0.0, scale=2.4):
    return random_walk(lambda x: -0.5 * (x - loc) ** 2, scale)


@pytest.mark.slow
def test_burn_in_and_thinning_only_leave_steps_out(key):
    whole = run(key, walk(), 0.0, N, warmup=0).samples
    for warmup, thin, n in [(1_100, 1, 1_400), (5, 7, 350), (0, 1_200, 2)]:
        part = run(key, walk(), 0.0, n, warmup=warmup, thin=thin).samples
        np.testing.assert_array_equal(part, whole[:, warmup + thin - 1 :: thin][:, :n])


@pytest.mark.lenient
def test_the_acceptance_rate_counts_the_moves_after_warm_up(key):
    result = run(key, walk(), 50.0, N)
    moves = (np.diff(result.samples) != 0).sum(axis=1)
    assert np.isin(np.round(result.acceptance_by_chain * N) - moves, (0, 1)).all()
    np.testing.assert_allclose(result.acceptance_rate, result.acceptance_by_chain.mean(), 1e-6)
    assert result.acceptance_rate.shape == () and result.n_nan == 0


@pytest.mark.slow
def test_a_run_continues_with_its_tuning(key):
    kernel = random_walk(js.Normal(500.0, 100.0))
    first = run(key, kernel, 0.0, N)
    second = run(key, kernel, first.state, N, warmup=0)
    whole = run(key, kernel, 0.0, 2 * N)
    np.testing.assert_array_equal(np.hstack([first.samples, second.samples]), whole.samples)
    tuned_only = run(key, kernel, 0.0, 0)
    assert tuned_only.samples.shape == (4, 0)
    resumed = run(key, kernel, tuned_only.state, N, warmup=0)
    np.testing.assert_array_equal(resumed.samples, first.samples)


@pytest.mark.medium
def test_eager_jit_and_vmap_agree_with_adaptation(key):
    def draw(kernel, init):
        return run(key, kernel, init, N)

    eager = draw(random_walk(js.Normal(500.0, 100.0)), 0.0)
    kernels = jax.vmap(lambda s: random_walk(js.Normal(500.0, s)))(jnp.array([100.0, -1.0, 100.0]))
    batch = jax.jit(jax.vmap(draw))(kernels, jnp.array([0.0, 0.0, np.nan]))
    np.testing.assert_allclose(batch.samples[0], eager.samples, atol=0.05)
    assert batch.status.name == ["ok", "nan_at_start", "invalid_start"]
    assert np.isnan(batch.samples[1:]).all() and np.isnan(batch.acceptance_rate[1:]).all()
    with pytest.raises(ValueError, match=r"NaN or \+inf at init.*2 of 3 failed"):
        batch.check()


@pytest.mark.slow
def test_traced_scales_and_bounds(key):
    def draw(scale, high):
        kernel = random_walk(lambda x: -x, scale, support=(0.0, high))
        return run(key, kernel, 0.5, 1, chains=5_000, warmup=100)

    result = jax.vmap(draw)(jnp.array([2.0, 2.0, -1.0, 2.0]), jnp.array([np.inf, 1.0, 1.0, 0.2]))
    assert result.status.name == ["ok", "ok", "invalid_scale", "start_outside_support"]
    assert_law(result.samples[0], stats.expon())
    assert_law(result.samples[1], stats.truncexpon(1))


def test_new_values_and_fresh_lambdas_do_not_recompile(key):
    run(key, walk(), 0.0, N)
    other_key = jax.random.key(1)
    with assert_no_compilation():
        result = run(other_key, walk(30.0, 2.0), 1, N, warmup=300)
    assert abs(np.mean(np.asarray(result.samples)) - 30) < 0.2


def test_raw_keys_give_the_same_draws(key):
    raw = run(jax.random.key_data(key), walk(), 0.0, N).samples
    np.testing.assert_array_equal(raw, run(key, walk(), 0.0, N).samples)


@pytest.mark.lenient
@pytest.mark.medium
def test_each_chain_draws_its_own_start(key):
    init = {"a": js.Normal(), "b": js.Normal(), "c": [1, 2]}
    starts = run(key, random_walk(lambda p: 0.0, 1e-20), init, 1, chains=5_000, warmup=0).samples
    assert_law(starts["a"], stats.norm())
    assert_independent(starts["a"], starts["b"])
    assert (starts["c"] == np.float32([1, 2])).all()


@pytest.mark.slow
def test_a_mesh_spreads_the_chains_and_changes_nothing(key):
    kernel, mesh = random_walk(js.Normal(500.0, 100.0)), jax.make_mesh((2, 2), ("a", "b"))
    spread = run(key, kernel, 0.0, N, mesh=mesh)
    assert {shard.data.shape for shard in spread.samples.addressable_shards} == {(1, N)}
    np.testing.assert_allclose(spread.samples, run(key, kernel, 0.0, N).samples, atol=0.05)
    with pytest.raises(ValueError, match="multiple of the 4 devices"):
        run(key, kernel, 0.0, N, chains=3, mesh=mesh)


@pytest.mark.slow
def test_a_mesh_that_is_also_the_context(key):
    mesh, expected = jax.make_mesh((4,), ("a",)), run(key, walk(), 0.0, N).samples
    with jax.set_mesh(mesh):
        samples = run(key, walk(), 0.0, N, mesh=mesh).samples + 0
    np.testing.assert_allclose(samples, expected, atol=1e-4)


def test_discarded_steps_take_no_memory(key):
    program = jax.jit(lambda key: run(key, walk(), 0.0, 10, warmup=10**8, thin=10**7).samples)
    assert program.lower(key).compile().memory_analysis().temp_size_in_bytes < 10**6


def test_the_progress_bar(key, capsys):
    run(key, walk(), 0.0, N)
    assert not capsys.readouterr().err
    run(key, walk(), 0.0, N, progress=True)
    assert "3.50k" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_lowers_for_accelerators(key):
    blocks = {
        "x": js.mcmc.mala(lambda s: -jnp.sum(s["x"] ** 2), support=(-1, 1)),
        "y": lambda s: js.Normal(s["x"][0], 1),
    }
    init = {"x": np.zeros(2), "y": 0.0}
    assert_lowers_for_accelerators(lambda key: run(key, js.mcmc.gibbs(blocks), init, 10), key)


@pytest.mark.parametrize(
    ("kernel", "init", "message"),
    [
        (random_walk(jnp.log, 1.0), 0.0, "zero density"),
        (random_walk(jnp.log, 1.0), -1.0, "NaN"),
        (random_walk(jnp.log, 1.0), np.inf, "finite position"),
        (random_walk(jnp.log, 1.0, support=(0, 1)), 1.0, "inside the support"),
        (js.mcmc.mala(lambda x: -jnp.sqrt(abs(x)), 1.0), 0.0, "gradient"),
        (js.mcmc.independent(js.Normal(), js.Exponential()), -1.0, "proposal has zero"),
    ],
)
def test_a_bad_start_is_an_error(key, kernel, init, message):
    with pytest.raises(ValueError, match=message):
        run(key, kernel, init, N)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nan_proposals_are_rejected_counted_and_warned_of(key, value):
    kernel = js.mcmc.independent(lambda x: jnp.where(x < 0.3, value, 0.0), js.Uniform())
    with pytest.warns(js.SamplingWarning, match="of 10,000 proposals met a NaN"):
        result = run(key, kernel, 0.5, N)
    assert_count(int(result.n_nan), 4 * N, 0.3)
    assert result.samples.min() >= 0.3


@pytest.mark.medium
def test_floats_that_are_too_coarse_are_warned_of(key):
    def beta(a, offset):
        return random_walk(lambda x: (a - 1) * jnp.log(x * (1 - x)) + offset, 9.0, support=(0, 1))

    run(key, beta(0.5, -1e4), 0.5, N)
    with pytest.warns(js.SamplingWarning, match="last float inside a bound"):
        run(key, beta(0.1, 0.0), 0.5, N)
    with pytest.warns(js.SamplingWarning, match="rounded by about"):
        run(key, beta(0.5, -1e7), 0.5, N)


KEY, PAIR = jax.random.key(0), {"a": 0.5, "b": 0.5}


def flat(_):
    return 0.0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: run(0, walk(), 0.0, 10), TypeError, r"jax.random.key\(0\)"),
        (lambda: run(KEY, js.Normal(), 0.0, 10), TypeError, "random_walk"),
        (lambda: run(KEY, 0.0, walk(), 10), TypeError, "must be a Kernel"),
        (lambda: run(KEY, walk(), "0", 10), TypeError, "init must be a real number"),
        (lambda: run(KEY, walk(), None, 10), ValueError, "at least one number"),
        (lambda: run(KEY, walk(), 0.0, 10.5), ValueError, "whole number"),
        (lambda: jax.jit(lambda n: run(KEY, walk(), 0.0, n))(10), TypeError, "cannot be traced"),
        (lambda: run(KEY, walk(), 0.0, 10, chains=0), ValueError, "chains must be at least 1"),
        (lambda: run(KEY, walk(), 0.0, 10, thin=0), ValueError, "thin must be at least 1"),
        (lambda: run(KEY, walk(), 0.0, 10**9), ValueError, "over the limit"),
        (lambda: run(KEY, walk(), 0.0, 10**5, thin=10**5), ValueError, "over the limit"),
        (lambda: run(KEY, walk(), [0.0, 1.0], 10), ValueError, "sum the terms"),
        (lambda: run(KEY, walk(), [0.0, 1.0], 10, per_chain=True), ValueError, "4 chains"),
        (lambda: run(KEY, walk(), 0.0, 10, mesh=4), TypeError, "Mesh"),
        (lambda: run(KEY, random_walk(np.exp), 0.0, 10), TypeError, "jax.numpy"),
        (lambda: run(KEY, random_walk(flat, [1.0, 2.0]), 0.0, 10), ValueError, "does not fit"),
        (lambda: run(KEY, random_walk(flat, {"a": 1.0}), PAIR, 10), ValueError, "each entry"),
        (lambda: run(KEY, random_walk(flat, support={"c": (0, 1)}), PAIR, 10), ValueError, "'c'"),
        (lambda: run(KEY, random_walk(flat, support={"a": (0, 1)}), 0.5, 10), ValueError, "match"),
        (lambda: random_walk(1.0, flat), TypeError, "target must be"),
        (lambda: random_walk(flat, 0.0), ValueError, "scale must be positive"),
        (lambda: random_walk(flat, support=(1, 0)), ValueError, "low < high"),
        (lambda: js.mcmc.mala(flat, -1.0), ValueError, "step_size must be positive"),
        (lambda: js.mcmc.independent(js.Normal(), flat), TypeError, "order of the arguments"),
        (lambda: js.mcmc.metropolis_hastings(flat, js.Normal()), TypeError, "function from"),
        (lambda: js.mcmc.gibbs([flat], scan="cyclic"), ValueError, "scan must be one of"),
    ],
)
def test_mistakes(call, error, message):
    with pytest.raises(error, match=message):
        call()
