"""Gradients from fixed draws: of rejection, chains, smc and the filter, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsim as js
from tests.checks import assert_mean

pytestmark = pytest.mark.lenient
medium, slow = pytest.mark.medium, pytest.mark.slow

REPEATS = 32


def assert_slope(key, answer, at, expected, derivative=jax.jacrev):
    """The derivative of ``answer(key, at)`` has the expected mean, over independent runs."""
    slopes = jax.jit(jax.vmap(derivative(answer, 1), (0, None)))(jax.random.split(key, REPEATS), at)
    assert_mean(slopes, expected)
    assert np.all(np.std(slopes, axis=0) < 0.3 * (1 + np.abs(expected)))  # or anything would pass


def trace_gradient(function, at=1.0, derivative=jax.grad):
    """Every refusal comes while tracing, so nothing need be compiled."""
    return jax.eval_shape(derivative(function), at)


def bell(s):
    return lambda x: -0.5 * (x / s) ** 2


def step(t):
    return lambda x: -0.5 * x**2 + jnp.where(x > t, 1.0, 0.0)


def reject(key, target, n=2000):
    return js.rejection(key, target, js.Normal(0.0, 3.0), n, log_bound=3.1)


def walk(key, kernel, init=0.5, n=2000):
    return js.mcmc.run(key, kernel, init, n, chains=2, warmup=100)


@medium
def test_rejection_eagerly_with_its_result_as_aux(key):
    def log_z(s):
        result = reject(key, bell(s), 20_000)
        return result.log_normalizer.value, result

    (value, result), slope = jax.value_and_grad(log_z, has_aux=True)(2.0)
    plain = reject(key, bell(2.0), 20_000)
    assert value == plain.log_normalizer.value and (result.samples == plain.samples).all()
    assert abs(slope - 1 / 2) < 5 * np.sqrt(2 / 20_000) / 2
    with pytest.raises(js.SamplingError, match="bound is violated"):
        jax.grad(log_z, has_aux=True)(9.0)


@slow
def test_the_second_derivative_of_a_log_normalizer(key):
    def log_z(key, s):
        return reject(key, bell(s)).log_normalizer.value

    assert_slope(key, log_z, 2.0, -1 / 4, jax.hessian)


@slow
@pytest.mark.parametrize("sampler", [js.adaptive_rejection, js.ratio_of_uniforms])
def test_rejection_with_its_own_envelope(key, sampler):
    def log_z(a):  # log Gamma(a)
        return sampler(key, lambda x: a * x - jnp.exp(x), 20_000).log_normalizer.value

    error = np.sqrt(special.polygamma(1, 3) / 20_000)
    assert abs(jax.grad(log_z)(3.0) - special.digamma(3)) < 5 * error
    with pytest.raises(ValueError, match="an end of support="):
        jax.grad(lambda b: sampler(key, bell(1), 9, support=(0, b)).log_normalizer.value)(1.0)


@medium
def test_a_failed_run_has_a_nan_gradient(key):
    def total(s):  # the bound fails at 9
        return jax.vmap(lambda s: reject(key, bell(s), 500).log_normalizer.value)(s).sum()

    slopes = jax.jit(jax.grad(total))(jnp.array([2.0, 9.0]))
    assert abs(slopes[0] - 1 / 2) < 5 * np.sqrt(2 / 500) / 2 and np.isnan(slopes[1])


KERNELS = {
    "random_walk": lambda target: js.mcmc.random_walk(target, 4.0),
    "nuts": js.mcmc.nuts,
    "independent": lambda target: js.mcmc.independent(target, js.Cauchy(0.0, 2.0)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=medium if x == "random_walk" else slow) for x in KERNELS]
)
def test_a_mean_of_chains_in_the_target_and_in_f(key, name):
    def mean(key, p):  # c s^2
        return walk(key, KERNELS[name](bell(p[0]))).expectation(lambda x: p[1] * x**2).value

    assert_slope(key, mean, jnp.array([2.0, 3.0]), [12, 4])


@slow
def test_gibbs_blocks_that_share_a_target(key):
    def mean(key, r):  # r / (1 - r^2)
        def target(x):
            return r * x[0] * x[1] - (x @ x) / 2

        kernel = js.mcmc.gibbs([js.mcmc.random_walk(target, 2.0)] * 2)
        return walk(key, kernel, jnp.zeros(2), 4000).expectation(jnp.prod).value

    assert_slope(key, mean, 0.5, 1.25 / 0.75**2)


def conditionals(m):
    return js.mcmc.gibbs(
        {"x": lambda s: js.Normal(m + 0.5 * s["y"], 1.0), "y": lambda s: js.Normal(0.5 * s["x"], m)}
    )


@medium
def test_a_smooth_path_is_differentiated_forwards(key):
    def mean(m, f=lambda s: s["x"]):  # m / 0.75
        return walk(key, conditionals(m), {"x": 0.0, "y": 0.0}).expectation(f).value

    # The slope is an autoregression with the coefficient 1/4, whose shocks have the variance 1/4.
    slope = jax.jit(jax.jacfwd(mean))
    assert abs(slope(1.0) - 1 / 0.75) < 5 * (0.5 / 0.75) / np.sqrt(4000)
    assert np.isnan(slope(-1.0))  # the run fails
    with pytest.raises(TypeError, match="only in forward mode"):
        trace_gradient(mean)
    with pytest.raises(ValueError, match="f may jump"):
        trace_gradient(lambda m: mean(m, lambda s: s["x"] > 0), derivative=jax.jacfwd)


def test_a_loop_over_conditionals_is_smooth_too(key):
    def mean(m):
        kernel = js.mcmc.gibbs(lambda x, i: js.Normal(m + 0.5 * x[1 - i]))
        return walk(key, kernel, jnp.zeros(2)).samples.mean()

    trace_gradient(mean, derivative=jax.jacfwd)


class OwnMetropolis(js.mcmc.Kernel):
    scale: jax.Array

    def init(self, position):
        return position

    def step(self, key, x):
        z, u = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
        accepts = jnp.log(u) < bell(self.scale)(x + z) - bell(self.scale)(x)
        return jnp.where(accepts, x + z, x), js.mcmc.Transition(accepts)


def blocks(first, second):
    return js.mcmc.gibbs([first, js.mcmc.random_walk(lambda x: bell(second)(x).sum(), 1.0)])


@medium
@pytest.mark.parametrize(
    ("kernel", "init", "message"),
    [
        (OwnMetropolis, 0.5, "no joint target"),
        (lambda t: blocks(lambda x: js.Normal(t), 1.0), [0.0, 0.0], "no joint target"),
        (lambda t: js.mcmc.gibbs([lambda x: js.Poisson(t)]), [0.0], "no joint target"),
        (
            lambda t: blocks(js.mcmc.random_walk(lambda x: bell(t)(x).sum(), 1.0), 2 * t),
            [0.0, 0.0],
            "no joint target",
        ),
        (lambda t: js.mcmc.random_walk(step(t), 1.0), 0.5, "density may jump"),
        (lambda t: js.mcmc.random_walk(js.Uniform(0, t), 1.0), 0.5, "support of the target"),
        (lambda t: js.mcmc.random_walk(bell(1), 1.0, support=(0, t)), 0.5, "an end of support="),
        (lambda t: js.mcmc.independent(bell(1), js.Uniform(0, t)), 0.5, "of the proposal"),
    ],
)
def test_chains_refuse_what_they_would_get_wrong(key, kernel, init, message):
    def mean(t):
        return walk(key, kernel(t), init, 50).expectation().value

    with pytest.raises(ValueError, match=message):
        trace_gradient(mean, derivative=jax.jacfwd)


@slow
def test_smc_in_its_prior_and_its_likelihood(key):
    def answers(key, p):
        result = js.smc(key, js.Normal(p[0]), lambda x: js.Normal(x, p[1]).log_prob(2.0), 4096)
        return jnp.stack([result.log_normalizer.value, result.expectation().value])

    def exact(p):
        v = 1 + p[1] ** 2
        return jnp.stack([-((2 - p[0]) ** 2) / v / 2 - jnp.log(v) / 2, p[0] + (2 - p[0]) / v])

    at = jnp.array([0.3, 0.7])
    assert_slope(key, answers, at, jax.jacobian(exact)(at))


DATA = np.float32([0.3, 0.9, np.nan, 2.4, 1.2, -0.4])


def kalman(p, data):
    (mean, rho, noise, blur), variance, total = p, 1.0, 0.0
    for y, is_seen in zip(data, ~np.isnan(DATA), strict=True):
        if is_seen:
            spread = variance + blur**2
            total += jax.scipy.stats.norm.logpdf(y, mean, jnp.sqrt(spread))
            mean, variance = mean + variance / spread * (y - mean), variance * blur**2 / spread
        mean, variance = rho * mean, rho**2 * variance + noise**2
    return total


def follow(key, p, data=DATA, n=4000):
    def observation(x):  # its formula has no guard against a missing observation
        return js.MultivariateNormal(x[None], cholesky=p[3] * jnp.eye(1))

    laws = js.Normal(p[0]), lambda x: js.Normal(p[1] * x, p[2]), observation
    return js.particle_filter(key, *laws, data[:, None], n)


@medium
def test_the_filter_against_kalmans(key):
    at = jnp.concatenate([jnp.array([0.2, 0.8, 0.6, 0.9]), DATA])
    expected = jax.jit(jax.grad(lambda p: kalman(p[:4], p[4:])))(at)
    assert_slope(key, lambda key, p: follow(key, p[:4], p[4:]).log_likelihood, at, expected)


def track(key, speed=1.0, push=1.0, blur=1.0):
    """A position that has no noise of its own."""

    def transition(x):
        mean = jnp.stack([x[0] + speed * x[1], push * x[1]])
        return js.MultivariateNormal(mean, np.diag([0.0, 1.0]))

    start = js.Normal(jnp.zeros(2))
    data = jnp.array([jnp.nan, jnp.nan, 3.0])
    return js.particle_filter(key, start, transition, lambda x: js.Normal(x[0], blur), data, 4000)


@slow
def test_a_singular_transition(key):
    def exact(p):  # the last position is x + (1 + push) v + noise
        spread = jnp.sqrt(2 + (1 + p[0]) ** 2 + p[1] ** 2)
        return jax.scipy.stats.norm.logpdf(3.0, 0, spread)

    at = jnp.array([0.5, 1.0])
    assert_slope(key, lambda key, p: track(key, 1.0, *p).log_likelihood, at, jax.grad(exact)(at))
    with pytest.raises(ValueError, match="in which it has no noise"):
        jax.grad(lambda speed: track(key, speed).log_likelihood)(1.0)


class OnlyDrawn(js.Distribution):
    mean: jax.Array

    def sample(self, key, shape):
        return self.mean + jax.random.normal(key, shape)

    def log_prob(self, x):
        return 0 * x


@medium
def test_a_transition_with_no_true_density(key):
    def log_likelihood(rho, blur):
        laws = js.Normal(), lambda x: OnlyDrawn(rho * x), lambda x: js.Normal(x, blur)
        return js.particle_filter(key, *laws, DATA, 9).log_likelihood

    traced = jax.jit(log_likelihood)
    trace_gradient(lambda blur: traced(1.0, blur))
    with pytest.raises(TypeError, match="transition has no density"):
        trace_gradient(lambda rho: traced(rho, 1.0))


@medium
@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (lambda key, t: reject(key, bell(t)).samples.mean(), TypeError, "log_normalizer can"),
        (lambda key, t: reject(key, bell(t)).acceptance_rate, TypeError, "log_normalizer can"),
        (lambda key, t: reject(key, bell(t)).log_normalizer.std_error, TypeError, "standard error"),
        (lambda key, t: reject(key, step(t)).log_normalizer.value, ValueError, "may jump"),
        (
            lambda key, t: (
                js.rejection(key, bell(1), js.Uniform(0, t), 9, log_bound=1).log_normalizer.value
            ),
            ValueError,
            "support of the proposal",
        ),
        (lambda key, t: follow(key, t * jnp.ones(4)).mean.sum(), TypeError, "log_likelihood can"),
        (
            lambda key, t: (
                js.particle_filter(
                    key, js.Normal(), lambda x: js.Uniform(x, x + t), js.Normal, DATA, 9
                ).log_likelihood
            ),
            ValueError,
            "support of transition",
        ),
    ],
)
def test_what_has_no_derivative_says_so(key, answer, error, message):
    with pytest.raises(error, match=message):
        trace_gradient(jax.jit(lambda t: answer(key, t)))


@medium
def test_the_rest_of_a_chain_or_of_smc_has_no_derivative(key):
    def parts(t):
        chains = walk(key, js.mcmc.random_walk(bell(t), 1.0), n=50)
        tempered = js.smc(key, js.Normal(), bell(t), 64)
        figures = chains.samples, chains.acceptance_rate, chains.summary(show=False).sd
        return [x.sum() for x in (*figures, tempered.samples, tempered.temperatures)]

    traced = jax.jit(parts)
    for i in range(5):
        with pytest.raises(TypeError, match="cannot be differentiated"):
            trace_gradient(lambda t, i=i: traced(t)[i])


def importance_slope(key, target):
    return trace_gradient(
        lambda t: js.importance(key, target(t), js.Cauchy(), 99).log_normalizer.value
    )


def test_importance_warns_of_a_moving_jump(key):
    with pytest.warns(js.SamplingWarning, match="If its density jumps"):
        importance_slope(key, step)


def likelihoods(t):
    def target(x):
        u, p, y = jnp.exp(t * x), jax.nn.sigmoid(t * x), 0.5
        pair = jnp.stack([p, 1 - p])
        terms = [
            *(law.log_prob(y) for law in (js.Gamma(u, u), js.Beta(u, 2), js.StudentT(u, x, u))),
            *(law.log_prob(1) for law in (js.Poisson(u), js.Binomial(5, p), js.Categorical(pair))),
            js.Mixture(pair, js.Normal(pair, u)).log_prob(y),
            js.MultivariateNormal(pair, u * jnp.eye(2)).log_prob(pair),
            js.Truncated(js.Normal(t * x, u), 0).log_prob(y),
            js.Weibull(2, u).log_sf(y),
            jax.scipy.stats.beta.logpdf(y, u, 2),
            jax.scipy.stats.binom.logpmf(1, 5, p),
            jax.nn.elu(t * x),
            jnp.interp(x, jnp.arange(2.0), t * jnp.arange(2.0)),
            jax.nn.logsumexp(jnp.log(pair)),
        ]
        return js.posterior(js.Cauchy(t), lambda _: sum(terms))(x)

    return target


@medium
def test_a_switch_between_formulas_is_no_jump(key):
    importance_slope(key, likelihoods)  # a warning would fail the test


def test_a_jump_is_followed_round_a_loop(key):
    def target(t):
        def turn(carry, _):  # t comes out on the third turn
            return (carry[1], t), carry[0]

        return lambda x: step(jax.lax.scan(turn, (0.0, 0.0), length=3)[1].sum())(x)

    with pytest.warns(js.SamplingWarning, match="If its density jumps"):
        importance_slope(key, target)


@pytest.mark.parametrize("is_kept", [jnp.isfinite, lambda x: ~jnp.isnan(x)])
def test_a_nan_that_is_given_a_value_is_an_edge(key, is_kept):
    def target(t):
        return lambda x: jnp.where(is_kept(y := js.Bernoulli(t * x).log_prob(1)), y, -jnp.inf)

    with pytest.raises(ValueError, match="support of the target"):
        importance_slope(key, target)


@pytest.mark.parametrize(
    "term",
    [
        lambda u: jnp.where(jnp.isnan(jnp.log(u)), -jnp.inf, 0.0),
        lambda u: jnp.where(jnp.isfinite(jnp.sqrt(u)), 0.0, -1e30),
        lambda u: jnp.nan_to_num(0 * jnp.log1p(u), nan=-jnp.inf),
        lambda u: jnp.arctan2(u, -1.0),
    ],
)
def test_a_domain_or_a_branch_cut_that_moves_is_refused(key, term):
    def mean(t):
        kernel = js.mcmc.random_walk(lambda x: term(x - t) - x * x, 1.0)
        return js.mcmc.run(key, kernel, 2.0, 10, warmup=0).expectation().value

    with pytest.raises(ValueError, match="density may jump"):
        jax.eval_shape(jax.grad(mean), 0.5)
