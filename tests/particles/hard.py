"""Problems on which one cloud of particles goes wrong, with answers from SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, t
from scipy import integrate, special, stats

import jaxsim as js

Z = stats.norm()


def either(*chances):
    return -np.expm1(np.log1p(-np.array(chances)).sum())


def normals(size):
    return js.Normal(np.zeros(size))


def in_units(x):
    return jnp.maximum(100 * (x[0] - 5), x[1] - 6)


def late(x):
    return x[0] + 0.002 * jnp.exp(1.5 * x[1])


def each_in_its_own(x):
    return (10 ** np.linspace(-3, 3, 20, dtype=x.dtype) * (x - 5)).max()


def named():
    return js.Joint(
        load=js.Gumbel(0.0, 1.0), wear=js.Gamma(2.5), gust=lambda load: js.Normal(load / 10, 1.0)
    )


def rounding_copula():
    margins = js.LogNormal(1.0, 0.8), js.Weibull(1.5, 4.0), js.Pareto(3.0, 2.0)
    correlation = [[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]]
    return js.Transformed(
        js.MultivariateNormal(np.zeros(3), correlation),
        lambda z: jnp.stack(
            [m.quantile(js.Normal().cdf(y)) for m, y in zip(margins, z, strict=True)]
        ),
        lambda x: jnp.stack(
            [js.Normal().quantile(m.cdf(y)) for m, y in zip(margins, x, strict=True)]
        ),
    )


def _gust():
    inside = lambda x: stats.gumbel_r.pdf(x) * Z.sf(7.5 - x / 10)  # noqa: E731
    return integrate.quad(inside, -5, 40, epsabs=0, points=[5, 15])[0]


LATE = integrate.quad(
    lambda y: Z.pdf(y) * Z.sf(7 - 0.002 * np.exp(1.5 * y)), -9, 9, epsabs=0, points=[5, 5.5, 6]
)[0]
COV = 0.6 + 0.4 * np.eye(6)

# f, the law, the threshold and the chance.
EVENTS = {
    "margins in different units": (in_units, normals(2), 0, either(*Z.sf([5, 6]))),
    "the same with 18 idle inputs": (in_units, normals(20), 0, either(*Z.sf([5, 6]))),
    "a route that opens late": (late, normals(2), 7, LATE),
    "a third is missed": (
        lambda x: jnp.maximum(1e3 * (x[:10].sum() / 10**0.5 - 5.15), x[10] - 5),
        normals(12),
        0,
        either(*Z.sf([5.15, 5])),
    ),
    "twenty parts": (each_in_its_own, normals(20), 0, either(*[Z.sf(5)] * 20)),
    "a sphere in large units": (
        lambda x: jnp.maximum(x[1:] @ x[1:] - 60, (x[0] - 5.5) / 1e3),
        normals(16),
        0,
        either(stats.chi2(15).sf(60), Z.sf(5.5)),
    ),
    "a sphere in small units": (
        lambda x: jnp.maximum((x[1:] @ x[1:] - 66) / 1e4, 10 * (x[0] - 5.2)),
        normals(16),
        0,
        either(stats.chi2(15).sf(66), Z.sf(5.2)),
    ),
    "exponentials": (
        lambda x: jnp.maximum(1e3 * (1e-7 - x[0]), 1e-6 * (x[1:].sum() - 28)),
        js.Exponential(np.ones(5)),
        0,
        either(1e-7, stats.gamma(4).sf(28)),
    ),
    "heavy tails": (
        lambda x: jnp.maximum(x[0] - 100, 1e-3 * (-x[1] - 200)),
        js.StudentT(np.full(4, 4.0)),
        0,
        either(*stats.t(4).sf([100, 200])),
    ),
    "counts": (
        lambda x: jnp.maximum(50 * (x[0] - 15), x[1] + x[2] - 25),
        js.Poisson(np.full(3, 3.0)),
        0,
        either(stats.poisson(3).sf(15), stats.poisson(6).sf(25)),
    ),
    "named inputs": (
        lambda x: jnp.maximum(1e3 * (x["wear"] - 20), x["gust"] - 7.5),
        named,
        0,
        either(stats.gamma(2.5).sf(20), _gust()),
    ),
    "correlated inputs": (
        lambda x: jnp.maximum(100 * (x[0] - x[1] - 4.5), x.mean() - 5),
        js.MultivariateNormal(np.zeros(6), COV),
        0,
        either(Z.sf(4.5 / 0.8**0.5), Z.sf(5 / COV.mean() ** 0.5)),
    ),
    "a law with no map from noise": (
        lambda x: jnp.maximum(1e3 * (x[0] - 0.9), x[1] - 0.95),
        js.Dirichlet(np.full(4, 2.0)),
        0,
        stats.beta(2, 6).sf([0.9, 0.95]).sum(),
    ),
    "a heavy tail with no map from noise": (
        lambda x: jnp.maximum(x[0] - 40, 1e3 * (-x[1] - 20)),
        js.MultivariateT(6.0, np.zeros(4), np.eye(4)),
        0,
        5.14e-7,  # by quadrature over the scale that the coordinates share
    ),
    "a map that rounds in its tail": (jnp.sum, rounding_copula, 500, 7.42e-8),
}


def event(name):
    f, law, *rest = EVENTS[name]
    return f, law() if callable(law) else law, *rest


def peaks(weights, centres, sds):
    def log_likelihood(x):
        rows = (np.asarray(y, x.dtype).reshape(len(weights), -1) for y in (centres, sds))
        return jax.nn.logsumexp(norm.logpdf(x, *rows).sum(axis=1), b=np.asarray(weights, x.dtype))

    return log_likelihood


def box(size, half):
    return js.Uniform(np.full(size, -half), half)


def _under_normal(weights, centres, sds, size, sd):
    centres, sds = (np.reshape(x, (len(weights), -1)) + np.zeros(size) for x in (centres, sds))
    logs = Z.logpdf(centres / np.hypot(sd, sds)) - np.log(np.hypot(sd, sds))
    return special.logsumexp(logs.sum(axis=1), b=weights)


def peaks_under_normal(*mixture, size, sd):
    return js.Normal(np.zeros(size), sd), peaks(*mixture), _under_normal(*mixture, size, sd)


def heavy_peak(x):
    return jnp.logaddexp(norm.logpdf(x, 0.5, 0.1).sum(), 2 + t.logpdf(x, 8, -0.5, 0.02).sum())


def banana(x):
    """A curved ridge with 50 times the mass of a wide peak."""
    bent = (x + 1).at[1::2].add(-10 * (x[::2] + 1) ** 2)
    ridge = norm.logpdf(bent, 0, np.tile(np.asarray([0.1, 0.01], x.dtype), len(x) // 2)).sum()
    return jnp.logaddexp(norm.logpdf(x, 1, 0.15).sum(), np.log(50).item() + ridge)


def halves(x):
    return jnp.where(x[0] > 0, peaks([0.8], [4], [0.02])(x), peaks([0.2], [-5], [1])(x))


def plateau(x):
    return jnp.where(x @ x < 1, np.log(1e4).item(), 0.0)


def funnel(x):
    """Neal's, over a wide prior."""
    own = norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()
    return own - norm.logpdf(x, 0, 10).sum()


