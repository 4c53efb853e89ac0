"""A trace has a panel for each coordinate, or keeps to one; divergent steps are in their places."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsim as js

rng = np.random.default_rng(0)
DRAWS = {"mu": rng.normal(size=(3, 40)), "z": rng.normal(size=(3, 40, 2))}


def drawn(ax):
    return [line.get_ydata() for line in ax.lines]


@pytest.mark.parametrize("chains", [3, 12])
def test_each_coordinate_has_a_panel_and_each_chain_a_colour(chains):
    mu, s = rng.normal(size=(chains, 40)), rng.normal(size=(chains, 40, 1, 2))
    first = js.plot.trace({"mu": mu, "s": s})
    axes = first.figure.axes
    assert first is axes[0] and [ax.get_ylabel() for ax in axes] == ["mu", "s[0, 0]", "s[0, 1]"]
    np.testing.assert_array_equal([*map(drawn, axes)], [mu, s[..., 0, 0], s[..., 0, 1]])
    (colours,) = {tuple(str(line.get_color()) for line in ax.lines) for ax in axes}
    assert len(set(colours)) == chains


def test_one_coordinate_is_picked():
    ax = js.plot.trace(DRAWS, variables="z[1]")
    np.testing.assert_array_equal(drawn(ax), DRAWS["z"][..., 1])
    keys = ax.figure.legends[0].get_lines()
    assert ax.figure.axes == [ax] and ax.get_ylabel() == "z[1]"
    assert [key.get_color() for key in keys] == [line.get_color() for line in ax.lines]


def test_given_axes_take_all_the_lines_and_nothing_else_is_made():
    figure, (given, other) = plt.subplots(2)
    assert js.plot.trace(DRAWS, name="mu", label="first", ax=given) is given
    assert js.plot.trace(DRAWS, variables="z", ax=given) is given
    np.testing.assert_array_equal(
        drawn(given), [*DRAWS["mu"], *np.vstack(DRAWS["z"].transpose(2, 0, 1))]
    )
    assert [text.get_text() for text in given.get_legend().texts] == ["first", "z[0]", "z[1]"]
    assert figure.axes == [given, other] and not figure.legends and len(plt.get_fignums()) == 1


def test_a_lone_vector_keeps_to_one_panel_unless_it_is_picked():
    x = DRAWS["z"][0]
    ax = js.plot.trace(x, name="beta")
    assert ax.figure.axes == [ax] and ax.get_ylabel() == "beta"
    np.testing.assert_array_equal(drawn(ax), x.T)
    assert len(js.plot.trace(x, variables="x").figure.axes) == 2


@pytest.mark.slow
def test_divergent_steps_are_marked_in_both_plots(key):
    kernel = js.mcmc.nuts(lambda x: jnp.where(x[0] > -1.5, -x @ x / 2, -jnp.inf), max_depth=4)
    with pytest.warns(js.SamplingWarning):
        chains = js.mcmc.run(key, kernel, jnp.zeros(2), 200, chains=2, warmup=100)
    is_divergent = np.asarray(chains._path_stats.divergent) > 0
    label = f"{chains.n_divergent} divergent steps"
    split, whole = js.plot.trace(chains, variables="x").figure, js.plot.trace(chains)
    for ax in (*split.axes, whole):
        np.testing.assert_array_equal(
            ax.collections[0].get_offsets()[:, 0], is_divergent.nonzero()[1]
        )
    assert len(whole.lines) == 4
    corner = js.plot.pairs(chains)
    marks = corner.axes[2].collections[-1].get_offsets()
    np.testing.assert_array_equal(marks, np.asarray(chains.samples)[is_divergent])
    for legend in (split.legends[0], whole.get_legend(), corner.legends[0]):
        assert legend.texts[-1].get_text() == label
