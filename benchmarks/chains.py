"""Metropolis steps and Gibbs sweeps, against BlackJAX and Numba."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsim as js
from benchmarks.harness import Compiled, N, Row, follows

SCALE = 1.7
# Draws this far apart are independent, as far as a chi-square test can tell.
THINNED = follows(stats.norm(), lambda x: x[:, 200::100, 0])


def target(x):
    return -0.5 * (x**2).sum()


def ours(chains):
    def run(key, scale):
        kernel = js.mcmc.random_walk(target, scale)
        return js.mcmc.run(key, kernel, jnp.zeros(2), N // chains, chains=chains, warmup=0).samples

    return Compiled(run, SCALE)


def theirs(chains):
    def chain(key, scale):
        walk = blackjax.additive_step_random_walk.normal_random_walk(target, jnp.full(2, scale))

        def step(state, key):
            state, _ = walk.step(key, state)
            return state, state.position

        return jax.lax.scan(step, walk.init(jnp.zeros(2)), jax.random.split(key, N // chains))[1]

    def run(key, scale):
        return jax.vmap(chain, (0, None))(jax.random.split(key, chains), scale)

    return Compiled(chain if chains == 1 else run, SCALE)


def numba_chain():
    import numba

    @numba.njit
    def run(rng, scale):
        draws, x, y, height = np.empty((N, 2)), 0.0, 0.0, 0.0
        for step in range(N):
            new_x, new_y = x + scale * rng.standard_normal(), y + scale * rng.standard_normal()
            new_height = -0.5 * (new_x**2 + new_y**2)
            if rng.standard_exponential() > height - new_height:
                x, y, height = new_x, new_y, new_height
            draws[step, 0], draws[step, 1] = x, y
        return draws

    rng = np.random.default_rng(0)
    run(rng, SCALE)
    return lambda: run(rng, SCALE)


# Failures of ten pumps, and thousands of hours that they ran (Gaver and O'Muircheartaigh 1987).
FAILURES = np.array([5.0, 1, 5, 14, 3, 19, 1, 1, 4, 22])
HOURS = np.array([94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.048, 1.048, 2.096, 10.48])
# Each rate is Gamma(ALPHA, beta), and beta is Gamma(BETA_SHAPE, 1).
ALPHA, BETA_SHAPE = 1.802, 0.01
SWEEPS = 2**17


def pump_sweeps(chains):
    def run(key, failures, hours):
        kernel = js.mcmc.gibbs({
            "rates": lambda s: js.Gamma(ALPHA + failures, s["beta"] + hours),
            "beta": lambda s: js.Gamma(BETA_SHAPE + ALPHA * len(hours), 1 + s["rates"].sum()),
        })  # fmt: skip
        start = {"rates": jnp.ones(len(hours)), "beta": 1.0}
        return js.mcmc.run(key, kernel, start, SWEEPS // chains, chains=chains, warmup=0).samples

    return Compiled(run, FAILURES, HOURS)


def numba_pump_sweeps(chains):
    import numba

    @numba.njit
    def run(rng, failures, hours):
        draws = np.empty((chains, SWEEPS // chains, len(hours) + 1), np.float32)
        for chain in range(chains):
            beta = 1.0
            for step in range(SWEEPS // chains):
                total = 1.0
                for i in range(len(hours)):
                    rate = rng.standard_gamma(ALPHA + failures[i]) / (beta + hours[i])
                    draws[chain, step, i], total = rate, total + rate
                beta = rng.standard_gamma(BETA_SHAPE + ALPHA * len(hours)) / total
                draws[chain, step, -1] = beta
        return draws

    rng = np.random.default_rng(0)
    run(rng, FAILURES, HOURS)
    return lambda: run(rng, FAILURES, HOURS)


def pump_row(chains, floor, goal):
    """The rates integrate out, which gives the law of beta on a grid."""
    edges = np.linspace(0, 12, 12_001)
    beta = (edges[1:] + edges[:-1]) / 2
    log_mass = (BETA_SHAPE + ALPHA * len(HOURS) - 1) * np.log(beta) - beta
    log_mass -= np.log(beta[:, None] + HOURS) @ (ALPHA + FAILURES)
    law = stats.rv_histogram((np.exp(log_mass - log_mass.max()), edges), density=False)

    def contenders():
        return {"jaxsim": pump_sweeps(chains), "Numba loop": numba_pump_sweeps(chains)}

    check = follows(law, lambda draws: draws["beta"][:, 20::8])
    label = f"Gibbs sweep of the pump model, {chains} chains"
    return Row(label, contenders, check, floor, goal, SWEEPS)


def rows():
    def row(label, chains, floor, goal):
        contenders = lambda: {"jaxsim": ours(chains), "BlackJAX": theirs(chains)}  # noqa: E731
        return Row(f"random-walk step, d = 2, {label}", contenders, THINNED, floor, goal)

    return [
        row("1 chain", 1, 5, 15),
        row("1,024 chains", 1024, 2, 6),
        pump_row(4, 1, 3),
        pump_row(256, 2, 6),
    ]


def limit_row():
    contenders = lambda: {"jaxsim": ours(1), "Numba loop": numba_chain()}  # noqa: E731
    return Row("random-walk step, d = 2, 1 chain", contenders, THINNED, floor=0)
