"""One posterior by four methods under ``jit``; then a batch of proposals tuned in one ``vmap``.

Ten counts are Poisson(rate), and the log of the rate is normal about log 4.
"""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, stats

import jaxsim as js

N = 100_000
counts = jnp.array([8, 3, 4, 3, 1, 7, 2, 6, 2, 7])
prior = js.LogNormal(np.log(4), 0.5)
target = js.posterior(prior, lambda rate: counts * jnp.log(rate) - rate)


def by_rejection(key):
    draws = js.rejection(key, target, prior, N).samples
    return draws.mean(), draws.std() / N**0.5, draws


def by_importance(key):
    estimate = js.importance(key, target, prior, N).expectation(lambda rate: rate)
    return estimate.value, estimate.std_error, None


def by_sir(key):
    result = js.sir(key, target, prior, N)
    draws, pool = result.samples, result.pool.expectation(lambda rate: rate)
    return draws.mean(), jnp.hypot(draws.std() / N**0.5, pool.std_error), draws


def by_metropolis(key):
    kernel = js.mcmc.random_walk(target, support=(0, jnp.inf))
    chains = js.mcmc.run(key, kernel, 1.0, N // 4)
    estimate = chains.expectation()
    return estimate.value, estimate.std_error, chains.samples


METHODS = {
    "rejection": by_rejection,
    "importance sampling": by_importance,
    "SIR": by_sir,
    "Metropolis-Hastings": by_metropolis,
}

grid = np.linspace(0.01, 12, 2001)
density = stats.lognorm.pdf(grid, 0.5, 0, 4) * stats.poisson.pmf(counts, grid[:, None]).prod(axis=1)
density /= integrate.simpson(density, x=grid)
exact = integrate.simpson(grid * density, x=grid)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
print(f"Posterior mean of the rate, from {N:,} draws\n")
print(f"{'method':22}{'estimate':>9}{'std error':>11}{'time':>10}{'compile':>10}")
keys = jax.random.split(jax.random.key(0), len(METHODS) + 1)
for key, (name, method) in zip(keys[1:], METHODS.items(), strict=True):
    start = time.perf_counter()
    run = jax.jit(method).lower(key).compile()
    compiled = time.perf_counter()
    mean, error, draws = jax.block_until_ready(run(key))
    milliseconds = 1000 * (time.perf_counter() - compiled)
    print(f"{name:22}{mean:9.4f}{error:11.4f}{milliseconds:7.0f} ms{compiled - start:8.1f} s")
    if draws is not None:
        left.hist(np.ravel(draws), np.linspace(2, 7, 60), density=True, histtype="step", label=name)
print(f"{'quadrature':22}{exact:9.4f}")


def tune_for(shape):
    """The exponential proposal that rejection sampling of Gamma(shape) wastes least with."""
    return js.tune(keys[0], lambda x: (shape - 1) * jnp.log(x) - x, js.Exponential, 0.001)


shapes = jnp.array([1.5, 2.0, 5.0, 10.0, 30.0])
rates = jax.jit(jax.vmap(tune_for))(shapes).check().params
print("\nBest exponential proposal for Gamma(a), tuned from rate 0.001\n")
print(f"{'a':>6}{'tuned rate':>12}{'known, 1/a':>12}")
for shape, rate in zip(shapes.tolist(), rates.tolist(), strict=True):
    print(f"{shape:6.1f}{rate:12.5f}{1 / shape:12.5f}")

left.plot(grid, density, "k", linewidth=1, label="quadrature")
left.set(xlim=(2, 7), xlabel="rate", ylabel="density", title="One posterior, several ways")
right.loglog([1.2, 40], [1 / 1.2, 1 / 40], "k", linewidth=1, label="known, 1/a")
right.loglog(shapes, rates, "o", label="tuned")
right.set(xlabel="gamma shape a", ylabel="rate of the proposal", title="Five tunings in one vmap")
right.set_xticks(shapes, [f"{shape:g}" for shape in shapes.tolist()])
right.set_yticks(1 / shapes, [f"1/{shape:g}" for shape in shapes.tolist()])
right.minorticks_off()
left.legend(frameon=False, loc="upper right", fontsize="small")
right.legend(frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/quickstart.png", dpi=120)
print("\nSaved figures/quickstart.png")
