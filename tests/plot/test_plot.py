"""The pictures hold the right numbers, and refuse what they cannot show."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxsim as js

rng = np.random.default_rng(0)


def line(ax, label):
    return next(x for x in ax.lines if x.get_label().startswith(label)).get_data()


def test_histogram_kernel_estimate_and_unnormalised_target_agree():
    _, given = plt.subplots()
    ax = js.plot.density(rng.exponential(size=10**6), lambda x: -x - 1000, ax=given)
    assert ax is given
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, np.diff(stats.expon.cdf(edges)) / np.diff(edges), atol=0.02)
    for label, tolerance in (("kernel", 0.05), ("target", 1e-3)):
        x, y = line(ax, label)
        np.testing.assert_allclose(y, np.exp(-x), atol=tolerance)


def test_weighted_draws_show_the_target_and_not_the_proposal():
    x = rng.standard_cauchy(10**6)
    weighted = js.WeightedSamples(x, stats.norm.logpdf(x, 1) - stats.cauchy.logpdf(x))
    x, y = line(js.plot.density(weighted), "kernel")
    np.testing.assert_allclose(y, stats.norm.pdf(x, 1), atol=0.02)
    ranks, shares = line(js.plot.weights(weighted), "ESS")
    np.testing.assert_allclose(shares, np.sort(weighted.weights)[-ranks], rtol=1e-3)


@pytest.mark.parametrize("mean", [3, 30_000])
def test_counts_are_shown_as_probabilities(mean):
    ax = js.plot.density(rng.poisson(mean, 10**6), js.Poisson(mean))
    heights, edges, _ = ax.patches[0].get_data()
    expected = np.diff(stats.poisson.cdf(edges, mean)) / np.diff(edges)
    np.testing.assert_allclose(heights, expected, atol=0.03 * expected.max())
    k, mass = line(ax, "target")
    np.testing.assert_allclose(mass, stats.poisson.pmf(k, mean), rtol=1e-3)


def test_two_narrow_and_far_modes_keep_their_place_and_height():
    ax = js.plot.density(rng.normal(rng.choice([-20, 20], 20_000), 0.1))
    x, y = line(ax, "kernel")
    assert abs(x[y.argmax()]) == pytest.approx(20, abs=0.03)
    assert (
        y.max() == pytest.approx(stats.norm(0, 0.1).pdf(0) / 2, rel=0.08)
        and y.max() < ax.get_ylim()[1]
    )


def test_the_columns_of_a_tall_array_are_coordinates():
    x = rng.normal([0, 5], size=(300, 2))
    np.testing.assert_array_equal([y.get_ydata() for y in js.plot.trace(x).lines], x.T)
    bars = [patch.get_data() for patch in js.plot.density(x).patches]
    means = [heights @ np.diff(edges**2) / 2 for heights, edges, _ in bars]
    np.testing.assert_allclose(means, x.mean(axis=0), atol=0.1)


def test_names_labels_and_edges():
    draws, edges = {"mu": rng.uniform(size=10_000), "tau": np.ones(3)}, [0, 0.1, 1]
    ax = js.plot.density(draws, name="mu", label="prior", bins=edges)
    np.testing.assert_allclose(ax.patches[0].get_data()[0], 1, atol=0.15)
    assert ax.get_xlabel() == "mu" and [x.get_text() for x in ax.get_legend().texts] == ["prior"]
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().y1 <= ax.get_window_extent().y0


@pytest.mark.medium
def test_the_band_of_a_rare_event_is_wilsons(key):
    estimate = js.expectation(key, lambda x: x > 3, js.Normal(), 50_000, running=True)
    n, band = js.plot.running(estimate).collections[0].get_paths()[0].vertices.T
    for count, share in zip(estimate.running.n, estimate.running.value, strict=True):
        known = stats.binomtest(round(count * float(share)), count).proportion_ci(method="wilson")
        np.testing.assert_allclose(
            [band[n == count].min(), band[n == count].max()], known, 1e-4, 1e-8
        )


def test_outliers_do_not_squash_the_picture():
    assert js.plot.density(rng.standard_cauchy(10**5)).get_xlim()[1] < 25


@pytest.mark.parametrize("offset", [0.0, -2000.0])
@pytest.mark.medium
def test_accepted_points_lie_under_the_target_and_the_rest_above(key, offset):
    def target(x):
        return jnp.log(6 * x * (1 - x)) + offset

    trials = js.rejection_trials(key, target, js.Uniform(), 2000, log_bound=0.41 + offset)
    ax = js.plot.envelope(trials, target, js.Uniform())
    for label, side in (("accepted", -1), ("rejected", 1)):
        x, y = line(ax, label)
        assert (side * (y - np.interp(x, *line(ax, "target"))) > -1e-3).all()
        assert len(x) > 500 and (y <= line(ax, "envelope")[1].max()).all()


@pytest.mark.slow
def test_the_cauchy_region_is_a_half_disc(key):
    result = js.ratio_of_uniforms(key, js.Cauchy(), 1000)
    v, u = js.plot.ratio_of_uniforms(result, js.Cauchy()).patches[0].get_xy()[:-2].T
    np.testing.assert_allclose(np.hypot(u, v), 1, atol=0.02)


def test_a_running_estimate_ends_at_the_estimate(key):
    estimate = js.expectation(key, jnp.square, js.Normal(), 10_000, running=True)
    n, value = line(js.plot.running(estimate, truth=1), "estimate")
    assert (n[-1], value[-1]) == (10_000, pytest.approx(estimate.value))


def test_traces_and_autocorrelation_have_a_line_for_each_chain():
    noise = rng.normal(size=(3, 20_001))
    chains = noise[:, 1:] + noise[:, :-1]
    np.testing.assert_allclose([x.get_ydata() for x in js.plot.trace(chains).lines], chains)
    shown = [x.get_ydata() for x in js.plot.autocorrelation({"x": chains}, 2).lines]
    np.testing.assert_allclose(shown, [[1, 0.5, 0]] * 3, atol=0.05)


def test_a_long_vector_has_one_panel_of_a_trace():
    draws = {"mu": rng.normal(size=(2, 50)), "z": rng.normal(size=(2, 50, 40))}
    mu, z = js.plot.trace(draws).figure.axes
    assert len(mu.lines) == 2
    shown = np.reshape([x.get_ydata() for x in z.lines], (10, 2, 50))
    np.testing.assert_allclose(shown, np.moveaxis(draws["z"], -1, 0)[:10], rtol=1e-6)


def test_the_lattice_shows_successive_values():
    x, y = js.plot.lattice(js.LCG(137, 187, 256)).lines[0].get_data()
    assert len(x) == 256
    np.testing.assert_array_equal((137 * (256 * x).round() + 187) % 256, (256 * y).round())
    x, y, z = js.plot.lattice(js.LCG.named("randu"), dim=3).lines[0].get_data_3d()
    assert len(np.unique((9 * x - 6 * y + z).round(3))) == 15


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: js.plot.density({"a": [1.0], "b": [2.0]}), ValueError, "entries a, b"),
        (lambda: js.plot.density([1.0, np.nan]), ValueError, "NaN"),
        (lambda: js.plot.density([]), ValueError, "shape"),
        (lambda: js.plot.density([1.0, 2.0], log_weights=[0.0]), ValueError, "one value for each"),
        (lambda: js.plot.autocorrelation(np.zeros((4, 10, 2))), ValueError, "one coordinate"),
        (lambda: js.plot.trace([np.zeros((4, 10))] * 33), ValueError, "33 .*variables="),
        (lambda: js.plot.trace([1.0], name="x", variables="x"), ValueError, "one of them"),
        (lambda: jax.jit(js.plot.trace)(np.zeros(3)), TypeError, "outside jit"),
        (lambda: js.plot.weights(np.zeros(3)), TypeError, "js.importance"),
        (lambda: js.plot.tuning(np.zeros(3)), TypeError, "js.tune"),
        (lambda: js.plot.lattice(65539), TypeError, "js.LCG"),
    ],
)
def test_what_cannot_be_drawn_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        js.plot.trace(np.zeros(3))


@pytest.mark.slow
def test_importing_jaxsim_leaves_the_slow_libraries_alone():
    script = "import sys, jaxsim; print(*{'matplotlib', 'optax', 'arviz'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
