"""Every check against every sampler that it applies to, with its remedy and its honest neighbour.

A ``SamplingWarning`` is an error in these tests, so a call outside ``pytest.warns`` is quiet.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import stats

import jaxsim as js

N = 20_000


def chain(kernel):
    def draws(key, target, proposal):
        return js.mcmc.run(key, kernel(target, proposal), proposal.mean, N // 4).samples

    return draws


def in_gibbs(target, proposal):
    log_density = getattr(target, "log_prob", target)
    block = js.mcmc.independent(lambda state: log_density(state["x"]), proposal)
    return js.mcmc.gibbs({"x": block, "other": lambda _: js.Normal()})


# Each gives draws of a target on the line, and may use a proposal.
BY_PROPOSAL = {
    "importance": lambda key, *laws: js.importance(key, *laws, N).resample(key, N // 10),
    "sir": lambda key, *laws: js.sir(key, *laws, N // 10).samples,
    "independent": chain(js.mcmc.independent),
    "gibbs": lambda key, target, proposal: js.mcmc.run(
        key, in_gibbs(target, proposal), {"x": proposal.mean, "other": 0.0}, N // 4
    ).samples["x"],
}
BY_STEPS = {
    "random_walk": chain(lambda target, q: js.mcmc.random_walk(target, q.variance**0.5)),
    "mala": chain(lambda target, q: js.mcmc.mala(target, q.variance / 4)),
    "metropolis_hastings": chain(
        lambda target, q: js.mcmc.metropolis_hastings(
            target, lambda x: js.Normal(x, q.variance**0.5)
        )
    ),
}
EXACT = {
    "rejection": lambda key, *laws: js.rejection(key, *laws, N).samples,
    "from_density": lambda key, target, _: js.from_density(target).sample(key, N),
    "ratio_of_uniforms": lambda key, target, _: js.ratio_of_uniforms(key, target, N).samples,
    "adaptive_rejection": lambda key, target, _: js.adaptive_rejection(key, target, N).samples,
}
SAMPLERS = BY_PROPOSAL | BY_STEPS | EXACT
# No sampler here gives fewer effective draws than this.
LEAST_ESS = 1000


def assert_mean(draws, mean, sd):
    assert abs(np.float64(draws).mean() - mean) < 5 * sd / LEAST_ESS**0.5


def told(call):
    """The messages of the warnings and of any error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except js.SamplingError as error:
            warnings.warn(str(error), stacklevel=1)
    return " ".join(str(x.message) for x in caught)


def quick(names, *fast):
    return [pytest.param(x, marks=() if x in fast else pytest.mark.slow) for x in names]


def gamma_formula(x):
    return jnp.log(x) - x


FIXED = chain(lambda target, q: js.mcmc.metropolis_hastings(target, lambda _: q))


@pytest.mark.parametrize("name", quick([*BY_PROPOSAL, "metropolis_hastings"]))
def test_a_proposal_that_misses_support(name, key):
    sample, gamma, short = BY_PROPOSAL.get(name, FIXED), js.Gamma(2.0), js.Uniform(0.0, 3.0)
    for target in (gamma, gamma_formula):
        with pytest.warns(js.SamplingWarning, match="does not cover"):
            sample(key, target, short)
        assert_mean(sample(key, target, js.Uniform(0.0, 20.0)), 2, 2**0.5)
    part = stats.gamma(2).expect(lb=0, ub=3, conditional=True)
    assert_mean(sample(key, js.Truncated(gamma, 0, 3), short), part, 0.8)


def two_boxes():
    return js.Mixture([0.5, 0.5], js.Uniform(np.array([-9, 0.5]), np.array([-0.5, 9])))


