"""Each kernel leaves its target invariant, and the same test notices a term that is left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._spaces.constraints import Range
from jaxsim.mcmc import _hastings, _kernel, _walks
from tests.checks import assert_count, assert_frequencies, assert_law, assert_mean

CHAINS = 20_000
GAMMA, BETA, POISSON = stats.gamma(3), stats.beta(2, 5), stats.poisson(4)


def gamma(x):
    return js.Gamma(3.0, 1.0).log_prob(x)


def step_from(kernel, starts, steps=5):
    """Many chains, a few steps each."""
    chains = len(jax.tree.leaves(starts)[0])
    result = js.mcmc.run(
        jax.random.key(0), kernel, starts, 1, chains=chains, warmup=0, thin=steps, per_chain=True
    )
    return jax.tree.map(lambda x: np.asarray(x)[:, 0], result.samples), result


def assert_invariant(kernel, law, chains=CHAINS):
    starts = law.rvs(chains, random_state=0)
    ends, _ = step_from(kernel, starts)
    assert np.mean(~np.isclose(ends, starts)) > 0.5, "a kernel that stays put proves nothing"
    assert_law(ends, law)


KERNELS = {
    "walk": lambda: (js.mcmc.random_walk(gamma, 3.0), GAMMA),
    "walk on a log": lambda: (js.mcmc.random_walk(gamma, 1.0, support=(0, np.inf)), GAMMA),
    "walk on a logit": lambda: (js.mcmc.random_walk(js.Beta(2, 5), 2.0, support=(0, 1)), BETA),
    "walk on integers": lambda: (js.mcmc.random_walk(js.Poisson(4.0), 3.0), POISSON),
    "mala": lambda: (js.mcmc.mala(gamma, 1.5), GAMMA),
    "mala on a log": lambda: (js.mcmc.mala(gamma, 0.3, support=(0, None)), GAMMA),
    "nuts": lambda: (js.mcmc.nuts(js.Beta(2, 5)), BETA),
    "slice": lambda: (js.mcmc.slice_sampler(gamma, 0.5), GAMMA),
    "slice on a logit": lambda: (js.mcmc.slice_sampler(js.Beta(2, 5)), BETA),
    "metropolis": lambda: (
        js.mcmc.metropolis(js.Poisson(4.0), lambda key, k: k + js.random.randint(key, (), -3, 4)),
        POISSON,
    ),
    "independent": lambda: (js.mcmc.independent(gamma, js.Exponential(0.4)), GAMMA),
    "hastings": lambda: (
        js.mcmc.metropolis_hastings(gamma, lambda x: js.LogNormal(jnp.log(x), 1.0)),
        GAMMA,
    ),
    "hastings on integers": lambda: (
        js.mcmc.metropolis_hastings(js.Poisson(4.0), lambda k: js.Poisson(k + 1.5)),
        POISSON,
    ),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.lenient
@pytest.mark.medium
def test_the_target_is_invariant(name):
    assert_invariant(*KERNELS[name]())


@pytest.mark.slow
def test_invariance_in_float64(x64):
    assert_invariant(*KERNELS["mala on a log"]())


def drop_hastings_term(monkeypatch):
    def accept(threshold, state, proposed, hastings):
        return _kernel.accept(threshold, state, proposed, 0.0)

    monkeypatch.setattr(_hastings, "accept", accept)
    monkeypatch.setattr(_walks, "accept", accept)
    monkeypatch.setattr(_hastings.Independent, "_enter", _hastings.MetropolisHastings._enter)


def drop_jacobian(monkeypatch):
    from_line = Range.from_line
    monkeypatch.setattr(Range, "from_line", lambda *args: (from_line(*args)[0], jnp.zeros(())))


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("hastings", drop_hastings_term),
        ("independent", drop_hastings_term),
        ("mala", drop_hastings_term),
        ("walk on a log", drop_jacobian),
        ("nuts", drop_jacobian),
        ("slice on a logit", drop_jacobian),
    ],
)
@pytest.mark.slow
def test_invariance_fails_without_a_term(name, damage, monkeypatch):
    damage(monkeypatch)
    with pytest.raises(AssertionError, match=r"chi-square|hits"):
        # A size of its own, so that the damaged program is compiled, and never reused.
        assert_invariant(*KERNELS[name](), chains=CHAINS + 1)


@pytest.mark.slow
def test_a_pytree_with_integers_and_every_kind_of_bound():
    def target(p):
        x = p["x"]
        mixed = js.Normal().log_prob(x[0]) + gamma(x[1] - 5) + gamma(2 - x[2])
        return mixed + js.Beta(2, 5).log_prob((x[3] + 1) / 4) + js.Poisson(4.0).log_prob(p["k"])

    rng = np.random.default_rng(0)
    laws = [stats.norm(), stats.gamma(3, 5), GAMMA, stats.beta(2, 5, -1, 4)]
    x = np.column_stack([law.rvs(CHAINS, random_state=rng) for law in laws])
    x[:, 2] = 2 - x[:, 2]
    support = {"x": ([-np.inf, 5, -np.inf, -1], [np.inf, np.inf, 2, 3]), "k": (0, np.inf)}
    kernel = js.mcmc.random_walk(target, {"x": 0.6, "k": 2.0}, support=support, integer=True)
    ends, result = step_from(kernel, {"x": x, "k": POISSON.rvs(CHAINS, random_state=rng)}, 20)
    assert result.acceptance_rate > 0.2 and ends["k"].dtype == np.int32
    ends["x"] = ends["x"] * np.float32([1, 1, -1, 1]) + np.float32([0, 0, 2, 0])
    for draws, law in zip([*ends["x"].T, ends["k"]], [*laws, POISSON], strict=True):
        assert_law(draws, law)


def test_the_scale_is_the_standard_deviation_of_a_step():
    starts = stats.norm.rvs(size=CHAINS, random_state=0)
    _, result = step_from(js.mcmc.random_walk(js.Normal(), 2.4), starts, steps=1)
    rate = 2 / np.pi * np.arctan(2 / 2.4)
    assert_count(round(float(result.acceptance_rate) * CHAINS), CHAINS, rate)


def test_a_matrix_scale_is_a_factor_of_the_covariance():
    factor = np.array([[2.0, 0.0], [-1.0, 0.5]])
    steps, _ = step_from(js.mcmc.random_walk(lambda x: 0.0, factor), np.zeros((CHAINS, 2)), 1)
    assert_mean(steps[:, :, None] * steps[:, None], factor @ factor.T)


@pytest.mark.slow
def test_moves_on_a_finite_space_are_in_detailed_balance():
    weights = np.array([1.0, 4.0, 2.0, 3.0])
    kernel = js.mcmc.independent(lambda k: jnp.log(jnp.asarray(weights))[k], js.Binomial(3, 0.3))
    starts = np.random.default_rng(0).choice(4, CHAINS, p=weights / 10)
    ends, _ = step_from(kernel, starts, steps=1)
    flow = np.outer(weights / 10, stats.binom(3, 0.3).pmf(np.arange(4)))
    flow = np.minimum(flow, flow.T)
    flow += np.diag(weights / 10 - flow.sum(axis=1))
    assert_frequencies(np.bincount(4 * starts + ends, minlength=16), flow.ravel())


def test_an_integer_start_stays_one_if_the_target_indexes_with_it():
    kernel = js.mcmc.random_walk(lambda k: jnp.zeros(3)[k], 1.0)
    assert kernel.init(1).position.dtype == np.int32
    assert js.mcmc.random_walk(gamma).init(1).position.dtype == np.float32


@pytest.mark.slow
def test_the_count_model(key):
    counts = np.array([8, 3, 4, 3, 1, 7, 2, 6, 2, 7])
    prior = js.LogNormal(np.log(4), 0.5)

    def target(rate):
        return prior.log_prob(rate) + js.Poisson(rate).log_prob(counts).sum() - 10_000

    rates = js.mcmc.run(key, js.mcmc.independent(target, prior), 4, 500, chains=200).samples
    assert_mean(rates.mean(axis=1), 4.27746)
    assert_mean(((rates - 4.27746) ** 2).mean(axis=1), 0.62546**2)


def test_a_kernel_steps_outside_the_driver(key):
    kernel = js.mcmc.random_walk(gamma, 1.0, support=(0, np.inf))
    starts = GAMMA.rvs(CHAINS, random_state=0).astype(np.float32)
    step = jax.vmap(lambda key, x: kernel.step(key, kernel.init(x)))
    state, transition = step(jax.random.split(key, CHAINS), starts)
    np.testing.assert_array_equal(state.position != starts, transition.accepted)
    assert_law(state.position, GAMMA)


@pytest.mark.lenient
def test_a_kernel_of_ones_own(key):
    class Autoregression(js.mcmc.Kernel):
        a: float

        def init(self, position):
            return position

        def step(self, key, state):
            return js.Normal(self.a * state, 1).sample(key), js.mcmc.Transition()

    result = js.mcmc.run(key, Autoregression(0.6), 0, 1, chains=CHAINS, warmup=30)
    assert_law(result.samples, stats.norm(0, 1.25))


@pytest.mark.slow
def test_blackjax_nuts():
    blackjax = pytest.importorskip("blackjax")
    nuts = blackjax.nuts(lambda x: -0.5 * (x - 3) ** 2, 0.7, jnp.ones(1), max_num_doublings=3)
    assert_invariant(js.mcmc.from_blackjax(nuts), stats.norm(3), chains=5_000)
    with pytest.raises(TypeError, match="from_blackjax"):
        js.mcmc.run(jax.random.key(0), nuts, 0.0, 10)


@pytest.mark.parametrize("name", ["dynamic_hmc", "ghmc"])
@pytest.mark.slow
@pytest.mark.lenient
def test_blackjax_algorithms_that_start_from_a_key(key, name):
    blackjax = pytest.importorskip("blackjax")
    settings = (0.5, jnp.ones(1)) if name == "dynamic_hmc" else (0.5, jnp.ones(1), 0.5, 0.2)
    algorithm = getattr(blackjax, name)(lambda x: -0.5 * jnp.sum((x - 3) ** 2), *settings)
    kernel = js.mcmc.from_blackjax(algorithm)
    assert_invariant(kernel, stats.norm(3), chains=5_000)
    state = kernel.init(0.0)  # a loop of one's own keeps the momentum from step to step
    assert jax.tree.structure(kernel.step(key, state)[0]) == jax.tree.structure(state)
    assert len(jax.tree.leaves(state)) > 1
