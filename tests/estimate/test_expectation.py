"""Streaming means: their accuracy, their options and their failures."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._numerics.sums import Moments
from jaxsim._results.estimate import with_error
from jaxsim.estimate import _stream
from tests import checks

N = 200_001  # several blocks, the last one short


def identity(x):
    return x


def assert_near(estimate, truth):
    assert np.all(abs(np.float64(estimate.value) - truth) <= 5 * np.float64(estimate.std_error))


def test_pytree_of_any_dtypes_has_the_variance_of_f_over_n(key, dtype):
    def f(x):
        return {"above": x[0] > 1, "count": (x > 0).sum(), "outer": jnp.outer(x, x)}

    estimate = js.expectation(key, f, js.Normal(jnp.zeros(2)), N)
    p = stats.norm.sf(1)
    truths = {"above": (p, p * (1 - p)), "count": (1, 0.5), "outer": (np.eye(2), 1 + np.eye(2))}
    for name, (mean, variance) in truths.items():
        value, error = estimate.value[name], estimate.std_error[name]
        assert value.dtype == dtype and value.shape == np.shape(mean)
        assert np.all(abs(value - mean) < 5 * error)
        np.testing.assert_allclose(error, np.sqrt(variance / N), rtol=0.021)
    assert estimate.n == N
    hits = float(estimate.value["above"]) * N
    assert abs(hits - round(hits)) < 0.01  # exactly n draws were counted
    assert repr(pickle.loads(pickle.dumps(estimate))) == repr(estimate)


@pytest.mark.optimized
@pytest.mark.slow
def test_mean_of_a_billion_float32_draws(key):
    estimate = js.expectation(key, identity, js.Normal(1000.0, 1.0), 1e9)
    assert abs(estimate.value - 1000) <= 5 * estimate.std_error + np.spacing(np.float32(1000)) / 2
    np.testing.assert_allclose(estimate.std_error, 1e9**-0.5, rtol=2e-4)
    assert estimate.n == 10**9


def test_merging_ten_billion_values_loses_no_digits():
    """Blocks of 2^16 values, as a run of that size has, against the same sums in float64."""
    blocks, size = 160_000, 2**16
    means = np.float32(1000 + np.random.default_rng(0).standard_normal(blocks) / size**0.5)

    def merge(total, mean):
        sums = jnp.array([size, 0, size / 64])  # a variance of 1, in the units of a range of 10
        return total.merge(Moments(mean, mean - 5, mean + 5, sums, 0 * sums)), None

    empty = Moments(*jnp.zeros(3), *jnp.zeros((2, 3)))
    total, _ = jax.lax.scan(merge, empty, means)
    mean = np.float64(total.origin) + np.float64(total.offset)
    assert abs(mean - means.mean(dtype=np.float64)) < 1e-8
    assert float(total.n) == blocks * size
    error = np.sqrt((1 + means.var(dtype=np.float64)) / (blocks * size))
    np.testing.assert_allclose(total.std_error, error, rtol=3e-7)


def test_counts_beyond_32_bits(key, monkeypatch):
    """Start a run of 1e10 draws near its end, where any counter would have overflowed."""
    advance = _stream.advance_in_view

    def skip_ahead(plan, problem, state, progress):
        return advance(
            plan, problem, state._replace(blocks=np.int32(plan.design.blocks - 9)), False
        )

    monkeypatch.setattr(_stream, "advance_in_view", skip_ahead)
    estimate = js.expectation(key, identity, js.Normal(1000.0, 1.0), 10**10)
    assert estimate.n == 10**10
    assert_near(estimate, 1000)


def test_tiny_and_huge_values_keep_their_error(key):
    scales = np.array([1e-30, 1, 1e30, 0], np.float32)
    estimate = js.expectation(key, lambda x: x * scales + scales, js.Normal(), N)
    for figure in (estimate.value, estimate.std_error):
        np.testing.assert_allclose(figure, figure[1] * scales, rtol=1e-5)


@pytest.mark.medium
def test_eager_jit_and_vmap_agree_and_one_bad_element_fails_alone(key):
    def run(scale):
        return js.expectation(key, lambda x: x > 1, js.Normal(0.0, scale), N)

    eager, batch = run(2.0), jax.jit(jax.vmap(run))(jnp.array([2.0, -1.0]))
    np.testing.assert_allclose(batch.value, [eager.value, np.nan], rtol=1e-6)
    np.testing.assert_allclose(batch.std_error, [eager.std_error, np.nan], rtol=1e-6)
    assert batch.status.name == ["ok", "invalid_dist"]
    with pytest.raises(ValueError, match="invalid parameter"):
        batch.check()
    with checks.assert_no_compilation():
        run(3.0)


@pytest.mark.medium
def test_lowers_for_accelerators(key):
    def run(loc):
        return js.expectation(key, jnp.square, js.Normal(loc), N, method="sobol").value

    checks.assert_lowers_for_accelerators(jax.value_and_grad(run), 1.0)


@pytest.mark.medium
def test_the_layout_for_accelerators_gives_the_same_answer(key, monkeypatch):
    expected = js.expectation(key, jnp.square, js.Normal(), N)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    estimate = js.expectation(key, jnp.square, js.Normal(), N)
    np.testing.assert_allclose(estimate.value, expected.value, rtol=1e-6)


@pytest.mark.medium
def test_running_estimate_follows_the_same_draws(key):
    estimate = js.expectation(key, jnp.square, js.Normal(), N, running=True)
    running = estimate.running
    assert running.n[0] == 2 and running.n[-1] == N and (np.diff(running.n) > 0).all()
    assert running.value[-1] == estimate.value
    np.testing.assert_allclose(
        estimate.value, js.expectation(key, jnp.square, js.Normal(), N).value
    )
    n, value, error = (x[running.n > 1000] for x in (running.n, running.value, running.std_error))
    assert np.all(abs(value - 1) < 5 * error)
    assert np.all(abs(error / np.sqrt(2 / n) - 1) < 5 * np.sqrt(3.5 / n))


@pytest.mark.slow
def test_stops_at_the_requested_error_or_says_that_it_could_not(key):
    def run(goal):
        return js.expectation(key, identity, js.Normal(), 10**6, std_error=goal)

    estimate = run(2e-3)
    assert estimate.std_error <= 2e-3 and 245_000 < estimate.n < 265_000
    batch = jax.vmap(run)(jnp.array([2e-3, 1e-4, -1.0]))
    assert batch.n[:2].tolist() == [estimate.n, 10**6]
    assert batch.status.name == ["ok", "ok", "invalid_std_error"]
    with pytest.warns(js.SamplingWarning, match="all n draws were used"):
        run(1e-4)


def test_an_event_not_yet_seen_does_not_stop_the_run(key):
    with pytest.warns(js.SamplingWarning, match="never occurred"):
        estimate = js.expectation(key, lambda x: x > 9, js.Normal(), N, std_error=0.1)
    assert estimate.n == N


def test_a_heavy_tail_is_doubted(key):
    with pytest.warns(js.SamplingWarning, match="one draw accounts"):
        js.expectation(key, lambda x: x ** jnp.arange(2.0, 5), js.Cauchy(), 20_000)


def test_a_nan_of_f_is_an_error(key):
    with pytest.raises(js.SamplingError, match="f is NaN or infinite"):
        js.expectation(key, lambda x: jnp.log(x + 4), js.Normal(), 10**6)


def test_wrong_control_mean_is_doubted(key):
    with pytest.warns(js.SamplingWarning, match="far from the mean"):
        js.expectation(key, jnp.exp, js.Uniform(), 10_000, control=(identity, 0.0))


def test_redundant_and_constant_controls_do_no_harm(key):
    control = (lambda u: {"a": jnp.stack([u, 2 * u]), "b": 1.0}, {"a": [0.5, 1.0], "b": 1.0})
    estimate = js.expectation(key, jnp.exp, js.Uniform(), 10_000, control=control)
    assert_near(estimate, np.e - 1)
    assert estimate.std_error < 7e-4


def test_progress_is_quiet_in_a_log_and_shown_on_request(key, capsys):
    js.expectation(key, jnp.square, js.Normal(), N)
    assert capsys.readouterr().err == ""
    js.expectation(key, jnp.square, js.Normal(), N, progress=True)
    assert "draws" in capsys.readouterr().err


@pytest.mark.cpu_only
def test_ctrl_c_stops_a_long_run(key, monkeypatch):
    """Python sees a signal only between calls to compiled code, so those must be many."""
    advance, blocks_done = _stream.advance, []

    def interrupted(*arguments):
        if len(blocks_done) == 3:
            raise KeyboardInterrupt
        blocks_done.append(int((state := advance(*arguments)).blocks))
        return state

    monkeypatch.setattr(_stream, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        js.expectation(key, identity, js.Normal(), 10**10)
    assert blocks_done[-1] <= 1 + 16 + 16**2


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"key": 0}, TypeError, "PRNG key"),
        ({"f": js.Normal(), "dist": identity}, TypeError, "order of the arguments"),
        ({"f": np.exp}, TypeError, "jax.numpy"),
        ({"f": lambda x: None}, TypeError, "returned nothing"),
        ({"f": lambda x: 1j * x}, TypeError, "complex"),
        ({"n": 0}, ValueError, "at least 1"),
        ({"n": 1e15}, ValueError, "over the limit"),
        ({"method": "qmc"}, ValueError, "method must be one of"),
        ({"method": "sobol", "dist": js.Dirichlet([1, 1])}, TypeError, "through a quantile"),
        ({"mesh": jax.devices}, TypeError, "Mesh"),
        ({"control": identity}, TypeError, "pair"),
        ({"control": (identity, [0, 0])}, ValueError, "has shape"),
        ({"std_error": 0}, ValueError, "positive"),
    ],
)
@pytest.mark.lenient
def test_mistakes_are_named(key, change, error, message):
    with pytest.raises(error, match=message):
        js.expectation(**{"key": key, "f": identity, "dist": js.Normal(), "n": 10} | change)


def test_interval_of_few_draws_is_students(key):
    estimate = js.expectation(key, identity, js.Normal(), 3)
    for level in (0.5, 0.95, 0.999):
        low, high = estimate.interval(level)
        width = stats.t(2).isf((1 - level) / 2)
        np.testing.assert_allclose((high - low) / 2, width * estimate.std_error, rtol=1e-4)


def test_prints_to_the_second_digit_of_the_error():
    assert with_error(3.14159, 0.0123) == "3.142 ± 0.012"
    assert with_error(3.16712e-30, 2.1e-32) == "(3.167 ± 0.021)e-30"


@pytest.mark.slow
def test_failed_integer_draws_are_not_averaged(key):
    joint = js.Joint(x=js.Normal(1.0), n=lambda x: js.Geometric(x / 8))
    with pytest.raises(js.SamplingError, match="a draw failed"):
        js.expectation(key, lambda s: s["n"], joint, 1000)
    with pytest.raises(js.SamplingError, match="a draw failed"):
        js.expectation(key, lambda x: x, js.Geometric(1e-9), 1000, method="antithetic")
