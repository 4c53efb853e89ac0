"""Four simulation studies, beside vectorised NumPy and a Numba loop with as many draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import stats

import jaxsim as js
from benchmarks.harness import Compiled, Row

PATHS, STEPS, SPOT, STRIKE, RATE, VOLATILITY = 100_000, 250, 100.0, 100.0, 0.05, 0.2
DRIFT, SHOCK = (RATE - VOLATILITY**2 / 2) / STEPS, VOLATILITY / STEPS**0.5
YEARS, LEVEL = 200_000, 0.995
DAYS, CUSTOMERS, LOAD = 2048, 10_000, 0.8
DATA_SETS, RESAMPLES, OBSERVATIONS = 1000, 1000, 100


def option(key):
    def average_growth(key):
        def step(state, z):
            log = state[0] + DRIFT + SHOCK * z
            return (log, state[1] + jnp.exp(log)), None

        return lax.scan(step, (0.0, 0.0), js.random.normal(key, (STEPS,)))[0][1] / STEPS

    def payoff(spot, growth):
        return np.exp(-RATE) * jnp.maximum(spot * growth - STRIKE, 0)

    def price_and_delta(growth):
        return jnp.stack(jax.value_and_grad(payoff)(SPOT, growth))

    return js.expectation(key, price_and_delta, js.from_sampler(average_growth), PATHS)


def option_in_numpy(rng):
    log, total = np.zeros((2, PATHS), np.float32)
    for _ in range(STEPS):
        log += DRIFT + SHOCK * rng.standard_normal(PATHS, np.float32)
        total += np.exp(log)
    growth = total / STEPS
    found = np.maximum(SPOT * growth - STRIKE, 0), (SPOT * growth > STRIKE) * growth
    return np.exp(-RATE) * np.mean(found, axis=1)


def option_in_a_loop(rng):
    found = np.zeros(2)
    for _ in range(PATHS):
        log = total = 0.0
        for _ in range(STEPS):
            log += DRIFT + SHOCK * rng.standard_normal()
            total += np.exp(log)
        if SPOT * total / STEPS > STRIKE:
            found[0] += SPOT * total / STEPS - STRIKE
            found[1] += total / STEPS
    return np.exp(-RATE) * found / PATHS


def insurer(key, claims):
    few = 16 if claims < 50 else 48  # claims at each turn of the loop

    def year(key):
        first, second = jax.random.split(key)
        count = js.Poisson(claims).sample(first)

        def add(i, total):
            sizes = jnp.exp(js.random.normal(jax.random.fold_in(second, i), (few,)))
            return total + jnp.where(i * few + jnp.arange(few) < count, sizes, 0).sum()

        return lax.fori_loop(0, -(-count // few), add, 0.0)

    return js.quantile(key, None, js.from_sampler(year), LEVEL, YEARS)


def insurer_in_numpy(rng, claims):
    counts = rng.poisson(claims, YEARS)
    sizes = np.exp(rng.standard_normal(counts.sum() + 1, np.float32))
    totals = np.add.reduceat(sizes, np.cumsum(counts) - counts) * (counts > 0)
    return np.quantile(totals, LEVEL)


def insurer_in_a_loop(rng, claims):
    totals = np.zeros(YEARS)
    for i in range(YEARS):
        total = 0.0
        for _ in range(rng.poisson(claims)):
            total += np.exp(rng.standard_normal())
        totals[i] = total
    return np.quantile(totals, LEVEL)


def queue(key):
    def day(key):
        service, gap = (js.random.exponential(x, (CUSTOMERS,)) for x in jax.random.split(key))

        def step(state, change):
            wait = jnp.maximum(state[0] + change, 0)
            return (wait, state[1] + wait), None

        return lax.scan(step, (0.0, 0.0), LOAD * service - gap)[0][1] / CUSTOMERS

    return js.expectation(key, js.from_sampler(day), DAYS)


def queue_in_numpy(rng):
    wait, total = np.zeros((2, DAYS), np.float32)
    for _ in range(CUSTOMERS):
        service, gap = rng.standard_exponential((2, DAYS), np.float32)
        wait = np.maximum(wait + LOAD * service - gap, 0)
        total += wait
    return total.mean() / CUSTOMERS


def queue_in_a_loop(rng):
    total = 0.0
    for _ in range(DAYS):
        wait = 0.0
        for _ in range(CUSTOMERS):
            wait = max(wait + LOAD * rng.standard_exponential() - rng.standard_exponential(), 0.0)
            total += wait
    return total / (DAYS * CUSTOMERS)


def bootstrap(key):
    def estimator(key):
        first, second = jax.random.split(key)
        data = js.Exponential().sample(first, OBSERVATIONS)
        places = js.random.uniform(second, (OBSERVATIONS, RESAMPLES)) * OBSERVATIONS
        resamples = data.take(places.astype(int), mode="clip")
        return js.Estimate(data.mean(), resamples.mean(axis=0).std())

    return js.replicate(key, estimator, DATA_SETS, truth=1.0, chunk=1).coverage(0.95)


def bootstrap_in_numpy(rng):
    hits = 0
    for _ in range(DATA_SETS):
        data = rng.standard_exponential(OBSERVATIONS, np.float32)
        means = data.take(rng.integers(OBSERVATIONS, size=(OBSERVATIONS, RESAMPLES))).mean(axis=0)
        hits += abs(data.mean() - 1) < 1.96 * means.std()
    return hits / DATA_SETS


def bootstrap_in_a_loop(rng):
    hits, means = 0, np.zeros(RESAMPLES)
    for _ in range(DATA_SETS):
        data = rng.standard_exponential(OBSERVATIONS)
        for i in range(RESAMPLES):
            total = 0.0
            for _ in range(OBSERVATIONS):
                total += data[int(rng.random() * OBSERVATIONS)]
            means[i] = total / OBSERVATIONS
        hits += abs(data.mean() - 1) < 1.96 * means.std()
    return hits / DATA_SETS


def row(name, units, ours, in_numpy, in_a_loop, *arguments, floor=2):
    rng = np.random.default_rng(0)

    def contenders():
        import numba

        loop = functools.partial(numba.njit(fastmath=True)(in_a_loop), rng, *arguments)
        loop()
        return {
            "jaxsim": Compiled(lambda key: ours(key, *arguments)),
            "NumPy": functools.partial(in_numpy, rng, *arguments),
            "Numba": loop,
        }

    def agrees(estimate):
        """With the peers' answers, which have the same standard error."""
        peers = np.array([call() for name, call in contenders().items() if name != "jaxsim"])
        return (
            abs(peers - estimate.value) < stats.norm.isf(1e-5) * 2**0.5 * estimate.std_error
        ).all()

    return Row(name, contenders, agrees, floor, 5 if floor else None, units)


def rows():
    insurers = insurer, insurer_in_numpy, insurer_in_a_loop
    resampled = DATA_SETS * RESAMPLES * OBSERVATIONS
    return [
        row("Asian option and its delta", PATHS * STEPS, option, option_in_numpy, option_in_a_loop),
        row("99.5 % of a loss, 100 claims a year", YEARS * 100, *insurers, 100.0),
        row("The same, 10 claims a year", YEARS * 10, *insurers, 10.0, floor=0),
        row("Mean wait in a queue", DAYS * CUSTOMERS, queue, queue_in_numpy, queue_in_a_loop),
        row(
            "Coverage of a bootstrap", resampled, bootstrap, bootstrap_in_numpy, bootstrap_in_a_loop
        ),
    ]
