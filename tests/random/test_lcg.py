import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.random._modular import Modulus
from tests.checks import (
    assert_frequencies,
    assert_law,
    assert_lowers_for_accelerators,
    assert_no_compilation,
)

N = 10_000
MODULI = [1, 2, 3, 10, 2**16 - 1, 2**16, 2**16 + 1, 10**9, 2**31 - 1, 2**31, 2**31 + 1]
MODULI += [3**20, 2**32 - 5, 2**32 - 1, 2**32]


def stream(a, c, m, x, n):
    return [x := (a * x + c) % m for _ in range(n)]


def test_known_streams():
    first = js.LCG(1664525, 1013904223, 2**32).integers(2**20, N)[:5]
    assert first.dtype == np.uint32
    assert first.tolist() == [2638148447, 299903282, 2065495785, 604590900, 3894600963]
    known = {"minstd_rand0": 1043618065, "minstd_rand": 399268537, "RANDU": 1623524161}
    for name, value in known.items():
        assert js.LCG.named(name).integers(1, N)[-1] == js.LCG.named(name).jump(1, N) == value
    # What rand() returns first from seed 1, in Microsoft's C and in the C standard's example.
    for name, values in {"msvc": [41, 18467], "ansi_c": [16838, 5758]}.items():
        assert [x >> 16 & 0x7FFF for x in js.LCG.named(name).integers(1, N).tolist()[:2]] == values


def test_randu_triples_lie_on_15_planes():
    x = np.asarray(js.LCG.named("randu").integers(1, N), np.int64)
    plane, rest = np.divmod(9 * x[:-2] - 6 * x[1:-1] + x[2:], 2**31)
    assert not rest.any()
    assert len(set(plane)) == 15


@pytest.mark.lenient
def test_modular_arithmetic_is_exact():
    rng, n = np.random.default_rng(0), 10**6
    m = np.concatenate([rng.choice(MODULI, n), np.ceil(2 ** rng.uniform(0, 32, n)).astype(int)])

    def below(limit):  # a third of them at each end, where carries go wrong
        near = np.minimum(rng.integers(0, 3, 2 * n), limit - 1)
        ends = [near, limit - 1 - near, rng.integers(0, limit, 2 * n)]
        return np.choose(rng.integers(0, 3, 2 * n), ends).astype(np.uint64)

    a, x, c = below(m), below(2**32), below(m)
    affine = jax.jit(lambda largest, *args: Modulus.above(largest).affine(*args))
    found = affine(*(v.astype(np.uint32) for v in (m - 1, a, x, c)))
    np.testing.assert_array_equal(found, (a * x + c) % m.astype(np.uint64))


def test_streams_match_python_integers_and_share_one_program(dtype):
    rng = np.random.default_rng(0)
    js.LCG(1, 1, 2).integers(0, N), js.LCG(1, 1, 2).jump(0, 1)
    with assert_no_compilation():
        for m in MODULI[1:]:
            for a, c, seed in [(m - 1, m - 1, m - 1), rng.integers(1, [m, m, 2**32]).tolist()]:
                lcg, expected = js.LCG(a, c, m), stream(a, c, m, seed, N)
                assert lcg.integers(seed, N).tolist() == expected
                assert int(lcg.jump(seed, 777)) == expected[776]
                assert int(lcg.jump(seed, 0)) == seed % m


@pytest.mark.parametrize("n", [0, 1, 16.0])
def test_short_streams(n):
    assert js.LCG(5, 3, 16).integers(7, n).tolist() == stream(5, 3, 16, 7, int(n))


def test_jumps_beyond_32_bits():
    lcg, k = js.LCG.named("minstd_rand"), 2**64 - 3
    assert int(lcg.jump(1, k)) == pow(48271, k, 2**31 - 1)
    assert lcg.integers(lcg.jump(1, 100), N)[0] == lcg.jump(1, 101)


