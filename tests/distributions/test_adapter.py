"""Subclasses of a family, and what the adapter leaves of a user's class."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_law, assert_mean, assert_near


class Shifted(js.Normal):
    def sample(self, key, shape=()):
        return super().sample(key, shape) + 5

    def log_prob(self, x):
        return super().log_prob(x - 5)


class WithQuantile(Shifted):
    def quantile(self, u):
        return super().quantile(u) + 5


@pytest.mark.medium
def test_a_subclass_is_the_law_that_it_writes(key):
    for parts in ([Shifted(), Shifted()], [Shifted(), js.Normal(5.0)], Shifted(jnp.zeros(2))):
        mixture = js.Mixture([1, 1], parts)
        assert_law(mixture.sample(key, 9999), stats.norm(5))
        assert mixture.log_prob(4.0) == pytest.approx(stats.norm.logpdf(1), rel=1e-5)
    assert_mean(js.Joint(x=Shifted()).sample(key, 9999)["x"], 5)
    assert js.expectation(key, WithQuantile(), 1000, method="antithetic").value == pytest.approx(5)


@pytest.mark.parametrize(
    "use",
    [
        lambda key: js.expectation(key, Shifted(), 1000, method="antithetic"),
        lambda key: js.Truncated(Shifted(), 5.0),
        lambda key: js.Mixture([1, 1], [Shifted(), js.Normal()]).mean,
    ],
)
def test_it_inherits_no_tails_or_moments(key, use):
    with pytest.raises(TypeError, match=r"Shifted (has no|lacks)"):
        use(key)


@pytest.mark.medium
def test_a_new_density_may_leave_the_range_of_its_family():
    class Early(js.Gamma):
        def log_prob(self, x):
            return super().log_prob(x + 5)

    class Tilted(js.Gamma):
        def log_prob(self, x):
            return super().log_prob(x) + jnp.log(x / 2)

    assert js.from_density(Early(2.0)).mean == pytest.approx(-3, abs=1e-3)
    assert js.from_density(Tilted(2.0)).mean == pytest.approx(3, abs=1e-3)


@pytest.mark.medium
def test_a_subclass_that_keeps_the_law_keeps_the_rest():
    class Standard(js.Normal):
        def __init__(self):
            super().__init__(0.0, 1.0)

    assert js.Truncated(Standard(), 40.0).mean == pytest.approx(stats.truncnorm.mean(40, np.inf))


def test_the_class_stays_as_it_was_written():
    def log_prob(self, x):
        return -x

    class Mine(js.Distribution):
        support = (0, None)

    Own = type(Mine)("Own", (Mine,), {"log_prob": log_prob, "__module__": __name__})
    assert Mine.__bases__ == (js.Distribution,) and vars(Own)["log_prob"] is log_prob
    assert jax.jit(Own().log_prob)(np.float32([-1, 2])).tolist() == [-np.inf, -2]


class GeneralizedPareto(js.Distribution):
    shape: float
    support = (0, None)

    def log_prob(self, x):
        return -(1 / self.shape + 1) * jnp.log1p(self.shape * x / 2) - jnp.log(2.0)

    def cdf(self, x):
        return 1 - (1 + self.shape * x / 2) ** (-1 / self.shape)

    def quantile(self, u):
        return 2 * ((1 - u) ** -self.shape - 1) / self.shape


@pytest.mark.parametrize("shape", [0.01, 0.4, 0.9, 1.2])
@pytest.mark.medium
def test_the_density_supplies_a_tail_that_the_quantile_cannot(shape):
    law, excess = (
        js.Truncated(GeneralizedPareto(shape), 3.0),
        stats.genpareto(shape, 3, 2 + 3 * shape),
    )
    assert law.mean == pytest.approx(excess.mean(), rel=1e-3)
    assert law.variance == pytest.approx(excess.var() if shape < 0.5 else np.inf, rel=2e-3)


def test_a_tail_with_no_digits_left_is_told():
    law = GeneralizedPareto(0.8)
    assert law.isf(1e-3) == pytest.approx(stats.genpareto.isf(1e-3, 0.8, scale=2), rel=1e-3)
    with pytest.warns(js.SamplingWarning, match="write isf"):
        assert np.isnan(law.isf(1e-9))
    assert np.isnan(jax.jit(lambda p: law.isf(p))(1e-9))
    for tail in (law.sf, law.log_sf):
        with pytest.warns(js.SamplingWarning, match="write sf"):
            tail(1e7)


class Moved(js.Normal):
    def log_prob(self, x):
        return super().log_prob(x - 2)


class MovedDraws(js.Normal):
    def sample(self, key, shape=()):
        return super().sample(key, shape) + 2


@pytest.mark.medium
def test_a_new_density_does_not_inherit_its_draws(key):
    def weigh(scale):
        return js.importance(key, js.Normal(1.0), Moved(0.0, scale), 9999)

    for call in (weigh, jax.jit(weigh)):
        with pytest.raises(TypeError, match="Moved has no sample"):
            call(1.0)
    assert_near(js.importance(key, Moved(), js.Cauchy(), 9999).expectation(), 2)


@pytest.mark.parametrize(
    "use",
    [
        lambda key: Shifted().mean,
        lambda key: Shifted().cdf(5.0),
        lambda key: jax.jit(lambda loc: Shifted(loc).quantile(0.5))(0.0),
        lambda key: Moved().sample(key),
        lambda key: js.importance(key, js.Normal(), MovedDraws(), 100),
    ],
)
@pytest.mark.medium
def test_an_inherited_member_of_another_law_is_told(key, use):
    with pytest.warns(js.SamplingWarning) as caught:
        use(key)
    assert "still that of Normal" in str(caught[0].message)


@pytest.mark.medium
def test_another_way_to_the_same_law_is_quiet(key):
    class Unnormalised(js.Normal):
        def log_prob(self, x):
            return -(x**2) / 2

    class ByJax(js.Normal):
        def sample(self, key, shape=()):
            return jax.random.normal(key, shape)

    for law in (Unnormalised(), ByJax()):
        assert law.mean == 0
        assert_near(js.importance(key, js.Normal(0.5, 0.8), law, 9999).expectation(), 0.5)


@pytest.mark.slow
def test_a_wrapper_of_the_family_keeps_its_tails_and_moments(key):
    class Floored(js.Gamma):
        def log_prob(self, x):
            return jnp.maximum(super().log_prob(x), -1e30)

    class Counted(js.Normal):
        def sample(self, key, shape=()):
            return super().sample(key, shape)

    expected = stats.truncnorm.mean(1, np.inf)
    assert js.Truncated(Counted(), 1.0).mean == pytest.approx(expected, rel=1e-4)
    assert_near(js.expectation(key, Floored(2.0), 1000, method="antithetic"), 2)
    assert js.Mixture([1, 1], Floored(jnp.array([2.0, 4.0]))).mean == pytest.approx(3)


def test_a_new_law_draws_by_its_own_quantile(key):
    class Later(js.Exponential):
        def log_prob(self, x):
            return super().log_prob(x - 5)

        def quantile(self, u):
            return super().quantile(u) + 5

    assert_near(js.expectation(key, Later(), 9999), 6)
