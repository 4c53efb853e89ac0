"""Masses, tails and quantiles of the counting families, above all at the jumps."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.distributions import references
from tests.distributions.references import table

CHANCES = [1e-7, 0.02, 0.5, 0.999]
PARAMETERS = {
    "Bernoulli": [(1e-20,), (0.3,), (0.9,)],
    "Binomial": list(itertools.product([1, 7, 1000, 10**8 + 1], CHANCES)),
    "Poisson": [(1e-9,), (0.7,), (3.0,), (45.0,), (1e4,), (1e8,)],
    "Geometric": [(p,) for p in CHANCES],
    "NegativeBinomial": list(itertools.product([1e-3, 0.5, 3.0, 1e5], CHANCES)),
    "NegativeBinomial by its mean": [
        (1e6, 1e-3),
        (0.1, 1e8),
        (3.0, 4.5),
        (1e12, 40.0),
        (1e-3, 1e-6),
    ],
}
MAKERS = {"NegativeBinomial by its mean": lambda n, mean: js.NegativeBinomial(n, mean=mean)}
LOG_TAILS = [*np.log([1e-30, 1e-7, 0.003, 0.15, 0.49]), -2000.0]


@jax.jit
def round_trip(dist, log_p, upper):
    k = dist._invert_log_tail(log_p, upper)
    return k, dist._log_tail_anywhere(k, upper), dist.log_prob(k)


@pytest.mark.parametrize("name", PARAMETERS)
@pytest.mark.slow
@pytest.mark.lenient
def test_quantiles_tails_and_masses(name, dtype):
    *parameters, log_p, upper = table(dtype, PARAMETERS[name], LOG_TAILS, [False, True])
    dist, eps = (MAKERS.get(name) or getattr(js, name))(*parameters), float(np.finfo(dtype).eps)
    results = [np.asarray(x) for x in round_trip(dist, log_p, upper)]
    lows, highs = (np.broadcast_to(end, log_p.shape) for end in dist.support)

    rows = zip(*results, log_p, upper, lows, highs, *parameters, strict=True)
    for k, log_tail, log_prob, wanted, side, low, high, *row in rows:
        case = f"{name}{tuple(map(float, row))}, {wanted=}, {side=}, {k=}"
        assert k % 1 == 0 and low <= k <= high, case
        truth = float(references.log_tail(name, side, k, *row))
        assert log_tail == pytest.approx(truth, rel=20 * eps, abs=20 * eps), case
        mass = float(references.log_prob(name, k, *row))
        assert log_prob == pytest.approx(mass, rel=20 * eps, abs=20 * eps), case

        sign, rounding = -1 if side else 1, 30 * eps * (1 - wanted)
        # A float that is below n only by rounding stands for n.
        assert sign * (truth - wanted) >= -rounding or k == dtype.type(high), case
        if k > low:
            before = min(k - 1, np.nextafter(k, low, dtype=dtype))
            assert sign * (references.log_tail(name, side, before, *row) - float(wanted)) < rounding

    # A tail that is hit exactly belongs to the k that gave it.
    k, log_tail, log_prob = results
    is_distinct = (k < highs) & (log_tail < math.log(0.5)) & (log_prob > log_tail - 7)
    again, *_ = round_trip(dist, np.where(is_distinct, log_tail, log_p), upper)
    np.testing.assert_array_equal(again, k)


# The side is traced, so that one program serves a method and its mirror image.
tail = jax.jit(lambda dist, k, upper: dist._tail_anywhere(k, upper))
inverse = jax.jit(lambda dist, u, upper: dist._quantile_anywhere(u, upper))
COUNTS = np.broadcast_to(np.arange(-1, 300, dtype=np.float32)[:, None], (301, 3))


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize(
    "dist",
    [
        js.Bernoulli([0.1, 0.5, 0.7]),
        js.Binomial([5, 60, 300], [0.5, 0.9, 0.3]),
        js.Poisson([0.1, 7.0, 150.0]),
        js.Geometric([0.01, 0.3, 0.9]),
        js.NegativeBinomial([0.3, 4.0, 50.0], [0.05, 0.5, 0.3]),
    ],
    ids=lambda dist: type(dist).__name__,
)
@pytest.mark.slow
@pytest.mark.lenient
def test_a_quantile_undoes_the_cdf_at_every_jump(dist, upper):
    k, sign = COUNTS, -1 if upper else 1
    u = np.asarray(tail(dist, k, upper))
    np.testing.assert_array_equal(tail(dist, k + 0.7, upper), u)
    # Near 1, several k share one float, which belongs to the first of them.
    is_jump = (np.diff(u, axis=0, prepend=u[:1]) != 0) & (u > 1e-37) & (u < 1)
    np.testing.assert_array_equal(np.asarray(inverse(dist, u, upper))[is_jump], k[is_jump])
    past = np.clip(u + sign * (2e-4 * np.minimum(u, 1 - u) + 2 * np.spacing(u)), 0, 1)
    assert (np.asarray(inverse(dist, past, upper)) > k)[is_jump & (past < 1)].all()
    ends = np.asarray(inverse(dist, (k >= 0).astype(u.dtype), upper))[:2][::sign]
    np.testing.assert_array_equal(ends, np.broadcast_arrays(*dist.support, k[0])[:2])


@pytest.mark.lenient
@pytest.mark.medium
def test_a_probability_that_is_exactly_a_jump_gives_the_lower_value():
    n = np.array([2, 11, 24])
    k = COUNTS.astype(int) % n
    u = np.cumsum([[math.comb(m, i) / 2**m for m in n] for i in range(24)], axis=0)
    u = np.take_along_axis(u, k, axis=0).astype(np.float32)
    np.testing.assert_array_equal(inverse(js.Binomial(n, [0.5] * 3), u, False), k)
    k = np.arange(1, 24)
    np.testing.assert_array_equal(js.Geometric(0.5).quantile(1 - 0.5**k), k)
    np.testing.assert_array_equal(js.Geometric(0.5).isf(0.5**k), k)


@pytest.mark.parametrize(
    ("dist", "atom"),
    [
        (js.Bernoulli([0, 1, 1]), [0, 1, 1]),
        (js.Binomial([0, 4, 4], [0.3, 0, 1]), [0, 0, 4]),
        (js.Poisson([0, 0, 0]), [0, 0, 0]),
        (js.Geometric([1, 1, 1]), [1, 1, 1]),
        (js.NegativeBinomial([0.3, 1, 50], [1, 1, 1]), [0, 0, 0]),
    ],
)
@pytest.mark.lenient
@pytest.mark.medium
def test_a_law_with_one_value(dist, atom):
    k, u = COUNTS, ((COUNTS + 2) / 302) ** 9
    np.testing.assert_array_equal(dist.log_prob(k), np.where(k == atom, 0, -np.inf))
    for upper in (False, True):
        np.testing.assert_array_equal(tail(dist, k, upper), (k >= atom) ^ upper)
        np.testing.assert_array_equal(inverse(dist, u, upper), np.broadcast_to(atom, k.shape))


def test_points_that_are_not_counts():
    dist, x = js.Poisson(2), jnp.array([0.5, -1, -jnp.inf, jnp.inf, jnp.nan])
    np.testing.assert_array_equal(dist.log_prob(x), [-np.inf] * 4 + [np.nan])
    np.testing.assert_allclose(dist.cdf(x), [math.exp(-2), 0, 0, 1, np.nan], rtol=1e-6)


@pytest.mark.parametrize("kind", [bool, np.uint8, np.int16, np.uint32, np.float16])
@pytest.mark.slow
def test_counts_of_any_dtype(kind):
    expected = stats.binom(300, 0.01).logpmf([0, 1])
    np.testing.assert_allclose(
        js.Binomial(300, 0.01).log_prob(np.array([0, 1], kind)), expected, 1e-6
    )


def test_python_numbers_follow_float32_parameters(x64):
    dist = js.Binomial(10, np.float32(0.3))
    for method, x in itertools.product((dist.log_prob, dist.cdf, dist.quantile), (1, 1.0)):
        assert jax.eval_shape(method, x).dtype == np.float32


@pytest.mark.parametrize("n", [2**24 + 1, 10**9 + 7, 2**31 - 1])
def test_integers_beyond_what_float32_can_count(n):
    p, k = np.float32(1 - 2**-23), np.arange(n - 300, n + 1, 12)
    dist, failures = js.Binomial(n, p), stats.binom(n, 2.0**-23)
    np.testing.assert_allclose(dist.log_prob(k), failures.logpmf(n - k), rtol=1e-5)
    np.testing.assert_allclose(dist.sf(k), failures.cdf(n - k - 1), rtol=1e-4, atol=1e-37)
    assert js.Binomial(n - 1, p).log_prob(k)[-1] == -np.inf


def test_neighbouring_counts_differ_when_the_parameters_are_compiled_in():
    k = 100_030_000 + np.arange(4, dtype=np.int32)
    dist = js.Poisson(1e8)
    log_prob, log_sf = jax.jit(lambda k: (dist.log_prob(k), dist.log_sf(k)))(k)
    np.testing.assert_allclose(log_prob, stats.poisson(1e8).logpmf(k), atol=1e-5)
    np.testing.assert_allclose(log_sf, stats.poisson(1e8).logsf(k), atol=1e-5)
