"""Targets for a fitted proposal, each with a naive start and, where it is known, its evidence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal, norm
from scipy import integrate, stats

import jaxsim as js

POSITIVE = (0, np.inf)


class Problem(NamedTuple):
    """The target is the prior times the likelihood, so that ``js.smc`` can take it too."""

    prior: Any
    log_likelihood: Any
    init: Any
    log_evidence: float | None = None

    @property
    def target(self):
        return js.posterior(self.prior, self.log_likelihood)


def log_funnel(x):
    """Neal (2003)."""
    return norm.logpdf(x[0], 0.0, 3.0) + norm.logpdf(x[1:], 0.0, jnp.exp(x[0] / 2)).sum()


def log_bananas(x):
    first, second = x[::2], x[1::2]
    return (norm.logpdf(first, 0.0, 2.0) + norm.logpdf(second, (first**2 - 4) / 2, 1.0)).sum()


def log_two_modes(x):
    near = np.log(0.7) + norm.logpdf(x, -3.0, 1.0).sum()
    covariance = 0.25 * (0.2 * np.eye(6) + 0.8)
    return jnp.logaddexp(
        near, np.log(0.3) + multivariate_normal.logpdf(x, np.full(6, 4.0), covariance)
    )


# Rubin (1981): the effect of coaching in each school, and its standard error.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def density_of_tau(tau):
    """Its prior times its likelihood, with all else integrated out."""
    covariance = np.diag(ERRORS**2 + tau**2) + 25
    return stats.halfcauchy.pdf(tau, scale=5) * stats.multivariate_normal.pdf(
        EFFECTS, cov=covariance
    )


def mass_of_tau(below=np.inf):
    return integrate.quad(density_of_tau, 0, below, epsabs=0)[0]


def centred_schools():
    prior = js.Joint(
        mu=js.Normal(0.0, 5.0),
        tau=js.Truncated(js.Cauchy(0.0, 5.0), 0.0),
        theta=lambda mu, tau: js.Normal(jnp.full(8, mu), tau),
    )
    init = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}
    return Problem(
        prior, lambda p: norm.logpdf(EFFECTS, p["theta"], ERRORS), init, np.log(mass_of_tau())
    )


def logistic_regression(size=50, rows=200):
    """With only four rows for each coefficient, the posterior is far from normal."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, size))
    signs = np.where(rng.logistic(size=rows) < x @ rng.normal(0, 0.5, size), 1.0, -1.0)
    prior = js.Normal(np.zeros(size), 2.0)
    return Problem(prior, lambda b: -jax.nn.softplus(-signs * (x @ b)), np.zeros(size))


# Thousands of pelts of hare and of lynx from 1900 to 1920, by the Hudson's Bay Company.
PELTS = np.array(
    """
    30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2
    24.7 4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6
    """.split(),  # noqa: SIM905
    float,
).reshape(2, -1)


def lotka_volterra():
    """The logs of the populations, by four Runge-Kutta steps a year."""

    def log_likelihood(p):
        def slope(logs):
            return np.array([1, -1]) * (p["rates"] - p["meetings"] * jnp.exp(logs[::-1]))

        def step(logs, _):
            a = slope(logs)
            b = slope(logs + a / 8)
            c = slope(logs + b / 8)
            return logs + (a + 2 * b + 2 * c + slope(logs + c / 4)) / 24, logs

        path = jax.lax.scan(step, jnp.log(p["start"]), length=81)[1][::4]
        total = norm.logpdf(np.log(PELTS.T), path, p["sigma"][None]).sum()
        return jnp.where(jnp.isnan(total), -jnp.inf, total)  # the steps blew up

    prior = js.Joint(
        rates=js.Truncated(js.Normal(np.ones(2), 0.5), 0.0),
        meetings=js.Truncated(js.Normal(np.full(2, 0.05), 0.05), 0.0),
        start=js.LogNormal(np.full(2, np.log(10)), 1.0),
        sigma=js.LogNormal(np.full(2, -1.0), 1.0),
    )
    init = {
        "rates": [1.0, 1.0],
        "meetings": [0.05, 0.05],
        "start": [10.0, 10.0],
        "sigma": [0.5, 0.5],
    }
    return Problem(prior, log_likelihood, init)
