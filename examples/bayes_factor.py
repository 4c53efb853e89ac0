"""A line or a parabola? The ratio of their evidences is the Bayes factor."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxsim as js

NOISE, PRIOR_SD = 0.5, 2.0
x = np.linspace(-2, 2, 25)
y = 1 + 0.8 * x + 0.3 * x**2 + np.random.default_rng(0).normal(0, NOISE, len(x))
keys = jax.random.split(jax.random.key(0))


def fit(key, design):
    prior = js.Normal(np.zeros(design.shape[1]), PRIOR_SD)
    return js.smc(key, prior, lambda beta: js.Normal(design @ beta, NOISE).log_prob(y), 20_000)


def known_evidence(design):
    cov = PRIOR_SD**2 * design @ design.T + NOISE**2 * np.eye(len(y))
    return stats.multivariate_normal(cov=cov).logpdf(y)


designs = {"line": np.vander(x, 2), "parabola": np.vander(x, 3)}
fits = [fit(key, design) for key, design in zip(keys, designs.values(), strict=True)]
known = [known_evidence(design) for design in designs.values()]
for name, result, truth in zip(designs, fits, known, strict=True):
    print(f"log evidence of the {name:8} {result.log_normalizer}, known {truth:.3f}")
line, parabola = (result.log_normalizer for result in fits)
print(f"Bayes factor {(parabola - line).map(jnp.exp)}, known {np.exp(known[1] - known[0]):.1f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, (name, design), result in zip(axes, designs.items(), fits, strict=True):
    ax.plot(x, design @ result.samples[:40].T, color="C0", alpha=0.2)
    ax.plot(x, y, "k.")
    ax.set(title=f"A {name}: log evidence {result.log_normalizer}", xlabel="x")
axes[0].set_ylabel("y")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/bayes_factor.png", dpi=110)
