"""The flow and its law, with weights that are far from those of the start."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._spaces.space import Space
from jaxsim._spaces.support import as_support
from jaxsim.distributions import _flow
from jaxsim.distributions._fitted import FittedProposal
from jaxsim.tuning import _path_gradient
from jaxsim.tuning._flow_weights import blank_flow
from jaxsim.tuning._path_gradient import pass_through, path_gradient
from tests.checks import assert_frequencies, assert_near

pytestmark = pytest.mark.lenient


def twisted(size, seed=0, dtype=np.float64, by=0.01):
    rng, ones = np.random.default_rng(seed), np.ones(size, dtype)
    flow = blank_flow(0 * ones, np.diag(ones), 1 / np.arange(1, size + 1, dtype=dtype))
    moved = (x + by * rng.normal(size=x.shape).astype(dtype) for x in flow[:-1])
    flow = type(flow)(*moved, flow.is_read)
    return flow._replace(skews=25 * flow.skews)


def law_of(flows, weights, point, support=None):
    space = Space(jax.eval_shape(lambda: point), as_support(support))
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *flows)
    return FittedProposal(stacked, jnp.log(jnp.array(weights)), space)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_the_inverse_and_the_jacobian_against_differences(size):
    flow, noise = twisted(size), 2 * np.random.default_rng(1).normal(size=(size, 5))
    points, log_jacobians = flow.forward(noise)
    np.testing.assert_allclose(np.vstack(flow.inverse(points)), np.vstack([noise, log_jacobians]))
    steps = 1e-6 * np.eye(size)[..., None]
    columns = [(flow.forward(noise + x)[0] - flow.forward(noise - x)[0]) / 2e-6 for x in steps]
    volumes = np.linalg.slogdet(np.transpose(columns))[1] - np.linalg.slogdet(flow.factor)[1]
    np.testing.assert_allclose(log_jacobians, volumes, atol=1e-6)


@pytest.mark.medium
def test_the_written_derivatives_are_those_of_jax(x64, monkeypatch):
    for module in (_flow, _path_gradient):  # limits that ordinary points meet
        monkeypatch.setattr(module, "REACH", 1.5)
        monkeypatch.setattr(module, "MOST_LOG_SCALE", 0.05)
    flow = twisted(5)._replace(centre=np.zeros(5), factor=np.eye(5))
    noise, pushes = np.random.default_rng(1).normal(size=(2, 5, 9))
    passage = pass_through(flow, noise)

    def pushed(floats):
        return (pushes * type(flow)(*floats, flow.is_read).forward(noise)[0]).sum()

    def log_density(points):
        back, log_jacobians = flow.inverse(points)
        return -(back**2).sum() / 2 - log_jacobians.sum()

    scores = jax.jit(jax.grad(log_density))(passage.points)
    np.testing.assert_allclose(passage.scores, scores, rtol=1e-6)
    pairs = zip(
        path_gradient(flow, passage, pushes), jax.jit(jax.grad(pushed))(flow[:-1]), strict=True
    )
    for written, expected in pairs:  # a weight that is masked has no effect, whatever its gradient
        assert np.count_nonzero(expected) > expected.size / 10
        np.testing.assert_allclose(written * (expected != 0), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.medium
def test_the_draws_of_a_mixture_follow_its_density(key):
    flows = [twisted(2, seed, np.float32) for seed in range(3)]
    flows[1] = flows[1]._replace(centre=np.float32([3, 0]))
    law = law_of(flows, [0.7, 0.3, 0.0], jnp.zeros(2))
    edges = np.sinh(np.linspace(-3, 3, 25))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(edges)[:, None] / 2
    ticks, widths = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    heights = np.exp(law.log_prob(np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1)))
    masses = (heights * np.outer(widths, widths)).reshape(24, 12, 24, 12).sum(axis=(1, 3)).ravel()
    counts = np.histogram2d(*np.transpose(law.sample(key, 300_000)), edges)[0].ravel()
    assert_frequencies([*counts, 300_000 - counts.sum()], [*masses, 1 - masses.sum()])
    assert pickle.loads(pickle.dumps(law)).log_prob(np.ones(2)) == law.log_prob(np.ones(2))


@pytest.mark.medium
def test_a_density_on_named_supports_has_its_constant(key):
    point = {"shares": jnp.ones(3) / 3, "matrix": jnp.eye(2), "rising": jnp.arange(2.0), "p": 0.5}
    support = {"shares": "simplex", "matrix": "positive_definite", "rising": "ordered", "p": (0, 1)}
    law = law_of([twisted(8, dtype=np.float32, by=0.0)], [1.0], point, support)
    draws = jax.tree.map(np.float64, law.sample(key, 20_000))
    logs = stats.dirichlet([2, 3, 2]).logpdf((draws["shares"] / draws["shares"].sum(1)[:, None]).T)
    logs += stats.beta(2, 2).logpdf(draws["p"]) + stats.norm.logpdf(draws["rising"]).sum(axis=1)
    logs += js.Wishart(5.0, np.eye(2) / 4).log_prob(draws["matrix"])
    logs = np.nan_to_num(logs - law.log_prob(draws), nan=-np.inf, neginf=-np.inf)
    # Two normals are in order half of the time.
    weights = np.exp(np.float64(logs))
    assert_near(js.Estimate(weights.mean(), weights.std() / 20_000**0.5, None), 0.5)

    outside = [point | {"p": 1.5}, point | {"rising": -point["rising"]}, point | {"p": np.nan}]
    np.testing.assert_equal([float(law.log_prob(x)) for x in outside], [-np.inf, -np.inf, np.nan])
