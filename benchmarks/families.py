"""Named families against ``jax.random``, NumPy and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats import sampling

import jaxsim as js
from benchmarks.harness import MKL, Compiled, N, Row, follows

try:
    from mkl_random import MKLRandomState
except ImportError:  # it exists only for x86
    mkl = None
else:
    mkl = MKLRandomState(0, brng="SFMT19937")  # the fastest of its generators

rng = np.random.default_rng(0)


def family(label, name, parameters, on_host, check, floor, goal, draws=N):
    """One function of ``js.random``, the same one of ``jax.random``, and host samplers by name."""

    def contenders():
        values = [jnp.asarray(x, float) for x in parameters]

        def drawn_by(module):
            return Compiled(lambda key, *x: getattr(module, name)(key, *x, (draws,)), *values)

        return {"jaxsim": drawn_by(js.random), "JAX": drawn_by(jax.random), **on_host}

    return Row(label, contenders, check, floor, goal, draws)


def numpy(name, *parameters, size=N, **options):
    """NumPy's sampler of this name, and MKL's, which has float64 only."""
    peers = {"NumPy": lambda: getattr(rng, name)(*parameters, size=size, **options)}
    # Given an array of parameters, MKL's gamma and binomial crash the process (mkl_random 1.5).
    crashes = name in ("standard_gamma", "binomial") and any(map(np.ndim, parameters))
    if mkl is not None and not crashes:
        draw = getattr(mkl, {"random": "random_sample", "integers": "randint"}.get(name, name))
        same = {"dtype": np.int32} if name == "integers" else {}
        peers[MKL] = lambda: draw(*parameters, size=size, **same)
    return peers


def uniform_after(cdf):
    """For a parameter per element: F(X) is uniform, if spread at random across each jump."""

    def transform(x):
        is_count = (x % 1 == 0).all()
        return cdf(x) - (rng.random(len(x)) * (cdf(x) - cdf(x - 1)) if is_count else 0)

    return follows(stats.uniform(), lambda x: transform(np.asarray(x[:100_000], np.float64)))


def multivariate_normal(d):
    root = np.random.default_rng(d).normal(size=(d, d))
    mean, cov, draws = np.zeros(d), root @ root.T / d + np.eye(d), N if d < 10 else N // 16
    distance = lambda x: (x @ np.linalg.inv(cov) * x).sum(axis=1)  # noqa: E731
    on_host = numpy("multivariate_normal", mean, cov, size=draws, method="cholesky")
    check = follows(stats.chi2(d), distance)
    label = f"multivariate normal, d = {d}"
    return family(label, "multivariate_normal", (mean, cov), on_host, check, 1, 3, draws)


def categorical():
    p = np.random.default_rng(1).dirichlet(np.ones(1000))

    def contenders():
        return {
            "jaxsim": Compiled(lambda key, p: js.Categorical(p).sample(key, N), p),
            "JAX": Compiled(lambda key, p: jax.random.choice(key, 1000, (N,), p=p), p),
            "SciPy": lambda: sampling.DiscreteAliasUrn(p, random_state=rng).rvs(N),
        }

    law = stats.rv_discrete(values=(np.arange(1000), p))
    return Row("categorical, 1,000 classes, with set-up", contenders, follows(law), 6, 12)


def other_rows():
    """The rest of ``jax.random``, whose arguments come in other orders."""

    def row(label, draw, on_host, check, floor=2):
        def contenders():
            ours, theirs = (Compiled(functools.partial(draw, x)) for x in (js.random, jax.random))
            return {"jaxsim": ours, "JAX": theirs, **on_host}

        return Row(label, contenders, check, floor)

    def plain(label, name, parameters, on_host, law):
        return family(label, name, parameters, on_host, follows(law), 2, None)

    # fmt: off
    return [
        row("`randint`, 0 to 1,000", lambda random, key: random.randint(key, (N,), 0, 1000),
            numpy("integers", 1000, dtype=np.int32), follows(stats.randint(0, 1000))),
        row("`permutation`", lambda random, key: random.permutation(key, N),
            {"NumPy": lambda: rng.permutation(N)},
            follows(stats.randint(0, N), lambda x: x[: N // 100]), floor=1),
        plain("Gumbel", "gumbel", [], numpy("gumbel"), stats.gumbel_r()),
        plain("Laplace", "laplace", [], numpy("laplace"), stats.laplace()),
        plain("logistic", "logistic", [], numpy("logistic"), stats.logistic()),
        plain("Pareto", "pareto", [3], numpy("pareto", 3), stats.pareto(3)),
        plain("Rayleigh", "rayleigh", [2], numpy("rayleigh", 2), stats.rayleigh(scale=2)),
        plain("Weibull", "weibull_min", [1, 1.5], numpy("weibull", 1.5), stats.weibull_min(1.5)),
        plain("triangular", "triangular", [0, 0.3, 1], numpy("triangular", 0, 0.3, 1),
              stats.triang(0.3)),
        plain("Wald", "wald", [2], numpy("wald", 2, 1), stats.invgauss(2)),
        plain("Maxwell", "maxwell", [], {}, stats.maxwell()),
        family("double-sided Maxwell", "double_sided_maxwell", [0, 1], {},
               follows(stats.maxwell(), abs), 2, None),
        plain("generalized normal", "generalized_normal", [1.5], {}, stats.gennorm(1.5)),
        row("ball, d = 3", lambda random, key: random.ball(key, 3, shape=(N,)), {},
            follows(stats.beta(3, 1), lambda x: np.linalg.norm(x, axis=1))),
    ]
    # fmt: on


def textbook_rows():
    """Families that exist only as classes."""

    def row(name, parameters, on_host, law, view=np.asarray, check=None, draws=N):
        def contenders():
            ours = Compiled(lambda key, *x: getattr(js, name)(*x).sample(key, draws), *parameters)
            return {"jaxsim": ours, **on_host, "SciPy": lambda: law.rvs(draws, random_state=rng)}

        shown = ", ".join(f"{x:,.10g}" if np.ndim(x) == 0 else "3 x 3" for x in parameters)
        return Row(f"{name}({shown})", contenders, follows(check or law, view), 2, units=draws)

    scale, corner, big = np.eye(3), lambda x: x[:, 0, 0], (10**9 - 1, 4 * 10**8, 10**8)
    spread = stats.norm(4e7, (1e8 * 0.24 * 0.9) ** 0.5)
    large = row("Hypergeometric", big, numpy("hypergeometric", big[1], big[0] - big[1], big[2]),
                stats.hypergeom(*big), check=spread)  # fmt: skip
    # fmt: off
    return [
        row("InverseGamma", (3.0, 2.0), {}, stats.invgamma(3, scale=2)),
        row("Weibull", (1.5, 1.0), numpy("weibull", 1.5), stats.weibull_min(1.5)),
        row("Pareto", (3.0, 1.0), numpy("pareto", 3), stats.pareto(3)),
        row("Gumbel", (0.0, 1.0), numpy("gumbel"), stats.gumbel_r()),
        row("Logistic", (0.0, 1.0), numpy("logistic"), stats.logistic()),
        row("Triangular", (0.0, 0.3, 1.0), numpy("triangular", 0, 0.3, 1), stats.triang(0.3)),
        row("InverseGaussian", (2.0, 1.0), numpy("wald", 2, 1), stats.invgauss(2)),
        row("VonMises", (0.0, 2.0), numpy("vonmises", 0, 2), stats.vonmises(2)),
        row("DiscreteUniform", (1, 1000), numpy("integers", 1, 1001, dtype=np.int32),
            stats.randint(1, 1001)),
        row("Hypergeometric", (500, 200, 60), numpy("hypergeometric", 200, 300, 60),
            stats.hypergeom(500, 200, 60)),
        large,
        row("BetaBinomial", (20, 2.0, 3.0), {}, stats.betabinom(20, 2, 3)),
        row("BetaBinomial", (10**5, 2.0, 3.0), {}, stats.betabinom(10**5, 2, 3),
            check=stats.beta(2, 3, scale=1e5)),
        row("Wishart", (5.0, scale), {}, stats.wishart(5, scale), corner, stats.chi2(5), N // 16),
        row("InverseWishart", (5.0, scale), {}, stats.invwishart(5, scale), corner,
            stats.invgamma(1.5, scale=0.5), N // 16),
    ]
    # fmt: on


def rows(dtype=np.float32):
    spread = np.random.default_rng(2).random(N).astype(np.float32).astype(np.float64)
    shapes, rates, chances = (np.float32(x) for x in (0.1 * 100**spread, 1000**spread, spread))
    head = slice(100_000)
    alpha = np.array([0.5, 2.0, 7.0])

    def gamma(a):
        on_host = numpy("standard_gamma", a, dtype=dtype)
        return family(f"gamma, shape {a}", "gamma", [a], on_host, follows(stats.gamma(a)), 3, 6)

    def poisson(mean):
        check = follows(stats.poisson(mean))
        return family(
            f"Poisson, mean {mean:,}", "poisson", [mean], numpy("poisson", mean), check, 15, 30
        )

    def binomial(n, p):
        on_host, check = numpy("binomial", n, p), follows(stats.binom(n, p))
        return family(f"binomial, n = {n:,}, p = {p}", "binomial", [n, p], on_host, check, 15, 30)

    # fmt: off
    return [
        family("uniform", "uniform", [], numpy("random", dtype=dtype),
               follows(stats.uniform()), 2, 4),
        family("normal", "normal", [], numpy("standard_normal", dtype=dtype),
               follows(stats.norm()), 4, 8),
        family("exponential", "exponential", [], numpy("standard_exponential", dtype=dtype),
               follows(stats.expon()), 1.5, 4),
        gamma(0.3),
        gamma(2.5),
        family("gamma, a shape per element", "gamma", [shapes],
               numpy("standard_gamma", shapes, dtype=dtype),
               uniform_after(stats.gamma(shapes[head]).cdf), 3, 6),
        family("beta (2, 3)", "beta", [2, 3], numpy("beta", 2, 3), follows(stats.beta(2, 3)), 3, 6),
        family("t, 5 degrees of freedom", "t", [5], numpy("standard_t", 5),
               follows(stats.t(5)), 2, 5),
        family("Dirichlet, 3 classes", "dirichlet", [alpha], numpy("dirichlet", alpha),
               follows(stats.beta(0.5, 9), lambda x: x[:, 0]), 2, 5),
        poisson(4),
        poisson(1000),
        poisson(10**6),
        binomial(20, 0.3),
        binomial(10_000, 0.3),
        family("Poisson, a mean per element, 1 to 1,000", "poisson", [rates],
               numpy("poisson", rates), uniform_after(stats.poisson(rates[head]).cdf), 3, 6),
        family("binomial, n = 100, a p per element", "binomial", [100, chances],
               numpy("binomial", 100, chances),
               uniform_after(stats.binom(100, chances[head]).cdf), 1.5, 5),
        categorical(),
        multivariate_normal(3),
        multivariate_normal(100),
        family("truncated normal (-1, 2)", "truncated_normal", [-1, 2],
               {"SciPy": lambda: stats.truncnorm.rvs(-1, 2, size=N, random_state=rng)},
               follows(stats.truncnorm(-1, 2)), 1, 3),
    ]
    # fmt: on
