"""Resampling: unbiased, exact in its counts, and never at an index of no weight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsim as js
from jaxsim._runtime.scans import running_max, running_sum
from tests import checks

METHODS = ["systematic", "stratified", "residual", "multinomial"]
WEIGHTS = np.array([0, 0.3, 1e-3, 0, 0.05, 0.449, 0.2, 0])
with np.errstate(divide="ignore"):
    LOG_WEIGHTS = np.log(WEIGHTS)


def assert_counts_fit(method, counts, expected, slack):
    assert not counts[..., expected == 0].any()
    if method == "systematic":
        assert np.all(abs(counts - expected) < 1 + slack)
    if method == "stratified":
        assert np.all(abs(counts - expected) < 2 + slack)
    if method == "residual":
        assert np.all(counts >= np.floor(expected - slack))


@pytest.mark.parametrize("method", METHODS)
def test_counts_have_the_mean_and_variance_of_their_scheme(key, method, dtype):
    n, keys = 7, jax.random.split(key, 30_000)
    indices = jax.vmap(lambda key: js.resample(key, LOG_WEIGHTS - 20, n, method=method))(keys)
    counts = (np.asarray(indices)[..., None] == np.arange(WEIGHTS.size)).sum(axis=1)
    expected = n * WEIGHTS
    assert (counts.sum(axis=1) == n).all()
    assert_counts_fit(method, counts, expected, 0)
    checks.assert_mean(counts, expected)

    part, ends = expected % 1, np.cumsum([0, *expected])
    overlap = np.diff(np.clip(ends[:, None] - np.arange(n), 0, 1), axis=0)
    variance = {
        "systematic": part * (1 - part),
        "stratified": (overlap * (1 - overlap)).sum(axis=1),
        "residual": part * (1 - part / part.sum()),
        "multinomial": expected * (1 - WEIGHTS),
    }[method]
    checks.assert_mean((counts - expected) ** 2, variance)


@pytest.fixture(scope="module")
def many_weights():
    """Ten million log weights, with zeros among them and at both ends, and the expected counts."""
    log_weights = np.random.default_rng(0).standard_normal(10**7, np.float32)
    log_weights[:1000] = log_weights[-1000:] = log_weights[5000::7] = -np.inf
    return log_weights, 10**7 * special.softmax(log_weights.astype(np.float64))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.optimized
@pytest.mark.slow
def test_ten_million_weights_in_float32(key, method, many_weights):
    (log_weights, expected), size = many_weights, 10**7
    counts = np.bincount(js.resample(key, log_weights, size, method=method), minlength=size)
    assert counts.size == size
    assert_counts_fit(method, counts, expected, 1e-4)
    totals = [x.reshape(1000, -1).sum(axis=1) for x in (counts, expected)]
    checks.assert_frequencies(*totals)
    is_light = expected < 0.1
    checks.assert_count(counts[is_light].sum(), size, expected[is_light].sum() / size)

    if method != "multinomial":
        indices = js.resample(key, np.zeros(size, np.float32), size, method=method)
        assert np.array_equal(indices, np.arange(size, dtype=np.int32))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.optimized
@pytest.mark.slow
def test_zero_weights_at_the_end_of_many_are_never_drawn(key, method):
    size = 2**22
    for positive in (size - 1, 3_000_001):
        log_weights = np.where(np.arange(size) < positive, np.float32(-0.1), np.float32(-np.inf))
        indices = np.asarray(js.resample(key, log_weights, size, method=method))
        assert indices.min() >= 0
        assert positive - 30 < indices.max() < positive


def test_weights_far_below_float_precision_count(key):
    """Each small weight is 1e-8 of the large one, and together they hold a thousandth."""
    log_weights = np.full(100_001, np.log(1e-8), np.float32)
    log_weights[0] = 0
    assert (np.asarray(js.resample(key, log_weights, 10**5)) > 0).sum() in (99, 100)


def test_counts_that_are_whole_but_for_rounding_are_kept(key):
    indices = js.resample(key, np.log([0.1, 0.2, 0.3, 0.4]), 1000, method="residual")
    assert np.bincount(indices).tolist() == [100, 200, 300, 400]


def test_multinomial_draws_are_independent(key):
    indices = js.resample(key, np.linspace(0, 3, 1000), 200_000, method="multinomial")
    checks.assert_independent(indices[::2], indices[1::2])


@pytest.mark.parametrize("method", METHODS)
def test_unusable_weights_fail_alone_under_vmap(key, method):
    rows = jnp.array([[0, 1, 2.0], [0, jnp.nan, 0], [0, jnp.inf, 0], [-jnp.inf] * 3])
    indices = np.asarray(jax.vmap(lambda row: js.resample(key, row, 5, method=method))(rows))
    assert (indices[1:] == -1).all() and (indices[0] >= 0).all()
    checks.assert_lowers_for_accelerators(lambda x: js.resample(key, x, 5, method=method), rows[0])


@pytest.mark.parametrize(
    ("log_weights", "error", "message"),
    [
        ([0, np.nan, 0], ValueError, r"log_weights\[1\] is NaN"),
        ([0, 0, np.inf], ValueError, r"log_weights\[2\] is \+inf"),
        ([-np.inf] * 3, ValueError, "every log weight is -inf"),
        ([], ValueError, "must be a vector"),
        ([[0.0, 1.0]], ValueError, "must be a vector"),
        ([True, False], TypeError, "boolean"),
    ],
)
def test_unusable_weights_are_named(key, log_weights, error, message):
    with pytest.raises(error, match=message):
        js.resample(key, log_weights, 5)


def test_plain_inputs(key):
    assert js.resample(key, [0, 0], 0).shape == (0,)
    assert js.resample(jax.random.PRNGKey(0), [0, 0], 2.0).tolist() == [0, 1]
    with pytest.raises(ValueError, match="method must be one of"):
        js.resample(key, [0, 0], 2, method="sorted")


def test_running_sums_match_numpy():
    x = np.random.default_rng(0).integers(0, 2**32, 70_001, np.uint32)
    assert (jax.jit(running_sum)(x) == np.cumsum(x, dtype=np.uint32)).all()
    assert (jax.jit(running_max)(x) == np.maximum.accumulate(x)).all()