MISSES = {
    "one side": lambda: (lambda x: -x * x / 2, js.Exponential()),
    "a sliver": lambda: (lambda x: -x * x / 2, js.Uniform(0.0, 1e-5)),
    "a heavy tail": lambda: (js.Cauchy(), js.Uniform(-30.0, 30.0)),
    "a gap": lambda: (lambda x: -x * x / 2, two_boxes()),
    "a far, narrow part": lambda: (
        js.Mixture([0.9, 0.1], js.Normal(np.array([0, 1e3]), np.array([1, 1e-3]))),
        js.Uniform(-9.0, 9.0),
    ),
    "counts": lambda: (lambda k: js.Poisson(3.0).log_prob(k), js.Binomial(5, 0.5)),
    "a lattice": lambda: (
        lambda k: -k * k / 8,
        js.Categorical(np.ones(5), values=np.arange(-2, 3)),
    ),
    "a class": lambda: (js.Categorical([1, 1, 1]), js.Categorical([1, 0, 1])),
    "one coordinate": lambda: (
        lambda x: -(x * x).sum() / 2,
        js.Uniform(np.array([-5, -5, -1.0]), 5.0),
    ),
    "a disc": lambda: (lambda x: -(x * x).sum() / 2, js.UniformBall(2, 2.0)),
    "one entry": lambda: (
        lambda p: -(p["a"] ** 2 + p["b"] ** 2) / 2,
        js.Joint(a=js.Laplace(), b=js.Exponential()),
    ),
}
COVERS = {
    "a formula for x > 0": lambda: (lambda x: -x, js.Exponential(0.5)),
    "a polynomial": lambda: (lambda x: jnp.log(x**2 * (1 - x) ** 2), js.Uniform()),
    "a negligible tail": lambda: (js.Normal(), js.Uniform(-5.0, 5.0)),
    "an angle": lambda: (lambda x: 2 * jnp.cos(x), js.Uniform(-np.pi, np.pi)),
    "bits": lambda: (lambda k: -0.2 * (k * k).sum(), js.Bernoulli(np.full(2, 0.5))),
    "spins": lambda: (lambda s: 0.3 * s[0] * s[1], js.Categorical(np.ones((2, 2)), values=[-1, 1])),
    "a prior": lambda: (js.posterior(js.Uniform(), lambda p: -p), js.Uniform()),
    "a simplex": lambda: (lambda x: jnp.log(x).sum(), js.Dirichlet(np.ones(3))),
    "a table": lambda: (lambda k: jnp.array([0.0, 1, 2])[k], js.Categorical([1, 1, 1])),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISSES | COVERS)
@pytest.mark.lenient
def test_kinds_of_missed_support(name, key):
    target, proposal = (MISSES | COVERS)[name]()
    weighted = js.importance(key, target, proposal, N)
    assert ("does not cover" in told(lambda: weighted.quantile(0.5))) == (name in MISSES)


@pytest.mark.medium
def test_a_plain_estimate_needs_only_the_places_where_f_is_not_zero(key):
    def estimate(high):
        weighted = js.importance(key, js.Normal(), js.Uniform(4.0, high), N)
        return weighted.expectation(lambda x: x > 4, self_normalized=False)

    rare = estimate(6.0)
    assert abs(rare.value - stats.norm.sf(4)) < 5 * rare.std_error
    weighted = js.importance(key, gamma_formula, js.Uniform(0.0, 3.0), N)
    with pytest.warns(js.SamplingWarning, match="does not cover"):
        weighted.expectation(lambda x: x, self_normalized=False)


@pytest.mark.slow
def test_missed_support_is_carried_out_of_jit(key):
    def run(key, high):
        arguments = gamma_formula, js.Uniform(0.0, high)
        chains = js.mcmc.run(key, js.mcmc.independent(*arguments), 1.0, 2000)
        return js.importance(key, *arguments, N), js.sir(key, *arguments, 1000), chains

    run = jax.jit(run)
    for high in (3.0, 20.0):
        weighted, resampled, chains = run(key, high)
        for use in (weighted.smoothed().interval, resampled.check, chains.check):
            assert ("does not cover" in told(use)) == (high == 3)


TRIALS, SUCCESSES = 1e8, 3e7
POSTERIOR = stats.beta(SUCCESSES + 1, TRIALS - SUCCESSES + 1)
ROUNDED = {
    "large": lambda p: SUCCESSES * jnp.log(p) + (TRIALS - SUCCESSES) * jnp.log1p(-p),
    "cancelled": lambda p: jax_stats.binom.logpmf(SUCCESSES, TRIALS, p),
}


