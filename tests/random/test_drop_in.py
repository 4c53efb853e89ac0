"""``js.random`` takes the arguments of ``jax.random``, and gives its shapes, dtypes and laws."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import random
from tests.checks import assert_frequencies, assert_independent, assert_law, assert_no_compilation

ROW, COLUMN = np.float32([0.2, 0.3, 0.5]), np.float32([[1], [2]])
FLOATS = [None, jnp.float32, jnp.float16, jnp.bfloat16]
N = 100_000

# Each name's parameters, and the law that they give.
SCALAR = {
    "uniform": ((), stats.uniform()),
    "normal": ((), stats.norm()),
    "exponential": ((), stats.expon()),
    "cauchy": ((), stats.cauchy()),
    "lognormal": ((0.7,), stats.lognorm(0.7)),
    "truncated_normal": ((-0.5, 3.0), stats.truncnorm(-0.5, 3)),
    "gamma": ((0.6,), stats.gamma(0.6)),
    "loggamma": ((1e-4,), stats.loggamma(1e-4)),
    "beta": ((0.7, 3.0), stats.beta(0.7, 3)),
    "chisquare": ((3.0,), stats.chi2(3)),
    "t": ((1.5,), stats.t(1.5)),
    "f": ((3.0, 8.0), stats.f(3, 8)),
    "gumbel": ((), stats.gumbel_r()),
    "laplace": ((), stats.laplace()),
    "logistic": ((), stats.logistic()),
    "maxwell": ((), stats.maxwell()),
    "pareto": ((0.7,), stats.pareto(0.7)),
    "rayleigh": ((3.0,), stats.rayleigh(scale=3)),
    "triangular": ((-1.0, 0.0, 3.0), stats.triang(0.25, -1, 4)),
    "wald": ((2.5,), stats.invgauss(2.5)),
    "weibull_min": ((2.0, 0.6), stats.weibull_min(0.6, scale=2)),
    "generalized_normal": ((0.8,), stats.gennorm(0.8)),
    "bernoulli": ((0.3,), stats.bernoulli(0.3)),
    "geometric": ((0.3,), stats.geom(0.3)),
    "poisson": ((12.0,), stats.poisson(12)),
    "binomial": ((30.0, 0.8), stats.binom(30, 0.8)),
    "negative_binomial": ((2.5, 0.3), stats.nbinom(2.5, 0.3)),
}
SHARED = [name for name in random.__all__ if name in vars(random) and hasattr(jax.random, name)]


def calls():
    for name, (parameters, _) in SCALAR.items():
        if name in SHARED:
            yield name, parameters, {}
            yield name, (*parameters, (4, 0)), {}
            if parameters and name != "generalized_normal":
                yield name, (ROW * parameters[0], *parameters[1:]), {}
                shape = (2, 3) if name == "f" else (5, 2, 3)  # JAX 0.10 cannot add an axis to an F
                yield name, (*parameters[:-1], COLUMN * parameters[-1] / 2, shape), {}
            dtypes = {"bernoulli": [], "geometric": [jnp.int16], "poisson": [jnp.uint32]}
            for dtype in dtypes.get(name, FLOATS):
                yield name, (*parameters, (2,), dtype), {}
    yield "uniform", ((2, 3), float, -ROW, COLUMN), {}
    yield "normal", ((2,), jnp.complex64), {}
    for shape in (None, (4, 2)):
        yield "dirichlet", (ROW * COLUMN, shape), {}
        yield "dirichlet", (ROW, shape, jnp.float16), {}
        yield (
            "multivariate_normal",
            (ROW * COLUMN, np.eye(3, dtype=np.float32), shape),
            {"method": "svd"},
        )
        yield "categorical", (ROW * COLUMN,), {"shape": shape}
        yield "categorical", ((ROW * COLUMN).T, 0, shape), {}
    yield "categorical", (ROW * COLUMN,), {"shape": (3, 2), "replace": False}
    yield "multinomial", (7, ROW * COLUMN), {}
    yield "multinomial", (7, ROW), {"shape": (4, 3), "dtype": jnp.int32}
    for population in (3, ROW, np.ones((3, 5), np.int8)):
        for options in ({}, {"p": ROW}, {"replace": False}, {"p": ROW, "replace": False}):
            yield "choice", (population, (2, 1)), options
    yield "choice", (np.ones((5, 3), np.float32), (4,)), {"axis": 1, "p": ROW}
    yield "choice", (3,), {}
    yield "generalized_normal", (ROW, (2, 3)), {}
    yield "ball", (3,), {}
    yield "ball", (3, 1.5, (4, 2), jnp.float16), {}
    for shape in ((), (4,)):
        yield "double_sided_maxwell", (0.0, 1.0, shape), {}
        yield "double_sided_maxwell", (ROW, 1.0, shape), {}
    for dtype in (None, jnp.uint8, jnp.int16, jnp.uint32):
        yield "randint", ((2, 3), 1, np.int32([4, 5, 6]), dtype), {}
    for x in (0, 5, ROW, np.ones((2, 3, 4), np.int8)):
        yield "permutation", (x,), {}
        yield "permutation", (x, -1, True), {}


@pytest.mark.parametrize("name", SHARED)
def test_signature(name):
    """Ours may take more than an older JAX does, but never in another order."""
    ours, theirs = (
        inspect.signature(getattr(module, name)).parameters for module in (random, jax.random)
    )
    assert [x for x in ours if x in theirs] == list(theirs)
    for parameter in ours.values():
        if parameter.name not in theirs:
            assert parameter.kind is parameter.KEYWORD_ONLY
            continue
        assert parameter.kind == theirs[parameter.name].kind
        assert parameter.default == theirs[parameter.name].default


@pytest.mark.slow
@jax.numpy_rank_promotion("allow")  # which some of JAX's own need
@jax.numpy_dtype_promotion("standard")
def test_shapes_and_dtypes(key, dtype):
    for name, args, options in calls():
        ours, theirs = (
            jax.eval_shape(lambda f=f, args=args, options=options: f(key, *args, **options))
            for f in (getattr(random, name), getattr(jax.random, name))
        )
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), (name, args, options)


def test_other_names_are_jaxs_own():
    assert random.split is jax.random.split
    assert {"bits", "gamma"} <= set(dir(random))
    exec("from jaxsim.random import *", names := {})
    assert (names["split"], names["gamma"]) == (jax.random.split, random.gamma)
    with pytest.raises(AttributeError):
        random.nonsense  # noqa: B018


@pytest.mark.parametrize("name", SCALAR)
def test_law_and_independence(key, name):
    """Between neighbours, between draws that share a retry group, and between sibling keys."""
    parameters, law = SCALAR[name]
    draws, sibling = (
        np.asarray(getattr(random, name)(key, *parameters, (N,))) for key in jax.random.split(key)
    )
    assert_law(draws * 1 if name == "bernoulli" else draws, law)
    for x, y in [(draws[1:], draws[:-1]), (draws[32:], draws[:-32]), (draws, sibling)]:
        assert_independent(x * 1.0, y * 1.0)
    with assert_no_compilation():
        getattr(random, name)(key, *(x * (1 if x == 30 else 0.9) for x in parameters), (N,))


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("gamma", [[0.01, 0.99, 1, 7, 1e6]]),
        ("poisson", [[1e-3, 3, 9.99, 10, 50, 1e8]]),
        ("binomial", [[1, 19, 20, 1000, 1000, 1e7], [0.5, 0.5, 0.5, 0.005, 0.999, 0.3]]),
    ],
)
@pytest.mark.slow
def test_a_parameter_per_element(key, dtype, name, columns):
    columns = np.array(columns, dtype)
    draws = np.asarray(getattr(random, name)(key, *columns, (500_000, columns.shape[1])))
    for column, parameters in zip(draws.T, np.float64(columns.T), strict=True):
        assert_law(column, getattr(stats, name.removesuffix("ial"))(*parameters))
    assert_independent(draws[:, 3], draws[:, 1])


@pytest.mark.medium
def test_one_draw_for_each_key(key):
    def draw(key):
        return (
            random.gamma(key, 0.5),
            random.poisson(key, 30.0),
            random.categorical(key, jnp.log(ROW)),
        )

    gammas, counts, classes = jax.jit(jax.vmap(draw))(jax.random.split(key, N))
    assert_law(gammas, stats.gamma(0.5))
    assert_law(counts, stats.poisson(30))
    assert_frequencies(np.bincount(classes), ROW)


@pytest.mark.slow
def test_the_parts_of_a_compound_draw_are_independent(key):
    shares = np.asarray(random.dirichlet(key, np.array([0.5, 2, 0.7]), (N,)), np.float64)
    assert_independent(shares[:, 0], shares[:, 1] / shares[:, 1:].sum(axis=1))
    z = random.normal(key, (N,), jnp.complex64)
    assert_independent(z.real, z.imag)
    assert_law(abs(z) ** 2, stats.expon())
    counts = np.asarray(random.multinomial(key, 40, jnp.broadcast_to(ROW, (N, 3))))
    assert_law(counts[counts[:, 0] == 8, 1], stats.binom(32, 3 / 8))


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_computed_in_float32(key, dtype):
    rounded = np.maximum(
        random.gamma(key, 0.75, (N,)).astype(dtype), jnp.finfo(dtype).smallest_subnormal
    )
    np.testing.assert_array_equal(random.gamma(key, dtype(0.75), (N,), dtype), rounded)
    u = random.uniform(key, (N,), dtype)
    assert 0 < u.min() <= u.max() < 1


@pytest.mark.medium
def test_out_sharding_of_an_eager_call(key):
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        draws = random.gamma(key, 2.0, (4000,), out_sharding=jax.P("x"))
    assert draws.sharding.spec == jax.P("x")
    np.testing.assert_allclose(draws, random.gamma(key, 2.0, (4000,)), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "args", "error", "message"),
    [
        ("gamma", (-1.0,), ValueError, "gamma: a must be positive and finite, got -1"),
        ("gamma", (1e-50,), ValueError, "float32 cannot hold"),
        ("gamma", (ROW, (2,)), ValueError, "do not broadcast"),
        ("gamma", (ROW, ()), ValueError, "do not fit"),
        ("gamma", ("two",), TypeError, "real number"),
        ("poisson", (-1.0,), ValueError, "poisson: lam must be non-negative"),
        ("binomial", (2.5, 0.5), ValueError, "whole number"),
        ("normal", ((2,), int), ValueError, "dtype must be floating"),
        ("normal", ((2**16, 2**16),), ValueError, "over the limit"),
        ("normal", (0, 1), TypeError, "not a dtype"),
        ("uniform", ((), float, 2.0, 1.0), ValueError, "must not exceed"),
        ("truncated_normal", (2.0, 1.0), ValueError, "low < high"),
        ("triangular", (0.0, 2.0, 1.0), ValueError, "mode must not exceed right"),
        ("wald", (0.0,), ValueError, "wald: mean must be positive"),
        ("randint", ((), 0, np.inf), ValueError, "maxval must be finite"),
        ("randint", ((), 0, 3, float), TypeError, "dtype must be integer"),
        ("permutation", (2.5,), ValueError, "whole number"),
        ("permutation", (ROW, 1), ValueError, "out of bounds"),
        ("dirichlet", (1.0,), ValueError, "vector"),
        ("categorical", (np.full(3, -np.inf),), ValueError, "above -inf"),
        ("choice", (0, (1,)), ValueError, "empty"),
        ("choice", (3, (4,), False), ValueError, "population of 3"),
        ("choice", (4, (), True, ROW), ValueError, r"shape \(4,\)"),
        ("multivariate_normal", (ROW, np.eye(2)), ValueError, r"shape \(3, 3\)"),
    ],
)
def test_mistakes(key, name, args, error, message):
    with pytest.raises(error, match=message):
        getattr(random, name)(key, *args)


def test_a_traced_size(key):
    with pytest.raises(TypeError, match="static_argnums"):
        jax.jit(lambda n: random.normal(key, (n,)))(3)


@pytest.mark.parametrize(
    ("name", "args"),
    [
        ("bernoulli", ([1.5, -1, np.inf, np.nan],)),
        ("gamma", ([0, np.inf],)),
        ("loggamma", ([0],)),
        ("chisquare", ([0],)),
        ("beta", ([0, 1, 0], [1, 0, 0])),
        ("dirichlet", ([[0, 0, 2], [0, 0, 0]],)),
        ("categorical", ([[0, np.inf, 1e30]] * 40,)),
    ],
)
@pytest.mark.slow
def test_a_traced_value_at_the_edge_means_what_it_does_in_jax(key, name, args):
    ours, theirs = (
        jax.jit(getattr(x, name))(key, *map(np.float32, args)) for x in (random, jax.random)
    )
    np.testing.assert_array_equal(ours, theirs)
    with pytest.raises(ValueError, match="must be"):
        getattr(random, name)(key, *args)


def test_a_metropolis_test_written_with_bernoulli(key):
    def step(x, key):
        move, test = random.split(key)
        y = x + 2 * random.normal(move, x.shape)
        return jnp.where(random.bernoulli(test, jnp.exp((x * x - y * y) / 2)), y, x), None

    x, _ = jax.lax.scan(step, jnp.zeros(10_000), random.split(key, 200))
    assert stats.kstest(x, "norm").pvalue > 1e-5
