"""A known target is set up while a caller's ``jit`` is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from tests.checks import assert_law

pytestmark = [pytest.mark.early_set_up, pytest.mark.medium]

SUPPORT = (0, np.inf)


def log_gamma(x):
    return 2 * jnp.log(x) - x


def test_the_program_holds_no_search(key):
    draw = jax.jit(lambda key: js.from_density(log_gamma, SUPPORT).sample(key, 20_000))
    assert "stablehlo.while" not in draw.lower(key).as_text()
    assert_law(draw(key), stats.gamma(3))


def test_a_failure_is_still_a_status():
    law = jax.jit(lambda: js.from_density(lambda x: -jnp.log(x), SUPPORT))()
    assert law.status == "not_integrable"


@pytest.mark.slow
def test_a_function_with_a_state_is_read_at_each_call():
    rates = [1.0]
    target = js.from_numpy(lambda x: -rates[0] * x, vectorized=True)
    mean = jax.jit(lambda: js.from_density(target, (0, 100)).mean)
    for rates[0] in (1.0, 4.0):
        assert mean() == pytest.approx(1 / rates[0], rel=1e-3)


def test_a_mutable_array_is_refused():
    rate = jax.new_ref(1.0)
    with pytest.raises(TypeError, match="mutable array"):
        js.from_density(lambda x: -rate[...] * x, SUPPORT)


def test_no_tracer_is_left_behind():
    with jax.checking_leaks():
        assert js.from_density(lambda x: -(abs(x) ** 1.25)).certified
