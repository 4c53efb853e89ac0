"""Tails, hard parameters and gradients of the laws that have no class of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import random
from jaxsim._runtime import blocks
from jaxsim._runtime.bits import Block
from tests.checks import assert_count, assert_independent, assert_law, assert_mean

N = 200_000


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("exponential", stats.expon()),
        ("gumbel", stats.gumbel_l()),  # the draw falls as the uniform rises
        ("laplace", stats.laplace()),
        ("logistic", stats.logistic()),
    ],
)
@pytest.mark.optimized
def test_chosen_bits_give_the_quantile_from_the_centre_to_the_far_tails(
    key, dtype, name, law, monkeypatch
):
    cells = np.array([0, 1, 2**20, 2**39, 2**58, 2**62 + 5, 2**63 - 2**41] * 2, np.uint64)
    upper, tail = np.arange(14) >= 7, (cells + 0.5) / 2**64
    block = Block(np.uint32(cells >> 32) | np.uint32(upper) << 31, np.uint32(cells & 2**32 - 1))
    monkeypatch.setattr(blocks, "random_block", lambda *_: jax.tree.map(jnp.asarray, block))
    draws = getattr(random, name)(key, (14,))  # a shape that no other test compiles
    expected = np.where(upper, law.isf(tail), law.ppf(tail)) * (-1 if name == "gumbel" else 1)
    np.testing.assert_allclose(draws, expected, rtol=1e-6 if dtype == np.float32 else 1e-8)


@pytest.mark.parametrize(
    ("name", "parameters", "law"),
    [
        ("wald", (1e-3,), stats.invgauss(1e-3)),
        ("wald", (1e30,), stats.levy()),
        ("generalized_normal", (300.0,), stats.uniform(-1, 2)),
        ("generalized_normal", (np.inf,), stats.uniform(-1, 2)),
        ("generalized_normal", (0.1,), stats.gennorm(0.1)),
        ("triangular", (0.0, 0.0, 1.0), stats.triang(0)),
        ("triangular", (0.0, 1.0, 1.0), stats.triang(1)),
        ("triangular", (-1.0, -1e-3, 0.0), stats.triang(0.999, -1, 1)),
        ("triangular", (-3e38, 0.0, 3e38), stats.triang(0.5, -3e38, 6e38)),
        ("weibull_min", (1e10, 0.15), stats.weibull_min(0.15, scale=1e10)),
    ],
)
def test_hard_parameters(key, name, parameters, law):
    draws = np.asarray(getattr(random, name)(key, *parameters, (N,)))
    if parameters == (300.0,):  # flat but for its shoulders, where SciPy's formula underflows
        draws = draws[abs(draws) < 0.9] / np.float32(0.9)
    assert_law(draws, law)


def test_double_sided_maxwell(key):
    draws = (np.asarray(random.double_sided_maxwell(key, 1.0, 2.0, (N,))) - 1) / 2
    assert_law(abs(draws), stats.maxwell())
    assert_count((draws > 0).sum(), N, 0.5)
    assert_independent(abs(draws), np.sign(draws))


def test_weibulls_with_their_own_scales_share_no_uniform(key):
    assert_law(random.weibull_min(key, np.ones(N), 2.0), stats.weibull_min(2))


@pytest.mark.parametrize("p", [0.5, 1, 2, 7, np.inf])
@pytest.mark.medium
def test_ball(key, p):
    points = np.asarray(random.ball(key, 3, p, (N,)), np.float64)
    norms = np.linalg.norm(points, p, axis=1)
    assert_law(norms, stats.beta(3, 1))
    assert_count((points[:, 1] > 0).sum(), N, 0.5)
    assert_independent(norms, points[:, 0] / norms)
    if p < np.inf:
        assert_law((abs(points[:, 0]) / norms) ** p, stats.beta(1 / p, 2 / p))


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (random.wald, stats.invgauss),
        (random.generalized_normal, stats.gennorm),
        (random.rayleigh, lambda a: stats.rayleigh(scale=a)),
        (lambda key, a, shape: random.pareto(key, 4 * a, shape), lambda a: stats.pareto(4 * a)),
        (lambda key, a, shape: random.weibull_min(key, 1.0, a, shape), stats.weibull_min),
        (
            lambda key, a, shape: random.triangular(key, 0.0, a, 4.0, shape),
            lambda a: stats.triang(a / 4, 0, 4),
        ),
    ],
    ids=["wald", "generalized_normal", "rayleigh", "pareto", "weibull_min", "triangular"],
)
@pytest.mark.slow
def test_the_gradient_of_a_second_moment(key, draw, law):
    slopes = jax.grad(lambda a: (draw(key, a, (N,)) ** 2).sum())(jnp.full(N, 1.5))
    assert_mean(slopes, (law(1.501).moment(2) - law(1.499).moment(2)) / 0.002)


@pytest.mark.medium
def test_more_traced_values_at_the_edge(key):
    assert jax.jit(random.truncated_normal)(key, 1.0, 1.0) == 1
    assert jax.jit(random.triangular)(key, 2.0, 2.0, 2.0) == 2
    assert jax.jit(random.lognormal)(key, -2.0) == random.lognormal(key, 2.0)
    logits = np.broadcast_to(np.float32([0, np.log(3), np.inf]), (N, 3))
    first, second = jax.jit(lambda x: random.categorical(key, x, -1, (2, N), False))(logits)
    assert (first == 2).all()
    assert_count(int(second.sum()), N, 0.75)


def test_a_uniform_as_wide_as_the_floats(key):
    assert_law(
        random.uniform(key, (100_000,), minval=-3e38, maxval=3e38), stats.uniform(-3e38, 6e38)
    )
