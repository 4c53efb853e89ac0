import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_count, assert_independent, assert_law, assert_mean
from tests.distributions.families import COV, LOCS, MEAN, WIDTHS, Blend

N = 100_000
LEVELS = np.array([1e-30, 1e-10, 1e-3, 0.3, 0.5])


def slopes_of_draws(draw, parameters):
    return jax.jit(jax.jacfwd(draw))(jnp.array(parameters))


def finite_differences(function, parameters):
    steps = 1e-5 * np.eye(len(parameters))
    return [(function(*(parameters + h)) - function(*(parameters - h))) / 2e-5 for h in steps]


@pytest.mark.slow
def test_truncation_with_bounds_per_element(key, dtype):
    low, high = np.array([-1, 0, 30, -np.inf]), np.array([2, np.inf, 31, -8])
    dist, law = js.Truncated(js.Normal(), low, high), stats.truncnorm(low, high)
    for i, column in enumerate(np.asarray(dist.sample(key, N)).T):
        assert_law(column, stats.truncnorm(low[i], high[i]))
    rtol, u = 1e-4 if dtype == np.float32 else 1e-9, LEVELS[2:, None]
    np.testing.assert_allclose(dist.quantile(u), law.ppf(u), rtol=rtol)
    np.testing.assert_allclose(
        dist.isf(LEVELS[:, None])[:, 1], stats.halfnorm.isf(LEVELS), rtol=rtol
    )
    np.testing.assert_allclose(
        dist.quantile(LEVELS[:, None])[:2, 1], LEVELS[:2] * np.sqrt(np.pi / 2), rtol=rtol
    )
    x = law.ppf(0.3).astype(dtype)
    np.testing.assert_allclose(dist.cdf(x), law.cdf(np.float64(x)), rtol=rtol)
    np.testing.assert_allclose(dist.sf(x), law.sf(np.float64(x)), rtol=rtol)


@pytest.mark.slow
def test_truncated_draws_have_the_gradient_of_the_mean(key):
    def mean(loc, scale, low, high):
        return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale).mean()

    draw = jax.jit(jax.jacfwd(lambda p: js.Truncated(js.Normal(*p[:2]), *p[2:]).sample(key, N)))
    for parameters in np.array([[0.5, 2, -1, 3], [0, 1, 6, 7]]):
        assert_mean(draw(parameters), finite_differences(mean, parameters))


@pytest.mark.medium
def test_a_truncated_table(key):
    dist = js.Truncated(js.Categorical([5, 1, 0, 3, 9], values=[0.5, 1.5, 2.5, 3.25, 4.5]), 1, 4)
    assert [float(end) for end in dist.support] == [1.5, 3.25]
    draws = dist.sample(key, N)
    assert set(np.unique(draws)) == {1.5, 3.25}
    assert_count(int((draws == 1.5).sum()), N, 0.25)


def test_an_interval_whose_mass_is_lost_is_refused():
    with pytest.raises(ValueError, match="from_density"):
        js.Truncated(js.Mixture([1, 1], js.Normal(jnp.array([-10, 10]))), -1, 1)


@pytest.mark.slow
def test_mixture_tails_and_quantiles():
    dist = js.Mixture([0.2, 0.6, 0.2], js.Normal(LOCS, WIDTHS))
    laws = stats.norm(LOCS, WIDTHS)
    below, above = (np.float64(invert(LEVELS))[:, None] for invert in (dist.quantile, dist.isf))
    np.testing.assert_allclose(laws.cdf(below) @ [0.2, 0.6, 0.2], LEVELS, rtol=1e-4)
    np.testing.assert_allclose(laws.sf(above) @ [0.2, 0.6, 0.2], LEVELS, rtol=1e-4)
    counts = js.Mixture([1, 1], js.Bernoulli(jnp.array([0.25, 0.75])))
    assert counts.quantile([0, 0.5, 0.51, 1]).tolist() == [0, 0, 1, 1]


@pytest.mark.medium
def test_mixture_draws_have_gradients_in_weights_and_components(key):
    def draw(p):
        return js.Mixture(jnp.stack([p[0], 1 - p[0]]), js.Normal(jnp.stack([p[1], 2]))).sample(
            key, N
        )

    assert_mean(slopes_of_draws(draw, [0.3, -0.5]), [-2.5, 0.3])


