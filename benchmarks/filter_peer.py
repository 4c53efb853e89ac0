"""Times the bootstrap filter of the ``particles`` package, in an environment without JAX."""

import json
import sys
import time

import numpy as np
import particles
from particles import state_space_models

n, mu, rho, sigma = map(float, sys.argv[1:])
np.random.seed(0)
model = state_space_models.StochVol(mu=mu, rho=rho, sigma=sigma)
data = model.simulate(200)[1]
seconds, logs = [], []
for _ in range(30 if n < 10_000 else 6):
    run = particles.SMC(state_space_models.Bootstrap(model, data), N=int(n))
    start = time.perf_counter()
    run.run()
    seconds.append(time.perf_counter() - start)
    logs.append(run.logLt)
print(json.dumps({"data": np.ravel(data).tolist(), "seconds": np.median(seconds), "logs": logs}))
