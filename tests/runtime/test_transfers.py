"""An eager call brings a few numbers to the host, and leaves large arrays where they are.

An array on two devices stands in for one on a GPU: the host can read neither without a copy.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js

N = 2**17
pytestmark = pytest.mark.lenient


def far(x):
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")[:2]), ("x",))
    return jax.device_put(x, jax.NamedSharding(mesh, jax.P()))


@pytest.fixture
def fetched(monkeypatch):
    """The sizes of the arrays that are copied to the host."""
    kind, sizes = type(jnp.zeros(1)), [0]
    plain = kind._value.fget
    monkeypatch.setattr(kind, "_value", property(lambda x: sizes.append(x.size) or plain(x)))
    return sizes


def bell(x):
    return -(x * x).sum() / 2


def posterior(data):
    return js.posterior(js.Normal(), lambda mean: js.Normal(mean, 300.0).log_prob(data))


CALLS = {
    "a parameter": lambda key, x: js.Normal(x, x).sample(key),
    "log_prob": lambda key, x: js.Gamma(2.0).log_prob(x),
    "gamma": lambda key, x: js.random.gamma(key, x),
    "poisson": lambda key, x: js.random.poisson(key, x),
    "binomial": lambda key, x: js.Binomial(x.astype(int), x / 9).sample(key),
    "uniform": lambda key, x: (
        js.Uniform(x, x + 1).sample(key),
        js.random.uniform(key, (N,), minval=-x),
    ),
    "a quantile": lambda key, x: js.Normal().quantile(x / 9),
    "categorical": lambda key, x: js.random.categorical(key, x.reshape(-1, 4)),
    "choice": lambda key, x: js.random.choice(key, x, (9,), p=x),
    "a vector": lambda key, x: js.MultivariateNormal(x.reshape(-1, 2), np.eye(2)).log_prob(x[:2]),
    "resample": lambda key, x: js.resample(key, x, N),
    "weights": lambda key, x: js.WeightedSamples(x, x).expectation(),
    "importance": lambda key, x: js.importance(key, bell, js.Logistic(), N).expectation(),
    "a bounded proposal": lambda key, x: js.importance(key, bell, js.Uniform(-9, 9), N),
    "sir": lambda key, x: js.sir(key, bell, js.Logistic(), N // 4),
    "data": lambda key, x: js.importance(key, posterior(x), js.Cauchy(), 1000),
    "rejection": lambda key, x: js.rejection(key, bell, js.Laplace(), N),
    "a box": lambda key, x: js.from_density(bell, [(-3, 3)] * 2).sample(key, N),
    "chains": lambda key, x: js.mcmc.run(key, js.mcmc.random_walk(bell), 0.0, N // 4).expectation(),
    "diagnostics": lambda key, x: js.diagnostics.ess(jax.random.normal(key, (4, N // 4))),
    "smc": lambda key, x: js.smc(key, js.Normal(), bell, N).expectation(),
    "a filter": lambda key, x: js.particle_filter(key, js.Normal(), js.Normal, js.Normal, [1.0], N),
    "replicate": lambda key, x: js.replicate(key, js.Normal().sample, N, truth=0.0),
}


@pytest.mark.parametrize(
    "name", [x if x == "a parameter" else pytest.param(x, marks=pytest.mark.slow) for x in CALLS]
)
def test_large_arrays_stay_on_the_device(key, name, fetched):
    x = far(np.linspace(1, 2, N, dtype=np.float32))
    CALLS[name](far(key), x)
    assert max(fetched) <= N // 8
    assert np.asarray(x).size == max(fetched)  # the count does see a copy


@pytest.mark.parametrize(("bad", "words"), [(-3, r"-3\.0"), (1e-42, r"1\.0.*e-42")])
def test_a_bad_parameter_is_still_named(fetched, bad, words):
    with pytest.raises(ValueError, match=f"scale must be positive and finite, got {words}"):
        js.Normal(0, far(np.where(np.arange(N) == 77, bad, 1).astype(np.float32)))
    assert max(fetched) == 1
