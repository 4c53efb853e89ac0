"""Each slip is told, its remedy is tried, and its honest neighbours stay quiet."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jaxsim as js
from jaxsim._tracing.staging import stage

PAIR = np.ones(2, np.float32)
RNG = np.random.default_rng(0)
Y, T = RNG.normal(size=(2, 5))
GROUPS = np.array([1, 2, 2, 1, 1])


def noise():
    return RNG.normal()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + np.random.normal(),
        lambda x: x + random.random(),
        lambda x: x + RNG.normal(),
        lambda x: x + noise(),
        js.posterior(js.Normal(), lambda x: x + noise()),
    ],
)
def test_a_frozen_draw_is_told(function):
    with pytest.warns(js.SamplingWarning, match="frozen at one value"):
        stage("f", function, PAIR)


def test_noise_that_is_part_of_the_point_is_drawn_anew():
    law = js.Joint(x=js.Normal(), noise=js.Normal())
    estimate = js.expectation(jax.random.key(0), lambda p: (p["x"] + p["noise"]) ** 2, law, 10_000)
    assert abs(estimate.value - 2) < 5 * estimate.std_error


def test_data_from_a_seed_are_not_a_frozen_draw():
    staged = stage("f", lambda x: x + np.random.default_rng(1).normal(), PAIR)
    np.testing.assert_allclose(staged(PAIR), 1 + np.random.default_rng(1).normal(), rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "index"),
    [
        (lambda x: x[2], 2),
        (lambda x: x[-3], -3),
        (jax.jit(lambda x: x[5]), 5),
        (lambda x: jnp.outer(x, x)[:, 2], 2),
        (lambda x: x[GROUPS], 2),
        (lambda x: x[jnp.asarray(GROUPS) + 1], 3),
        (lambda x: jnp.outer(x, x)[GROUPS - 1, GROUPS], 2),
    ],
)
def test_an_index_out_of_range_is_told(function, index):
    with pytest.warns(js.SamplingWarning, match=f"index {index} of an axis of length 2"):
        stage("f", function, PAIR)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[1] + x[-2] + x[:5].sum(),
        lambda x: x[GROUPS - 1] + x[jnp.asarray(GROUPS) - 1] + x[-GROUPS],
        lambda x: x.at[GROUPS].get(mode="clip"),
        lambda x: x[x[0].astype(int)],
        lambda x: js.Categorical(x).log_prob(GROUPS),
    ],
)
def test_indices_in_range_are_quiet(function):
    np.testing.assert_allclose(stage("f", function, PAIR)(PAIR), function(jnp.asarray(PAIR)))


LIKELIHOODS = [
    lambda y, t, x: js.Normal(x[0] + x[1] * t, 1).log_prob(y),
    lambda y, t, x: js.Poisson(jnp.exp(x[0] * t)).log_prob(np.round(y * y)),
    lambda y, t, x: stats.norm.logpdf(y, x[0] * t, x[1]),
    lambda y, t, x: -((y - x[0] * t) ** 2).sum() / 2,
]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.lenient
def test_a_column_against_a_vector_is_told(likelihood):
    def staged(y, t):
        return stage("f", js.posterior(js.Normal(), lambda x: likelihood(y, t, x)), PAIR)

    for y, t in ((Y[:, None], T), (Y, T[:, None])):
        with pytest.warns(js.SamplingWarning, match=r"\(5, 1\) against shape \(5,\).*ravel"):
            staged(y, t)
    assert staged(Y, T)(PAIR) == staged(Y[:, None], T[:, None])(PAIR)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.nn.logsumexp(-((Y[:, None] - x[0] * T) ** 2), axis=1).sum(),  # a mixture
        lambda x: ((np.outer(Y, T) - (Y[:, None] - x[0] * T)) ** 2).sum(),  # data for each pair
        lambda x: ((Y[:, None] - x) ** 2).sum(),
        lambda x: (((x[0] * Y)[:, None] - x[0] * Y) ** 2).sum(),  # particles
    ],
)
@pytest.mark.lenient
def test_pairs_that_are_meant_are_quiet(function):
    assert stage("f", function, PAIR)(PAIR) == pytest.approx(float(function(PAIR)), rel=1e-5)


@pytest.mark.parametrize(
    ("function", "cure"),
    [
        (lambda k: jnp.asarray(Y)[:k].sum(), "use a mask"),
        (lambda k: Y[:k].sum(), "use a mask"),
        (lambda k: jnp.asarray(Y)[jnp.arange(5) < k].sum(), "use a mask"),
        (lambda k: Y[k], "with jnp.asarray"),
        (lambda k: [1.0, 2.0][k], "with jnp.asarray"),
    ],
)
def test_a_traced_index_is_told_its_cure(function, cure):
    with pytest.raises((TypeError, IndexError), match=cure):
        stage("target", function, np.int32(1))


def test_the_cures_for_a_traced_index_work():
    def function(k):
        return jnp.where(jnp.arange(len(Y)) < k, Y, 0).sum() + jnp.asarray(Y)[k]

    assert stage("target", function, np.int32(0))(2) == pytest.approx(Y[:3].sum(), rel=1e-5)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda p: p**7 * (1 - p) ** 3,
        lambda p: 120 * p * jnp.exp(-p),
        lambda p: stats.norm.pdf(Y, p),
        lambda p: jnp.exp(js.Normal(p, 1).log_prob(Y)).prod(),
        lambda p: jnp.where(Y > 0, p, 1 - p).prod(),
        lambda p: stats.poisson.pmf(GROUPS, p),
    ],
)
@pytest.mark.lenient
def test_a_likelihood_in_place_of_its_log_is_told(likelihood):
    with pytest.warns(js.SamplingWarning, match="log_likelihood returns .* never negative"):
        stage("target", js.posterior(js.Uniform(), likelihood), PAIR[0])
    for remedy in (lambda p: jnp.log(likelihood(p)), lambda p: likelihood(p) - 1):
        assert np.isfinite(stage("target", js.posterior(js.Uniform(), remedy), PAIR[0])(0.5))


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda p: -0.5 * (Y - p) ** 2,
        lambda p: -((Y - p) ** 2) / 2,
        lambda p: 3 * p,
        lambda p: -jnp.exp(p),
        lambda p: 0.0,
        lambda p: stats.norm.logpdf(Y, p, 1e-3),
        lambda p: jax.nn.log_sigmoid(p * Y),
        lambda p: jnp.logaddexp(p, p**2),
    ],
)
def test_a_log_likelihood_is_quiet(log_likelihood):
    staged = stage("target", js.posterior(js.Uniform(), log_likelihood), PAIR[0])
    assert staged(0.5) == pytest.approx(float(jnp.sum(log_likelihood(0.5))), rel=1e-5)
