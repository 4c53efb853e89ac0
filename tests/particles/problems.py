"""Problems with known answers, which the benchmarks use too."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import jaxsim as js

rng = np.random.default_rng(0)
X = 1 + rng.normal(size=(30, 4))
Y = X @ rng.normal(size=4) + rng.normal(size=30)
MEAN = np.linalg.solve(X.T @ X + np.eye(4) / 25, X.T @ Y)
MODES = np.log([0.3, 0.7]) + 6 * stats.norm.logpdf(4, 0, np.hypot(5, [0.3, 0.5]))


class Evidence(NamedTuple):
    name: str
    size: int
    log_likelihood: Callable
    truth: float

    @property
    def prior(self):
        return js.Normal(np.zeros(self.size), 5.0)

    def run(self, key, n, **options):
        return js.smc(key, self.prior, self.log_likelihood, n, **options)

    def estimate(self, key, n, **options):
        return self.run(key, n, **options).log_normalizer


class LognormalSum:
    name = "five lognormals sum to over 200"
    truth = 3.55e-7  # by the conditional estimator of Asmussen and Kroese (2006)

    def estimate(self, key, n, **options):
        return js.rare_event(key, jnp.sum, js.LogNormal(np.zeros(5), 1.0), 200.0, n, **options)


def regression(beta):
    return norm.logpdf(Y.astype(beta.dtype), X.astype(beta.dtype) @ beta)


def two_modes(x):
    return jnp.logaddexp(
        np.log(0.3).item() + norm.logpdf(x, -4, 0.3).sum(),
        np.log(0.7).item() + norm.logpdf(x, 4, 0.5).sum(),
    )


MARGINAL = stats.multivariate_normal(np.zeros(30), 25 * X @ X.T + np.eye(30))
REGRESSION = Evidence("regression, 4 coefficients", 4, regression, float(MARGINAL.logpdf(Y)))
TWO_MODES = Evidence("two modes in 6 dimensions", 6, two_modes, float(special.logsumexp(MODES)))
LOGNORMAL_SUM = LognormalSum()
