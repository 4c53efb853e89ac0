import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import special, stats

import jaxsim as js
from tests.checks import assert_lowers_for_accelerators, assert_no_compilation


def gamma_density(a):
    return lambda x: jax.scipy.stats.gamma.logpdf(x, a)


def bounds(make, *columns):
    return jax.jit(jax.vmap(lambda *row: js.find_bound(*make(*row))))(*map(jnp.array, columns))


@pytest.mark.slow
def test_beta_from_normals():
    found = bounds(lambda s: (js.Beta(2, 2), js.Normal(0.5, s)), [0.25, 0.5])
    np.testing.assert_allclose(np.exp(found.log_bound), [1.27757, 1.87997], rtol=2e-5)


@pytest.mark.slow
def test_gamma_from_exponentials(dtype):
    a = np.array([2, 5, 2, 50, 1.1, 1, 1, 2, 2, 0.5, 0.99])
    rate = np.array([0.5, 0.2, 0.001, 0.02, 0.9, 1, 0.5, 1, 1.01, 0.5, 0.5])
    found = bounds(lambda a, rate: (gamma_density(a), js.Exponential(rate)), a, rate)
    assert found.status.name == ["ok"] * 7 + ["unbounded_ratio"] * 4
    assert np.isnan(found.log_bound[7:]).all()
    peak = (a[:5] - 1) / (1 - rate[:5])
    exact = stats.gamma.logpdf(peak, a[:5]) - stats.expon.logpdf(peak, scale=1 / rate[:5])
    tolerance = 1e-4 if dtype == np.float32 else 1e-9
    np.testing.assert_allclose(found.log_bound[:7], [*exact, 0, np.log(2)], atol=tolerance)
    np.testing.assert_allclose(found.argmax[:5], peak, rtol=0.02)
    with pytest.raises(js.SamplingError, match=r"unbounded.*element \[7\]; 4 of 11"):
        found.check()


@pytest.mark.slow
def test_growth_that_shows_only_far_out():
    def make(df, scale):
        return lambda x: -(df + 1) / 2 * jnp.log1p(x**2 / df), js.Normal(0, scale)

    assert bounds(make, [1000.0, 1e6], [1.2, 3.0]).status.name == ["unbounded_ratio"] * 2


@pytest.mark.slow
def test_normals_against_normals():
    loc, scale = np.array([0, 0, 20, 1000, 0, 0.01]), np.array([1, 0.999, 0.1, 0.01, 1.001, 1])
    wide = np.array([1, 1, 1, 1000, 1, 1])

    def make(loc, scale, wide):
        return lambda x: jax.scipy.stats.norm.logpdf(x, loc, scale), js.Normal(0, wide)

    found = bounds(make, loc, scale, wide)
    assert found.status.name == ["ok"] * 4 + ["unbounded_ratio"] * 2
    exact = np.log(wide / scale)[1:4] + loc[1:4] ** 2 / 2 / (wide**2 - scale**2)[1:4]
    np.testing.assert_allclose(found.log_bound[:4], [0, *exact], atol=1e-4, rtol=1e-5)


@pytest.mark.slow
def test_awkward_shapes():
    shapes = [
        (lambda x: jnp.where(x < 1.3, x - abs(x), -jnp.inf) + jnp.minimum(x, 2) - abs(x), 1.3),
        (lambda x: -jnp.maximum(abs(x) - 60, 0), 60),  # rises, then is exactly level
        (lambda x: -abs(x) - 1 / (1 + x**2), 0),  # only approaches its supremum
        (lambda x: -3 * abs(x - 0.7) - 10_000, 0.7 - 10_000),
        (lambda x: -abs(x) + jnp.sin(20 * x) - 0.01 * (x - 2.905973) ** 2, 1),
        (lambda x: -abs(x) + jnp.maximum(-(x**2), 0.5 - ((x - 3) / 0.01) ** 2), 0.5),
    ]
    targets, exact = zip(*shapes, strict=True)
    found = bounds(lambda i: (lambda x: jax.lax.switch(i, targets, x), js.Laplace()), range(6))
    np.testing.assert_allclose(found.log_bound, np.log(2) + np.array(exact), atol=2e-3, rtol=3e-7)


@pytest.mark.slow
def test_poles_at_edges():
    def make(a, b, c):
        return lambda x: (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x), js.Beta(c, c)

    found = bounds(make, [0.5, 2.0, 1.5, 0.5, 3.0], [2.0, 0.5, 3.0, 0.7, 3.0], [1.0, 1, 2, 0.5, 3])
    assert found.status.name == ["unbounded_ratio"] * 3 + ["ok"] * 2
    np.testing.assert_allclose(found.log_bound[3:], special.betaln([0.5, 3], [0.5, 3]), atol=1e-4)


@pytest.mark.slow
def test_several_dimensions():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    mean, variances = np.linspace(-1, 1, 6), np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9])

    def make(variances):
        target = lambda x: -0.5 * ((rotation.T @ (x - mean)) ** 2 / variances).sum()  # noqa: E731
        return target, js.Normal(jnp.zeros(6), 1)

    found = bounds(make, [variances, [*variances[:5], 1.05]])
    assert found.status.name == ["ok", "unbounded_ratio"]
    exact = 3 * np.log(2 * np.pi) + 0.5 * ((rotation.T @ mean) ** 2 / (1 - variances)).sum()
    np.testing.assert_allclose(found.log_bound[0], exact, atol=1e-4)