@pytest.mark.slow
def test_a_mixture_of_vectors(key):
    means = np.stack([MEAN, MEAN + 50])

    def mixture(weights):
        return js.Mixture(weights, js.MultivariateNormal(means, np.stack([COV, 4 * COV])))

    dist = mixture([1.0, 3.0])
    draws = np.asarray(dist.sample(key, N))
    assert_law(draws[:, 0], Blend([1, 3], [stats.norm(1, 2), stats.norm(51, 4)]))
    assert_law(draws[draws[:, 0] > 25, 1], stats.norm(48, 2))
    expected = stats.multivariate_normal(MEAN, COV).logpdf(np.zeros(3)) + np.log(0.25)
    np.testing.assert_allclose(dist.log_prob(np.zeros(3)), expected, rtol=1e-5)
    with pytest.raises(TypeError, match="single numbers"):
        dist.cdf(MEAN)
    with pytest.raises(TypeError, match="no derivative in its weights"):
        jax.grad(lambda w: mixture(w).sample(key).sum())(jnp.ones(2))


@pytest.mark.slow
def test_many_components_cost_no_more_memory(key):
    locs = np.linspace(0, 1, 20_000, dtype=np.float32)
    dist = js.Mixture(np.ones(len(locs)), js.Normal(locs, 1e-3))
    use = jax.jit(lambda dist: dist.log_prob(dist.sample(key, 1000))).lower(dist).compile()
    assert use.memory_analysis().temp_size_in_bytes < 10**6
    np.testing.assert_allclose(np.median(use(dist)), 0, atol=1e-3)


@pytest.mark.slow
def test_a_batch_of_mixtures(key):
    dist = js.Mixture([[1, 0], [1, 3]], js.Normal(jnp.array([[0, 9], [-5, 5]])))
    draws = np.asarray(dist.sample(key, N))
    assert_law(draws[:, 0], stats.norm())
    assert_law(draws[:, 1], Blend([1, 3], [stats.norm(-5), stats.norm(5)]))
    np.testing.assert_allclose(dist.mean, [0, 2.5])


@pytest.mark.medium
def test_a_falling_transformation_swaps_the_tails():
    dist, law = (
        js.Transformed(js.Normal(), lambda x: jnp.exp(-x), lambda y: -jnp.log(y)),
        stats.lognorm(1),
    )
    np.testing.assert_allclose(dist.quantile(LEVELS), law.ppf(LEVELS), rtol=1e-4)
    np.testing.assert_allclose(dist.sf([-1, 0.5, 1e4]), law.sf([-1, 0.5, 1e4]), rtol=1e-4)
    np.testing.assert_allclose(
        dist.log_prob([-1, 0, 2, np.nan]), law.logpdf([-1, 0, 2, np.nan]), rtol=1e-6
    )


def test_points_that_forward_never_reaches_have_no_density():
    dist = js.Transformed(js.Exponential(), jnp.sqrt, jnp.square)
    np.testing.assert_allclose(
        dist.log_prob([-1, 1]), stats.weibull_min(2).logpdf([-1, 1]), rtol=1e-6
    )


def test_box_muller_as_a_change_of_two_variables(key):
    def forward(u):
        return jnp.sqrt(-2 * jnp.log(u[0])) * jnp.array([jnp.cos(u[1]), jnp.sin(u[1])])

    def inverse(z):
        return jnp.array([jnp.exp(-z @ z / 2), jnp.arctan2(z[1], z[0])])

    dist = js.Transformed(
        js.Uniform(jnp.array([0, -np.pi]), jnp.array([1, np.pi])), forward, inverse
    )
    z = np.asarray(dist.sample(key, N))
    assert_law(z, stats.norm())
    assert_independent(*z.T)
    np.testing.assert_allclose(
        dist.log_prob(z[:1000]), stats.norm.logpdf(z[:1000]).sum(axis=1), atol=1e-4
    )


def test_a_batch_stays_a_batch_unless_forward_mixes_it():
    base = js.Normal(jnp.zeros(3))
    assert js.Transformed(base, jnp.exp, jnp.log).batch_shape == (3,)
    stretched = js.Transformed(
        base, lambda x: x * jnp.linalg.norm(x), lambda y: y / jnp.linalg.norm(y) ** 0.5
    )
    assert stretched.event_shape == (3,)


