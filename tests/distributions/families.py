"""The table of families that every contract test runs over. A new family adds one row."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import jaxsim as js
from tests.distributions.structured import VectorLaw, correlations, order_statistics

NAN, INF = float("nan"), float("inf")


@dataclass
class Family:
    """``grid`` crosses each switch between algorithms, and starts with an ordinary case."""

    name: str
    make: Callable
    reference: Callable
    grid: list[tuple]
    bad: list[tuple]
    draws: int = 10**6


class Blend:
    """A mixture of SciPy laws, with as much of their interface as the tests use."""

    def __init__(self, weights, laws):
        self.weights, self.laws = np.asarray(weights) / np.sum(weights), laws
        if hasattr(laws[0], "pmf"):
            self.pmf = lambda x: self._sum(lambda law: law.pmf(x))
            self.logpmf = lambda x: np.log(self.pmf(x))

    def _sum(self, function):
        return sum(w * function(law) for w, law in zip(self.weights, self.laws, strict=True))

    def cdf(self, x):
        return self._sum(lambda law: law.cdf(x))

    def logpdf(self, x):
        return np.log(self._sum(lambda law: law.pdf(x)))

    def ppf(self, levels):
        def solve(u):
            ends = [law.ppf(u) for law in self.laws]
            return optimize.brentq(
                lambda x: self.cdf(x) - u, min(ends) - 1, max(ends) + 1, rtol=1e-6
            )

        roots = np.array([solve(u) for u in levels])
        return roots.round() if hasattr(self, "pmf") else roots

    def isf(self, levels):
        return self.ppf(1 - levels)

    def support(self):
        return min(x.support()[0] for x in self.laws), max(x.support()[1] for x in self.laws)

    def mean(self):
        return self._sum(lambda law: law.mean())

    def var(self):
        return self._sum(lambda law: law.var() + law.mean() ** 2) - self.mean() ** 2


def table(values, weights):
    return stats.rv_discrete(values=(values, np.divide(weights, np.sum(weights))))


def maxima(shape, loc, scale):
    law = stats.genextreme(-shape, loc, scale)
    if shape >= 1:  # SciPy's formula goes on past its pole
        law.mean = law.var = lambda: INF
    return law


def classes(loc, cutpoints):
    return table(range(len(cutpoints) + 1), np.diff([0, *special.expit(cutpoints - loc), 1]))


def truncated_gamma(a, low, high):
    base = stats.gamma(a)
    mass = base.sf(low) - base.sf(high)

    class Law(stats.rv_continuous):
        def _pdf(self, x):
            return base.pdf(x) / mass

        def _cdf(self, x):
            return (base.sf(low) - base.sf(x)) / mass

        def _ppf(self, u):
            return base.isf(base.sf(low) - u * mass)

        def _munp(self, order):
            return self.expect(lambda x: x**order)

    return Law(a=low, b=high)


def truncated_poisson(rate, low, high):
    values = np.arange(np.ceil(low), min(high, 400) + 1)
    log_mass = stats.poisson.logpmf(values, rate)
    law = table(values, np.exp(log_mass - log_mass.max()))
    law.support = lambda: (np.ceil(low), high)
    return law


def normal_vectors(mean, cov):
    law, direction = stats.multivariate_normal(mean, cov), np.array([1.0, -2.0, 0.5])
    spread = np.sqrt(direction @ cov @ direction)
    views = [
        (lambda x: x @ direction, stats.norm(mean @ direction, spread)),
        (lambda x: 2 * (law.logpdf(mean) - law.logpdf(x)), stats.chi2(3)),
    ]
    return VectorLaw(views, law.logpdf, lambda: mean, lambda: np.diag(cov))


def t_vectors(df, mean, scale):
    views = [
        (lambda x: x[:, 1], stats.t(df, mean[1], np.sqrt(scale[1, 1]))),
        (lambda x: ((x - mean) @ np.linalg.inv(scale) * (x - mean)).sum(1) / 3, stats.f(3, df)),
    ]
    log_prob = stats.multivariate_t(mean, scale, df).logpdf
    return VectorLaw(views, log_prob, lambda: mean, lambda: np.diag(scale) * df / (df - 2))


def shares(alpha):
    law = stats.dirichlet(alpha)
    views = [(lambda x, i=i: x[:, i], stats.beta(alpha[i], alpha.sum() - alpha[i])) for i in (0, 1)]
    return VectorLaw(
        views, lambda x: law.logpdf((x / x.sum(1, keepdims=True)).T), law.mean, law.var
    )


def tallies(n, p):
    p = p / p.sum()
    views = [(lambda x, i=i: x[:, i], stats.binom(n, p[i])) for i in range(3)]
    law = stats.multinomial(int(n), p)
    return VectorLaw(views, law.logpmf, lambda: n * p, lambda: n * p * (1 - p))


def disc(radius):
    views = [
        (lambda x: (x**2).sum(1), stats.uniform(0, radius**2)),
        (lambda x: np.arctan2(x[:, 0], x[:, 1]), stats.uniform(-np.pi, 2 * np.pi)),
    ]
    log_prob = lambda x: np.full(len(x), -np.log(np.pi * radius**2))  # noqa: E731
    return VectorLaw(views, log_prob, lambda: np.zeros(2), lambda: np.full(2, radius**2 / 4))


def chain_of_normals(m, s):
    def log_prob(d):
        return stats.norm(m, s).logpdf(d["x"]) + stats.norm(d["x"], 1).logpdf(d["a"])

    views = [
        (lambda d: d["a"], stats.norm(m, np.hypot(s, 1))),
        (lambda d: d["a"] - d["x"], stats.norm()),
    ]
    return VectorLaw(views, log_prob)


def turned(loc, kappa):
    """The von Mises law on (-pi, pi), by the trapezium rule on a grid that is fine at the mode."""
    near = loc + np.linspace(-9, 9, 200_001) / np.sqrt(kappa + 1)
    x = np.unique([*np.linspace(-np.pi, np.pi, 200_001), *(near + np.pi) % (2 * np.pi) - np.pi])
    law, middles = stats.vonmises(max(kappa, 1e-300), loc), (x[1:] + x[:-1]) / 2
    binned = stats.rv_histogram((law.pdf(middles), x), density=True)
    binned.logpdf = law.logpdf
    return binned


def listed(law, log_mass, low, high):
    """SciPy's tails of these laws sum every term again for each point, which takes minutes."""
    values = np.arange(low, high + 1)
    masses = np.exp(log_mass(values))
    sums = np.cumsum(masses / masses.sum())
    ppf = lambda u: values[np.searchsorted(sums, u)]  # noqa: E731
    cdf = lambda x: sums[np.searchsorted(values, x)]  # noqa: E731
    isf, names = lambda u: ppf(1 - u), ("pmf", "logpmf", "mean", "var")
    return SimpleNamespace(ppf=ppf, isf=isf, cdf=cdf, **{x: getattr(law, x) for x in names})


