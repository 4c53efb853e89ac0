"""Each Jacobian, by a known law and by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._spaces.constraints import Ordered
from jaxsim._spaces.support import as_support
from tests.checks import assert_law
from tests.mcmc.test_kernels import CHAINS, step_from
from tests.mcmc.test_nuts import assert_moments

slow = pytest.mark.slow
ALPHA = np.float32([[0.7, 2, 5], [3, 1, 1]])
SCALE = np.float32([[1, 0.3, 0], [0.3, 2, -0.5], [0, -0.5, 1]])
KERNELS = {
    "random_walk": lambda target, **support: js.mcmc.random_walk(target, 0.3, **support),
    "mala": lambda target, **support: js.mcmc.mala(target, 0.03, **support),
    "slice_sampler": js.mcmc.slice_sampler,
}


def wishart(x):
    return (7 - 3 - 1) / 2 * jnp.linalg.slogdet(x)[1] - (np.linalg.inv(SCALE) * x).sum() / 2


@pytest.mark.parametrize(
    ("name", "shape", "free"),
    [
        ("simplex", (4,), lambda x: x[:-1]),
        ("sum_to_zero", (4,), lambda x: x[:-1]),
        ("ordered", (4,), lambda x: x),
        ("positive_ordered", (4,), lambda x: x),
        (Ordered(as_support((-1, 3))), (4,), lambda x: x),
        (Ordered(as_support((None, 2))), (4,), lambda x: x),
        ("correlation", (4, 4), lambda x: x[np.tril_indices(4, -1)]),
        ("positive_definite", (3, 3), lambda x: x[np.tril_indices(3)]),
    ],
)
@pytest.mark.lenient
def test_the_map_and_its_jacobian(name, shape, free):
    constraint = as_support(name).fit(jax.ShapeDtypeStruct(shape, np.float32))

    @jax.jit
    @jax.vmap
    def check(u):
        x, terms = constraint.from_line(u)
        jacobian = jax.jacfwd(lambda u: free(constraint.from_line(u)[0]))(u)
        gap = jnp.linalg.slogdet(jacobian)[1] - terms.sum()
        return constraint.contains(x).all(), constraint.to_line(x), gap

    u = np.float32(np.random.default_rng(0).uniform(-1, 1, (20, *constraint.free_shape(shape))))
    is_inside, back, gaps = check(u)
    assert is_inside.all() and abs(gaps).max() < 1e-4  # an evidence needs the constant too
    np.testing.assert_allclose(back, u, atol=1e-4)


@pytest.mark.parametrize("name", KERNELS)
@slow
def test_known_laws_are_invariant(name):
    def target(p):
        shares = js.Dirichlet(ALPHA).log_prob(p["shares"]).sum()
        return shares - (p["order"] ** 2).sum() / 2 + jax.vmap(wishart)(p["matrix"]).sum()

    rng = np.random.default_rng(0)
    starts = {
        "shares": np.stack([rng.dirichlet(alpha, CHAINS) for alpha in ALPHA], axis=1),
        "order": np.sort(rng.normal(size=(CHAINS, 2, 3))),
        "matrix": stats.wishart(7, SCALE).rvs(CHAINS, random_state=rng)[:, None],
    }
    support = {"shares": "simplex", "order": "ordered", "matrix": "positive_definite"}
    steps = 1 if name == "slice_sampler" else 50
    ends, chains = step_from(KERNELS[name](target, support=support), starts, steps)
    assert float(chains.acceptance_rate) * steps >= 1
    assert_law(ends["shares"][:, 0, 0], stats.beta(0.7, 7))
    assert_law(ends["shares"][:, 1, 2], stats.beta(1, 4))
    for k in range(3):
        assert_law(stats.norm.cdf(ends["order"][:, 1, k]), stats.beta(k + 1, 3 - k))
        assert_law(ends["matrix"][:, 0, k, k] / SCALE[k, k], stats.chi2(7))
    assert_law(
        1 / np.linalg.inv(ends["matrix"])[:, 0, 0, 0] * np.linalg.inv(SCALE)[0, 0], stats.chi2(5)
    )


@slow
def test_nuts_on_a_wishart(key):
    kernel = js.mcmc.nuts(wishart, support="positive_definite")
    assert_moments(js.mcmc.run(key, kernel, np.eye(3), 2000), lambda x: x, 7 * SCALE)


@slow
@pytest.mark.parametrize("make", [js.mcmc.random_walk, js.mcmc.nuts])
def test_a_prior_brings_its_own(key, make):
    prior = js.Joint(rate=js.Gamma(3.0), p=lambda rate: js.Dirichlet(jnp.ones(3)))
    counts = np.float32([9, 3, 0])
    target = js.posterior(prior, lambda s: counts * jnp.log(s["p"]))
    chains = js.mcmc.run(key, make(target), prior, 10_000)
    assert_moments(chains, lambda s: jnp.append(s["p"], s["rate"]), [*(counts + 1) / 15, 3])


@slow
def test_a_hidden_markov_model_against_quadrature(key):
    rng, state, y = np.random.default_rng(0), 0, []
    for _ in range(60):
        state ^= rng.random() < (0.1, 0.3)[state]
        y.append(rng.normal(2 * state))
    emissions = np.float32(stats.norm.pdf(np.c_[y], [0, 2]))

    def log_likelihood(rows):
        def advance(belief, emission):
            joint = belief @ rows * emission
            return joint / joint.sum(), jnp.log(joint.sum())

        return jax.lax.scan(advance, jnp.full(2, 0.5), emissions)[1].sum()

    stays = np.stack(np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2), axis=-1).reshape(-1, 2)
    grid = np.where(np.eye(2), stays[..., None], 1 - stays[..., None])
    weights = jax.nn.softmax(jax.vmap(log_likelihood)(np.float32(grid)))
    kernel = js.mcmc.nuts(log_likelihood, support="simplex")
    chains = js.mcmc.run(key, kernel, np.full((2, 2), 0.5), 2000)
    assert_moments(chains, jnp.diag, np.asarray(weights) @ stays)


@pytest.mark.parametrize(
    ("support", "init", "message"),
    [
        ("simplex", [0.5, 0.6], "sum to 1"),
        ("ordered", [1.0, 1.0], "rising"),
        ("positive_definite", [[1.0, 2.0], [2.0, 1.0]], "positive definite"),
        ("positive_definite", [[1.0, 0.5], [0.0, 1.0]], "positive definite"),
        ("positive_ordered", [-1.0, 1.0], "rising"),
        ("correlation", [[2.0, 0.0], [0.0, 2.0]], "inside the support"),
        ("correlation", [1.0, 1.0], "square matrix"),
        ("sum_to_zero", [1.0, 1.0], "inside the support"),
        ("sum_to_zero", [0.0], "two or more entries"),
        ("simplex", 1.0, "two or more shares"),
        ("positive_definite", [1.0, 1.0], "square matrix"),
        (["simplex", None], [1.0, 1.0], "its own leaf"),
    ],
)
def test_a_start_that_does_not_fit(key, support, init, message):
    with pytest.raises(ValueError, match=message):
        js.mcmc.run(
            key, js.mcmc.random_walk(lambda x: -(x**2).sum(), 1.0, support=support), init, 9
        )
