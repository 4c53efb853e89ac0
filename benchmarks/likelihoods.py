"""The value and gradient of a summed ``log_prob``, beside NumPyro's.

The first parameter of a row differs between the data, as the mean of a regression does, and the
others are shared. The gradient is taken in them all.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd

import jaxsim as js
from benchmarks.harness import Compiled, N, Row

CLASSES, SIDE, MATRICES = 4, 200, 16


class Family(NamedTuple):
    """``own`` is the range of the first parameter, and ``event`` its shape for one datum."""

    ours: Callable
    theirs: Callable
    own: tuple[float, float]
    shared: tuple = ()
    event: tuple[int, ...] = ()


def alike(name, own, *shared, theirs=None, event=()):
    return Family(getattr(js, name), getattr(nd, theirs or name), own, shared, event)


def both(make, own, *shared, event=()):
    return Family(functools.partial(make, js), functools.partial(make, nd), own, shared, event)


def two_normals(loc, weights, scales):
    return weights, (loc[:, None] + np.float32([0, 3]), scales)


def mixture(weights, parameters):
    return js.Mixture(weights, js.Normal(*parameters))


def their_mixture(weights, parameters):
    return nd.MixtureSameFamily(nd.Categorical(weights / weights.sum()), nd.Normal(*parameters))


REAL, POSITIVE, CHANCE, RATE = (-2, 2), (0.5, 5), (0.05, 0.95), (0.5, 50)
ROOT = np.linalg.cholesky(np.eye(CLASSES) + 0.5)
FAMILIES = {
    "normal": alike("Normal", REAL, 1.5),
    "Bernoulli, by logits": both(lambda m, x: m.Bernoulli(logits=x), REAL),
    "Bernoulli, by chance": alike("Bernoulli", CHANCE),
    "t": both(lambda m, loc, df, scale: m.StudentT(df, loc, scale), REAL, 4.0, 1.5),
    "lognormal": alike("LogNormal", REAL, 0.7),
    "Poisson": alike("Poisson", RATE),
    "binomial, by logits": both(lambda m, x: m.Binomial(40, logits=x), REAL),
    "binomial, by chance": both(lambda m, p: m.Binomial(40, p), CHANCE),
    "gamma, a rate for each": both(lambda m, rate, a: m.Gamma(a, rate), POSITIVE, 2.5),
    "gamma, a shape for each": alike("Gamma", POSITIVE, 1.5),
    "Cauchy": alike("Cauchy", REAL, 1.5),
    "Laplace": alike("Laplace", REAL, 1.5),
    "logistic": alike("Logistic", REAL, 1.5),
    "Gumbel": alike("Gumbel", REAL, 1.5),
    "uniform": alike("Uniform", REAL, 3.0),
    "exponential": alike("Exponential", POSITIVE),
    "half-normal": alike("HalfNormal", POSITIVE),
    "chi-square": alike("Chi2", POSITIVE),
    "inverse gamma": both(lambda m, scale, a: m.InverseGamma(a, scale), POSITIVE, 2.5),
    "beta": alike("Beta", (1, 5), 2.5),
    "Weibull": Family(lambda s, k: js.Weibull(k, s), nd.Weibull, POSITIVE, (1.5,)),
    "Pareto": Family(js.Pareto, lambda a, s: nd.Pareto(s, a), POSITIVE, (1.5,)),
    "von Mises": alike("VonMises", REAL, 2.5),
    "geometric": Family(js.Geometric, lambda p: Shifted(nd.Geometric(p)), CHANCE),
    "negative binomial": Family(
        lambda p, n: js.NegativeBinomial(n, p),
        lambda p, n: nd.NegativeBinomialProbs(n, 1 - p),
        CHANCE,
        (3.5,),
    ),
    "negative binomial, by its mean": Family(
        lambda mean, n: js.NegativeBinomial(n, mean=mean), nd.NegativeBinomial2, RATE, (3.5,)
    ),
    "ordered logistic": alike("OrderedLogistic", REAL, [-1.0, 0.0, 0.5, 2.0]),
    "generalized Pareto": Family(
        lambda scale, shape: js.GeneralizedPareto(shape, 0.0, scale),
        lambda scale, shape: Textbook(shape, 0.0, scale, is_maximum=False),
        POSITIVE,
        (0.2,),
    ),
    "generalized extreme value": Family(
        lambda loc, shape, scale: js.GeneralizedExtremeValue(shape, loc, scale),
        lambda loc, shape, scale: Textbook(shape, loc, scale, is_maximum=True),
        REAL,
        (0.2, 1.5),
    ),
    "beta-binomial": Family(
        lambda a, b: js.BetaBinomial(40, a, b),
        lambda a, b: nd.BetaBinomial(a, b, 40),
        POSITIVE,
        (2.5,),
    ),
    "truncated normal": Family(
        lambda loc, scale: js.Truncated(js.Normal(loc, scale), 0.0),
        lambda loc, scale: nd.TruncatedNormal(loc, scale, low=0.0),
        REAL,
        (1.5,),
    ),
    "categorical": both(lambda m, x: m.Categorical(logits=x), REAL, event=(CLASSES,)),
    "Dirichlet": alike("Dirichlet", (1, 5), event=(CLASSES,)),
    "multinomial": Family(
        lambda w: js.Multinomial(40, w),
        lambda w: nd.Multinomial(40, w / w.sum(axis=-1, keepdims=True)),
        POSITIVE,
        event=(CLASSES,),
    ),
    "vector normal, d = 4": Family(
        lambda loc, root: js.MultivariateNormal(loc, cholesky=jnp.tril(root)),
        lambda loc, root: nd.MultivariateNormal(loc, scale_tril=jnp.tril(root)),
        REAL,
        (ROOT,),
        (CLASSES,),
    ),
    "vector t, d = 4": Family(
        lambda loc, df, root: js.MultivariateT(df, loc, cholesky=jnp.tril(root)),
        lambda loc, df, root: nd.MultivariateStudentT(df, loc, jnp.tril(root)),
        REAL,
        (4.0, ROOT),
        (CLASSES,),
    ),
    "Wishart, 2 x 2": Family(
        js.Wishart,
        lambda df, scale: nd.Wishart(df, scale_matrix=scale),
        (4, 9),
        (np.eye(2) + 0.5,),
    ),
    "LKJ, 3 x 3": both(lambda m, concentration: m.LKJ(3, concentration), (2, 5)),
    "sorted normals, d = 4": Family(
        lambda loc, scale: js.Ordered(js.Normal(loc, scale), size=CLASSES),
        lambda loc, scale: Sorted(nd.Normal(loc[:, None], scale)),
        REAL,
        (1.5,),
    ),
    "mixture of two normals": Family(
        lambda *x: mixture(*two_normals(*x)),
        lambda *x: their_mixture(*two_normals(*x)),
        REAL,
        ([0.3, 0.7], [1.0, 0.5]),
    ),
    "zero-inflated Poisson": Family(
        lambda rate, gate: js.Mixture(jnp.stack([gate, 1 - gate]), [0, js.Poisson(rate)]),
        lambda rate, gate: nd.ZeroInflatedPoisson(gate, rate),
        RATE,
        (0.3,),
    ),
}


class Shifted(NamedTuple):
    """NumPyro counts the failures, and we count the trials."""

    law: nd.Distribution

    def log_prob(self, x):
        return self.law.log_prob(x - 1)


class Sorted(NamedTuple):
    """NumPyro has no law of sorted draws, so this is the product that its users write."""

    law: nd.Distribution

    def log_prob(self, x):
        return self.law.log_prob(x).sum(axis=-1) + math.lgamma(CLASSES + 1)


class Textbook(NamedTuple):
    """The plain formula of a generalized law of extremes, which fails at a shape of 0."""

    shape: float
    loc: float
    scale: float
    is_maximum: bool

    def log_prob(self, x):
        h = jnp.log1p(self.shape * (x - self.loc) / self.scale) / self.shape
        return -(1 + self.shape) * h - (jnp.exp(-h) if self.is_maximum else 0) - jnp.log(self.scale)


def summed(make, parameters, data):
    return make(*parameters).log_prob(data).sum()


def row(name, functions, arguments, units):
    """Our result must match NumPyro's in float64."""

    def compiled(function):
        return Compiled(lambda _, *x: function(*x), *arguments())

    def check(found):
        with jax.enable_x64():
            widened = jax.tree.map(lambda x: x.astype(x.dtype.kind + "8"), arguments())
            expected = jax.device_get(jax.jit(functions[1])(*widened))
        # A shared parameter's slope is a sum of terms of either sign, each rounded to float32.
        return all(
            np.allclose(x, y, rtol=1e-3, atol=1e-4 * abs(y).max() + 1e-6 * units * (y.size < 99))
            for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True)
        )

    def contenders():
        return dict(zip(("jaxsim", "NumPyro"), map(compiled, functions), strict=True))

    return Row(name, contenders, check, goal=2, units=units)


