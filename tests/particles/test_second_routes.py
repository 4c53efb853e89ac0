"""What one cloud of particles misses is found and weighed, or told."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxsim as js
from tests.particles import hard
from tests.particles.test_bridge import assert_near

pytestmark = [pytest.mark.slow, pytest.mark.optimized, pytest.mark.lenient]
N = 10_000


def told(call):
    """The result, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(x.message) for x in caught)


@pytest.mark.parametrize(
    ("name", "runs"),
    [
        ("margins in different units", 20),
        ("a route that opens late", 20),
        ("a third is missed", 3),
        ("counts", 2),
        ("named inputs", 2),
        ("a heavy tail with no map from noise", 3),
        ("a sphere in small units", 3),
    ],
)
def test_an_event_of_several_parts(key, name, runs):
    *event, chance = hard.event(name)
    results = [told(lambda k=k: js.rare_event(k, *event, N)) for k in jax.random.split(key, runs)]
    for estimate, text in results:
        assert abs(estimate.value - chance) < 5 * estimate.std_error or "disagree" in text
    if "sphere" not in name:  # which the second route only just reaches
        assert np.median([abs(x.value / chance - 1) for x, _ in results]) < 0.2


def test_the_draws_lie_in_each_part_of_the_event(key):
    *event, _ = hard.event("margins in different units")
    x = np.asarray(js.rare_event(key, *event, N).samples)
    assert x.shape == (N, 2) and (jax.vmap(event[0])(x) > 0).all()
    # The 2,500 particles of the second route are worth over 500 independent draws.
    beyond = stats.truncnorm(5, np.inf)
    assert abs(x[x[:, 0] > 5, 0].mean() - beyond.mean()) < 5 * beyond.std() / 500**0.5
    assert 0.5 < np.mean(x[:, 1] > 6) / (stats.norm.sf(6) / stats.norm.sf(5)) < 2


def test_idle_inputs_leave_no_particle_stuck_in_the_tail(key):
    for own in jax.random.split(key, 6):
        estimate = js.rare_event(own, lambda x: x[0], hard.normals(20), 5.0, N, check=False)
        assert_near(estimate, stats.norm.sf(5), 0.1 * stats.norm.sf(5))


def test_a_map_that_rounds_in_its_tail_is_told(key):
    law = hard.rounding_copula()
    assert "rounds in the tail" in told(lambda: js.rare_event(key, jnp.sum, law, 500.0, 2000))[1]


@pytest.mark.filterwarnings("ignore:the moves did not mix")  # true of a particle inside the spike
def test_a_narrow_mode_and_a_spike_get_their_weight(key):
    for name in ("a narrow, heavy mode", "a spike on a slab"):
        *model, evidence = hard.POSTERIORS[name]
        for own in jax.random.split(key, 4):
            result = js.smc(own, *model, N)
            assert_near(result.log_normalizer, evidence, 0.03)
    assert_near(result.expectation(lambda x: x @ x < 0.008), 100 / 101, 0.01)
    assert abs(np.mean((result.samples**2).sum(axis=1) < 0.008) - 100 / 101) < 0.01
    assert js.smc(key, *model, N, check=False).log_normalizer.value < evidence - 4


def test_a_climb_does_not_leap_from_a_narrow_peak_to_a_wide_one(key):
    *model, evidence = hard.POSTERIORS["a narrow peak with half of the prior"]
    for own in jax.random.split(key, 5):
        assert_near(js.smc(own, *model, 4000).log_normalizer, evidence, 0.05)


def test_the_peaks_are_weighed_under_vmap(key):
    *model, evidence = hard.POSTERIORS["a spike with a third"]
    results = jax.vmap(lambda key: js.smc(key, *model, 4000))(jax.random.split(key, 3)).check()
    assert_near(results.log_normalizer, evidence, 0.05)


def test_a_ridge_that_cannot_be_weighed_is_told(key):
    result, text = told(lambda: js.smc(key, hard.box(6, 2.0), hard.banana, N))
    assert "too far from normal" in text
    assert result.log_normalizer.value > -6 * np.log(4) + 1  # some of the ridge was weighed


def test_a_plateau_is_told_and_a_constant_is_not(key):
    _, text = told(lambda: js.smc(key, hard.box(6, 30.0), hard.plateau, 320))
    assert "the same at nearly every draw" in text
    assert abs(js.smc(key, js.Normal(), lambda x: 2.0, 320).log_normalizer.value - 2) < 0.1


def test_a_likelihood_with_no_gradient(key):
    def log_likelihood(x):
        own = jax.pure_callback(np.sin, jax.typeof(x), x, vmap_method="expand_dims")
        return norm.logpdf(own, 0.5, 0.3)

    truth = stats.norm.expect(lambda x: stats.norm.pdf(np.sin(x), 0.5, 0.3))
    assert_near(js.smc(key, js.Normal(), log_likelihood, 2000).log_normalizer, np.log(truth), 0.05)


class Bell(js.Distribution):
    """A normal law, whose log density may be off by a constant."""

    offset: jax.Array

    def sample(self, key, shape=()):
        return js.random.normal(key, (*shape, 2))

    def log_prob(self, x):
        return norm.logpdf(x).sum(axis=-1) + self.offset


def test_a_density_without_its_constant_misleads_no_second_route(key):
    def log_likelihood(x):
        return norm.logpdf(x, 1.0, 0.1).sum()

    evidence = 2 * stats.norm.logpdf(1, 0, np.hypot(1, 0.1))
    for offset in (0.0, 1.84, -0.5):
        law = Bell(jnp.float32(offset))
        # With its constant the fresh draws count, and the particles alone are not so precise.
        assert_near(
            js.smc(key, law, log_likelihood, 4000).log_normalizer,
            evidence,
            0.1 if offset else 0.012,
        )
        chance = stats.norm.sf(4)
        assert_near(js.rare_event(key, lambda x: x[0], law, 4.0, 4000), chance, 0.15 * chance)
