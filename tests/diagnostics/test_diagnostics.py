import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxsim as js
from jaxsim.diagnostics import _coordinates, autocorrelation, ess, interval, mcse, rhat
from jaxsim.diagnostics._summary import statistics_of
from tests.checks import assert_lowers_for_accelerators, assert_no_compilation

az = pytest.importorskip("arviz")

SHAPE = (4, 1000)


def autoregression(a, shape=SHAPE, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - a * a)], [1, -a], noise, axis=1)


def hard_draws(shape=SHAPE):
    """One kind of chain in each coordinate, so that one program serves them all."""
    x, chain = autoregression(0.7, shape), np.arange(shape[0])[:, None]
    kinds = [autoregression(a, shape) for a in (0, 0.99, -0.9)]
    kinds += [x + chain, x * (1 + chain), x + np.linspace(0, 3, shape[1])]  # unmixed
    kinds += [x.round(), x > 0, x > 1.2, x > -1.8, x > np.median(x)]  # ties
    kinds += [x + 1e4, x - 3e6, x * 1e-25, x * 1e25, np.exp(8 * x)]  # hard for float32
    kinds += [stats.cauchy.ppf(stats.norm.cdf(x)), np.where(chain == 0, 0.5, x)]
    return np.stack(kinds, axis=-1).astype(np.float32)


