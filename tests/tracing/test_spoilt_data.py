"""Data that JAX changes, or reads past, without a word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js

slow = pytest.mark.slow
pytestmark = pytest.mark.lenient
TABLE = jnp.array([0.1, 0.2, 0.3])


def weigh(key, target):
    return js.importance(key, target, js.Normal(0.0, 2.0), 1000)


def by_scan(x, n):
    return lax.scan(lambda total, t: (total - TABLE[t] * x * x, None), 0.0, jnp.arange(n))[0]


READS = {
    "scan": lambda key, n: weigh(key, lambda x: by_scan(x, n)),
    "fori_loop": lambda key, n: weigh(
        key, lambda x: lax.fori_loop(0, n, lambda t, total: total - TABLE[t] * x * x, 0.0)
    ),
    "cond": lambda key, n: weigh(
        key, lambda x: lax.cond(x > 0, lambda: by_scan(x, n), lambda: -x * x)
    ),
    "a conditional": lambda key, n: js.importance(
        key,
        js.Joint(k=js.DiscreteUniform(0, n - 1), y=lambda k: js.Normal(TABLE[k])),
        js.Joint(k=js.DiscreteUniform(0, n - 1), y=js.Cauchy()),
        1000,
    ),
    "a path": lambda key, n: js.sample_path(
        key, lambda k: js.Binomial(n - 1, TABLE[k] + 0.4), 99, 0
    ),
}


@pytest.mark.parametrize("name", [x if x == "scan" else pytest.param(x, marks=slow) for x in READS])
@pytest.mark.medium
def test_an_index_past_the_end(key, name):
    assert READS[name](key, 3).ok
    for call in (READS[name], lambda *x: jax.jit(READS[name], static_argnums=1)(*x).check()):
        with pytest.warns(js.SamplingWarning, match="index 3 of an axis of length 3"):
            call(key, 4)


@pytest.mark.medium
def test_integers_that_wrap_around(key):
    data = {"stamps": np.array([5_000_000_000, 5_000_000_002])}
    with pytest.warns(js.SamplingWarning, match="wrap around in int32"):
        weigh(key, lambda x: -jnp.sum((data["stamps"] - x * 1e9) ** 2) / 1e18)
    assert weigh(key, lambda x: -jnp.sum((data["stamps"] - 5_000_000_000 - x) ** 2)).ok


@pytest.mark.medium
def test_a_mask_that_is_dropped(key):
    data = np.ma.masked_equal([1.0, -2, 1], -2)
    with pytest.warns(js.SamplingWarning, match="whose mask JAX drops"):
        weigh(key, lambda x: -jnp.sum((jnp.asarray(np.asarray(data)) - x) ** 2))
    with pytest.raises((js.SamplingWarning, ValueError), match="masked"):  # some JAX refuses it
        weigh(key, lambda x: jax.scipy.stats.norm.logpdf(data, x).sum())
    assert weigh(key, lambda x: -jnp.sum(jnp.where(data.mask, 0, data.data - x) ** 2)).ok
