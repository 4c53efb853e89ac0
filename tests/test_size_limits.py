"""Calls that memory cannot hold are refused before anything is made."""

import jax
import numpy as np
import pytest

import jaxsim as js
from jaxsim._runtime import memory


def walk(key, **sizes):
    return js.mcmc.run(key, js.mcmc.random_walk(js.Normal()), 0.0, **sizes)


@pytest.mark.parametrize(
    ("call", "gigabytes"),
    [
        (lambda key: walk(key, n=1, chains=10**9), 24),
        (lambda key: walk(key, n=1, chains=10**8), 24),
        (lambda key: js.random.normal(key, (2 * 10**9,)), 6),
        (lambda key: js.random.gamma(key, 2.0, (2 * 10**9,)), 6),
        (lambda key: js.random.randint(key, (2 * 10**9,), 0, 5), 6),
        (lambda key: js.random.choice(key, 5, (2 * 10**9,)), 6),
        (lambda key: js.random.permutation(key, 2 * 10**9), 6),
        (lambda key: js.random.poisson(key, 2.0, (2 * 10**9,)), 6),
        (lambda key: js.Normal().sample(key, 2 * 10**9), 6),
        (lambda key: js.Dirichlet(np.ones(4)).sample(key, 5 * 10**8), 6),
    ],
)
def test_what_cannot_fit_is_refused(key, monkeypatch, call, gigabytes):
    monkeypatch.setattr(memory, "total_memory", lambda: gigabytes * 1e9)
    with pytest.raises(ValueError, match=r"GB of memory; (use fewer chains|split the key)"):
        jax.eval_shape(call, key)


def test_what_fits_is_allowed(key, monkeypatch):
    assert memory.total_memory() > 2**27
    monkeypatch.setattr(memory, "total_memory", lambda: 24e9)
    jax.eval_shape(lambda: js.Normal().sample(key, 2 * 10**9))
    jax.eval_shape(lambda: walk(key, n=1, chains=10**7))
    monkeypatch.setattr(memory, "total_memory", lambda: 6e9)
    jax.eval_shape(lambda: js.random.bernoulli(key, 0.5, (2 * 10**9,)))
