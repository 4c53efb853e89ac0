"""Calls that are cut into slices, run one by one in a batch, or compiled ahead or from disk."""

import collections
import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._runtime import host, mapping
from jaxsim._tracing import watching

slow = pytest.mark.slow
pytestmark = pytest.mark.lenient
DATA = np.float32(np.random.default_rng(0).normal(0.5, 1, 300))
NEAR = js.StudentT(4, 0.5, 0.2)


def terms(mean, data=DATA):
    return -((data - mean) ** 2) / 2


def target(mean, data=DATA):
    return terms(mean, data).sum()


CALLS = {
    "importance": lambda key, y=DATA: js.importance(key, lambda m: target(m, y), NEAR, 30_000).ess,
    "sir": lambda key: js.sir(key, target, NEAR, 3000).samples,
    "rejection": lambda key, y=DATA: js.rejection(key, lambda m: target(m, y), NEAR, 3000).samples,
    "ratio_of_uniforms": lambda key: js.ratio_of_uniforms(key, target, 3000).samples,
    "adaptive_rejection": lambda key: js.adaptive_rejection(key, target, 3000).samples,
    "box": lambda key, y=DATA: js.from_density(
        lambda x: target(x[0], y) - x[1] ** 2, [(-2, 2)] * 2
    ).sample(key, 3000),
    "tune": lambda key: (
        js.tune(key, target, lambda m: js.Normal(m, 0.1), 0.4, objective="kl").params
    ),
    "smc": lambda key, y=DATA: js.smc(key, js.Normal(), lambda m: terms(m, y), 1024).samples,
    "nuts": lambda key, y=DATA: (
        js.mcmc.run(key, js.mcmc.nuts(lambda m: target(m, y)), 0.0, 500).samples
    ),
}


class Bar(contextlib.nullcontext):
    total, n, interrupts = None, 0, False

    def update(self, count=1):
        self.n += count
        if self.interrupts:
            raise KeyboardInterrupt


def assert_alike(found, expected, name):
    """Rounding differs between programs. It flips a rare test, or sends a chain elsewhere."""
    if name in ("nuts", "smc", "box"):
        np.testing.assert_allclose(np.mean(found), np.mean(expected), atol=0.2 * np.std(expected))
    else:
        assert np.mean(np.isclose(found, expected, rtol=1e-3)) > 0.99


@pytest.mark.parametrize(
    "name", [x if x == "importance" else pytest.param(x, marks=slow) for x in CALLS]
)
def test_a_long_call_can_be_watched_and_stopped(key, name, monkeypatch):
    assert 30_000 * len(DATA) > mapping.WORKSPACE
    expected, bar = CALLS[name](key), Bar()
    monkeypatch.setattr(watching, "_MUCH_WORK", 1)
    monkeypatch.setattr(watching, "progress_bar", lambda *_: bar)
    assert_alike(CALLS[name](key), expected, name)
    whole, bar.n, bar.interrupts = bar.n, 0, True
    with pytest.raises(KeyboardInterrupt):
        CALLS[name](key)
    assert bar.n == 1 < whole


def test_a_search_shows_its_rounds(monkeypatch):
    bar = Bar()
    monkeypatch.setattr(host, "progress_bar", lambda *_: bar)
    assert js.from_density(target).ok and bar.n > 1


@slow
@pytest.mark.parametrize("name", ["rejection", "box", "smc", "nuts"])
def test_each_run_of_a_batch_has_its_own_key_and_data(key, name):
    keys, data = jax.random.split(key, 3), DATA + np.float32([[0], [0.125], [-0.125]])
    found = jax.jit(jax.vmap(CALLS[name]))(keys, data)
    means = (found[..., 0] if name == "box" else found).reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(means, data.mean(axis=1), atol=0.2 / 300**0.5)


@slow
def test_a_batch_may_be_empty(key):
    assert jax.eval_shape(jax.vmap(CALLS["smc"], (None, 0)), key, DATA[None][:0]).shape == (0, 1024)


@slow
def test_a_gradient_may_pass_by_a_run(key):
    def objective(shift):
        return shift * jax.lax.stop_gradient(CALLS["nuts"](key, DATA + shift)).mean()

    assert jax.grad(jax.jit(objective))(1.0) == pytest.approx(DATA.mean() + 1, abs=0.02)


@pytest.mark.cpu_only
def test_a_batch_skips_work_that_no_element_needs():
    runs = []

    def compute():
        jax.debug.callback(lambda: runs.append(1))
        return jnp.ones(())

    chosen = jax.jit(jax.vmap(lambda flag: host.when(flag, compute, jnp.zeros(()))))
    for flags in ([False, False], [True, False]):
        np.testing.assert_array_equal(chosen(np.array(flags)), flags)
        jax.effects_barrier()
        assert len(runs) == any(flags)


@slow
@pytest.mark.cpu_only
@pytest.mark.parametrize("name", ["nuts", "smc"])
def test_what_is_compiled_ahead_is_not_compiled_again(key, name):
    counts = collections.Counter()

    def note(event, _, fun_name="", **__):
        counts[fun_name] += event.endswith("backend_compile_duration")

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        CALLS[name](key)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    ahead = [
        n
        for x, n in counts.items()
        if n and x.endswith(("advance)", "start_chains)", "_start)", "finish)"))
    ]
    assert ahead == [1, 1, 1]


SCRIPT = """
import sys, jax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
import numpy as np, jaxsim as js
key, y = jax.random.key(0), np.random.default_rng(int(sys.argv[2])).normal(size=50)
prior = js.Joint(mean=js.Normal(), sd=js.HalfNormal())
likelihood = lambda p: js.Normal(p["mean"], p["sd"]).log_prob(y)
js.mcmc.run(key, js.mcmc.nuts(js.posterior(prior, likelihood)), prior, 500).summary()
js.smc(key, prior, likelihood, 2000)
js.from_density(lambda m: js.Normal(m).log_prob(y).sum()).sample(key, 100)
"""


@slow
def test_a_second_process_finds_every_program_on_disk(tmp_path):
    """Even with other data of the same shape."""
    command = [sys.executable, "-c", SCRIPT, str(tmp_path)]
    subprocess.run([*command, "0"], check=True, capture_output=True)
    first = set(os.listdir(tmp_path))
    subprocess.run([*command, "1"], check=True, capture_output=True)
    assert any("advance" in x for x in first) and set(os.listdir(tmp_path)) == first
