"""A GPU's branches and arithmetic, run on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from benchmarks.as_gpu import gpu_branches
from jaxsim import random
from jaxsim._bounds.rules import RULES
from tests.checks import assert_law

slow = pytest.mark.slow
pytestmark = pytest.mark.lenient
LARGE = 2**22 + 5


def bell(x):
    return -(x * x).sum() / 2


def counts(result):
    return result.samples, result.n_proposals, result.n_evaluations, result.ok


def walk(key, n, **options):
    init = np.zeros(options.pop("size", 1))
    chains = js.mcmc.run(
        key, js.mcmc.random_walk(bell, options.pop("scale", 0.5)), init, n, **options
    )
    return chains.samples, chains.acceptance_rate


def mean(key, n, **options):
    estimate = js.expectation(key, jnp.exp, js.Normal(1.0), n, **options)
    return estimate.value, estimate.std_error, estimate.n


def path(key):
    return jax.random.normal(key, (3,)).cumsum()


SAME = {
    "normal": lambda key: random.normal(key, (LARGE,)),
    "permutation": lambda key: [random.permutation(key, n) for n in (0, 1, 2, 7, 5000)],
    "gamma": lambda key: random.gamma(key, 2.5, (LARGE,)),
    "beta": lambda key: random.beta(key, 0.5, np.float32([0.5, 3]), (9999, 2)),
    "poisson": lambda key: [random.poisson(key, x, (2**18,)) for x in (3.0, 2e4, 1e9)],
    "binomial": lambda key: random.binomial(key, 99, np.linspace(0, 1, 9999)),
    "shuffled": lambda key: js.sir(key, bell, js.Laplace(), 5000).samples,
    "weighted quantile": lambda key: js.importance(key, bell, js.Laplace(), 5000).interval(),
    "table": lambda key: js.from_density(lambda x: -(x**4)).sample(key, 2**15),
    "rejection": lambda key: counts(js.rejection(key, bell, js.Laplace(0, 9.0), 30_000)),
    "squeeze": lambda key: counts(
        js.rejection(key, bell, js.Laplace(), 30_000, log_squeeze=lambda x: bell(x) - 0.1)
    ),
    "adaptive": lambda key: counts(js.adaptive_rejection(key, bell, 30_000)),
    "ratio_of_uniforms": lambda key: counts(js.ratio_of_uniforms(key, bell, 30_000)),
    "box": lambda key: js.from_density(bell, [(-3, 3)] * 2).sample(key, 30_000),
    "mean": lambda key: mean(key, 20_000_001),
    "mean to a goal": lambda key: mean(key, 10**7, std_error=0.01),
    "sobol": lambda key: mean(key, 2**19, method="sobol")[0],
    "quantile": lambda key: js.quantile(key, None, js.from_sampler(path), 0.9, 50_001).interval(),
    "walk": lambda key: walk(key, 4321, warmup=1234),
    "thinned walk": lambda key: walk(key, 1111, thin=7),
    "walk thinned past a block": lambda key: walk(key, 9, thin=1009),
    "wide walk": lambda key: walk(key, 9, thin=25, size=3000, scale=0.01, warmup=33),
    "tuned walk": lambda key: walk(key, 2000, scale=None),
    "filter": lambda key: (
        js.particle_filter(key, js.Normal(), js.Normal, js.Normal, [1.0, 3, 0, 0], 999).mean
    ),
}


@pytest.mark.parametrize(
    "name", [x if x in ("permutation", "walk") else pytest.param(x, marks=slow) for x in SAME]
)
@pytest.mark.optimized
@pytest.mark.medium
def test_the_same_key_gives_the_same_draws(key, name):
    expected = jax.tree.leaves(SAME[name](key))
    with gpu_branches():
        eager, compiled = SAME[name](key), jax.jit(SAME[name])(key) if "walk" in name else None
    for found in filter(None, map(jax.tree.leaves, (eager, compiled))):
        for x, y in zip(found, expected, strict=True):
            # Rounding flips a rare accept test.
            assert np.sum(~np.isclose(x, y, rtol=1e-4, atol=1e-5)) <= 1e-5 * np.size(x)


X = np.column_stack([np.ones(2000), np.random.default_rng(0).normal(size=2000)]).astype(np.float32)
Y = np.float32(X @ [100, 2] + np.random.default_rng(1).normal(0, 0.5, 2000))


def regression(b):
    return -2 * ((Y - X @ b) ** 2).sum()


def intercept(a):
    return regression(jnp.stack([a, 2.0]))


@jax.custom_vjp
def by_rule(b):
    return regression(b)


by_rule.defvjp(lambda b: (regression(b), b), lambda b, g: (4 * g * (Y - X @ b) @ X,))


def shear(x):
    return jnp.array([[1, 0.3, 0.1], [0, 1, 0.7], [0, 0, 1]]) @ x


def unshear(y):
    return jnp.array([[1, -0.3, 0.11], [0, 1, -0.7], [0, 0, 1]]) @ y


PRIOR = js.Normal(np.float32([100, 2]), 0.1)
WITH_PRODUCTS = {
    "from_density": lambda key: js.from_density(intercept),
    "rejection": lambda key: js.rejection(key, regression, PRIOR, 9),
    "importance": lambda key: js.importance(key, regression, PRIOR, 99).expectation(regression),
    "expectation": lambda key: js.expectation(key, regression, PRIOR, 99),
    "nuts": lambda key: js.mcmc.run(key, js.mcmc.nuts(regression), PRIOR, 9),
    "smc": lambda key: js.smc(key, PRIOR, regression, 999),
    "Joint": lambda key: js.Joint(b=PRIOR, y=lambda b: js.Normal(X @ b)).sample(key, 9),
    "Transformed": lambda key: (
        law := js.Transformed(js.Normal(np.zeros(3)), shear, unshear)
    ).log_prob(law.sample(key, 9)),
    "replicate": lambda key: js.replicate(key, lambda k: regression(PRIOR.sample(k)), 9, truth=1.0),
    "filter": lambda key: js.particle_filter(
        key, PRIOR, js.Normal, lambda b: js.Normal(X @ b), Y[None], 99
    ),
    "tune": lambda key: js.tune(key, regression, js.Normal, np.ones(2), objective="kl", steps=2),
    "gibbs": lambda key: js.mcmc.run(
        key, js.mcmc.gibbs({"b": lambda s: js.Normal(X[:2] @ s["b"])}), {"b": np.ones(2)}, 9
    ),
    "own rule": lambda key: js.mcmc.run(key, js.mcmc.mala(by_rule), PRIOR, 9),
    "a posterior": lambda key: jax.vmap(js.posterior(PRIOR, regression))(PRIOR.sample(key, 9)),
    "own kernel": lambda key: js.mcmc.run(key, Turning(), np.ones(3), 9),
    "own gradient": lambda key: jax.grad(
        lambda m: js.expectation(key, regression, js.Normal(m), 99).value
    )(np.ones(2, np.float32)),
}


class Turning(js.mcmc.Kernel):
    def init(self, position):
        return position

    def step(self, key, x):
        return shear(x) / 3 + jax.random.normal(key, (3,)), js.mcmc.Transition()


@pytest.mark.parametrize(
    "name", [x if x == "importance" else pytest.param(x, marks=slow) for x in WITH_PRODUCTS]
)
def test_every_product_is_in_full_precision(key, name):
    text = jax.jit(WITH_PRODUCTS[name]).trace(key).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and not [x for x in products if "HIGHEST" not in x]


@pytest.mark.medium
def test_a_coarse_product_costs_the_certificate_on_a_gpu():
    def law(scale):
        return js.from_density(lambda x: -jnp.dot(X[0] * x, X[0] * x, precision="default") / scale)

    assert law(1.0).certified
    with gpu_branches():
        found = jax.jit(law)(1.0)
    with pytest.warns(js.SamplingWarning, match="not certified.*'highest'"):
        assert not found.check().certified


@slow
def test_a_tpu_gets_no_certificate(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, default, **_: default(*x))
    jax.clear_caches()
    found = jax.jit(lambda: js.from_density(bell, [(-3.0, 3.0)]))()
    jax.clear_caches()
    with pytest.warns(js.SamplingWarning, match="not certified.*NVIDIA"):
        assert found.check().ok and not found.certified


@pytest.fixture
def gpu_arithmetic(request):
    if not request.config.getoption("--as-gpu"):
        pytest.skip("needs --as-gpu, which `make gpu-check` passes")


@pytest.mark.usefixtures("gpu_arithmetic")
class TestWithItsArithmetic:
    def test_the_arithmetic_is_coarse(self):
        assert jnp.float32(41) / jnp.float32(82) != 0.5
        assert (jnp.full((2, 2), 1.0001) @ jnp.eye(2) == 1).all()

    def test_a_regression(self, key):
        law = stats.norm(np.mean(np.float64(Y) - 2 * X[:, 1]), 0.5 / 2000**0.5)
        exact = js.from_density(intercept)
        assert exact.certified
        assert_law(exact.sample(key, 5000), law)
        assert_law(js.rejection(key, intercept, js.Laplace(100.0, 0.03), 5000).samples, law)
        walked = js.mcmc.run(key, js.mcmc.random_walk(intercept), 100.0, 5000).expectation()
        assert abs(walked.value - law.mean()) < 5 * walked.std_error
        box = js.from_density(regression, [(99.8, 100.2), (1.8, 2.2)])
        np.testing.assert_allclose(box.mean, np.linalg.lstsq(np.float64(X), Y)[0], atol=1e-3)

    def test_a_linear_map(self, key):
        law = js.Transformed(js.Normal(np.zeros(3)), shear, unshear)
        draws = law.sample(key, 5000)
        root = np.array([shear(x) for x in np.eye(3)]).T
        expected = stats.multivariate_normal(np.zeros(3), root @ root.T).logpdf(draws)
        np.testing.assert_allclose(law.log_prob(draws), expected, atol=1e-3)

    def test_the_median_of_equal_weights(self):
        for n in (82, 94, 110, 122, 166):
            for law in (js.Categorical(np.ones(n)), js.DiscreteUniform(0, n - 1)):
                assert law.quantile(0.5) == n // 2 - 1 and law.cdf(n // 2 - 1) == 0.5


# The greatest errors in units of the last place, from the CUDA C++ Programming Guide. XLA's own
# tests allow more for exp and tanh, and its division and square root are the approximate ones.
CUDA_ERRORS = {"add": 0.5, "mul": 0.5, "div": 2, "sqrt": 2, "rsqrt": 2, "cbrt": 1, "pow": 4}
CUDA_ERRORS |= {"exp": 7, "exp2": 2, "expm1": 1, "log": 1, "log1p": 1, "erf": 2, "erfc": 5}
CUDA_ERRORS |= {"sin": 2, "cos": 2, "tan": 4, "asin": 2, "acos": 2, "atan": 2, "atan2": 3}
CUDA_ERRORS |= {"sinh": 3, "cosh": 2, "tanh": 3, "asinh": 3, "acosh": 4, "atanh": 3, "lgamma": 6}


def test_the_bounds_allow_for_the_errors_that_cuda_states():
    assert not [name for name, error in CUDA_ERRORS.items() if RULES[name].relative <= error]
