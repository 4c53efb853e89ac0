"""The regions that a corner plot draws hold their shares of the law, and its names are right."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.path import Path
from scipy import stats

import jaxsim as js

N, LEVELS = 10_000, (0.9, 0.5)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def panels(figure):
    k = round(len(figure.axes) ** 0.5)
    return np.reshape(figure.axes, (k, k))


def names(figure):
    return [ax.get_xlabel() for ax in panels(figure)[-1]]


def inside(figure, points):
    """For each region as it was drawn, from the largest, which of the points it holds."""
    found = []
    for region in panels(figure)[1, 0].collections[:-1]:
        (path,) = region.get_paths()
        rings = np.split(path.vertices, np.flatnonzero(path.codes == Path.MOVETO)[1:])
        found.append(sum(Path(ring).contains_points(points) for ring in rings) % 2 == 1)
    return found


def assert_shares(figure, fresh, n=N):
    for held, level in zip(inside(figure, fresh), LEVELS, strict=True):
        error = np.sqrt(level * (1 - level) * (1 / n + 1 / len(fresh)))
        assert held.mean() == pytest.approx(level, abs=5 * error)


def assert_highest(figure, fresh, log_density):
    """Few points are on the wrong side of the true contour."""
    for held, level in zip(inside(figure, fresh), LEVELS, strict=True):
        assert (held != (log_density > np.quantile(log_density, 1 - level))).mean() < 0.08


def of_scipy(law):
    return lambda rng, n: law.rvs(n, random_state=rng), law.logpdf


def independent(first, second):
    return (
        lambda rng, n: np.c_[first.rvs(n, random_state=rng), second.rvs(n, random_state=rng)],
        lambda x: sum(
            (law.logpmf if hasattr(law, "pmf") else law.logpdf)(column)
            for law, column in zip((first, second), x.T, strict=True)
        ),
    )


def funnel(rng, n):
    v = rng.normal(0, 3, n)
    return np.c_[rng.normal(0, np.exp(v / 2)), v]


LAWS = {
    "ridge": of_scipy(stats.multivariate_normal([0, 1e4], [[1, 0.999], [0.999, 1]])),
    "heavy tails": of_scipy(stats.multivariate_t([0, 0], df=1)),
    "hard bounds": independent(stats.expon(scale=1e-9), stats.beta(2, 1)),
    "count and real": independent(stats.poisson(3), stats.norm()),
    "large counts": independent(stats.poisson(3000), stats.geom(0.01)),
    "funnel": (
        funnel,
        lambda x: stats.norm.logpdf(x[:, 0], 0, np.exp(x[:, 1] / 2)) - x[:, 1] ** 2 / 18,
    ),
    "far modes": (
        lambda rng, n: rng.normal(rng.choice([-20, 20], (n, 1)), 0.1, (n, 2)),
        lambda x: -((abs(x) - 20) ** 2).sum(axis=1),
    ),
}


@pytest.mark.parametrize("law", LAWS)
def test_regions_hold_their_shares_where_the_density_is_highest(law, rng):
    draw, log_density = LAWS[law]
    figure, fresh = js.plot.pairs(draw(rng, N)), draw(rng, N)
    assert_shares(figure, fresh)
    assert_highest(figure, fresh, log_density(fresh))


@pytest.mark.medium
def test_weighted_draws_show_the_target_and_not_the_proposal(rng):
    x, law = rng.normal(0, 3, (4 * N, 2)), stats.halfnorm()
    log_weights = (law.logpdf(x / 2) - stats.norm.logpdf(x, 0, 3)).sum(axis=1)
    weighted = js.WeightedSamples(x, log_weights)
    figure, fresh = js.plot.pairs(weighted), 2 * law.rvs((N, 2), random_state=rng)
    assert_shares(figure, fresh, float(weighted.ess))
    assert_highest(figure, fresh, -(fresh**2).sum(axis=1))
    heights, edges, _ = panels(figure)[0, 0].patches[0].get_data()
    np.testing.assert_allclose(np.cumsum(heights * np.diff(edges)), law.cdf(edges[1:] / 2), 0, 0.03)


def test_repeats_do_not_shrink_the_regions(rng):
    figure = js.plot.pairs(rng.normal(size=(500, 2)).repeat(40, axis=0))
    assert_shares(figure, rng.normal(size=(N, 2)), 500)


def test_a_region_of_integers_is_the_fewest_that_hold_the_share(rng):
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    draws = points[rng.choice(4, N, p=[0.4, 0.3, 0.25, 0.05])].astype(bool)
    assert np.array(inside(js.plot.pairs(draws), points)).tolist() == [[1, 1, 1, 0], [1, 1, 0, 0]]


def test_of_a_correlation_matrix_one_half_is_drawn_and_the_diagonal_is_told(rng):
    r, one = rng.beta(5, 2, N), rng.choice(1 + np.arange(-1, 2) * 2.0**-23, N)
    draws = {"R": np.c_[one, r, r, one].reshape(N, 2, 2).astype(np.float32), "r": np.float32(r)}
    assert names(js.plot.pairs(draws, variables=["R[1,0]", "r"])) == ["R[1, 0]", "r"]
    figure = js.plot.pairs(draws)
    assert names(figure) == ["R[0, 1]", "r"]
    assert " ".join(figure.get_supxlabel().split()).endswith("R[0, 0] = 1, R[1, 1] = 1")
    assert_shares(figure, rng.beta(5, 2, (N, 1)).repeat(2, axis=1))


@pytest.mark.medium
def test_variables_are_picked_in_order_and_no_labels_overlap(rng):
    shape = (4, 100)
    draws = {"mu": rng.normal(1e6, 1, shape), "z": rng.normal(np.arange(30), 1e-5, (*shape, 30))}
    figure = js.plot.pairs(draws, variables=["z[3]", "mu", "z[0]"], levels=0.8)
    assert names(figure) == ["z[3]", "mu", "z[0]"]
    ax = panels(figure)[1, 0]
    assert ax.get_ylabel() == "mu" and np.mean(ax.get_xlim()) == pytest.approx(3)
    assert [text.get_text() for text in figure.legends[0].texts] == ["80 % region"]
    figure.draw_without_rendering()
    boxes = [x.get_tightbbox() for x in (*figure.axes, *figure.legends) if x.get_visible()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("n", [2, 3, 10])
def test_a_few_draws_are_enough_to_draw(n, rng):
    draws = {"a": rng.normal(size=n), "b": np.arange(n) == 0}
    assert all(len(x.get_paths()[0]) for x in panels(js.plot.pairs(draws))[1, 0].collections[:2])


RESULTS = {
    "smc": lambda key: js.smc(key, js.Normal(), lambda x: -(x**2), 2000, check=False),
    "rare_event": lambda key: js.rare_event(key, lambda x: x, js.Normal(), 2.0, 2000, check=False),
    "sir": lambda key: js.sir(key, js.Normal(), js.Cauchy(), 2000),
    "sample_path": lambda key: js.sample_path(key, js.Normal, 100, 0.0, chains=2),
}


@pytest.mark.slow
@pytest.mark.parametrize("sampler", RESULTS)
def test_each_kind_of_result_shows_its_samples(sampler, key):
    result = RESULTS[sampler](key)
    (ax,) = js.plot.pairs(result).axes
    heights, edges, _ = ax.patches[0].get_data()
    counts = np.histogram(np.asarray(result.samples, float), edges)[0]
    np.testing.assert_allclose(heights * np.diff(edges), counts / result.samples.size, atol=1e-9)


@pytest.mark.medium
def test_a_failed_or_vmapped_result_is_refused():
    weigh = jax.jit(js.WeightedSamples)
    failed = weigh(jnp.arange(50.0), jnp.full(50, -jnp.inf))
    with pytest.raises(ValueError, match="all the weights are zero"):
        js.plot.pairs(failed)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        js.plot.pairs(jax.tree.map(lambda x: np.stack([x, x]), failed))


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (np.eye(50, 13), {}, r"13 coordinates in x.*variables=\['x\[0\]'"),
        ({"a": [1.0, 2.0]}, {"variables": "b"}, "names 'b'"),
        ({"a": [1.0, 2.0], "b": [1.0]}, {}, "share a first axis"),
        ({}, {}, "share a first axis"),
        (1.0, {}, "share a first axis"),
        ({"a": [1.0, np.inf]}, {}, "a holds NaN or infinite"),
        ({"a": [2.0, 2.0]}, {}, "no coordinate varies"),
        ([1.0, 2.0], {"levels": (50, 90)}, "between 0 and 1"),
        ([1.0, 2.0], {"log_weights": [0.0]}, "one value for each"),
    ],
)
def test_what_cannot_be_drawn_is_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        js.plot.pairs(samples, **options)
