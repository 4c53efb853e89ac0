import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._runtime.bits import example_key
from jaxsim._tracing.hoisting import early_part, late_part
from jaxsim._tracing.staging import stage

SHAPES = np.float32([0.5, 2, 7])


def parts(law, key, state):
    draw = stage("law", lambda key, state: law(state).sample(key), example_key(), state)
    saved = jax.jit(early_part)(draw, key)
    return saved, jax.jit(late_part)(draw, saved, state)


@pytest.mark.parametrize(
    ("law", "needs_key_later"),
    [
        (lambda s: js.Normal(s["a"], s["b"].sum()), False),
        (lambda s: js.Gamma(SHAPES + 1, s["b"]), False),
        (lambda s: js.Gamma(s["a"], SHAPES), True),
        (lambda s: js.Laplace(), False),
        (lambda s: js.Categorical(logits=s["a"] * jnp.arange(1000.0) / 1000), None),
    ],
)
def test_the_two_parts_make_the_same_draw(key, law, needs_key_later):
    state = {"a": jnp.float32(1.5), "b": jnp.array([1.0, 2, 3])}
    saved, draw = parts(law, key, state)
    np.testing.assert_allclose(draw, law(state).sample(key), rtol=1e-6)
    assert sum(x.size for x in saved) <= 8
    if needs_key_later is not None:
        assert any(x.dtype == key.dtype for x in saved) == needs_key_later


def test_wide_noise_waits_for_its_step(key):
    class Sum(js.Distribution):
        weight: float

        def sample(self, key, shape=()):
            return jnp.tanh(self.weight * jax.random.normal(key, (*shape, 500))).sum(axis=-1)

        def log_prob(self, x):
            return js.Normal(0, 15).log_prob(x)

    saved, draw = parts(Sum, key, jnp.float32(2))
    assert max(x.size for x in saved) < 500
    np.testing.assert_allclose(draw, Sum(2.0).sample(key), rtol=1e-4)
