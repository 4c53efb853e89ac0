"""Derivatives of draws, quantiles, tails and densities, in forward and reverse mode."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_mean
from tests.distributions import references
from tests.distributions.references import mp, partial, table


def both_modes(function, *arguments):
    """An elementwise function's value, and its partial derivatives by each mode."""
    value, push = jax.linearize(function, *arguments)
    directions = (
        jnp.eye(len(arguments), dtype=value.dtype)[..., None] * jnp.ones_like(value)[None, None]
    )
    reverse = jax.linear_transpose(push, *arguments)(jnp.ones_like(value))
    return value, jax.vmap(push)(*directions), jnp.stack(reverse)


# A usual parameter row, an extreme one, a statistic, and the statistic's mean.
DRAWS = {
    "Normal": ((1.0, 2.0), (1e18, 1e-30), jnp.square, lambda m, s: m * m + s * s),
    "Laplace": ((1.0, 2.0), (1e18, 1e-30), jnp.square, lambda m, s: m * m + 2 * s * s),
    "Cauchy": ((1.0, 2.0), (0.0, 1e-30), jnp.cos, lambda m, s: mp.cos(m) * mp.exp(-s)),
    "Uniform": ((1.0, 3.0), (0.0, 1e-30), jnp.square, lambda a, b: (a * a + a * b + b * b) / 3),
    "Exponential": ((2.0,), (1e30,), jnp.square, lambda rate: 2 / rate**2),
    "HalfNormal": ((2.0,), (1e-30,), jnp.square, lambda s: s * s),
    "LogNormal": ((1.0, 0.5), (-200.0, 30.0), jnp.sqrt, lambda m, s: mp.exp(m / 2 + s * s / 8)),
    "Gamma": ((0.4, 2.0), (1e-37, 1e-3), jnp.square, lambda a, rate: a * (a + 1) / rate**2),
    "Chi2": ((7.0,), (1e8,), jnp.square, lambda df: df * (df + 2)),
    "Beta": ((0.3, 5.0), (1e-3, 1e-3), jnp.positive, lambda a, b: a / (a + b)),
    "F": ((1.5, 12.0), (1e-3, 1e8), jnp.positive, lambda m, n: n / (n - 2)),
    "Logistic": ((1.0, 2.0), (1e18, 1e-30), jnp.square, lambda m, s: m * m + (mp.pi * s) ** 2 / 3),
    "Gumbel": ((1.0, 2.0), (1e18, 1e-30), jnp.positive, lambda m, s: m + mp.euler * s),
    "Weibull": ((1.5, 2.0), (0.1, 1e-9), jnp.positive, lambda k, s: s * mp.gamma(1 + 1 / k)),
    "Pareto": ((5.0, 2.0), (1e4, 1e-9), jnp.positive, lambda a, s: a * s / (a - 1)),
    "InverseGamma": ((6.0, 2.0), (1e8, 1e-9), jnp.positive, lambda a, s: s / (a - 1)),
    "InverseGaussian": ((2.0, 3.0), (1e6, 1e-3), jnp.square, lambda m, c: m * m + m**3 / c),
    "Triangular": ((-1.0, 0.5, 3.0), (0.0, 0.0, 1e-9), jnp.positive, lambda *x: sum(x) / 3),
    "VonMises": (
        (2.0, 1.5),
        (0.0, 1e6),
        jnp.cos,
        lambda m, k: mp.cos(m) * mp.besseli(1, k) / mp.besseli(0, k),
    ),
    "StudentT": (
        (12.0, 1.0, 2.0),
        (1e8, 0.0, 1e-30),
        jnp.square,
        lambda df, m, s: m * m + s * s * df / (df - 2),
    ),
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.slow
def test_gradients_of_draws_average_to_the_gradient_of_a_moment(name, key):
    usual, extreme, statistic, moment = DRAWS[name]
    n = 50_000
    parameters = np.repeat([usual, extreme], [n, 2000], axis=0).astype(np.float32).T

    def function(*parameters):
        return statistic(getattr(js, name)(*parameters).sample(key))

    _, forward, reverse = map(
        np.asarray, jax.jit(functools.partial(both_modes, function))(*parameters)
    )
    assert np.isfinite(forward).all() and np.isfinite(reverse).all()
    np.testing.assert_allclose(forward[:, :n], reverse[:, :n], rtol=1e-4, atol=1e-5)
    assert_mean(reverse[:, :n].T, [float(partial(moment, usual, i)) for i in range(len(usual))])


CONTINUOUS = {
    "Normal": [(1.0, 2.0)],
    "Laplace": [(1.0, 2.0)],
    "Cauchy": [(1.0, 2.0)],
    "Uniform": [(0.0, 3.0)],
    "Exponential": [(2.0,)],
    "HalfNormal": [(2.0,)],
    "LogNormal": [(1.0, 0.5)],
    "Gamma": [(1e-3, 1.0), (0.3, 2.0), (1.0, 1.0), (7.0, 1e-3), (1e6, 3.0)],
    "Beta": [(1e-3, 0.5), (0.5, 0.5), (1.0, 1.0), (2.0, 40.0), (0.3, 1e6), (1e6, 3e6)],
    "F": [(0.5, 3.0), (2.0, 2.0), (9.0, 40.0)],
    "StudentT": [(0.3, 0.0, 1.0), (1.0, 1.0, 2.0), (30.0, 0.0, 1.0)],
    "Logistic": [(1.0, 2.0)],
    "Gumbel": [(1.0, 2.0)],
    "Weibull": [(1.5, 2.0), (0.5, 1e-3)],
    "Pareto": [(3.0, 2.0)],
    "Triangular": [(0.0, 0.5, 3.0)],
    "InverseGamma": [(0.3, 2.0), (7.0, 1e-3)],
    "InverseGaussian": [(2.0, 3.0), (300.0, 1.0)],
}
SCIPY = {
    "Normal": stats.norm,
    "Laplace": stats.laplace,
    "Cauchy": stats.cauchy,
    "Uniform": lambda low, high: stats.uniform(low, high - low),
    "Exponential": lambda rate: stats.expon(scale=1 / rate),
    "HalfNormal": lambda scale: stats.halfnorm(scale=scale),
    "LogNormal": lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
    "Gamma": lambda a, rate: stats.gamma(a, scale=1 / rate),
    "Beta": stats.beta,
    "F": stats.f,
    "StudentT": stats.t,
    "Logistic": stats.logistic,
    "Gumbel": stats.gumbel_r,
    "Weibull": lambda k, scale: stats.weibull_min(k, scale=scale),
    "Pareto": lambda a, scale: stats.pareto(a, scale=scale),
    "Triangular": lambda a, m, b: stats.triang((m - a) / (b - a), a, b - a),
    "InverseGamma": lambda a, scale: stats.invgamma(a, scale=scale),
    "InverseGaussian": lambda mean, shape: stats.invgauss(mean / shape, scale=shape),
}
CLOSED_FORMS = list(CONTINUOUS)[:7] + list(CONTINUOUS)[11:16]


def assert_partials(computed, expected, arguments, case):
    """Compared as effects of relative changes, since a small one may be a difference of larger."""
    sizes = np.array([abs(float(x)) or 1 for x in arguments])
    expected, computed = np.array(expected, float), np.asarray(computed)
    info = np.finfo(computed.dtype)
    fits = abs(expected) < info.max / 1e3
    tolerance = 1e-4 if computed.dtype == np.float32 else 1e-10
    limit = tolerance * (abs(expected) + 0.01 * (abs(expected) * sizes).max() / sizes) + info.tiny
    assert (abs(computed - expected) <= limit)[..., fits].all(), f"{case}: {expected}, {computed}"


def partials_by_row(function, x64, upper, *arguments):
    """For each element: the value, the derivatives by both modes, the side and the arguments."""

    @jax.jit
    def derivatives(upper, *arguments):
        value, *modes = both_modes(functools.partial(function, upper), *arguments)
        return value, jnp.stack(modes).transpose(2, 0, 1)

    with jax.enable_x64(x64):
        return zip(*map(np.asarray, derivatives(upper, *arguments)), upper, *arguments, strict=True)


def cases(name, x64):
    dtype = np.float64 if x64 else np.float32
    return table(dtype, CONTINUOUS[name], [1e-30, 1e-3, 0.3, 0.5], [False, True])


# A quantile's derivatives rest on its tail's, so between them these two lists cover each family.
@pytest.mark.parametrize(
    ("name", "x64"), [*((name, False) for name in [*CLOSED_FORMS, "StudentT"]), ("Gamma", True)]
)
@pytest.mark.slow
def test_gradients_of_quantiles(name, x64):
    *parameters, u, upper = cases(name, x64)

    def quantile(upper, u, *parameters):
        return getattr(js, name)(*parameters)._invert_tail(u, upper)

    for x, computed, side, p, *row in partials_by_row(quantile, x64, upper, u, *parameters):
        case = f"{name}{tuple(map(float, row))}, {p=}, {side=}, {x=}"
        low, high = getattr(js, name)(*row).support
        if float(low) < x < float(high):
            log_tail = functools.partial(references.log_tail, name, side)
            slope, *shifts = (partial(log_tail, (x, *row), i) for i in range(1 + len(row)))
            expected = [1 / (slope * float(p)), *(-shift / slope for shift in shifts)]
            assert_partials(computed, expected, (p, *row), case)
        else:
            assert not np.isnan(computed[1]).any(), case


def points_inside(name, x64):
    """The cases with SciPy's quantile in place of the probability, where the dtype holds it."""
    *parameters, u, upper = cases(name, x64)
    law = SCIPY[name](*(x.astype(float) for x in parameters))
    with np.errstate(over="ignore"):
        x = np.where(upper, law.isf(u), law.ppf(u)).astype(u.dtype)
    keep = (x > law.support()[0]) & (x < law.support()[1]) & ((x == 0) | (abs(x) > 1e-35))
    return [column[keep] for column in (u, upper, x, *parameters)]


@pytest.mark.parametrize(
    ("name", "x64"), [*((name, False) for name in CONTINUOUS if name != "F"), ("F", True)]
)
@pytest.mark.slow
def test_gradients_of_tails(name, x64):
    def log_tail(upper, x, *parameters):
        return getattr(js, name)(*parameters)._log_tail_anywhere(x, upper)

    for _, computed, side, *point in partials_by_row(log_tail, x64, *points_inside(name, x64)[1:]):
        truth = functools.partial(references.log_tail, name, side)
        expected = [partial(truth, point, i) for i in range(len(point))]
        assert_partials(computed, expected, point, f"{name} at {point}, {side=}")


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.slow
def test_gradients_of_densities(name):
    def log_prob(_, x, *parameters):
        return getattr(js, name)(*parameters).log_prob(x)

    u, *columns = points_inside(name, x64=False)
    columns = [column[u < 0.5] for column in columns]  # a mode can be a corner
    for _, computed, _, *point in partials_by_row(log_prob, False, *columns):
        truth = functools.partial(references.log_prob, name)
        expected = [partial(truth, point, i) for i in range(len(point))]
        assert_partials(computed, expected, point, f"{name} at {point}")


COUNTING = {
    "Poisson": ([(0.3,), (7.0,), (1e4,)], js.Poisson, ()),
    "Binomial": ([(1e-3,), (0.4,), (0.99,)], lambda p: js.Binomial(50, p), (50,)),
    "Geometric": ([(1e-3,), (0.4,)], js.Geometric, ()),
    "NegativeBinomial": ([(0.01, 0.3), (2.5, 0.01), (1e3, 0.99)], js.NegativeBinomial, ()),
}


@pytest.mark.parametrize("name", COUNTING)
@pytest.mark.slow
@pytest.mark.lenient
def test_gradients_of_discrete_tails_and_masses(name):
    rows, family, fixed = COUNTING[name]
    *parameters, k, upper = table(
        np.float32, rows, [int(name == "Geometric"), 3, 40], [False, True]
    )

    @jax.jit
    def derivatives(k, upper, *parameters):
        _, *tail = both_modes(lambda *p: family(*p)._log_tail_anywhere(k, upper), *parameters)
        _, *mass = both_modes(lambda *p: family(*p).log_prob(k), *parameters)
        return [jnp.stack(pair).transpose(2, 0, 1) for pair in (tail, mass)]

    results = map(np.asarray, derivatives(k, upper, *parameters))
    for of_tail, of_mass, count, side, *row in zip(*results, k, upper, *parameters, strict=True):
        for computed, function in (
            (of_tail, functools.partial(references.log_tail, name, side, count, *fixed)),
            (of_mass, functools.partial(references.log_prob, name, count, *fixed)),
        ):
            expected = [partial(function, row, i) for i in range(len(row))]
            assert_partials(computed, expected, row, f"{name}{row}, {count=}, {side=}")


@pytest.mark.parametrize(
    ("log_prob", "at", "expected"),
    [
        (lambda rate: js.Poisson(rate).log_prob(0), 0.0, -1),
        (lambda p: js.Bernoulli(p).log_prob(0), 0.0, -1),
        (lambda p: js.Bernoulli(p).log_prob(1), 1.0, 1),
        (lambda p: js.Binomial(5, p).log_prob(0), 0.0, -5),
        (lambda p: js.Binomial(5, p).log_prob(5), 1.0, 5),
        (lambda p: js.Geometric(p).log_prob(1), 1.0, 1),
        (lambda p: js.NegativeBinomial(3, p).log_prob(0), 1.0, 3),
        (lambda rate: js.Gamma(1, rate).log_prob(0.0), 2.0, 0.5),
        (lambda x: js.Beta(1, 3).log_prob(x), 0.0, -2),
        (lambda a: js.Gamma(a).log_prob(-1.0), 2.0, 0),
    ],
)
@pytest.mark.slow
def test_gradients_of_log_prob_at_the_edges(log_prob, at, expected):
    assert jax.jit(jax.grad(log_prob))(at) == pytest.approx(expected, rel=1e-5)


@pytest.mark.optimized
@pytest.mark.medium
def test_every_float_near_a_median_has_the_same_slope():
    """Formulas switch there, and XLA may round the copies of a switch's condition differently."""
    law = stats.gamma(0.3)
    x = (law.median() * (1 + 1e-7 * np.arange(-64, 64))).astype(np.float32)
    slopes = jax.jit(jax.grad(lambda x: js.Gamma(0.3).log_sf(x).sum()))(x)
    np.testing.assert_allclose(slopes, -2 * law.pdf(law.median()), rtol=1e-4)


def test_a_discrete_quantile_has_no_slope():
    assert jax.jit(jax.grad(lambda rate: js.Poisson(rate).quantile(0.3)))(4.0) == 0


@pytest.mark.slow
def test_second_derivatives_of_a_quantile():
    curvature = jax.jit(jax.grad(jax.grad(lambda rate: js.Gamma(3, rate).quantile(0.1))))(2.0)
    assert curvature == pytest.approx(2 * stats.gamma(3).ppf(0.1) / 2**3, rel=1e-4)
