"""``python -m benchmarks.gpu [limits] [calls]`` compiles for an A100, and fails past a limit.

``limits`` prints launches and waits beside those of the peers. ``calls`` compiles each call of
``tests/calls.py``, and looks for coarse products and wide sorts; ``--every 4`` takes a quarter.
``--alone`` leaves out the peers, whose runs take most of the time.
"""

import argparse
import os
import sys
from collections.abc import Callable
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js
from benchmarks.as_gpu import turns_in_run
from benchmarks.gpu_compiler import census
from tests.calls import CALLS

ARGUMENTS = jax.random.key(0), np.float32(2.5)
STEPS, TIMES = 2000, 100
COV = np.float32(np.eye(50) + 1)


class Row(NamedTuple):
    """Both calls take a key and a traced number. A limit of None is no limit."""

    call: Callable
    peer: Callable | None = None
    launches: int | None = None
    waits: int | None = None
    run_waits: int | str | None = None  # or "peer"


def bell(x):
    return -(x * x).sum() / 2


def alike(name, parameters, size, **limits):
    def call(module):
        return lambda key, a: getattr(module, name)(key, *parameters(a), shape=(size,))

    return Row(call(js.random), call(jax.random), **limits)


def blackjax_walk(key, a):
    kernel = blackjax.additive_step_random_walk(bell, blackjax.mcmc.random_walk.normal(a))

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.position

    def chain(key):
        return jax.lax.scan(step, kernel.init(jnp.zeros(3)), jax.random.split(key, STEPS + 1000))[1]

    return jax.vmap(chain)(jax.random.split(key, 4))


def chains(kernel, init):
    return lambda key, a: js.mcmc.run(key, kernel(a), init, STEPS)


def gibbs(a):
    return js.mcmc.gibbs(
        {"x": lambda s: js.Normal(s["y"] / a), "y": lambda s: js.Laplace(s["x"] / a)}
    )


def rows():
    masses = js.from_pmf(lambda k: -abs(k) / 50.0, (-2000, 2000))
    table, box = js.from_density(lambda x: -(x**4)), js.from_density(bell, [(-3, 3), (-3, 3)])
    inverted, rejected = (
        {"launches": 4, "waits": 0},
        {"launches": 60, "waits": 4, "run_waits": "peer"},
    )
    return {
        "2^26 normals": alike("normal", lambda a: (), 2**26, **inverted),
        "2^30 + 5 Paretos": alike("pareto", lambda a: (a,), 2**30 + 5, **inverted),
        "2^24 gammas": alike("gamma", lambda a: (a,), 2**24, **rejected),
        "2^24 betas": alike("beta", lambda a: (a, 1 / a), 2**24, **rejected),
        "2^24 Poissons": alike("poisson", lambda a: (40 * a,), 2**24, **rejected),
        "2^24 binomials": alike("binomial", lambda a: (40 * a, 1 / a), 2**24, **rejected),
        "2^18 vector normals, d = 50": alike(
            "multivariate_normal", lambda a: (a * jnp.ones(50), COV), 2**18, launches=16
        ),
        "The same, with a traced covariance": alike(
            "multivariate_normal", lambda a: (jnp.ones(50), a * COV), 2**18, launches=20, waits=1
        ),
        "2^22 draws from a table": Row(lambda key, _: table.sample(key, 2**22), None, 10, 0),
        "2^22 draws from a table of masses": Row(
            lambda key, _: masses.sample(key, 2**22), None, 10, 0
        ),
        "A mean of 2^28 draws": Row(
            lambda key, a: js.expectation(key, jnp.sin, js.Normal(a), 2**28), None, 2000, 0
        ),
        "2^20 draws by `rejection`, given a bound": Row(
            lambda key, a: js.rejection(key, bell, js.Laplace(), 2**20, log_bound=a / 2),
            run_waits=10,
        ),
        "The same, finding its bound": Row(
            lambda key, a: js.rejection(key, bell, js.Laplace(0, a), 2**20), run_waits=10
        ),
        "2^20 draws in a box": Row(lambda key, _: box.sample(key, 2**20), run_waits=10),
        "4 random walks of 3,000 steps": Row(
            chains(lambda a: js.mcmc.random_walk(bell, a), np.zeros(3)), blackjax_walk, waits=0
        ),
        "The same by `mala`": Row(
            chains(lambda a: js.mcmc.mala(bell, 1 / a), np.zeros(3)), waits=0
        ),
        "4 Gibbs chains of 3,000 sweeps": Row(chains(gibbs, {"x": 0.0, "y": 0.0}), waits=0),
        "A filter of 100 times": Row(
            lambda key, a: js.particle_filter(
                key, js.Normal(a), js.Normal, js.Normal, np.ones(TIMES), 10_000
            ),
            waits=0,
        ),
    }


def measure(call, is_run):
    found = census(call, *ARGUMENTS)
    if not is_run:
        return found, None
    turns, loops = turns_in_run(call, *ARGUMENTS)
    # A loop inside another runs more often than the compiler shows it.
    return found, turns + max(found.waits, loops)


def check_limits(is_alone):
    print("| Call | Launches | Waits | In a run | Peer: launches | Waits | In a run |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, row in rows().items():
        if is_alone:
            row = row._replace(
                peer=None, run_waits=None if row.run_waits == "peer" else row.run_waits
            )
        results = [measure(call, row.run_waits) for call in (row.call, row.peer) if call]
        cells = [x for found, run in results for x in (found.launches, found.waits, run)]
        most_run = results[-1][1] if row.run_waits == "peer" else row.run_waits
        pairs = zip(cells, (row.launches, row.waits, most_run), strict=False)
        texts = ["" if x is None else f"{x:,}" for x in (*cells, None, None, None)]
        print(f"| {name} | {' | '.join(texts[:6])} |", flush=True)
        if any(most is not None and x > most for x, most in pairs):
            yield f"{name}: over a limit"


def check_calls(every):
    names = list(CALLS)[::-every]
    for name in names:
        found = census(CALLS[name], *ARGUMENTS)
        jax.clear_caches()
        if found.coarse_products or found.wide_sorts:
            yield f"{name}: {found}"
    print(f"{len(names)} of {len(CALLS)} calls compiled.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["limits", "calls"])
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--alone", action="store_true")
    arguments = parser.parse_args()
    checks = {
        "limits": lambda: check_limits(arguments.alone),
        "calls": lambda: check_calls(arguments.every),
    }
    if faults := [fault for part in arguments.parts for fault in checks[part]()]:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
