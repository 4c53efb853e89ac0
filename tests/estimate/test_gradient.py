"""Derivatives of expectations, against those of their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._tracing.jumps import Mark, marks_of
from tests import checks


class Coin:
    """A foreign law whose draws are floats, though discrete."""

    def __init__(self, p):
        self.p = p

    def sample(self, key, shape=()):
        return (jax.random.uniform(key, shape) < self.p).astype(float)

    def log_prob(self, x):
        return jnp.log(jnp.where(x == 1, self.p, 1 - self.p))


def two_bumps(t):
    return js.Mixture(jnp.stack([t, 1 - t]), [js.Normal(t, 1.0), js.Normal(3.0, 1.0)])


def chain(t):
    return js.Joint(x=js.Uniform(0.0, t), heads=lambda x: js.Bernoulli(x))


def square(x):
    return x * x


# name: (parameter -> (f, dist), parameter, derivative, options)
CASES = {
    "step in a slope": (
        lambda t: (lambda x: x + jnp.where(x > 1, 2.0, 0.0), js.Normal(t)),
        0.5,
        1 + 2 * stats.norm.pdf(0.5),
        {"method": "antithetic"},
    ),
    "moving support": (
        lambda t: (lambda x: (x > 1).all(), js.Uniform(-t, t * jnp.array([1.0, 2.0]))),
        2.0,
        (1 / 8) * (1 / 2) + (1 / 4) * (1 / 12),
        {},
    ),
    "foreign discrete": (lambda t: (lambda x: t * x, Coin(t)), 0.3, 0.6, {}),
    "mixture": (lambda t: (lambda x: x, two_bumps(t)), 0.3, -2.4, {}),
    "discrete child": (lambda t: (lambda draw: draw["heads"], chain(t)), 0.5, 0.5, {}),
    "vector normal": (
        lambda t: (lambda x: x[0] > 0, js.MultivariateNormal(t * np.ones(2), [[1, 0.5], [0.5, 1]])),
        0.0,
        stats.norm.pdf(0),
        {"method": "antithetic"},
    ),
    "control": (lambda t: (square, js.Normal(t)), 1.0, 2.0, {"control": (lambda x: x, 1.0)}),
}


def mean_of(problem, key, n=100, **options):
    return lambda t: js.expectation(key, *problem(t), n, **options).value


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_gradient_is_unbiased(key, case):
    problem, at, derivative, options = CASES[case]
    slope = jax.jit(jax.vmap(lambda key: jax.grad(mean_of(problem, key, **options))(at)))
    slopes = slope(jax.random.split(key, 400))
    checks.assert_mean(slopes, derivative)
    assert slopes.std() < 2 * abs(derivative)


@pytest.mark.medium
def test_pathwise_gradient_replays_the_same_draws_over_several_blocks(key, dtype):
    mean = mean_of(lambda t: (square, js.Normal(0.0, t)), key, 300_001)
    value, slope = jax.value_and_grad(mean)(3.0)
    np.testing.assert_allclose(slope, 2 * value / 3, rtol=30 * np.finfo(dtype).eps)


def test_second_derivative_by_the_score_function(key):
    def curvature(key):
        return jax.hessian(mean_of(lambda t: (lambda x: x > 1, js.Normal(t)), key))(0.0)

    checks.assert_mean(jax.jit(jax.vmap(curvature))(jax.random.split(key, 400)), stats.norm.pdf(1))


@pytest.mark.parametrize(
    ("f", "is_smooth"),
    [
        (lambda x: jnp.maximum(x, 0) + abs(x) + jnp.clip(x, 0, 1), True),
        (lambda x: jax.nn.relu(x) + jax.nn.softplus(x) + jnp.logaddexp(x, 0), True),
        (lambda x: jax.nn.logsumexp(x * jnp.arange(3)), True),
        (js.Normal(1.0, 2.0).log_prob, True),
        (lambda x: x.astype(int) * 1.0, False),
        (jnp.sign, False),
        (lambda x: x % 1, False),
        (lambda x: jnp.arange(3.0)[jnp.argmax(jnp.array([x, 0, -x]))], False),
        (lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x), False),
        (lambda x: jax.lax.fori_loop(0, 3, lambda i, y: y + jnp.round(y), x), False),
    ],
)
@pytest.mark.lenient
def test_jumps_are_read_from_the_program(f, is_smooth):
    assert (Mark.JUMP not in marks_of(f, (np.float32(0),), Mark.RANDOM)) == is_smooth


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (lambda t: (lambda x: x > t, js.Normal()), {}, "jump at a place that depends"),
        (lambda t: (lambda draw: draw["x"] > 0.2, chain(t / 4)), {}, "support depends"),
        (
            lambda t: (
                lambda x: x > 3,
                js.Mixture([1, 1], [js.Normal(), js.Truncated(js.Normal(), t, 9)]),
            ),
            {},
            "support depends",
        ),
        (lambda t: (square, js.Bernoulli(t / 4)), {"gradient": "pathwise"}, "would miss"),
        (lambda t: (lambda x: x > 1, js.Normal(t)), {"gradient": "pathwise"}, "would miss"),
        (lambda t: (square, js.Normal(t)), {"running": True}, "running estimate"),
    ],
)
@pytest.mark.medium
def test_a_derivative_that_would_be_wrong_is_refused(key, problem, options, message):
    with pytest.raises(ValueError, match=message):
        jax.make_jaxpr(jax.grad(mean_of(problem, key, **options)))(2.0)


def test_second_derivative_with_a_moving_support_is_refused(key):
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.make_jaxpr(jax.hessian(mean_of(lambda t: (jnp.floor, js.Uniform(0, t)), key)))(2.5)


@pytest.mark.medium
def test_pathwise_can_be_asked_for_and_a_failed_run_has_no_gradient(key):
    def problem(t):
        return lambda x: jnp.where(x > t, x - t, 0.0), js.Normal(0.0, t)

    slopes = jax.vmap(jax.grad(mean_of(problem, key, 10**5, gradient="pathwise")))(
        jnp.array([1.0, -1])
    )
    assert abs(slopes[0] - (stats.norm.pdf(1) - stats.norm.sf(1))) < 5 * 0.262 / 10**2.5
    assert jnp.isnan(slopes[1])


@pytest.mark.medium
def test_importance_gradients_come_from_the_target_alone(key):
    def estimates(t, key):
        weighted = js.importance(key, lambda x: -((x - t) ** 2) * t / 2, js.Laplace(t), 5000)
        return jnp.stack(
            [weighted.log_normalizer.value, weighted.expectation(lambda x: x > 1).value]
        )

    slopes = jax.jit(jax.vmap(jax.jacrev(estimates), (None, 0)))(1.0, jax.random.split(key, 100))
    checks.assert_mean(slopes, [-0.5, stats.norm.pdf(0)])


def test_importance_refuses_derivatives_that_weights_cannot_give(key):
    def edge(t):
        return js.importance(key, js.Uniform(0.0, t), js.Normal(), 100).log_normalizer.value

    def written_edge(t):
        target = lambda x: jnp.where(x < t, -x * x, -jnp.inf)  # noqa: E731
        return js.importance(key, target, js.Normal(), 100).log_normalizer.value

    def step(t):
        return js.importance(key, js.Normal(), js.Laplace(), 100).expectation(lambda x: x > t).value

    for function, message in ((edge, "support"), (written_edge, "support"), (step, "jump at")):
        with pytest.raises(ValueError, match=message):
            jax.make_jaxpr(jax.grad(function))(1.0)


@pytest.mark.parametrize("family", [js.Gamma, js.StudentT, lambda t: js.Beta(t, 2.0)])
def test_branches_inside_a_density_are_not_taken_for_edges(key, family):
    def log_evidence(t):
        target = js.posterior(family(t), lambda rate: js.Poisson(t * rate).log_prob(2))
        return js.importance(key, target, js.Uniform(), 100).log_normalizer.value

    assert jax.eval_shape(jax.grad(log_evidence), 2.0).shape == ()


def stepwise_joint(t):
    step = lambda x: js.Normal(jnp.where(x > 0, 1.0, 0.0))  # noqa: E731
    return lambda s: s["y"], js.Joint(x=js.Normal(t), y=step, unrelated=js.Bernoulli(0.5))


def truncated_far_modes(t):
    return lambda x: x, js.Truncated(js.Mixture(jnp.array([t, 1 - t]), js.Normal([-6, 6])), -20, 20)


@pytest.mark.parametrize(
    ("problem", "slope"),
    [
        (lambda t: (lambda x: x, js.Categorical([3, 7], values=jnp.array([t, 2]))), 0.3),
        (stepwise_joint, stats.norm.pdf(0.1)),
        (truncated_far_modes, -12),
        (lambda t: (lambda x: x > 0.9, js.Beta(1, t)), 0.1**0.1 * np.log(0.1)),
    ],
    ids=["moving values", "a step in a joint law", "hops between modes", "draws on the last float"],
)
@pytest.mark.slow
def test_derivatives_that_a_path_or_a_density_would_miss(key, problem, slope):
    def estimate(key):
        return jax.grad(mean_of(problem, key, 1000))(0.1)

    checks.assert_mean(jax.jit(jax.vmap(estimate))(jax.random.split(key, 100)), slope)


@pytest.mark.lenient
def test_a_second_derivative_that_could_be_silently_zero_is_refused(key):
    def scaled(p, a):
        return js.expectation(key, lambda x: a * x, js.Bernoulli(p), 100).value

    kinked = mean_of(lambda t: (jax.nn.relu, js.Normal(t)), key)
    for second in (jax.hessian(kinked), jax.grad(lambda p: jax.grad(scaled, 1)(p, 1.0))):
        with pytest.raises(ValueError, match="first derivatives only"):
            jax.make_jaxpr(second)(0.5)
