"""What the paths of ``nuts`` and ``slice_sampler`` say about a run."""

from typing import Any

import numpy as np

from jaxsim.mcmc._kernel import Counts, PathStats
from jaxsim.mcmc._mixing import local_chains

# Betancourt (2016) advises this limit on the share of the energy's variance that a step renews.
_LEAST_BFMI = 0.3
_LEAST_DRAWS = 200  # from fewer, that ratio of variances is uncertain by over a tenth
# A saturated step is slow but right, so a few are no fault.
_MOST_SATURATED = 0.01

_FUNNEL = "write a hierarchical model in its non-centred form"


def path_doubts(counts: Counts, path_stats: Any) -> list[str]:
    if path_stats is None:
        return []
    doubts, steps = [], _total(local_chains(counts.tried).max(axis=-1))
    divergent, saturated = _total(counts.stats.divergent), _total(counts.stats.saturated)
    if divergent:
        doubts.append(
            f"{divergent:,} of {steps:,} steps were divergent, so the draws may miss a narrow part "
            f"of the target; {_FUNNEL}, pass support=... where the target has an edge, or raise "
            "target_accept"
        )
    if saturated > _MOST_SATURATED * steps:
        doubts.append(
            f"{saturated:,} of {steps:,} steps were saturated: a tree of nuts reached max_depth, "
            "or a slice outran its width; warm up for longer, or raise that setting"
        )
    energy = local_chains(path_stats.energy).astype(np.float64)
    if energy.shape[-1] >= _LEAST_DRAWS:
        renewed, total = np.square(np.diff(energy)).mean((-2, -1)), energy.var(-1).mean(-1)
        if np.any(renewed < _LEAST_BFMI * total):
            doubts.append(
                f"the energy moves slowly (its BFMI is under {_LEAST_BFMI}), as in a funnel "
                f"or a heavy tail, which the draws may miss even with no divergent step; {_FUNNEL}"
            )
    return doubts


def _total(counts: Any) -> int:
    return int(np.sum(local_chains(counts), dtype=np.int64))


def sample_stats(path_stats: PathStats) -> dict[str, np.ndarray]:
    """By the names that ArviZ knows."""
    stats = {
        "diverging": np.asarray(path_stats.divergent) > 0,
        "reached_max_treedepth": np.asarray(path_stats.saturated) > 0,
        "n_steps": np.asarray(path_stats.evaluations).astype(int),
    }
    energy = np.asarray(path_stats.energy)
    return stats | {"energy": energy} if energy.any() else stats