def test_a_transformed_count_has_no_jacobian():
    dist = js.Transformed(js.Geometric(0.5), lambda k: 1 - 3 * k, lambda y: (1 - y) / 3)
    np.testing.assert_allclose(np.exp(dist.log_prob([-2, -5, -4, 1])), [0.5, 0.25, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(dist.cdf([-2, -4, -5, -5.5]), [1, 0.5, 0.5, 0.25], rtol=1e-6)
    assert dist.quantile([0.25, 0.3, 0.5, 0.6]).tolist() == [-8, -5, -5, -2]


@pytest.mark.parametrize(
    ("forward", "inverse"), [(jnp.square, jnp.sqrt), (jnp.log, jnp.exp), (jnp.exp, jnp.log1p)]
)
def test_a_wrong_inverse_is_refused(forward, inverse):
    with pytest.raises(ValueError, match="one-to-one"):
        js.Transformed(js.Normal(), forward, inverse)


@pytest.mark.medium
def test_a_joint_keeps_its_order_and_names_its_mistakes(key):
    joint = js.Joint(z=js.Uniform(0, 2), a=lambda z: js.Normal(jnp.zeros(2), z))
    assert list(joint.sample(key, 3)) == ["z", "a"]
    np.testing.assert_allclose(
        joint.log_prob({"z": [1.0, -1.0], "a": [0, 0]}),
        [np.log(0.5 / 2 / np.pi), -np.inf],
        rtol=1e-6,
    )
    with pytest.raises(ValueError, match="structure"):
        joint.log_prob({"z": 1.0})
    with pytest.raises(ValueError, match="depends on 'b'"):
        js.Joint(a=lambda b: js.Normal(b), b=js.Normal())
    with pytest.raises(js.SamplingError, match="invalid parameters"):
        js.Joint(s=js.Normal(), x=lambda s: js.Normal(0, s)).sample(key, 50)


@pytest.mark.slow
def test_they_nest(key):
    halves = js.Truncated(js.Normal(), jnp.array([-jnp.inf, 0]), jnp.array([0, jnp.inf]))
    lognormal = js.Transformed(js.Mixture([1, 1], halves), jnp.exp, jnp.log)
    joint = js.Joint(x=js.Truncated(lognormal, 2), y=lambda x: js.Uniform(0, x))
    draws = joint.sample(key, 20_000)
    assert_law(np.log(draws["x"]), stats.truncnorm(np.log(2), np.inf))
    assert_law(draws["y"] / draws["x"], stats.uniform())


def test_a_covariance_or_its_factor():
    lower = np.linalg.cholesky(COV)
    np.testing.assert_allclose(
        js.MultivariateNormal(MEAN, cholesky=lower).log_prob(np.ones(3)),
        stats.multivariate_normal(MEAN, COV).logpdf(np.ones(3)),
        rtol=1e-5,
    )
    with pytest.raises(ValueError, match="lower triangular"):
        js.MultivariateNormal(MEAN, cholesky=lower.T)


@pytest.mark.medium
def test_a_singular_normal_has_a_density_on_its_subspace():
    cov, points = np.array([[1, 2, 0], [2, 4, 0], [0, 0, 9.0]]), np.array([[1, 2, 3], [1, 1, 3.0]])
    expected = stats.multivariate_normal(np.zeros(3), cov, allow_singular=True).logpdf(points)
    np.testing.assert_allclose(
        js.MultivariateNormal(np.zeros(3), cov).log_prob(points), expected, rtol=1e-5
    )


@pytest.mark.slow
def test_vector_draws_have_the_gradients_of_their_moments(key):
    def product(p):
        x = js.MultivariateT(p[0], jnp.zeros(2), jnp.array([[1, p[1]], [p[1], 1]])).sample(key, N)
        return x[:, 0] * x[:, 1]

    assert_mean(slopes_of_draws(product, [12.0, 0.5]), [0.5 * -2 / 10**2, 12 / 10])
    share = slopes_of_draws(lambda alpha: js.Dirichlet(alpha).sample(key, N)[:, 0], [0.5, 2.0])
    assert_mean(share, [2 / 2.5**2, -0.5 / 2.5**2])


def test_sums_and_ratios(key):
    first, second = jax.random.split(key)
    waits, squares = (
        js.Exponential(2).sample(first, (N, 3)),
        js.Normal().sample(second, (N, 3)) ** 2,
    )
    assert_law(waits.sum(axis=1), stats.gamma(3, scale=1 / 2))
    assert_law(squares.sum(axis=1), stats.gamma(3 / 2, scale=2))
    assert_law(waits[:, 0] / waits.sum(axis=1), stats.beta(1, 2))
    assert_law(js.Exponential(2).cdf(waits), stats.uniform())
