"""A user's subclass of ``js.Distribution``, with only public methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_independent, assert_law, assert_mean, assert_no_compilation

slow, close = pytest.mark.slow, np.testing.assert_allclose
LAW = stats.rayleigh(scale=2)


class OnlyDensity(js.Distribution):
    scale: float
    support = (0, jnp.inf)

    def log_prob(self, x):
        return jnp.log(x / self.scale**2) - (x / self.scale) ** 2 / 2


class ByQuantile(OnlyDensity):
    def quantile(self, u):
        return self.scale * jnp.sqrt(-2 * jnp.log1p(-u))


class BySample(OnlyDensity):
    def sample(self, key, shape):
        return self.scale * jnp.sqrt(2 * jax.random.exponential(key, shape))


class Rayleigh(ByQuantile):
    def cdf(self, x):
        return 1 - jnp.exp(-((x / self.scale) ** 2) / 2)

    @property
    def mean(self):
        return self.scale * 1.2533141


class WithTail(Rayleigh):
    def sf(self, x):
        return jnp.exp(-((x / self.scale) ** 2) / 2)

    def isf(self, u):
        return self.scale * jnp.sqrt(-2 * jnp.log(u))


def assert_near(estimate, truth):
    assert (abs(estimate.value - np.float32(truth)) < 5 * estimate.std_error).all(), estimate


def test_it_is_a_pytree_with_the_methods_that_follow(key, dtype):
    dist = Rayleigh(2.0)
    assert isinstance(dist, js.Distribution) and jax.tree.leaves(dist) == [2.0]
    assert_law(jax.jit(lambda dist: dist.sample(key, 100_000))(dist), LAW)
    close(
        [dist.sf(3), dist.isf(0.1), dist.log_cdf(1)], [LAW.sf(3), LAW.isf(0.1), LAW.logcdf(1)], 1e-5
    )
    assert dist.log_prob(-1.0) == -np.inf and dist.batch_shape == dist.event_shape == ()
    assert BySample(2.0).sample(key, 3).shape == (3,)
    dist.sample(key, 5)
    with assert_no_compilation():
        Rayleigh(3.0).sample(key, 5)


@slow
def test_combinators(key):
    dist = js.Truncated(Rayleigh(2.0), 1.0, 3.0)
    mass = LAW.cdf(3) - LAW.cdf(1)
    assert_law((LAW.cdf(dist.sample(key, 50_000)) - LAW.cdf(1)) / mass, stats.uniform())
    close(dist.mean, LAW.expect(lb=1, ub=3, conditional=True), rtol=1e-4)
    close(js.Mixture([1, 3], Rayleigh(jnp.array([2.0, 4.0]))).mean, 1.75 * LAW.mean(), rtol=1e-5)
    assert_law(js.Mixture([1, 1], [BySample(2.0), Rayleigh(2.0)]).sample(key, 20_000), LAW)
    squares = js.Transformed(BySample(1.0), jnp.square, jnp.sqrt)
    close(squares.log_prob(3.0), stats.chi2(2).logpdf(3), rtol=1e-5)
    joint = js.Joint(s=js.Uniform(1.0, 3.0), x=lambda s: ByQuantile(s))
    assert_mean(joint.sample(key, 20_000)["x"], LAW.mean())


@slow
def test_a_far_upper_tail_needs_its_own_methods(key):
    with pytest.raises(ValueError, match="sf and isf"):
        js.Truncated(Rayleigh(1.0), 5.0)
    draws = np.float64(js.Truncated(WithTail(1.0), 8.0).sample(key, 20_000))
    assert_law((draws**2 - 64) / 2, stats.expon())


@slow
@pytest.mark.parametrize("family", [BySample, ByQuantile])
def test_as_a_proposal_and_in_a_batch(key, family):
    assert_law(js.rejection(key, OnlyDensity(2.0), family(3.0), 20_000).samples, LAW)
    assert_near(js.importance(key, family(2.0), family(3.0), 20_000).expectation(abs), LAW.mean())
    draws = js.Joint(x=family(jnp.array([2.0, 5.0]))).sample(key, 20_000)["x"]
    assert_law(draws[:, 0], LAW)
    assert_independent(*draws.T)


@slow
def test_as_a_target_and_a_prior(key):
    close(js.from_density(OnlyDensity(2.0)).quantile(0.3), LAW.ppf(0.3), rtol=1e-4)
    for kernel in (
        js.mcmc.nuts(OnlyDensity(2.0)),
        js.mcmc.independent(OnlyDensity(2.0), BySample(3.0)),
    ):
        assert_near(js.mcmc.run(key, kernel, 1.0, 3000).expectation(abs), LAW.mean())
    assert_near(js.smc(key, BySample(1.0), lambda x: -x * x / 2, 5000).log_normalizer, -np.log(2))
    assert_near(js.expectation(key, abs, ByQuantile(2.0), 4096, method="sobol"), LAW.mean())


class Flat(js.Distribution):
    mean: float

    def log_prob(self, x):
        return jnp.where((x > 0) & (x < 2 * self.mean), -jnp.log(2 * self.mean), -jnp.inf)

    def quantile(self, u):
        return 2 * self.mean * u


@slow
def test_gradients_are_right_or_refused(key):
    def slope(f, family):
        return jax.grad(lambda x: js.expectation(key, f, family(x), 10**6).value)(2.0)

    close(slope(jnp.square, BySample), 8, rtol=0.01)
    close(slope(lambda x: x > 2, ByQuantile), LAW.sf(2) / 2, rtol=0.02)
    close(slope(jnp.positive, Flat), 1, rtol=0.01)
    with pytest.raises(ValueError, match="support depends"):
        slope(lambda x: x > 2, Flat)


class Die(js.Distribution):
    sides: int
    label: str = "fair"

    def support(self):
        return 1, self.sides

    def log_prob(self, k):
        return -jnp.log(float(self.sides))

    def cdf(self, k):
        return k.astype(float) / self.sides

    def quantile(self, u):
        return jnp.ceil(u * self.sides).astype(int)


class Cloud(js.Distribution):
    centre: jax.Array

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.centre).sum()

    def sample(self, key, shape=()):
        return self.centre + jax.random.normal(key, (*shape, 2))


@slow
def test_integers_and_vectors(key):
    assert_law(js.Truncated(Die(6), 2, 4).sample(key, 20_000), stats.randint(2, 5))
    close(np.exp(js.Truncated(Die(6), 2, 4).log_prob([1, 2, 2.5])), [0, 1 / 3, 0], rtol=1e-5)
    cloud = Cloud(jnp.array([1.0, -1.0]))
    assert cloud.event_shape == (2,)
    assert_near(js.importance(key, cloud, Cloud(jnp.zeros(2)), 50_000).smoothed().log_normalizer, 0)


@pytest.mark.parametrize(
    ("call", "missing"),
    [
        (lambda key: OnlyDensity(1.0).sample(key), "sample or quantile"),
        (lambda key: js.expectation(key, abs, OnlyDensity(1.0), 9), "sample or quantile"),
        (lambda key: js.Truncated(BySample(1.0), 1.0), "cdf or quantile"),
        (lambda key: js.Truncated(ByQuantile(1.0), 1.0), "cdf"),
        (lambda key: Rayleigh(1.0).variance, "variance"),
    ],
)
def test_a_missing_method_is_named(key, call, missing):
    with pytest.raises(NotImplementedError, match=f"has no {missing}, .*js.from_density"):
        call(key)