@pytest.mark.parametrize("name", quick(SAMPLERS, "importance", "random_walk"))
@pytest.mark.medium
def test_a_rounded_log_density(name, key):
    sample, proposal = SAMPLERS[name], js.Laplace(0.3, 1e-4)
    for target in ROUNDED.values():
        assert "x64" in told(lambda target=target: sample(key, target, proposal))
    draws = sample(
        key,
        lambda p: (
            js.Binomial(int(TRIALS), jnp.clip(p, 0, 1)).log_prob(SUCCESSES)
            if name != "adaptive_rejection"
            else -0.5 * ((p - 0.3) / POSTERIOR.std()) ** 2
        ),
        proposal,
    )
    assert_mean(draws, POSTERIOR.mean(), POSTERIOR.std())
    assert np.float64(draws).var() / POSTERIOR.var() == pytest.approx(
        1, abs=5 * (2 / LEAST_ESS) ** 0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["importance", "random_walk"])
def test_x64_cures_rounding(name, key):
    with jax.enable_x64():
        draws = SAMPLERS[name](key, ROUNDED["cancelled"], js.Laplace(0.3, 1e-4))
    assert_mean(draws, POSTERIOR.mean(), POSTERIOR.std())


@pytest.mark.slow
def test_rounding_in_several_dimensions(key):
    def target(x, constant):
        return constant - (x * x).sum() / 2

    proposal = js.Laplace(np.zeros(2))
    for sample in (
        lambda f: js.rejection(key, f, proposal, 100),
        lambda f: js.importance(key, f, proposal, N),
        lambda f: js.find_bound(f, proposal),
    ):
        assert "x64" in told(lambda sample=sample: sample(lambda x: target(x, -1e8)))
        assert not told(lambda sample=sample: sample(lambda x: target(x, -1e3)))


DATA = np.array([0.5, 1.5, 2.0])
SLIPS = {
    "frozen at one value": lambda x: -((x - np.random.normal()) ** 2),
    "index 3 of an axis of length 3": lambda x: -((x - jnp.asarray(DATA)[3]) ** 2),
    "3 x 3 terms": lambda x: -((DATA[:, None] - x * DATA) ** 2).sum(),
    "read as the log": js.posterior(js.Normal(), lambda x: jax_stats.norm.pdf(DATA, x)),
}


@pytest.mark.parametrize("name", [*SAMPLERS, "tune", "find_bound", "expectation"])
@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.lenient
def test_a_slip_is_told_before_any_work(name, slip, key):
    call = SAMPLERS | {
        "tune": lambda key, target, _: js.tune(key, target, js.Laplace, 0.0),
        "find_bound": lambda _, *laws: js.find_bound(*laws),
        "expectation": lambda key, *laws: js.expectation(key, *laws, N),
    }
    with pytest.raises(js.SamplingWarning, match=slip):
        call[name](key, SLIPS[slip], js.Laplace())


Z = np.random.default_rng(0).normal(size=50)
BY_LOGS = {
    "WeightedSamples": lambda key, logs: js.WeightedSamples(np.arange(len(logs)), logs).resample(
        key, 999
    ),
    "resample": lambda key, logs: js.resample(key, logs, 999),
    "Categorical": lambda key, logs: js.Categorical(logits=logs).sample(key, 999),
    "random.categorical": lambda key, logs: js.random.categorical(key, logs, shape=(999,)),
}


@pytest.mark.parametrize("name", BY_LOGS)
def test_log_weights_in_float64_keep_their_differences(name, key):
    np.testing.assert_array_equal(BY_LOGS[name](key, Z / 2 - 1e8), BY_LOGS[name](key, Z / 2))


@pytest.mark.parametrize("name", BY_LOGS)
@pytest.mark.slow
def test_weights_in_place_of_their_logs(name, key):
    weights = np.array([0.9, 0.1, 0.0])
    with pytest.warns(js.SamplingWarning, match="read as logs"):
        BY_LOGS[name](key, weights)
    assert 2 not in BY_LOGS[name](key, jnp.log(weights))
    for honest in (weights - 1, [0.5, 0.5], [0.0, 1.0], [0.9, 0.2, 0.0]):
        assert 1 in BY_LOGS[name](key, honest)


