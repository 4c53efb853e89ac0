"""Draws from a density, and resampling."""

import math
import time

import blackjax.smc.resampling
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats import sampling

import jaxsim as js
from benchmarks.harness import Compiled, N, Row, follows

rng = np.random.default_rng(0)
SHAPE = 2.1
GAMMA = stats.gamma(SHAPE)


def log_gamma_density(a):
    return lambda x: (a - 1) * jnp.log(x) - x


class GammaDensity:
    """The same density, in the scalar Python that SciPy's samplers call."""

    def pdf(self, x):
        return x ** (SHAPE - 1) * math.exp(-x)

    def dpdf(self, x):
        return (SHAPE - 1 - x) * x ** (SHAPE - 2) * math.exp(-x)


def scipy_sampler(kind, **options):
    return kind(GammaDensity(), domain=(0, np.inf), mode=SHAPE - 1, random_state=rng, **options)


def inversion_rows(tolerance):
    def build(a):
        return js.from_density(log_gamma_density(a), (0, np.inf), tol=tolerance)

    def peer():
        return scipy_sampler(sampling.NumericalInversePolynomial, u_resolution=tolerance)

    def draws():
        built = peer()
        ours = Compiled(lambda key, dist: dist.sample(key, N), build(SHAPE))
        return {"jaxsim": ours, "SciPy": lambda: built.rvs(N)}

    def set_up():
        return {"jaxsim": Compiled(lambda _, a: build(a), SHAPE), "SciPy": peer}

    def meets_tolerance(dist):
        u = np.linspace(0.001, 0.999, 999, dtype=np.float32).astype(float)
        return abs(GAMMA.cdf(np.float64(dist.quantile(u))) - u).max() <= tolerance

    return [
        Row("`from_density`, draws", draws, follows(GAMMA), 5, 12),
        Row(f"`from_density`, set-up to {tolerance:g}", set_up, meets_tolerance, 3, 20, units=1),
    ]


def batch_set_up_row(laws=1000):
    """The peer is the limit itself, as no library sets up a batch."""
    shapes = np.linspace(1.5, 9, laws, dtype=np.float32)

    def median(a):
        return js.from_density(log_gamma_density(a), (0, np.inf)).quantile(0.5)

    def contenders():
        ours = Compiled(lambda _, shapes: jax.vmap(median)(shapes), shapes)
        return {"jaxsim": ours, "the limit": lambda: time.sleep(1e-3 * laws)}

    def check(medians):
        return abs(stats.gamma(shapes).cdf(medians) - 0.5).max() <= 2e-6

    return Row("`from_density`, set-up of 1,000 laws under `vmap`", contenders, check, units=laws)


def rejection_row(rate, floor):
    """A gamma law from an exponential proposal."""
    peak = (SHAPE - 1) / (1 - rate)
    log_bound = (SHAPE - 1) * (math.log(peak) - 1) - math.log(rate) + 1e-6
    acceptance = math.gamma(SHAPE) / math.exp(log_bound)

    def ours(key, a, rate, log_bound):
        proposal = js.Exponential(rate)
        return js.rejection(key, log_gamma_density(a), proposal, N, log_bound=log_bound).samples

    def scalar_loop(key, a, rate, log_bound):
        def attempt(state):
            key, first, second = jax.random.split(state[0], 3)
            x = jax.random.exponential(first) / rate
            log_ratio = log_gamma_density(a)(x) - (jnp.log(rate) - rate * x) - log_bound
            return key, x, jnp.log(jax.random.uniform(second)) < log_ratio

        def one(key):
            return jax.lax.while_loop(lambda state: ~state[2], attempt, (key, 0.0, False))[1]

        return jax.vmap(one)(jax.random.split(key, N))

    def vectorised_numpy():
        kept, count = [], 0
        while count < N:  # in blocks that stay in cache, which is NumPy's fastest way
            x = rng.standard_exponential(2**16, np.float32) / np.float32(rate)
            with np.errstate(divide="ignore"):
                log_ratio = (SHAPE - 1) * np.log(x) - (1 - rate) * x - (math.log(rate) + log_bound)
            kept.append(x[rng.random(2**16, np.float32) < np.exp(log_ratio)])
            count += len(kept[-1])
        return np.concatenate(kept)[:N]

    def contenders():
        return {
            "jaxsim": Compiled(ours, SHAPE, rate, log_bound),
            "NumPy": vectorised_numpy,
            "`vmap` of `while_loop`": Compiled(scalar_loop, SHAPE, rate, log_bound),
        }

    return Row(f"`rejection`, {acceptance:.0%} accepted", contenders, follows(GAMMA), floor, 4)


def squeeze_row():
    """A location posterior of 1,000 Cauchy observations, squeezed by chords of its concave part."""
    data, draws = np.float32(np.random.default_rng(3).standard_cauchy(1000)), N // 16
    grid = np.linspace(-1, 1, 4001)
    log_density = -np.log1p((data - grid[:, None]) ** 2).sum(axis=1)
    knots = np.float32(np.linspace(-0.25, 0.25, 33))
    chords = np.float32(np.interp(knots, grid, log_density) - 1e-2)
    proposal = js.Cauchy(grid[log_density.argmax()], 0.045)
    log_bound = (log_density - np.asarray(proposal.log_prob(grid))).max() + 1e-2

    def run(key, data, squeeze):
        target = lambda x: -jnp.log1p((data - x) ** 2).sum()  # noqa: E731
        return js.rejection(key, target, proposal, draws, log_bound=log_bound, log_squeeze=squeeze)

    def squeeze(x):
        return jnp.interp(x, knots, chords, left=-jnp.inf, right=-jnp.inf)

    def contenders():
        return {
            "jaxsim": Compiled(lambda key, data: run(key, data, squeeze).samples, data),
            "no squeeze": Compiled(lambda key, data: run(key, data, None).samples, data),
        }

    mass = np.exp(log_density - log_density.max())
    law = stats.rv_histogram(((mass[1:] + mass[:-1]) / 2, grid))
    return Row("`rejection` with a squeeze, costly target", contenders, follows(law), units=draws)


def adaptive_row():
    def ours(key, a):
        return js.adaptive_rejection(key, log_gamma_density(a), N, support=(0, np.inf)).samples

    def contenders():
        return {
            "jaxsim": Compiled(ours, SHAPE),
            "SciPy": lambda: scipy_sampler(sampling.TransformedDensityRejection).rvs(N),
        }

    return Row("`adaptive_rejection`, with set-up", contenders, follows(GAMMA), 1.5, 4)


def resampling_row(method):
    log_weights = np.float32(np.random.default_rng(4).normal(size=N))
    weights = np.exp(np.float64(log_weights)) / np.exp(np.float64(log_weights)).sum()

    def contenders():
        theirs = getattr(blackjax.smc.resampling, method)
        return {
            "jaxsim": Compiled(lambda key, x: js.resample(key, x, N, method=method), log_weights),
            "BlackJAX": Compiled(lambda key, w: theirs(key, w, N), weights),
        }

    order = np.argsort(log_weights)
    cdf = np.empty(N)
    cdf[order] = np.cumsum(weights[order])
    check = follows(stats.uniform(), lambda index: cdf[index])
    return Row(f"{method} resampling", contenders, check, 3, 8)


def rows():
    return [
        *inversion_rows(2e-6),
        rejection_row(0.476, 2),
        rejection_row(0.0182, 1.5),
        squeeze_row(),
        adaptive_row(),
        resampling_row("systematic"),
        resampling_row("multinomial"),
    ]
