"""Laws from simulators: their draws, their uses, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import jaxsim as js
from jaxsim._runtime.bits import split
from jaxsim._tracing.traversal import steps
from tests import checks

medium, slow = pytest.mark.medium, pytest.mark.slow
NOISE = js.from_sampler(js.random.normal)


def total_of(count, scale=1.0):
    def simulate(key):
        def add(i, total):
            return total + scale * random.exponential(random.fold_in(key, i))

        return lax.fori_loop(0, count, add, 0.0)

    return js.from_sampler(simulate)


def test_a_loop_has_its_law(key, dtype):
    draws = total_of(3).sample(key, (2, 10_000))
    assert draws.shape == (2, 10_000) and draws.dtype == dtype
    checks.assert_law(draws, stats.gamma(3))


def every_rewritten_step(key):
    first, second = random.split(key)
    x = random.uniform(first, (3, 4))
    keys = random.split(second, (2, 3))

    def turn(state):
        i, total = state
        return i + 1, total + lax.cond(i > 0, random.normal, random.uniform, keys[0, i])

    return {
        "running": [jnp.cumsum(x, 1), jnp.cumprod(x, 0), lax.cummax(x, 1, True), lax.cummin(x)],
        "bits": jax.vmap(jax.vmap(lambda key: random.bits(random.fold_in(key, 7), (2,))))(keys),
        "short": random.bits(first, (3,), np.uint8),
        "loops": [
            lax.while_loop(lambda state: state[0] < 3, turn, (0, 0.0))[1],
            lax.scan(lambda _, key: (None, random.randint(key, (), 0, 99)), None, keys[1])[1],
        ],
    }


@medium
def test_the_quick_program_gives_the_same_draws(key, dtype):
    law = js.from_sampler(every_rewritten_step)
    expected = jax.vmap(every_rewritten_step)(split(key, 5))
    for x, y in zip(*map(jax.tree.leaves, (law.sample(key, 5), expected)), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-6 * (x.dtype.kind == "f"))
    left = [x for x in steps(law._quick.jaxpr) if x.name.startswith(("random_bits", "random_s"))]
    assert [x.params["bit_width"] for x in left] == [8]


def test_a_long_running_sum_keeps_its_digits(key):
    def totals(key):
        terms = jnp.full(100_000, 0.1) + 0 * random.uniform(key)
        return [
            jnp.cumsum(x)[-1] for x in (terms, terms.at[9].set(np.inf), terms.astype("bfloat16"))
        ]

    exact, infinite, short = js.from_sampler(totals).sample(key)
    assert abs(exact - 1e4) < 0.002 and infinite == np.inf and abs(float(short) - 1e4) < 300


@medium
def test_in_a_joint_with_a_count_that_moves(key):
    def mean(rate, scale):
        year = js.Joint(count=js.Poisson(rate), total=lambda count: total_of(count, scale))
        return js.expectation(key, lambda x: x["total"], year, 200_000).value

    value, slopes = jax.value_and_grad(mean, (0, 1))(3.0, 2.0)
    np.testing.assert_allclose([value, *slopes], [6, 2, 3], rtol=0.025)  # 5 errors of the noisiest


@medium
def test_in_a_mixture_with_a_point_mass(key):
    law = js.Mixture([0.5, 0.3, 0.2], [0.0, NOISE, js.Poisson(1.0)])
    checks.assert_near(js.expectation(key, jnp.square, law, 50_000), 0.3 + 0.2 * 2)


def test_minus_one_is_a_draw_and_nan_a_failure(key):
    steps = js.from_sampler(lambda key: {"step": random.randint(key, (), -1, 2)})
    checks.assert_near(js.expectation(key, lambda x: x["step"] < 0, steps, 9999), 1 / 3)
    with pytest.raises(js.SamplingError, match="a draw failed"):
        js.expectation(key, lambda x: x > 0, js.from_sampler(lambda k: random.normal(k) ** 0.5), 99)


@medium
def test_as_a_transition(key):
    def walk(x):
        return js.from_sampler(lambda key: x + random.normal(key))

    data = np.float32([0.5, 1, 2])
    filtered = js.particle_filter(key, NOISE, walk, js.Normal, data, 5000)
    cov = np.minimum.outer([1, 2, 3], [1, 2, 3]) + np.eye(3)
    checks.assert_near(filtered.log_normalizer, stats.multivariate_normal(cov=cov).logpdf(data))


@slow
def test_as_a_conditional_and_a_step_on_integers(key):
    def given(other):
        return lambda state: js.from_sampler(lambda key: state[other] / 2 + random.normal(key))

    kernel = js.mcmc.gibbs({"x": given("y"), "y": given("x")})
    chains = js.mcmc.run(key, kernel, {"x": 0.0, "y": 0.0}, 5000)
    checks.assert_near(chains.expectation(lambda state: state["x"] ** 2), 4 / 3)
    flip = lambda _: js.from_sampler(lambda key: random.randint(key, (), -1, 1))  # noqa: E731
    checks.assert_law(js.sample_path(key, flip, 5000, 0).samples[1:], stats.randint(-1, 1))


NEED_A_DENSITY = {
    "log_prob": lambda key: NOISE.log_prob(0.0),
    "joint": lambda key: js.Joint(x=NOISE).log_prob({"x": 0.0}),
    "proposal": lambda key: js.importance(key, js.Normal(), NOISE, 9),
    "prior": lambda key: js.smc(key, NOISE, jnp.sin, 999),
    "rare_event": lambda key: js.rare_event(key, abs, NOISE, 4.0, 999),
    "target": lambda key: js.mcmc.run(key, js.mcmc.nuts(NOISE), 0.0, 9),
    "Hastings": lambda key: js.mcmc.run(
        key, js.mcmc.metropolis_hastings(js.Normal(), lambda _: NOISE), 0.0, 9
    ),
}


@pytest.mark.parametrize("name", NEED_A_DENSITY)
def test_a_method_that_needs_a_density_says_so(key, name):
    with pytest.raises(TypeError, match="from_sampler has no density"):
        NEED_A_DENSITY[name](key)


def slope(key, simulate, f=None, **options):
    def mean(t):
        law = js.from_sampler(lambda key: simulate(key, t))
        return js.expectation(key, f, law, 20_000, **options).value

    return jax.grad(mean)(0.5)


SMOOTH = {
    "a kink": (lambda key, t: jnp.maximum(t + random.normal(key), 0), stats.norm.cdf(0.5)),
    "gamma": (js.random.gamma, 1),
    "extremes": (lambda key, t: js.GeneralizedPareto(0.1, 0.0, t).sample(key), 1 / 0.9),
    "many": (lambda key, t: (jnp.full(20, t) * random.uniform(key, (20,))).mean(), 0.5),
    "a fixed choice": (lambda key, t: jnp.where(random.bernoulli(key, 0.9), t, 0), 0.9),
}
JUMPING = {
    "a comparison": lambda key, t: 1.0 * (random.normal(key) < t).astype(float),
    "a sign": lambda key, t: (x := random.normal(key) + t) / abs(x),
    "a branch cut": lambda key, t: jnp.arctan2(random.normal(key) + t, -1.0),
    "jax's count": lambda key, t: random.poisson(key, t).astype(float),
    "our count": lambda key, t: js.Poisson(t).sample(key).astype(float),
    "weights": lambda key, t: js.Mixture(jnp.stack([t, 1.0]), js.Normal(jnp.arange(2.0))).sample(
        key
    ),
}


@slow
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_simulator_has_its_derivative(key, name):
    simulate, truth = SMOOTH[name]
    assert abs(slope(key, simulate) - truth) < 5 * 1.4 / 20_000**0.5  # no slope has an sd of 1.4


@pytest.mark.parametrize(
    "name", [x if x == "a comparison" else pytest.param(x, marks=slow) for x in JUMPING]
)
def test_a_jump_has_no_derivative(key, name):
    with pytest.raises(ValueError, match="simulator may jump"):
        slope(key, JUMPING[name])


@medium
def test_other_jumps_are_refused_and_a_promise_is_believed(key):
    with pytest.raises(ValueError, match="no density to give one"):
        slope(key, lambda key, t: t + random.normal(key), lambda x: x > 0)

    def sign_of_parent(t):
        law = js.Joint(x=js.Normal(t), y=lambda x: js.from_sampler(lambda _: jnp.sign(x)))
        return law.sample(key)["y"]

    with pytest.raises(ValueError, match="simulator may jump"):
        jax.grad(sign_of_parent)(0.0)

    def kink(key, t):
        return jnp.where((x := t + random.normal(key)) > 0, x, 0)

    assert abs(slope(key, kink, gradient="pathwise") - stats.norm.cdf(0.5)) < 2.5 / 20_000**0.5


def test_mistakes_are_named(key):
    with pytest.raises(ValueError, match="another key than its argument"):
        js.from_sampler(lambda _: random.normal(key))
    with pytest.raises(ValueError, match="another key than its argument"):
        js.from_sampler(lambda _, raw=random.PRNGKey(0): js.random.normal(raw))  # noqa: B008
    with pytest.raises(TypeError, match="returned nothing"):
        js.from_sampler(lambda key: None)
    with pytest.raises(TypeError, match="returned a key"):
        js.from_sampler(lambda key: (key, 1.0))
    with pytest.raises(TypeError, match="has only draws"):
        js.Truncated(NOISE, 0, 1)


@medium
def test_new_numbers_need_no_compiling(key):
    law, other = total_of(2, jnp.float32(2)), jnp.float32(4)
    draws = law.sample(key, 3)
    with checks.assert_no_compilation():
        np.testing.assert_allclose(total_of(2, other).sample(key, 3), 2 * np.asarray(draws), 1e-6)