@pytest.mark.medium
def test_period_and_hull_dobell_against_walking_every_small_generator():
    for m in [*range(1, 13), 16, 18, 27]:
        for a, c in itertools.product(range(m), repeat=2):
            lcg = js.LCG(a, c, m)
            assert lcg.has_full_period() == (len(set(stream(a, c, m, 0, 2 * m)[m:])) == m)
            for seed in {0, 1 % m, m // 2}:
                assert lcg.period(seed) == len(set(stream(a, c, m, seed, 2 * m)[m:]))


def test_long_periods(key):
    for name in ("ansi_c", "borland", "msvc", "numerical_recipes", "vax"):
        lcg = js.LCG.named(name)
        assert lcg.hull_dobell()
        assert lcg.period(key) == lcg.modulus
    assert js.LCG.named("minstd_rand0").period(1) == 2**31 - 2
    assert [js.LCG.named("randu").period(seed) for seed in (0, 1, 2)] == [1, 2**29, 2**28]
    assert js.LCG(2, 0, 2**31 - 1).period(1) == 31
    assert js.LCG(2, 1, 2**32).period(0) == 1
    assert js.LCG(1, 1, 2**32 - 5).period(0) == 2**32 - 5
    assert js.LCG(6, 2, 16).hull_dobell() == (False, False, False)


def test_uniforms_stay_inside_the_unit_interval(dtype):
    for m in (16, 10**9, 2**31 - 1, 2**32):
        counter = js.LCG(1, 1, m)  # passes through m - 1 and 0
        u = np.asarray(counter.uniform(m - 10, N))
        x = np.array(stream(1, 1, m, m - 10, N))
        assert u.dtype == dtype
        assert ((u > 0) & (u < 1)).all()
        rtol = 2 * np.finfo(dtype).eps
        np.testing.assert_allclose(u, np.where(x, x / m, 2.0**-33), rtol=rtol)
        centered = counter.uniform(m - 10, N, centered=True)
        np.testing.assert_allclose(centered, (x + 0.5) / m, rtol=rtol)
        assert centered.max() < 1


def test_uniforms_drive_quantiles(key):
    assert abs(js.Normal().quantile(js.LCG(1, 1, 2**32).uniform(2**32 - 10, N))).max() < 6.4
    assert_law(js.Normal().quantile(js.LCG.named("minstd_rand").uniform(key, N)), stats.norm())


@pytest.mark.medium
def test_a_key_gives_a_uniform_seed_of_the_longest_period(key):
    keys = jax.random.split(key, 2000)
    seeds = jax.jit(jax.vmap(lambda lcg, key: lcg.jump(key, 0), (None, 0)))
    assert_frequencies(np.bincount(seeds(js.LCG(7, 1, 30), keys), minlength=30), np.ones(30))
    coprime = np.gcd(np.arange(30), 30) == 1
    assert_frequencies(np.bincount(seeds(js.LCG(7, 0, 30), keys), minlength=30), coprime)
    for m in (3 * 2**30, 2**32):
        states = np.asarray(seeds(js.LCG(5, 0, m), keys), np.int64)
        assert (np.gcd(states, m) == 1).all()
        assert_law(states / m, stats.uniform())
    lcg = js.LCG.named("vax")
    assert lcg.jump(jax.random.key_data(key), 0) == lcg.jump(key, 0)


def test_traced_arguments_and_one_bad_element():
    def run(a, m, seed, k):
        lcg = js.LCG(a, 3, m)
        return lcg.integers(seed, 4), lcg.uniform(seed, 4), lcg.jump(seed, k)

    cases = np.array([[5, 16, 7, 4], [16, 16, 7, 4], [-1, 16, 7, 4], [5, 0, 7, 4], [5, 16, -1, 4]])
    x, u, last = map(np.asarray, jax.jit(jax.vmap(run))(*cases.T))
    assert x[0].tolist() == stream(5, 3, 16, 7, 4)
    assert last[0] == x[0, -1]
    np.testing.assert_array_equal(u[0], x[0] / 16)
    assert (x[1:] == 2**32 - 1).all()
    assert (last[1:] == 2**32 - 1).all()
    assert np.isnan(u[1:]).all()


def test_lowers_for_accelerators(key):
    assert_lowers_for_accelerators(js.LCG.named("minstd_rand").uniform, key, 10)


def test_pickles():
    lcg = pickle.loads(pickle.dumps(js.LCG.named("vax")))
    assert (lcg.multiplier, lcg.increment, lcg.modulus) == (69069, 1, 2**32)


def test_a_zero_seed_without_increment_warns():
    with pytest.warns(js.SamplingWarning, match="0 for ever"):
        js.LCG.named("randu").integers(0, N)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: js.LCG(5, 3, 2**32 + 1), ValueError, "at most 2"),
        (lambda: js.LCG(5, 3, 0), ValueError, "modulus must be at least 1"),
        (lambda: js.LCG(16, 5, 3), ValueError, "the order is"),
        (lambda: js.LCG(5, -3, 16), ValueError, "increment must be at least 0"),
        (lambda: js.LCG(5.5, 3, 16), ValueError, "whole number"),
        (lambda: js.LCG(5, 3, np.inf), ValueError, "whole number"),
        (lambda: js.LCG(jnp.arange(2), 3, 16), TypeError, "one integer"),
        (lambda: js.LCG.named("rand"), ValueError, "'randu'"),
        (lambda: js.LCG(5, 3, 16).integers(-1, 4), ValueError, "seed must be at least 0"),
        (lambda: js.LCG(5, 3, 16).integers(2**32, 4), ValueError, "seed must be below"),
        (lambda: js.LCG(5, 3, 16).integers([1, 2], 4), TypeError, "vmap"),
        (lambda: js.LCG(5, 3, 16).jump(1, -1), ValueError, "k must be at least 0"),
        (lambda: jax.jit(js.LCG(5, 3, 16).period)(1), TypeError, "outside jax.jit"),
        (lambda: jax.jit(js.LCG(5, 3, 16).integers)(1, 4), TypeError, "cannot be traced"),
    ],
)
def test_mistakes(call, error, words):
    with pytest.raises(error, match=words):
        call()
