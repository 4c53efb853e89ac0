"""Boxes close in on both modes of a posterior, while a chain finds only one."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection
from scipy import special, stats

import jaxsim as js

key = jax.random.key(0)
box = ([-4, -4], [4, 4])
# Two sensors each measure their distance to a point, which leaves two places for it.
sensors, distances, error = np.array([[-1.0, -0.5], [1.5, 0.0]]), np.array([2.6, 2.2]), 0.1
prior_mean, prior_sd = np.array([0.0, 0.4]), 1.5


def posterior(x):
    likelihood = js.Normal(jnp.linalg.norm(x - sensors, axis=1), error).log_prob(distances)
    return likelihood.sum() + js.Normal(prior_mean, prior_sd).log_prob(x).sum()


laws = [js.from_density(posterior, box, max_boxes=most) for most in (140, 65_536)]
draws = laws[-1].sample(key, 20_000)
chain = js.mcmc.run(key, js.mcmc.random_walk(posterior), [0.0, -1.0], 20_000, chains=1).samples[0]

ticks, step = np.linspace(-4, 4, 801, retstep=True)
grid = np.stack(np.meshgrid(ticks, ticks), axis=-1)
ranges = np.linalg.norm(grid[..., None, :] - sensors, axis=-1)
heights = stats.norm.logpdf(distances, ranges, error) + stats.norm.logpdf(
    grid, prior_mean, prior_sd
)
log_masses = heights.sum(axis=-1) + 2 * np.log(step)
log_evidence = special.logsumexp(log_masses)

print("The chance of the upper mode")
print(f"  by quadrature  {np.exp(log_masses - log_evidence)[ticks > 0].sum():.3f}")
print(f"  by the boxes   {np.mean(draws[:, 1] > 0):.3f}")
print(f"  by one chain   {np.mean(chain[:, 1] > 0):.3f}")
print(f"The log evidence is {log_evidence:.3f}")
for law in laws:
    bottom, top = law.log_normalizer_bounds
    print(f"  {law.n_boxes:4} boxes: {law.log_normalizer:.3f}, surely {bottom:.2f} to {top:.2f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained")
for ax, law in zip(axes, laws, strict=False):
    (left, bottom), (right, top) = (np.transpose(corner) for corner in law.boxes)
    corners = np.transpose([[left, right, right, left], [bottom, bottom, top, top]])
    ax.add_collection(PolyCollection(corners, facecolor="none", edgecolor="0.4", linewidth=0.3))
    ax.set_title(f"{law.n_boxes} boxes: {law.acceptance_rate:.0%} accepted")
axes[2].set_title("A random-walk chain")
for ax, points in zip(axes, (draws, draws, chain), strict=True):
    ax.plot(*points[::20].T, ".", markersize=1.5)
    ax.set(xlim=(-4, 4), ylim=(-4, 4), aspect="equal", xlabel="x[0]", ylabel="x[1]")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/two_modes.png", dpi=110)
