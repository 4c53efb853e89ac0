"""``randint`` and ``permutation``."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from benchmarks.as_gpu import gpu_branches
from jaxsim import random
from tests.checks import assert_count, assert_frequencies, assert_independent, assert_law

N = 200_000


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [
        (0, 3 * 2**29, "int32"),
        (-(2**31), 2**31, "int32"),
        (-(2**31), 2**30, "int32"),
        (0, 2**32, "uint32"),
        (5, 3 * 2**30 + 5, "uint32"),
        (-128, 128, "int8"),
        (0, 192, "uint8"),
        (-3, 49149, "int64"),
        (0, 3 * 2**61, "int64"),
        (-(2**63), 2**63, "int64"),
        (0, 3 * 2**62, "uint64"),
    ],
)
def test_randint_is_even_in_its_leading_and_last_digits(key, low, high, dtype):
    with jax.enable_x64(dtype.endswith("64")):
        draws = np.asarray(random.randint(key, (N,), low, high, dtype))
    offsets = draws.astype(object) - low
    assert draws.dtype == dtype
    for classes in (offsets * 64 // (high - low), offsets % 64):
        assert_frequencies(np.bincount(classes.astype(int), minlength=64), np.ones(64))


def test_randint_has_no_preference_among_neighbours(key):
    """One word times 3 * 2^29 would reach each third value two times in eight, not 8 / 3."""
    draws = np.asarray(random.randint(key, (N,), 0, 3 * 2**29))
    assert_frequencies(np.bincount(draws % 3), np.ones(3))


@pytest.mark.parametrize(
    ("low", "high", "dtype", "values"),
    [
        (np.int32(3), np.int32(3), "int32", {3}),
        (np.int32(3), np.int32(-(2**31)), "int32", {3}),
        (np.int32(254), np.int32(999), "uint8", {254, 255}),
        (np.int32(-9), np.int32(2), "uint32", {0, 1}),
        (np.uint32(2**31 - 2), np.uint32(2**32 - 1), "int32", {2**31 - 2, 2**31 - 1}),
        (np.uint8(0), np.uint8(0), "int8", {0}),
        (np.float32(1.9), np.float32(3.9), "int32", {1, 2}),
    ],
)
def test_randint_treats_odd_bounds_as_jax_does(key, low, high, dtype, values):
    def draw(low, high, module=random):
        return module.randint(key, (100,), low, high, dtype)

    for draws in (draw(low, high), jax.jit(draw)(low, high), draw(low, high, jax.random)):
        assert set(draws.tolist()) == values


def test_randint_with_a_bound_for_each_element(key):
    draws = np.asarray(random.randint(key, (N, 2), jnp.array([-3, 10]), jnp.array([4, 300])))
    assert_law(draws[:, 0], stats.randint(-3, 4))
    assert_law(draws[:, 1], stats.randint(10, 300))


@pytest.fixture(params=["cpu", "default"])
def each_way(request):
    """The loop for a CPU, and then the sort for an accelerator."""
    with contextlib.nullcontext() if request.param == "cpu" else gpu_branches():
        yield


def assert_all_orders_are_even(orders):
    distinct, counts = np.unique(orders, axis=0, return_counts=True)
    assert len(distinct) == 120 and (np.sort(distinct) == np.arange(5)).all()
    assert_frequencies(counts, np.ones(120))


@pytest.mark.medium
def test_every_order_is_equally_likely(key, each_way):
    assert_all_orders_are_even(
        jax.vmap(lambda key: random.permutation(key, 5))(random.split(key, N))
    )
    columns = np.tile(np.arange(5)[:, None], N)
    assert_all_orders_are_even(random.permutation(key, columns, independent=True).T)
    order = np.asarray(random.permutation(key, N))
    np.testing.assert_array_equal(np.sort(order), np.arange(N))
    assert_independent(order, np.arange(N))
    assert_count((np.diff(order[: N - N % 2])[::2] > 0).sum(), N // 2, 0.5)


def test_rows_move_whole_and_carry_their_gradient(key):
    table = jnp.arange(12.0).reshape(3, 4)
    order = np.asarray(random.permutation(key, 4))
    np.testing.assert_array_equal(random.permutation(key, table, axis=1), table[:, order])
    slopes = jax.grad(lambda x: random.permutation(key, x)[0])(table[0])
    np.testing.assert_array_equal(slopes, np.eye(4)[order[0]])


@pytest.mark.parametrize(("platform", "has_loop"), [("cpu", True), ("cuda", False), ("tpu", False)])
@pytest.mark.cpu_only
def test_only_a_cpu_gets_the_serial_loop(key, platform, has_loop):
    traced = jax.jit(lambda key: random.permutation(key, 1000)).trace(key)
    assert ("while" in traced.lower(lowering_platforms=(platform,)).as_text()) == has_loop


def test_keys_can_be_chosen_and_shuffled(key):
    keys = random.split(key, 4)
    for draw in (random.permutation, lambda key, x: random.choice(key, x, (3,))):
        assert (draw(key, keys) == keys[draw(key, 4)]).all()
