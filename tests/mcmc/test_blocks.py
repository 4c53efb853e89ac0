"""Symmetric moves, grids, and every kind of kernel as a block of ``gibbs``."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxsim as js
from tests.checks import assert_frequencies, assert_law
from tests.mcmc.test_kernels import CHAINS, step_from

slow = pytest.mark.slow
GRIDS = np.float32(list(itertools.product([-1, 1], repeat=6))).reshape(-1, 2, 3)
FIELD = np.float32([[0.5, 0, -0.2], [0, 0.3, 0]])


def ising(s):
    return 0.3 * ((s[1:] * s[:-1]).sum() + (s[:, 1:] * s[:, :-1]).sum()) + (FIELD * s).sum()


def flip(key, s):
    place = js.random.randint(key, (), 0, s.size)
    return s.ravel().at[place].multiply(-1).reshape(s.shape)


def spin_given_rest(s, i):
    logits = jnp.stack([ising(s.at[i].set(value)) for value in (-1.0, 1.0)])
    return js.Categorical(logits=logits, values=[-1.0, 1.0])


def assert_ising(grids):
    codes = (grids.reshape(-1, 6) > 0) @ 2 ** np.arange(5, -1, -1)
    assert_frequencies(np.bincount(codes, minlength=64), special.softmax([*map(ising, GRIDS)]))


@pytest.mark.parametrize(
    ("kernel", "steps"),
    [(js.mcmc.metropolis(ising, flip), 300), (js.mcmc.gibbs(spin_given_rest), 20)],
)
@pytest.mark.slow
def test_spins_on_a_grid(kernel, steps):
    assert_ising(step_from(kernel, np.ones((CHAINS, 2, 3)), steps)[0])


@slow
def test_swaps_keep_a_permutation_whole():
    def swap(key, order):
        pair = js.random.randint(key, (2,), 0, 4)
        return order.at[pair].set(order[pair[::-1]])

    kernel = js.mcmc.metropolis(lambda x: -0.4 * abs(x - jnp.arange(4)).sum().astype(float), swap)
    ends, chains = step_from(kernel, np.tile(np.arange(4), (CHAINS, 1)), 100)
    orders = np.array(list(itertools.permutations(range(4))))
    counts = (ends[:, None] == orders).all(axis=2).sum(axis=0)
    assert ends.dtype == np.int32 and counts.sum() == CHAINS == chains.n_evaluations // 100
    assert_frequencies(counts, np.exp(-0.4 * abs(orders - np.arange(4)).sum(axis=1)))


def test_a_move_must_return_a_position(key):
    with pytest.raises(TypeError, match="metropolis_hastings"):
        js.mcmc.run(key, js.mcmc.metropolis(js.Normal(), lambda key, x: js.Normal(x)), 0.0, 9)


def joint(s):
    """y is standard normal, and each x is N(y, 1) given it."""
    return -(s["y"] ** 2 + ((s["x"] - s["y"]) ** 2).sum()) / 2


def y_given_x(s):
    return js.Normal(s["x"].sum() / 3, 3**-0.5)


class Overrelaxed(js.mcmc.Kernel):
    def init(self, position):
        return position

    def step(self, key, s):
        x = s["y"] - 0.6 * (s["x"] - s["y"]) + 0.8 * js.random.normal(key, (2,))
        return {**s, "x": x}, js.mcmc.Transition(accepted=False)  # which must not undo the move


class Autoregression(js.mcmc.Kernel):
    def init(self, position):
        return position

    def step(self, key, x):
        return 0.6 * x + 0.8 * js.random.normal(key, jnp.shape(x)), js.mcmc.Transition()


def nudge(key, x):
    return x + js.random.normal(key, x.shape)


def x_given_y(s, *_):
    return js.Normal(s["y"])


BLOCKS = {
    "nuts": lambda: js.mcmc.nuts(joint),
    "slice": lambda: js.mcmc.slice_sampler(joint, 2.0),
    "move of the block": lambda: js.mcmc.metropolis(joint, nudge),
    "move of the whole": lambda: js.mcmc.metropolis(
        joint, lambda k, s: {**s, "x": nudge(k, s["x"])}
    ),
    "own": Overrelaxed,
    "by entry": lambda: js.mcmc.gibbs(x_given_y),
    "nested": lambda: js.mcmc.gibbs([x_given_y, js.mcmc.random_walk(joint, 2.0)], scan="random"),
    "nested by name": lambda: js.mcmc.gibbs({"x": js.mcmc.gibbs([x_given_y] * 2, scan="random")}),
}


@pytest.mark.parametrize("name", BLOCKS)
@slow
@pytest.mark.optimized
def test_any_kernel_is_a_block(name):
    kernel = js.mcmc.gibbs({"x": BLOCKS[name](), "y": y_given_x}, scan="random")
    ends, _ = step_from(kernel, {"x": np.ones((CHAINS, 2)), "y": np.ones(CHAINS)}, 400)
    assert_law(ends["y"], stats.norm())
    assert_law((ends["x"] - ends["y"][:, None]).ravel(), stats.norm())


@slow
def test_blocks_adapt_and_are_reported_by_name(key):
    inner = js.mcmc.gibbs([js.mcmc.slice_sampler(joint), js.mcmc.random_walk(joint)])
    kernel = js.mcmc.gibbs({"x": inner, "y": js.mcmc.nuts(joint)})
    chains = js.mcmc.run(key, kernel, {"x": np.zeros(2), "y": 0.0}, 5000)
    rates, estimate = chains.acceptance_by_block, chains.expectation(lambda s: s["x"] ** 2)
    assert list(rates) == ["x.0", "x.1", "y"] and rates["x.0"] == 1 and 0.3 < rates["x.1"] < 0.6
    assert (abs(estimate.value - 2) < 5 * estimate.std_error).all()


@pytest.mark.medium
def test_a_kernel_written_for_its_block_alone():
    kernel = js.mcmc.gibbs({"x": Autoregression(), "y": lambda s: js.Normal(5.0)})
    ends, chains = step_from(kernel, {"x": np.ones(CHAINS), "y": np.ones(CHAINS)}, 40)
    assert_law(ends["x"], stats.norm())
    assert chains.n_evaluations == -1


def test_a_kernel_that_fits_both_ways_is_refused(key):
    with pytest.raises(ValueError, match="unclear which"):
        js.mcmc.run(key, js.mcmc.gibbs([Autoregression(), lambda x: js.Normal()]), [0.0, 0.0], 9)


@slow
def test_a_blackjax_kernel_on_the_joint_target():
    blackjax = pytest.importorskip("blackjax")
    theirs = js.mcmc.from_blackjax(blackjax.mala(joint, 0.2))
    kernel = js.mcmc.gibbs({"x": theirs, "y": y_given_x})
    with jax.numpy_dtype_promotion("standard"):
        ends, _ = step_from(kernel, {"x": np.ones((CHAINS, 2)), "y": np.ones(CHAINS)}, 200)
    assert_law(ends["x"][:, 0], stats.norm(0, 2**0.5))