def test_the_offset_of_log_weights_stays_in_what_depends_on_it():
    plain, shifted = (js.WeightedSamples(Z, Z / 2 + offset) for offset in (0, 70))
    np.testing.assert_allclose(shifted.log_weights, Z / 2 + 70, rtol=2e-7)
    for a, b in ((plain, shifted), (plain.smoothed(), shifted.smoothed())):
        assert b.log_normalizer.value == pytest.approx(float(a.log_normalizer.value) + 70, abs=2e-5)
    estimate = shifted.expectation(jnp.square, self_normalized=False)
    assert estimate.value == pytest.approx((Z**2 * np.exp(Z / 2 + 70)).mean(), rel=2e-5)


TIMES = 60.0 * np.arange(61)
BY_VALUES = {
    "WeightedSamples": lambda x: js.WeightedSamples(x, np.zeros(61)).expectation(lambda x: x).value,
    "Categorical": lambda x: js.Categorical(np.ones(61), values=x).mean,
    "from_cdf": lambda x: js.from_cdf(np.linspace(0, 1, 61), x).mean,
}


@pytest.mark.parametrize("name", BY_VALUES)
def test_values_that_float32_cannot_tell_apart(name):
    with pytest.raises((js.SamplingWarning, ValueError), match=r"float32.*subtract their offset"):
        BY_VALUES[name](1.7e9 + TIMES)
    assert BY_VALUES[name](TIMES) == pytest.approx(1800)


def test_integers_beyond_int32():
    for make in (BY_VALUES["WeightedSamples"], BY_VALUES["Categorical"]):
        values = 2**40 * np.arange(61)
        with pytest.warns(js.SamplingWarning, match="wrap around"):
            make(values)
        assert make(values * 1.0) == pytest.approx(30 * 2**40)


@pytest.mark.medium
def test_a_chance_of_success_that_rounds_to_one(key):
    for draw in (
        lambda *x: js.Binomial(*x).sample(key, N),
        lambda *x: js.random.binomial(key, *x, (N,)),
    ):
        with pytest.raises(js.SamplingWarning, match="count the failures"):
            draw(10**9, 1 - 1e-9)
        assert_mean(draw(10**9, 1e-9), 1, 1)
        assert_mean(draw(10, 1 - 1e-9), 10, 1e-4)


@pytest.mark.medium
def test_probabilities_below_float32(key):
    assert_mean(js.random.choice(key, 2, (N,), p=np.array([1e-38, 3e-38])), 0.75, 0.44)
    row = np.array([1, 1e-55, 3e-55])
    assert js.Categorical(row).log_prob(1) == pytest.approx(np.log(1e-55))
    assert js.Categorical(row[1:]).mean == pytest.approx(0.75, rel=1e-5)
    matrix = np.array([row, [0, 1, 0], [0, 0, 1]])
    with pytest.warns(js.SamplingWarning, match="0 in float32.*x64"):
        js.MarkovChain(matrix)
    with jax.enable_x64():
        assert js.MarkovChain(matrix).hitting_probabilities([1])[0] == pytest.approx(0.25)


@pytest.mark.parametrize("name", ["ess", "rhat", "mcse", "autocorrelation", "interval"])
def test_one_chain_of_vectors_read_as_many_chains(name):
    statistic, x = getattr(js.diagnostics, name), np.random.default_rng(0).normal(size=(5000, 5))
    with pytest.raises(js.SamplingWarning, match=r"5,000 chains of 5 draws.*x\[None\]"):
        statistic(x)
    assert np.shape(statistic(x[None]))[-1] == 5


def test_a_size_in_place_of_a_key():
    with pytest.raises(TypeError, match=r"sample\(key, 1000\)"):
        js.Normal().sample(1000)


@pytest.mark.parametrize("name", [*BY_PROPOSAL, "rejection"])
@pytest.mark.slow
def test_a_proposal_whose_draws_underflow(key, name):
    """Most of them are the least float, where the ratio of densities is not that of the masses."""
    with pytest.warns(js.SamplingWarning) as record:
        SAMPLERS[name](key, js.Gamma(0.01), js.Gamma(0.002))
    assert any("last float" in str(warning.message) for warning in record)
