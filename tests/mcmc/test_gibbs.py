from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_count, assert_law, assert_mean
from tests.mcmc.test_kernels import CHAINS, step_from

R = 0.8
SD = np.sqrt(1 - R**2)
PAIRS = stats.multivariate_normal([0, 0], [[1, R], [R, 1]]).rvs(CHAINS, random_state=0)
NAMED = {"x": PAIRS[:, 0], "y": PAIRS[:, 1]}


def joint(x, y):
    return -0.5 * (x * x - 2 * R * x * y + y * y) / SD**2


def named_joint(s):
    return joint(s["x"], s["y"])


def given(other):
    return lambda s: js.Normal(R * s[other], SD)


def assert_joint_law(x, y):
    for standardized in (x, y, (y - R * x) / SD):
        assert_law(standardized.astype(np.float32), stats.norm())


@pytest.mark.parametrize("blocks", [[given(1), given(0)], lambda x, i: given(1 - i)(x)])
@pytest.mark.slow
def test_a_systematic_sweep_has_autocorrelation_r_squared(blocks):
    ends, result = step_from(js.mcmc.gibbs(blocks), PAIRS, steps=1)
    assert_joint_law(*ends.T)
    assert_mean(ends * PAIRS, R**2)
    assert result.acceptance_rate == 1


@pytest.mark.parametrize("blocks", [{0: given(1), 1: given(0)}, lambda x, i: given(1 - i)(x)])
@pytest.mark.slow
def test_a_random_scan_updates_one_block(blocks):
    ends, _ = step_from(js.mcmc.gibbs(blocks, scan="random"), PAIRS, steps=1)
    assert_joint_law(*ends.T)
    moved = ends != PAIRS.astype(np.float32)
    assert (moved.sum(axis=1) == 1).all()
    assert_count(moved[:, 0].sum(), CHAINS, 0.5)


@pytest.mark.medium
def test_blocks_keep_the_order_written_through_jit(key):
    def copy(name):
        return lambda s: js.Normal(s[name] + 1, 1e-3)

    kernel = js.mcmc.gibbs({"z": copy("a"), "a": copy("z")})
    run = jax.jit(lambda kernel: js.mcmc.run(key, kernel, {"a": 0, "z": 0}, 1, warmup=0))
    result = run(kernel)
    np.testing.assert_allclose([result.samples["z"][0], result.samples["a"][0]], [[1], [2]], 0.01)
    assert list(result.acceptance_by_block) == ["z", "a"]


@pytest.mark.parametrize(
    "blocks",
    [
        {"x": given("y"), "y": js.mcmc.random_walk(named_joint, 1.0)},
        {
            "x": js.mcmc.mala(named_joint, 0.3),
            "y": js.mcmc.independent(named_joint, js.Normal(0.5, 1.5)),
        },
        {
            "x": js.mcmc.metropolis_hastings(named_joint, lambda x: js.Normal(x / 2 + 0.3, 1)),
            "y": js.mcmc.metropolis_hastings(named_joint, lambda s: js.Normal(s["x"] - s["y"], 1)),
        },
    ],
)
@pytest.mark.slow
def test_a_metropolis_block_sees_what_the_other_block_did(blocks):
    """A log density kept from before the other block moved would change the joint law."""
    ends, result = step_from(js.mcmc.gibbs(blocks), NAMED, steps=10)
    assert all(0.1 < rate <= 1 for rate in result.acceptance_by_block.values())
    assert_joint_law(ends["x"], ends["y"])


@pytest.mark.slow
def test_a_block_of_several_fields():
    class Position(NamedTuple):
        x: float
        y: float
        s: float

    def target(p):
        return joint(p.x, p.y) - p.s

    scale, support = {"x": 0.7, "y": 0.7, "s": 2.0}, {"s": (0, np.inf)}
    walk = js.mcmc.random_walk(target, scale, support=support)
    starts = Position(*PAIRS.T, stats.expon.rvs(size=CHAINS, random_state=1))
    ends, _ = step_from(js.mcmc.gibbs({("x", "y"): walk, "s": walk}, scan="random"), starts, 20)
    assert_joint_law(ends.x, ends.y)
    assert_law(ends.s, stats.expon())


@pytest.mark.slow
def test_a_conditional_from_its_density():
    def x_given_y(s):
        return js.from_density(lambda x: joint(x, s["y"]), (-12.0, 12.0))

    starts = jax.tree.map(lambda x: x[:100], NAMED)
    ends, _ = step_from(js.mcmc.gibbs({"x": x_given_y, "y": given("x")}), starts, steps=1)
    assert_law(((ends["x"] - R * starts["y"]) / SD).astype(np.float32), stats.norm())


@pytest.mark.slow
def test_each_metropolis_block_adapts_on_its_own(key):
    def target(x):
        return joint(x[0] / 100 - 50, 100 * jnp.log(x[1])) - jnp.log(x[1])

    walk = js.mcmc.random_walk(target, support=[None, (0, np.inf)])
    result = js.mcmc.run(key, js.mcmc.gibbs([walk, walk]), [0, 1], 1, chains=500, warmup=500)
    np.testing.assert_allclose(list(result.acceptance_by_block.values()), 0.44, atol=0.06)
    x = np.asarray(result.samples[:, 0])
    assert_joint_law(x[:, 0] / 100 - 50, 100 * np.log(x[:, 1]))


@pytest.mark.slow
@pytest.mark.lenient
def test_an_invalid_conditional_is_an_error(key):
    def run(rate):
        kernel = js.mcmc.gibbs({"k": lambda s: js.Geometric(rate + 0 * s["k"])})
        return js.mcmc.run(key, kernel, {"k": 1}, 5, warmup=0)

    result = jax.vmap(run)(jnp.array([0.5, -1.0]))
    assert result.status.name == ["ok", "invalid_conditional"]
    assert (result.samples["k"][0] > 0).all() and (result.samples["k"][1] == -1).all()
    with pytest.raises(js.SamplingError, match="invalid parameters"):
        result.check()


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        ({}, ValueError, "at least one block"),
        (js.Normal(), TypeError, "dict or a list"),
        ({"x": js.Normal()}, TypeError, "function from the whole position"),
        ({"z": given("y")}, ValueError, "block 'z'"),
        ([given("y")], ValueError, "block 0"),
        ({"x": lambda s: s["y"]}, TypeError, "must be a Distribution"),
        ({"x": lambda s: js.Normal(jnp.zeros(3))}, ValueError, r"shape \(3,\)"),
        ({"x": lambda s: js.Uniform(1, 2)}, ValueError, "zero density"),
        (lambda x, i: js.Normal(), ValueError, "vector"),
    ],
)
def test_mistakes(key, blocks, error, message):
    with pytest.raises(error, match=message):
        js.mcmc.run(key, js.mcmc.gibbs(blocks), {"x": 0.0, "y": 0.0}, 10)
