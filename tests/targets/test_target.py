"""What every method gets from the one reading of a target."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from scipy import integrate, stats

import jaxsim as js
from jaxsim.targets._target import as_target
from tests.checks import assert_law

slow = pytest.mark.slow


def test_it_carries_the_prior_and_the_pointwise_terms():
    data, prior = np.float32([1, 2, 4]), js.Gamma(2.0)
    target = as_target(js.posterior(prior, lambda x: js.Normal(x).log_prob(data)), np.float32(0))
    x = np.float32([0.5, 3])
    terms = stats.norm.logpdf(data, x[:, None])
    np.testing.assert_allclose(target.at(x), stats.gamma(2).logpdf(x) + terms.sum(1), rtol=1e-5)
    np.testing.assert_allclose(target.given.log_likelihood(0.5), terms[0], rtol=1e-5)
    assert target.support.ends == (0, np.inf) and target.layout.size == 1


@slow
@pytest.mark.lenient
def test_a_spike_written_with_vmap_is_found():
    def target(x):
        spikes = jnp.array([-50.0, 14.0]) - ((x - jnp.array([0.0, 1.234])) * 1e5) ** 2 / 2
        return jax.vmap(lambda a: jnp.logaddexp(a, spikes))(jnp.array([-x * x / 2, 0 * x - 99]))[
            0, 1
        ]

    law, spike = js.from_density(target, (-9, 9)), np.exp(14) * 1e-5
    assert law.certified
    assert law.cdf(1.235) - law.cdf(1.233) == pytest.approx(spike / (1 + spike), abs=2e-3)


@slow
@pytest.mark.lenient
def test_our_densities_under_vmap():
    k, shares = np.arange(12.0).reshape(4, 3), np.array([0.4, 0.6, 0.8, 1.0])

    def target(x):
        return jax.vmap(lambda row, c: js.Binomial(20, x * c).log_prob(row))(k, shares).sum()

    x = np.linspace(0.001, 0.999, 5000)
    density = np.exp(stats.binom.logpmf(k, 20, x[:, None, None] * shares[:, None]).sum((1, 2)))
    mean = integrate.trapezoid(x * density) / integrate.trapezoid(density)
    for law in (
        js.from_density(target, (0, 1)),
        js.from_density(lambda x: target(x[0]), [(0.01, 0.99)]),
    ):
        assert law.certified and law.mean == pytest.approx(mean, abs=5e-4)


N = 100_000
WEIGHTS = np.ones((2, 2), np.float32)


def likelihood(data):
    # A product of matrices, whose result XLA cannot fuse away.
    return lambda x: js.Normal(data @ (WEIGHTS @ jnp.stack([x, x]))).log_prob(0.5)


def total(data):
    return lambda x: likelihood(data)(x).sum()


def posterior(data):
    return js.posterior(js.Normal(), likelihood(data))


def chains(key, kernel, count=N):
    return js.mcmc.run(key, kernel, 0.0, N // count, chains=count)


WITH_DATA = {
    "importance": lambda key, data: js.importance(key, posterior(data), js.Normal(), N).expectation(
        total(data)
    ),
    "its gradient": lambda key, data: jax.grad(
        lambda data: js.importance(key, posterior(data), js.Normal(), N).log_normalizer.value
    )(data),
    "sir": lambda key, data: js.sir(key, posterior(data), js.Normal(), N // 10),
    "expectation": lambda key, data: js.expectation(key, total(data), js.Normal(), N),
    "rejection": lambda key, data: js.rejection(
        key, posterior(data), js.Normal(), N, log_bound=0.0
    ),
    "rejection_trials": lambda key, data: js.rejection_trials(
        key, posterior(data), js.Normal(), N, log_bound=0.0
    ),
    "from_density": lambda key, data: js.from_density(total(data)).log_prob(
        js.Normal().sample(key, N)
    ),
    "a box": lambda key, data: (
        law := js.from_density(lambda x: total(data)(x[0]), [(-1, 1)])
    ).log_prob(law.sample(key, N)),
    "smc": lambda key, data: js.smc(key, js.Normal(), likelihood(data), N).expectation(total(data)),
    "smc by a kernel": lambda key, data: js.smc(
        key, js.Normal(), likelihood(data), N, kernel=js.mcmc.mala
    ),
    "rare_event": lambda key, data: js.rare_event(key, total(data), js.Normal(), 0.0, N),
    "particle_filter": lambda key, data: js.particle_filter(
        key, js.Normal(), js.Normal, lambda x: js.Normal(data @ jnp.stack([x, x])), data.T, N
    ),
    "tune": lambda key, data: js.tune(key, posterior(data), js.Normal, 0.0, objective="ess", n=N),
    "many chains": lambda key, data: chains(key, js.mcmc.nuts(posterior(data))),
    "long chains": lambda key, data: chains(
        key, js.mcmc.independent(posterior(data), js.Uniform(-1, 1)), 4
    ).expectation(total(data)),
    "replicate": lambda key, data: js.replicate(
        key, lambda key: total(data)(js.Normal().sample(key)), N, truth=1.0
    ),
}


@pytest.mark.parametrize(
    "name", [x if x == "importance" else pytest.param(x, marks=slow) for x in WITH_DATA]
)
@pytest.mark.lenient
@pytest.mark.medium
def test_memory_does_not_grow_as_draws_times_data(key, name):
    """All at once would take 40 GB. The process needs the other half of a gigabyte itself."""
    compiled = jax.jit(WITH_DATA[name]).lower(key, jnp.zeros((N, 2))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 5e8


@pytest.mark.lenient
@pytest.mark.medium
def test_blocks_give_the_values_and_gradients_of_the_whole(key):
    data = np.random.default_rng(0).normal(size=5000).astype(np.float32)

    def log_weights(shift):
        target = lambda x: -jnp.mean((data + shift - x) ** 2) / 2  # noqa: E731
        weighted = js.importance(key, target, js.Laplace(), 2001)
        return weighted.log_weights.sum(), (weighted.log_weights, weighted.samples)

    slope, (logs, x) = jax.grad(log_weights, has_aux=True)(0.0)
    expected = -(data.var() + (x - data.mean()) ** 2) / 2 - stats.laplace.logpdf(x)
    np.testing.assert_allclose(logs, expected, rtol=1e-4, atol=1e-4)
    assert slope == pytest.approx(float((x - data.mean()).sum()), rel=1e-3)


DATA = np.float32([1, 2, np.nan, 4, np.nan])
WITH_NAN = {
    "nuts": lambda key, target: js.mcmc.run(key, js.mcmc.nuts(target), 0.0, 10),
    "importance": lambda key, target: js.importance(key, target, js.Normal(), 10),
    "smc": lambda key, target: js.smc(key, js.Normal(), target, 64),
    "from_density": lambda key, target: js.from_density(target),
    "rejection": lambda key, target: js.rejection(key, target, js.Normal(), 10),
}


@slow
@pytest.mark.parametrize("name", WITH_NAN)
def test_nan_in_the_data_is_named_by_row(key, name):
    def call(key):
        return WITH_NAN[name](key, lambda x: js.Normal(x).log_prob(DATA).sum())

    with pytest.raises((ValueError, js.SamplingError), match=r"shape \(5,\), are NaN in row 2, 4"):
        call(key)
    status = jax.jit(call)(key).status
    assert status == "nan_target" and status != "no_mass"
    with pytest.raises(ValueError, match="try 'nan_target'"):
        assert status == "nan_taget"


def test_terms_that_are_nan_are_named(key):
    kernel = js.mcmc.random_walk(lambda x: jnp.log(x + np.float32([1, -1, 2])).sum())
    with pytest.raises(ValueError, match=r"terms of a sum, of shape \(3,\), are NaN in row 1$"):
        js.mcmc.run(key, kernel, 0.0, 10)


@pytest.mark.parametrize(
    "target",
    [
        lambda x: jnp.log(1 + 1e-5 / ((x - 0.37) ** 2 + 1e-10)),
        lambda x: 3 * jnp.logaddexp(0, 9 - 400 * (x - 0.5) ** 2),
    ],
)
def test_an_honest_log_that_is_never_negative_is_quiet(key, target):
    x = np.linspace(0, 1, 2_000_001, dtype=np.float32)
    log_mass = np.log(np.exp(np.float64(target(x))).mean())
    assert js.from_density(target, (0, 1)).log_normalizer == pytest.approx(log_mass, abs=1e-3)


def test_a_log_that_looks_like_a_density_can_be_declared():
    class Bump(js.Distribution):
        def log_prob(self, x):
            return 8 * x * (1 - x)

    with pytest.warns(js.SamplingWarning, match="log_prob of a js.Distribution"):
        js.from_density(lambda x: 8 * x * (1 - x), (0, 1))
    assert js.from_density(Bump(), (0, 1)).mean == pytest.approx(0.5, abs=1e-4)


stairs = core.Primitive("stairs")
stairs.def_abstract_eval(lambda x: x)
stairs.def_impl(jnp.floor)
mlir.register_lowering(stairs, mlir.lower_fun(jnp.floor, multiple_results=False))
batching.primitive_batchers[stairs] = lambda x, axes: (stairs.bind(*x), axes[0])
ad.primitive_jvps[stairs] = lambda x, _: (stairs.bind(*x), jnp.zeros_like(*x))


def test_a_step_that_costs_the_certificate_is_named(key):
    def target(x):
        return -abs(x) + 0 * stairs.bind(x)

    with pytest.warns(js.SamplingWarning, match="not certified.*stairs"):
        law = js.from_density(target)
    assert not law.certified
    assert_law(law.sample(key, 9999), stats.laplace())
    with pytest.raises(ValueError, match=r"cannot be bounded \(stairs\)"):
        js.from_density(lambda x: target(x[0]), [(0, 1)])
    assert not js.from_density(target, hints=[0.0]).certified


@pytest.mark.medium
def test_an_unknown_step_may_jump(key):
    slope = jax.grad(lambda m: js.expectation(key, stairs.bind, js.Normal(m), 10**6).value)(0.0)
    assert slope == pytest.approx(1, abs=0.01)
