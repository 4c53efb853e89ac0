"""``tune`` with no family, and what stands on its proposal."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxsim as js
from tests.checks import assert_law, assert_near
from tests.mcmc import posteriors
from tests.tuning import targets

medium, slow = pytest.mark.medium, pytest.mark.slow
FIT_KEY = jax.random.key(1)


def weighed(key, target, tuned, n=5000):
    """A good fit may still have one weight that stands out, which its error bar allows for."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the weights have a heavy tail")
        weighted = js.importance(key, target, tuned.proposal, n)
    return weighted, weighted.ess / n


@functools.cache
def fitted(name):
    if name == "funnel":
        return targets.log_funnel, js.tune(FIT_KEY, targets.log_funnel, init=np.zeros(10))
    problem = targets.centred_schools()
    return problem.target, js.tune(FIT_KEY, problem.target, init=problem.init)


@slow
@pytest.mark.lenient
@pytest.mark.parametrize("name", ["funnel", "schools"])
def test_a_target_with_no_mode(key, name):
    target, tuned = fitted(name)
    weighted, share = weighed(key, target, tuned)
    assert share > 0.3
    assert_near(weighted.log_normalizer, 0 if name == "funnel" else np.log(targets.mass_of_tau()))


@slow
@pytest.mark.lenient
@pytest.mark.optimized
@pytest.mark.filterwarnings("ignore:.* (steps were divergent|proposals met a NaN)")
@pytest.mark.parametrize("name", ["funnel", "schools"])
def test_nuts_through_the_proposal_reaches_the_neck(key, name):
    target, tuned = fitted(name)
    chains = js.mcmc.run(key, js.mcmc.nuts(target, transport=tuned.proposal), tuned.proposal, 3000)
    if name == "funnel":
        scales, cuts = chains.samples[..., 0], np.array([-7.0, -3, 0, 6])
        chances = stats.norm.cdf(cuts, scale=3)
    else:
        scales, cuts = chains.samples["tau"], np.array([0.1, 1, 3, 10])
        chances = np.array([targets.mass_of_tau(x) for x in cuts]) / targets.mass_of_tau()
    below = np.float32(scales[..., None] < cuts)
    assert np.all(abs(below.mean(axis=(0, 1)) - chances) < 5 * js.diagnostics.mcse(below))
    # Plain NUTS gets under 0.002 on both. In a rare run one chain lingers, hence the median.
    worth = np.median([js.diagnostics.ess(chain) for chain in scales])
    assert len(scales) * worth / chains.n_evaluations > 0.03


@slow
@pytest.mark.lenient
@pytest.mark.parametrize("name", posteriors.MODELS)
def test_reference_posteriors(key, name):
    model, reference = posteriors.load(name)
    tuned = js.tune(FIT_KEY, model.target, init=model.init, support=model.support)
    assert tuned.effective_share > 0.9
    means = weighed(key, model.target, tuned)[0].expectation(model.reported)
    errors = np.hypot(means.std_error, reference["mcse_mean"])
    assert np.all(abs(means.value - reference["mean"]) < 5 * errors)


@slow
@pytest.mark.lenient
def test_bananas_in_more_coordinates_than_numpy_trains(key):
    tuned = js.tune(FIT_KEY, targets.log_bananas, init=np.zeros(26))
    weighted, share = weighed(key, targets.log_bananas, tuned)
    assert share > 0.5
    assert_near(weighted.log_normalizer, 0)


@medium
@pytest.mark.lenient
def test_a_narrow_mode_beside_a_wide_one(key):
    target = targets.log_two_modes
    tuned = js.tune(FIT_KEY, target, init=np.zeros(6))
    weighted, share = weighed(key, target, tuned)
    assert share > 0.9
    assert_near(weighted.log_normalizer, 0)
    assert_near(weighted.expectation(lambda x: x[0] > 1), 0.3)
    with pytest.warns(js.SamplingWarning, match="has 2 separate parts"):
        js.mcmc.nuts(target, transport=tuned).step(key, js.mcmc.nuts(target).init(np.zeros(6)))


@slow
@pytest.mark.lenient
@pytest.mark.parametrize("scales", [(0.1, 1.0), (1.0, 20.0)])
def test_a_spike_and_a_slab_with_one_peak(key, scales):
    target = lambda x: jnp.logaddexp(*(norm.logpdf(x, 0, s).sum() for s in scales))  # noqa: E731
    tuned = js.tune(FIT_KEY, target, init=np.zeros(10))
    assert_near(weighed(key, target, tuned)[0].log_normalizer, np.log(2))


@slow
@pytest.mark.optimized
def test_a_matrix_with_a_heavy_tail_never_overflows(key):
    target = js.InverseWishart(4.0, 50 * np.eye(3))
    tuned = js.tune(FIT_KEY, target, init=np.eye(3))
    assert_near(weighed(key, target, tuned, 50_000)[0].log_normalizer, 0)


