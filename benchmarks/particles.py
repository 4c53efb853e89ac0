"""The particle filter against the ``particles`` package, ``smc`` against BlackJAX, and coverage.

That package needs NumPy 1, so ``PARTICLES_PYTHON`` names a Python that has it.
"""

import functools
import json
import os
import subprocess
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import adaptive_tempered, resampling

import jaxsim as js
from benchmarks.harness import seconds_for, short
from tests.particles.problems import LOGNORMAL_SUM, REGRESSION, TWO_MODES

OVER_PARTICLES, OVER_BLACKJAX, COVERAGE = 6, 3, (0.90, 0.98)
N, REPEATS, INTERVALS = 10_000, 60, 200
MU, RHO, SIGMA = -1.0, 0.97, 0.18


def volatility(key, data, n):
    return js.particle_filter(
        key,
        js.Normal(MU, SIGMA / (1 - RHO**2) ** 0.5),
        lambda x: js.Normal(MU + RHO * (x - MU), SIGMA),
        lambda x: js.Normal(0.0, jnp.exp(x / 2)),
        data,
        n,
    ).log_likelihood


def filters():
    if not (python := os.environ.get("PARTICLES_PYTHON")):
        print("\nNo filter is timed: set PARTICLES_PYTHON to a Python that has `particles`.")
        return True
    print("\n| Particles | jaxsim, ns | `particles`, ns | Speed-up | Log likelihoods |")
    print("|--:|--:|--:|--:|---|")
    ratios, script = [], Path(__file__).with_name("filter_peer.py")
    for n in (1000, 100_000):
        command = [python, "-P", script, *map(str, (n, MU, RHO, SIGMA))]
        peer = json.loads(subprocess.check_output(command))
        data, keys = (
            np.float32(peer["data"]),
            jax.random.split(jax.random.key(0), len(peer["logs"])),
        )
        run = jax.jit(functools.partial(volatility, data=data, n=n))
        logs = [float(run(key)) for key in keys]
        seconds = np.median([seconds_for(functools.partial(run, key)) for key in keys])
        ratios.append(peer["seconds"] / seconds)
        times = " | ".join(short(1e9 * x / n / len(data)) for x in (seconds, peer["seconds"]))
        spreads = "; ".join(f"{np.mean(x):.2f} ± {np.std(x):.2f}" for x in (logs, peer["logs"]))
        print(f"| {n:,} | {times} | {ratios[-1]:.1f}x | {spreads} |", flush=True)
    return min(ratios) >= OVER_PARTICLES


def with_blackjax(problem, move, steps, key):
    """Adaptive tempering, with each stage's moves scaled to the particles."""

    def walk(key, state, target, factor):
        step = blackjax.mcmc.random_walk.normal(factor * 2.38 / len(factor) ** 0.5)
        return blackjax.additive_step_random_walk.build_kernel()(key, state, target, step)

    def hamiltonian(key, state, target, factor):
        return blackjax.hmc.build_kernel()(key, state, target, 0.3, factor @ factor.T, 5)

    kernel = adaptive_tempered.build_kernel(
        lambda x: problem.prior.log_prob(x).sum(),
        lambda x: problem.log_likelihood(x).sum(),
        *((walk, blackjax.rmh.init) if move == "random walk" else (hamiltonian, blackjax.hmc.init)),
        resampling.systematic,
        0.7,
    )

    def stage(carry):
        key, state, total = carry
        key, own = jax.random.split(key)
        factor = jnp.linalg.cholesky(jnp.cov(state.particles.T, aweights=state.weights))
        state, info = kernel(own, state, steps, {"factor": factor[None]})
        return key, state, total + info.log_likelihood_increment

    key, own = jax.random.split(key)
    start = key, adaptive_tempered.init(problem.prior.sample(own, N)), 0.0
    return jax.lax.while_loop(lambda x: x[1].tempering_param < 1, stage, start)[2]


def seconds_to_a_hundredth(estimator, truth):
    """The time of a run, scaled to an RMSE of 0.01 by the square-root law."""
    run, keys = jax.jit(estimator), jax.random.split(jax.random.key(0), REPEATS)
    errors = [float(run(key)) - truth for key in keys]
    seconds = np.median([seconds_for(functools.partial(run, key)) for key in keys[:5]])
    return seconds * np.mean(np.square(errors)) / 0.01**2


def evidence():
    print("\n| Target | jaxsim, s | BlackJAX at its best, s | With | Speed-up |")
    print("|---|--:|--:|---|--:|")
    ratios, settings = [], [("random walk", 10), ("random walk", 30), ("HMC", 1), ("HMC", 3)]
    for x in (REGRESSION, TWO_MODES):
        ours = seconds_to_a_hundredth(
            lambda key, x=x: js.smc(key, x.prior, x.log_likelihood, N).log_normalizer.value, x.truth
        )
        theirs, (move, steps) = min(
            (
                seconds_to_a_hundredth(functools.partial(with_blackjax, x, *setting), x.truth),
                setting,
            )
            for setting in settings
        )
        ratios.append(theirs / ours)
        cells = x.name, short(ours), short(theirs), f"{move}, {steps} steps", f"{ratios[-1]:.1f}x"
        print(f"| {' | '.join(cells)} |", flush=True)
    return min(ratios) >= OVER_BLACKJAX


def coverage():
    print(f"\n| Problem | Of {INTERVALS} intervals at 95 % | RMSE |\n|---|--:|--:|")
    shares = []
    for problem in (REGRESSION, TWO_MODES, LOGNORMAL_SUM):

        def interval(key, problem=problem):
            return problem.estimate(key, N).interval()

        low, high = js.replicate(
            jax.random.key(0), interval, INTERVALS, truth=(0, 0), chunk=1
        ).estimates
        shares.append(np.mean((low < problem.truth) & (problem.truth < high)))
        rmse = np.sqrt(np.mean((np.float64(low + high) / 2 - problem.truth) ** 2))
        print(f"| {problem.name} | {shares[-1]:.1%} | {rmse:.2g} |", flush=True)
    return COVERAGE[0] <= min(shares) and max(shares) <= COVERAGE[1]


def report():
    print("\n### Particles")
    verdicts = [part() for part in (filters, evidence, coverage)]
    return all(verdicts)