def family_row(name, family):
    size = N // math.prod(family.event) // (16 if name.startswith(("Wishart", "LKJ")) else 1)

    @functools.cache
    def arguments():
        own = np.random.default_rng(0).uniform(*family.own, (size, *family.event))
        parameters = [np.float32(x) for x in (own, *family.shared)]
        with jax.enable_x64(False):
            return parameters, np.asarray(family.ours(*parameters).sample(jax.random.key(0)))

    functions = [jax.value_and_grad(functools.partial(summed, x)) for x in family[:2]]
    return row(name, functions, arguments, size)


def process_row():
    """A Gaussian process, with a covariance for each of several length scales."""
    t = np.linspace(0, 10, SIDE, dtype=np.float32)

    def log_likelihood(module, length, y):
        cov = jnp.exp(-(((t[:, None] - t) / length) ** 2) / 2) + 0.1 * jnp.eye(SIDE)
        return module.MultivariateNormal(jnp.zeros(SIDE), cov).log_prob(y)

    functions = [
        jax.vmap(jax.value_and_grad(functools.partial(log_likelihood, x)), (0, None))
        for x in (js, nd)
    ]
    arguments = np.linspace(0.5, 2, MATRICES, dtype=np.float32), np.sin(t)
    name = f"vector normal from a {SIDE} x {SIDE} covariance, under `vmap`"
    return row(name, functions, lambda: arguments, MATRICES)


def rows():
    numpyro.enable_validation(False)
    return [*(family_row(*x) for x in FAMILIES.items()), process_row()]
