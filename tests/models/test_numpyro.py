"""A NumPyro model as a target, and a NumPyro law inside a ``Joint``."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import jaxsim as js
from tests.checks import assert_law, assert_near

pytestmark = pytest.mark.lenient
medium, slow = pytest.mark.medium, pytest.mark.slow
Y = np.float32([0.5, 1.5, 2.0, 0.25])
IS_THERE = np.array([True, False, True, True])


@handlers.reparam(config={"theta": LocScaleReparam(0)})
def schools(y):
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal(1))
    with plate("school", len(y)):
        sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau)), 1), obs=y)


def weighted(y):
    mu = sample("mu", dist.Normal())
    with handlers.scale(scale=jnp.arange(4.0)), handlers.mask(mask=IS_THERE):
        sample("y", dist.LogNormal(mu), obs=np.where(IS_THERE, y, -999))
    factor("pull", -(mu**2))
    sample("residual", dist.Normal(), obs=y - mu)


def weighted_rows(y):
    with plate("row", 2), handlers.scale(scale=np.float32([1, 9])):
        mu = sample("mu", dist.Normal().expand([2]).to_event(1))
        sample("y", dist.Normal(mu).to_event(1), obs=y.reshape(2, 2))


def improper(y):
    cuts = sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (4,)))
    flat = sample("flat", dist.Normal().mask(False))
    with handlers.scale(scale=2.0):
        sigma = sample("sigma", dist.Exponential())
    sample("y", dist.Normal(cuts + flat, sigma).to_event(1), obs=y)


def series(y):
    def step(last, own):
        state = sample("state", dist.Normal(pull * last))
        sample("y", dist.Normal(state), obs=own)
        return state, None

    pull = sample("pull", dist.Uniform(-1, 1))
    scan(step, 0.0, jnp.asarray(y))


def matrices(y):
    root = sample("root", dist.LKJCholesky(2, 2.0))
    mean = sample("mean", dist.ZeroSumNormal(100.0, (2,))) + sample(
        "w", dist.Dirichlet(jnp.ones(2))
    )
    sample("y", dist.MultivariateNormal(mean, scale_tril=root), obs=y.reshape(2, 2))


@pytest.mark.parametrize(
    "model",
    [pytest.param(schools, marks=medium)]
    + [pytest.param(x, marks=slow) for x in (weighted, weighted_rows, improper, series, matrices)],
)
def test_the_density_is_that_of_numpyro(key, model):
    target = js.from_numpyro(model, Y)
    point = target.prior.sample(key)
    expected = jax.jit(jax.value_and_grad(lambda x: log_density(model, (Y,), {}, x)[0]))(point)
    found = jax.jit(jax.value_and_grad(target))(point)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-5), found, expected)
    assert target.predict(key, target.prior.sample(key, 3))["y"].reshape(3, 4).std(axis=0).all()


def mean(y, **options):
    mu = sample("mu", dist.Normal())
    deterministic("twice", 2 * mu)
    with plate("row", 4):
        sample("y", dist.Normal(mu), obs=y, **options)


@medium
@pytest.mark.parametrize(
    "y", [np.ma.array(Y, mask=~IS_THERE), pd.Series(Y, [3, 2, 1, 0]).where(IS_THERE)]
)
def test_a_missing_observation_is_left_out_and_predicted(key, y):
    target = js.from_numpyro(mean, y=y)
    terms = np.where(IS_THERE, stats.norm.logpdf(Y, 0.5), 0)
    np.testing.assert_allclose(target.log_likelihood({"mu": 0.5}), terms, rtol=1e-5)
    assert jax.grad(target)({"mu": 0.5})["mu"] == pytest.approx(2.75 - 4 * 0.5)
    assert_law(target.predict(key, {"mu": np.full(2000, 3.0)})["y"], stats.norm(3))
    assert target.deterministic({"mu": 0.5}) == {"twice": 1}


@slow
def test_evidence_with_an_obs_mask(key):
    target = js.from_numpyro(mean, Y, obs_mask=IS_THERE)
    result = js.smc(key, target.prior, target.log_likelihood, 4000, check=False)
    assert_near(
        result.log_normalizer, stats.multivariate_normal(cov=np.eye(3) + 1).logpdf(Y[IS_THERE])
    )


@slow
def test_a_joined_row_is_one_observation_that_may_have_gaps():
    def rows(y):
        sample("y", dist.Normal(sample("mu", dist.Normal())).expand([2, 2]).to_event(1), obs=y)

    target = js.from_numpyro(rows, np.where(IS_THERE, Y, np.nan).reshape(2, 2))
    terms = (IS_THERE * stats.norm.logpdf(Y, 0.5)).reshape(2, 2).sum(axis=1)
    np.testing.assert_allclose(target.log_likelihood(0.5), terms, rtol=1e-5)


@slow
@pytest.mark.parametrize("model", [mean, series])
def test_a_seed_of_the_models_own_is_overridden(key, model):
    target = js.from_numpyro(handlers.seed(model, 0), Y)
    draws = target.prior.sample(key, 2000)
    assert_law(draws["mu"] if model is mean else draws["state"][:, 0], stats.norm())


@slow
def test_a_row_with_no_covariate_gets_no_prediction(key):
    def votes(x, y):
        sample("y", dist.Bernoulli(logits=sample("b", dist.Normal()) * x), obs=y)

    target = js.from_numpyro(votes, np.float32([50, np.nan]), np.float32([1, np.nan]))
    np.testing.assert_array_equal(target.predict(key, {"b": 1.0})["y"], [1, -1])
    with pytest.raises(ValueError, match="law of y has a NaN parameter in row 1"):
        js.from_numpyro(votes, np.float32([50, np.nan]), np.array([1, 0]))


def shifted(t):
    return dist.TransformedDistribution(dist.Exponential(), dist.transforms.AffineTransform(t, 1))


@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: js.from_numpyro(lambda: sample("y", shifted(sample("t", dist.Normal())), obs=2.0)),
        lambda: js.from_numpyro(
            lambda: factor("y", dist.Exponential().log_prob(2 - sample("t", dist.Normal())))
        ),
        lambda: js.Joint(t=js.Normal(), y=shifted).condition(y=2.0),
    ],
)
def test_a_support_counts_within_a_law_or_a_factor(make):
    target = make()
    assert target({"t": 1.5}) == pytest.approx(stats.norm.logpdf(1.5) - 0.5)
    assert target({"t": 3.0}) == -np.inf
    with pytest.raises(ValueError, match="invalid rate"):  # NumPyro's own checks are back
        dist.Exponential(-1.0, validate_args=True)


GAPPED = np.ma.masked_equal([10, -9, 14, 16], -9)


@slow
@pytest.mark.parametrize(
    ("prepare", "given", "rows"),
    [
        (lambda y: y - y.min(), GAPPED, [0, 4, 6]),
        (lambda y: y - y.min(), pd.Series([10, None, 14, 16]), [0, 4, 6]),
        (lambda y: y.filled(0), GAPPED, [10, 0, 14, 16]),
        (np.asarray, GAPPED, [10, 14, 16]),
        (jnp.asarray, GAPPED, [10, 14, 16]),
        (lambda y: (y / y.std()).to_numpy(), pd.Series([0.0, 1, 2]), [0, 1, 2]),
        (lambda y: y - y.iloc[::-1], pd.Series([0.0, 1, 5]), [0, 0, 0]),
        (lambda y: y[:, None][:, 0], pd.Series([0.0, 1, 5], [2, 1, 0]), [0, 1, 5]),
    ],
)
def test_columns_and_masked_arrays_keep_their_own_arithmetic(prepare, given, rows):
    def model(y):
        sample("y", dist.Normal(sample("mu", dist.Normal())), obs=prepare(y))

    found = js.from_numpyro(model, given).log_likelihood({"mu": 0.5}).sum()
    assert found == pytest.approx(stats.norm.logpdf(rows, 0.5).sum(), rel=1e-5)


@slow
@pytest.mark.parametrize("x", [GAPPED, pd.Series([10, None, 14, 16], [3, 2, 1, 0], "Int64")])
def test_a_model_that_is_written_for_arrays_gets_them(x):
    def model(x, y):
        sample("y", dist.Normal(sample("b", dist.Normal()) * x), obs=y)

    found = js.from_numpyro(model, x, x).log_likelihood({"b": 0.5}).sum()
    assert found == pytest.approx(stats.norm.logpdf([5, 7, 8]).sum(), rel=1e-5)


def test_data_that_are_all_missing_are_told():
    gaps = np.full(4, np.nan)
    with pytest.warns(js.SamplingWarning, match="every observation of y is missing"):
        js.from_numpyro(mean, gaps)
    with pytest.warns(js.SamplingWarning, match="every observation of y is missing"):
        js.Joint(mu=js.Normal(), y=lambda mu: js.Normal(mu)).condition(y=gaps)


def bounds(y):
    top = sample("top", dist.Pareto(1.0, 2.0))
    sample("part", dist.Uniform(0, top))
    sample("root", dist.LKJCholesky(3, 2.0))
    sample("y", dist.Uniform(0, top), obs=y)


def joint_of_numpyros_laws(y):
    return js.Joint(
        top=dist.Pareto(1.0, 2.0),
        part=lambda top: dist.Uniform(0, top),
        root=dist.LKJCholesky(3, 2.0),
        y=lambda top: dist.Uniform(0, top).expand([4]),
    ).condition(y=y)


@slow
@pytest.mark.optimized
@pytest.mark.parametrize("make", [lambda y: js.from_numpyro(bounds, y), joint_of_numpyros_laws])
def test_each_law_brings_its_support(key, make):
    target = make(Y)
    assert target.log_likelihood(target.prior.sample(key)).shape == (4,)
    chains = js.mcmc.run(key, js.mcmc.nuts(target), target.prior, 3000)
    assert chains.n_divergent == 0
    assert_near(chains.expectation(lambda p: jnp.log(p["top"])), np.log(2) + 1 / 6)
    assert_near(chains.expectation(lambda p: p["part"] / p["top"]), 1 / 2)
    # A correlation of LKJ has the variance 1 / (2 concentration + dim - 1).
    assert_near(chains.expectation(lambda p: (p["root"][2] @ p["root"][1]) ** 2), 1 / 6)
    chains.map(lambda p: p["root"] @ p["root"].T).summary(show=False)


def subsampled():
    with plate("row", 10, subsample_size=2):
        sample("x", dist.Normal())


def with_a_parent():
    a, x = sample("a", dist.Normal()), sample("x", dist.Bernoulli(0.5), obs=np.array([1, np.nan]))
    sample("y", dist.Normal(jnp.where(x == 1, a, -a)), obs=Y[:2])


def autoregression():
    def step(last, own):
        return sample("y", dist.Normal(jnp.where(last > 0, a, -a)), obs=own), None

    a = sample("a", dist.Normal())
    scan(step, 0.0, jnp.where(IS_THERE, Y, np.nan))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: sample("k", dist.Bernoulli(0.5)), "latent site 'k' is discrete"),
        (lambda: numpyro.param("w", 1.0), "'w' is a param site"),
        (with_a_parent, "x is missing in row 1, .* since the law of y"),
        pytest.param(autoregression, "y is missing in row 1, .* since the law of y", marks=slow),
        (handlers.substitute(lambda: mean(Y), {"mu": 2.0}), "'mu' is always given the same value"),
        (subsampled, "plate 'row' takes a subsample"),
        (lambda: sample("v", dist.ProjectedNormal(jnp.ones(2))), "'v' .* no map from the line"),
        (lambda: sample("y", dist.Normal(), obs=Y), "no latent site"),
        (lambda: mean(Y[:, None][:3]), r"y have shape \(3, 1\)"),
        (lambda: sample("y", dist.Poisson(sample("a", dist.Exponential())), obs=Y), "y .* row 0"),
        (lambda: sample("y", dist.Gamma(sample("a", dist.Exponential())), obs=Y - 1), "y .* row 0"),
    ],
)
def test_what_it_cannot_carry_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        js.from_numpyro(model)