def die(low, high):
    law = stats.randint(int(low), int(high) + 1)
    law.var = lambda: ((high - low + 1) ** 2 - 1) / 12  # SciPy's overflows
    return law


def urn(*counts):
    law = stats.hypergeom(*map(int, counts))
    (low, high), (mean, variance) = law.support(), stats.hypergeom._stats(*map(float, counts))[:2]
    law.mean, law.var, reach = lambda: mean, lambda: variance, 9 * variance**0.5 + 20
    return listed(law, law.logpmf, max(low, int(mean - reach)), min(high, int(mean + reach)))


def polya_urn(n, a, b):
    law = stats.betabinom(int(n), a, b)
    return listed(law, law.logpmf, 0, int(n))


def matrices(law, diagonal):
    """``diagonal(a)`` is the law of a X a for a vector a."""
    directions = np.eye(3)[0], np.eye(3)[2], np.array([1.0, -2.0, 0.5])
    views = [(lambda x, a=a: (x @ a @ a).astype(x.dtype), diagonal(a)) for a in directions]
    return VectorLaw(views, lambda x: law.logpdf(np.moveaxis(x, 0, -1)), law.mean, law.var)


def wishart(df, scale):
    return matrices(stats.wishart(df, scale), lambda a: stats.chi2(df, 0, a @ scale @ a))


def inverse_wishart(df, scale):
    diagonal = lambda a: stats.invgamma((df - 2) / 2, 0, a @ scale @ a / 2)  # noqa: E731
    return matrices(stats.invwishart(df, scale), diagonal)


