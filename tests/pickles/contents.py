"""What the stored pickles hold, through the public interface alone.

``python -m tests.pickles.contents FILE``, run on a release, writes that release's fixture.
"""

import gzip
import pickle
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js

COV = np.array([[2.0, 1.0], [1.0, 2.0]])


def bell(x):
    return -jnp.sum(x * x) / 2


def laws():
    scalars = "Normal Cauchy Laplace Logistic Gumbel LogNormal Gamma InverseGamma Beta F Pareto"
    scalars += " Weibull InverseGaussian VonMises Uniform"
    return {
        **{name: getattr(js, name)(2.0, 3.0) for name in scalars.split()},
        **{x: getattr(js, x)(3.0) for x in ("Exponential", "HalfNormal", "Chi2", "StudentT")},
        "Poisson": js.Poisson(3.0),
        "Bernoulli": js.Bernoulli(0.3),
        "Geometric": js.Geometric(0.3),
        "Binomial": js.Binomial(9, 0.3),
        "NegativeBinomial": js.NegativeBinomial(9, 0.3),
        "BetaBinomial": js.BetaBinomial(9, 2.0, 3.0),
        "Hypergeometric": js.Hypergeometric(40, 9, 12),
        "DiscreteUniform": js.DiscreteUniform(1, 6),
        "Triangular": js.Triangular(0.0, 1.0, 3.0),
        "Categorical": js.Categorical([1.0, 2.0], values=[3.0, 5.0]),
        "a long Categorical": js.Categorical(np.arange(1.0, 100)),
        "Dirichlet": js.Dirichlet([1.0, 2.0, 3.0]),
        "Multinomial": js.Multinomial(9, [0.25, 0.75]),
        "MultivariateNormal": js.MultivariateNormal([0.0, 1.0], COV),
        "a singular normal": js.MultivariateNormal([0.0, 1.0], np.ones((2, 2))),
        "MultivariateT": js.MultivariateT(5.0, [0.0, 1.0], COV),
        "UniformBall": js.UniformBall(2, 3.0),
        "Wishart": js.Wishart(5.0, COV),
        "InverseWishart": js.InverseWishart(7.0, COV),
        "Truncated": js.Truncated(js.Normal(), 1.0, 2.0),
        "Mixture": js.Mixture([1, 3], js.Normal(np.array([0.0, 4.0]))),
        "a listed Mixture": js.Mixture([1, 3], [js.Normal(), js.Gamma(2.0)]),
        "Joint": js.Joint(b=js.Normal(), a=js.Gamma(2.0)),
        "a grid": js.from_cdf([0, 0.5, 1], [10, 11, 15]),
    }


def results(key):
    mean = js.expectation(key, jnp.square, js.Normal(), 1000, running=True)
    nuts = js.mcmc.run(key, js.mcmc.nuts(bell), jnp.zeros(2), 400)
    weighted = js.importance(key, bell, js.Uniform(-9.0, 9.0), 500)
    return {
        "mean": mean,
        "derived": 2 * mean,
        "an event not seen": js.expectation(key, lambda x: x > 9, js.Normal(), 100),
        "weighted": weighted,
        "weighted mean": weighted.expectation(jnp.square),
        "one weight": js.importance(key, js.Normal(9.0, 0.1), js.Normal(), 200),
        "sir": js.sir(key, bell, js.Laplace(), 50),
        "replicate": js.replicate(key, js.Normal().sample, 50, truth=0.0),
        "rejection": js.rejection(key, bell, js.Laplace(), 50),
        "trials": js.rejection_trials(key, bell, js.Laplace(), 50),
        "ratio of uniforms": js.ratio_of_uniforms(key, bell, 50),
        "bound": js.find_bound(bell, js.Laplace()),
        "failed": jax.jit(lambda: js.find_bound(js.Cauchy(), js.Normal()))(),
        "nuts": nuts,
        "summary": nuts.summary(show=False),
        "unmixed": js.mcmc.run(key, js.mcmc.random_walk(bell, 1e-3), js.Normal(), 200),
        "smc": js.smc(key, js.Normal(), bell, 256),
        "rare": js.rare_event(key, abs, js.Normal(), 3.0, 512),
        "filtered": js.particle_filter(key, js.Normal(), js.Normal, js.Normal, [0.5, 1.0], 100),
        "tuned": js.tune(key, bell, js.Laplace, 1.0, objective="ess", steps=40),
        "path": js.sample_path(key, js.Normal, 10, 0.0),
        "markov": js.MarkovChain([[0.9, 0.1], [0.3, 0.7]]),
        "lcg": js.LCG(16807, 0, 2**31 - 1),
    }


def with_functions():
    return {
        "from_density": js.from_density(bell),
        "a box": js.from_density(bell, ([-3, -3], [3, 3]), max_boxes=64),
        "Transformed": js.Transformed(js.Normal(), jnp.exp, jnp.log),
        "Joint": js.Joint(x=js.Normal(), y=lambda x: js.Normal(x)),
    }


def public_numbers(item):
    """The arrays among an object's public attributes, as NumPy's."""
    found = {}
    for name in dir(item):
        try:
            leaves = [] if name.startswith("_") else jax.tree.leaves(getattr(item, name))
        except Exception:  # as the mean of a joint law is
            continue
        is_record = bool(leaves) and hasattr(getattr(item, name), "__dataclass_fields__")
        if leaves and not is_record and all(isinstance(x, jax.Array | np.ndarray) for x in leaves):
            found[name] = [np.asarray(x) for x in leaves]
    return found


def write(file):
    key, stored = jax.random.key(0), {"laws": {}, "results": {}}
    for name, law in laws().items():
        x = law.sample(key, 3)
        stored["laws"][name] = pickle.dumps(law), *jax.device_get((x, law.log_prob(x)))
    for name, result in results(key).items():
        stored["results"][name] = pickle.dumps(result), public_numbers(result)
    stored["functions"] = {name: pickle.dumps(x) for name, x in with_functions().items()}
    with gzip.open(file, "wb") as stream:
        pickle.dump(stored, stream)


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.SamplingWarning)
    write(sys.argv[1])
