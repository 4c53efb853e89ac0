"""State-space models with exact answers, in NumPy. The benchmarks use them too."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsim as js


class Linear(NamedTuple):
    """Independent autoregressions from N(0, spread), seen with noise through ``view``."""

    rho: Any
    step: Any
    noise: float
    spread: Any = 1.0
    view: Any = None  # a matrix; None sees every coordinate

    def filter(self, key, data, n, **options):
        def transition(x):
            return js.Normal(jnp.asarray(self.rho, x.dtype) * x, self.step)

        def observation(x):
            seen = x if self.view is None else jnp.asarray(self.view, x.dtype) @ x
            return js.Normal(seen, self.noise)

        initial = js.Normal(np.zeros(np.shape(self.rho)), self.spread)
        return js.particle_filter(key, initial, transition, observation, data, n, **options)

    def simulate(self, rng, length):
        x, rows = self.spread * rng.normal(size=np.shape(self.rho)), []
        for _ in range(length):
            rows.append(rng.normal(x if self.view is None else self.view @ x, self.noise))
            x = rng.normal(self.rho * x, self.step)
        return np.float32(rows)

    def log_likelihood(self, data):
        """By the Kalman filter. A row is missing whole, or not at all."""
        ones = np.ones(np.size(self.rho))
        rho, view = self.rho * ones, np.diag(ones) if self.view is None else self.view
        mean, covariance, total = 0 * ones, np.diag(self.spread**2 * ones), 0.0
        for y in np.float64(data).reshape(len(data), -1):
            if not np.isnan(y).any():
                spread = view @ covariance @ view.T + self.noise**2 * np.eye(len(y))
                inverse, miss = np.linalg.inv(spread), y - view @ mean
                total -= (miss @ inverse @ miss + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
                gain = covariance @ view.T @ inverse
                mean, covariance = mean + gain @ miss, covariance - gain @ view @ covariance
            mean, covariance = rho * mean, np.outer(rho, rho) * covariance
            covariance += np.diag(self.step**2 * ones)
        return total


class Switching(NamedTuple):
    """A state of 0, 1 or 2 that stays with this probability, seen with noise."""

    stay: float
    noise: float

    @property
    def matrix(self):
        return np.where(np.eye(3), self.stay, (1 - self.stay) / 2)

    def filter(self, key, data, n, **options):
        laws = (
            js.Categorical(np.ones(3) / 3),
            lambda k: js.Categorical(jnp.asarray(self.matrix, float)[k]),
            lambda k: js.Normal(k.astype(float), self.noise),
        )
        return js.particle_filter(key, *laws, data, n, **options)

    def simulate(self, rng, length):
        states = [rng.integers(3)]
        for _ in range(length - 1):
            states.append(rng.choice(3, p=self.matrix[states[-1]]))
        return np.float32(rng.normal(states, self.noise))

    def log_likelihood(self, data):
        """By the forward algorithm."""
        law, total = np.ones(3) / 3, 0.0
        for likelihoods in stats.norm.pdf(np.float64(data)[:, None], np.arange(3), self.noise):
            total += np.log(mass := law @ likelihoods)
            law = law * likelihoods / mass @ self.matrix
        return total


class Volatility(NamedTuple):
    """Returns whose log variance is an autoregression. It has no exact answer."""

    mu: float = -1.0
    rho: float = 0.97
    sigma: float = 0.18

    def filter(self, key, data, n, **options):
        mu, rho, sigma = self
        laws = (
            js.Normal(mu, sigma / (1 - rho**2) ** 0.5),
            lambda x: js.Normal(mu + rho * (x - mu), sigma),
            lambda x: js.Normal(0.0, jnp.exp(x / 2)),
        )
        return js.particle_filter(key, *laws, data, n, **options)

    def simulate(self, rng, length):
        states = Linear(self.rho, self.sigma, 0.0, self.sigma / (1 - self.rho**2) ** 0.5)
        return np.float32(rng.normal(0, np.exp((self.mu + states.simulate(rng, length)) / 2)))


def study(model, series, n, repeats):
    """Runs on each series: their errors, in standard errors, and whether each warned."""

    @jax.jit
    def run(key, data):
        return model.filter(key, data, n).log_normalizer

    scores, warned = [], []
    for i, data in enumerate(series):
        truth = model.log_likelihood(data) if hasattr(model, "log_likelihood") else np.nan
        for j in range(repeats):
            estimate = run(jax.random.key(i * repeats + j), np.float32(data))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                estimate.check()
            scores.append((float(estimate) - truth) / float(estimate.std_error))
            warned.append(bool(caught))
    return np.array(scores), np.array(warned)


SLOW_WALK, WALK = Linear(1.0, 0.02, 1.0), Linear(1.0, 0.1, 1.0)
JUMP = np.repeat(np.float32([0, 4]), 50)
STATIC = Linear(np.array([0.5, 1]), np.array([1, 1e-4]), 1.0, view=np.ones((1, 2)))
WIDE = Linear(np.full(20, 0.95), 0.2, 2.0)
rng = np.random.default_rng(0)
# Each is a model, series that go from hard to hopeless for it, and n.
HARD = {
    "jumps": (SLOW_WALK, [JUMP * x for x in (0.3, 0.35, 0.4, 0.5, 1)], 10_000),
    "drifts": (SLOW_WALK, [np.arange(500) * x for x in (0.006, 0.008, 0.01, 0.02)], 2000),
    "a far start": (Linear(1.0, 0.02, 5.0), [np.full(200, x) for x in (3.5, 4, 5, 8)], 2000),
    "a late jump": (WALK, [np.repeat([0, x], [45, 5]) for x in (4, 5, 6, 8)], 1000),
    "a wrong first law": (WALK, [np.full(50, x) for x in (4, 5, 6)], 1000),
    "the same, for two times": (WALK, [np.full(2, x) for x in (6, 8, 10)], 1000),
    "a rare switch": (
        Switching(1 - 2e-5, 1.0),
        [np.repeat([0, 2], [100 - x, x]) for x in (5, 15, 50)],
        1000,
    ),
    "outliers": (Linear(0.9, 0.4, 1.0), [np.eye(100)[40] * x for x in (6, 8, 12, 20)], 2000),
    "a nearly fixed coordinate": (STATIC, [STATIC.simulate(rng, 1000)], 1000),
    "20 dimensions": (WIDE, [WIDE.simulate(rng, 100)], 1000),
}