@pytest.fixture(params=["in NumPy", "compiled"])
def way(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(_coordinates, "_DRAWS_PER_CALL", 2**30)


def each(function, x):
    return np.array([function(x[..., i].astype(np.float64)) for i in range(x.shape[-1])])


def arviz_ess(x, kind):
    options = {"prob": (0.05, 0.95)} if kind == "tail" else {}
    # ArviZ takes draws that span under 1e-15 for constant, so they are scaled first.
    return each(lambda x: az.ess(x * 2.0**100, method=kind, **options), x)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.slow
def test_each_function_agrees_with_arviz(way):
    x = hard_draws()
    for kind in ("bulk", "tail", "mean"):
        np.testing.assert_allclose(ess(x, kind), arviz_ess(x, kind), rtol=1e-3)
    np.testing.assert_allclose(rhat(x), each(az.rhat, x), atol=1e-4)
    errors = each(lambda x: az.mcse(x * 2.0**100), x).ravel() / 2.0**100
    np.testing.assert_allclose(mcse(x), errors, rtol=1e-3)
    for level in (0.5, 0.89, 0.95, 0.9999):
        shortest = each(lambda x, level=level: az.hdi(x.ravel(), level), x)
        np.testing.assert_array_equal(interval(x, level, "hdi"), shortest.T)
        tails = np.quantile(x.astype(float), [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
        np.testing.assert_allclose(interval(x, level), tails, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.lenient
@pytest.mark.medium
def test_the_summary_agrees_with_arviz_on_short_odd_chains(dtype, way):
    shape = (3, 51) if dtype == np.float32 else (2, 13)
    x = np.concatenate([hard_draws(shape)[..., [0, 3, 6]], autoregression(0.3, (*shape, 40))], 2)
    # The two middle draws are equally far from the median, which ArviZ sees only if it is a float.
    x = x.astype(np.float32).astype(dtype)
    counts = (x[..., 2] + 2**30 * np.ones((), float)).astype(np.int32)
    found = statistics_of({"x": x, "counts": counts}, np.asarray(0.8, dtype))
    low, high = np.quantile(x, [0.1, 0.9], axis=(0, 1))
    expected = {"mean": x.mean((0, 1)), "low": low, "high": high}
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(found, name)["x"], values, atol=1e-5)
        assert getattr(found, name)["counts"] == pytest.approx(2**30 + float(values[2]))
    expected = {
        "sd": x.std((0, 1), ddof=1),
        "mcse": each(az.mcse, x).ravel(),
        "ess_bulk": arviz_ess(x, "bulk"),
        "ess_tail": arviz_ess(x, "tail"),
        "rhat": each(az.rhat, x),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(found, name)["x"], values, rtol=1e-4, err_msg=name)
        np.testing.assert_allclose(getattr(found, name)["counts"], values[2], rtol=1e-4)
    assert found.rhat["x"].dtype == dtype


def test_autocorrelation_is_the_direct_sum():
    x = hard_draws()[..., :-1]
    centred = x - x.mean(axis=1, keepdims=True, dtype=float)
    found = np.asarray(autocorrelation(x))
    assert found.shape == x.shape
    for lag in (0, 1, 7, 999):
        products = (centred[:, lag:] * centred[:, : SHAPE[1] - lag]).sum(axis=1)
        np.testing.assert_allclose(found[:, lag], products / (centred**2).sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(autocorrelation(x[0, :, 1], max_lag=3), found[0, :4, 1], atol=1e-5)


def test_offsets_that_float32_cannot_hold_are_taken_out_first():
    x = hard_draws().astype(np.float64)[..., [6] * 18]
    expected = mcse(x)
    np.testing.assert_allclose(mcse(x + 1e12), expected, rtol=1e-5)
    np.testing.assert_allclose(mcse(x.astype(np.int64) - 2**40), expected, rtol=1e-5)


def test_stuck_and_broken_coordinates_warn_and_leave_the_others_intact():
    x = hard_draws()
    stuck, broken, apart = x.copy(), x.copy(), x.copy()
    stuck[..., 1], broken[2, 5, 1], apart[..., 1] = 0.1, np.nan, np.arange(4)[:, None]
    sizes = [lambda x, kind=kind: ess(x, kind) for kind in ("bulk", "tail", "mean")]
    for function, value in [*((f, 0) for f in sizes), (rhat, np.nan), (mcse, np.nan)]:
        expected = np.array(function(x))
        expected[1] = value
        with pytest.warns(js.SamplingWarning, match=r"constant .* coordinate \[1\]"):
            np.testing.assert_array_equal(function(stuck), expected)
        expected[1] = np.nan
        with pytest.warns(js.SamplingWarning, match="NaN or infinite"):
            np.testing.assert_array_equal(function(broken), expected)
    with pytest.warns(js.SamplingWarning, match="stuck"):
        assert ess(apart)[1] < 5 < rhat(apart)[1]
    with pytest.warns(js.SamplingWarning, match="stuck"):
        assert np.isnan(autocorrelation(stuck[..., :-1])[..., 1]).all()
    with pytest.warns(js.SamplingWarning, match="NaN or infinite"):
        assert np.isnan(np.array(interval(broken))[:, 1]).all()


def test_one_chain_is_judged_by_its_halves():
    x = autoregression(0)[0]
    assert rhat(x.tolist()) < 1.01
    assert rhat(x + np.linspace(0, 2, len(x))) > 1.05


def test_pytrees_and_batches_of_coordinates(monkeypatch):
    x = hard_draws()
    expected = np.asarray(mcse(x))
    monkeypatch.setattr(_coordinates, "_DRAWS_PER_BATCH", 3 * 4000)
    found = mcse({"a": x[..., :6].reshape(*SHAPE, 2, 3), "b": (x[..., 7] > 0, x[..., :0])})
    np.testing.assert_allclose(found["a"], expected[:6].reshape(2, 3), rtol=1e-4)
    np.testing.assert_allclose(found["b"][0], expected[7], rtol=1e-4)
    assert found["b"][1].shape == (0,)
    low, high = interval({"a": x, "b": [x, x]})
    np.testing.assert_array_equal((low["a"], high["b"][1]), interval(x))


def test_under_jit_and_vmap_with_a_traced_level():
    x = hard_draws()
    levels = np.r_[95, np.full(x.shape[-1] - 1, 0.89)]
    run = jax.vmap(lambda x, level: (mcse(x), *interval(x, level, "hdi")), (2, 0))
    errors, *ends = map(np.asarray, jax.jit(run)(x, levels))
    np.testing.assert_allclose(errors, mcse(x), rtol=1e-4)
    np.testing.assert_array_equal(np.array(ends)[:, 1:], np.array(interval(x, 0.89, "hdi"))[:, 1:])
    assert np.isnan(np.array(ends)[:, 0]).all()


def test_an_interval_is_differentiable():
    x = autoregression(0)[0]
    slope = jax.jit(jax.grad(lambda scale: interval(scale * x)[1]))(2.0)
    assert slope == pytest.approx(np.quantile(x, 0.975), rel=1e-5)


def test_a_small_call_compiles_nothing():
    x = np.float32(autoregression(0.5, (3, 77, 2)))
    with assert_no_compilation():
        ess(x), rhat(x), mcse(x), interval(x), autocorrelation(x)


def test_new_values_compile_nothing(way):
    x = hard_draws()
    ess(x), interval(x, 0.9)
    with assert_no_compilation():
        ess(x * 2), interval(x * 2, 0.8)


def test_lowers_for_accelerators():
    assert_lowers_for_accelerators(statistics_of, autoregression(0), 0.9)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: ess(x, "median"), ValueError, "kind must be one of"),
        (lambda x: ess(x[:, :3]), ValueError, "at least 4 draws"),
        (lambda x: rhat({"mu": x[0, 0]}), ValueError, r"x\['mu'\] must have shape"),
        (lambda x: mcse(x[:0]), ValueError, "must have shape"),
        (lambda x: mcse("draws"), TypeError, "real number"),
        (lambda x: mcse(None), TypeError, "array of draws"),
        (lambda x: mcse(jax.random.key(0)), TypeError, "real number"),
        (lambda x: mcse(js.SamplePath(x, None)), TypeError, r"pass its \.samples"),
        (lambda x: interval(x, 95), ValueError, "such as 0.95"),
        (lambda x: interval(x, [0.5, 0.9]), ValueError, "one number"),
        (lambda x: autocorrelation(x, -1), ValueError, "max_lag"),
    ],
)
def test_mistakes(call, error, words):
    with pytest.raises(error, match=words):
        call(autoregression(0))


def test_the_interval_of_one_draw(way):
    assert interval(np.float32([3])) == (3, 3)