MEAN = np.array([1.0, -2.0, 0.5])
COV = np.array([[4.0, 1.0, -0.5], [1.0, 1.0, 0.25], [-0.5, 0.25, 2.0]])
INDEFINITE = np.array([[1.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
SCALES = [(1.0, 2.0), (-1e4, 1e3), (0.0, 1e-20)]
BAD_SCALES = [(0.0, -1.0), (0.0, 0.0), (NAN, 1.0), (0.0, INF)]
SIZES, BAD_SIZES = [(2.5,), (1e-6,), (1e6,)], [(-1.0,), (0.0,), (NAN,)]
BAD_PAIRS = [(-1.0, 1.0), (1.0, 0.0), (1.0, NAN)]
TAILS = [(0.2, 1.0, 2.0), (0.0, 0.0, 1.0), (-1e-3, 0.0, 1e-9), (-0.4, 1.0, 2.0), (-1.5, 0.0, 1.0)]
TAILS += [(0.7, -1.0, 3.0), (3.0, 0.0, 1.0)]
BAD_TAILS = [(NAN, 0.0, 1.0), (0.1, INF, 1.0), (0.1, 0.0, 0.0)]
SHAPES = [2.5, 1e-3, 0.05, 0.999, 1.0, 1.001, 30.0, 1e4, 1e7]
UNEVEN = np.geomspace(1, 1e-5, 200)[np.arange(200) * 37 % 200] * (np.arange(200) % 7 > 0)
LOCS, WIDTHS = np.array([-2.0, 0.0, 4.0]), np.array([0.5, 1.0, 0.5])

# ruff: noqa: E501
# fmt: off
FAMILIES = [
    Family("Uniform", js.Uniform, lambda a, b: stats.uniform(a, b - a),
           [(-1.0, 3.0), (0.0, 1.0), (-1.0, 0.0), (-1e18, 1e18)], [(1.0, 0.0), (1.0, 1.0), (0.0, INF)]),
    Family("Normal", js.Normal, stats.norm, SCALES[:2], BAD_SCALES),
    Family("Cauchy", js.Cauchy, stats.cauchy, SCALES, BAD_SCALES),
    Family("Laplace", js.Laplace, stats.laplace, SCALES[:2], BAD_SCALES),
    Family("HalfNormal", js.HalfNormal, lambda s: stats.halfnorm(0, s), SIZES, BAD_SIZES),
    Family("LogNormal", js.LogNormal, lambda m, s: stats.lognorm(s, 0, np.exp(m)),
           [(0.5, 0.7), (-5.0, 4.0)], BAD_SCALES),
    Family("Exponential", js.Exponential, lambda r: stats.expon(0, 1 / r), SIZES, BAD_SIZES),
    Family("Gamma", js.Gamma, lambda a, r: stats.gamma(a, 0, 1 / r),
           [(a, 2.0) for a in SHAPES], BAD_PAIRS),
    Family("Chi2", js.Chi2, stats.chi2, [(3.0,), (0.1,), (2.0,), (1e5,)], BAD_SIZES),
    Family("StudentT", js.StudentT, stats.t,
           [(df, 1.0, 2.0) for df in (5.0, 0.3, 1.99, 2.0, 1e6)], [(0.0, 0.0, 1.0), (3.0, 0.0, -1.0)]),
    Family("F", js.F, stats.f, [(3.0, 10.0), (0.5, 1.0), (1.0, 50.0), (1e5, 1e5)], BAD_PAIRS),
    Family("Beta", js.Beta, stats.beta,
           [(2.0, 3.0), (0.5, 0.5), (1.0, 1.0), (0.05, 4.0), (300.0, 0.9), (1e6, 2e6)], BAD_PAIRS),
    Family("InverseGamma", js.InverseGamma, lambda a, s: stats.invgamma(a, 0, s),
           [(a, 2.0) for a in (4.5, 0.05, 1.0, 1e6)], BAD_PAIRS),
    Family("Weibull", js.Weibull, lambda k, s: stats.weibull_min(k, 0, s),
           [(1.5, 2.0), (0.1, 1e-3), (1.0, 1e6), (300.0, 1.0)], BAD_PAIRS),
    Family("Pareto", js.Pareto, lambda a, s: stats.pareto(a, 0, s),
           [(3.0, 2.0), (0.1, 1e-9), (1.5, 1.0), (300.0, 7.0)], BAD_PAIRS),
    Family("Gumbel", js.Gumbel, stats.gumbel_r, SCALES[:2], BAD_SCALES),
    Family("GeneralizedPareto", js.GeneralizedPareto, stats.genpareto, TAILS, BAD_TAILS),
    Family("GeneralizedExtremeValue", js.GeneralizedExtremeValue, maxima, TAILS, BAD_TAILS),
    Family("Logistic", js.Logistic, stats.logistic, SCALES[:2], BAD_SCALES),
    Family("Triangular", js.Triangular, lambda a, m, b: stats.triang((m - a) / (b - a), a, b - a),
           [(-1.0, 0.5, 3.0), (0.0, 0.0, 1.0), (-1e9, 0.0, 0.0)], [(0.0, 2.0, 1.0), (1.0, 1.0, 1.0)]),
    Family("InverseGaussian", js.InverseGaussian, lambda m, c: stats.invgauss(m / c, 0, c),
           [(2.0, 3.0), (1e6, 1e-2), (1.0, 1e4)], BAD_PAIRS),
    Family("VonMises", js.VonMises, turned,
           [(1.0, 2.0), (0.0, 0.0), (-2.0, 1e-6), (9.0, 40.0), (0.01, 1e6)], [(0.0, -1.0), (NAN, 1.0)]),
    Family("Bernoulli of logits", lambda x: js.Bernoulli(logits=x), lambda x: stats.bernoulli(special.expit(x)),
           [(-1.0,), (9.0,)], [(NAN,)]),
    Family("Binomial of logits", lambda n, x: js.Binomial(n, logits=x), lambda n, x: stats.binom(n, special.expit(x)),
           [(12, -1.0), (10**9, 19.0)], [(3, NAN)]),
    Family("DiscreteUniform", js.DiscreteUniform, die,
           [(-3, 6), (5, 5), (2**30 + 1, 2**30 + 7), (1 - 2**31, 2**31 - 1)], [(3, 2)]),
    Family("Hypergeometric", js.Hypergeometric, urn,
           [(50, 20, 12), (10, 9, 8), (10**9, 30, 10**8), (10**9, 10**9 - 50, 10**9 - 10**7),
            (10**9, 4 * 10**8, 5 * 10**8)], [(5, 6, 1), (5, 1, 6), (5, -1, 1)]),
    Family("BetaBinomial", js.BetaBinomial, polya_urn,
           [(12, 2.0, 3.0), (40, 1e-2, 1e-2), (1000, 1e6, 2e6), (10**5, 0.7, 4.0)], [(-1, 1.0, 1.0), (3, 0.0, 1.0)]),
    Family("Wishart", js.Wishart, wishart, [(5.0, COV), (1e4, COV * 1e-9)],
           [(2.0, COV), (5.0, INDEFINITE), (5.0, np.triu(COV))], draws=10**5),
    Family("InverseWishart", js.InverseWishart, inverse_wishart, [(9.0, COV), (1e4, COV * 1e9)],
           [(2.0, COV), (5.0, INDEFINITE)], draws=10**5),
    Family("LKJ", lambda c: js.LKJ(4, c), correlations, [(2.5,), (1.0,), (1e6,)], BAD_SIZES, draws=10**5),
    Family("Ordered", lambda m: js.Ordered(js.Normal(m, 2.0)), lambda m: order_statistics(stats.norm(m, 2)),
           [(LOCS,), (np.zeros(3),), (30 * LOCS,)], [(LOCS * NAN,)], draws=10**5),
    Family("OrderedLogistic", js.OrderedLogistic, classes,
           [(0.5, LOCS), (-9.0, LOCS), (12.0, LOCS), (0.0, np.array([0.0, 1e-4, 1e-4]))],
           [(NAN, LOCS), (0.0, -LOCS), (0.0, np.array([0.0, 1.0, INF]))]),
    Family("Bernoulli", js.Bernoulli, stats.bernoulli,
           [(0.3,), (0.5,), (1e-4,), (0.9999,)], [(-0.1,), (1.1,), (NAN,)]),
    Family("Binomial", js.Binomial, stats.binom,
           [(12, 0.3), (1, 0.5), (19, 0.5), (20, 0.5), (1000, 0.995), (1000, 0.6), (10**7, 1e-6),
            (10**7, 0.5), (10**8, 0.3), (2 * 10**9, 0.75)], [(-1, 0.5), (3, 1.5), (3, NAN)]),
    Family("Poisson", js.Poisson, stats.poisson,
           [(r,) for r in (4.0, 1e-3, 9.99, 10.0, 300.0, 1e6, 2e6, 1e8)], [(-1.0,), (NAN,), (INF,)]),
    Family("Geometric", js.Geometric, stats.geom,
           [(0.3,), (0.99,), (1e-3,), (2e-8,)], [(0.0,), (1.5,), (NAN,)]),
    Family("NegativeBinomial", js.NegativeBinomial, stats.nbinom,
           [(3.0, 0.4), (0.2, 0.01), (1e4, 0.5), (5.0, 0.999)], [(0.0, 0.5), (3.0, 0.0)]),
    Family("NegativeBinomial by its mean", lambda n, m: js.NegativeBinomial(n, mean=m), lambda n, m: stats.nbinom(n, n / (n + m)),
           [(3.0, 4.5), (1e6, 1e-3), (0.1, 1e6), (1e7, 30.0)], [(0.0, 1.0), (3.0, -1.0), (3.0, INF)]),
    Family("Categorical", js.Categorical, lambda w: table(range(len(w)), w),
           [(np.array(w),) for w in ([530.0, 403.0, 304.0], [1e-4, 0.0, 1.0], [3e38, 3e38, 1e38])],
           [(np.array(w),) for w in ([1.0, -1.0, 1.0], [0.0, 0.0, 0.0], [1.0, NAN, 1.0])]),
    Family("Categorical of many", lambda x: js.Categorical(logits=x, values=2 * jnp.arange(200) - 7),
           lambda x: table(2 * np.arange(200) - 7, np.exp(x - x.max())),
           [(np.log(UNEVEN + 1e-30),), (np.full(200, -1e4),)], [(np.full(200, -INF),)]),
    Family("Multinomial", js.Multinomial, tallies,
           [(10, np.array([0.2, 0.3, 0.5])), (10**6, np.array([0.5, 0.5, 1e-6]))],
           [(-1, np.ones(3)), (3, np.array([0.5, -0.5, 1.0]))]),
    Family("Dirichlet", js.Dirichlet, shares,
           [(np.array(a),) for a in ([2.0, 3.0, 0.8], [0.3, 0.2, 0.4], [1e4, 2e4, 5.0])],
           [(np.array([1.0, 0.0, 1.0]),)]),
    Family("UniformBall", lambda r: js.UniformBall(2, r), disc, SIZES, BAD_SIZES),
    Family("MultivariateNormal", js.MultivariateNormal, normal_vectors,
           [(MEAN, COV), (0 * MEAN, COV * np.outer([1e-2, 1, 30], [1e-2, 1, 30]))],
           [(MEAN, INDEFINITE), (MEAN, np.triu(COV)), (MEAN, -COV), (MEAN * NAN, COV)]),
    Family("MultivariateT", js.MultivariateT, t_vectors,
           [(5.0, MEAN, COV), (1e6, MEAN, COV)], [(0.0, MEAN, COV), (5.0, MEAN, INDEFINITE)]),
    Family("Truncated normal", lambda a, b: js.Truncated(js.Normal(), a, b), stats.truncnorm,
           [(-1.0, 2.0), (0.0, INF), (5.5, 1e6), (-INF, -20.0), (4.0, 8.0)], [(2.0, 1.0), (NAN, 1.0)]),
    Family("Truncated gamma", lambda a, *ends: js.Truncated(js.Gamma(a), *ends), truncated_gamma,
           [(2.5, 1.0, 4.0), (3.0, 120.0, 170.0)], [(2.5, -2.0, -1.0)], draws=10**5),
    Family("Truncated Poisson", lambda r, *ends: js.Truncated(js.Poisson(r), *ends), truncated_poisson,
           [(4.0, 1.0, INF), (3.0, 99.5, 103.0), (200.0, 0.0, 5.0)], [(4.0, 1.2, 1.8)], draws=10**5),
    Family("Mixture", lambda w, m: js.Mixture(w, js.Normal(m, WIDTHS.tolist())),
           lambda w, m: Blend(w, [stats.norm(*x) for x in zip(m, WIDTHS, strict=True)]),
           [(np.array([0.2, 0.6, 0.2]), LOCS), (np.array([1.0, 0.0, 1e-3]), 10 * LOCS)],
           [(-np.ones(3), LOCS), (np.ones(3), LOCS * NAN)]),
    Family("Mixture of a list", lambda r: js.Mixture([1, 3], [js.Exponential(r), js.Laplace()]),
           lambda r: Blend([1, 3], [stats.expon(0, 1 / r), stats.laplace()]), [(0.5,)], BAD_SIZES),
    Family("Mixture of counts", lambda p: js.Mixture([1, 3], [js.Geometric(p), js.Bernoulli()]),
           lambda p: Blend([1, 3], [stats.geom(p), stats.bernoulli(0.5)]), [(0.1,)], [(0.0,)]),
    Family("Transformed", lambda a, b: js.Transformed(js.Normal(), lambda x: a + b * x, lambda y: (y - a) / b),
           lambda a, b: stats.norm(a, abs(b)), [(1.0, -2.0), (1e3, 30.0)], [(NAN, 1.0), (1.0, 0.0)]),
    Family("Transformed reciprocal", lambda r: js.Transformed(js.Exponential(r), jnp.reciprocal, jnp.reciprocal),
           lambda r: stats.invgamma(1, 0, r), [(2.0,)], BAD_SIZES),
    Family("Joint", lambda m, s: js.Joint(x=js.Normal(m, s), a=lambda x: js.Normal(x, 1)),
           chain_of_normals, SCALES[:1], BAD_SCALES),
]
# fmt: on
