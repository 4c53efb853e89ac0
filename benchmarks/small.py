"""Small work, where overhead decides: a draw for each key, a draw for each step, eager calls."""

import jax
import numpy as np
from scipy import stats

import jaxsim as js
from benchmarks.harness import Compiled, Row, follows

DRAWS, EAGER_CALLS = 2**14, 200
CASES = [
    ("uniform", (), stats.uniform()),
    ("normal", (), stats.norm()),
    ("gamma", (2.5,), stats.gamma(2.5)),
    ("poisson", (4.0,), stats.poisson(4)),
]


def under_vmap(draw, parameters):
    def run(_, keys, *parameters):
        return jax.vmap(lambda key: draw(key, *parameters))(keys)

    return Compiled(run, jax.random.split(jax.random.key(0), DRAWS), *parameters)


def inside_scan(draw, parameters):
    def run(_, keys, *parameters):
        return jax.lax.map(lambda key: draw(key, *parameters), keys)

    return Compiled(run, jax.random.split(jax.random.key(0), DRAWS), *parameters)


def as_chains(draw, parameters):
    def run(_, keys, *parameters):
        return jax.lax.map(jax.vmap(lambda key: draw(key, *parameters)), keys)

    return Compiled(run, jax.random.split(jax.random.key(0), (DRAWS // 256, 256)), *parameters)


def eagerly(draw, parameters):
    keys = list(jax.random.split(jax.random.key(0), EAGER_CALLS))
    draw(keys[0], *parameters, (100,))
    return lambda: [draw(key, *parameters, (100,)) for key in keys]


def rows():
    def row(label, build, units, name, parameters, law):
        def contenders():
            modules = {"jaxsim": js.random, "JAX": jax.random}
            return {who: build(getattr(x, name), parameters) for who, x in modules.items()}

        return Row(f"{name}, {label}", contenders, follows(law, np.array), units=units)

    ways = [
        ("one for each key under `vmap`", under_vmap, DRAWS),
        ("one for each step of `scan`", inside_scan, DRAWS),
        ("one for each of 256 chains in `scan`", as_chains, DRAWS),
        ("eager call of 100", eagerly, EAGER_CALLS),
    ]
    return [row(*way, *case) for way in ways for case in CASES]


def callback_rows():
    """The cost of a point for ``js.from_numpy``, beside the same formula in ``jax.numpy``."""

    def formula(x):
        return -x * x / 2

    def row(name, apply, size, **options):
        def contenders():
            def run(f):
                return Compiled(lambda key: apply(f, js.random.normal(key, (size,))))

            return {"jaxsim": run(js.from_numpy(formula, **options)), "`jax.numpy`": run(formula)}

        return Row(name, contenders, follows(stats.chi2(1), lambda x: -2 * x), floor=0, units=size)

    def at_once(f, x):
        return jax.vmap(f)(x)

    return [
        row("65,536 points, vectorized", at_once, 2**16, vectorized=True),
        row("65,536 points, one at a time", at_once, 2**16),
        row("One point in each step of a loop", jax.lax.map, 2000),
    ]
