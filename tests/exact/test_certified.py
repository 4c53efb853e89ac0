"""Targets whose programs can be read. The search must find all their mass, and say so."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jax_stats
from scipy import integrate, special, stats

import jaxsim as js
from tests.checks import assert_count, assert_law
from tests.exact.formulas import FORMULAS
from tests.exact.hard_densities import FAMILIES, HARD, NOT_DENSITIES, Blend
from tests.exact.test_from_density import assert_accurate

FLOAT32 = np.dtype("float32")
NARROW_OR_FAR = [name for name in HARD if "far" in name or "spike" in name]


def slow_unless(quick, names):
    return [pytest.param(x, marks=[] if x in quick else [pytest.mark.slow]) for x in names]


@pytest.mark.parametrize("name", slow_unless(NARROW_OR_FAR, HARD))
def test_hard_densities(name, dtype):
    case = HARD[name]
    law = js.from_density(functools.partial(case.log_density, jnp), case.support)
    assert_accurate(law, case.law, dtype, case.rounding)
    assert law.certified


@pytest.mark.slow
@pytest.mark.parametrize("name", NOT_DENSITIES)
def test_what_is_no_density(name, dtype):
    target, support, fault = NOT_DENSITIES[name]
    with pytest.raises(js.SamplingError, match=WORDS[fault]):
        js.from_density(functools.partial(target, jnp), support)


WORDS = {
    "not_integrable": "not integrable",
    "no_mass": "no mass",
    "nan_density": "NaN or",
    "tail_out_of_range": "overflows",
    "too_many_intervals": "too many",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_scipy_families(name, dtype):
    truth = getattr(stats, name)(*FAMILIES[name])
    law = js.from_density(lambda x: FORMULAS[name](x, *FAMILIES[name]), truth.support())
    assert_accurate(law, truth, dtype, rounding=200 if name in ("chi", "chi2", "f") else 0)
    assert law.certified


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "truth"),
    [
        (js.Beta(2, 3), stats.beta(2, 3)),
        (js.Gamma(0.5), stats.gamma(0.5)),
        (js.StudentT(3), stats.t(3)),
        (js.LogNormal(), stats.lognorm(1)),
        (js.Truncated(js.Normal(), 1, 3), stats.truncnorm(1, 3)),
    ],
)
def test_our_own_laws(target, truth):
    law = js.from_density(target)
    assert_accurate(law, truth, FLOAT32)
    assert law.certified


RANDOM = np.random.default_rng(0)
COUNTS, REALS = RANDOM.poisson(4, 50), np.float32(RANDOM.normal(1, 1, 200))
LABELS = np.float32(RANDOM.random(200) < special.expit(0.7 * REALS))

# Each takes the modules for arrays and for laws, and has its mass within (0.1, 9).
POSTERIORS = {
    "normal mean": lambda xp, laws, m: laws.norm.logpdf(REALS, m).sum(-1),
    "normal scale": lambda xp, laws, s: laws.norm.logpdf(REALS, 1, s).sum(-1),
    "poisson rate": lambda xp, laws, r: (COUNTS * xp.log(r) - r).sum(-1),
    "cauchy location": lambda xp, laws, m: laws.cauchy.logpdf(REALS, m).sum(-1),
    "laplace location": lambda xp, laws, m: laws.laplace.logpdf(REALS, m).sum(-1),
    "logistic slope": lambda xp, laws, b: (LABELS * b * REALS - xp.logaddexp(0, b * REALS)).sum(-1),
    "gamma shape": lambda xp, laws, a: laws.gamma.logpdf(COUNTS + 0.5, a).sum(-1),
}


@pytest.mark.parametrize("name", slow_unless(["normal mean"], POSTERIORS))
@pytest.mark.lenient
@pytest.mark.medium
def test_posteriors(name):
    law = js.from_density(functools.partial(POSTERIORS[name], jnp, jax_stats), (0, np.inf))
    x = np.linspace(0.01, 9, 20_001)
    log_density = POSTERIORS[name](np, stats, x[:, None])
    cdf = integrate.cumulative_simpson(np.exp(log_density - log_density.max()), x=x, initial=0)
    assert abs(law.cdf(x) - cdf / cdf[-1]).max() <= law.u_error < 1e-4
    assert law.certified


def spiked(x):
    return jnp.log(jnp.exp(-(x**2) / 2) + 1e5 * jnp.exp(-(((x - 1.234) * 1e5) ** 2) / 2))


DATA = np.append(np.random.default_rng(0).normal(size=99), 500.0)

# A target, its support, and an interval with the share of the mass in it.
HIDDEN = {
    "spike": (spiked, (-np.inf, np.inf), (1.2339, 1.2341), 0.5),
    "far mode": (
        lambda x: jnp.log(jnp.exp(-(x**2) / 2) + 100 * jnp.exp(-(((x - 1000) * 100) ** 2) / 2)),
        (-np.inf, np.inf),
        (999, 1001),
        0.5,
    ),
    "far datum": (
        lambda x: jnp.log(jax_stats.norm.pdf(x, DATA, 0.1).mean()),
        (-np.inf, np.inf),
        (499, 501),
        0.01,
    ),
    "thin step": (
        lambda x: jnp.where((x > 0.25) & (x < 0.25 + 2**-17), 17 * np.log(2), 0),
        (0, 1),
        (0.25, 0.25 + 2**-17),
        0.5,
    ),
    "peak in a table": (
        lambda x: jnp.log(
            jnp.interp(x, np.array([0, 0.5, 0.50002, 0.50004, 9]), np.array([1, 1, 45e4, 1, 1]))
        ),
        (0, 9),
        (0.5, 0.5001),
        0.5,
    ),
}


@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", HIDDEN)
def test_mass_between_any_points_that_a_scan_would_try(name, is_traced):
    target, support, (low, high), share = HIDDEN[name]
    make = functools.partial(js.from_density, target, support)
    law = jax.jit(make)() if is_traced else make()
    assert law.cdf(high) - law.cdf(low) == pytest.approx(share, rel=5e-3)
    assert law.certified


@pytest.mark.slow
def test_a_spike_sets_the_bound_and_the_box(key):
    bound = js.find_bound(spiked, js.Laplace())
    assert bound.log_bound == pytest.approx(np.log(2e5) + 1.234, abs=1e-3) and bound.certified
    with pytest.raises(js.SamplingError, match=r"violated.* at 1\.23"):
        js.rejection(key, spiked, js.Laplace(), 10, log_bound=2.0)
    with pytest.raises(js.SamplingError, match="not log-concave"):
        js.adaptive_rejection(key, spiked, 10)


@pytest.mark.slow
def test_a_spike_is_drawn_or_the_run_fails(key):
    fitted = js.Mixture([1, 1], js.Cauchy([0, 1.234], [1, 1e-5]))
    for result in (
        js.rejection(key, spiked, fitted, 1000),
        js.ratio_of_uniforms(key, spiked, 50, max_proposals=10**8),
    ):
        assert_count((abs(result.samples - 1.234) < 1e-4).sum(), len(result.samples), 0.5)
        assert result.certified
    with pytest.raises(js.SamplingError, match="acceptance rate"):
        js.rejection(key, spiked, js.Laplace(), 10_000)


def test_a_far_state_is_found():
    with pytest.raises(js.SamplingError, match=r"share 0\.5 of the mass"):
        js.from_pmf(lambda k: jnp.where((k == 3) | (k == 7_654_321), 0, -jnp.inf), (0, np.inf))
    law = js.from_pmf(lambda k: jnp.where(k == 7_654_321, 0, -jnp.inf), (0, np.inf))
    assert law.mean == 7_654_321 and law.certified


@pytest.mark.slow
def test_a_callback_is_served_but_not_certified(key):
    def target(x):
        return jax.pure_callback(lambda x: -abs(x), x, x, vmap_method="expand_dims")

    law, box = js.from_density(target), js.ratio_of_uniforms(key, target, 10_000)
    found = js.rejection(key, target, js.Cauchy(), 10_000)
    given = js.rejection_trials(key, target, js.Laplace(), 10_000, log_bound=np.log(2))
    for result, draws in [
        (law, law.sample(key, 10_000)),
        (box, box.samples),
        (found, found.samples),
        (given, given.points),
    ]:
        assert_law(draws, stats.laplace())
        assert not result.certified


@pytest.mark.slow
def test_a_given_bound_is_certified_only_if_it_was_searched(key):
    def run():
        return js.rejection(key, lambda x: -(x**2) / 2, js.Laplace(), 10, log_bound=1.2)

    assert run().certified and not jax.jit(run)().certified
    assert not js.find_bound(lambda x: -x @ x, js.Normal(jnp.zeros(2))).certified


@pytest.mark.parametrize("seed", slow_unless([0], range(8)))
@pytest.mark.lenient
@pytest.mark.medium
def test_random_spikes(seed, dtype):
    rng = np.random.default_rng(seed)
    loc = np.float32(rng.normal(size=5) * 10 ** rng.uniform(-3, 6, 5))
    scale = np.float32(abs(loc) * 10 ** rng.uniform(-5, 0, 5))
    law = js.from_density(lambda x: jnp.log(jax_stats.norm.pdf(x, loc, scale).sum()))
    parts = [stats.norm(float(m), float(s)) for m, s in zip(loc, scale, strict=True)]
    assert_accurate(law, Blend(*parts), dtype)
    assert law.certified
