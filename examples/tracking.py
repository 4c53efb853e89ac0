"""A particle filter follows a random walk through noise and a gap, beside the Kalman filter."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxsim as js

STEP, NOISE = 0.4, 1.0
rng = np.random.default_rng(0)
states = np.cumsum(rng.normal(0, STEP, 100))
data = rng.normal(states, NOISE)
data[50:65] = np.nan

filtered = js.particle_filter(
    jax.random.key(0),
    js.Normal(0.0, STEP),
    lambda x: js.Normal(x, STEP),
    lambda x: js.Normal(x, NOISE),
    data,
    20_000,
)

# This model is linear and normal, so the Kalman filter gives the exact answer.
mean, variance, log_likelihood, means = 0.0, 0.0, 0.0, []
for y in data:
    variance += STEP**2
    if not np.isnan(y):
        log_likelihood += stats.norm.logpdf(y, mean, np.sqrt(variance + NOISE**2))
        gain = variance / (variance + NOISE**2)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    means.append(mean)

print(f"log likelihood {filtered.log_likelihood:.2f}, known {log_likelihood:.2f}")
print(f"largest error in a mean {np.abs(filtered.mean - np.array(means)).max():.3f}")

figure, ax = plt.subplots(figsize=(9, 3.8), layout="constrained")
margin = 2 * np.sqrt(filtered.variance)
ax.fill_between(range(100), filtered.mean - margin, filtered.mean + margin, alpha=0.25)
ax.plot(filtered.mean, label="filtered mean, with two standard deviations")
ax.plot(states, "k", linewidth=1, label="hidden state")
ax.plot(data, ".", color="C1", label="observations")
ax.set(xlabel="time", ylabel="state")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/tracking.png", dpi=110)
