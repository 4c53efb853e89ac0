"""``from_density`` in a box."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxsim as js
from tests.checks import (
    assert_count,
    assert_frequencies,
    assert_independent,
    assert_law,
    assert_lowers_for_accelerators,
    assert_mean,
)
from tests.mcmc import posteriors

N = 100_000
slow = pytest.mark.slow
rng = np.random.default_rng(0)
Y = np.float32(3 + 2 * rng.normal(size=200))
DOSES = np.float32(rng.normal(size=30))
COUNTS = np.float32(rng.poisson(np.exp(1 + DOSES / 2)))


def cube(half, size=2):
    return [-half] * size, [half] * size


def assert_mass(law, log_mass):
    bottom, top = law.log_normalizer_bounds
    assert law.certified and bottom <= log_mass <= top
    assert abs(law.log_normalizer - log_mass) < 0.01


def tilted(a):
    """N((1 / a, 0), 1 / a), whose mass is 2 pi / a exp(1 / (2 a))."""
    return lambda x: -0.5 * a * x @ x + x[0]


@pytest.fixture(scope="module")
def law():
    return js.from_density(tilted(2.0), cube(20))


@pytest.mark.medium
def test_a_banana(key, dtype):
    law = js.from_density(
        lambda x: -0.5 * x[0] ** 2 - 0.5 * (x[1] - x[0] ** 2) ** 2, ([-20, -50], [20, 450])
    )
    x, y = np.asarray(law.sample(key, N)).T
    assert x.dtype == dtype and law.acceptance_rate > 0.8
    assert_law(x, stats.norm())
    assert_law(y - x**2, stats.norm())
    assert_independent(x, y - x**2)
    assert_independent(x[1:], x[:-1])
    assert_mass(law, np.log(2 * np.pi))
    np.testing.assert_allclose(law.mean, [0, 1], atol=0.01)
    np.testing.assert_allclose(law.variance, [1, 3], rtol=0.01)


def test_log_prob_is_normalised(law):
    x = np.float32([[0, 0], [3, -1], [-20, 20]])
    known = stats.multivariate_normal([0.5, 0], 0.5).logpdf(x)
    np.testing.assert_allclose(law.log_prob(x), known, atol=0.01)
    assert law.log_prob([0, 20.1]) == -np.inf and np.isnan(law.log_prob([0, np.nan]))


def test_the_boxes_tile_the_support(law):
    low, high = law.boxes
    assert len(low) == law.n_boxes
    np.testing.assert_allclose(np.float64(high - low).prod(axis=1).sum(), 1600, rtol=1e-5)


@pytest.mark.medium
def test_a_loose_envelope_gives_the_same_law(key):
    law = js.from_density(tilted(2.0), cube(5), max_boxes=12)
    assert law.n_boxes == 12 and law.acceptance_rate < 0.5
    assert_law(law.sample(key, N)[:, 0], stats.norm(0.5, 0.5**0.5))
    assert_mass(law, np.log(np.pi) + 0.25)


@pytest.mark.medium
def test_mean_and_sd_of_data_by_name(key):
    law = js.from_density(
        lambda p: norm.logpdf(Y, p["mu"], p["sd"]).sum() - jnp.log(p["sd"]),
        {"sd": (0, 1000), "mu": (-1000, 1000)},
    )
    draws, y, n = law.sample(key, N), np.float64(Y), len(Y)
    squares = n * y.var()
    assert list(draws) == ["sd", "mu"] and law.acceptance_rate > 0.8
    assert_law(draws["mu"], stats.t(n - 1, y.mean(), y.std(ddof=1) / n**0.5))
    assert_law(squares / draws["sd"] ** 2, stats.chi2(n - 1))
    half = (n - 1) / 2
    assert_mass(law, special.gammaln(half) - half * np.log(np.pi * squares) - np.log(4 * n) / 2)


@slow
def test_narrow_modes_far_apart_have_their_weights(key):
    centres = np.float32([[-50, -50], [5, 5], [-5, 70], [3, -4]])
    weights, sds = np.float32([0.6, 0.3, 0.099, 0.001]), np.float32([0.01, 1, 0.01, 0.001])

    def target(x):
        squares = ((x[None] - centres) ** 2).sum(axis=1)
        return jax.nn.logsumexp(np.log(weights / sds**2) - squares / sds**2 / 2)

    law = js.from_density(target, cube(100))
    distances = np.linalg.norm(np.asarray(law.sample(key, N))[:, None] - centres, axis=2)
    assert_frequencies(np.bincount((distances / sds).argmin(axis=1)), weights)
    assert_mass(law, np.log(2 * np.pi))


@slow
def test_a_thin_ring(key):
    law = js.from_density(lambda x: -0.5 * ((jnp.linalg.norm(x) - 3) / 0.02) ** 2, cube(10))
    x, y = np.float64(law.sample(key, N)).T
    assert_law(np.arctan2(y, x), stats.uniform(-np.pi, 2 * np.pi))
    assert_mean(np.hypot(x, y), 3 + 0.02**2 / 3)
    assert_mass(law, np.log(6 * np.pi * 0.02 * (2 * np.pi) ** 0.5))


@slow
@pytest.mark.parametrize("size, r", [(2, 0.99), (4, 0.9), (5, 0.0)])
def test_a_correlated_normal_in_a_wide_box(key, size, r):
    cov = r + (1 - r) * np.eye(size)
    law = js.from_density(js.MultivariateNormal(np.zeros(size), cov), cube(2000, size))
    x = np.float64(law.sample(key, N))
    assert law.acceptance_rate > 0.2
    assert_law((x @ np.linalg.inv(cov) * x).sum(axis=1), stats.chi2(size))
    assert_mass(law, 0)


@pytest.mark.medium
def test_no_density_on_part_of_the_box(key):
    def target(x):
        return jnp.where(x.sum() < 1, jnp.log(x[0] * x[1] ** 2 * (1 - x.sum())), -jnp.inf)

    law = js.from_density(target, ([0, 0], [1, 1]))
    assert_law(law.sample(key, N)[:, 1], stats.beta(3, 4))
    assert_mass(law, np.log(2 / 720))


@slow
def test_a_pole_along_a_side(key):
    law = js.from_density(lambda x: -jnp.log(x[0]) / 2 - x[0] - x[1] ** 2, ([0, -9], [50, 9]))
    assert_law(law.sample(key, N)[:, 0], stats.gamma(0.5))
    assert_mass(law, np.log(np.pi))


@jax.custom_jvp
def lying(x):
    return 3 * x


lying.defjvps(lambda change, *_: 0 * change)

# Each is 3 x[0], or a step up by 3 at 0.3, in a way that its derivative does not show.
HIDDEN = {
    "stop_gradient": (lambda x: 3 * jax.lax.stop_gradient(x[0]), False),
    "own rule": (lambda x: lying(x[0]), False),
    "where": (lambda x: jnp.where(x[0] > 0.3, 3.0, 0.0), True),
    "floor": (lambda x: 3 * jnp.floor(x[0] + 0.7), True),
    "cond": (lambda x: jax.lax.cond(x[0] > 0.3, lambda: 3.0, lambda: 0.0), True),
    "look-up": (lambda x: jnp.array([0.0, 3.0])[(x[0] + 0.7).astype(int)], True),
    "scan": (
        lambda x: jax.lax.scan(lambda c, _: (c + jnp.floor(x[0] + 0.7), c), 0.0, length=3)[0],
        True,
    ),
    "steep": (lambda x: 3 * jax.nn.sigmoid(1e9 * (x[0] - 0.3)), True),
}


@pytest.mark.parametrize(
    "name", [x if x == "where" else pytest.param(x, marks=slow) for x in HIDDEN]
)
@pytest.mark.medium
def test_a_change_that_derivatives_hide(key, name):
    target, is_step = HIDDEN[name]
    law = js.from_density(target, ([0, 0], [1, 1]))
    below, above = (0.3, 0.7 * np.e**3) if is_step else np.diff(np.exp([0, 0.9, 3])) / 3
    assert_count(int((law.sample(key, N)[:, 0] < 0.3).sum()), N, below / (below + above))
    assert_mass(law, np.log(below + above))


# A likelihood in either module, the box, and a part of it that holds the mass.
MODELS = {
    "Poisson": (
        lambda a, b: js.Poisson(jnp.exp(a + b * DOSES)).log_prob(COUNTS),
        lambda a, b: stats.poisson.logpmf(COUNTS, np.exp(a + b * DOSES)),
        cube(10),
        ([0, -1], [2, 2]),
    ),
    "Binomial": (
        lambda a, b: js.Binomial(20, jax.nn.sigmoid(a + b * DOSES)).log_prob(COUNTS),
        lambda a, b: stats.binom.logpmf(COUNTS, 20, special.expit(a + b * DOSES)),
        cube(10),
        ([-3, -1], [-1, 2]),
    ),
    "Gamma": (
        lambda a, b: js.Gamma(a, b).log_prob(COUNTS + 1),
        lambda a, b: stats.gamma.logpdf(COUNTS + 1, a, scale=1 / b),
        ([0, 0], [100, 100]),
        ([0, 0], [15, 5]),
    ),
    "Beta": (
        lambda a, b: js.Beta(a, b).log_prob(special.expit(DOSES)),
        lambda a, b: stats.beta.logpdf(special.expit(DOSES), a, b),
        ([0, 0], [100, 100]),
        ([0, 0], [15, 15]),
    ),
    "StudentT": (
        lambda a, b: js.StudentT(4.0, a, b).log_prob(DOSES),
        lambda a, b: stats.t.logpdf(DOSES, 4, a, b),
        ([-100, 0], [100, 100]),
        ([-2, 0], [2, 3]),
    ),
}


@slow
@pytest.mark.parametrize("name", MODELS)
def test_a_likelihood_of_ours_against_quadrature(key, name):
    ours, theirs, box, (low, high) = MODELS[name]
    law = js.from_density(lambda x: ours(*x).sum(), box)
    edges = np.linspace(low, high, 301)
    a, b = (edges[1:] / 2 + edges[:-1] / 2).T
    log_masses = theirs(a[:, None, None], b[:, None]).sum(axis=2) + np.log(np.prod(edges[1] - low))
    assert law.acceptance_rate > 0.8
    assert_mass(law, special.logsumexp(log_masses))
    counts = np.histogram(law.sample(key, N)[:, 0], edges[:, 0])[0]
    assert_frequencies(counts, np.exp(log_masses - log_masses.max()).sum(axis=1))


@slow
def test_kidiq_against_its_reference(key):
    model, reference = posteriors.load("kidiq-kidscore_momiq")
    law = js.from_density(model.target, {"beta": ([-999, -99], [999, 99]), "sigma": (0, 999)})
    draws = np.float64(jax.vmap(model.reported)(law.sample(key, N)))
    assert law.acceptance_rate > 0.5
    error = np.hypot(reference["mcse_mean"], reference["sd"] / N**0.5)
    assert (abs(draws.mean(axis=0) - reference["mean"]) < 5 * error).all()
    # An sd from independent draws has a relative error of that of their mean over sqrt(2).
    assert (abs(draws.std(axis=0) - reference["sd"]) < 5 * error / 2**0.5).all()


@pytest.mark.medium
def test_it_is_a_pytree_that_draws_under_jit_and_vmap(key, law):
    draw = jax.jit(jax.vmap(lambda law, key: law.sample(key), (None, 0)))
    assert_law(draw(law, jax.random.split(key, 5000))[:, 1], stats.norm(0, 0.5**0.5))
    assert_lowers_for_accelerators(law.sample, key)


@slow
def test_it_serves_as_any_distribution_does(key, law):
    law = pickle.loads(pickle.dumps(law))
    estimate = js.expectation(key, lambda x: x[0], law, N)
    assert abs(estimate.value - 0.5) < 5 * estimate.std_error
    evidence = js.importance(key, tilted(3.0), law, N).log_normalizer
    assert abs(evidence.value - np.log(2 * np.pi / 3) - 1 / 6) < 5 * evidence.std_error
    estimate = js.mcmc.run(key, js.mcmc.independent(tilted(3.0), law), law, 5000).expectation()
    assert (abs(estimate.value - np.float32([1 / 3, 0])) < 5 * estimate.std_error).all()


@slow
def test_a_traced_set_up(key):
    def use(a):
        law = js.from_density(tilted(a), cube(20))
        return law.log_normalizer, law.ok, law.certified, law.sample(key, 5000)

    log_masses, ok, certified, draws = jax.jit(jax.vmap(use))(jnp.array([1.0, 4.0, jnp.nan]))
    known = np.log(2 * np.pi / np.array([1, 4])) + 0.5 / np.array([1, 4])
    np.testing.assert_allclose(log_masses, [*known, np.nan], atol=0.01)
    assert ok.tolist() == certified.tolist() == [True, True, False] and np.isnan(draws[2]).all()
    assert_law(draws[1, :, 0], stats.norm(0.25, 0.5))


@slow
def test_gradients():
    def use(a):
        law = js.from_density(tilted(a), cube(20))
        return jnp.stack([law.log_normalizer, law.log_prob([1, 1]), law.mean[0], law.variance[1]])

    np.testing.assert_allclose(jax.jacrev(use)(2.0), [-0.625, -0.375, -0.25, -0.25], atol=0.003)


@pytest.mark.parametrize(
    "f, message",
    [
        (lambda a: js.from_density(tilted(a), cube(9)).sample(jax.random.key(0))[0], "rejection"),
        (
            lambda a: js.from_density(tilted(2.0), ([0, 0], jnp.stack([a, a]))).log_normalizer,
            "edge",
        ),
        (
            lambda a: (
                js.from_density(
                    lambda x: jnp.where(x @ x < a, 0.0, -jnp.inf), cube(9)
                ).log_normalizer
            ),
            "edge",
        ),
    ],
    ids=["draws", "moving side", "moving edge"],
)
def test_a_gradient_that_would_be_wrong_is_refused(f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(jax.grad(f), 2.0)


@pytest.mark.parametrize(
    "target, support, message",
    [
        (tilted(1.0), ([0, 0], [1, np.inf]), "finite.*js.mcmc"),
        (tilted(1.0), cube(1, 6), "has 6.*js.mcmc"),
        (tilted(1.0), ([0, 1], [1, 0]), "low < high"),
        (tilted(1.0), (np.zeros((2, 2)), 1), "vectors"),
        (lambda x: jnp.sort(x)[0], cube(1), "cannot be bounded"),
    ],
)
def test_a_bad_box_is_refused_at_once(target, support, message):
    with pytest.raises(ValueError, match=message):
        js.from_density(target, support)


@slow
@pytest.mark.parametrize(
    "target, support, message",
    [
        (lambda x: jnp.log(x[0]) - x @ x, cube(3), "NaN inside"),
        (lambda x: jnp.where(x[0] > 5, 0.0, -jnp.inf), cube(3), "-inf all over"),
        (lambda x: -jnp.log(x @ x), cube(3), "pole"),
        (lambda x: -jnp.log(x[0]), ([0, 0], [1, 1]), "nearer to a side"),
        (lambda x: 1e6 - x @ x, cube(3), "rounding"),
        (lambda x: -((1e3 * (jnp.linalg.norm(x) - 3)) ** 2), cube(9, 5), "rate of only.*js.mcmc"),
    ],
)
def test_what_cannot_be_sampled_fails(target, support, message):
    with pytest.raises(js.SamplingError, match=message):
        js.from_density(target, support)


@slow
def test_a_density_in_place_of_its_log_warns():
    with pytest.warns(js.SamplingWarning, match="read as the log"):
        js.from_density(lambda x: jnp.exp(-x @ x), cube(5))
