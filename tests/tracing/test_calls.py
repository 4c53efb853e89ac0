"""Every kind of call is opened, in whatever form this JAX and its upgrade flags give it."""

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._bounds.evaluation import steps_without_bounds
from jaxsim._tracing.staging import stage


def by_reference(f):
    def call(x):
        cell = jax.new_ref(0 * x)
        cell[...] += x
        return f(cell[...])

    return call


def by_custom_vmap(f):
    call = jax.custom_batching.custom_vmap(f)
    call.def_vmap(lambda _, batched, x: (f(x), batched[0]))
    return call


@pytest.mark.parametrize(
    "wrap", [lambda f: f, jax.checkpoint, lambda f: jax.checkpoint(jax.jit(f))]
)
@pytest.mark.medium
def test_a_narrow_mode_behind_logaddexp(wrap):
    def target(x):
        return jnp.logaddexp(js.Cauchy().log_prob(x), js.Normal(437.123, 0.002).log_prob(x))

    law = js.from_density(wrap(target))
    assert law.certified and law.sf(400.0) == pytest.approx(
        0.5 + stats.cauchy.sf(400) / 2, abs=2e-3
    )


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint, by_custom_vmap, by_reference])
@pytest.mark.medium
def test_a_jump_inside_a_call(key, wrap):
    step = wrap(lambda x: jnp.where(x > 0, 1.0, 0.0))
    slope = jax.grad(lambda mean: js.expectation(key, step, js.Normal(mean), 10**6).value)(0.0)
    assert slope == pytest.approx(stats.norm.pdf(0), abs=0.003)


def test_a_reference_costs_the_certificate_and_not_the_law():
    with pytest.warns(js.SamplingWarning, match=r"not certified.*jax\.new_ref"):
        law = js.from_density(by_reference(jnp.log), (1, 2))
    assert not law.certified and law.mean == pytest.approx(14 / 9, rel=1e-4)


def test_a_function_applied_at_an_index_costs_the_bounds():
    def bump(x):
        return (x * jnp.array([0.0, 3.0])).at[1].apply(jnp.cos)[1]

    staged = stage("f", bump, jnp.float32(0))
    assert steps_without_bounds(staged.program) == "scatter"
