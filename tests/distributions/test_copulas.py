"""Copulas against SciPy, in the middle and far out in both tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsim as js
from jaxsim.distributions._noise import noise_map
from tests import checks

medium, slow = pytest.mark.medium, pytest.mark.slow
R = np.array([[1, 0.5, -0.3], [0.5, 1, 0.4], [-0.3, 0.4, 1]])
THEIRS = [stats.lognorm(0.8, scale=np.e), stats.weibull_min(1.5, scale=4), stats.logistic(1)]
KINDS = pytest.mark.parametrize(
    "df", [pytest.param(None, marks=medium), pytest.param(3.0, marks=slow)]
)


def copula(df, correlation=R, marginals=None):
    marginals = marginals or [js.LogNormal(1, 0.8), js.Weibull(1.5, 4), js.Logistic(1)]
    if df is None:
        return js.GaussianCopula(correlation, marginals)
    return js.StudentTCopula(df, correlation, marginals)


def latent_of(df, x):
    one = stats.norm() if df is None else stats.t(df)
    pairs = zip(THEIRS, np.float64(x).T, strict=True)
    return one, np.transpose(
        [np.where(y > m.median(), one.isf(m.sf(y)), one.ppf(m.cdf(y))) for m, y in pairs]
    )


def log_density(df, x, correlation=R):
    one, z = latent_of(df, x)
    joint = stats.multivariate_t(shape=correlation, df=df or np.inf)
    margins = sum(m.logpdf(y) for m, y in zip(THEIRS, np.float64(x).T, strict=True))
    return joint.logpdf(z) - one.logpdf(z).sum(axis=-1) + margins


@KINDS
def test_draws(key, df):
    x = np.asarray(copula(df).sample(key, 50_000))
    for column, law in zip(x.T, THEIRS, strict=True):
        checks.assert_law(column, law)
    z = latent_of(df, x)[1]
    distance = np.einsum("ni,ij,nj->n", z, np.linalg.inv(R), z)
    checks.assert_law(distance, stats.chi2(3) if df is None else stats.f(3, df, scale=3))
    checks.assert_count((z[:, :2] > 0).all(axis=1).sum(), len(z), 1 / 3)


@KINDS
def test_log_prob_in_both_tails(df, dtype):
    tails = np.array([[0.5, 0.5, 0.5], [0.3, 0.9, 1e-3], [1e-15, 1e-12, 0.2], [0.1, 1e-30, 1e-28]])
    x = [np.concatenate([m.ppf(u), m.isf(u)]) for m, u in zip(THEIRS, tails.T, strict=True)]
    x, law = np.transpose(x).astype(dtype), copula(df)
    tolerance = 1e-4 if dtype == np.float32 else 1e-8
    np.testing.assert_allclose(law.log_prob(x), log_density(df, x), tolerance, tolerance)
    assert law.log_prob(x[0] * np.array([-1, 1, 1], dtype)) == -np.inf


@slow
@pytest.mark.parametrize("df", [None, 3.0])
def test_slopes_of_log_prob_even_at_the_median(df):
    x, change = np.float32([np.e, 2.0, 1.0]), np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]])

    def ours(p):
        return copula(df and p[0], R + p[1] * change.astype(float)).log_prob(x + p[2])

    def theirs(p):
        return log_density(df and p[0], x + p[2], R + p[1] * change)

    start = np.array([3.0, 0, 0])
    expected = [(theirs(start + h) - theirs(start - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(start), expected, atol=1e-3)


@slow
def test_a_t_too_large_for_floats(key):
    law = js.StudentTCopula(0.05, 0.5, js.Normal(jnp.zeros(2)))
    checks.assert_law(law.sample(key, 50_000)[:, 0], stats.norm())
    # Far out, the joint t density is a power of the one large coordinate.
    df, x = 3.0, np.float32([[30, 0], [40, 0]])
    found = js.StudentTCopula(df, 0.0, js.Normal(jnp.zeros(2))).log_prob(x)
    expected = stats.norm.logpdf(x[:, 0]) + stats.norm.logsf(x[:, 0]) / df
    np.testing.assert_allclose(np.diff(found), np.diff(expected), 1e-5)


@KINDS
@pytest.mark.lenient
def test_the_map_from_noise_comes_back(df):
    noise = np.float32([[0.3, -1, 2], [7, 0.5, -6], [-7.5, -7, 3]])
    mapped = noise_map(copula(df), tabulates=False)
    back = jax.jit(jax.vmap(lambda z: mapped.noise(mapped.draw(z))))(noise)
    np.testing.assert_allclose(back[:, 0], noise[:, 0], 1e-3)
    np.testing.assert_allclose(back[0], noise[0], 1e-3)


@slow
def test_a_joint_event_of_one_in_a_trillion(key):
    law, z = copula(None, 0.7, [js.Exponential()] * 2), stats.norm.isf(np.exp(-22))
    truth = integrate.quad(
        lambda x: stats.norm.pdf(x) * stats.norm.sf((z - 0.7 * x) / 0.51**0.5), z, z + 5, epsabs=0
    )
    checks.assert_near(js.rare_event(key, jnp.min, law, 22.0, 4000), truth[0])


@slow
@pytest.mark.lenient
def test_gradients_by_path_and_by_score(key):
    def means(key, rho):
        law = js.GaussianCopula(rho, [js.LogNormal(0, 0.5), js.Normal()])
        found = (js.expectation(key, f, law, 5000) for f in (jnp.prod, lambda x: x[1] * (x[0] > 1)))
        return jnp.stack([x.value for x in found])

    slopes = js.replicate(key, lambda key: jax.jacrev(means, 1)(key, 0.4), 60).mean
    checks.assert_near(slopes, [0.5 * np.exp(1 / 8), stats.norm.pdf(0)])


@medium
def test_a_discrete_marginal(key):
    def law(rho=0.6, scale=1.0):
        return js.GaussianCopula(rho, [js.Bernoulli(0.5), js.Normal(0.0, scale)])

    def mean(*parameters):
        return js.expectation(key, jnp.prod, law(*parameters), 50_000)

    checks.assert_near(found := mean(), 0.6 * stats.norm.pdf(0))
    np.testing.assert_allclose(jax.grad(lambda x: mean(0.6, x).value)(1.0), found.value, 1e-4)
    with pytest.raises(ValueError, match="discrete marginal leap"):
        jax.grad(lambda x: mean(x).value)(0.6)
    with pytest.raises(TypeError, match="no log_prob"):
        law().log_prob(np.zeros(2))


@slow
def test_a_singular_correlation_has_no_score(key):
    def chance(loc, rho):
        law = js.GaussianCopula(rho, [js.Normal(), js.Normal(loc)])
        return js.expectation(key, lambda x: x[1] > 0, law, 99).value

    with pytest.raises(ValueError, match="no density"):
        jax.grad(chance)(0.0, 1.0)
    assert jnp.isnan(jax.jit(jax.grad(chance))(0.0, 1.0))


@medium
def test_batches(key):
    means = np.float32([[0, 1], [2, 3], [4, 5]])
    stacked = js.GaussianCopula(0.5, js.Normal(means))
    listed = js.GaussianCopula(0.5, [js.Normal(x) for x in means.T])
    x = listed.sample(key, 4)
    expected = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).logpdf(np.asarray(x) - means)
    for law in (stacked, listed):
        np.testing.assert_allclose(law.log_prob(x), expected, 1e-4)
        np.testing.assert_array_equal(law.mean, means)


def test_mistakes_are_named(key):
    two = [js.Normal()] * 2
    for correlation, message in [
        (2 * np.eye(2), "ones on its diagonal"),
        (np.eye(3), "to match the marginals"),
        (1.5, "GaussianCopula: correlation must be positive semi-definite"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.GaussianCopula(correlation, two)
    with pytest.raises(ValueError, match="StudentTCopula: df must be positive"):
        js.StudentTCopula(0, 0.5, two)
    with pytest.raises(TypeError, match="must be a list"):
        js.GaussianCopula(0.5, js.Normal())
    with pytest.raises(TypeError, match="singular correlation"):
        js.GaussianCopula(1.0, two).log_prob(np.zeros(2))
    assert jnp.isnan(jax.jit(lambda x: js.GaussianCopula(x, two).sample(key))(2 * np.eye(2))).all()
