"""Five models of posteriordb, each with a naive start.

``$JAXSIM_POSTERIORDB`` has a folder for each key of ``MODELS``. It holds the model's ``data.json``,
and a ``reference.json`` with lists of the ``mean``, ``sd`` and ``mcse_mean`` of each quantity.
"""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

POSITIVE = (0, np.inf)


class Model(NamedTuple):
    target: Any
    init: Any
    support: Any
    reported: Any  # position -> the reference's quantities, in its order


def half_cauchy(x, scale):
    return -jnp.log1p((x / scale) ** 2)


def eight_schools(data):
    def theta(p):
        return p["mu"] + p["tau"] * p["z"]

    def target(p):
        prior = norm.logpdf(p["z"]).sum() + norm.logpdf(p["mu"], 0, 5) + half_cauchy(p["tau"], 5)
        return prior + norm.logpdf(1.0 * data["y"], theta(p), 1.0 * data["sigma"]).sum()

    init = {"z": np.zeros(8), "mu": 0.0, "tau": 1.0}
    return Model(target, init, {"tau": POSITIVE}, lambda p: jnp.r_[theta(p), p["mu"], p["tau"]])


def regression(x, y, log_prior):
    def target(p):
        return log_prior(p) + norm.logpdf(1.0 * y, x @ p["beta"], p["sigma"]).sum()

    init = {"beta": np.zeros(x.shape[1]), "sigma": 1.0}
    return Model(target, init, {"sigma": POSITIVE}, lambda p: jnp.r_[p["beta"], p["sigma"]])


def kidiq(data):
    x = np.column_stack([np.ones(data["N"]), data["mom_iq"]])
    return regression(x, data["kid_score"], lambda p: half_cauchy(p["sigma"], 2.5))


def autoregression(data):
    y, order = data["y"], int(data["K"])
    x = np.column_stack(
        [np.ones(len(y) - order), *(y[order - k : -k] for k in range(1, order + 1))]
    )
    return regression(
        x, y[order:], lambda p: norm.logpdf(p["beta"], 0, 10).sum() + half_cauchy(p["sigma"], 2.5)
    )


def sblrc(data):
    def log_prior(p):
        return norm.logpdf(p["beta"], 0, 10).sum() + norm.logpdf(p["sigma"], 0, 10)

    return regression(data["X"], data["y"], log_prior)


def mixture(data):
    def target(p):
        mu, sigma, theta = p["mu"], p["sigma"], p["theta"]
        first = jnp.log(theta) + norm.logpdf(data["y"], mu[0], sigma[0])
        second = jnp.log1p(-theta) + norm.logpdf(data["y"], mu[1], sigma[1])
        prior = norm.logpdf(jnp.r_[mu, sigma], 0, 2).sum() + 4 * jnp.log(theta * (1 - theta))
        return prior + jnp.logaddexp(first, second).sum()

    init = {"mu": [-1.0, 1.0], "sigma": [1.0, 1.0], "theta": 0.5}
    support = {"mu": "ordered", "sigma": POSITIVE, "theta": (0, 1)}
    return Model(target, init, support, lambda p: jnp.r_[p["mu"], p["sigma"], p["theta"]])


MODELS = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kidiq,
    "arK-arK": autoregression,
    "low_dim_gauss_mix-low_dim_gauss_mix": mixture,
    "sblrc-blr": sblrc,
}


def load(name):
    """The model and its reference summary."""
    if "JAXSIM_POSTERIORDB" not in os.environ:
        pytest.skip("set JAXSIM_POSTERIORDB to the folder of reference posteriors")
    folder = Path(os.environ["JAXSIM_POSTERIORDB"]) / name
    data, reference = (
        {key: np.array(x) for key, x in json.loads((folder / file).read_text()).items()}
        for file in ("data.json", "reference.json")
    )
    return MODELS[name](data), reference