@pytest.mark.slow
def test_a_proposal_on_the_simplex():
    found = js.find_bound(lambda x: jnp.log(x) @ jnp.array([1, 2, 3.0]), js.Dirichlet([1, 1, 1]))
    exact = np.log([1 / 6, 2 / 6, 3 / 6]) @ [1, 2, 3] - np.log(2)
    np.testing.assert_allclose(found.log_bound, exact, atol=1e-3)


@pytest.mark.slow
def test_discrete_proposals():
    found = bounds(
        lambda r: (lambda k: js.Poisson(r).log_prob(k - 1), js.Geometric(0.2)), [4.5, 9e3]
    )
    k = np.arange(1, 30_000)
    exact = stats.poisson.logpmf(k - 1, [[4.5], [9e3]]) - stats.geom.logpmf(k, 0.2)
    np.testing.assert_allclose(found.log_bound, exact.max(axis=1), rtol=1e-5)
    assert found.argmax[0] == k[exact[0].argmax()]
    with pytest.raises(js.SamplingError, match="unbounded"):
        js.find_bound(lambda k: -2 * jnp.log(k), js.Geometric(0.2))
    rare = js.Categorical([1, 1e-9, 1], values=[0.5, 0.75, 3.25])
    assert js.find_bound(lambda x: 0.0, rare).argmax == 0.75


@pytest.mark.slow
def test_a_support_that_is_not_covered():
    def make(low, gap):
        parts = js.Uniform(jnp.array([0, 1 + gap]), jnp.array([1.0, 2]))
        return js.Uniform(low, 2), js.Mixture([1, 1], parts)

    found = bounds(make, [0.0, -1e-6, 0.0], [0.0, 0.0, 0.2])
    assert found.status.name == ["ok", "support_not_covered", "support_not_covered"]


@pytest.mark.slow
def test_a_foreign_proposal_is_searched_only_on_its_support():
    found = js.find_bound(lambda x: -(x**2) / 2 - 3 * x, numpyro.Exponential(1.0))
    np.testing.assert_allclose(found.log_bound, 0, atol=1e-4)


@pytest.mark.slow
def test_targets_that_are_no_density():
    def make(low):
        return lambda x: jnp.where(low > 0, -jnp.inf, jnp.log(x) - x**2), js.Laplace()

    assert bounds(make, [0.0, 1.0]).status.name == ["nan_target", "no_mass"]


@pytest.mark.slow
def test_the_gradient_follows_the_envelope_theorem():
    slope = jax.grad(lambda r: js.find_bound(gamma_density(3.0), js.Exponential(r)).log_bound)(0.2)
    np.testing.assert_allclose(slope, 2 / (1 - 0.2) - 1 / 0.2, rtol=3e-3)
    at_edge = jax.grad(lambda b: js.find_bound(lambda x: 2 * x, js.Uniform(0, b)).log_bound)(4.0)
    np.testing.assert_allclose(at_edge, 2 + 1 / 4, rtol=1e-5)


@pytest.mark.slow
def test_new_values_do_not_recompile_and_it_lowers():
    def bound(a):
        return js.find_bound(lambda x: a * jnp.log(x) - x, js.Exponential(0.3))

    bound(1.0)
    with assert_no_compilation():
        bound(1.5)
    assert_lowers_for_accelerators(bound, 2.0)


@pytest.mark.slow
def test_the_gradient_follows_a_kink_or_an_undeclared_edge():
    def log_bound(centre, edge):
        def target(x):
            return jnp.where(x > edge, -abs(x - centre), -jnp.inf)

        return js.find_bound(target, js.Laplace(0.0, 2.0)).log_bound

    # log M is |centre| / 2 at the kink, and centre - edge / 2 at an edge beyond it, plus log 4.
    slopes = jax.vmap(jax.grad(log_bound, (0, 1)))(
        jnp.array([1, -0.7, 1]), jnp.array([-9.0, -9, 2])
    )
    np.testing.assert_allclose(slopes, [[0.5, -0.5, 1], [0, 0, -0.5]], atol=1e-5)


@pytest.mark.slow
def test_a_ratio_that_grows_along_a_curved_ridge_is_unbounded():
    def banana(bend, width):
        return lambda x: -(x[0] ** 2) / 2 - ((x[1] - bend * x[0] ** 2) / width) ** 2 / 2

    for bend, width, scale in [(1.0, 1.0, 1.0), (0.1, 1.0, 3.0), (5.0, 0.3, 5.0)]:
        with pytest.raises(js.SamplingError, match=r"unbounded.*heavier tails"):
            js.find_bound(banana(bend, width), js.Normal(np.zeros(2), scale))
    assert js.find_bound(banana(1.0, 1.0), js.Cauchy(np.zeros(2))).log_bound < 5
