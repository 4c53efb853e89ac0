"""A call of each sampler, as a function of a key and of a number ``a`` between 2 and 3.

``test_contexts.py`` runs them all under each way of sharding, and each debugging aid.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js
from jaxsim import random

N = 300  # enough for the rejection loop to retry only the rejected
DATA = np.float32([0.3, 1.2, 2.5, 1.9])
STANDARD = ["normal", "exponential", "cauchy", "gumbel", "laplace", "logistic", "maxwell"]
COV = np.float32([[2, 1], [1, 2]])


def vector(*entries):
    # Under vmap, JAX cannot stack an explicitly sharded array with a constant.
    zero = 0 * sum(entries)
    return jnp.stack([zero + x for x in entries], axis=-1)


# These broadcast over ``a``, and make ``shape`` draws.
ELEMENTWISE = {
    "uniform": lambda key, a, shape: random.uniform(key, shape, maxval=a),
    "lognormal": lambda key, a, shape: random.lognormal(key, a, shape),
    "truncated_normal": lambda key, a, shape: random.truncated_normal(key, a, 9.0, shape),
    "gamma": lambda key, a, shape: random.gamma(key, a - 1.9, shape),
    "loggamma": random.loggamma,
    "beta": lambda key, a, shape: random.beta(key, a, 2.0, shape),
    "chisquare": random.chisquare,
    "t": random.t,
    "f": lambda key, a, shape: random.f(key, a, 5.0, shape),
    "pareto": random.pareto,
    "rayleigh": random.rayleigh,
    "weibull_min": lambda key, a, shape: random.weibull_min(key, 2.0, a, shape),
    "triangular": lambda key, a, shape: random.triangular(key, 0.0, a, 5.0, shape),
    "wald": random.wald,
    "generalized_normal": random.generalized_normal,
    "randint": lambda key, a, shape: random.randint(key, shape, -3, (10 * a).astype(int)),
    "bernoulli": lambda key, a, shape: random.bernoulli(key, 1 / a, shape),
    "geometric": lambda key, a, shape: random.geometric(key, 1 / a, shape),
    "poisson": lambda key, a, shape: random.poisson(key, a**3, shape),
    "binomial": lambda key, a, shape: random.binomial(key, 25, 1 / a, shape),
    "negative_binomial": lambda key, a, shape: random.negative_binomial(key, a, 0.3, shape),
    "categorical": lambda key, a, shape: random.categorical(key, vector(a, 2.0, 1.0), shape=shape),
    "dirichlet": lambda key, a, shape: random.dirichlet(key, vector(a, 1.0, 0.5), shape),
    "multivariate_normal": lambda key, a, shape: random.multivariate_normal(
        key, vector(a, 0.0), COV, shape
    ),
}

# These too broadcast over ``a``.
BATCHED_LAWS = {
    "Normal": lambda a: js.Normal(a, 2.0),
    "Gamma": lambda a: js.Gamma(a, 2.0),
    "StudentT": js.StudentT,
    "Poisson": lambda a: js.Poisson(a**3),
    "Categorical": lambda a: js.Categorical(vector(a, 1.0, 2.0)),
    "Dirichlet": lambda a: js.Dirichlet(vector(a, 1.0, 2.0)),
    "Multinomial": lambda a: js.Multinomial(9, vector(1 / a, 1 - 1 / a)),
    "MultivariateT": lambda a: js.MultivariateT(5.0, vector(a, 0.0), COV),
    "UniformBall": lambda a: js.UniformBall(3, a),
    "InverseGaussian": js.InverseGaussian,
    "VonMises": lambda a: js.VonMises(a, a),
    "BetaBinomial": lambda a: js.BetaBinomial(9, a, 1.0),
    "Wishart": lambda a: js.Wishart(a, COV),
    "GeneralizedExtremeValue": lambda a: js.GeneralizedExtremeValue(1 / a, a),
    "LKJ": lambda a: js.LKJ(3, a),
    "Ordered": lambda a: js.Ordered(js.Normal(vector(a, 1.0), 1.0)),
    "OrderedLogistic": lambda a: js.OrderedLogistic(a, vector(-a, a)),
    "Truncated": lambda a: js.Truncated(js.Normal(), a),
    "Mixture": lambda a: js.Mixture([0.3, 0.7], js.Normal(vector(a, -a), 1.0)),
}


def target(a):
    return lambda x: -0.5 * jnp.sum((x - a * DATA) ** 2) - jax.nn.softplus(x)


class Shifted(js.Distribution):
    loc: float

    def log_prob(self, x):
        return -abs(x - self.loc)

    def sample(self, key, shape):
        return self.loc + jax.random.laplace(key, shape)


LAWS = BATCHED_LAWS | {
    "Transformed": lambda a: js.Transformed(js.Gamma(a), lambda x: a * x, lambda y: y / a),
    "Joint": lambda a: js.Joint(x=js.Gamma(a), y=lambda x: js.Normal(x, a)),
    "from_density": lambda a: js.from_density(target(a)),
    "in a box": lambda a: js.from_density(
        lambda x: -a * (x * x) @ DATA[1:3], ([-3.1, -2.3], [2.7, 3.7])
    ),
    "Hypergeometric": lambda a: js.Hypergeometric(40, (9 * a).astype(int), 12),
    "own class": Shifted,
    "from_cdf": lambda a: js.from_cdf(lambda x: x**a, (0, 1)),
    "from_quantile": lambda a: js.from_quantile(lambda u: u**a),
    "from_pmf": lambda a: js.from_pmf(lambda k: -a * k.astype(a.dtype), (0, 40)),
}


def use(law, key, shape=(N,)):
    draws = law.sample(key, shape)
    return draws, law.log_prob(draws)


def chains(key, kernel, init=1.0):
    return js.mcmc.run(key, kernel, init, 4000, chains=2, warmup=200)


def gibbs(a):
    return js.mcmc.gibbs(
        {
            "x": lambda state: js.Gamma(a, 1 + 0.1 * state["y"] ** 2),
            "y": lambda state: js.Normal(0.0, 1 / jnp.sqrt(1 + 0.2 * state["x"])),
        }
    )


class Autoregression(js.mcmc.Kernel):
    mean: float

    def init(self, position):
        return position

    def step(self, key, x):
        return self.mean + 0.3 * (x - self.mean) + jax.random.normal(key), js.mcmc.Transition()


def markov(key, a):
    chain = js.MarkovChain(vector(vector(1 / a, 1 / a**2), vector(1 - 1 / a, 1 - 1 / a**2)))
    return chain.sample(key, N, start=0), chain.stationary(), chain.n_step(5)


def diagnose(key, a):
    draws = a * random.normal(key, (2, N))
    return js.diagnostics.ess(draws), js.diagnostics.rhat(draws), js.diagnostics.interval(draws)


def weigh(key, a):
    weighted = js.importance(key, target(a), js.Cauchy(3.0), 2000)
    return weighted, weighted.expectation(jnp.square), weighted.interval()


def fit_a_model(key, a):
    model = js.Joint(top=js.Gamma(a), x=lambda top: js.Uniform(0, top), y=lambda x: js.Normal(x, a))
    target, (first, second) = model.condition(y=a * DATA), random.split(key)
    samples = chains(first, js.mcmc.slice_sampler(target, 2.0), {"top": 3.0, "x": 2.0}).samples
    return target.predict(second, jax.tree.map(lambda x: x[:, :20], samples))


def wide():
    return js.Cauchy(3.0)


CALLS = {
    **{name: lambda key, a, f=f: f(key, a, (N,)) for name, f in ELEMENTWISE.items()},
    **{name: lambda key, a, make=make: use(make(a), key) for name, make in LAWS.items()},
    "with no parameters": lambda key, a: [
        a * getattr(random, name)(key, (N,))
        for name, key in zip(STANDARD, random.split(key, 7), strict=True)
    ],
    "double_sided_maxwell": lambda key, a: random.double_sided_maxwell(key, 1.0, a, (N,)),
    "ball": lambda key, a: random.ball(key, 3, a, (N,)),
    "permutation": lambda key, a: random.permutation(key, a * jnp.arange(99.0)),
    "a few gammas": lambda key, a: random.gamma(key, a, (3,)),
    "multinomial": lambda key, a: random.multinomial(key, 30, vector(a, 1.0, 2.0)),
    "choice": lambda key, a: random.choice(key, a * jnp.arange(99.0), (5,), replace=False),
    "weighted choice": lambda key, a: random.choice(key, 3, (N,), p=vector(a, 1.0, 2.0)),
    "quantile": lambda key, a: js.Gamma(a).quantile(random.uniform(key, (3,))),
    "rejection": lambda key, a: js.rejection(key, target(a), wide(), N),
    "rejection_trials": lambda key, a: js.rejection_trials(key, target(a), wide(), N),
    "ratio_of_uniforms": lambda key, a: js.ratio_of_uniforms(key, target(a), N),
    "adaptive_rejection": lambda key, a: js.adaptive_rejection(key, target(a), N),
    "expectation": lambda key, a: js.expectation(key, lambda x: a * x, js.Gamma(a), 100_000),
    "sobol": lambda key, a: js.expectation(key, jnp.sin, js.Normal(a), 4096, method="sobol"),
    "shortfall of a simulator": lambda key, a: js.expected_shortfall(
        key, None, js.from_sampler(lambda key: a * jax.random.normal(key)), 0.9, 2000
    ),
    "copula": lambda key, a: use(js.GaussianCopula(1 / a, [js.Weibull(a), js.Logistic()]), key),
    "importance": weigh,
    "sir": lambda key, a: js.sir(key, target(a), wide(), N),
    "resample": lambda key, a: js.resample(key, a * DATA, N),
    "replicate": lambda key, a: js.replicate(key, js.Gamma(a).sample, N, truth=a),
    "tune": lambda key, a: js.tune(key, target(a), js.Cauchy, 3.0, objective="ess", steps=20),
    "tune with no family": lambda key, a: js.tune(key, target(a), init=1.0, steps=25),
    "MarkovChain": markov,
    "sample_path": lambda key, a: js.sample_path(key, lambda x: js.Normal(x / a), N, 0.0),
    "random_walk": lambda key, a: chains(key, js.mcmc.random_walk(target(a))),
    "mala": lambda key, a: chains(key, js.mcmc.mala(target(a), support=(0, jnp.inf))),
    "nuts": lambda key, a: chains(key, js.mcmc.nuts(target(a))),
    "slice_sampler": lambda key, a: chains(key, js.mcmc.slice_sampler(target(a), 2.0)),
    "metropolis": lambda key, a: chains(
        key, js.mcmc.metropolis(target(a), lambda key, x: x + random.normal(key))
    ),
    "independent": lambda key, a: chains(key, js.mcmc.independent(target(a), wide())),
    "pseudo_marginal": lambda key, a: chains(
        key, js.mcmc.pseudo_marginal(lambda key, x: target(a)(x) + random.uniform(key), scale=2.0)
    ),
    "gibbs": lambda key, a: chains(key, gibbs(a), {"x": 1.0, "y": 0.0}),
    "own kernel": lambda key, a: chains(key, Autoregression(a)),
    "condition": fit_a_model,
    "diagnostics": diagnose,
    "smc": lambda key, a: js.smc(key, js.Normal(2.0), target(a), 2000),
    "rare_event": lambda key, a: js.rare_event(key, abs, js.Normal(), a, 2000),
    "particle_filter": lambda key, a: js.particle_filter(
        key, js.Normal(a), js.Normal, js.Normal, DATA, N
    ),
}