@medium
def test_units_far_from_those_of_the_start(key, dtype):
    means, scales = np.array([[1e-6, 1e6, 3], [1e-7, 1e4, 1e-3]], dtype)
    target = lambda x: norm.logpdf(x, means, scales).sum()  # noqa: E731
    tuned = js.tune(FIT_KEY, target, init=np.zeros(3, dtype))
    assert tuned.effective_share > 0.95
    assert tuned.proposal.sample(key).dtype == dtype


@slow
def test_it_serves_sir_and_an_independent_chain(key):
    target = js.Gamma(0.7)
    proposal = js.tune(FIT_KEY, target, init=1).proposal
    assert proposal.support[0] == 0
    assert_law(js.sir(key, target, proposal, 3000).samples, stats.gamma(0.7))
    chains = js.mcmc.run(key, js.mcmc.independent(target, proposal), proposal, 2000)
    assert chains.acceptance_rate > 0.9
    assert_near(chains.expectation(), 0.7)


@slow
def test_a_batch_of_fits_under_jit_and_the_gradient_of_their_evidence(key):
    def log_evidence(a):
        target = lambda x: (a - 1) * jnp.log(x) - x  # noqa: E731
        tuned = js.tune(FIT_KEY, target, init=1.0, support=(0, jnp.inf))
        weighted = js.importance(key, target, tuned.proposal, 10_000)
        return weighted.log_normalizer.value, (weighted.log_normalizer, tuned.status)

    shapes = np.float32([2, 30, np.nan])
    slopes, (estimates, status) = jax.jit(jax.vmap(jax.grad(log_evidence, has_aux=True)))(shapes)
    assert status.name == ["ok", "ok", "no_start"]
    assert np.all(estimates.std_error[:2] < 0.002)
    assert_near(jax.tree.map(lambda x: x[:2], estimates), special.gammaln([2, 30]))
    errors = np.sqrt(special.polygamma(1, [2, 30]) / 10_000)
    assert np.all(abs(slopes[:2] - special.digamma([2, 30])) < 5 * errors)


@medium
def test_a_poor_fit_is_told():
    target = lambda x: jnp.where((x > 0).all(), -x.sum(), -jnp.inf)  # noqa: E731
    with pytest.warns(js.SamplingWarning, match=r"effective share is 0\.0.* Pareto's k is"):
        js.tune(FIT_KEY, target, init=np.ones(20), steps=50)


@slow
def test_too_many_peaks_are_told():
    target = lambda x: 50 * jnp.cos(x).sum() - (x * x).sum() / 500  # noqa: E731
    with pytest.warns(js.SamplingWarning, match="over 16 separate peaks"):
        js.tune(FIT_KEY, target, init=js.Normal(np.zeros(2), 15.0), steps=25)


def normal(x):
    return -(x * x).sum() / 2


@pytest.mark.parametrize(
    ("target", "options", "error", "message"),
    [
        (normal, {"init": np.zeros(201)}, ValueError, "at most 200 coordinates"),
        (normal, {"init": js.Poisson(2.0)}, ValueError, "only to real numbers"),
        (normal, {"init": np.nan}, ValueError, "init holds a NaN"),
        (normal, {"init": -1.0, "support": (0, 1)}, ValueError, "not strictly inside"),
        (normal, {"init": 0.0, "n": 500}, ValueError, "are for a family"),
        (normal, {"family": js.Normal, "init": 0.0, "support": (0, 1)}, ValueError, "has its own"),
        (normal, {"family": 0.0}, TypeError, "pass the start as init"),
        (normal, {}, TypeError, "tune needs init"),
        (js.from_numpy(normal), {"init": 0.0}, TypeError, "pass Chains as init"),
        pytest.param(
            lambda x: jnp.log(-x * x), {"init": 1.0}, ValueError, "any start", marks=medium
        ),
        pytest.param(
            lambda x: -(x[0] ** 2), {"init": [0.0, 0]}, js.SamplingError, "integral", marks=medium
        ),
    ],
)
def test_bad_input(target, options, error, message):
    with pytest.raises(error, match=message):
        js.tune(FIT_KEY, target, **options)


@medium
def test_a_transport_must_suit_the_chain(key):
    proposal = js.tune(FIT_KEY, normal, init=0.5).proposal
    with pytest.raises(TypeError, match="fitted with no family"):
        js.mcmc.nuts(normal, transport=js.Normal())
    with pytest.raises(ValueError, match="another support"):
        js.mcmc.run(key, js.mcmc.nuts(normal, support=(0, 1), transport=proposal), 0.5, 10)
    with pytest.raises(ValueError, match=r"but the chain moves float32\[2\]"):
        js.mcmc.run(key, js.mcmc.nuts(normal, transport=proposal), np.zeros(2), 10)
