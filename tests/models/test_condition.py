"""A ``Joint`` given data: its density, its predictions, and the data that it refuses."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxsim as js
from tests.checks import assert_law, assert_mean, assert_near

medium, slow = pytest.mark.medium, pytest.mark.slow
X = np.float32([-1, 0, 1, 2, 3])
Y = np.array([0.3, 1.1, np.nan, 2.9, 4.2])
IS_THERE = ~np.isnan(Y)
POINT = {"slope": 1.25, "sigma": 0.5}
COUNTS = js.Joint(rate=js.Gamma(2, 1), y=lambda rate: js.Poisson(rate))


def line(x=X):
    return js.Joint(
        slope=js.Normal(0, 2),
        sigma=js.HalfNormal(1),
        y=lambda slope, sigma: js.Normal(slope * x, sigma),
    )


FORMS = {
    "NaN": Y,
    "list": [0.3, 1.1, None, 2.9, 4.2],
    "masked": np.ma.array(np.nan_to_num(Y, nan=-999), mask=~IS_THERE),
    "column": pd.Series(Y, index=[9, 7, 7, 2, 0]),
    "nullable column": pd.Series(Y, index=list("abcde"), dtype="Float64"),
    "JAX": jnp.asarray(Y),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_density_leaves_out_what_is_missing(form):
    target = line().condition(y=FORMS[form])
    terms = np.where(IS_THERE, stats.norm.logpdf(Y, 1.25 * X, 0.5), 0)
    prior = stats.norm.logpdf(1.25, 0, 2) + stats.halfnorm.logpdf(0.5)
    np.testing.assert_allclose(target.log_likelihood(POINT), terms, rtol=1e-5)
    np.testing.assert_allclose(target(POINT), prior + terms.sum(), rtol=1e-5)


@medium
def test_a_covariate_may_be_missing_only_where_the_observation_is(dtype):
    x = np.where(IS_THERE, X, np.nan).astype(dtype)
    slope = jax.grad(line(x).condition(y=Y))(POINT)["slope"]
    assert slope == pytest.approx(np.nansum(x * (Y - 1.25 * x)) / 0.25 - 1.25 / 4, 1e-4)
    with pytest.raises(ValueError, match="law of y has a NaN parameter in row 2"):
        line(x).condition(y=np.nan_to_num(Y))


@pytest.mark.parametrize(
    ("law", "data", "message"),
    [
        (
            lambda a: js.Normal(a * X),
            np.ones(4),
            r"y have shape \(4,\), but its law draws shape \(5,",
        ),
        (lambda a: js.Normal(a * X), np.ones((5, 1)), r"y have shape \(5, 1\)"),
        (lambda a: js.Normal(a * X[:, None]), np.ones(5), r"y have shape \(5,\)"),
        (lambda a: js.Normal(a), [1, np.inf], "y is not finite in float32: it is inf in row 1"),
        (lambda a: js.Normal(a), [[1, 2], [3]], "rows of y differ in length"),
        (lambda a: js.Normal(a), [], "y holds no data"),
        (
            lambda a: js.Poisson(a),
            [1, 2, -1, -3],
            "0 to inf: it is -1 in row 2, and fails in row 3",
        ),
        (lambda a: js.Poisson(a), [1, None, 2.5], "y is not a whole number.* 2.5 in row 2"),
        (lambda a: js.Binomial(np.array([5, 2]), a), [3, 3], "0 to 2: it is 3 in row 1"),
        (lambda a: js.Truncated(js.Normal(a), 1, 4), [2, 5], "1 to 4: it is 5 in row 1"),
        (lambda a: js.Uniform(0, a), [0.5, -1], "it is -1 in row 1"),
        (lambda a: js.Uniform(0, a), [0.5, 2], "no value of a that its prior allows"),
        (lambda a: js.Dirichlet(a * np.ones(2)), [[0.5, None]], "a part of y is missing in row 0"),
        pytest.param(lambda a: js.LogNormal(a), [1, 0], "any of 64 .* row 1", marks=medium),
        pytest.param(lambda a: js.Beta(a, a), [0.5, 1], "any of 64 .* row 1", marks=slow),
        pytest.param(
            lambda a: js.Multinomial(3, jnp.stack([a, 1 - a])),
            [[1, 2], [2, 2]],
            "row 1",
            marks=slow,
        ),
    ],
)
@pytest.mark.lenient
def test_bad_data_are_refused_by_name_and_row(law, data, message):
    with pytest.raises(ValueError, match=message):
        js.Joint(a=js.Uniform(), y=law).condition(y=data)


def test_bad_calls(key):
    with pytest.raises(TypeError, match=r"pandas column.*to_numpy"):
        line(pd.Series(X))
    target = js.Joint(k=js.Poisson(3), y=lambda k: js.Normal(k)).condition(y=1.0)
    with pytest.raises(ValueError, match="k is a whole number, and this kernel moves real ones"):
        js.mcmc.run(key, js.mcmc.nuts(target), target.prior, 10)
    with pytest.raises(ValueError, match="has no 'z'; its variables are"):
        COUNTS.condition(z=[1])
    with pytest.raises(ValueError, match="every variable is observed"):
        COUNTS.condition(rate=1.0, y=1)
    with pytest.raises(TypeError, match="y must hold numbers"):
        COUNTS.condition(y=pd.Series(["low", "high"], dtype="category"))
    with pytest.raises(ValueError, match="a point of the model has the shapes"):
        COUNTS.condition(y=[1, 2])({"rate": np.ones(2)})
    with pytest.raises(TypeError, match="cannot draw new data"):
        js.posterior(js.Normal(), abs).predict(key, 1.0)


@medium
def test_an_observed_parent(key):
    model = js.Joint(
        mu=js.Normal(),
        x=lambda mu: js.Normal(mu * jnp.ones(2)),
        z=lambda x, mu: js.Normal(x.sum() + mu),
        y=lambda z, x: js.Normal(z * x),
    )
    target, x = model.condition(y=[1, 2], x=[3, 4]), np.array([3, 4])
    terms = stats.norm.logpdf([3, 4, 1, 2], [0.5, 0.5, *(6 * x)])
    np.testing.assert_allclose(target.log_likelihood({"mu": 0.5, "z": 6.0}), terms, rtol=1e-5)
    assert_law(target.prior.sample(key, 5000)["z"], stats.norm(7, 2**0.5))
    with pytest.raises(ValueError, match=r"x is missing in row 1, .* since the law of z"):
        model.condition(y=[1, 2], x=[3, None])
    density = jax.jit(lambda x: model.condition(y=[1, 2], x=x)({"mu": 0.5, "z": 6.0}))
    assert np.isnan(density(np.float32([3, np.nan]))) and np.isfinite(density(np.float32([3, 4])))


@slow
def test_a_normal_vector_with_gaps_has_its_marginal_law():
    cov = np.float32([[2, 1, 0.5], [1, 2, 1], [0.5, 1, 3]])
    model = js.Joint(s=js.Gamma(2), y=lambda s: js.MultivariateNormal(s * X[:3], s * cov))
    data = np.array([[1, np.nan, 2], [np.nan] * 3, [0, 1, 2]])
    expected = [
        stats.multivariate_normal(2 * X[[0, 2]], 2 * cov[::2, ::2]).logpdf([1, 2]),
        0,
        stats.multivariate_normal(2 * X[:3], 2 * cov).logpdf([0, 1, 2]),
    ]
    np.testing.assert_allclose(model.condition(y=data).log_likelihood(2.0), expected, rtol=1e-5)


@medium
def test_predictions_are_independent_repeats_in_the_shape_of_the_data(key):
    model = js.Joint(mu=js.Normal(jnp.zeros(2)), y=lambda mu: js.Normal(mu[:, None]))
    target = model.condition(y=np.zeros((3, 2, 4)))
    y = target.predict(key, {"mu": np.tile(np.float32([0, 10]), (2, 1000, 1))})["y"]
    assert y.shape == (2, 1000, 3, 2, 4)
    noise = (np.asarray(y) - [[0], [10]]).reshape(2000, 24)
    assert_law(noise, stats.norm())
    assert_mean(noise[:, :, None] * noise[:, None, :], np.eye(24))


def by_chain(make):
    return lambda key, target: js.mcmc.run(key, make(target), target.prior, 4000)


METHODS = {
    "nuts": by_chain(js.mcmc.nuts),
    "random_walk": by_chain(js.mcmc.random_walk),
    "slice_sampler": by_chain(js.mcmc.slice_sampler),
    "smc": lambda key, x: js.smc(key, x.prior, x.log_likelihood, 2000, check=False),
    "importance": lambda key, x: js.importance(key, x, x.prior, 4000),
    "rejection": lambda key, x: js.rejection(key, x, x.prior, 2000),
    "tune": lambda key, x: js.importance(key, x, js.tune(key, x, init=x.prior).proposal, 4000),
}


@slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_it(key, method):
    result = METHODS[method](key, COUNTS.condition(y=pd.Series([3, None, 5, 2], dtype="Int64")))
    assert_near(result.expectation(lambda p: p["rate"]), 12 / 4)
    if hasattr(result, "log_normalizer"):
        evidence = special.gammaln(12) - 12 * np.log(4) - special.gammaln([4, 6, 3]).sum()
        assert_near(result.log_normalizer, evidence)


@slow
def test_exact_laws_on_the_line_and_in_a_box(key):
    law = js.from_density(COUNTS.condition(y=[3, 5, 2]))
    assert law.quantile(0.9) == pytest.approx(stats.gamma(12, scale=1 / 4).ppf(0.9), 1e-4)
    model = js.Joint(p=js.Uniform(jnp.zeros(2), 1), y=lambda p: js.Binomial(10, p))
    draws = js.from_density(model.condition(y=[2, 7])).sample(key, 5000)
    assert_law(draws["p"][:, 1], stats.beta(8, 4))


@slow
def test_data_sets_under_vmap_and_a_gradient_in_the_prior(key):
    def mean(shape, y):
        target = js.Joint(rate=js.Gamma(shape), y=lambda rate: js.Poisson(rate)).condition(y=y)
        estimate = js.importance(key, target, js.Joint(rate=js.Exponential(0.3)), 50_000)
        return estimate.expectation().value["rate"]

    data = np.float32([[3, 5, 2], [1, np.nan, 0]])
    means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean), (None, 0)))(2.0, data)
    np.testing.assert_allclose(means, [12 / 4, 3 / 3], rtol=0.03)
    np.testing.assert_allclose(slopes, [1 / 4, 1 / 3], rtol=0.06)


NESTED = js.Joint(
    top=js.Gamma(3),
    mid=lambda top: js.Uniform(-top, top),
    a=lambda mid, top: js.Uniform(mid * jnp.ones(2), top),
)


@slow
@pytest.mark.optimized
def test_a_bound_that_is_another_variable(key):
    chains = js.mcmc.run(key, js.mcmc.nuts(NESTED), NESTED, 4000)
    assert chains.n_divergent == 0
    assert_near(chains.expectation(lambda p: p["top"]), 3)
    assert_near(chains.expectation(lambda p: p["mid"] ** 2), 12 / 3)
    assert_near(chains.expectation(lambda p: p["a"]), 3 / 2)
    assert b"Staged" not in pickle.dumps(chains)
    estimate = js.bridge_sampling(key, NESTED, chains)
    assert_near(estimate, 0)


@slow
def test_a_block_without_its_bound_keeps_the_law(key):
    model = js.Joint(top=js.Gamma(3), x=lambda top: js.Uniform(0, top))
    kernel = js.mcmc.gibbs({name: js.mcmc.slice_sampler(model) for name in ("top", "x")})
    assert_near(js.mcmc.run(key, kernel, model, 3000).expectation(lambda p: p["x"]), 3 / 2)


@slow
def test_data_bound_the_end_of_their_own_law(key):
    group = np.array([0, 1, 0, 1, 1])
    model = js.Joint(top=js.Pareto(2 * jnp.ones(2), 1), y=lambda top: js.Uniform(0, 2 * top[group]))
    target = model.condition(y=[3, 1, 2, 4, None])
    chains = js.mcmc.run(key, js.mcmc.nuts(target), target.prior, 4000)
    assert chains.n_divergent == 0
    # The posterior is Pareto's again, from half the greatest observation and of shape 2 + 2.
    assert_near(chains.expectation(lambda p: jnp.log(p["top"])), np.log([1.5, 2]) + 1 / 4)


@slow
def test_an_end_that_only_seems_to_move(key):
    model = js.Joint(
        s=js.LogNormal(0, 0.3),
        cut=lambda s: js.Truncated(js.Normal(0, s), 0, jnp.inf),
        free=lambda s: js.Transformed(js.Normal(), lambda z: s * z, lambda x: x / s),
    )
    chains = js.mcmc.run(key, js.mcmc.nuts(model), model, 2000)
    assert chains.n_divergent == 0
    assert_near(chains.expectation(lambda p: p["cut"]), np.exp(0.045) * (2 / np.pi) ** 0.5)


@slow
@pytest.mark.parametrize("law", [js.GeneralizedExtremeValue, lambda a: js.GeneralizedPareto(-a)])
def test_a_chain_passes_where_an_end_leaves_for_infinity(key, law):
    model = js.Joint(a=js.Normal(0, 0.2), x=lambda a: law(a))
    run = jax.jit(lambda key, model: js.mcmc.run(key, js.mcmc.nuts(model), model, 2000))
    np.testing.assert_allclose((run(key, model).samples["a"] < 0).mean(axis=1), 0.5, atol=0.15)


@slow
def test_a_bound_that_is_a_whole_number(key):
    target = js.Joint(n=js.Poisson(5), y=lambda n: js.Binomial(n, 0.5)).condition(y=3)
    # Those that were not seen are Poisson with half the rate.
    assert_near(js.importance(key, target, target.prior, 4000).expectation(lambda p: p["n"]), 5.5)
