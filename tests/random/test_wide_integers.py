"""Integers that JAX's dtypes cannot hold."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim import random
from tests.checks import assert_law

BIG = np.array([1, 10**10])


@pytest.mark.parametrize(
    "call",
    [
        lambda key: random.randint(key, (2,), 0, 10**10),
        lambda key: random.randint(key, (2,), 0, 2**31 + 1),
        lambda key: random.randint(key, (2,), -(10**10), 0),
        lambda key: random.randint(key, (2,), 0, 10**10, "uint8"),
        lambda key: random.randint(key, (2,), 0, 1e10),
        lambda key: random.randint(key, (2,), 0, BIG[1]),
        lambda key: jax.jit(lambda key: random.randint(key, (2,), 0, BIG))(key),
        lambda key: random.choice(key, BIG),
        lambda key: random.permutation(key, BIG),
        lambda key: js.mcmc.run(key, js.mcmc.metropolis(lambda x: 0.0, lambda _, x: x), 10**10, 2),
    ],
)
def test_an_integer_beyond_its_dtype_is_refused(key, call):
    with pytest.raises(OverflowError, match="cannot hold; enable x64"):
        call(key)


def test_what_fits_is_drawn(key):
    assert random.randint(key, (5000,), 0, 1000, "uint8").max() == 255  # cut, as in JAX
    assert random.randint(key, (100,), 0, np.int64(2**32), "uint32").max().item() > 2**31
    with jax.enable_x64():
        assert_law(np.asarray(random.randint(key, (5000,), 0, 10**10)) / 1e10, stats.uniform())
        assert sorted(random.permutation(key, BIG).tolist()) == BIG.tolist()
