"""A fitted proposal closes in on Neal's funnel, and carries NUTS down its neck."""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxsim as js

fit_key, draw_key, chain_key = jax.random.split(jax.random.key(0), 3)
start = jnp.zeros(5)


def funnel(x):
    """x[0] is the log of the variance of the others."""
    return (
        js.Normal(0.0, 3.0).log_prob(x[0]) + js.Normal(0.0, jnp.exp(x[0] / 2)).log_prob(x[1:]).sum()
    )


panels = {}
for steps in (25, 250, None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if steps else "default")  # a fit that is cut short is poor
        tuned = js.tune(fit_key, funnel, init=start, steps=steps)
    title = f"{tuned.n_steps} steps: a draw is worth {tuned.effective_share:.2f}"
    panels[title] = tuned.proposal.sample(draw_key, 4000)
    print(title)

kernel = js.mcmc.nuts(funnel, transport=tuned.proposal, target_accept=0.95)
with warnings.catch_warnings():
    warnings.simplefilter("default")  # deep in the neck, a path still diverges now and then
    chains = js.mcmc.run(chain_key, kernel, start, 1000)
panels["NUTS through the last"] = chains.samples.reshape(-1, len(start))
print(f"The chance that x[0] < -5 is {stats.norm.cdf(-5, scale=3):.4f}")
print(f"  by NUTS  {chains.expectation(lambda x: x[0] < -5)}")

figure, axes = plt.subplots(1, 4, figsize=(13, 3.6), sharey=True, layout="constrained")
heights = np.linspace(-10, 10, 200)
for ax, (title, draws) in zip(axes, panels.items(), strict=True):
    ax.plot(draws[:, 1], draws[:, 0], ".", markersize=1.5)
    for side in (-2, 2):  # the target holds 95 % of its mass between these
        ax.plot(side * np.exp(heights / 2), heights, "k", linewidth=0.8)
    ax.set(xlim=(-15, 15), ylim=(-10, 10), xlabel="x[1]", title=title)
axes[0].set_ylabel("x[0]")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/funnel.png", dpi=110)
