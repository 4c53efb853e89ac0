"""NUTS, and the warm-up that gradients allow. Its invariance is in ``test_kernels.py``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxsim as js
from tests.checks import assert_law, assert_lowers_for_accelerators
from tests.mcmc.test_kernels import step_from

slow = pytest.mark.slow


def assert_moments(chains, f, expected):
    estimate = chains.expectation(f)
    assert (abs(np.asarray(estimate.value) - expected) < 5 * np.asarray(estimate.std_error)).all()


def cost(chains):
    """Gradients for each effective draw."""
    sizes = jax.tree.leaves(js.diagnostics.ess(chains.samples))
    return int(chains.n_evaluations) / min(float(x.min()) for x in sizes)


def funnel(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


@pytest.mark.medium
def test_it_needs_no_tuning(key, dtype):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 25)) @ np.linalg.cholesky(0.95 + 0.05 * np.eye(25)).T
    x *= 10 ** rng.uniform(-2, 2, 25)
    y = x @ rng.normal(size=25) + rng.normal(size=200)
    kernel = js.mcmc.nuts(lambda beta: norm.logpdf(y, x @ beta).sum())
    chains = js.mcmc.run(key, kernel, np.zeros(25), 1000)
    mean, sd = np.linalg.lstsq(x, y)[0], np.diag(np.linalg.inv(x.T @ x)) ** 0.5
    assert chains.samples.dtype == dtype and chains.n_divergent == 0 and cost(chains) < 6
    assert_moments(chains, lambda beta: (beta - mean) / sd, 0)
    assert_moments(chains, lambda beta: ((beta - mean) / sd) ** 2, 1)


@slow
@pytest.mark.filterwarnings("ignore:.*saturated")
@pytest.mark.parametrize("max_depth", [2, 10])
def test_deep_trees_leave_the_target_invariant(max_depth):
    """Untuned, so that the wide coordinate needs long paths, and they differ between chains."""
    laws, rng = (
        [stats.logistic(0, 0.5), stats.t(5, 0, 3), stats.norm(0, 12)],
        np.random.default_rng(0),
    )

    def target(x):
        first = jax.scipy.stats.logistic.logpdf(2 * x[0])
        return first + jax.scipy.stats.t.logpdf(x[1] / 3, 5) + norm.logpdf(x[2] / 12)

    starts = np.column_stack([law.rvs(40_000, random_state=rng) for law in laws])
    ends, chains = step_from(js.mcmc.nuts(target, max_depth=max_depth), starts)
    assert int(chains.n_evaluations) > 5 * len(starts) * (2 if max_depth == 2 else 10)
    for draws, law in zip(ends.T, laws, strict=True):
        assert_law(draws, law)


@slow
@pytest.mark.parametrize("make", [js.mcmc.nuts, js.mcmc.mala])
def test_correlations_are_learnt_above_the_dense_limit(key, make):
    rng, variances = np.random.default_rng(0), np.array([100, 30, 0.01])
    axes, scales = np.linalg.qr(rng.normal(size=(150, 3)))[0], 10 ** rng.uniform(-1, 1, 150)

    def target(x):
        z = x / scales
        return -(z @ z + (z @ axes) ** 2 @ (1 / variances - 1)) / 2

    is_nuts = make is js.mcmc.nuts
    chains = js.mcmc.run(key, make(target), np.ones(150), 1000 if is_nuts else 20_000, warmup=2000)
    assert_moments(chains, lambda x: ((x / scales) @ axes) ** 2, variances)
    assert cost(chains) < 100  # with scales alone, a path would be 100 times the narrowest sd
    assert max(x.size for x in jax.tree.leaves(chains.state)) <= 32 * 150


@slow
@pytest.mark.parametrize("size", [2, 10])
def test_a_funnel_is_reported(key, size):
    with pytest.warns(js.SamplingWarning) as caught:
        js.mcmc.run(key, js.mcmc.nuts(funnel), np.ones(size), 1000)
    assert any("non-centred" in str(x.message) for x in caught)


@slow
def test_divergences_are_counted_and_exported(key):
    kernel = js.mcmc.nuts(lambda x: jnp.where(x > 0, -(x**2) / 2, -jnp.inf))
    with pytest.warns(js.SamplingWarning, match="divergent.*support"):
        chains = js.mcmc.run(key, kernel, 1.0, 5000)
    assert_moments(chains, lambda x: x, (2 / np.pi) ** 0.5)
    found = chains.to_arviz().sample_stats
    assert found["diverging"].shape == (4, 5000) and chains.n_nan == 0
    assert found["diverging"].values.sum() == chains.n_divergent > 0
    assert found["n_steps"].values.sum() == chains.n_evaluations
    assert (found["energy"].values >= np.asarray(chains.samples) ** 2 / 2 - 1e-5).all()


@slow
def test_saturated_trees_are_counted(key):
    with pytest.warns(js.SamplingWarning, match="saturated.*max_depth"):
        chains = js.mcmc.run(key, js.mcmc.nuts(js.Normal(), max_depth=1), 0.0, 2000, thin=2)
    assert chains.n_evaluations == 4 * 4000 > chains.n_saturated > 0


@slow
@pytest.mark.parametrize("make", [js.mcmc.nuts, js.mcmc.slice_sampler])
def test_a_run_can_be_continued_and_stepped_by_hand(key, make):
    kernel = make(js.Gamma(3.0))
    whole, first = (js.mcmc.run(key, kernel, 1.0, n) for n in (90, 45))
    second = js.mcmc.run(key, kernel, first.state, 45, warmup=0)
    np.testing.assert_allclose(np.hstack([first.samples, second.samples]), whole.samples, rtol=1e-3)
    state, transition = kernel.step(key, kernel.init(1.0))
    assert transition.accepted == (state.position != 1) and state.position > 0
    assert_lowers_for_accelerators(lambda key: js.mcmc.run(key, kernel, 1.0, 10).samples, key)


@slow
def test_on_a_mesh(key):
    mesh = jax.make_mesh((2,), ("chains",))
    chains = js.mcmc.run(key, js.mcmc.nuts(js.Normal(3.0)), 0.0, 500, warmup=200, mesh=mesh)
    assert len(chains.samples.sharding.device_set) == 2
    assert_moments(chains, lambda x: x, 3)


@pytest.mark.parametrize("options", [{"target_accept": 1.0}, {"max_depth": 0}, {"support": "ball"}])
def test_bad_settings(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        js.mcmc.nuts(js.Normal(), **options)
