"""One grammar for ``support``, in every method that takes one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._spaces.support import as_support, stacked
from tests.checks import assert_law, assert_mean, assert_near

slow, INF = pytest.mark.slow, np.inf


def flat(x):
    return 0 * sum(leaf.sum() for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize("prefers_corners", [False, True])
@pytest.mark.parametrize(
    ("support", "low", "high"),
    [
        ((0, None), 0, INF),
        ([None, None], -INF, INF),
        ([(0, 1), (2, 3)], [0, 2], [1, 3]),
        (([0, 1], [2, 3]), [0, 1], [2, 3]),
        ([np.array([0, 1]), np.array([2, 3])], [0, 1], [2, 3]),
        ([[0, 1], [0, 1]], [0, 0], [1, 1]),
        ([[0, 0], [1, 1]], [0, 0], [1, 1]),
        ([[0, 1], [2, 3], [4, 5]], [0, 2, 4], [1, 3, 5]),
        (((0, 0, 0), (1, 2, 3)), [0, 0, 0], [1, 2, 3]),
        ((0, (1, 2)), 0, [1, 2]),
        (((0, None), (None, 3)), [0, -INF], [INF, 3]),
        ([None, (0, INF)], [-INF, 0], [INF, INF]),
        ([(0, 1)], [0], [1]),
        (["circular", (0, 1)], [-np.pi, 0], [np.pi, 1]),
    ],
)
def test_a_plain_form_has_one_meaning(support, low, high, prefers_corners):
    ends = stacked(as_support(support, prefers_corners=prefers_corners)).ends
    for found, expected in zip(ends, (low, high), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@slow
@pytest.mark.parametrize(
    ("support", "mean"), [([(0, 1), (2, 3)], [0.5, 2.5]), (([0, 1], [2, 3]), [1, 2])]
)
def test_boxes_and_chains_agree(key, support, mean):
    np.testing.assert_allclose(js.from_density(flat, support).mean, mean, atol=0.01)
    kernel = js.mcmc.random_walk(flat, support=support)
    assert_near(js.mcmc.run(key, kernel, np.array([0.5, 2.5]), 5000).expectation(), mean)


@slow
def test_two_tuples_keep_each_meaning_and_warn(key):
    support = ((0, 1), (2, 3))
    with pytest.warns(js.SamplingWarning, match="read as corners"):
        np.testing.assert_allclose(js.from_density(flat, support).mean, [1, 2], atol=0.01)
    with pytest.warns(js.SamplingWarning, match="read as ranges"):
        kernel = js.mcmc.random_walk(flat, support=support)
    assert_near(js.mcmc.run(key, kernel, np.array([0.5, 2.5]), 5000).expectation(), [0.5, 2.5])


@pytest.mark.parametrize("support", [[[0, 1], [2, 3]], [(0, 0), (1, 1)]])
def test_other_released_corners_stay_corners_and_warn(support):
    with pytest.warns(js.SamplingWarning, match="read as corners"):
        np.testing.assert_array_equal(as_support(support, prefers_corners=True).ends, support)


@slow
def test_a_list_of_ranges_inside_a_dict(key):
    support = {"z": (0, 2), "a": [(0, 1), (2, 3)]}
    law = js.from_density(lambda x: jnp.log(x["z"]), support)
    assert list(law.sample(key, 2)) == list(law.mean) == ["z", "a"]
    np.testing.assert_allclose([law.mean["z"], *law.mean["a"]], [4 / 3, 0.5, 2.5], atol=0.01)
    kernel, start = js.mcmc.random_walk(flat, support=support), {"z": 1.0, "a": [0.5, 2.5]}
    assert_near(js.mcmc.run(key, kernel, start, 5000).expectation(lambda x: x["a"]), [0.5, 2.5])


ON_THE_LINE = {
    "from_density": lambda key, support: js.from_density(jnp.negative, support).sample(key, 9999),
    "from_cdf": lambda key, support: js.from_cdf(lambda x: -jnp.expm1(-x), support).sample(
        key, 9999
    ),
    **{
        f.__name__: lambda key, support, f=f: f(key, jnp.negative, 9999, support=support).samples
        for f in (js.ratio_of_uniforms, js.adaptive_rejection)
    },
}


@pytest.mark.parametrize("name", ON_THE_LINE)
def test_none_is_an_open_end(key, name):
    assert_law(ON_THE_LINE[name](key, (0, None)), stats.expon())
    with pytest.raises(ValueError, match="must be a range"):
        ON_THE_LINE[name](key, "simplex")


def test_none_is_an_open_end_for_counts():
    assert js.from_pmf(lambda k: -k * jnp.log(2.0), (1, None)).mean == pytest.approx(2, rel=1e-4)


def test_an_angle_on_the_line(key):
    assert_law(
        js.from_density(lambda x: 2 * jnp.cos(x), "circular").sample(key, 9999), stats.vonmises(2)
    )


KERNELS = {
    "random_walk": js.mcmc.random_walk,
    "with a scale": lambda target: js.mcmc.random_walk(target, 0.2),
    "mala": js.mcmc.mala,
    "nuts": js.mcmc.nuts,
    "slice_sampler": js.mcmc.slice_sampler,
    "metropolis": lambda target: js.mcmc.metropolis(
        target, lambda key, x: x + 0.2 * js.random.normal(key)
    ),
    "metropolis_hastings": lambda target: js.mcmc.metropolis_hastings(
        target, lambda x: js.Normal(x + 0.02 * x, 0.2)
    ),
    "a given range": lambda target: js.mcmc.nuts(target, support=(-np.pi, np.pi)),
}
ABOVE_0 = stats.vonmises(100).cdf(np.pi - 3.1)


@pytest.mark.parametrize(
    "name", [x if x == "random_walk" else pytest.param(x, marks=slow) for x in KERNELS]
)
@pytest.mark.medium
def test_a_chain_crosses_the_seam(key, name):
    chains = js.mcmc.run(key, KERNELS[name](js.VonMises(3.1, 100.0)), 3.0, 10_000)
    assert_near(chains.expectation(lambda x: x > 0), ABOVE_0)


@slow
@pytest.mark.parametrize("concentration", [0.0, 0.5])
@pytest.mark.parametrize("name", ["random_walk", "mala", "nuts", "slice_sampler"])
def test_a_nearly_level_circle(key, name, concentration):
    chains = js.mcmc.run(key, KERNELS[name](js.VonMises(0.0, concentration)), 3.0, 10_000)
    assert_near(chains.expectation(jnp.cos), stats.vonmises(concentration + 1e-9).expect(np.cos))
    assert chains.n_saturated == 0 and abs(chains.samples).max() <= np.float32(np.pi)


@slow
def test_a_move_that_differs_a_turn_away_is_not_wound(key):
    kernel = js.mcmc.metropolis(
        js.VonMises(0.0, 0.0), lambda key, _: js.Uniform(-2.0, 5.0).sample(key)
    )
    with pytest.warns(js.SamplingWarning, match="mass is missed"):  # the part below -2
        assert_near(js.mcmc.run(key, kernel, 0.0, 10_000).expectation(), (np.pi - 2) / 2)


@slow
def test_an_angle_in_a_prior_a_block_and_a_vector(key):
    prior = js.Joint(angle=js.VonMises(3.1, 50.0), size=js.Gamma(2.0))
    target = js.posterior(prior, lambda p: 50 * jnp.cos(p["angle"] - 3.1))
    blocks = {"angle": js.mcmc.slice_sampler(target), "size": js.mcmc.nuts(target)}
    for kernel in (js.mcmc.nuts(target), js.mcmc.gibbs(blocks)):
        chains = js.mcmc.run(key, kernel, prior, 3000)
        assert_near(chains.expectation(lambda p: p["angle"] > 0), ABOVE_0)
    tempered = js.smc(key, prior, lambda p: 50 * jnp.cos(p["angle"] - 3.1), 10_000)
    assert_near(tempered.expectation(lambda p: p["angle"] > 0), ABOVE_0)
    kernel = js.mcmc.nuts(
        lambda x: 100 * jnp.cos(x[0] - 3.1) - x[1], support=["circular", (0, None)]
    )
    chains = js.mcmc.run(key, kernel, [3.0, 1.0], 3000)
    assert_near(
        chains.expectation(lambda x: jnp.array([1.0 * (x[0] > 0).astype(float), x[1]])),
        [ABOVE_0, 1],
    )


@slow
def test_a_start_with_no_density_is_drawn_again(key):
    kernel = js.mcmc.random_walk(lambda x: jnp.where(x > 1, -x, -jnp.inf))
    for run in (js.mcmc.run, jax.jit(js.mcmc.run, static_argnums=3)):
        assert_mean(run(key, kernel, js.Normal(), 5000).check().samples[:, ::50].ravel(), 2)
    with pytest.raises(ValueError, match="zero density"):
        js.mcmc.run(key, kernel, js.Uniform(), 10)


@pytest.mark.medium
def test_a_mixture_with_a_level_part_is_circular(key):
    law = js.Mixture([0.999999, 1e-6], [js.VonMises(3.1, 100.0), js.Uniform(-np.pi, np.pi)])
    chains = js.mcmc.run(key, js.mcmc.random_walk(law), 3.0, 10_000)
    assert_near(chains.expectation(lambda x: x > 0), ABOVE_0)


@slow
@pytest.mark.lenient
def test_numpyros_angle_is_circular(key):
    law = pytest.importorskip("numpyro.distributions").VonMises(3.1, 100.0)
    chains = js.mcmc.run(key, js.mcmc.random_walk(law), 3.0, 10_000)
    assert_near(chains.expectation(lambda x: x > 0), ABOVE_0)


def walk(key, target, start, **options):
    return js.mcmc.run(key, js.mcmc.random_walk(target, **options), start, 5000)


CUT = {
    "weights": lambda key: js.importance(key, js.VonMises(-3.1, 80.0), js.Normal(-3.1, 0.2), 9999),
    "sir": lambda key: js.sir(key, js.VonMises(-3.1, 80.0), js.Normal(-3.1, 0.2), 999),
    "a function": lambda key: walk(key, lambda x: js.VonMises(3.1, 100.0).log_prob(x), 3.0),
    "degrees": lambda key: walk(
        key, js.Transformed(js.VonMises(3.1, 100.0), jnp.degrees, jnp.radians), 175.0
    ),
    "from 0": lambda key: walk(
        key, lambda x: 80 * jnp.cos(x[1] - 0.1) - x[0], jnp.ones(2) / 9, support=(0, 2 * np.pi)
    ),
}


@pytest.mark.parametrize(
    "name", [x if x == "weights" else pytest.param(x, marks=slow) for x in CUT]
)
@pytest.mark.medium
def test_an_angle_that_is_cut_is_told(key, name):
    for call in (CUT[name], lambda key: jax.jit(CUT[name])(key).check()):
        with pytest.warns(js.SamplingWarning, match="stop at.*circular"):
            call(key)


def test_an_edge_that_is_no_seam_is_quiet(key):
    result = js.importance(key, lambda x: jnp.sin(x) - 9 * x, js.Exponential(8.0), 9999)
    assert result.log_normalizer.value == pytest.approx(np.log(1 / 8), abs=0.01)


@slow
def test_half_a_circle_is_quiet(key):
    def target(x):
        return 3 * jnp.cos(x)

    mean = stats.vonmises(3).expect(abs)
    assert_near(walk(key, target, 1.0, support=(0, np.pi)).expectation(), mean)
    assert js.from_density(lambda x: target(x[0]), [(0, np.pi)]).mean == pytest.approx(
        mean, abs=1e-3
    )
