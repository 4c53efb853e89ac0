"""A law whose leaves are replaced follows them, or refuses. It never keeps part of its old self."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js

COV = np.array([[2.0, 0.5], [0.5, 1.0]])


def shifted(a):
    return js.Transformed(js.Normal(), lambda x: x + a, lambda y: y - a)


WITH_DERIVED_LEAVES = {
    "Categorical": lambda a: js.Categorical(logits=a * jnp.sin(jnp.arange(100.0))),
    "MultivariateNormal": lambda a: js.MultivariateNormal(np.zeros(2), a * COV),
    "MultivariateT": lambda a: js.MultivariateT(4, np.zeros(2), cholesky=a * np.tril(COV)),
    "Transformed": shifted,
    "from_cdf": lambda a: js.from_cdf(np.linspace(0, 1, 5), a * jnp.arange(5.0)),
    "from_density": lambda a: js.from_density(lambda x: -a * x * x),
    "from_pmf": lambda a: js.from_pmf(lambda k: -a * k, (0, 9)),
    "in Truncated": lambda a: js.Truncated(shifted(a), 0),
    "in Mixture": lambda a: js.Mixture(a + jnp.arange(100.0), js.Normal(np.arange(100.0))),
    "in Joint": lambda a: js.Joint(x=shifted(a)),
}
QUICK = ("Categorical", "MultivariateNormal", "Transformed")


def scaled(law, factor):
    return jax.tree.map(lambda x: x * factor if eqx.is_inexact_array(x) else x, law)


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in WITH_DERIVED_LEAVES],
)
@pytest.mark.slow
def test_a_law_with_derived_leaves_refuses_a_change(name, key):
    make, draw = WITH_DERIVED_LEAVES[name], jax.jit(lambda law: law.sample(key, 5))

    def has_failed(law):
        x = np.asarray(jax.tree.leaves(draw(law))[0])
        return (np.isnan(x) if x.dtype.kind == "f" else x == -1).all()

    with pytest.raises(ValueError, match=r"were changed.*construct the law"):
        scaled(make(1.3), 1.01).sample(key)
    assert has_failed(scaled(make(1.3), 1.01))
    # A copy is no change, nor is a law that was made in compiled code.
    batch = jax.jit(jax.vmap(lambda a: make(a * 1.1 + 0.3)))(jnp.array([0.7, 1.3]))
    for law in (scaled(make(1.3), 1), jax.tree.map(lambda x: x[1], batch)):
        assert not has_failed(law)
        assert np.isfinite(law.log_prob(law.sample(key)))


@pytest.mark.parametrize(("name", "x"), [("MultivariateNormal", np.ones(2)), ("Transformed", 3.0)])
def test_a_gradient_step_on_derived_leaves_is_refused(name, x):
    law = WITH_DERIVED_LEAVES[name](1.3)
    gradient = jax.grad(lambda law: law.log_prob(x))(law)
    with pytest.raises(ValueError, match="were changed"):
        jax.tree.map(lambda a, b: a + 1e-3 * b, law, gradient).log_prob(x)


@pytest.mark.medium
def test_leaves_that_are_parameters_are_followed(key):
    law = eqx.tree_at(lambda d: d.loc, js.MultivariateNormal(np.zeros(2), COV), jnp.ones(2))
    expected = stats.multivariate_normal(np.ones(2), COV).logpdf([0, 0])
    assert law.log_prob(np.zeros(2)) == pytest.approx(expected, rel=1e-5)
    law = scaled(js.Truncated(js.Normal(1.0, 1.0), 0.5, 2.0), 2)
    assert stats.kstest(law.sample(key, 10_000), stats.truncnorm(-0.5, 1, 2, 2).cdf).pvalue > 1e-5
    law = scaled(js.Categorical(logits=np.arange(100.0)), 0.01)
    assert law.log_prob(1) - law.log_prob(0) == pytest.approx(0.01, abs=1e-5)


@pytest.mark.medium
def test_a_later_change_to_a_numpy_array_does_not_reach_a_law():
    def aligned(*values):  # JAX may share the memory of such an array
        room = np.zeros(64, np.float32)
        array = room[-room.ctypes.data % 64 // 4 :][: len(values)]
        array[:] = values
        return array

    shift, weights = aligned(1), aligned(1, 3)
    laws = [
        js.Transformed(js.Normal(), lambda x: x + shift[0] * shift.sum(), lambda y: y - 1),
        js.Transformed(js.Normal(), lambda x: x + jnp.sum(shift), lambda y: y - jnp.sum(shift)),
        js.Normal(shift),
        js.Categorical(weights, values=weights),
    ]
    shift[:], weights[:] = 5, 7
    for law, mean in zip(laws, (1, 1, 1, 2.5), strict=True):
        np.testing.assert_allclose(law.mean, mean, rtol=1e-5)


def test_a_law_from_elsewhere_goes_by_its_own_name(key):
    class Coin:
        def sample(self, key, shape=()):
            return js.Bernoulli(0.5).sample(key, shape)

        def log_prob(self, x):
            return js.Bernoulli(0.5).log_prob(x)

    with pytest.raises((TypeError, ValueError), match="Coin"):
        js.expectation(key, lambda x: x, Coin(), 1024, method="stratified")
    with pytest.raises(NotImplementedError, match="Coin"):
        _ = js.Mixture([1, 1], [Coin(), js.Bernoulli(0.1)]).mean
