"""The samplers that build their own envelope: the ratio of uniforms, and adaptive rejection."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxsim as js
from tests.checks import (
    assert_count,
    assert_independent,
    assert_law,
    assert_lowers_for_accelerators,
    assert_no_compilation,
)

N = 200_000
LINE, POSITIVE = (-np.inf, np.inf), (0, np.inf)
BOTH = pytest.mark.parametrize("sampler", [js.ratio_of_uniforms, js.adaptive_rejection])


def mixture(x, apart, width=1.0):
    return jnp.logaddexp(-(x**2) / 2, -(((x - apart) / width) ** 2) / 2 - jnp.log(width))


SHAPES = {
    "normal": lambda z, a: -(z**2) / 2,
    "gamma": lambda z, a: (a - 1) * jnp.log(z) - z,
    "laplace": lambda z, a: -abs(z),
    "box": lambda z, a: jnp.where((z > 0) & (z < 1), 0, -jnp.inf),
    "cut exponential": lambda z, a: jnp.where(z > 0, -z, -jnp.inf),
    "gumbel": lambda z, a: -z - jnp.exp(-z),
    "t": lambda z, a: -(a + 1) / 2 * jnp.log1p(z**2 / a),
    "two modes": mixture,
    "spike": lambda z, a: mixture(z, 3.0, a),
    "flat": lambda z, a: 0 * z,
    "nowhere": lambda z, a: 0 * z - jnp.inf,
    "hole": lambda z, a: jnp.where(abs(z - 1) < a, jnp.nan, -(z**2) / 2),
    "logit": lambda z, a: 3 * jnp.log(jax.nn.sigmoid(z)) + 7 * jnp.log(1 - jax.nn.sigmoid(z)),
    "softplus": lambda z, a: 400 * z - 380 * jax.nn.softplus(z) - jnp.exp(z / 2),
}


def target_of(shape, a=2.0, loc=0.0, scale=1.0, offset=0.0):
    """One program for every case, so that each sampler compiles once."""
    index, a = jnp.array(list(SHAPES).index(shape)), jnp.asarray(a, float)
    return lambda x: offset + jax.lax.switch(index, list(SHAPES.values()), (x - loc) / scale, a)


LOG_CONCAVE = [
    (("normal",), LINE, stats.norm(), np.sqrt(2 * np.pi)),
    (("normal", 2, 1000.0, 0.01), LINE, stats.norm(1000, 0.01), np.sqrt(2 * np.pi) * 0.01),
    (("normal", 2, 0.0, 1e-12), LINE, stats.norm(0, 1e-12), np.sqrt(2 * np.pi) * 1e-12),
    (("normal", 2, -1e9, 1e8), LINE, stats.norm(-1e9, 1e8), np.sqrt(2 * np.pi) * 1e8),
    (("normal",), (8, np.inf), stats.truncnorm(8, np.inf), np.sqrt(2 * np.pi) * special.ndtr(-8)),
    (("gamma", 1.0), POSITIVE, stats.expon(), 1),
    (("gamma", 1.05), POSITIVE, stats.gamma(1.05), special.gamma(1.05)),
    (("gamma", 30.0), POSITIVE, stats.gamma(30), special.gamma(30)),
    (("laplace", 2, 3.0), LINE, stats.laplace(3), 2),
    (("box", 2, 5.0, 2.0), LINE, stats.uniform(5, 2), 2),
    (("flat",), (-1, 3), stats.uniform(-1, 4), 4),
    (("cut exponential", 2, -2.0), LINE, stats.expon(-2), 1),
    (("gumbel",), LINE, stats.gumbel_r(), 1),
]


def assert_normalizer(result, log_integral):
    estimate = result.log_normalizer
    assert abs(estimate.value - log_integral) <= 5 * estimate.std_error + 1e-6 * abs(log_integral)


@BOTH
@pytest.mark.slow
def test_log_concave_laws_and_their_integrals(key, sampler, dtype):
    for arguments, support, law, integral in LOG_CONCAVE:
        result = sampler(key, target_of(*arguments), N, support=support)
        assert result.samples.dtype == dtype
        assert_law(result.samples, law)
        assert_normalizer(result, np.log(integral))
        assert sampler is js.ratio_of_uniforms or result.acceptance_rate > 0.99
    assert_independent(result.samples[1:], result.samples[:-1])


@BOTH
@pytest.mark.medium
def test_a_large_offset_changes_only_the_normalizer(key, sampler):
    result = sampler(key, target_of("normal", offset=-10_000.0), N)
    assert_law(result.samples, stats.norm())
    assert_normalizer(result, np.log(2 * np.pi) / 2 - 10_000)


@BOTH
def test_a_density_that_overflows_outside_log_space(key, sampler):
    v = np.linspace(0, 12, 20_001)
    log_density = 400 * v - 380 * np.logaddexp(0, v) - np.exp(v / 2)
    mass = np.diff(integrate.cumulative_simpson(np.exp(log_density - log_density.max()), x=v))
    law = stats.rv_histogram((np.maximum(mass, 0), v[1:]), density=False)
    assert_law(sampler(key, target_of("softplus"), N).samples, law)


@BOTH
def test_rounding_where_there_is_no_mass_is_excused(key, sampler):
    draws = sampler(key, target_of("logit"), N).samples
    assert_law(special.expit(np.float64(draws)), stats.beta(3, 7))


@pytest.mark.slow
def test_a_tail_lost_to_overflow_is_an_error(key):
    with pytest.raises(js.SamplingError, match="overflows at 88"):
        js.adaptive_rejection(key, lambda x: x - 1.05 * jnp.log1p(jnp.exp(x)), 100)


@pytest.mark.slow
def test_the_steps_of_a_histogram_are_not_taken_for_rounding(key):
    heights = jnp.array(0.05 * np.random.default_rng(1).normal(size=500)).at[187].set(0.7)
    result = js.ratio_of_uniforms(
        key, lambda x: heights[(500 * x).astype(int)], 100, support=(0, 1)
    )
    assert result.log_height == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("arguments", "law", "rate"),
    [(("normal",), stats.norm(), np.sqrt(np.pi * np.e) / 4), (("t", 1), stats.cauchy(), np.pi / 4)],
)
def test_the_ratio_of_uniforms_finds_the_least_box(key, arguments, law, rate):
    result = js.ratio_of_uniforms(key, target_of(*arguments), N)
    assert_law(result.samples, law)
    assert_count(N, int(result.n_proposals), rate)


@pytest.mark.parametrize(
    ("arguments", "cut", "share"),
    [(("two modes", 30), 15, 0.5), (("spike", 0.02), 2.9, (1 + special.ndtr(-2.9)) / 2)],
)
@pytest.mark.slow
def test_the_ratio_of_uniforms_keeps_every_mode(key, arguments, cut, share):
    assert_count(
        (js.ratio_of_uniforms(key, target_of(*arguments), N).samples > cut).sum(), N, share
    )


@pytest.mark.parametrize(
    ("sampler", "arguments", "support", "message"),
    [
        (js.ratio_of_uniforms, ("t", 0.5), LINE, "heavier than 1/x"),
        (js.ratio_of_uniforms, ("gamma", 0.5), POSITIVE, "unbounded"),
        (js.adaptive_rejection, ("gamma", 0.5), POSITIVE, "not log-concave"),
        (js.adaptive_rejection, ("t", 30), LINE, "not log-concave"),
        *[(js.adaptive_rejection, ("two modes", d), LINE, "not log-concave") for d in (3, 30, 1e3)],
        *[
            (sampler, *case)
            for sampler in (js.ratio_of_uniforms, js.adaptive_rejection)
            for case in [
                (("flat",), LINE, "not integrable"),
                (("nowhere",), LINE, "-inf everywhere"),
                (("hole", 0.5), LINE, "NaN"),
                (("hole", 1e-3), LINE, "NaN"),
                (("normal", 2, 1e6, 0.01), LINE, "few floats wide"),
                (("normal", 2, 0.0, 1.0, -1e8), LINE, "rounding"),
            ]
        ],
    ],
)
def test_a_broken_assumption_is_an_error(key, sampler, arguments, support, message):
    with pytest.raises(js.SamplingError, match=message):
        sampler(key, target_of(*arguments), N, support=support)


@BOTH
def test_new_values_compile_nothing_and_results_pickle(key, sampler):
    sampler(key, target_of("normal"), N)
    target = target_of("laplace", 3, 1.0, 2.0)
    with assert_no_compilation():
        result = sampler(key, target, N, support=(0, 5))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).samples, result.samples)


@BOTH
@pytest.mark.slow
def test_one_bad_element_leaves_the_others_intact(key, sampler):
    def run(precision):
        return sampler(key, lambda x: -precision * x**2 / 2, 5000)

    batch = jax.jit(jax.vmap(run))(jnp.array([4.0, -1.0, jnp.nan]))
    assert batch.ok.tolist() == [True, False, False] and np.isnan(batch.samples[1:]).all()
    assert_law(batch.samples[0], stats.norm(0, 0.5))
    with pytest.raises(js.SamplingError, match=r"element \[1\]"):
        batch.check()
    with pytest.raises(TypeError, match="from_density"):
        jax.grad(lambda precision: run(precision).samples.std())(1.0)
    assert_lowers_for_accelerators(run, 1.0)


@pytest.mark.slow
@pytest.mark.lenient
def test_chords_save_evaluations_of_a_costly_target(key):
    data = np.float32(np.random.default_rng(0).normal(2, 1, 1000))
    result = js.adaptive_rejection(key, lambda x: -((data - x) ** 2).sum() / 2, N)
    assert_law(result.samples, stats.norm(np.float64(data).mean(), 1000**-0.5))
    assert result.n_evaluations < N / 20


@BOTH
def test_mistaken_arguments(key, sampler):
    with pytest.raises(TypeError, match="from_pmf"):
        sampler(key, js.Poisson(3), 10)
    with pytest.raises(ValueError, match="support"):
        sampler(key, js.Normal(), 10, support=(1, 0))
    with pytest.raises(TypeError, match="key"):
        sampler(0, js.Normal(), 10)
    assert jax.eval_shape(lambda: sampler(key, js.Normal(), 0)).samples.shape == (0,)
