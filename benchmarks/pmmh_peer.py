"""Runs PMMH of the ``particles`` package, in an environment without JAX."""

import json
import sys
import time

import numpy as np
from particles import distributions, mcmc, state_space_models

setting = json.loads(sys.argv[1])
np.random.seed(0)


class Volatility(state_space_models.StochVol):
    """In the unbounded coordinates that jaxsim walks in, so that no proposal leaves the prior."""

    def __init__(self, mu, rho, sigma):
        super().__init__(mu=mu, rho=1 / (1 + np.exp(-rho)), sigma=np.exp(sigma))


prior = distributions.StructDist(
    {
        "mu": distributions.Normal(*setting["mu"]),
        "rho": distributions.LogitD(distributions.Beta(*setting["rho"]), 0.0, 1.0),
        "sigma": distributions.LogD(distributions.Gamma(*setting["sigma"])),
    }
)


def sample(steps):
    chain = mcmc.PMMH(
        niter=steps,
        ssm_cls=Volatility,
        prior=prior,
        data=np.array(setting["data"]),
        Nx=setting["n"],
        theta0=np.array([tuple(setting["mean"])], prior.dtype),
        adaptive=setting["adaptive"],
        rw_cov=np.array(setting["covariance"]),
    )
    start = time.perf_counter()
    chain.run()
    return {"seconds": time.perf_counter() - start, "draws": chain.arr.tolist()}


sample(5)  # so that Numba's compiling is not counted
print(json.dumps(sample(setting["steps"])))