SCATTERED = np.random.default_rng(1).normal(size=(5, 6)) * 2

# The prior, the log likelihood and the log evidence.
POSTERIORS = {
    "a narrow, heavy mode": (
        box(10, 2.0),
        peaks([0.1, 0.9], [0.5, -0.5], [0.1, 0.05]),
        -10 * np.log(4),
    ),
    "a spike on a slab": (box(10, 0.5), peaks([1, 100], [0, 0], [0.1, 0.01]), np.log(101)),
    "a spike with a third": (box(8, 1.0), peaks([2, 1], [0, 0], [0.15, 0.003]), np.log(3 / 2**8)),
    "five widths": peaks_under_normal(
        [1, 1, 2, 4, 8], SCATTERED, [0.5, 0.3, 0.2, 0.15, 0.1], size=6, sd=3.0
    ),
    "twenty dimensions": peaks_under_normal([1, 9], [1, -1], [0.3, 0.2], size=20, sd=2.0),
    "a peak with heavy tails": (box(8, 2.0), heavy_peak, np.log1p(np.e**2) - 8 * np.log(4)),
    "a narrow peak with half of the prior": (box(6, 10.0), halves, -6 * np.log(20)),
    "a narrow, curved ridge": (box(6, 2.0), banana, np.log(51 / 4**6)),
    "a plateau": (box(6, 3.0), plateau, np.log1p(9999 * np.pi**3 / 6**7)),
    "a funnel": (js.Normal(np.zeros(10), 10.0), funnel, 0.0),
}
